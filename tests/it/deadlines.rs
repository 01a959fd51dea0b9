//! A statement that passes its deadline is stopped on the server, and no other is.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use futures_util::TryStreamExt;
use pointsman_tests::servers::{Forwarder, PgBouncer, Server};
use sqlx::Executor;

use crate::engines::*;
use crate::support::*;

on_both_servers!(a_cancel_reaches_the_server_that_has_the_statement, a_write_whose_caller_has_gone_runs_on);

/// Long enough for a busy machine to have sent the statement.
const SOON: Duration = Duration::from_millis(700);
const FOREVER: &str = "with recursive n(i) as (select 1 union all select i + 1 from n)";

fn soon() -> Context {
    Context::new().with_timeout(SOON)
}

/// A read that outlasts any test.
fn endless_read(site: &Site) -> AssertSqlSafe<String> {
    AssertSqlSafe(
        site.pick("select pg_sleep(600)", "select sleep(600)", &format!("{FOREVER} select max(i) from n")).into(),
    )
}

fn endless_delete(site: &Site) -> String {
    let (sleeps, counts) = ("exists (select from pg_sleep(600))", format!("({FOREVER} select max(i) from n) > 0"));
    format!("delete from orders where {}", site.pick(sleeps, "sleep(600) = 0", &counts))
}

/// How many statements that sleep a server is running in a database.
fn sleepers(server: &Server, url: &str) -> usize {
    let database = url.rsplit('/').next().unwrap();
    let (admin, list) = match server.engine {
        Engine::Postgres => {
            ("postgres", "pg_stat_activity where state = 'active' and query like '%sleep%' and datname")
        }
        Engine::MariaDb => ("mysql", "information_schema.processlist where info like '%sleep%' and db"),
    };
    server.admin(admin, &format!("select count(*) from {list} = '{database}'")).parse().unwrap()
}

fn assert_none_runs(site: &Site, url: &str) {
    assert_eq!(site.server.map_or(0, |engine| sleepers(&Cluster::shared(engine).primary, url)), 0);
}

