//! With `follow_primary`, writes go to whichever of a group's servers has been promoted.

mod patroni;

use pointsman_tests::servers::Forwarder;

use crate::failover::service::*;
use crate::support::*;

on_both_servers!(
    writes_follow_a_promotion_after_the_primary_is_killed,
    writes_leave_an_old_primary_that_is_still_writable,
    the_old_primary_serves_reads_once_it_follows,
    a_host_that_starts_after_a_switchover_finds_the_primary,
    another_cluster_s_primary_is_not_taken,
);

fn following(primary: String, replicas: impl IntoIterator<Item = String>) -> Builder {
    group_of(impatient(primary).follow_primary(true), replicas)
}

async fn service_on(cluster: &Cluster, database: &str) -> Service {
    let replicas = cluster.replicas.iter().map(|replica| replica.url(database));
    Service::of(cluster.primary.engine, following(cluster.primary.url(database), replicas)).await
}

/// A service that has written 1, and has read it from each replica.
async fn at_work(cluster: &Cluster, database: &str) -> Service {
    let (service, session) = (service_on(cluster, database).await, fresh());
    service.set(&session, 1).await.unwrap();
    for replica in &cluster.replicas {
        service.until_read_from(&session, replica.port).await;
    }
    service
}

async fn writes_follow_a_promotion_after_the_primary_is_killed(engine: Engine) {
    let cluster = Cluster::start(engine, 2);
    let (database, old) = (cluster.database(COUNTER), &cluster.primary);
    let (service, session) = (at_work(&cluster, &database).await, fresh());

    old.process.kill();
    service.until_refused(-1).await;
    let mut replicas = [&cluster.replicas[0], &cluster.replicas[1]];
    replicas.sort_by_key(|replica| replica.received());
    let [third, new] = replicas;
    new.promote();
    service.until_set(&session, 2).await;
    service.reads_its_writes(&session, 3..10).await;
    third.follow(new);
    service.until_read_from(&session, third.port).await;

    old.start();
    assert!(old.is_writable());
    new.cut(&database);
    service.until_set(&session, 10).await;
    service.reads_its_writes(&session, 11..30).await;
    assert_eq!((held(old, &database), held(new, &database)), (1, 29));
    assert_eq!((service.moves().await.len(), service.counted_moves()), (1, 1));

    // Not even when it is the only writable server left.
    new.process.kill();
    service.until_refused(-1).await;
    assert_eq!(held(old, &database), 1);
}

async fn writes_leave_an_old_primary_that_is_still_writable(engine: Engine) {
    let cluster = Cluster::start(engine, 1);
    let (database, old, new) = (cluster.database(COUNTER), &cluster.primary, &cluster.replicas[0]);
    let service = at_work(&cluster, &database).await;
    let mut open = service.router.untyped();
    open.run("begin").await.unwrap();
    open.run("update counter set n = 100").await.unwrap();

    new.promote();
    service.until_role("main", new.port, "primary").await;
    service.reads_its_writes(&fresh(), 2..20).await;
    open.run("commit").await.expect_err("a transaction on the replaced primary does not commit");
    assert!(old.is_writable());
    assert_eq!((held(old, &database), held(new, &database)), (1, 19));
    for _ in 0..20 {
        assert_ne!(port(&service.router, engine, &fresh()).await, old.port);
    }
}

async fn the_old_primary_serves_reads_once_it_follows(engine: Engine) {
    let cluster = Cluster::start(engine, 1);
    let (database, first, second) = (cluster.database(COUNTER), &cluster.primary, &cluster.replicas[0]);
    let (service, session) = (at_work(&cluster, &database).await, fresh());
    for (old, new, n) in [(first, second, 10), (second, first, 20), (first, second, 30)] {
        switch_over(old, new);
        service.until_set(&session, n).await;
        assert_eq!(service.until_read_from(&session, old.port).await, "r1");
        old.pause_replay(true);
        service.reads_its_writes(&session, n + 1..n + 10).await;
        assert_eq!((held(old, &database), held(new, &database)), (n, n + 9));
        old.pause_replay(false);
    }
    assert_eq!(service.counted_moves(), 3);
}

