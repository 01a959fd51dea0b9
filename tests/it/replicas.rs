//! Reads go to replicas, and are never wrong for it.

use pointsman::NoReplica;
use sqlx::Executor;

use crate::support::*;

const COUNTER: &str = "create table counter (id int primary key, n int); insert into counter values (0, 0), (1, 0), (2, 0), (3, 0), (4, 0), (5, 0), (6, 0), (7, 0)";

on_both_servers!(
    reads_go_to_replicas_and_the_rest_to_the_primary,
    no_read_of_a_session_s_own_write_is_stale,
    a_dead_or_frozen_replica_fails_no_read_and_comes_back,
    stopped_replication_and_another_cluster_are_not_ready,
    a_saved_session_reads_its_writes_on_another_host,
    a_statement_that_a_replica_refuses_runs_on_the_primary,
);

async fn reads_go_to_replicas_and_the_rest_to_the_primary(engine: Engine) {
    let cluster = Cluster::shared(engine);
    let router = cluster.builder(&cluster.database(COUNTER)).build().await.unwrap();
    let mut answered = std::collections::BTreeSet::new();
    for _ in 0..100 {
        until_ready(&router).await;
        answered.insert(port(&router, engine, &fresh()).await);
    }
    assert!(cluster.replicas.iter().all(|replica| answered.contains(&replica.port)), "{answered:?}");
    for sql in ["update counter set n = 1", "select * from counter for update", "begin"] {
        assert_eq!(run(&router, &fresh(), sql).await.unwrap().route.source, "main");
    }
    eventually("a read-only transaction uses a replica", || async {
        run(&router, &fresh(), "start transaction read only").await.unwrap().route.source != "main"
    })
    .await;
}

/// Replicas that stay in their group however far behind they are.
fn tolerant(cluster: &Cluster, database: &str) -> Builder {
    cluster.replicas.iter().zip(1..).fold(cluster.builder(database), |builder, (replica, number)| {
        builder.source(
            format!("r{number}"),
            Source::new(replica.url(database)).replica_of("main").max_lag(Duration::from_secs(3600)),
        )
    })
}

/// Writes in one of the ways that a service can.
async fn write(router: &Router, engine: Engine, sql: String, way: i32) -> sqlx::Result<()> {
    macro_rules! on {
        ($db:expr) => {
            match way % 10 {
                0 => {
                    let mut transaction = $db.begin().await?;
                    transaction.execute(AssertSqlSafe(sql)).await?;
                    transaction.commit().await
                }
                1 => $db.acquire().await?.execute(AssertSqlSafe(sql)).await.map(drop),
                _ => $db.execute(AssertSqlSafe(sql)).await.map(drop),
            }
        };
    }
    if engine == Engine::Postgres { on!(router.postgres()) } else { on!(router.mysql()) }
}

/// Write-then-read pairs on eight sessions. Returns how many reads a replica answered.
async fn pairs(router: &Router, engine: Engine, values: std::ops::Range<i32>, pause: Duration) -> usize {
    let sessions = (0..8).map(|id| {
        let (router, values) = (router.clone(), values.clone());
        tokio::spawn(Context::new().scope(async move {
            let mut on_replicas = 0;
            for n in values {
                write(&router, engine, format!("update counter set n = {n} where id = {id}"), n).await.unwrap();
                if !pause.is_zero() {
                    tokio::time::sleep(pause.mul_f32(fastrand::f32())).await;
                }
                let read =
                    run(&router, &Context::new(), &format!("select n from counter where id = {id}")).await.unwrap();
                assert_eq!(read.rows[0][0], n, "a stale read from {}", read.route.source);
                on_replicas += usize::from(read.route.source != "main");
            }
            on_replicas
        }))
    });
    futures_util::future::try_join_all(sessions).await.unwrap().into_iter().sum()
}

