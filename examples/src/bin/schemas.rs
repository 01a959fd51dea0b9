//! An axum service with a schema for each tenant, on one pool. While requests keep coming, one
//! tenant is moved to a database of its own.
//!
//! `cargo run -p pointsman-examples --bin schemas SHARED OWN`, with the URLs of two empty PostgreSQL databases.

use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use axum::extract::State;
use axum::http::{HeaderName, StatusCode};
use futures_util::TryStreamExt;
use pointsman::{Catalog, Context, ContextLayer, Direct, Postgres, Router};
use pointsman_examples::Result;
use sqlx::migrate::Migrator;
use sqlx::{AssertSqlSafe, Connection, Executor, PgConnection};

static MIGRATIONS: Migrator = sqlx::migrate!();
const TENANTS: [&str; 3] = ["acme", "bolt", "cork"];

#[tokio::main]
async fn main() -> Result {
    let [shared, own] = <[String; 2]>::try_from(Vec::from_iter(std::env::args().skip(1)))
        .map_err(|_| "give the URLs of two empty PostgreSQL databases")?;
    // A row with no `url` is a tenant in the shared database.
    let catalog = Catalog::query("main", "select url from tenants where name = $1").within("main").schema("t_{key}");
    let router =
        Router::builder().source("main", shared).catalog(catalog).require_tenant(true).on_open(migrate).build().await?;
    let db = router.postgres();
    for name in TENANTS {
        sqlx::query("insert into tenants (name) values ($1)")
            .bind(name)
            .execute(&db.with(Context::using("main")))
            .await?;
    }

    // A real service takes the tenant from its login, and not from a header that anyone can send.
    let app = axum::Router::new()
        .route("/orders", axum::routing::post(place_order))
        .layer(ContextLayer::new(&router).tenant_from_header(HeaderName::from_static("x-tenant")))
        .with_state(db.clone());
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}/orders", listener.local_addr()?);
    tokio::spawn(axum::serve(listener, app).into_future());

    let customers = Customers::start(&url);
    customers.wait_for_orders().await?;
    show_places(&router);
    move_out(&router, "acme", &own).await?;
    customers.wait_for_orders().await?;
    show_places(&router);

    for (name, placed) in TENANTS.into_iter().zip(customers.stop()?) {
        let count = sqlx::query_scalar::<_, i64>("select count(*) from orders");
        let stored = count.fetch_one(&db.with(Context::tenant(name))).await?;
        println!("{name} has every order that it placed: {}", stored == placed);
    }
    println!("no request failed");
    Ok(())
}

/// Runs on each source before its first query, whether that has a schema or a database.
async fn migrate(source: Direct) -> Result {
    let db = source.postgres();
    if source.tenant().is_none() {
        db.execute("create table if not exists tenants (name text primary key, url text)").await?;
        return Ok(());
    }
    if let Some(schema) = source.schema() {
        // The host lets only letters, digits, `_` and `-` of a key into a name.
        db.execute(AssertSqlSafe(format!("create schema if not exists \"{schema}\""))).await?;
    }
    Ok(MIGRATIONS.run(&db).await?)
}

/// Knows nothing of tenants.
async fn place_order(State(db): State<Postgres>) -> StatusCode {
    let placed = sqlx::query("insert into orders (total) values ($1)").bind(42).execute(&db).await;
    if placed.is_ok() { StatusCode::CREATED } else { StatusCode::INTERNAL_SERVER_ERROR }
}

/// The tenant's requests wait while this runs. Those of the others go on.
async fn move_out(router: &Router, tenant: &str, url: &str) -> Result {
    let (sources, main) = (router.sources(), router.postgres().with(Context::using("main")));
    let mut own = PgConnection::connect(url).await?;
    MIGRATIONS.run(&mut own).await?;

    sources.pause(tenant).await?;
    let moved = async {
        let mut rows = main.copy_out_raw(&format!("copy \"t_{tenant}\".orders to stdout")).await?;
        let mut copy = own.copy_in_raw("copy orders from stdin").await?;
        while let Some(chunk) = rows.try_next().await? {
            copy.send(chunk).await?;
        }
        copy.finish().await?;
        own.execute("select setval('orders_id_seq', max(id)) from orders").await?;
        sqlx::query("update tenants set url = $1 where name = $2").bind(url).bind(tenant).execute(&main).await
    };
    // If anything failed the row is as it was, and the tenant carries on where it is.
    let moved = moved.await;
    sources.resume(tenant).await?;
    Ok(moved.map(drop)?)
}

fn show_places(router: &Router) {
    let place = |source: pointsman::SourceStatus| match source.within {
        Some(parent) => format!("{} within {parent}", source.key),
        None => format!("{} in its own database", source.key),
    };
    let tenants = router.sources().list().into_iter().filter(|source| source.tenant.is_some());
    println!("{}", Vec::from_iter(tenants.map(place)).join(", "));
}

/// Two threads for each tenant, which keep placing orders.
struct Customers(Vec<std::thread::JoinHandle<Result>>);

static PLACED: [AtomicI64; TENANTS.len()] = [const { AtomicI64::new(0) }; TENANTS.len()];
static IS_OVER: AtomicBool = AtomicBool::new(false);

impl Customers {
    fn start(url: &str) -> Self {
        let customer = |tenant: usize| {
            let url = url.to_owned();
            std::thread::spawn(move || {
                while !IS_OVER.load(Relaxed) {
                    ureq::post(&url).header("x-tenant", TENANTS[tenant]).send_empty()?;
                    PLACED[tenant].fetch_add(1, Relaxed);
                }
                Ok(())
            })
        };
        Self((0..2 * TENANTS.len()).map(|number| customer(number % TENANTS.len())).collect())
    }

    async fn wait_for_orders(&self) -> Result {
        for (placed, goal) in PLACED.each_ref().map(|placed| (placed, placed.load(Relaxed) + 50)) {
            while placed.load(Relaxed) < goal {
                if self.0.iter().any(std::thread::JoinHandle::is_finished) {
                    return Err("a request failed".into());
                }
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        }
        Ok(())
    }

    /// How many orders each tenant has placed.
    fn stop(self) -> Result<[i64; TENANTS.len()]> {
        IS_OVER.store(true, Relaxed);
        for customer in self.0 {
            customer.join().map_err(|_| "a customer panicked")??;
        }
        Ok(PLACED.each_ref().map(|placed| placed.load(Relaxed)))
    }
}
