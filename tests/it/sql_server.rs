//! SQL Server: the real client over TCP, against a test server, and against a real one if
//! `POINTSMAN_SQL_SERVER_URL` names a database to write in.

mod tds;

use crate::support::*;

fn url(server: &tds::Server, database: &str) -> String {
    format!(
        "jdbc:sqlserver://127.0.0.1:{};databaseName={database};user=app;password={{{}}};encrypt=false",
        server.port,
        tds::PASSWORD
    )
}

/// All that holds on any server.
async fn exercise(url: &str) {
    let router = Router::builder().source("main", Source::new(url).max_connections(1)).build().await.unwrap();
    let (db, mut untyped) = (router.sql_server(), router.untyped());
    untyped.run("drop table if exists pointsman_notes").await.unwrap();
    untyped.run("create table pointsman_notes (id int primary key, body nvarchar(40))").await.unwrap();
    untyped
        .run("create or alter procedure dbo.echo @n int, @word nvarchar(40) as select @n as n, @word as word")
        .await
        .unwrap();
    let insert = "insert into pointsman_notes values (@P1, @P2)";
    assert_eq!(db.execute(insert, &[&1, &"Büro's"]).await.unwrap(), 1);
    assert!(db.execute(insert, &[&1, &""]).await.unwrap_err().as_database_error().unwrap().is_unique_violation());
    assert_eq!(
        db.query("select body from pointsman_notes where id = @P1", &[&1]).await.unwrap()[0].get(0),
        Some("Büro's")
    );

    for (id, ending) in [(2, "commit"), (3, "rollback"), (4, "drop")] {
        let mut transaction = db.begin().await.unwrap();
        transaction.execute(insert, &[&id, &ending]).await.unwrap();
        match ending {
            "commit" => transaction.commit().await.unwrap(),
            "rollback" => transaction.rollback().await.unwrap(),
            _ => drop(transaction),
        }
    }
    let mut doomed = db.begin().await.unwrap();
    assert!(doomed.query("select convert(int, 'x')", &[]).await.is_err());
    assert_has(doomed.execute(insert, &[&5, &"alone"]).await.unwrap_err(), "already ended");
    doomed.rollback().await.unwrap();

    untyped.run("begin transaction").await.unwrap();
    untyped.run("if @@error <> 0 rollback").await.unwrap();
    assert!(untyped.is_in_transaction());
    assert_eq!(untyped.run("/* no output */ delete from pointsman_notes;").await.unwrap().rows_affected, 2);
    untyped.run("rollback").await.unwrap();
    let all = untyped.run("select id, body from pointsman_notes order by id").await.unwrap();
    assert_eq!(json!([all.columns, all.rows]), json!([["id", "body"], [[1, "Büro's"], [2, "commit"]]]));

    let slow = "waitfor delay '00:00:01'; insert into pointsman_notes values (6, 'late')";
    assert!(tokio::time::timeout(Duration::from_millis(500), db.execute(slow, &[])).await.is_err());
    router.sources().pause("main").await.unwrap();
    let other = Router::builder().source("main", url).build().await.unwrap();
    assert_eq!(value(&other, &fresh(), "select count(*) from pointsman_notes").await, 3, "a pause waits for it");
    router.sources().resume("main").await.unwrap();

    let hurried = db.with(Context::new().with_timeout(Duration::from_millis(400)));
    let slow = "waitfor delay '00:00:01'; delete from pointsman_notes";
    assert_eq!(kind(hurried.execute(slow, &[]).await), Kind::TimedOut);
    let mut stopped = hurried.begin().await.unwrap();
    assert_eq!(kind(stopped.execute(slow, &[]).await), Kind::TimedOut);
    assert_eq!(kind(stopped.commit().await), Kind::BadRequest);
    assert_eq!(value(&router, &fresh(), "select count(*) from pointsman_notes").await, 3, "both were cancelled");

    assert_eq!(kind(db.execute("select 1\0", &[]).await), Kind::BadRequest);

    let echoed = db.call("dbo.echo", &[("n", &7), ("@word", &"it's")]).await.unwrap();
    assert_eq!((echoed[0].get("n"), echoed[0].get("word")), (Some(7), Some("it's")));
    assert!(db.call("dbo.echo", &[("n = 1; drop table pointsman_notes; --", &7)]).await.is_err());
}

