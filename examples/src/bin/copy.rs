//! Copies a million rows from one engine to another, in pages of 10,000, with flat memory.
//!
//! `cargo run --release -p pointsman-examples --bin copy [FROM TO]`
//!
//! Each may be SQLite, PostgreSQL, MariaDB or MySQL. A page travels as one JSON value, and where
//! the engine has stored procedures, one receives it.

use indicatif::ProgressBar;
use pointsman::{Context, Dialect, Router};
use pointsman_examples::{Databases, Result};

const ROWS: u64 = 1_000_000;
const PAGE: i32 = 10_000;
const TABLE: &str = "create table readings (id int primary key, label varchar(20))";

#[tokio::main]
async fn main() -> Result {
    let databases = Databases::new(&["from", "to"])?;
    let router = Router::builder()
        .source("from", &databases.urls[0])
        .source("to", &databases.urls[1])
        .default_source("from")
        .build()
        .await?;
    let [from, to] = [0, 1].map(|index| router.sources().list()[index].dialect);
    fill(&router).await?;
    Context::using("to").scope(prepare(&router, to)).await?;

    let (progress, mut last, mut memory) = (ProgressBar::new(ROWS), 0, Vec::new());
    loop {
        let page = Context::using("from").scope(read(&router, from, last)).await?;
        let Some((id, _)) = page.last() else { break };
        last = *id;
        Context::using("to").scope(write(&router, to, &serde_json::to_string(&page)?)).await?;
        progress.inc(page.len() as u64);
        memory.push(resident_pages());
    }
    progress.finish();

    let how = if to == Dialect::Sqlite { "" } else { ", through a stored procedure" };
    println!("copied {} rows in {} pages, from {from} to {to}{how}", progress.position(), memory.len());
    println!(
        "their ids add up to {}",
        router.untyped().run_with(Context::using("to"), "select sum(id) from readings").await?.rows[0][0]
    );
    if let (Some(&Some(early)), Some(&Some(late))) = (memory.get(memory.len() / 4), memory.last()) {
        println!("memory {}", if late < early + early / 4 { "stayed flat" } else { "grew" });
    }
    Ok(())
}

async fn fill(router: &Router) -> Result {
    // A thousand times a thousand, as MariaDB and MySQL recurse no deeper.
    let numbers = "with recursive n(i) as (select 0 union all select i + 1 from n where i < 999)
                   select high.i * 1000 + low.i + 1 as id from n high, n low";
    router
        .untyped()
        .run(&format!("{TABLE}; insert into readings select id, concat('reading ', id) from ({numbers}) numbers"))
        .await?;
    Ok(())
}

async fn prepare(router: &Router, dialect: Dialect) -> Result {
    let procedure = match dialect {
        Dialect::Postgres => {
            "create procedure receive(page text) language sql as
             'insert into readings select (r->>0)::int, r->>1 from jsonb_array_elements(page::jsonb) r'"
        }
        Dialect::MySql => {
            "create procedure receive(page longtext) insert into readings
             select * from json_table(page, '$[*]' columns (id int path '$[0]', label text path '$[1]')) r"
        }
        _ => "",
    };
    router.untyped().run(&format!("{TABLE}; {procedure}")).await?;
    Ok(())
}

/// Pages by key, so that the last page costs no more than the first.
async fn read(router: &Router, dialect: Dialect, after: i32) -> sqlx::Result<Vec<(i32, String)>> {
    const NUMBERED: &str = "select id, label from readings where id > $1 order by id limit $2";
    const POSITIONAL: &str = "select id, label from readings where id > ? order by id limit ?";
    match dialect {
        Dialect::Postgres => sqlx::query_as(NUMBERED).bind(after).bind(PAGE).fetch_all(&router.postgres()).await,
        Dialect::MySql => sqlx::query_as(POSITIONAL).bind(after).bind(PAGE).fetch_all(&router.mysql()).await,
        _ => sqlx::query_as(POSITIONAL).bind(after).bind(PAGE).fetch_all(&router.sqlite()).await,
    }
}

async fn write(router: &Router, dialect: Dialect, page: &str) -> sqlx::Result<()> {
    const INSERT: &str = "insert into readings select value ->> 0, value ->> 1 from json_each(?)";
    match dialect {
        Dialect::Postgres => sqlx::query("call receive($1)").bind(page).execute(&router.postgres()).await.map(drop),
        Dialect::MySql => sqlx::query("call receive(?)").bind(page).execute(&router.mysql()).await.map(drop),
        _ => sqlx::query(INSERT).bind(page).execute(&router.sqlite()).await.map(drop),
    }
}

/// Only Linux tells it this way.
fn resident_pages() -> Option<u64> {
    std::fs::read_to_string("/proc/self/statm").ok()?.split(' ').nth(1)?.parse().ok()
}