async fn no_read_of_a_session_s_own_write_is_stale(engine: Engine) {
    let asynchronous = ["--synchronous_commit=off".to_owned()];
    let (replicas, settings) = if engine == Engine::Postgres { (2, &asynchronous[..]) } else { (1, &[][..]) };
    let cluster = Cluster::start_in(pointsman_tests::servers::Yard::new(), engine, replicas, settings);
    let router = tolerant(&cluster, &cluster.database(COUNTER)).build().await.unwrap();
    eventually("the table has reached the replicas", || async {
        router.sources().list().iter().skip(1).all(|replica| replica.lag_ms == Some(0))
    })
    .await;

    cluster.replicas.iter().for_each(|replica| replica.pause_replay(true));
    assert_eq!(pairs(&router, engine, 1..1251, Duration::ZERO).await, 0);
    // Paused replay is only lag, and holds back no session that has not written.
    until_ready(&router).await;
    assert_eq!(value(&router, &fresh(), "select sum(n) from counter").await, 0);

    let writer = fresh();
    run(&router, &writer, "update counter set n = 1").await.unwrap();
    cluster.replicas.iter().for_each(|replica| replica.pause_replay(false));
    eventually("the writer is back on a replica", || async {
        port(&router, engine, &writer).await != cluster.primary.port
    })
    .await;
    let mut on_replicas = 0;
    for _ in 0..1000 {
        on_replicas += usize::from(port(&router, engine, &writer).await != cluster.primary.port);
    }
    assert!(on_replicas > 900, "{on_replicas}");
    // With reads that race the replicas, some must be answered by one, and still none is stale.
    assert!(pairs(&router, engine, 2000..2012, Duration::from_millis(800)).await > 0);
}

async fn a_dead_or_frozen_replica_fails_no_read_and_comes_back(engine: Engine) {
    let cluster = Cluster::start(engine, 1);
    let (database, replica) = (cluster.database(COUNTER), &cluster.replicas[0]);
    replica.process.kill();
    let router = cluster.builder(&database).build().await.expect("a dead replica does not stop start-up");
    let strict = cluster.builder(&database).no_replica(NoReplica::Error).build().await.unwrap();
    assert_eq!(kind(run(&strict, &fresh(), "select 1").await), Kind::Unavailable);
    let reader = router.clone();
    let load = Load::start(16, move |task, _| {
        let router = reader.clone();
        async move {
            let sql = "select * from counter";
            match (engine, task % 2) {
                (Engine::Postgres, 0) => router.postgres().execute(sql).await.map(drop),
                (Engine::Postgres, _) => router.postgres().fetch_all(sql).await.map(drop),
                (Engine::MariaDb, 0) => router.mysql().execute(sql).await.map(drop),
                (Engine::MariaDb, _) => router.mysql().fetch_all(sql).await.map(drop),
            }
        }
    });
    let is_in_use = || async { port(&router, engine, &fresh()).await == replica.port };
    for signal in ["STOP", "KILL"] {
        replica.start();
        eventually("the replica is in use", is_in_use).await;
        load.progress(200).await;
        replica.process.signal(signal);
        eventually("it has left the group", || async { !status(&router, "r1").ready }).await;
        load.progress(200).await;
        replica.process.signal("CONT");
    }
    load.finish().await;
}

async fn stopped_replication_and_another_cluster_are_not_ready(engine: Engine) {
    let cluster = Cluster::start(engine, 1);
    let (database, replica) = (cluster.database(COUNTER), &cluster.replicas[0]);
    let other = Cluster::shared(engine);
    // With the same name, so that only its history gives it away.
    other.primary.admin(&other.database(""), &format!("create database {database}"));
    other.catch_up();
    let foreign = Source::new(other.replicas[0].url(&database)).replica_of("main");
    let router = cluster.builder(&database).source("foreign", foreign).build().await.unwrap();
    let says = async |key: &str, note: &str| {
        eventually(note, || async { status(&router, key).note.is_some_and(|found| found.contains(note)) }).await;
        assert!(!status(&router, key).ready);
    };
    let is_level = || async { status(&router, "r1").ready && status(&router, "r1").lag_ms == Some(0) };
    let telltale = match engine {
        Engine::MariaDb if is_mysql() => "not yet reached any position",
        _ => "another cluster",
    };
    says("foreign", telltale).await;

    // An idle primary means no lag, also when its last WAL has no commit after it.
    cluster.primary.admin(&database, "begin; update counter set n = 5; rollback");
    replica.pause_replay(false);
    tokio::time::sleep(Duration::from_secs(3)).await;
    assert!(is_level().await, "{:?}", status(&router, "r1"));

    replica.pause_replay(true);
    cluster.primary.admin(&database, "update counter set n = 1");
    says("r1", "more than 1s behind").await;
    replica.pause_replay(false);
    eventually("it is back", is_level).await;

    if engine == Engine::Postgres {
        replica.admin("postgres", "alter system set primary_conninfo = ''");
        replica.admin("postgres", "select pg_reload_conf()");
        says("r1", "no WAL receiver").await;
    } else {
        for thread in ["IO", "SQL"] {
            replica.admin("mysql", &format!("start replica; stop replica {thread}_thread"));
            says("r1", &format!("{thread} thread is not running")).await;
        }
    }
    assert_eq!(port(&router, engine, &fresh()).await, cluster.primary.port);

    if engine == Engine::MariaDb && !is_mysql() {
        // The pause has it connect again, which the primary would refuse after what comes next.
        replica.pause_replay(true);
        let written = cluster.primary.admin(&database, "update counter set n = 3; select @@gtid_binlog_pos");
        let has_received = || async { replica.admin("mysql", "show replica status").contains(written.trim()) };
        eventually("it has connected", has_received).await;

        // The primary's count goes back, so the replica looks as one of a busier cluster would.
        cluster.primary.admin(&database, "set gtid_seq_no = 1; update counter set n = 2");
        let router = cluster.builder(&database).build().await.unwrap();
        let is_found_out = || async {
            status(&router, "r1").note.is_some_and(|note| note.contains("holds changes that its primary does not"))
        };
        eventually("it is found out", is_found_out).await;
    }
}

