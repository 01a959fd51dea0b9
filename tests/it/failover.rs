//! Writes follow a primary whose address moves, and never go back to one that was replaced.

mod away;
mod hosts;
mod promotions;
pub(crate) mod service;
mod store;

use pointsman_tests::servers::Forwarder;
use sqlx::Executor;

use self::service::*;
use crate::support::*;

on_both_servers!(
    no_read_is_stale_after_the_writer_and_reader_addresses_swap,
    writes_return_after_a_switchover_behind_one_address,
    the_command_line_follows_a_switchover,
    a_call_a_block_or_several_statements_are_not_sent_again,
    a_service_that_writes_only_in_transactions_recovers,
    a_service_that_starts_during_a_switchover_finds_the_primary,
    a_caller_s_own_read_only_transaction_is_no_failover,
    a_primary_that_was_read_only_for_a_while_takes_writes_again,
    a_replaced_primary_gets_no_write_until_it_has_followed_its_successor,
    a_primary_whose_time_the_host_missed_gets_no_write,
    a_reload_lets_writes_go_to_a_replaced_primary,
    a_promoted_replica_stops_writes_to_the_old_primary,
);

/// A primary and one replica, with an address that leads to the primary.
fn behind_an_address(engine: Engine) -> (Cluster, String, Forwarder) {
    let cluster = Cluster::start(engine, 1);
    let (database, writer) = (cluster.database(COUNTER), Forwarder::to(&[cluster.primary.port]));
    (cluster, database, writer)
}

