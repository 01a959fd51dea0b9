//! Tenants that share a PostgreSQL database, beside the two usual ways to serve them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use pointsman::{Catalog, Context, Router, Source};
use pointsman_tests::resident_bytes;
use pointsman_tests::servers::{Cluster, Engine, Forwarder};
use sqlx::{AssertSqlSafe, Executor, PgPool};
use tokio::sync::Mutex;

use crate::work::{CONNECTIONS, Contender, TASKS, alternate, pool, round, round_trips, source};
use crate::{Figure, SELECT, Series, delay};

const TENANTS: u32 = 1000;
const ROWS: i32 = 100;
const ROUNDS: usize = 25;
/// With the delay the cores have time to spare, and with a pool each a round has few queries.
const FEWER_ROUNDS: usize = 7;
/// A flooding tenant's `pool.max`, and its tasks.
const SHARE: u32 = 2;
const FLOOD_TASKS: usize = 256;

/// How tenants are kept apart.
#[derive(Clone, Copy, PartialEq)]
enum Layout {
    Schemas,
    RowSecurity,
}

impl Layout {
    fn create(self, cluster: &Cluster) -> String {
        let table = "items (id int, name text)";
        let database = cluster.database("");
        let sql = match self {
            Self::Schemas => format!(
                "do $$ begin set role app; for n in 1..{TENANTS} loop execute format('create schema t_%s; \
                 set search_path = t_%1$s; create table {table}; alter table items add primary key (id); \
                 insert into items select generate_series(1, {ROWS}), %1$s', n); commit; end loop; end $$"
            ),
            Self::RowSecurity => format!(
                "set role app; create table {table}; alter table items add primary key (name, id); \
                 insert into items select id, name from generate_series(1, {TENANTS}) name, generate_series(1, {ROWS}) id; \
                 alter table items enable row level security, force row level security; \
                 create policy own on items using (name = current_setting('app.tenant'))"
            ),
        };
        cluster.primary.admin(&database, &sql);
        cluster.primary.admin(&database, "vacuum analyze");
        cluster.primary.url(&database)
    }

    async fn router(self, url: &str, share: u32) -> Router {
        let tenant = Source::within("main").max_connections(share);
        let tenant = if self == Self::Schemas { tenant.schema("t_{key}") } else { tenant.set("app.tenant", "{key}") };
        Router::builder()
            .source("main", source(url))
            .catalog(Catalog::template(tenant))
            .build()
            .await
            .expect("it builds")
    }

    /// `BEGIN`, `set_config`, the query and `COMMIT`, on a tuned pool.
    async fn by_hand(self, url: &str) -> Contender {
        let pool: PgPool = pool(url, true).await;
        reading(evenly, move |tenant, id| {
            let (pool, (set, value)) = (
                pool.clone(),
                match self {
                    Self::Schemas => ("select set_config('search_path', $1, true)", format!("t_{tenant}")),
                    Self::RowSecurity => ("select set_config('app.tenant', $1, true)", tenant.to_string()),
                },
            );
            async move {
                let mut transaction = pool.begin().await?;
                sqlx::query(set).bind(value).execute(&mut *transaction).await?;
                let row = sqlx::query_as(SELECT).bind(id).fetch_one(&mut *transaction).await?;
                transaction.commit().await.map(|()| row)
            }
        })
    }
}

/// The least that a switch can cost: a bare `SET` on a held connection, with nothing removed or checked.
async fn bare_switch(url: &str) -> Contender {
    let pool: PgPool = pool(url, true).await;
    Arc::new(move |deadline| {
        let pool = pool.clone();
        Box::pin(async move {
            let held = Arc::new(Mutex::new(pool.acquire().await.expect("it connects")));
            let read = reading(evenly, move |tenant, id| {
                let held = Arc::clone(&held);
                async move {
                    let connection = &mut **held.lock().await;
                    connection.execute(AssertSqlSafe(format!("set search_path = t_{tenant}"))).await?;
                    sqlx::query_as(SELECT).bind(id).fetch_one(connection).await
                }
            });
            read(deadline).await
        })
    })
}

fn evenly() -> u32 {
    fastrand::u32(1..=TENANTS)
}

/// Tasks that read a row of the tenant that `pick` gives, and check whose it is.
fn reading<F: Future<Output = sqlx::Result<(i32, String)>> + Send>(
    pick: fn() -> u32,
    read: impl Fn(u32, i32) -> F + Clone + Send + Sync + 'static,
) -> Contender {
    Arc::new(move |deadline| {
        let read = read.clone();
        Box::pin(Context::new().scope(async move {
            let (mut times, mut start) = (Vec::new(), Instant::now());
            while start < deadline {
                let (tenant, id) = (pick(), fastrand::i32(1..=ROWS));
                assert_eq!(read(tenant, id).await.expect("it is served"), (id, tenant.to_string()));
                let end = Instant::now();
                times.push(end - std::mem::replace(&mut start, end));
            }
            times
        }))
    })
}

fn through(router: &Router, pick: fn() -> u32) -> Contender {
    let db = router.postgres();
    reading(pick, move |tenant, id| {
        let db = db.with(Context::tenant(tenant.to_string()));
        async move { sqlx::query_as(SELECT).bind(id).fetch_one(&db).await }
    })
}

/// Ours over the peer's, once every connection has met most tenants' tables.
async fn rate(contenders: [Contender; 2], warm_up: Duration, rounds: usize) -> Series {
    for contender in &contenders {
        round(contender, TASKS, warm_up).await;
    }
    let rates = alternate(&contenders, TASKS, rounds).await;
    rates[0].over(&rates[1])
}

