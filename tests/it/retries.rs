//! What is sent again, what waits, and what fails at once.

use futures_util::StreamExt;
use pointsman::{Catalog, UnknownKey};
use pointsman_tests::servers::Server;
use sqlx::AssertSqlSafe;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use crate::support::*;

on_both_servers!(
    a_long_read_that_an_operator_ends_is_not_sent_again,
    a_long_read_whose_server_stops_moves_and_that_is_logged,
    queries_wait_for_a_primary_that_is_restarting_and_nothing_else_does,
    queries_wait_for_a_primary_that_is_full,
    a_leaked_connection_ends_its_loan,
);

/// Far longer than any test, so that whatever wrongly waits for it fails the test.
const HOUR: Duration = Duration::from_secs(3600);

async fn without_waiting<T>(work: impl Future<Output = T>) -> T {
    timeout(Duration::from_secs(40), work).await.expect("it does not wait for `acquire_timeout`")
}

fn spawn(router: &Router, engine: Engine, context: Context, sql: &str, is_typed: bool) -> JoinHandle<sqlx::Result<()>> {
    let (router, sql) = (router.clone(), sql.to_owned());
    tokio::spawn(async move {
        if is_typed {
            execute(&router, engine, &context, &sql).await
        } else {
            run(&router, &context, &sql).await.map(drop)
        }
    })
}

/// A read that takes a minute on this server and no time on any other.
fn runaway_on(server: &Server) -> String {
    match server.engine {
        Engine::Postgres => format!("select pg_sleep(60 * (inet_server_port() = {})::int) as runaway", server.port),
        // On MySQL, a `sleep` that is the whole query succeeds when it is interrupted.
        Engine::MariaDb => {
            format!("select 1 from information_schema.engines where sleep(60 * (@@port = {})) = 0", server.port)
        }
    }
}

/// The id of the session that runs it, once it has been running for over a second.
async fn long_running(server: &Server, database: &str) -> String {
    let sessions = match server.engine {
        Engine::Postgres => {
            "select pid from pg_stat_activity where datname = current_database() and wait_event = 'PgSleep'"
        }
        Engine::MariaDb => {
            "select id from information_schema.processlist where db = database() and state = 'User sleep'"
        }
    };
    eventually("it runs", || async { !server.admin(database, sessions).is_empty() }).await;
    sleep(Duration::from_millis(1100)).await;
    server.admin(database, sessions)
}

async fn a_long_read_that_an_operator_ends_is_not_sent_again(engine: Engine) {
    let cluster = Cluster::shared(engine);
    let (database, replica) = (cluster.database(""), &cluster.replicas[0]);
    log();
    for (server, is_typed) in [(replica, true), (replica, false), (&cluster.primary, true)] {
        let mut builder = Router::builder().source("main", cluster.primary.url(&database)).read_function("sleep");
        if server.port == replica.port {
            builder = builder.source("r1", Source::new(replica.url(&database)).replica_of("main").max_lag(HOUR));
        }
        let router = builder.build().await.unwrap();
        until_ready(&router).await;
        let read = spawn(&router, engine, fresh(), &runaway_on(server), is_typed);
        let id = long_running(server, &database).await;
        let end = if engine == Engine::Postgres {
            format!("select pg_terminate_backend({id})")
        } else {
            format!("kill {id}")
        };
        server.admin(&database, &end);
        assert!(without_waiting(read).await.unwrap().is_err());
        assert_has(router.metrics(), "pointsman_retries_total 0\n");
    }
    assert_has(log(), "and is not sent again source=\"r1\"");
}

