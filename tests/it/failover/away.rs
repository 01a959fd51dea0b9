//! A primary that is silent, down or changed.

use pointsman::Access;
use pointsman_tests::servers::{Forwarder, Server};

use super::service::*;
use crate::support::*;

on_both_servers!(
    a_statement_on_a_silent_primary_ends,
    a_statement_on_a_silent_primary_ends_after_its_key_is_pointed_elsewhere,
    a_read_on_a_silent_primary_ends_and_is_not_sent_again,
    a_wait_for_a_connection_to_a_silent_primary_ends,
    callers_who_queue_behind_a_statement_on_a_silent_primary_are_told,
    a_primary_that_is_slow_to_wake_is_waited_for,
    a_statement_in_a_transaction_on_a_silent_primary_ends,
    a_long_statement_on_a_healthy_primary_runs_to_its_end,
    reads_go_on_without_the_primary_until_max_lag_has_passed,
    a_lagging_replica_stays_ready_when_its_primary_s_pool_or_password_changes,
);

/// Only a hang takes this long.
const HANG: Duration = Duration::from_secs(40);

/// A service whose primary, on the shared cluster, is behind an address that can go silent.
struct Silenced {
    service: Service,
    address: Forwarder,
    primary: &'static Server,
    database: String,
}

impl Silenced {
    async fn new(engine: Engine) -> Self {
        let cluster = Cluster::shared(engine);
        let (primary, database) = (&cluster.primary, cluster.database(COUNTER));
        let address = Forwarder::to(&[primary.port]);
        let source = Source::new(address.url(primary, &database)).max_connections(1).acquire_timeout(HOUR);
        let service = Service::of(engine, Router::builder().source("main", source).drain_timeout(HOUR)).await;
        Self { service, address, primary, database }
    }

    /// Goes silent once the server is running a sleep.
    async fn in_mid_statement(&self) {
        let (database, sleeping) = (&self.database, "like 'select%sleep(%'");
        let sql = match self.service.engine {
            Engine::Postgres => format!("pg_stat_activity where datname = '{database}' and query {sleeping}"),
            Engine::MariaDb => format!("information_schema.processlist where db = '{database}' and info {sleeping}"),
        };
        let (sql, own) = (format!("select count(*) from {sql}"), self.service.by_engine("postgres", "mysql"));
        eventually("the statement runs", || async { self.primary.admin(own, &sql) == "1" }).await;
        self.address.silence();
    }
}

impl Drop for Silenced {
    fn drop(&mut self) {
        self.primary.cut(&self.database);
    }
}

/// A sleep that counts as a write, so that it is not sent again.
async fn sleep(service: Service, seconds: i32) -> sqlx::Result<()> {
    let sql =
        service.by_engine("select pg_sleep($1) from counter for update", "select sleep(?) from counter for update");
    on_handle!(service, &fresh(), |db| sqlx::query(sql).bind(seconds).execute(&db).await.map(drop))
}

async fn is_told_of_the_silence<T: std::fmt::Debug>(work: impl Future<Output = sqlx::Result<T>>) {
    let error = tokio::time::timeout(HANG, work).await.expect("it ends").unwrap_err();
    assert_has(error.to_string(), "stopped answering");
}

async fn a_statement_on_a_silent_primary_ends(engine: Engine) {
    let scene = Silenced::new(engine).await;
    let waiting = tokio::spawn(sleep(scene.service.clone(), 300));
    scene.in_mid_statement().await;
    tokio::time::timeout(HANG, waiting).await.expect("it ends").unwrap().unwrap_err();

    scene.primary.cut(&scene.database);
    scene.address.lead_to(&[scene.primary.port]);
    scene.service.until_set(&fresh(), 1).await;
    assert_eq!(held(scene.primary, &scene.database), 1);
}

async fn a_statement_on_a_silent_primary_ends_after_its_key_is_pointed_elsewhere(engine: Engine) {
    let scene = Silenced::new(engine).await;
    let elsewhere = Cluster::shared(engine).database(COUNTER);
    let waiting = tokio::spawn(sleep(scene.service.clone(), 300));
    scene.in_mid_statement().await;
    scene.service.router.sources().put("main", scene.primary.url(&elsewhere)).await.unwrap();
    scene.service.set(&fresh(), 1).await.unwrap();
    tokio::time::timeout(HANG, waiting).await.expect("it ends").unwrap().unwrap_err();
    scene.service.reads_its_writes(&fresh(), 2..5).await;
    assert_eq!(held(scene.primary, &elsewhere), 4);
}

async fn a_read_on_a_silent_primary_ends_and_is_not_sent_again(engine: Engine) {
    let scene = Silenced::new(engine).await;
    let (service, sql) = (scene.service.clone(), scene.service.by_engine("select pg_sleep(300)", "select sleep(300)"));
    assert_eq!(service.router.explain(fresh(), sql).await.unwrap().access, Access::Read);
    let waiting = tokio::spawn(async move { service.run(&fresh(), sql).await });
    scene.in_mid_statement().await;
    scene.service.router.sources().put("main", scene.primary.url(&scene.database)).await.unwrap();
    is_told_of_the_silence(async { waiting.await.unwrap() }).await;
}