/// One task's 99th percentile while another tenant floods `flooded`, over the same with no flood.
async fn under_flood(router: &Router, flooded: &Router) -> Series {
    let (quiet, flood, length) = (through(router, || 1), through(flooded, || 2), Duration::from_secs(1));
    let mut ratios = Series::default();
    for _ in 0..9 {
        let alone = round(&quiet, 1, length).await.1;
        let (_, (_, beside)) = tokio::join!(round(&flood, FLOOD_TASKS, length), round(&quiet, 1, length));
        ratios.0.push(beside.quantile(0.99) / alone.quantile(0.99));
    }
    ratios
}

/// The KiB that each of 10,000 tenants adds to the process, with a parent that has a replica.
async fn memory(url: &str) -> Series {
    let catalog = Catalog::template(Source::within("main").schema("public").role("app").set("app.tenant", "{key}"));
    let builder = Router::builder().source("main", source(url)).source("r1", source(url).replica_of("main"));
    let router = builder.catalog(catalog).build().await.expect("it builds");
    let visit = async |tenants: std::ops::Range<u32>| {
        for tenant in tenants {
            let db = router.postgres().with(Context::tenant(format!("tenant_{tenant}")));
            sqlx::query(SELECT).bind(1).fetch_optional(&db).await.expect("it is served");
        }
        resident_bytes()
    };
    let (before, after) = (visit(0..500).await, visit(500..10_500).await);
    assert_eq!(router.sources().list().len(), 10_502, "all are still open");
    router.close().await;
    Series(vec![after.saturating_sub(before) as f64 / 1024e4])
}

/// Takes every figure. Call it early, while the process has little freed memory to use again.
pub async fn measure() -> Vec<Figure> {
    let cluster = Cluster::start(Engine::Postgres, 0);
    let (server, mut figures) = (cluster.primary.port, Vec::new());
    let mut add = |name, what, target, series| figures.push(Figure { name, what, series, target });
    let (schemas, rows) = (Layout::Schemas.create(&cluster), Layout::RowSecurity.create(&cluster));
    let at = |url: &str, port: u16| url.replace(&format!(":{server}/"), &format!(":{port}/"));
    let (delayed, counter) =
        (delay::before(server, Duration::from_millis(1)).expect("a free port"), Forwarder::to(&[server]));

    add("kib_for_each_tenant", "KiB of memory for each of 10,000 tenants", "under 4", memory(&rows).await);
    let counted = Layout::Schemas.router(&at(&schemas, counter.port), CONNECTIONS).await;
    for (name, what, target, pick) in [
        ("round_trips_when_set", "round trips for a read, all by one tenant", "1", (|| 1) as fn() -> u32),
        ("round_trips_when_switched", "round trips for a read, by 1,000 tenants", "at most 2", evenly),
    ] {
        round(&through(&counted, pick), TASKS, Duration::from_secs(2)).await;
        add(name, what, target, Series(vec![round_trips(through(&counted, pick), &counter).await]));
    }
    counted.close().await;

    let (warm_up, target) = (Duration::from_secs(6), "at least 1.5");
    for (name, what, layout, url, rounds) in [
        ("schemas_vs_by_hand", "a schema each, over the hand-written way", Layout::Schemas, schemas.clone(), ROUNDS),
        (
            "schemas_vs_by_hand_delayed",
            "the same with 1 ms each way",
            Layout::Schemas,
            at(&schemas, delayed),
            FEWER_ROUNDS,
        ),
        ("rows_vs_by_hand", "row-level security, over the hand-written way", Layout::RowSecurity, rows.clone(), ROUNDS),
        (
            "rows_vs_by_hand_delayed",
            "the same with 1 ms each way",
            Layout::RowSecurity,
            at(&rows, delayed),
            FEWER_ROUNDS,
        ),
    ] {
        let router = layout.router(&url, CONNECTIONS).await;
        add(name, what, target, rate([through(&router, evenly), layout.by_hand(&url).await], warm_up, rounds).await);
        router.close().await;
    }

    let series = rate([bare_switch(&schemas).await, Layout::Schemas.by_hand(&schemas).await], warm_up, ROUNDS).await;
    add(
        "bare_switch_vs_by_hand",
        "a bare `SET search_path` on held connections, over the hand-written way",
        "",
        series,
    );

    let ours = Layout::Schemas.router(&schemas, CONNECTIONS).await;
    let catalog = Catalog::template(format!("{schemas}?currentSchema=t_{{key}}")).max_connections(CONNECTIONS);
    let pool_each = Router::builder().catalog(catalog).build().await.expect("it builds");
    let series = rate([through(&ours, evenly), through(&pool_each, evenly)], 2 * warm_up, FEWER_ROUNDS).await;
    add("schemas_vs_pool_each", "a schema each, over a pool each on the same budget", "at least 10", series);
    tokio::join!(ours.close(), pool_each.close());

    for (name, what, target, url, share) in [
        ("p99_under_flood", "p99 beside a flood that is held to `pool.max = 2`", "at most 2", schemas.clone(), SHARE),
        ("p99_under_flood_delayed", "the same with 1 ms each way", "at most 2", at(&schemas, delayed), SHARE),
        ("p99_under_flood_of_one", "the same on loopback with `pool.max = 1`", "at most 2", schemas.clone(), 1),
        ("p99_under_free_flood", "p99 beside a flood that may take the whole pool", "", schemas.clone(), 1000),
    ] {
        let router = Layout::Schemas.router(&url, share).await;
        add(name, what, target, under_flood(&router, &router).await);
    }
    let (ours, other) = (Layout::Schemas.router(&schemas, SHARE).await, Layout::Schemas.router(&schemas, SHARE).await);
    let series = under_flood(&ours, &other).await;
    add("p99_under_flood_elsewhere", "p99 beside a flood on 2 connections of another router", "", series);
    figures
}
