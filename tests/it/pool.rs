//! Connections go from caller to caller with no ping, and with nothing left on them.

use sqlx::Executor;

use crate::support::*;

on_both_servers!(
    no_state_reaches_the_next_caller,
    a_clean_transaction_keeps_its_connection,
    a_cut_costs_at_most_one_write_for_each_warm_connection,
    pool_limits_and_lifetimes_hold,
);

async fn one_connection(engine: Engine, schema: &str, tune: impl Fn(Source) -> Source) -> (Router, String) {
    let cluster = Cluster::shared(engine);
    let database = cluster.database(schema);
    let source = tune(Source::new(cluster.primary.url(&database)).max_connections(1));
    (Router::builder().source("main", source).build().await.unwrap(), database)
}

async fn connection_id(router: &Router, engine: Engine) -> Value {
    value(
        router,
        &fresh(),
        if engine == Engine::Postgres { "select pg_backend_pid()" } else { "select connection_id()" },
    )
    .await
}

async fn no_state_reaches_the_next_caller(engine: Engine) {
    let (on_connect, look, mischief): (_, _, &[&str]) = match engine {
        Engine::Postgres => (
            "set search_path = ours, public",
            "select current_user::text, current_setting('search_path'), current_setting('transaction_read_only'), now() = statement_timestamp(),
                (select count(*) from pg_class where relnamespace = pg_my_temp_schema()), (select count(*) from pg_listening_channels()),
                (select count(*) from pg_locks where locktype = 'advisory' and pid = pg_backend_pid()),
                (select count(*) from pg_cursors), (select count(*) from pg_prepared_statements where from_sql)",
            &[
                "set search_path = theirs",
                "set default_transaction_read_only = on",
                "set role pg_monitor",
                "begin",
                "begin; select 1 / 0",
                "create temp table scratch (n int)",
                "listen jobs",
                "select pg_advisory_lock(1)",
                "select set_config('search_path', 'theirs', false)",
                "update pg_settings set setting = 'theirs' where name = 'search_path'",
                "with a as (select 1) update only (pg_catalog.\"pg_settings\") s set setting = 'theirs' where s.name = 'search_path'",
                "select (2::bigint).pg_advisory_lock",
                "select 1 into pg_temp.scratch",
                "select 1 into local temporary scratch",
                "select set_config('search_path', 'theirs', 1 = 2 and true)",
                "do $$ begin set search_path = theirs; end $$",
                "declare c cursor with hold for select 1",
                "prepare p as select 1",
            ],
        ),
        Engine::MariaDb => (
            "set time_zone = '+03:00', @ours = 1",
            "select @@time_zone, /*M! @@tx_read_only, @@in_transaction, */ /*!80000 @@transaction_read_only, */ @@autocommit, \
             database(), @ours, @theirs, is_used_lock(database()), (select count(*) from t)",
            &[
                "set time_zone = '+05:00'",
                "set session transaction read only",
                "begin",
                "set autocommit = 0",
                "create temporary table t as select 1",
                "use information_schema",
                "select @theirs := 1",
                "select 2 into @ours",
                "select get_lock(database(), 0)",
                "lock tables other write",
                "call meddle()",
            ],
        ),
    };
    let schema = if engine == Engine::Postgres {
        ""
    } else {
        "create table t (n int); create table other (n int); create procedure meddle() set time_zone = '+07:00'"
    };
    let (router, _) = one_connection(engine, schema, |source| source.on_connect(on_connect)).await;
    let clean = run(&router, &fresh(), look).await.unwrap().rows;
    assert_has(
        &clean[0][usize::from(engine == Engine::Postgres)],
        if engine == Engine::Postgres { "ours" } else { "+03:00" },
    );
    macro_rules! meddle {
        ($db:expr, $sql:expr, $is_held:expr) => {
            if $is_held {
                $db.acquire().await.unwrap().execute($sql).await.map(drop)
            } else {
                $db.execute($sql).await.map(drop)
            }
        };
    }
    for (&sql, is_held) in mischief.iter().flat_map(|sql| [(sql, false), (sql, true)]) {
        let outcome = if engine == Engine::Postgres {
            meddle!(router.postgres(), sql, is_held)
        } else {
            meddle!(router.mysql(), sql, is_held)
        };
        assert_eq!(outcome.is_ok(), !sql.contains("1 / 0"), "{sql}: {outcome:?}");
        assert_eq!(run(&router, &fresh(), look).await.unwrap().rows, clean, "after {sql}");
    }
}

