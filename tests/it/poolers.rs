//! PgBouncer. In transaction mode its clients share the server's sessions, so nothing may be set on one.

use pointsman::Pooler;
use pointsman_tests::servers::PgBouncer;
use sqlx::{Connection, Executor, PgConnection, Row};

use crate::readers::{ENTRIES, own_writes, tolerant, until_read_from, until_status};
use crate::support::*;

const TENANTS: &str = "create table entry (id int primary key); create schema acme create table entry (id int); \
    create schema bolt create table entry (id int)";

/// A new database, and a pooler that has this many sessions on it.
fn behind(mode: &str, sessions: u32, schema: &str) -> (PgBouncer, String) {
    let cluster = Cluster::shared(Engine::Postgres);
    let size = format!("default_pool_size = {sessions}");
    (PgBouncer::before(&cluster.yard, &cluster.primary, mode, &[&size]), cluster.database(schema))
}

fn admin(database: &str, sql: &str) -> String {
    Cluster::shared(Engine::Postgres).primary.admin(database, sql)
}

async fn refusal(source: Source) -> String {
    Router::builder().source("main", source).build().await.expect_err("it is refused").to_string()
}

/// Runs `check --connect`, and returns its status and all that it printed.
fn check(file: &str) -> (i32, String) {
    let folder = TempDir::new().unwrap();
    save(&folder.path().join("pointsman.toml"), file);
    let checked = cli(folder.path(), "check --connect");
    (checked.status, checked.out + &checked.err)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_tenant_s_schema_is_refused_in_transaction_mode_with_the_reason() {
    for sessions in [1, 5] {
        let (pooler, database) = behind("transaction", sessions, TENANTS);
        let url = pooler.url(&database);
        for (source, reason) in [
            (Source::new(&url).on_connect("set search_path = acme"), "on_connect"),
            (Source::new(format!("{url}?currentSchema=acme")), "search_path"),
            (Source::new(format!("{url}?options=-c%20search_path%3Dacme")), "search_path"),
        ] {
            let refused = refusal(source.clone()).await;
            assert_has(&refused, "pooler in transaction mode");
            assert_has(&refused, reason);

            let builder = Router::builder().source("main", url.clone()).default_source("main");
            let router = builder.source("acme", source.clone().tenant("acme").lazy(true)).build().await.unwrap();
            let acme = fresh().with_tenant("acme");
            let failed = execute(&router, Engine::Postgres, &acme, "insert into entry values (1)").await;
            assert_has(failed.unwrap_err(), reason);
            assert_has(router.sources().put("bolt", source.tenant("bolt")).await.unwrap_err(), reason);
            assert_eq!(value(&router, &fresh(), "select current_schema()").await, "public");
        }
        assert_eq!(admin(&database, "table entry union all table acme.entry union all table bolt.entry"), "");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn another_client_of_the_pooler_is_never_made_read_only() {
    // With one session, whatever is set on it reaches the other client.
    let (pooler, database) = behind("transaction", 1, ENTRIES);
    let url = pooler.url(&database);
    let mut other = PgConnection::connect(&url).await.unwrap();
    let builder = Router::builder().source("main", url.clone()).source("r1", tolerant(url));
    let router = builder.build().await.unwrap();
    for id in 0..50 {
        assert_eq!(value(&router, &fresh(), "select count(*) from entry").await, id);
        if id % 10 == 0 {
            let mut reading = router.postgres().with(fresh()).begin_read_only().await.unwrap();
            reading.execute("select * from entry").await.unwrap();
            reading.commit().await.unwrap();
        }
        other.execute(AssertSqlSafe(format!("insert into entry values ({id})"))).await.unwrap();
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    until_status(&router, "r1", "it says why it is out", |source| {
        !source.ready && source.note.as_ref().is_some_and(|note| note.contains("pooler"))
    })
    .await;
    for sql in ["set default_transaction_read_only = on", "set search_path = nowhere"] {
        assert_eq!(kind(run(&router, &fresh(), sql).await), Kind::Forbidden);
        assert_eq!(kind(execute(&router, Engine::Postgres, &fresh(), sql).await), Kind::Forbidden);
    }
    other.execute("insert into entry values (-1)").await.unwrap();
}

#[test]
fn check_names_a_pooler_in_transaction_mode() {
    let (pooler, database) = behind("transaction", 5, TENANTS);
    let file = format!("[sources.main]\nurl = '{}'\n", pooler.url(&database));
    let (status, text) = check(&file);
    assert_eq!(status, 0, "{text}");
    assert_has(text, "pooler in transaction mode");
    let (status, text) = check(&format!("{file}on_connect = ['set search_path = acme']\n"));
    assert_eq!(status, 1, "{text}");
    assert_has(&text, "pooler in transaction mode");
    assert_has(&text, "on_connect");
}

#[tokio::test(flavor = "multi_thread")]
async fn binds_and_transactions_work_from_many_tasks_in_transaction_mode() {
    let (pooler, database) = behind("transaction", 3, "create table entry (id int8 primary key, name text)");
    let router = Router::builder().source("main", pooler.url(&database)).build().await.unwrap();
    let load = Load::start(16, move |task, number| {
        let (db, id, name) = (router.postgres(), number as i64, format!("entry {number}"));
        async move {
            let insert = || sqlx::query("insert into entry values ($1, $2)").bind(id).bind(&name);
            if task % 2 == 0 {
                insert().execute(&db).await?;
            } else {
                let mut undone = db.begin().await?;
                insert().execute(&mut *undone).await?;
                undone.rollback().await?;
                let mut transaction = db.begin().await?;
                insert().execute(&mut *transaction).await?;
                transaction.commit().await?;
            }
            let by_id = sqlx::query_scalar::<_, String>("select name from entry where id = $1").bind(id);
            assert_eq!(by_id.fetch_one(&db).await?, name);
            let rows = sqlx::query("select id from entry where name = $1").bind(&name).fetch_all(&db).await?;
            assert_eq!(Vec::from_iter(rows.iter().map(|row| row.get::<i64, _>(0))), [id]);
            Ok(())
        }
    });
    load.progress(400).await;
    let calls = load.finish().await;
    assert_eq!(admin(&database, "select count(*) from entry"), calls.to_string());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_standby_behind_a_pooler_in_transaction_mode_gets_reads_and_none_is_stale() {
    let cluster = Cluster::start(Engine::Postgres, 1);
    let (standby, database) = (&cluster.replicas[0], cluster.database(ENTRIES));
    let [writer, reader] = [&cluster.primary, standby]
        .map(|server| PgBouncer::before(&cluster.yard, server, "transaction", &["default_pool_size = 3"]));
    let builder = Router::builder().source("main", writer.url(&database));
    let router = builder.source("r1", tolerant(reader.url(&database))).build().await.unwrap();
    until_read_from(&router, Engine::Postgres, &[standby]).await;
    standby.pause_replay(true);
    assert_eq!(own_writes(&router, Engine::Postgres).await, [cluster.primary.port].into());
}

#[tokio::test(flavor = "multi_thread")]
async fn in_session_mode_on_connect_keeps_each_tenant_in_its_schema() {
    let (pooler, database) = behind("session", 20, TENANTS);
    let url = pooler.url(&database);
    let tenants = ["acme", "bolt"].into_iter().fold(Router::builder(), |builder, name| {
        let source = Source::new(&url).tenant(name).max_connections(4);
        builder.source(name, source.on_connect(format!("set search_path = {name}")))
    });
    let router = tenants.build().await.unwrap();
    let load = Load::start(8, move |task, _| {
        let db = router.postgres().with(fresh().with_tenant(["acme", "bolt"][task as usize % 2]));
        async move { sqlx::query("insert into entry values ($1)").bind(task as i32 % 2).execute(&db).await.map(drop) }
    });
    load.progress(200).await;
    load.finish().await;
    for (schema, ids) in [("public", ""), ("acme", "0"), ("bolt", "1")] {
        assert_eq!(admin(&database, &format!("select distinct id from {schema}.entry")), ids);
    }
    // This PgBouncer is set to ignore a URL's options, and the tenant would land in `public`.
    assert_has(refusal(Source::new(format!("{url}?currentSchema=acme"))).await, "search_path");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_source_that_is_said_to_be_behind_a_pooler_is_treated_so() {
    // No pooler is there, so only the setting can be the cause.
    let cluster = Cluster::shared(Engine::Postgres);
    let url = cluster.primary.url(&cluster.database(TENANTS));
    let told = Source::new(&url).pooler(Pooler::Transaction);
    assert_has(refusal(told.clone().on_connect("set search_path = acme")).await, "pooler");
    let router = Router::builder().source("main", told).build().await.unwrap();
    assert_eq!(kind(run(&router, &fresh(), "set search_path = acme").await), Kind::Forbidden);
    assert_eq!(own_writes(&router, Engine::Postgres).await, [cluster.primary.port].into());

    let file = format!("[sources.main]\nurl = '{url}'\non_connect = ['set search_path = acme']\n");
    assert_eq!(check(&file).0, 0);
    let (status, text) = check(&format!("{file}pooler = 'transaction'\n"));
    assert_ne!(status, 0, "{text}");
    assert_has(text, "pooler");
}