async fn a_saved_session_reads_its_writes_on_another_host(engine: Engine) {
    let cluster = Cluster::start(engine, 1);
    let (database, replica) = (cluster.database(COUNTER), &cluster.replicas[0]);
    replica.pause_replay(true);
    let (one, two) =
        (tolerant(&cluster, &database).build().await.unwrap(), tolerant(&cluster, &database).build().await.unwrap());
    until_ready(&two).await;
    let session = Session::new();
    let unwritten = one.save_session(&session).await;
    Context::new()
        .with_session(session.clone())
        .scope(write(&one, engine, "update counter set n = 9".into(), 0))
        .await
        .unwrap();
    // Also by way of a host that only passes it on.
    let token = two.save_session(&Session::restore(&one.save_session(&session).await)).await;
    assert!(token.len() < 160, "{token}");

    let restored = |token: &str| Context::new().with_session(Session::restore(token));
    assert_eq!(value(&two, &restored(&token), "select max(n) from counter").await, 9);
    assert_eq!(port(&two, engine, &restored(&unwritten)).await, replica.port);
    replica.pause_replay(false);
    eventually("the token's position is reached", || async {
        port(&two, engine, &restored(&token)).await == replica.port
    })
    .await;
    assert_eq!(port(&two, engine, &restored("forged")).await, cluster.primary.port);
}