async fn a_wait_for_a_connection_to_a_silent_primary_ends(engine: Engine) {
    let scene = Silenced::new(engine).await;
    scene.service.set(&fresh(), 1).await.unwrap();
    // Its connection is now pinged before use, so the write is never sent.
    tokio::time::sleep(Duration::from_millis(200)).await;
    scene.address.silence();
    is_told_of_the_silence(scene.service.set(&fresh(), 2)).await;
    is_told_of_the_silence(scene.service.get(&fresh())).await;

    scene.address.lead_to(&[scene.primary.port]);
    assert_eq!(scene.service.get(&fresh()).await.unwrap(), 1);
}

async fn callers_who_queue_behind_a_statement_on_a_silent_primary_are_told(engine: Engine) {
    let scene = Silenced::new(engine).await;
    let _first = tokio::spawn(sleep(scene.service.clone(), 300));
    scene.in_mid_statement().await;
    let context = fresh();
    futures_util::future::join_all((0..5).map(|n| is_told_of_the_silence(scene.service.set(&context, n)))).await;
}

/// As a serverless database is: it has ended its sessions, and holds new ones back.
async fn a_primary_that_is_slow_to_wake_is_waited_for(engine: Engine) {
    let scene = Silenced::new(engine).await;
    scene.service.set(&fresh(), 1).await.unwrap();
    scene.address.cut();
    tokio::time::sleep(Duration::from_millis(200)).await;
    scene.address.silence();
    let wake = async {
        tokio::time::sleep(Duration::from_secs(12)).await;
        scene.address.lead_to(&[scene.primary.port]);
    };
    tokio::join!(async { scene.service.set(&fresh(), 2).await.unwrap() }, wake);
    assert_eq!(held(scene.primary, &scene.database), 2);
}

async fn a_statement_in_a_transaction_on_a_silent_primary_ends(engine: Engine) {
    let scene = Silenced::new(engine).await;
    let mut untyped = scene.service.router.untyped();
    untyped.run("begin").await.unwrap();
    untyped.run(ADD).await.unwrap();
    scene.address.silence();
    tokio::time::timeout(HANG, untyped.run(ADD)).await.expect("it ends").unwrap_err();
    assert_eq!(held(scene.primary, &scene.database), 0);
}

async fn a_long_statement_on_a_healthy_primary_runs_to_its_end(engine: Engine) {
    let cluster = Cluster::shared(engine);
    // The statement has the pool's only connection.
    let source = Source::new(cluster.primary.url(&cluster.database(COUNTER))).max_connections(1);
    let service = Service::of(engine, Router::builder().source("main", source)).await;
    sleep(service.clone(), 12).await.unwrap();
    assert!(status(&service.router, "main").ready);
}

async fn reads_go_on_without_the_primary_until_max_lag_has_passed(engine: Engine) {
    let cluster = Cluster::start(engine, 1);
    let (database, primary, replica) = (cluster.database(COUNTER), &cluster.primary, &cluster.replicas[0]);
    let builder = || group(primary.url(&database), [replica.url(&database)]);
    let brief = Source::new(replica.url(&database)).replica_of("main").max_lag(Duration::from_secs(2));
    let (tolerant, strict) =
        (Service::of(engine, builder()).await, Service::of(engine, builder().source("r1", brief)).await);
    let (replicated, lost) = (fresh(), fresh());
    tolerant.set(&replicated, 1).await.unwrap();
    tolerant.until_read_from(&replicated, replica.port).await;
    replica.pause_replay(true);
    strict.until_read_from(&fresh(), replica.port).await;
    tolerant.set(&lost, 2).await.unwrap();

    primary.process.kill();
    eventually("max_lag has passed", || async {
        assert_eq!(tolerant.get(&fresh()).await.unwrap(), 1);
        strict.get(&fresh()).await.is_err()
    })
    .await;
    assert_eq!(kind(strict.get(&fresh()).await), Kind::Unavailable);
    assert_eq!(kind(tolerant.get(&lost).await), Kind::Unavailable);
    assert_eq!(tolerant.get(&replicated).await.unwrap(), 1);
    assert_eq!(tolerant.get(&fresh()).await.unwrap(), 1);
    assert_eq!([&tolerant, &strict].map(|service| status(&service.router, "r1").ready), [true, false]);
}

async fn a_lagging_replica_stays_ready_when_its_primary_s_pool_or_password_changes(engine: Engine) {
    let cluster = Cluster::start(engine, 1);
    let (database, primary, replica) = (cluster.database(COUNTER), &cluster.primary, &cluster.replicas[0]);
    let service = Service::of(engine, group(primary.url(&database), [replica.url(&database)])).await;
    let (router, writer) = (&service.router, fresh());
    service.until_read_from(&fresh(), replica.port).await;
    replica.pause_replay(true);
    service.until_read_from(&fresh(), replica.port).await;
    service.set(&writer, 1).await.unwrap();
    eventually("the replica lags", || async { status(router, "r1").lag_ms >= Some(700) }).await;

    let change_to = async |source: Source| {
        router.sources().put("main", source).await.unwrap();
        for _ in 0..20 {
            let replica = status(router, "r1");
            assert!(replica.ready && replica.lag_ms >= Some(700), "{replica:?}");
            assert_eq!((service.get(&fresh()).await.unwrap(), service.get(&writer).await.unwrap()), (0, 1));
            tokio::time::sleep(Duration::from_millis(25)).await;
        }
    };
    change_to(impatient(primary.url(&database)).max_connections(3)).await;
    let change = service.by_engine("alter role app password 'second'", "alter user app identified by 'second'");
    primary.admin(&database, change);
    change_to(impatient(primary.url_for("app", "second", &database)).max_connections(3)).await;
}
