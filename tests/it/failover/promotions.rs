//! What counts as a promotion, and what follows from one that no address has moved to.

use pointsman_tests::servers::{Forwarder, Server};

use super::service::*;
use crate::support::*;

on_both_servers!(
    writes_go_on_once_a_promoted_replica_follows_again,
    a_promotion_stops_the_writes_of_every_source_at_the_address,
    a_session_from_another_host_does_not_read_on_a_superseded_primary,
    a_replica_that_missed_the_primary_s_last_writes_can_succeed_it,
    a_change_to_one_source_leaves_the_others_refused,
    a_source_that_was_freed_is_stopped_by_the_next_promotion,
    a_replaced_primary_that_is_promoted_without_following_gets_no_write,
);

/// A service that has written 1, and has read it from the cluster's first replica.
async fn at_work(cluster: &Cluster, builder: Builder) -> Service {
    let (service, session) = (Service::of(cluster.primary.engine, builder.default_source("main")).await, fresh());
    service.set(&session, 1).await.unwrap();
    service.until_read_from(&session, cluster.replicas[0].port).await;
    service
}

fn pair(cluster: &Cluster, database: &str) -> Builder {
    group(cluster.primary.url(database), [cluster.replicas[0].url(database)])
}

async fn writes_go_on_once_a_promoted_replica_follows_again(engine: Engine) {
    let cluster = Cluster::start(engine, 1);
    let (database, primary, replica) = (cluster.database(COUNTER), &cluster.primary, &cluster.replicas[0]);
    let service = at_work(&cluster, pair(&cluster, &database)).await;
    let mut ways: Vec<fn(&Server, &Server)> = vec![Server::rebuild_from];
    ways.extend((engine == Engine::MariaDb).then_some(Server::follow as fn(&Server, &Server)));
    for (follow_again, n) in ways.into_iter().zip(2..) {
        replica.promote();
        service.until_role("main", primary.port, "replaced").await;
        follow_again(replica, primary);
        let session = fresh();
        service.until_set(&session, n).await;
        service.until_read_from(&session, replica.port).await;
        assert_eq!(held(primary, &database), n);
    }
    assert_eq!(service.moves().await, []);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replica_that_is_being_rebuilt_has_not_been_promoted() {
    let cluster = Cluster::start(Engine::MariaDb, 1);
    let (database, primary, replica) = (cluster.database(COUNTER), &cluster.primary, &cluster.replicas[0]);
    set_read_only(replica, false).await;
    let following = impatient(primary.url(&database)).follow_primary(true);
    let service = at_work(&cluster, group_of(following, [replica.url(&database)])).await;

    replica.admin("mysql", "stop replica; reset master; set global gtid_slave_pos = ''; reset replica all");
    let is_seen = || async { status(&service.router, "r1").note.is_some_and(|note| note.contains("from none")) };
    eventually("it is seen to follow nothing", is_seen).await;
    service.reads_its_writes(&fresh(), 2..20).await;
    assert_eq!((held(primary, &database), held(replica, &database)), (19, 1));
}

async fn a_promotion_stops_the_writes_of_every_source_at_the_address(engine: Engine) {
    let cluster = Cluster::start(engine, 1);
    let (database, other, old) = (cluster.database(COUNTER), cluster.database(COUNTER), &cluster.primary);
    let service = at_work(&cluster, pair(&cluster, &database).source("other", impatient(old.url(&other)))).await;
    service.set(&Context::using("other"), 1).await.unwrap();

    cluster.replicas[0].promote();
    service.until_role("main", old.port, "replaced").await;
    assert_eq!(kind(service.set(&Context::using("other"), 2).await), Kind::Unavailable);
    assert_eq!(held(old, &other), 1);
}

async fn a_session_from_another_host_does_not_read_on_a_superseded_primary(engine: Engine) {
    let cluster = Cluster::start(engine, 2);
    let (database, old) = (cluster.database(COUNTER), &cluster.primary);
    let [straggler, new] = &cluster.replicas[..] else { unreachable!() };
    let behind = at_work(&cluster, group(old.url(&database), [straggler.url(&database), new.url(&database)])).await;
    behind.until_read_from(&fresh(), new.port).await;
    cluster.catch_up();
    new.promote();
    behind.until_role("main", old.port, "replaced").await;

    let (ahead, session) =
        (Service::of(engine, group(new.url(&database), [old.url(&database)])).await, Session::default());
    ahead.set(&Context::new().with_session(session.clone()), 2).await.unwrap();
    let restored = Context::new().with_session(Session::restore(&ahead.router.save_session(&session).await));
    for _ in 0..2 {
        assert_eq!(kind(behind.get(&restored).await), Kind::Unavailable);
    }
    assert_eq!(behind.get(&fresh()).await.unwrap(), 1);
}

async fn a_replica_that_missed_the_primary_s_last_writes_can_succeed_it(engine: Engine) {
    let cluster = Cluster::start(engine, 1);
    let (database, new, old) = (cluster.database(COUNTER), &cluster.primary, &cluster.replicas[0]);
    // So it has been a primary before, as most replicas have.
    switch_over(new, old);
    let (writer, link) = (Forwarder::to(&[old.port]), Forwarder::to(&[old.port]));
    new.follow_at(link.port);
    let service = Service::of(engine, group(writer.url(old, &database), [new.url(&database)])).await;
    service.until_read_from(&fresh(), new.port).await;

    link.lead_to(&[]);
    link.cut();
    let session = fresh();
    service.set(&session, 1).await.unwrap();
    // Saving it waits for a probe of the primary.
    service.router.save_session(session.get_session().unwrap()).await;
    old.process.kill();
    new.promote();
    writer.lead_to(&[new.port]);
    service.until_set(&fresh(), 2).await;
    assert_eq!(held(new, &database), 2);
}

async fn a_change_to_one_source_leaves_the_others_refused(engine: Engine) {
    let cluster = Cluster::start(engine, 1);
    let (database, old, new) = (cluster.database(COUNTER), &cluster.primary, &cluster.replicas[0]);
    let (writer, other) = (Forwarder::to(&[old.port]), Context::using("other"));
    let url = writer.url(old, &database);
    let builder = group(url.clone(), [new.url(&database)]).source("other", impatient(url.clone()));
    let service = at_work(&cluster, builder).await;
    new.promote();
    writer.lead_to(&[new.port]);
    service.until_role("main", new.port, "primary").await;

    writer.lead_to(&[old.port]);
    writer.cut();
    service.router.sources().put("other", impatient(url).label("kept", "old")).await.unwrap();
    service.until_set(&other, 5).await;
    service.until_refused(6).await;
    assert_eq!(held(old, &database), 5);
}

async fn a_source_that_was_freed_is_stopped_by_the_next_promotion(engine: Engine) {
    let cluster = Cluster::start(engine, 2);
    let (database, old, other) = (cluster.database(COUNTER), &cluster.primary, Context::using("other"));
    let [first, second] = &cluster.replicas[..] else { unreachable!() };
    let builder = group(old.url(&database), [first.url(&database), second.url(&database)]);
    let service = at_work(&cluster, builder.source("other", impatient(old.url(&database)))).await;
    first.promote();
    service.until_role("main", old.port, "replaced").await;

    let sources = service.router.sources();
    sources.remove("r1").await.unwrap();
    for key in ["main", "other"] {
        sources.put(key, impatient(old.url(&database)).label("kept", "old")).await.unwrap();
    }
    service.until_set(&other, 2).await;
    service.until_read_from(&fresh(), second.port).await;

    second.promote();
    service.until_role("main", old.port, "replaced").await;
    assert_eq!(kind(service.set(&other, 3).await), Kind::Unavailable);
    assert_eq!(held(old, &database), 2);
}

async fn a_replaced_primary_that_is_promoted_without_following_gets_no_write(engine: Engine) {
    let cluster = Cluster::start(engine, 1);
    let (database, old, new) = (cluster.database(COUNTER), &cluster.primary, &cluster.replicas[0]);
    let writer = Forwarder::to(&[old.port]);
    let service = Service::of(engine, group(writer.url(old, &database), [])).await;
    service.set(&fresh(), 1).await.unwrap();
    old.demote();
    new.catch_up_with(old);
    new.promote();
    writer.lead_to(&[new.port]);
    service.until_set(&fresh(), 2).await;

    // PostgreSQL gives it the same timeline's number as its successor has.
    old.promote();
    writer.lead_to(&[old.port]);
    writer.cut();
    service.until_refused(3).await;
    assert_has(service.refusal().await, "has been replaced");
    assert_eq!((held(old, &database), held(new, &database)), (1, 2));

    writer.lead_to(&[new.port]);
    service.until_set(&fresh(), 4).await;
    old.rebuild_from(new);
    switch_over(new, old);
    writer.lead_to(&[old.port]);
    service.until_set(&fresh(), 5).await;
    assert_eq!(held(old, &database), 5);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replaced_primary_that_could_not_follow_gets_no_write_on_a_later_timeline() {
    let cluster = Cluster::start(Engine::Postgres, 1);
    let (database, old, new) = (cluster.database(COUNTER), &cluster.primary, &cluster.replicas[0]);
    let following = impatient(old.url(&database)).follow_primary(true);
    let service = at_work(&cluster, group_of(following, [new.url(&database)])).await;
    new.promote();
    // The host never hears of this write, which keeps the old primary from following without a rewind.
    old.admin(&database, "update counter set n = 100");
    old.demote();
    service.until_set(&fresh(), 2).await;
    new.admin(&database, "select pg_switch_wal()");
    service.reads_its_writes(&fresh(), 3..10).await;

    let source = format!("host=127.0.0.1 port={} user=postgres", new.port);
    old.admin("postgres", &format!("alter system set primary_conninfo = '{source}'"));
    old.admin("postgres", "select pg_reload_conf()");
    eventually("it cannot follow", || async { old.process.log().contains("forked off") }).await;
    old.promote();
    assert_eq!(old.admin("postgres", "select left(pg_walfile_name(pg_current_wal_lsn()), 8)"), "00000003");
    service.reads_its_writes(&fresh(), 10..20).await;

    new.process.kill();
    service.until_refused(20).await;
    assert_has(service.refusal().await, "has been replaced");
    assert_eq!(held(old, &database), 100);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_standby_with_its_dead_primary_s_name_is_not_taken_for_it() {
    let cluster = Cluster::start(Engine::Postgres, 1);
    let (database, primary, standby) = (cluster.database(COUNTER), &cluster.primary, &cluster.replicas[0]);
    let writer = Forwarder::to(&[primary.port]);
    // As in containers on separate machines.
    writer.rewrite("current_setting('port')", "'5432'                 ");
    let service = Service::of(Engine::Postgres, group(writer.url(primary, &database), [])).await;
    standby.pause_replay(true);
    service.set(&fresh(), 1).await.unwrap();

    primary.process.kill();
    writer.lead_to(&[standby.port]);
    assert_eq!(kind(service.get(&fresh()).await), Kind::Unavailable);
}