on_every_engine! {
    async fn a_statement_is_cancelled_and_its_connection_is_kept(site, handle) {
        let (router, url) = site.one_connection(|source| source).await;
        let (db, hurried) = (handle(&router), handle(&router).with(soon()));
        db.execute(insert("orders", 1)).await.unwrap();
        let before = site.connection_id(&router).await;
        let read = sqlx::query(endless_read(site)).fetch_one(&hurried).await;
        assert_eq!(message(read, Kind::TimedOut), r#"the statement on "main" reached its timeout of 700ms"#);
        let delete = hurried.execute(AssertSqlSafe(endless_delete(site))).await;
        assert_has(message(delete, Kind::TimedOut), "may have committed");
        assert_eq!(site.connection_id(&router).await, before);

        // With no deadline, a read is cancelled once its caller has gone.
        tokio::time::timeout(SOON, db.execute(endless_read(site))).await.unwrap_err();
        tokio::time::timeout(SOON, async { db.transaction().await?.execute(endless_read(site)).await }).await.unwrap_err();
        assert_eq!(site.connection_id(&router).await, before);
        assert_none_runs(site, &url);
        assert_eq!(site.ids(&url, "orders").await, [1]);
    }

    async fn the_earliest_deadline_holds_and_covers_waiting(site, handle) {
        let (router, url) = site.one_connection(|source| source.timeout(SOON)).await;
        let within = |millis| handle(&router).with(Context::new().with_timeout(Duration::from_millis(millis)));
        assert_has(message(handle(&router).execute(endless_read(site)).await, Kind::TimedOut), "700ms");
        assert_has(message(within(60_000).execute(endless_read(site)).await, Kind::TimedOut), "700ms");
        assert_has(message(within(50).execute(endless_read(site)).await, Kind::TimedOut), "50ms");
        assert_has(message(within(0).execute(insert("orders", 1)).await, Kind::TimedOut), "has not run");

        router.sources().put("main", Source::new(&url).max_connections(1)).await.unwrap();
        let held = handle(&router).acquire().await.unwrap();
        assert_has(message(within(50).execute(insert("orders", 2)).await, Kind::TimedOut), "has not run");
        message(within(50).begin().await, Kind::TimedOut);
        drop(held);
        router.sources().pause("main").await.unwrap();
        assert_has(message(within(50).execute(insert("orders", 3)).await, Kind::TimedOut), "has not run");
        router.sources().resume("main").await.unwrap();
        handle(&router).with(Context::new().with_timeout(Duration::MAX)).execute(insert("orders", 4)).await.unwrap();
        assert_eq!(site.ids(&url, "orders").await, [4]);
    }

    async fn rows_that_never_stop_arriving_have_their_deadline_too(site, handle) {
        let (router, _) = site.one_connection(|source| source).await;
        let digits = "(select 0 as n union all select 1 union all select 2 union all select 3 union all select 4)";
        let joined = Vec::from_iter((0..16).map(|index| format!("{digits} t{index}"))).join(", ");
        let db = handle(&router).with(soon());
        let sql = format!("select t0.n from {joined}");
        message(db.fetch(AssertSqlSafe(&*sql)).try_fold(0_u64, async |count, _| Ok(count + 1)).await, Kind::TimedOut);
        message(db.execute(AssertSqlSafe(&*sql)).await, Kind::TimedOut);
        message(run(&router, &soon(), &sql).await, Kind::TimedOut);
        assert_eq!(value(&router, &fresh(), "select 7").await, 7);
    }

    async fn a_transaction_whose_statement_timed_out_can_only_be_rolled_back(site, handle) {
        let (router, url) = site.one_connection(|source| source).await;
        let mut connection = handle(&router).connection().await.unwrap();
        connection.execute("create temporary table scratch (n int)").await.unwrap();
        let mut tx = connection.begin().await.unwrap();
        tx.execute(insert("orders", 1)).await.unwrap();
        let delete = soon().scope(tx.execute(AssertSqlSafe(endless_delete(site)))).await;
        assert_has(message(delete, Kind::TimedOut), "can now only be rolled back");
        message(tx.execute(insert("orders", 2)).await, Kind::BadRequest);
        message(tx.commit().await, Kind::BadRequest);

        // Going back to a savepoint is enough, and the connection keeps its state throughout.
        let mut tx = connection.begin().await.unwrap();
        tx.execute(insert("orders", 3)).await.unwrap();
        message(soon().scope(tx.begin().await.unwrap().execute(endless_read(site))).await, Kind::TimedOut);
        tx.execute("select * from scratch").await.unwrap();
        tx.commit().await.unwrap();
        drop(connection);

        let mut untyped = router.untyped();
        for (ending, is_ok) in [("commit", false), ("rollback", true)] {
            untyped.run("begin; insert into orders values (4)").await.unwrap();
            message(untyped.run_with(soon(), &endless_delete(site)).await, Kind::TimedOut);
            message(untyped.run("insert into orders values (5)").await, Kind::BadRequest);
            assert_eq!(untyped.run(ending).await.is_ok(), is_ok);
            assert!(!untyped.is_in_transaction());
        }
        assert_none_runs(site, &url);
        assert_eq!(site.ids(&url, "orders").await, [3]);
    }

    async fn ten_thousand_timeouts_hit_nobody_else(site, handle) {
        let url = site.database().await;
        let router = Router::builder().source("main", Source::new(&url).max_connections(12)).build().await.unwrap();
        let (db, cancelled) = (handle(&router), Arc::new(AtomicUsize::new(0)));
        // MariaDB waits for this lock, since among many calls of `sleep` one `KILL` in a thousand takes two seconds.
        let mut holder = Router::builder().source("main", &url).build().await.unwrap().untyped();
        holder.run(site.pick("select 1", "select get_lock(concat('sleep', database()), 0)", "select 1")).await.unwrap();
        // It gives its number back, unless it was cancelled.
        let nap = site.pick(
            "select NUMBER from pg_sleep(LENGTH / 1000.0)",
            "select NUMBER + get_lock(concat('sleep', database()), LENGTH / 1000)",
            "with recursive n(i) as (select 1 union all select i + 1 from n where i < 200 * LENGTH) select NUMBER from n order by i desc limit 1",
        );
        let caller = |seed: u64| {
            let (db, cancelled, mut random) = (db.clone(), cancelled.clone(), fastrand::Rng::with_seed(seed));
            tokio::spawn(async move {
                while cancelled.load(Relaxed) < 10_000 {
                    // A third have no deadline. Some of the others end about when theirs passes, and some never do.
                    let (number, has_deadline) = (2 * random.i32(1..1 << 29), random.u8(..3) > 0);
                    let length = if has_deadline && random.bool() { 600_000 } else { random.u32(..4) };
                    let sql = AssertSqlSafe(nap.replace("NUMBER", &number.to_string()).replace("LENGTH", &length.to_string()));
                    let timeout = if has_deadline { Duration::from_micros(random.u64(..4000)) } else { Duration::MAX };
                    let (db, way) = (db.with(Context::new().with_timeout(timeout)), random.u8(..8));
                    let row = match way {
                        0 => async { db.transaction().await?.fetch_one(sql).await }.await,
                        1 => sqlx::query(sql).persistent(false).fetch_one(&db).await,
                        _ => db.fetch_one(sql).await,
                    };
                    match row {
                        Ok(row) => assert_eq!(sqlx::Row::get::<i32, _>(&row, 0), number),
                        error => {
                            let was_sent = !message(error, Kind::TimedOut).contains("has not run");
                            assert!(has_deadline);
                            cancelled.fetch_add(was_sent.into(), Relaxed);
                        }
                    }
                }
            })
        };
        futures_util::future::try_join_all((0..8).map(caller)).await.unwrap();
        router.sources().pause("main").await.unwrap();
        assert_none_runs(site, &url);
    }

    async fn the_command_line_has_timeouts_and_ctrl_c_cancels(site, _handle) {
        let (folder, url) = (site.folder.path(), site.database().await);
        save(&folder.join("a.toml"), format!("[sources.main]\nurl = '{url}'"));
        let requests = [
            json!({ "sql": "insert into orders values (1)", "timeout": "1m" }),
            json!({ "sql": endless_delete(site), "timeout": "700ms" }),
            json!({ "sql": "select 1", "timeout": 500 }),
        ];
        let answers = Finished::of(&mut pointsman(folder, "sql -c a.toml --jsonl"), requests.map(|line| format!("{line}\n")).concat()).lines();
        assert_eq!([&answers[1]["error"]["kind"], &answers[2]["error"]["kind"]], ["timed-out", "bad-request"]);
        assert_has(&answers[2]["error"]["message"], "line 3: `timeout` must be a time with its unit");
        assert_none_runs(site, &url);

        save(&folder.join("a.sql"), format!("select 'ready' as state;\n{};\ndelete from orders;", endless_delete(site)));
        let mut command = pointsman(folder, "sql -c a.toml a.sql");
        let mut child = command.stdout(std::process::Stdio::piped()).stderr(std::process::Stdio::piped()).spawn().unwrap();
        std::io::Read::read_exact(child.stdout.as_mut().unwrap(), &mut [0]).unwrap();
        match site.server.map(Cluster::shared) {
            Some(cluster) => _ = eventually("it runs", || async { sleepers(&cluster.primary, &url) == 1 }).await,
            None => tokio::time::sleep(SOON).await,
        }
        assert!(std::process::Command::new("kill").args(["-INT", &child.id().to_string()]).status().unwrap().success());
        let output = child.wait_with_output().unwrap();
        assert_has(String::from_utf8_lossy(&output.stderr), r#"a.sql, line 2: timed-out: the statement on "main" was interrupted"#);
        assert_eq!(output.status.code(), Some(130));
        assert_none_runs(site, &url);
        assert_eq!(site.ids(&url, "orders").await, [1]);
    }
}

async fn a_cancel_reaches_the_server_that_has_the_statement(engine: Engine) {
    let (cluster, site) = (Cluster::shared(engine), Site::new(Some(engine)));
    let (database, servers) = (cluster.database(""), [&cluster.primary, &cluster.replicas[0]]);
    // One address over two servers. The replica takes its primary's timeout.
    let forwarder = Forwarder::to(&[servers[1].port, servers[0].port]);
    let (main, reader) = (servers[0].url(&database), forwarder.url(servers[1], &database));
    let builder = Router::builder().source("main", Source::new(&main).timeout(2 * SOON));
    let router = builder.source("r1", Source::new(reader).replica_of("main")).build().await.unwrap();
    let read = async || run(&router, &Context::using("r1"), &endless_read(&site).0).await;
    for result in futures_util::future::join_all((0..6).map(|_| read())).await {
        message(result, Kind::TimedOut);
    }
    router.sources().pause("r1").await.unwrap();
    assert_eq!(servers.map(|server| sleepers(server, &main)), [0, 0]);
}

async fn a_write_whose_caller_has_gone_runs_on(engine: Engine) {
    let site = Site::new(Some(engine));
    let (router, url) = site.one_connection(|source| source).await;
    let slow =
        site.pick("insert into orders select 1 from pg_sleep(1.5)", "insert into orders select 1 + sleep(1.5)", "");
    value(&router, &fresh(), "select 1").await;
    tokio::time::timeout(SOON, execute(&router, engine, &fresh(), slow)).await.unwrap_err();
    router.sources().pause("main").await.unwrap();
    assert_eq!(site.ids(&url, "orders").await, [1]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_statement_that_ignores_cancels_loses_its_session() {
    let site = Site::new(Some(Engine::Postgres));
    let (router, url) = site.one_connection(|source| source).await;
    let before = site.connection_id(&router).await;
    let stubborn =
        "do $$ begin loop begin perform pg_sleep(600); exception when query_canceled then null; end; end loop; end $$";
    message(run(&router, &soon(), stubborn).await, Kind::TimedOut);
    assert_ne!(site.connection_id(&router).await, before);
    router.sources().pause("main").await.unwrap();
    eventually("it has ended", || async { sleepers(&Cluster::shared(Engine::Postgres).primary, &url) == 0 }).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cancel_goes_through_a_session_pooler_and_never_through_a_transaction_pooler() {
    let cluster = Cluster::shared(Engine::Postgres);
    for (mode, left_running) in [("session", 0), ("transaction", 1)] {
        let url = PgBouncer::before(&cluster.yard, &cluster.primary, mode, &[]);
        let (url, _pooler) = (url.url(&cluster.database("")), url);
        let router = Router::builder().source("main", Source::new(&url).max_connections(1)).build().await.unwrap();
        value(&router, &fresh(), "select 1").await;
        message(run(&router, &soon(), "select pg_sleep(20)").await, Kind::TimedOut);
        assert_eq!(value(&router, &fresh(), "select 2").await, 2);
        assert_eq!(sleepers(&cluster.primary, &url), left_running, "in {mode} mode");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_that_waited_for_sqlite_s_lock_does_not_commit_after_its_deadline() {
    let site = Site::new(None);
    let url = site.database().await;
    let router = Router::builder().source("main", &url).build().await.unwrap();
    let mut holder = router.sqlite().transaction().await.unwrap();
    holder.execute(insert("orders", 1)).await.unwrap();
    assert_has(message(router.sqlite().with(soon()).execute(insert("orders", 2)).await, Kind::TimedOut), "committed");
    tokio::time::sleep(SOON / 2).await;
    holder.commit().await.unwrap();
    router.sources().pause("main").await.unwrap();
    assert_eq!(site.ids(&url, "orders").await, [1]);
}