async fn a_statement_that_a_replica_refuses_runs_on_the_primary(engine: Engine) {
    let cluster = Cluster::shared(engine);
    let (schema, hidden) = match engine {
        Engine::Postgres => (
            "create sequence s; create view ticket as select nextval('s'); create unlogged table cache as select 1",
            &["ticket", "cache"][..],
        ),
        Engine::MariaDb if is_mysql() => (
            "create table s (n int);\ndelimiter //\ncreate function draw() returns int begin insert into s values (1); return 1; end//\n\
             create view ticket as select draw()",
            &["ticket"][..],
        ),
        Engine::MariaDb => ("create sequence s nocache; create view ticket as select nextval(s)", &["ticket"][..]),
    };
    let router = cluster.builder(&cluster.database(schema)).build().await.unwrap();
    for table in hidden {
        let sql = format!("select * from {table}");
        until_ready(&router).await;
        assert!(run(&router, &Context::using("r1"), &sql).await.unwrap_err().as_database_error().is_some());
        assert_ne!(router.explain(fresh(), &sql).await.unwrap().source, "main");
        let session = Session::new();
        let outcome = run(&router, &Context::new().with_session(session.clone()), &sql).await.unwrap();
        assert_eq!((&*outcome.route.source, &outcome.rows[0][0]), ("main", &json!(1)));
        assert_eq!(router.explain(fresh(), &sql).await.unwrap().source, "main");
        assert_ne!(
            router.save_session(&session).await,
            router.save_session(&Session::new()).await,
            "it counts as a write"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_cancelled_by_recovery_moves_and_a_promoted_standby_takes_the_writes() {
    let settings = ["--max_standby_streaming_delay=0".to_owned()];
    let cluster = Cluster::start_in(pointsman_tests::servers::Yard::new(), Engine::Postgres, 2, &settings);
    let database = cluster.database(COUNTER);
    let router = tolerant(&cluster, &database).build().await.unwrap();
    until_ready(&router).await;

    let read =
        tokio::spawn(router.postgres().with(fresh()).fetch_all("select n, pg_sleep(2) from counter where id = 0"));
    let sleepers = "select count(*) from pg_stat_activity where wait_event = 'PgSleep'";
    eventually("a standby runs it", || async {
        cluster.replicas.iter().any(|replica| replica.admin("postgres", sleepers) == "1")
    })
    .await;
    cluster.primary.admin(&database, "begin; lock table counter; update counter set n = 0; commit");
    assert_eq!(read.await.unwrap().unwrap().len(), 1);
    assert!(cluster.replicas.iter().any(|replica| replica.process.log().contains("conflict with recovery")));

    let (promoted, other) = (&cluster.replicas[0], &cluster.replicas[1]);
    let session = fresh();
    run(&router, &session, "update counter set n = 1").await.unwrap();
    cluster.catch_up();
    promoted.admin("postgres", "select pg_promote()");
    eventually("the promoted one is out", || async {
        status(&router, "r1").note.is_some_and(|note| note.contains("promoted"))
    })
    .await;
    router.sources().remove("r1").await.unwrap();
    router.sources().put("main", promoted.url(&database)).await.unwrap();
    // The other standby still follows the old primary, which runs ahead on the old timeline.
    run(&router, &session, "update counter set n = 2").await.unwrap();
    eventually("the old timeline is noticed", || async {
        status(&router, "r2").note.is_some_and(|note| note.contains("another timeline"))
    })
    .await;
    assert_eq!(port(&router, Engine::Postgres, &session).await, promoted.port);
    assert_eq!(promoted.admin(&database, "select max(n) from counter"), "2");

    // It has diverged, so a new standby is made from the new primary.
    other.process.kill();
    let port_text = promoted.port.to_string();
    cluster.yard.run(&["rm", "-r", "standby2"]);
    cluster.yard.run(&[
        "pg_basebackup",
        "-h127.0.0.1",
        "-Upostgres",
        "-p",
        &port_text,
        "-R",
        "--checkpoint=fast",
        "--no-sync",
        "-D",
        "standby2",
    ]);
    other.start();
    eventually("it follows the new timeline", || async {
        port(&router, Engine::Postgres, &session).await == other.port
    })
    .await;
    other.pause_replay(true);
    assert_eq!(pairs(&router, Engine::Postgres, 3..20, Duration::from_millis(20)).await, 0);
}

#[tokio::test]
async fn replicas_share_reads_by_weight_and_by_how_busy_they_are() {
    let folder = TempDir::new().unwrap();
    let replica =
        |weight| Source::new(format!("sqlite:{}/main.db", folder.path().display())).replica_of("main").weight(weight);
    let router = shop(folder.path()).source("r2", replica(3)).source("r3", replica(0)).build().await.unwrap();
    until_ready(&router).await;
    let share_of_r2 = async || {
        let mut count = 0;
        for _ in 0..4000 {
            let source = router.explain(fresh(), "select 1").await.unwrap().source;
            assert!(source == "r1" || source == "r2");
            count += i32::from(source == "r2");
        }
        count
    };
    assert!((2800..3200).contains(&share_of_r2().await));
    let _busy = futures_util::future::try_join_all(
        (0..8).map(|_| router.sqlite().with(Context::using("r2")).begin_read_only()),
    )
    .await
    .unwrap();
    assert!((800..1200).contains(&share_of_r2().await));
}

#[tokio::test]
async fn without_a_position_a_session_sticks_for_the_window_and_while_it_holds_a_connection() {
    let folder = TempDir::new().unwrap();
    let router = shop(folder.path()).sticky_window(Duration::from_millis(500)).build().await.unwrap();
    until_ready(&router).await;
    let source = async |context: &Context| router.explain(context.clone(), "select 1").await.unwrap().source;
    let session = fresh();
    let held = router.sqlite().with(session.clone()).acquire().await.unwrap();
    tokio::time::sleep(Duration::from_millis(700)).await;
    assert_eq!((source(&session).await, source(&fresh()).await), ("main".into(), "r1".into()));
    drop(held);
    assert!(
        eventually("the window has passed", || async { source(&session).await == "r1" }).await
            >= Duration::from_millis(450)
    );

    // Outside any scope all handles share one session, in which a failed write counts too.
    assert!(router.sqlite().execute("insert into nowhere values (1)").await.is_err());
    assert_eq!(Context::current().scope(source(&Context::new())).await, "main");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_that_waits_for_the_hook_sees_what_it_did() {
    let cluster = Cluster::start(Engine::Postgres, 1);
    let database = cluster.database("");
    let builder = tolerant(&cluster, &database).source("main", Source::new(cluster.primary.url(&database)).lazy(true));
    let migrates =
        builder.on_open(async |source| Ok(source.untyped().run("create table t (n int)").await.map(drop)?));
    let router = migrates.build().await.unwrap();
    // This wakes the group, and does not open it.
    router.explain(fresh(), "select 1").await.unwrap();
    until_ready(&router).await;
    cluster.replicas[0].pause_replay(true);
    assert_eq!(value(&router, &fresh(), "select count(*) from t").await, 0);
}