async fn a_long_read_whose_server_stops_moves_and_that_is_logged(engine: Engine) {
    log();
    let cluster = Cluster::start(engine, 1);
    let (database, replica) = (cluster.database(""), &cluster.replicas[0]);
    let source = Source::new(replica.url(&database)).replica_of("main").max_lag(HOUR).acquire_timeout(HOUR);
    let builder = Router::builder().source("main", cluster.primary.url(&database)).source(&database, source);
    let router = builder.read_function("sleep").build().await.unwrap();
    until_ready(&router).await;
    let read = spawn(&router, engine, fresh(), &runaway_on(replica), true);
    long_running(replica, &database).await;
    replica.shut_down();
    without_waiting(read).await.unwrap().unwrap();
    assert_has(log(), &format!("a statement is sent again source=\"{database}\" sql=\"select "));
    assert_eq!(kind(without_waiting(run(&router, &Context::using(&database), "select 1")).await), Kind::Unavailable);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_long_read_that_recovery_terminates_still_moves() {
    let settings = ["--max_standby_streaming_delay=0".to_owned()];
    let cluster = Cluster::start_in(pointsman_tests::servers::Yard::new(), Engine::Postgres, 1, &settings);
    let (database, replica) = (cluster.database("create table t as select 1 n"), &cluster.replicas[0]);
    let router = cluster.builder(&database).build().await.unwrap();
    until_ready(&router).await;
    let read = spawn(&router, Engine::Postgres, fresh(), &format!("{} from t", runaway_on(replica)), true);
    long_running(replica, &database).await;
    cluster.primary.admin(&database, "begin; lock table t; update t set n = 2; commit");
    without_waiting(read).await.unwrap().unwrap();
    assert_has(replica.process.log(), "conflict with recovery");
}

/// Gives `rows` rows on a primary. A replica ends its own session just before the last.
fn cut_on_a_replica(rows: u32) -> AssertSqlSafe<String> {
    AssertSqlSafe(format!("select n, case when n = {rows} then cut() end from generate_series(1, {rows}) n"))
}

async fn with_one_replica() -> Router {
    let cluster = Cluster::shared(Engine::Postgres);
    let database = cluster.database(
        "create function cut() returns void language sql security definer as \
         'select pg_terminate_backend(pg_backend_pid()), pg_sleep(5) where pg_is_in_recovery(); select pg_sleep(0)'",
    );
    let replica = Source::new(cluster.replicas[0].url(&database)).replica_of("main").max_lag(HOUR);
    let builder = Router::builder().source("main", cluster.primary.url(&database)).source("r1", replica);
    let builder = builder.read_function("cut").unknown_key(UnknownKey::Default);
    let router = builder.build().await.unwrap();
    until_ready(&router).await;
    router
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_moves_until_its_first_row_and_not_after() {
    let router = with_one_replica().await;
    let stream = |rows| sqlx::query(cut_on_a_replica(rows));

    let rows: Vec<_> = stream(10_000).fetch(&router.postgres()).collect().await;
    assert_eq!((rows.len(), rows.iter().position(Result::is_err)), (10_000, Some(9_999)));
    assert_has(router.metrics(), "pointsman_retries_total 0\n");

    let rows: Vec<_> = stream(1).fetch(&router.postgres()).collect().await;
    assert!(matches!(rows[..], [Ok(_)]));
    assert_has(router.metrics(), "pointsman_retries_total 1\n");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_whose_rows_are_thrown_away_moves_after_its_first() {
    let router = with_one_replica().await;
    let done = sqlx::query(cut_on_a_replica(10_000)).execute(&router.postgres()).await.unwrap();
    assert_eq!(done.rows_affected(), 10_000);
    assert_has(router.metrics(), "pointsman_retries_total 1\n");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_that_has_begun_loses_no_row_when_its_replica_goes_down() {
    let cluster = Cluster::start(Engine::Postgres, 1);
    let (database, replica) = (cluster.database(""), &cluster.replicas[0]);
    let source = Source::new(replica.url(&database)).replica_of("main").max_lag(HOUR);
    let builder = Router::builder().source("main", cluster.primary.url(&database)).source("r1", source);
    let router = builder.build().await.unwrap();
    until_ready(&router).await;

    // Few enough that all have been sent with the first.
    let (db, sql) = (router.postgres(), "select generate_series(1, 20) where inet_server_port() = $1");
    let mut numbers = sqlx::query_scalar::<_, i32>(sql).bind(i32::from(replica.port)).fetch(&db).map(Result::unwrap);
    assert_eq!(numbers.next().await, Some(1));
    replica.shut_down();
    eventually("it is seen to be down", || async { !status(&router, "r1").ready }).await;
    assert_eq!(numbers.collect::<Vec<_>>().await, Vec::from_iter(2..=20));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_that_fell_back_to_the_default_leaves_the_replica_that_failed_it() {
    let router = with_one_replica().await;
    let read = sqlx::query(cut_on_a_replica(1));
    read.fetch_all(&router.postgres().with(Context::using("nowhere"))).await.unwrap();
    assert_has(router.metrics(), "pointsman_retries_total 1\n");
}

#[tokio::test]
async fn a_query_that_on_open_fails_counts_as_reaching_no_database() {
    let builder = Router::builder().source("main", Source::new("sqlite::memory:").lazy(true));
    let router = builder.on_open(async |_| Err("no migration".into())).build().await.unwrap();
    assert_eq!(kind(run(&router, &fresh(), "select 1").await), Kind::Unavailable);
    assert_has(router.metrics(), "pointsman_routing_errors_total{kind=\"unavailable\"} 1\n");
    assert_eq!(status(&router, "main").queries, 0);
}

async fn queries_wait_for_a_primary_that_is_restarting_and_nothing_else_does(engine: Engine) {
    let cluster = Cluster::start(engine, 0);
    let (server, database) = (&cluster.primary, cluster.database("create table t (n int)"));
    let tenant = cluster.database("");
    let patient = |url: String| Source::new(url).acquire_timeout(HOUR).always_ping(true);
    let main = patient(server.url(&database));
    let catalog = Catalog::query("main", "select 1 where $1 <> ''").with_template(patient(server.url("{key}")));
    let builder = (Router::builder().default_source("main").catalog(catalog))
        .source("main", main.clone())
        .source("moving", main.clone())
        .source("hasty", main.clone().acquire_timeout(Duration::from_secs(2)))
        .source("locked", patient(server.url_for("app", "wrong", &database)).lazy(true));
    let router = builder.build().await.unwrap();
    assert_eq!(kind(without_waiting(run(&router, &Context::using("locked"), "select 1")).await), Kind::Unavailable);

    server.shut_down();
    let waiting = [
        spawn(&router, engine, fresh(), "insert into t values (1)", true),
        spawn(&router, engine, fresh(), "insert into t values (2)", false),
        spawn(&router, engine, fresh(), "begin", false),
        spawn(&router, engine, Context::tenant(&tenant), "select 1", true),
    ];
    let moving = spawn(&router, engine, Context::using("moving"), "select 1", true);
    assert!(without_waiting(Router::builder().source("main", main.clone()).build()).await.is_err());
    assert!(without_waiting(router.sources().put("new", main)).await.is_err());
    let folder = TempDir::new().unwrap();
    let file = format!("[sources.main]\nurl = '{}'\npool.acquire_timeout = '1h'", server.url(&database));
    save(&folder.path().join("pointsman.toml"), file);
    assert_eq!(cli(folder.path(), "check --connect").status, 1);
    let start = std::time::Instant::now();
    let expired = without_waiting(run(&router, &Context::using("hasty"), "select 1")).await.unwrap_err();
    assert!(start.elapsed() >= Duration::from_secs(2));
    assert_has(expired, "Connection refused");

    // One that waits follows its key to another server.
    let other = Cluster::shared(engine);
    router.sources().put("moving", other.primary.url(&other.database(""))).await.unwrap();
    without_waiting(moving).await.unwrap().unwrap();
    assert!(waiting.iter().all(|query| !query.is_finished()));
    server.start();
    for query in waiting {
        without_waiting(query).await.unwrap().unwrap();
    }
    assert_eq!(server.admin(&database, "select count(*) from t"), "2");
}

async fn queries_wait_for_a_primary_that_is_full(engine: Engine) {
    let cluster = Cluster::shared(engine);
    let (server, database) = (&cluster.primary, cluster.database(""));
    server.add_login("rationed", PASSWORD);
    let source = Source::new(server.url_for("rationed", PASSWORD, &database)).acquire_timeout(HOUR).lazy(true);
    let limit = match engine {
        Engine::Postgres => "alter role rationed connection limit 1",
        Engine::MariaDb => "alter user rationed with max_user_connections 1",
    };
    server.admin(&database, limit);
    let router = Router::builder().source("main", source).build().await.unwrap();
    let mut holder = router.untyped();
    holder.run("begin").await.unwrap();
    let waiting = spawn(&router, engine, fresh(), "select 1", true);
    sleep(Duration::from_millis(2500)).await;
    assert!(!waiting.is_finished());
    holder.run("commit").await.unwrap();
    without_waiting(waiting).await.unwrap().unwrap();
}

async fn a_leaked_connection_ends_its_loan(engine: Engine) {
    let url = Cluster::shared(engine).primary.url(&Cluster::shared(engine).database(""));
    match engine {
        Engine::Postgres => leak(&url, Router::postgres).await,
        Engine::MariaDb => leak(&url, Router::mysql).await,
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_leaked_sqlite_connection_ends_its_loan() {
    leak("sqlite::memory:", Router::sqlite).await;
}

async fn leak<DB: pointsman::Backend>(url: &str, handle: fn(&Router) -> pointsman::Db<DB>) {
    use sqlx::Connection;
    let router = Router::builder().source("main", Source::new(url).max_connections(1)).build().await.unwrap();
    let (db, sources) = (handle(&router), router.sources());

    // A pause waits for one that is only held, until that too is leaked.
    let held = db.acquire().await.unwrap();
    let mut pause = std::pin::pin!(sources.pause("main"));
    assert!(timeout(Duration::from_millis(500), &mut pause).await.is_err());
    let mut leaked = held.leak();
    pause.await.unwrap();
    sources.resume("main").await.unwrap();

    // With nobody waiting at a pause, its place in the pool is free again too.
    let _another = db.acquire().await.unwrap().leak();
    db.begin().await.unwrap().commit().await.unwrap();
    leaked.ping().await.unwrap();
}
