//! The table changes while queries flow.

use std::sync::{Arc, Mutex};

use futures_util::{StreamExt, TryStreamExt};
use pointsman::{Event, EventKind};
use sqlx::Executor;

use crate::support::*;

on_both_servers!(a_thousand_changes_fail_no_query_and_lose_no_write, a_password_is_rotated_through_its_file);

async fn a_thousand_changes_fail_no_query_and_lose_no_write(engine: Engine) {
    let cluster = Cluster::shared(engine);
    let databases = [(); 3].map(|()| cluster.database("create table t (id bigint primary key)"));
    let [a, b, spare] =
        databases.each_ref().map(|database| Source::new(cluster.primary.url(database)).max_connections(4));
    let router = Router::builder()
        .source("main", a.clone())
        .source("other", b.clone())
        .default_source("main")
        .build()
        .await
        .unwrap();
    let written = Arc::new(Mutex::new(Vec::new()));
    let (worker, acknowledged) = (router.clone(), Arc::clone(&written));
    let load = Load::start(64, move |task, id| {
        let (router, written) = (worker.clone(), Arc::clone(&acknowledged));
        async move {
            let (mut db, insert) = (router.untyped(), format!("insert into t values ({id})"));
            match task % 3 {
                0 => return db.run("select max(id) from t").await.map(drop),
                1 => drop(db.run(&insert).await?),
                _ if engine == Engine::Postgres => {
                    let mut transaction = router.postgres().begin().await?;
                    transaction.execute(AssertSqlSafe(insert)).await?;
                    transaction.commit().await?;
                }
                _ => {
                    let mut transaction = router.mysql().begin().await?;
                    transaction.execute(AssertSqlSafe(insert)).await?;
                    transaction.commit().await?;
                }
            }
            written.lock().unwrap().push(id);
            Ok(())
        }
    });
    let sources = router.sources();
    let replica = Source::new(cluster.replicas[0].url(&databases[1])).replica_of("other").max_connections(2);
    for round in 0..125 {
        sources.put("main", if round % 2 == 0 { b.clone() } else { a.clone() }).await.unwrap();
        sources.put("spare", spare.clone()).await.unwrap();
        sources.set_default("spare").await.unwrap();
        sources.put("r1", replica.clone()).await.unwrap();
        sources.set_default("other").await.unwrap();
        sources.remove("spare").await.unwrap();
        sources.remove("r1").await.unwrap();
        sources.set_default("main").await.unwrap();
        load.progress(10).await;
    }
    // The last round left `main` on the second database.
    for (server, database) in
        [(&cluster.primary, &databases[0]), (&cluster.primary, &databases[2]), (&cluster.replicas[0], &databases[1])]
    {
        eventually("no connection is left on a removed source", || async { server.connections(database) == 0 }).await;
    }
    load.finish().await;
    let stored = databases.each_ref().map(|database| cluster.primary.admin(database, "select id from t"));
    let mut stored: Vec<u64> = stored
        .iter()
        .inspect(|ids| assert!(!ids.is_empty()))
        .flat_map(|ids| ids.lines())
        .map(|id| id.parse().unwrap())
        .collect();
    let mut written = written.lock().unwrap();
    stored.sort_unstable();
    written.sort_unstable();
    assert!(stored == *written, "{} stored, {} acknowledged", stored.len(), written.len());
}

async fn a_password_is_rotated_through_its_file(engine: Engine) {
    let (cluster, folder) = (Cluster::shared(engine), TempDir::new().unwrap());
    let (database, file) = (cluster.database(""), folder.path().join("password"));
    let set = |verb: &str, password: &str| match engine {
        Engine::Postgres => {
            cluster.primary.admin(&database, &format!("{verb} role rotated login password '{password}'"))
        }
        Engine::MariaDb => cluster.primary.admin(
            &database,
            &format!("{verb} user rotated identified by '{password}'; grant all on {database}.* to rotated"),
        ),
    };
    set("create", "p@ss: /#%41 1");
    save(&file, "p@ss: /#%41 1\r\n");
    let source = Source::new(cluster.primary.url_for("rotated", "unused", &database))
        .password_file(&file)
        .max_lifetime(Duration::from_millis(1));
    let router = Router::builder().source("main", source).build().await.unwrap();
    let mut events = router.subscribe();
    set("alter", "0123456");
    save(&file, "0123456");
    assert_eq!(events.next().await.unwrap().keys, ["main"]);
    assert_eq!(value(&router, &fresh(), "select 1").await, 1);
}

fn file(folder: &TempDir, name: &str) -> Source {
    Source::new(format!("sqlite:{}/{name}.db?mode=rwc", folder.path().display()))
}