async fn a_host_that_starts_after_a_switchover_finds_the_primary(engine: Engine) {
    let cluster = Cluster::start(engine, 1);
    let (database, old, new) = (cluster.database(COUNTER), &cluster.primary, &cluster.replicas[0]);
    switch_over(old, new);
    let service = service_on(&cluster, &database).await;
    service.reads_its_writes(&fresh(), 1..10).await;
    assert_eq!(service.until_read_from(&fresh(), old.port).await, "r1");

    old.process.kill();
    service_on(&cluster, &database).await.set(&fresh(), 10).await.unwrap();
    assert_eq!(held(new, &database), 10);
}

#[tokio::test(flavor = "multi_thread")]
async fn of_two_writable_postgres_servers_the_higher_timeline_wins() {
    let cluster = Cluster::start(Engine::Postgres, 1);
    let (database, old, new) = (cluster.database(COUNTER), &cluster.primary, &cluster.replicas[0]);
    new.promote();
    service_on(&cluster, &database).await.reads_its_writes(&fresh(), 1..10).await;
    assert_eq!((held(old, &database), held(new, &database)), (0, 9));
}

#[tokio::test(flavor = "multi_thread")]
async fn two_writable_mariadb_servers_stop_writes_and_are_both_named() {
    let cluster = Cluster::start(Engine::MariaDb, 1);
    let (database, old, new) = (cluster.database(COUNTER), &cluster.primary, &cluster.replicas[0]);
    new.promote();
    let service = service_on(&cluster, &database).await;
    let refusal = service.refusal().await;
    assert_has(&refusal, &format!(":{}", old.port));
    assert_has(&refusal, &format!(":{}", new.port));
    assert_eq!((held(old, &database), held(new, &database)), (0, 0));

    old.demote();
    old.follow(new);
    service.until_set(&fresh(), 1).await;
    assert_eq!(held(new, &database), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_writable_replica_that_nobody_promoted_is_not_taken() {
    let cluster = Cluster::start(Engine::MariaDb, 1);
    let (database, primary, replica) = (cluster.database(COUNTER), &cluster.primary, &cluster.replicas[0]);
    let earlier = at_work(&cluster, &database).await;
    set_read_only(replica, false).await;
    let later = at_work(&cluster, &database).await;
    for (service, n) in [(&earlier, 10), (&later, 20)] {
        service.reads_its_writes(&fresh(), n - 8..n + 1).await;
        assert_eq!(held(primary, &database), n);
    }
    cluster.catch_up();

    primary.process.kill();
    for service in [&earlier, &later] {
        service.until_refused(-1).await;
        assert_eq!(service.moves().await, []);
    }
    assert_eq!(held(replica, &database), 20);
}

async fn another_cluster_s_primary_is_not_taken(engine: Engine) {
    let (cluster, other) = (Cluster::start(engine, 1), Cluster::start(engine, 0));
    let (database, primary, stranger) = (cluster.database(COUNTER), &cluster.primary, &other.primary);
    let (own, role) =
        if engine == Engine::Postgres { ("postgres", "grant all on counter to app") } else { ("mysql", "") };
    stranger.admin(own, &format!("create database {database}"));
    stranger.admin(&database, &format!("{COUNTER}; {role}"));
    let reader = Forwarder::to(&[cluster.replicas[0].port]);
    let moved = Service::of(engine, following(primary.url(&database), [reader.url(primary, &database)])).await;
    moved.set(&fresh(), 1).await.unwrap();
    moved.until_read_from(&fresh(), cluster.replicas[0].port).await;
    let mistaken = Service::of(engine, following(primary.url(&database), [stranger.url(&database)])).await;
    // MariaDB's clusters have no name, so there the two may count as rivals.
    let written = mistaken.set(&fresh(), 1).await;
    assert!(written.is_ok() || engine == Engine::MariaDb, "{written:?}");

    primary.process.kill();
    reader.lead_to(&[stranger.port]);
    reader.cut();
    for service in [&moved, &mistaken] {
        service.until_refused(-1).await;
        assert_eq!(service.moves().await, []);
    }
    assert_eq!(held(stranger, &database), 0);
}
