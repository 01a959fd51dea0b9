//! Ten thousand tenants on twenty connections, with a thousand tasks that are cancelled at random.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::task::Poll;

use pointsman::Catalog;

use super::*;
use crate::failover::service::HOUR;

const TENANTS: usize = 10_000;
const TASKS: usize = 1_000;
const CONNECTIONS: u32 = 20;

#[tokio::test(flavor = "multi_thread")]
async fn with_a_schema_each_on_postgres() {
    let cluster = Cluster::start(Engine::Postgres, 0);
    let database = cluster.database("create table me (id int, owner int); insert into me values (0, -1)");
    // Each table takes locks until its transaction ends.
    let create = format!(
        "do $$ begin set role app; for n in 0..{TENANTS} - 1 loop execute format('create schema db_%s; \
         create table db_%1$s.me as select 0 as id, %1$s as owner', n); if n % 200 = 0 then commit; end if; end loop; end $$"
    );
    cluster.primary.admin(&database, &create);
    serve(&cluster, &database, Source::within("main").schema("db_{key}").schema("public")).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn with_row_level_security_on_postgres() {
    let cluster = Cluster::shared(Engine::Postgres);
    let database = cluster.database(&format!(
        "create table me as select 0 as id, generate_series(0, {TENANTS} - 1) as owner; create index on me (owner); \
         alter table me enable row level security, force row level security; \
         create policy own on me using (owner = current_setting('app.tenant')::int)"
    ));
    serve(cluster, &database, Source::within("main").set("app.tenant", "{key}")).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn with_a_database_each_on_mariadb() {
    let cluster = Cluster::start(Engine::MariaDb, 0);
    let database = cluster.database("create table me (id int, owner int); insert into me values (0, -1)");
    for first in (0..TENANTS).step_by(500) {
        // InnoDB would take a minute over this many tables.
        let create =
            |n| format!("create schema db_{n}; create table db_{n}.me engine = myisam select 0 as id, {n} as owner;");
        cluster
            .primary
            .admin(&database, &format!("set sql_log_bin = 0; {}", String::from_iter((first..first + 500).map(create))));
    }
    serve(&cluster, &database, Source::within("main").schema("db_{key}")).await;
}

/// Each tenant has one row in `me`, whose `owner` is its number.
async fn serve(cluster: &Cluster, database: &str, template: Source) {
    let main = Source::new(cluster.primary.url(database)).max_connections(CONNECTIONS).acquire_timeout(HOUR);
    let catalog = Catalog::template(template.acquire_timeout(HOUR).idle_timeout(HOUR));
    let service = Service::of(cluster.primary.engine, Router::builder().source("main", main).catalog(catalog)).await;
    let (cancelled, is_over) = (Arc::<AtomicUsize>::default(), Arc::<AtomicBool>::default());
    let task = |task: usize| {
        let (service, cancelled) = (service.clone(), Arc::clone(&cancelled));
        tokio::spawn(async move {
            let mut random = fastrand::Rng::with_seed(task as u64);
            for own in (task..TENANTS).step_by(TASKS) {
                // Counting polls reaches every step. A timer would nearly always end in the queue.
                let (other, polls) = (random.usize(..TENANTS), random.u32(2..8));
                let mut work = pin!(visit(&service, other, random.u8(..8)));
                let mut polled = 0;
                let has_ended = poll_fn(|context| {
                    polled += 1;
                    if polled > polls { Poll::Ready(false) } else { work.as_mut().poll(context).map(|()| true) }
                });
                cancelled.fetch_add((!has_ended.await).into(), Relaxed);
                work.set(visit(&service, own, random.u8(..8)));
                work.await;
            }
        })
    };
    let tasks = futures_util::future::try_join_all((0..TASKS).map(task));
    let most_open = async {
        let mut most = 0;
        while !is_over.load(Relaxed) {
            most = most.max(service.router.sources().list().iter().map(|source| source.connections).sum());
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
        most
    };
    let (ended, most_open) = tokio::join!(async { (tasks.await, is_over.store(true, Relaxed)).0 }, most_open);
    ended.expect("no task sees an error, or a row of another's");
    assert_eq!(service.router.sources().list().len(), TENANTS + 1);
    assert_eq!(most_open, CONNECTIONS as usize);
    assert!(cancelled.load(Relaxed) > TENANTS / 10, "{cancelled:?}");
}

/// Reads as one tenant, and at times writes, all with prepared statements.
async fn visit(service: &Service, tenant: usize, way: u8) {
    let read = service.by_engine("select owner from me where id = $1", "select owner from me where id = ?");
    let write = service.by_engine("update me set owner = $1", "update me set owner = ?");
    let owners: Vec<i32> = on_handle!(service, &Context::tenant(tenant.to_string()), |db| {
        let (read, write) = (sqlx::query_scalar(read).bind(0), sqlx::query(write).bind(tenant as i32));
        match way {
            0 => read.fetch_all(&mut *db.begin().await.unwrap()).await,
            1 => read.fetch_all(&mut *db.transaction().await.unwrap()).await,
            2 => read.fetch_all(&mut *db.connection().await.unwrap()).await,
            // In another's schema this would leave the wrong owner there.
            3 => write.execute(&db).await.map(|_| vec![tenant as i32]),
            _ => read.fetch_all(&db).await,
        }
        .unwrap()
    });
    assert_eq!(owners, [tenant as i32]);
}