#[tokio::test(flavor = "multi_thread")]
async fn old_work_finishes_on_the_old_source_and_old_handles_follow() {
    let folder = TempDir::new().unwrap();
    let router = shop(folder.path()).build().await.unwrap();
    let db = router.sqlite().with(Context::using("reports"));
    let mut transaction = db.begin().await.unwrap();
    let mut stream = sqlx::query_scalar::<_, String>(
        "with recursive n(i) as (select 1 union all select i + 1 from n where i < 500) select name from me, n",
    )
    .fetch(&db);
    stream.next().await.unwrap().unwrap();
    who(&router, &Context::tenant("acme")).await.unwrap();
    let unchanged = status(&router, "acme");

    router.sources().put("reports", file(&folder, "bolt")).await.unwrap();
    assert_eq!(sqlx::query_scalar::<_, String>("select name from me").fetch_one(&db).await.unwrap(), "bolt");
    assert_eq!(
        sqlx::query_scalar::<_, String>("select name from me").fetch_one(&mut *transaction).await.unwrap(),
        "reports"
    );
    assert_eq!(stream.try_collect::<Vec<_>>().await.unwrap(), vec!["reports"; 499]);
    assert_eq!(status(&router, "acme").queries, unchanged.queries, "an unchanged source keeps its pool");
    assert_eq!(unchanged.queries, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pause_gives_a_cut_over_with_no_overlap() {
    let cluster = Cluster::shared(Engine::Postgres);
    let [old, new] = [(); 2].map(|()| cluster.database("create table t (at timestamptz default clock_timestamp())"));
    let router = Router::builder()
        .source("main", cluster.primary.url(&old))
        .drain_timeout(Duration::from_secs(3))
        .build()
        .await
        .unwrap();
    let (db, sources) = (router.postgres(), router.sources());

    let stuck = db.begin().await.unwrap();
    assert_has(sources.pause("main").await.unwrap_err(), "1 of its queries or transactions did not end");
    assert!(!status(&router, "main").paused);
    drop(stuck);

    let load = Load::start(16, move |_, _| {
        let db = db.clone();
        async move {
            let mut transaction = db.begin().await?;
            transaction.execute("select pg_sleep(0.01); insert into t default values").await?;
            transaction.commit().await
        }
    });
    load.progress(50).await;
    sources.pause("main").await.unwrap();
    let at_pause = cluster.primary.admin(&old, "select count(*) from t");
    sources.put("main", cluster.primary.url(&new)).await.unwrap();
    tokio::time::sleep(Duration::from_millis(200)).await;
    assert_eq!(cluster.primary.admin(&new, "select count(*) from t"), "0");
    sources.resume("main").await.unwrap();
    load.progress(50).await;
    let total = load.finish().await;
    assert_eq!(cluster.primary.admin(&old, "select count(*) from t"), at_pause);
    assert_eq!(
        cluster.primary.admin(&new, "select count(*) from t"),
        (total - at_pause.parse::<u64>().unwrap()).to_string()
    );
}

fn pointing_at(name: &str) -> String {
    format!(
        "default = 'main'\n[sources.main]\nurl = 'sqlite:{name}.db?mode=rwc'\n[sources.acme]\nurl = 'sqlite:acme.db?mode=rwc'\ntenant = 'acme'\n"
    )
}

#[tokio::test(flavor = "multi_thread")]
async fn the_file_is_followed_however_it_is_saved() {
    let folder = TempDir::new().unwrap();
    let at = |name: &str| folder.path().join(name);
    // As Kubernetes lays out a mounted ConfigMap.
    let mount = |version: &str| {
        std::fs::create_dir(at(version)).unwrap();
        std::fs::write(at(version).join("pointsman.toml"), pointing_at(version)).unwrap();
        std::os::unix::fs::symlink(version, at("..new")).unwrap();
        std::fs::rename(at("..new"), at("..data")).unwrap();
    };
    mount("one");
    std::os::unix::fs::symlink("..data/pointsman.toml", at("pointsman.toml")).unwrap();
    let router = Router::from_file(at("pointsman.toml")).await.unwrap();
    let reaches = async |name: &str| {
        eventually(name, || async { status(&router, "main").database.unwrap().ends_with(&format!("/{name}.db")) }).await
    };
    mount("two");
    assert!(reaches("two").await >= Duration::from_millis(150), "a file is left to settle");
    std::fs::write(at("pointsman.toml"), pointing_at("six")).unwrap();
    reaches("six").await;
    save(&at("pointsman.toml"), pointing_at("ten"));
    reaches("ten").await;
    assert!(!at(".pointsman").exists(), "there has been nothing to keep");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bad_edit_changes_nothing_and_is_reported() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("pointsman.toml");
    save(&path, pointing_at("one"));
    let router = Router::from_file(&path).await.unwrap();
    let (mut events, before) = (router.subscribe(), router.sources().list());
    let unreachable = format!("{}[sources.new]\nurl = 'mysql://127.0.0.1:{}/x'", pointing_at("two"), free_port());
    for (text, cause) in [
        ("[sources.main\n".to_owned(), "pointsman.toml:1:"),
        (String::new(), "there is no source"),
        (unreachable, r#"source "new" cannot be reached"#),
        (pointing_at("two") + "[policy]\nmodule = 'builtin:shard'", "give the `attribute` or the `column`"),
        (
            pointing_at("two").replace("tenant = 'acme'", ""),
            r#"takes `tenant` off source "acme", so it waits for an explicit reload"#,
        ),
    ] {
        save(&path, text);
        let Event { kind, summary, .. } = events.next().await.unwrap();
        assert_eq!(kind, EventKind::Rejected);
        assert_has(summary, cause);
        assert_eq!(router.sources().list(), before);
    }
    router.reload().await.unwrap();
    assert_eq!(events.next().await.unwrap().keys, ["acme", "main"]);
    assert_eq!(status(&router, "acme").tenant, None);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_run_time_change_lasts_until_the_file_s_own_entry_changes() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("pointsman.toml");
    let main = async |text: String| {
        save(&path, text);
        let main = status(&Router::from_file(&path).await.unwrap(), "main");
        (main.database.unwrap().rsplit('/').next().unwrap().to_owned(), main.origin)
    };
    save(&path, pointing_at("one"));
    let router = Router::from_file(&path).await.unwrap();
    router.sources().put("main", "sqlite:put.db?mode=rwc").await.unwrap();
    router.sources().remove("acme").await.unwrap();
    router.close().await;
    assert_has(cli(folder.path(), "check").ok(), "stored run-time change");

    assert_eq!(
        main(format!("# another edit\nrequire_tenant = true\n{}", pointing_at("one"))).await,
        ("put.db".into(), "run-time")
    );
    assert_eq!(main(pointing_at("two")).await, ("two.db".into(), "configuration"));
    assert_eq!(main(pointing_at("one")).await, ("one.db".into(), "configuration"), "undoing the edit revives nothing");
    assert_eq!(Router::from_file(&path).await.unwrap().sources().list().len(), 1, "the removal still holds");
}

/// Any run of changes leaves the table that a plain map would hold, and so does a restart.
#[tokio::test]
async fn a_change_applies_whole_or_not_at_all() {
    const KEYS: [&str; 5] = ["main", "a", "b", "c", "d"];
    let folder = TempDir::new().unwrap();
    let build = || Router::builder().source("main", file(&folder, "0")).state_dir(folder.path().join("state")).build();
    let (mut router, mut random) = (build().await.unwrap(), fastrand::Rng::with_seed(3));
    // Each key's file and primary, and the default.
    let (mut model, mut default) = (std::collections::BTreeMap::from([("main", (0, None))]), "main");
    let mut applied = 0;
    for step in 0..400 {
        let (mut next, mut next_default, key) = (model.clone(), default, random.choice(KEYS).unwrap());
        let (outcome, is_possible) = match random.u8(..6) {
            0 => (router.sources().remove(key).await, next.remove(key).is_some()),
            1 => {
                next_default = key;
                (router.sources().set_default(key).await, true)
            }
            2 => (router.sources().put(key, "sqlite:/no/such/folder/x.db").await, false),
            _ => {
                let (number, primary) = (random.u8(..3), random.choice(KEYS).filter(|_| random.bool()));
                next.insert(key, (number, primary));
                (
                    router
                        .sources()
                        .put(key, primary.into_iter().fold(file(&folder, &number.to_string()), Source::replica_of))
                        .await,
                    true,
                )
            }
        };
        let is_primary = |key| next.get(key).is_some_and(|(_, primary)| primary.is_none());
        let is_sound = is_primary(next_default) && next.values().all(|(_, primary)| primary.is_none_or(is_primary));
        assert_eq!(outcome.is_ok(), is_possible && is_sound, "step {step}: {outcome:?} for {next:?}");
        if outcome.is_ok() {
            (model, default, applied) = (next, next_default, applied + 1);
        }
        if step % 50 == 49 {
            router.close().await;
            router = build().await.unwrap();
        }
        let mut found: Vec<_> = router
            .sources()
            .list()
            .into_iter()
            .map(|source| (source.key, source.database.unwrap(), source.replica_of))
            .collect();
        found.sort();
        let expected = model.iter().map(|(key, (number, primary))| {
            (key.to_string(), format!("{}/{number}.db", folder.path().display()), primary.map(str::to_owned))
        });
        assert_eq!((found, router.sources().default_key()), (expected.collect(), Some(default.to_owned())));
    }
    assert!(applied > 100);
}

#[tokio::test]
async fn no_stored_change_may_depend_on_a_pool_that_a_restart_would_lose() {
    let folder = TempDir::new().unwrap();
    let router = Router::builder().state_dir(folder.path()).build().await.unwrap();
    router
        .sources()
        .put("x", Source::adopt(sqlx::SqlitePool::connect("sqlite::memory:").await.unwrap()))
        .await
        .unwrap();
    assert_has(router.sources().set_default("x").await.unwrap_err(), "gone after a restart");
    Router::builder().state_dir(folder.path()).build().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pause_waits_for_a_cancelled_write_that_can_still_commit() {
    let cluster = Cluster::shared(Engine::Postgres);
    let database = cluster.database("create table t (n int)");
    let url = cluster.primary.url(&database);
    let adopted = Source::adopt(sqlx::PgPool::connect(&url).await.unwrap());
    let running = "select count(*) from pg_stat_activity where wait_event = 'PgSleep' and datname = current_database()";
    for (source, sql, rows) in [
        (Source::new(&url), "insert into t select 1 from pg_sleep(6)", "1"),
        (adopted, "do $$ begin insert into t select 1 from pg_sleep(2); end $$", "2"),
    ] {
        let router = Router::builder().source("main", source).build().await.unwrap();
        let write = tokio::spawn(router.postgres().execute(sql));
        eventually("it runs", || async { cluster.primary.admin(&database, running) == "1" }).await;
        write.abort();
        router.sources().pause("main").await.unwrap();
        assert_eq!(cluster.primary.admin(&database, "select count(*) from t"), rows);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn replacing_a_source_whose_hook_is_running_fails_no_query() {
    let (folder, entered) = (TempDir::new().unwrap(), Arc::new(tokio::sync::Notify::new()));
    let signal = Arc::clone(&entered);
    let router = Router::builder().source("main", file(&folder, "old").lazy(true)).on_open(move |source| {
        signal.notify_one();
        async move {
            tokio::time::sleep(Duration::from_millis(500)).await;
            Ok(source.untyped().run("select 1").await.map(drop)?)
        }
    });
    let router = router.build().await.unwrap();
    let query = tokio::spawn(router.sqlite().execute("select 1"));
    entered.notified().await;
    router.sources().put("main", file(&folder, "new").lazy(true)).await.unwrap();
    query.await.unwrap().unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn callers_that_queue_while_a_password_is_rotated_do_not_fail() {
    let cluster = Cluster::shared(Engine::Postgres);
    let (server, database) = (&cluster.primary, cluster.database(""));
    server.admin(&database, "create role queued login password 'before'");
    let source = |password| Source::new(server.url_for("queued", password, &database)).max_connections(1);
    let router = Router::builder().source("main", source("before")).build().await.unwrap();
    let held = router.postgres().begin().await.unwrap();
    let waiting: Vec<_> = (0..3).map(|_| tokio::spawn(router.postgres().execute("select 1"))).collect();
    eventually("they queue", || async { status(&router, "main").waiting == 3 }).await;
    server.admin(&database, "alter role queued password 'after'");
    router.sources().put("main", source("after")).await.unwrap();
    held.commit().await.unwrap();
    for query in waiting {
        query.await.unwrap().unwrap();
    }
}

#[tokio::test]
async fn a_stored_change_that_stops_start_up_is_blamed_and_can_be_replaced() {
    let folder = TempDir::new().unwrap();
    let (path, main) = (folder.path().join("pointsman.toml"), "default = 'a'\n[sources.a]\nurl = 'sqlite::memory:'\n");
    save(&path, format!("{main}[sources.b]\nurl = 'sqlite::memory:'"));
    let router = Router::from_file(&path).await.unwrap();
    router.sources().put("copy", Source::new("sqlite::memory:").replica_of("b")).await.unwrap();
    router.close().await;
    save(&path, main);
    assert_has(Router::from_file(&path).await.unwrap_err(), "run-time changes in `state_dir`");
    assert_has(cli(folder.path(), "check").err, "run-time changes in `state_dir`");
    save(&path, format!("{main}[sources.copy]\nurl = 'sqlite::memory:'"));
    Router::from_file(&path).await.unwrap();
}
