//! A real database judges `values`: with every other row of the table taken away, a statement must do the same.

mod generate;

use std::collections::BTreeSet;

use pointsman::internals::StatementCache;
use pointsman::{Dialect, KeyType, Untyped};

use self::generate::{Generator, TABLES};
use crate::engines::*;
use crate::support::*;

/// What a statement answered, and then each row of each table.
type Observed = (Vec<String>, BTreeSet<(String, Option<String>, String)>);

async fn fill(db: &mut Untyped, random: &mut fastrand::Rng) {
    for table in TABLES {
        let key = |id: u8| if id == 9 { "null".into() } else { (id % 4 + 1).to_string() };
        let rows = Vec::from_iter(
            (1..=9)
                .filter(|&id| random.u8(..5) > 0 || id < 3)
                .collect::<Vec<_>>()
                .into_iter()
                .map(|id| format!("({id}, {}, {})", key(id), random.u8(..4))),
        );
        db.run(&format!("delete from {table}")).await.unwrap();
        db.run(&format!("insert into {table} (id, k, n) values {}", rows.join(", "))).await.unwrap();
    }
}

/// Runs `first` and then `sql`, and rolls back. Nothing if the database refuses `sql`.
async fn observe(db: &mut Untyped, first: Option<&str>, sql: &str) -> Option<Observed> {
    db.run("begin").await.unwrap();
    if let Some(first) = first {
        db.run(first).await.unwrap();
    }
    let mut observed = None;
    if let Ok(outcome) = db.run(sql).await {
        let mut answer = Vec::from_iter(outcome.rows.iter().map(|row| json!(row).to_string()));
        answer.sort();
        let all = TABLES.map(|table| format!("select '{table}', k, id, n from {table}")).join(" union all ");
        let read = |row: &Vec<Value>| {
            (row[0].as_str().unwrap().into(), row[1].as_i64().map(|key| key.to_string()), json!(row).to_string())
        };
        observed = Some((answer, db.run(&all).await.unwrap().rows.iter().map(read).collect()));
    }
    db.run("rollback").await.unwrap();
    observed
}

/// Whether `sql` keeps to the rows of `table` that have these keys. Nothing if it cannot be run.
async fn keeps_to(db: &mut Untyped, sql: &str, table: &str, keys: &[String]) -> Option<bool> {
    let (answer, after) = observe(db, None, sql).await?;
    let (_, mut others) = observe(db, None, "select 1").await.unwrap();
    let is_other = |(name, key, _): &(String, Option<String>, String)| {
        name == table && key.as_ref().is_none_or(|key| !keys.contains(key))
    };
    others.retain(is_other);
    let cut = format!("delete from {table} where k is null or k not in ({})", keys.join(", "));
    let Some((cut_answer, cut_after)) = observe(db, Some(&cut), sql).await else { return Some(false) };
    Some(answer == cut_answer && !cut_after.iter().any(is_other) && after == &cut_after | &others)
}

on_every_engine! {
    async fn no_statement_reaches_a_row_outside_its_values(site, _handle) {
        let statements = std::env::var("POINTSMAN_TEST_STATEMENTS").map_or(2500, |count| count.parse().unwrap());
        let (router, _) = site.one_connection(|source| source).await;
        let (mut db, dialect) = (router.untyped(), site.pick(Dialect::Postgres, Dialect::MySql, Dialect::Sqlite));
        for table in TABLES {
            db.run(&format!("create table {table} (id int primary key, k int, n int)")).await.unwrap();
        }
        let mut generator = Generator { random: fastrand::Rng::with_seed(700), dialect };
        let reader = StatementCache::with_keys(&[("k", KeyType::Integer)]);
        let (mut judged, mut joins, mut writes) = (0, 0, 0);
        for number in 0..statements {
            if number % 250 == 0 {
                fill(&mut db, &mut generator.random).await;
            }
            let sql = generator.statement();
            for (table, keys) in TABLES.into_iter().filter_map(|table| Some((table, reader.values(&sql, dialect, table, "k")?))) {
                let Some(is_sound) = keeps_to(&mut db, &sql, table, &keys).await else { continue };
                assert!(is_sound, "{table} is not bounded by {keys:?} in: {sql}");
                judged += 1;
                joins += usize::from(sql.contains(" join "));
                writes += usize::from(!sql.starts_with("select") && !sql.starts_with("with"));
            }
        }
        assert!(judged > statements / 8 && joins > statements / 50 && writes > statements / 50, "{judged}, {joins}, {writes}");

        // The judge can tell.
        fill(&mut db, &mut generator.random).await;
        for wrong in [
            "select id from a where k = 2 or n >= 0",
            "select a.id from a left join b on a.k = 2",
            "update a set k = 4 where k = 2",
            "delete from a where not (k = 2)",
            "insert into a values (100, 1, 0)",
        ] {
            assert_eq!(keeps_to(&mut db, wrong, "a", &["2".into()]).await, Some(false), "{wrong}");
        }
    }
}