#[tokio::test]
async fn a_session_that_has_lost_its_state_is_told_before_anything_runs_without_it() {
    let schema = "create schema other; create table t (n int); create table other.t (n int unique deferrable initially deferred)";
    let (router, database) = one_connection(Engine::Postgres, schema, |source| source).await;
    let (server, mut db) = (&Cluster::shared(Engine::Postgres).primary, router.untyped());
    for mishap in ["cancel", "failed commit", "cut", "change"] {
        db.run("set search_path = other").await.unwrap();
        match mishap {
            "cancel" => {
                assert!(tokio::time::timeout(Duration::from_millis(50), db.run("select pg_sleep(1)")).await.is_err())
            }
            "failed commit" => {
                db.run("begin; insert into t values (1), (1)").await.unwrap();
                assert!(db.run("commit").await.is_err());
            }
            "cut" => {
                server.cut(&database);
                assert!(db.run("select 1").await.is_err());
            }
            _ => router.sources().put("main", server.url(&database)).await.unwrap(),
        }
        assert_has(db.run("insert into t values (2)").await.unwrap_err(), r#"set on "main" is gone"#);
        assert_eq!(db.run("select count(*) from t").await.unwrap().rows, [[0]], "after a {mishap}");
    }

    // Pragmas steer nothing, so losing them fails no query.
    let router = Router::builder().build().await.unwrap();
    let mut db = router.untyped();
    db.run("pragma cache_size = 10").await.unwrap();
    router.sources().put("main", Source::new("sqlite::memory:").max_connections(2)).await.unwrap();
    db.run("select 1").await.unwrap();
}

#[tokio::test]
async fn state_that_ends_with_its_transaction_holds_no_connection_after_it() {
    let tune = |source: Source| source.acquire_timeout(Duration::from_secs(5));
    let (router, _) = one_connection(Engine::Postgres, "", tune).await;
    let mut sessions = Vec::new();
    for sql in [
        "select set_config('app.tenant', 'a', true)",
        "select pg_catalog.set_config('app.tenant', concat('a', 'b'), 't'::boolean), set_config('app.login', '', TRUE)",
        "set local app.tenant = 'a'",
        "set transaction isolation level serializable",
        "set constraints all deferred",
        "declare c cursor for select 1",
        "create temp table scratch (n int) on commit drop",
        "select pg_advisory_xact_lock(1)",
    ] {
        let db = sessions.push_mut(router.untyped());
        for step in ["begin", sql, "commit"] {
            db.run(step).await.unwrap();
        }
        run(&router, &fresh(), "select 1").await.unwrap_or_else(|error| panic!("after {sql}: {error}"));
    }
    for (sql, look) in [
        ("select set_config('app.tenant', 'kept', false)", "show app.tenant"),
        ("select set_config('app.tenant', '', true), set_config('app.login', 'kept', 'f')", "show app.login"),
        ("update pg_settings set setting = 'kept' where name = 'search_path'", "show search_path"),
        ("declare c cursor with hold for select 'kept'", "fetch c"),
    ] {
        let mut db = router.untyped();
        for step in ["begin", sql, "commit"] {
            db.run(step).await.unwrap();
        }
        assert_eq!(db.run(look).await.unwrap().rows, [["kept"]], "{sql}");
    }
}

#[tokio::test]
async fn no_state_reaches_the_next_caller_of_sqlite() {
    let folder = TempDir::new().unwrap();
    let source = Source::new(format!("sqlite:{}/main.db?mode=rwc", folder.path().display())).max_connections(1);
    let router =
        Router::builder().source("main", source.on_connect("pragma recursive_triggers = on")).build().await.unwrap();
    let look = "begin; rollback; select (select count(*) from temp.sqlite_master), (select count(*) from pragma_database_list where name = 'other'),
        'a' like 'A', * from pragma_query_only, pragma_foreign_keys, pragma_recursive_triggers";
    for sql in [
        "begin",
        "pragma query_only = on",
        "pragma foreign_keys = off",
        "pragma recursive_triggers = off",
        "pragma case_sensitive_like = on",
        "create temp table t (n)",
        "attach ':memory:' as other",
    ] {
        router.sqlite().acquire().await.unwrap().execute(sql).await.unwrap();
        assert_eq!(json!(run(&router, &fresh(), look).await.unwrap().rows), json!([[0, 0, 1, 0, 1, 1]]), "after {sql}");
    }
    // A connection that was left clean is kept.
    router.sqlite().execute("create table t (n); insert into t values (1)").await.unwrap();
    router.sqlite().execute("insert into t values (2)").await.unwrap();
    router.sqlite().begin().await.unwrap().commit().await.unwrap();
    assert_eq!(value(&router, &fresh(), "select last_insert_rowid()").await, 2);
}

async fn a_clean_transaction_keeps_its_connection(engine: Engine) {
    let (router, _) = one_connection(engine, "create table t (n int primary key)", |source| source).await;
    let before = connection_id(&router, engine).await;
    macro_rules! work {
        ($db:expr) => {
            for keep in [false, true] {
                let mut transaction = $db.begin().await.unwrap();
                sqlx::query("insert into t values (1)").execute(&mut *transaction).await.unwrap();
                if keep {
                    transaction.commit().await.unwrap();
                    assert!(sqlx::query("insert into t values (1)").execute(&$db).await.is_err());
                }
            }
        };
    }
    if engine == Engine::Postgres {
        work!(router.postgres())
    } else {
        work!(router.mysql())
    }
    assert_eq!(connection_id(&router, engine).await, before);
}

/// A relay that counts what a client sends, and can go silent towards it.
struct Relay {
    port: u16,
    packets: std::sync::Arc<std::sync::atomic::AtomicUsize>,
    /// While set, each connection is cut when the server's next answer arrives.
    is_cutting: std::sync::Arc<std::sync::atomic::AtomicBool>,
}

impl Relay {
    async fn to(server: u16) -> Self {
        use std::sync::atomic::Ordering::SeqCst;
        use tokio::io::{AsyncReadExt, AsyncWriteExt};
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let relay = Self {
            port: listener.local_addr().unwrap().port(),
            packets: Default::default(),
            is_cutting: Default::default(),
        };
        let (packets, is_cutting) = (relay.packets.clone(), relay.is_cutting.clone());
        tokio::spawn(async move {
            while let Ok((mut client, _)) = listener.accept().await {
                let (packets, is_cutting) = (packets.clone(), is_cutting.clone());
                tokio::spawn(async move {
                    let mut server = tokio::net::TcpStream::connect(("127.0.0.1", server)).await?;
                    let (mut up, mut down) = ([0; 8192], [0; 8192]);
                    loop {
                        tokio::select! {
                            length = client.read(&mut up) => {
                                let length @ 1.. = length? else { return std::io::Result::Ok(()) };
                                packets.fetch_add(1, SeqCst);
                                server.write_all(&up[..length]).await?;
                            }
                            length = server.read(&mut down) => {
                                let (length @ 1.., false) = (length?, is_cutting.swap(false, SeqCst)) else { return Ok(()) };
                                client.write_all(&down[..length]).await?;
                            }
                        }
                    }
                });
            }
        });
        relay
    }
}

async fn a_cut_costs_at_most_one_write_for_each_warm_connection(engine: Engine) {
    use std::sync::atomic::Ordering::SeqCst;
    let cluster = Cluster::shared(engine);
    let database = cluster.database("create table t (n int)");
    let relay = Relay::to(cluster.primary.port).await;
    let source =
        Source::new(cluster.primary.url(&database).replace(&cluster.primary.port.to_string(), &relay.port.to_string()))
            .max_connections(1);
    let router = Router::builder().source("main", source.clone()).build().await.unwrap();
    let careful = Router::builder().source("main", source.always_ping(true)).build().await.unwrap();
    let count = || cluster.primary.admin(&database, "select count(*) from t");
    let insert = async |router: &Router| run(router, &fresh(), "insert into t values (1)").await;
    let round_trips = async |router: &Router, pause: u64| {
        let mut fewest = usize::MAX;
        for _ in 0..5 {
            value(router, &fresh(), "select 1").await;
            tokio::time::sleep(Duration::from_millis(pause)).await;
            let before = relay.packets.load(SeqCst);
            value(router, &fresh(), "select 1").await;
            fewest = fewest.min(relay.packets.load(SeqCst) - before);
        }
        fewest
    };
    assert_eq!(
        (round_trips(&router, 0).await, round_trips(&router, 120).await, round_trips(&careful, 0).await),
        (1, 2, 2)
    );

    // A read that meets a dead connection is sent again.
    value(&router, &fresh(), "select 1").await;
    relay.is_cutting.store(true, SeqCst);
    assert_eq!(value(&router, &fresh(), "select 2").await, 2);

    // A write never is: the server has this one once, though its answer was lost.
    let mut written = 0;
    loop {
        value(&router, &fresh(), "select 1").await;
        relay.is_cutting.store(true, SeqCst);
        written += 1;
        // On a slow machine the connection has gone idle, and the cut hits its ping instead.
        if insert(&router).await.is_err() {
            break;
        }
        assert!(written < 20);
    }
    assert_eq!(count(), written.to_string());

    // With a ping first, a cut costs nothing.
    for (router, pause) in [(&careful, 0), (&router, 120)] {
        value(router, &fresh(), "select 1").await;
        tokio::time::sleep(Duration::from_millis(pause)).await;
        relay.is_cutting.store(true, SeqCst);
        insert(router).await.unwrap();
    }
    assert_eq!(count(), (written + 2).to_string());
}

#[tokio::test(flavor = "multi_thread")]
async fn one_dead_connection_makes_its_siblings_suspect() {
    let (router, _) =
        one_connection(Engine::Postgres, "create table t (n int)", |source| source.max_connections(5)).await;
    let db = router.postgres();
    futures_util::future::try_join_all((0..5).map(|_| db.execute("select pg_sleep(0.1)"))).await.unwrap();
    // It ends every connection of the pool, its own last.
    let cut = "select pg_terminate_backend(pid) from (select pid from pg_stat_activity where datname = current_database() and usename = 'app' order by pid = pg_backend_pid()) p";
    assert!(db.execute(cut).await.is_err());
    for _ in 0..5 {
        db.execute("insert into t values (1)").await.unwrap();
    }
}

async fn pool_limits_and_lifetimes_hold(engine: Engine) {
    let server = &Cluster::shared(engine).primary;
    let tune = |source: Source| source.max_connections(4).min_connections(2).idle_timeout(Duration::from_millis(200));
    let (router, database) = one_connection(engine, "", tune).await;
    eventually("the minimum is open", || async { server.connections(&database) == 2 }).await;
    let (sleep, context) = (
        if engine == Engine::Postgres {
            "select pg_backend_pid(), pg_sleep(0.02)"
        } else {
            "select connection_id(), sleep(0.02)"
        },
        fresh(),
    );
    let ids = futures_util::future::join_all((0..40).map(|_| value(&router, &context, sleep))).await;
    assert_eq!(ids.iter().map(Value::to_string).collect::<std::collections::BTreeSet<_>>().len(), 4);
    eventually("the idle ones are closed", || async { server.connections(&database) == 2 }).await;
    router.close().await;
    eventually("all are closed", || async { server.connections(&database) == 0 }).await;
    assert_eq!(kind(run(&router, &fresh(), "select 1").await), Kind::Unavailable);

    let (router, _) = one_connection(engine, "", |source| source.max_lifetime(Duration::from_millis(300))).await;
    let first = connection_id(&router, engine).await;
    eventually("a busy connection is replaced too", || async { connection_id(&router, engine).await != first }).await;
}

#[tokio::test]
async fn under_overload_waiting_is_fair_and_bounded_and_delays_no_other_source() {
    let folder = TempDir::new().unwrap();
    let narrow =
        |timeout| Source::new("sqlite::memory:").max_connections(1).acquire_timeout(Duration::from_millis(timeout));
    let router =
        shop(folder.path()).source("queue", narrow(60_000)).source("stuck", narrow(300)).build().await.unwrap();
    let (queue, stuck) = (router.sqlite().with(Context::using("queue")), router.sqlite().with(Context::using("stuck")));
    queue.execute("create table arrivals (n)").await.unwrap();
    let (held, _also_held) = (queue.acquire().await.unwrap(), stuck.acquire().await.unwrap());

    let mut waiting = Vec::new();
    for n in 0..100 {
        waiting.push(tokio::spawn(queue.execute(sqlx::query("insert into arrivals values (?)").bind(n))));
        tokio::task::yield_now().await;
    }
    assert_eq!(status(&router, "queue").waiting, 100);
    assert_eq!(who(&router, &Context::tenant("acme")).await.unwrap(), "acme");
    for outcome in futures_util::future::join_all((0..100).map(|_| stuck.execute("select 1"))).await {
        assert_has(outcome.unwrap_err(), r#"unavailable: source "stuck" gave no connection within 300ms"#);
    }
    assert_eq!(status(&router, "stuck").waiting, 0);

    drop(held);
    futures_util::future::try_join_all(waiting).await.unwrap();
    let order: Vec<i32> = sqlx::query_scalar("select n from arrivals order by rowid").fetch_all(&queue).await.unwrap();
    assert_eq!(order, (0..100).collect::<Vec<_>>());
}

#[tokio::test(flavor = "multi_thread")]
async fn closing_waits_for_what_is_under_way() {
    let (router, database) = one_connection(Engine::Postgres, "create table t (n int)", |source| source).await;
    let mut transaction = router.postgres().begin().await.unwrap();
    let closing = tokio::spawn({
        let router = router.clone();
        async move { router.close().await }
    });
    eventually("new queries are refused", || async { router.explain(fresh(), "select 1").await.is_err() }).await;
    transaction.execute("insert into t values (1)").await.unwrap();
    assert!(!closing.is_finished());
    transaction.commit().await.unwrap();
    closing.await.unwrap();
    assert_eq!(Cluster::shared(Engine::Postgres).primary.admin(&database, "select count(*) from t"), "1");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_adopted_pool_is_shared_and_never_closed() {
    let cluster = Cluster::shared(Engine::Postgres);
    let database = cluster.database("create table t (n int)");
    let pool =
        sqlx::postgres::PgPoolOptions::new().max_connections(2).connect(&cluster.primary.url(&database)).await.unwrap();
    let router = cluster.builder(&database).source("main", Source::adopt(pool.clone())).build().await.unwrap();
    let db = router.postgres();
    let load = Load::start(8, move |_, _| {
        let db = db.clone();
        async move {
            let mut transaction = db.begin().await?;
            transaction.execute("insert into t values (1)").await?;
            transaction.commit().await?;
            db.execute("insert into t values (1)").await.map(drop)
        }
    });
    for _ in 0..50 {
        pool.execute("select 'the pool has other users'").await.unwrap();
    }
    let rounds = load.finish().await;

    let session = fresh();
    let held = router.postgres().with(session.clone()).begin().await.unwrap();
    tokio::time::sleep(Duration::from_millis(400)).await;
    assert_eq!(port(&router, Engine::Postgres, &session).await, cluster.primary.port);
    drop(held);
    eventually("the loan is seen to end", || async {
        port(&router, Engine::Postgres, &session).await != cluster.primary.port
    })
    .await;
    router.close().await;
    assert_eq!(
        sqlx::query_scalar::<_, i64>("select count(*) from t").fetch_one(&pool).await.unwrap() as u64,
        2 * rounds
    );
}

#[tokio::test]
async fn an_adopted_sqlite_pool_keeps_its_memory_and_stays_writable() {
    let pool = sqlx::sqlite::SqlitePoolOptions::new().max_connections(1).connect("sqlite::memory:").await.unwrap();
    let db = Router::builder().source("main", Source::adopt(pool.clone())).build().await.unwrap().sqlite();
    db.execute("create table t (n)").await.unwrap();
    db.begin_read_only().await.unwrap().commit().await.unwrap();
    pool.execute("insert into t values (1)").await.unwrap();
}

#[tokio::test]
async fn stopping_at_the_first_row_does_not_skip_the_reset() {
    let (router, _) = one_connection(Engine::MariaDb, "create table t (n int)", |source| source).await;
    router.mysql().fetch_one("start transaction read only; select 1 union select 2").await.unwrap();
    router.mysql().execute("insert into t values (1)").await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cancelled_begin_leaves_no_transaction_in_an_adopted_pool() {
    let cluster = Cluster::shared(Engine::MariaDb);
    let (database, options) = (cluster.database("create table t (n int)"), sqlx::mysql::MySqlPoolOptions::new());
    let pool = options.max_connections(1).connect(&cluster.primary.url(&database)).await.unwrap();
    let db = Router::builder().source("main", Source::adopt(pool.clone())).build().await.unwrap().mysql();
    let slow = db.begin_with("begin; do sleep(1)");
    assert!(tokio::time::timeout(Duration::from_millis(500), slow).await.is_err());
    pool.execute("insert into t values (1)").await.unwrap();
    assert_eq!(cluster.primary.admin(&database, "select count(*) from t"), "1");
}

#[tokio::test]
async fn a_session_follows_sqlite_s_other_ways_in_and_out_of_a_transaction() {
    let mut db = Router::builder().build().await.unwrap().untyped();
    for (sql, is_ok, is_open) in [
        ("create table t (n unique)", true, false),
        ("savepoint a; savepoint b; release b", true, true),
        ("insert into t values (1)", true, true),
        ("rollback to a", true, true),
        ("release a", true, false),
        ("begin; insert into t values (2)", true, true),
        ("insert into t values (2)", false, true),
        ("insert or rollback into t values (2)", false, false),
    ] {
        assert_eq!((db.run(sql).await.is_ok(), db.is_in_transaction()), (is_ok, is_open), "{sql}");
    }
    assert_eq!(db.run("select count(*) from t").await.unwrap().rows, [[0]]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_does_not_escape_to_a_replica_when_its_session_s_state_is_lost() {
    let cluster = Cluster::shared(Engine::Postgres);
    let router = cluster.builder(&cluster.database("")).build().await.unwrap();
    let mut db = router.untyped();
    db.run("set search_path = other").await.unwrap();
    assert!(
        tokio::time::timeout(Duration::from_millis(50), db.run("do $$ begin perform pg_sleep(0.3); end $$"))
            .await
            .is_err()
    );
    until_ready(&router).await;
    assert_has(db.run_with(fresh(), "select 1").await.unwrap_err(), r#"set on "main" is gone"#);
}