async fn no_read_is_stale_after_the_writer_and_reader_addresses_swap(engine: Engine) {
    let (cluster, database, writer) = behind_an_address(engine);
    let (old, new) = (&cluster.primary, &cluster.replicas[0]);
    let reader = Forwarder::to(&[new.port]);
    let service = Service::of(engine, group(writer.url(old, &database), [reader.url(new, &database)])).await;
    service.set(&fresh(), 1).await.unwrap();
    service.until_read_from(&fresh(), new.port).await;

    switch_over(old, new);
    old.pause_replay(true);
    writer.lead_to(&[new.port]);
    reader.lead_to(&[old.port]);
    let session = fresh();
    service.until_set(&session, 2).await;
    service.reads_its_writes(&session, 3..20).await;
    service.until_read_from(&fresh(), old.port).await;
    service.reads_its_writes(&session, 20..40).await;
    assert_eq!((held(old, &database), held(new, &database)), (1, 39));

    old.pause_replay(false);
    service.until_read_from(&session, old.port).await;
    assert_eq!(service.get(&session).await.unwrap(), 39);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_is_read_back_after_mariadb_turns_read_only_and_its_address_moves() {
    let cluster = Cluster::start(Engine::MariaDb, 2);
    let (old, new, third) = (&cluster.primary, &cluster.replicas[0], &cluster.replicas[1]);
    let (database, writer) = (cluster.database(COUNTER), Forwarder::to(&[old.port]));
    let service = Service::of(Engine::MariaDb, group(writer.url(old, &database), [third.url(&database)])).await;
    service.set(&fresh(), 0).await.unwrap();
    service.until_read_from(&fresh(), third.port).await;

    // The third server stays level with the old primary, whose connections stay open.
    old.demote();
    new.catch_up_with(old);
    new.promote();
    writer.lead_to(&[new.port]);
    let session = fresh();
    service.set(&session, 7).await.unwrap();
    for _ in 0..50 {
        assert_eq!(service.get(&session).await.unwrap(), 7);
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    assert_eq!([old, new, third].map(|server| held(server, &database)), [0, 7, 0]);

    third.follow(new);
    service.until_read_from(&session, third.port).await;
    assert_eq!(service.get(&session).await.unwrap(), 7);
}

async fn writes_return_after_a_switchover_behind_one_address(engine: Engine) {
    log();
    let (cluster, database, writer) = behind_an_address(engine);
    let (old, new) = (&cluster.primary, &cluster.replicas[0]);
    // Other tests share the log.
    let key = format!("moving_{database}");
    let source = Source::new(writer.url(old, &database)).min_connections(4);
    let service = Service::of(engine, Router::builder().source(&key, source)).await;
    let session = fresh();
    futures_util::future::try_join_all((0..8).map(|_| service.set(&session, 1))).await.unwrap();
    assert_eq!(service.moves().await.len(), 0);

    switch_over(old, new);
    writer.lead_to(&[new.port]);
    // A read finds the connections that PostgreSQL's restart has cut. MariaDB's are still open.
    if engine == Engine::Postgres {
        service.get(&session).await.unwrap();
    }
    futures_util::future::try_join_all((0..8).map(|_| service.run(&session, ADD))).await.unwrap();
    assert_eq!(held(new, &database), 9);
    service.reads_its_writes(&session, 10..20).await;

    eventually("the move is an event", || async { !service.moves().await.is_empty() }).await;
    let moves = service.moves().await;
    assert_eq!(moves.len(), 1, "{moves:?}");
    assert_eq!(moves[0].keys, [key.as_str()]);
    assert_has(&moves[0].summary, &format!(":{}", new.port));
    let log = log();
    let lines = log.lines().filter(|line| line.contains(&key) && line.contains(&format!(":{}", new.port)));
    assert_eq!(lines.count(), 1, "{log}");
    assert_eq!(service.counted_moves(), 1);
}

async fn the_command_line_follows_a_switchover(engine: Engine) {
    let (cluster, database, writer) = behind_an_address(engine);
    let (old, new) = (&cluster.primary, &cluster.replicas[0]);
    let (folder, reader) = (TempDir::new().unwrap(), Forwarder::to(&[new.port]));
    let (main, replica) = (writer.url(old, &database), reader.url(new, &database));
    save(
        &folder.path().join("pointsman.toml"),
        format!("[sources.main]\nurl = '{main}'\n[sources.r1]\nurl = '{replica}'\nreplica_of = 'main'\nmax_lag = '1h'"),
    );
    let mut program = Running::start(&mut pointsman(folder.path(), "sql --jsonl"));
    let mut ask = |sql: &str| program.ask(json!({"sql": sql, "session": "a"}));
    assert_eq!(ask(ADD)["source"], "main");

    switch_over(old, new);
    old.pause_replay(true);
    writer.lead_to(&[new.port]);
    reader.lead_to(&[old.port]);
    assert_eq!(ask("select n from counter")["rows"], json!([[1]]));
    for n in 2..20 {
        let written = ask(ADD);
        assert_eq!((&written["source"], &written["error"]), (&json!("main"), &Value::Null));
        assert_eq!(ask("select n from counter")["rows"], json!([[n]]));
    }
    old.pause_replay(false);
    eventually("the old primary answers reads", || {
        let read = ask("select n from counter");
        assert_eq!(read["rows"], json!([[19]]), "{read}");
        std::future::ready(read["source"] == "r1")
    })
    .await;
}

async fn a_call_a_block_or_several_statements_are_not_sent_again(engine: Engine) {
    let (cluster, database, writer) = behind_an_address(engine);
    let (old, new) = (&cluster.primary, &cluster.replicas[0]);
    let mut texts = vec!["call bump()".to_owned(), format!("{ADD}; {ADD}")];
    if engine == Engine::Postgres {
        old.admin(&database, &format!("create procedure bump() language sql as '{ADD}'"));
        texts.push(format!("do $$ begin {ADD}; end $$"));
    } else {
        old.admin(&database, &format!("create definer = app procedure bump() {ADD}"));
        if !is_mysql() {
            texts.push(format!("begin not atomic {ADD}; end"));
        }
    }
    let mut services = Vec::new();
    for _ in 0..=texts.len() {
        let source = Source::new(writer.url(old, &database)).max_connections(1);
        let service = Service::of(engine, Router::builder().source("main", source)).await;
        service.set(&fresh(), 0).await.unwrap();
        services.push(service);
    }

    set_read_only(old, true).await;
    new.catch_up_with(old);
    new.promote();
    writer.lead_to(&[new.port]);
    for (service, sql) in services.iter().zip(&texts) {
        assert_read_only(service.run(&fresh(), sql).await);
        assert_eq!(held(new, &database), 0, "{sql} was sent again");
    }
    services[texts.len()].run(&fresh(), ADD).await.expect("a single statement is sent again");
    assert_eq!(held(new, &database), 1);
    // The caller's own second try reaches the new primary.
    services[0].run(&fresh(), &texts[0]).await.unwrap();
    assert_eq!((held(old, &database), held(new, &database)), (0, 2));
}

async fn a_service_that_writes_only_in_transactions_recovers(engine: Engine) {
    let (cluster, database, writer) = behind_an_address(engine);
    let (old, new) = (&cluster.primary, &cluster.replicas[0]);
    let service = Service::of(engine, Router::builder().source("main", writer.url(old, &database))).await;
    let add = async || {
        on_handle!(service, &fresh(), |db| {
            let mut transaction = db.begin().await?;
            transaction.execute(ADD).await?;
            transaction.commit().await
        })
    };
    futures_util::future::try_join_all((0..8).map(|_| add())).await.unwrap();

    set_read_only(old, true).await;
    new.catch_up_with(old);
    new.promote();
    writer.lead_to(&[new.port]);
    let mut failures = 0;
    for _ in 0..20 {
        if add().await.is_err() {
            failures += 1;
            // The connection is looked at off the caller's path.
            let left = || async { old.connections(&database) == 0 };
            eventually("the pool has left the demoted server", left).await;
        }
    }
    assert!(failures <= 1, "{failures} failed");
    assert_eq!((held(old, &database), held(new, &database)), (8, 28 - failures));
}

async fn a_service_that_starts_during_a_switchover_finds_the_primary(engine: Engine) {
    let (cluster, database, writer) = behind_an_address(engine);
    let (old, new) = (&cluster.primary, &cluster.replicas[0]);
    old.demote();
    let service = Service::of(engine, group(writer.url(old, &database), [])).await;
    let add = async || {
        on_handle!(service, &fresh(), |db| {
            let mut transaction = db.begin().await?;
            transaction.execute(ADD).await?;
            transaction.commit().await
        })
    };
    assert_read_only(add().await);

    new.catch_up_with(old);
    new.promote();
    writer.lead_to(&[new.port]);
    eventually("a transaction commits", || async { add().await.is_ok() }).await;
    assert_eq!(held(new, &database), 1);
}

async fn a_caller_s_own_read_only_transaction_is_no_failover(engine: Engine) {
    let cluster = Cluster::shared(engine);
    let database = cluster.database(&format!("{COUNTER}; create table other (n int)"));
    let service = Service::of(engine, Router::builder().source("main", cluster.primary.url(&database))).await;
    let mut bystander = service.router.untyped();
    bystander.run("begin").await.unwrap();
    bystander.run("insert into other values (1)").await.unwrap();

    on_handle!(service, &fresh(), |db| {
        assert_read_only(db.begin_read_only().await.unwrap().execute(ADD).await);
        assert_read_only(db.begin_with("start transaction read only").await.unwrap().execute(ADD).await);
    });
    let mut untyped = service.router.untyped();
    untyped.run("start transaction read only").await.unwrap();
    assert_read_only(untyped.run(ADD).await);
    untyped.run("rollback").await.unwrap();
    let for_the_session = match engine {
        Engine::Postgres => "set default_transaction_read_only = on",
        Engine::MariaDb => "set session transaction read only",
    };
    untyped.run(for_the_session).await.unwrap();
    assert_read_only(untyped.run(ADD).await);
    drop(untyped);
    assert_eq!(held(&cluster.primary, &database), 0);

    service.reads_its_writes(&fresh(), 1..20).await;
    bystander.run("commit").await.unwrap();
    assert_eq!(cluster.primary.admin(&database, "select count(*) from other"), "1");
    assert_eq!((service.moves().await, service.counted_moves()), (vec![], 0));
    assert_eq!(service.role("main", cluster.primary.port), Some("primary"));
}

async fn a_primary_that_was_read_only_for_a_while_takes_writes_again(engine: Engine) {
    let cluster = Cluster::start(engine, 1);
    let (database, primary) = (cluster.database(COUNTER), &cluster.primary);
    let services = [
        Service::of(engine, group(primary.url(&database), [])).await,
        Service::of(engine, group(primary.url(&database), [cluster.replicas[0].url(&database)])).await,
    ];
    for service in &services {
        service.set(&fresh(), 1).await.unwrap();
    }
    set_read_only(primary, true).await;
    for service in &services {
        service.set(&fresh(), 2).await.unwrap_err();
        assert_eq!(service.get(&fresh()).await.unwrap(), 1);
    }
    set_read_only(primary, false).await;
    for service in &services {
        service.reads_its_writes(&fresh(), 3..10).await;
        assert_eq!(service.moves().await, []);
    }
}

/// Fails over, and then has the address lead back to the old primary, which has returned writable.
async fn led_back(cluster: &Cluster, database: &str, writer: &Forwarder) -> Service {
    let (old, new) = (&cluster.primary, &cluster.replicas[0]);
    let service = Service::of(old.engine, group(writer.url(old, database), [new.url(database)])).await;
    let session = fresh();
    service.set(&session, 1).await.unwrap();
    service.until_read_from(&session, new.port).await;
    old.process.kill();
    new.promote();
    writer.lead_to(&[new.port]);
    service.until_set(&session, 2).await;

    old.start();
    assert!(old.is_writable());
    writer.lead_to(&[old.port]);
    writer.cut();
    service.until_refused(2).await;
    assert_has(service.refusal().await, &format!(":{}", old.port));
    let begun = on_handle!(service, &fresh(), |db| db.begin().await.map(drop));
    assert_eq!(kind(begun), Kind::Unavailable);
    assert_eq!(service.role("main", old.port), Some("replaced"));
    assert_ne!(service.get(&session).await.ok(), Some(1), "a stale read");
    assert_eq!((held(old, database), held(new, database)), (1, 2));
    service
}

async fn a_replaced_primary_gets_no_write_until_it_has_followed_its_successor(engine: Engine) {
    let (cluster, database, writer) = behind_an_address(engine);
    let (old, new) = (&cluster.primary, &cluster.replicas[0]);
    let service = led_back(&cluster, &database, &writer).await;
    old.rebuild_from(new);
    eventually("it is seen to follow", || async { service.refusal().await.contains("read-only") }).await;
    switch_over(new, old);
    service.until_set(&fresh(), 3).await;
    service.reads_its_writes(&fresh(), 4..10).await;
    assert_eq!(held(old, &database), 9);
}

async fn a_primary_whose_time_the_host_missed_gets_no_write(engine: Engine) {
    let cluster = Cluster::start(engine, 2);
    let (first, missed, last) = (&cluster.primary, &cluster.replicas[0], &cluster.replicas[1]);
    let (database, writer) = (cluster.database(COUNTER), Forwarder::to(&[first.port]));
    let reader = Forwarder::to(&[last.port]);
    let service = Service::of(engine, group(writer.url(first, &database), [reader.url(last, &database)])).await;
    service.set(&fresh(), 1).await.unwrap();
    cluster.catch_up();

    // Two failovers, while the host reaches no server.
    for address in [&writer, &reader] {
        address.lead_to(&[]);
        address.cut();
    }
    first.process.kill();
    missed.promote();
    last.follow(missed);
    missed.admin(&database, ADD);
    last.catch_up_with(missed);
    last.promote();
    first.rebuild_from(last);
    writer.lead_to(&[last.port]);
    reader.lead_to(&[first.port]);
    let session = fresh();
    service.until_set(&session, 3).await;
    service.until_read_from(&session, first.port).await;

    writer.lead_to(&[missed.port]);
    writer.cut();
    service.until_refused(4).await;
    assert_eq!((held(missed, &database), held(last, &database)), (2, 3));
}

async fn a_reload_lets_writes_go_to_a_replaced_primary(engine: Engine) {
    let (cluster, database, writer) = behind_an_address(engine);
    let service = led_back(&cluster, &database, &writer).await;
    // Losing the successor is not enough: the operator has to say so.
    cluster.replicas[0].process.kill();
    service.refusal().await;
    service.router.reload().await.unwrap();
    service.until_set(&fresh(), 3).await;
    assert_eq!(held(&cluster.primary, &database), 3);
}

async fn a_promoted_replica_stops_writes_to_the_old_primary(engine: Engine) {
    let cluster = Cluster::start(engine, 1);
    let (database, old, new) = (cluster.database(COUNTER), &cluster.primary, &cluster.replicas[0]);
    let service = Service::of(engine, group(old.url(&database), [new.url(&database)])).await;
    let session = fresh();
    service.set(&session, 1).await.unwrap();
    service.until_read_from(&session, new.port).await;

    new.promote();
    service.until_role("main", old.port, "replaced").await;
    let refusal = service.refusal().await;
    assert_has(&refusal, &format!(":{}", old.port));
    assert_has(&refusal, &format!(":{}", new.port));
    assert_eq!((held(old, &database), held(new, &database)), (1, 1));

    service.router.sources().put("main", new.url(&database)).await.unwrap();
    service.reads_its_writes(&session, 2..10).await;
    assert_eq!((held(old, &database), held(new, &database)), (1, 9));
}