#[tokio::test(flavor = "multi_thread")]
async fn typed_and_untyped_access_transactions_and_procedures_work() {
    let folder = TempDir::new().unwrap();
    let server = tds::Server::start(folder.path().into()).await;
    exercise(&url(&server, "one")).await;
    exercise(&format!("sqlserver://app:{}@127.0.0.1:{}/two?encrypt=false", tds::PASSWORD, server.port)).await;
    if let Ok(real) = std::env::var("POINTSMAN_SQL_SERVER_URL") {
        exercise(&real).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn replicas_have_read_only_intent_and_sources_change_live() {
    let folder = TempDir::new().unwrap();
    let server = tds::Server::start(folder.path().into()).await;
    let router = Router::builder().source("main", url(&server, "one")).build().await.unwrap();
    assert_eq!(value(&router, &fresh(), "select db_name()").await, "one");
    assert!(!server.logins.lock().unwrap().contains(&true));

    let mut old = router.sql_server().begin().await.unwrap();
    router.sources().put("main", url(&server, "two")).await.unwrap();
    router.sources().put("r1", Source::new(url(&server, "copy")).replica_of("main")).await.unwrap();
    assert_eq!(old.query("select db_name()", &[]).await.unwrap()[0].get(0), Some("one"));
    assert_eq!(value(&router, &Context::using("main"), "select db_name()").await, "two");
    until_ready(&router).await;
    assert_eq!(value(&router, &fresh(), "select db_name()").await, "copy");
    assert_has(run(&router, &Context::using("r1"), "exec tidy").await.unwrap_err(), "read-only");

    assert_has(
        router.sources().put("x", Source::new(url(&server, "one")).password("wrong")).await.unwrap_err(),
        "Login failed",
    );
    assert_has(
        router.sources().put("x", url(&server, "one").replace(";encrypt=false", "")).await.unwrap_err(),
        "encryption",
    );
    let checked = format!("{};sslca={}/none.pem", url(&server, "one"), folder.path().display());
    assert!(router.sources().put("x", checked).await.is_err(), "a login never goes plain past a certificate");
    save(&folder.path().join("a.ini"), format!("[erp]\nurl = {}", url(&server, "one")));
    assert_has(
        Finished::of(&mut pointsman(folder.path(), "sql -c a.ini"), "select db_name() as [name];").ok(),
        " one\n1 row on erp",
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn each_statement_of_a_transaction_can_go_to_the_policy() {
    let folder = TempDir::new().unwrap();
    let server = tds::Server::start(folder.path().into()).await;
    let rules =
        json!({ "rules": [{ "verb": "delete", "refuse": "nothing is erased" }, { "table": "log", "group": "audit" }] });
    let builder = Router::builder().source("main", url(&server, "one")).source("audit", url(&server, "two"));
    let builder = builder.default_source("main").policy(Policy::builtin("rules").settings(rules));
    let router = builder.transactions(pointsman::Transactions::Each).build().await.unwrap();
    let (db, mut untyped) = (router.sql_server(), router.untyped());
    untyped.run("create table log (id int)").await.unwrap();

    let mut transaction = db.begin().await.unwrap();
    assert_eq!(kind(transaction.client().map(drop)), Kind::BadRequest);
    transaction.execute("insert into log values (@P1)", &[&1]).await.unwrap();
    assert_eq!(transaction.query("select db_name()", &[]).await.unwrap()[0].get(0), Some("two"));
    assert_eq!(kind(transaction.execute("delete from log", &[]).await), Kind::Refused);
    assert_eq!(kind(transaction.execute("insert into orders values (1)", &[]).await), Kind::Forbidden);
    transaction.raw().await.unwrap().execute("insert into log values (2)", &[]).await.unwrap();
    transaction.commit().await.unwrap();

    untyped.run("begin transaction").await.unwrap();
    assert_eq!(untyped.run("insert into log values (3)").await.unwrap().route.source, "audit");
    assert_eq!(kind(untyped.run("commit delete from log").await), Kind::Refused);
    untyped.run("rollback").await.unwrap();
    assert_eq!(untyped.run("select id from log").await.unwrap().rows, [[1], [2]]);
}

/// So that the test server and tiberius cannot be wrong in the same way.
#[tokio::test(flavor = "multi_thread")]
async fn freetds_agrees_with_the_test_server() {
    let folder = TempDir::new().unwrap();
    let server = tds::Server::start(folder.path().into()).await;
    let tsql = |password: &str| {
        let mut tsql = std::process::Command::new(pointsman_tests::servers::program("tsql"));
        tsql.args([
            "-H",
            "127.0.0.1",
            "-p",
            &server.port.to_string(),
            "-U",
            "app",
            "-P",
            password,
            "-D",
            "one",
            "-o",
            "q",
        ])
        .env("TDSVER", "7.4")
        .env("LC_ALL", "C.UTF-8");
        Finished::of(
            &mut tsql,
            "begin transaction\ngo\nselect 41 + 1 as n, 'Büro' as word, db_name() as db\ngo\ncommit\ngo\nselect nope\ngo\n",
        )
    };
    let talked = tsql(tds::PASSWORD);
    assert_has(&talked.out, "n\tword\tdb\n42\tBüro\tone\n");
    assert_has(talked.err, "Msg 102 (severity 16, state 1)");
    assert_has(tsql("wrong").err, "Msg 18456");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_refused_login_is_asked_for_once_more() {
    let folder = TempDir::new().unwrap();
    let server = tds::Server::start(folder.path().to_owned()).await;
    let answers = std::sync::Mutex::new(vec![tds::PASSWORD, "expired"]);
    let source = Source::new(url(&server, "shop")).username("other").credentials(move || {
        let password = answers.lock().unwrap().pop().expect("the second is kept");
        std::future::ready(Ok(pointsman::Credentials::new(password).username("app").expires_in(Duration::MAX)))
    });
    let router = Router::builder().source("main", source).build().await.unwrap();
    assert_eq!(value(&router, &fresh(), "select 1").await, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn bound_keys_choose_the_shard_and_a_map_can_come_from_a_query() {
    let folder = TempDir::new().unwrap();
    let server = tds::Server::start(folder.path().into()).await;
    let builder = Router::builder().source("low", url(&server, "low")).source("high", url(&server, "high"));
    let builder =
        builder.transactions(pointsman::Transactions::Each).map("m", pointsman::Map::query("low", "select 'a', 'b'"));
    let router = crate::keys::sharded(builder).build().await.unwrap();
    assert_eq!(router.policies().status().await.maps[0].entries, Some(1));
    for shard in ["low", "high"] {
        run(&router, &Context::using(shard), "create table sales (id int, customer_id int)").await.unwrap();
    }
    let (db, insert) = (router.sql_server(), "insert into sales (customer_id, id) values (@P2, @P1)");
    db.execute(insert, &[&1, &7_u8]).await.unwrap();
    db.execute(insert, &[&2, &700_i64]).await.unwrap();
    assert_eq!(kind(db.execute(insert, &[&3, &"700"]).await), Kind::Refused);
    let mut transaction = db.begin().await.unwrap();
    transaction.execute(insert, &[&4, &701]).await.unwrap();
    assert_eq!(kind(transaction.execute(insert, &[&5, &8]).await), Kind::Forbidden);
    transaction.commit().await.unwrap();
    assert_eq!(db.query("select id from sales where customer_id in (@P1, @P2)", &[&700, &701]).await.unwrap().len(), 2);
    assert_eq!(value(&router, &Context::using("low"), "select sum(id) from sales").await, 1);
}
