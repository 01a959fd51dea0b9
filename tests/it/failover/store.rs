//! A fleet's store follows its source.

use pointsman_tests::servers::{Forwarder, Server};

use super::service::*;
use crate::support::*;

/// Adds a source on one host, and waits for the other to have it.
async fn pass_on(from: &Service, to: &Service, key: &str) {
    let is_stored = || async {
        from.router.sources().put(key, "sqlite::memory:").await.inspect_err(|error| println!("{error}")).is_ok()
    };
    eventually("the change is stored", is_stored).await;
    let has_it = || async { to.router.sources().list().iter().any(|source| source.key == key) };
    eventually(&format!("the other host has {key}"), has_it).await;
}

async fn host(builder: Builder) -> Service {
    Service::of(Engine::Postgres, builder.default_source("main").fleet("main")).await
}

#[tokio::test(flavor = "multi_thread")]
async fn the_store_follows_a_put_of_its_key_and_so_do_other_hosts() {
    let cluster = Cluster::start(Engine::Postgres, 1);
    let (database, old, new) = (cluster.database(COUNTER), &cluster.primary, &cluster.replicas[0]);
    let first = host(group(old.url(&database), [])).await;
    let second = host(group(old.url(&database), [new.url(&database)])).await;
    pass_on(&first, &second, "before").await;
    second.until_read_from(&fresh(), new.port).await;
    cluster.catch_up();

    old.process.kill();
    new.promote();
    first.router.sources().put("main", new.url(&database)).await.unwrap();
    first.set(&fresh(), 1).await.unwrap();
    eventually("the second host has the change", || async { status(&second.router, "main").port == Some(new.port) })
        .await;
    second.reads_its_writes(&fresh(), 2..5).await;
    pass_on(&second, &first, "later").await;
    let ledger = new.admin(&database, "select ledger from pointsman_state");
    assert_has(&ledger, "before");
    assert_has(&ledger, "later");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_store_follows_a_switchover_behind_its_address() {
    let cluster = Cluster::start(Engine::Postgres, 1);
    let (database, old, new) = (cluster.database(COUNTER), &cluster.primary, &cluster.replicas[0]);
    let writer = Forwarder::to(&[old.port]);
    let first = host(group(writer.url(old, &database), [])).await;
    let second = host(group(writer.url(old, &database), [])).await;
    pass_on(&first, &second, "before").await;

    switch_over(old, new);
    // A host that stayed on the old primary would never hear of a change.
    old.pause_replay(true);
    writer.lead_to(&[new.port]);
    pass_on(&first, &second, "later").await;
    pass_on(&second, &first, "last").await;
    assert_has(new.admin(&database, "select ledger from pointsman_state"), "later");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_store_leaves_a_primary_that_is_still_writable() {
    let cluster = Cluster::start(Engine::Postgres, 1);
    let (database, old, new) = (cluster.database(COUNTER), &cluster.primary, &cluster.replicas[0]);
    let first = host(group(old.url(&database), [new.url(&database)])).await;
    first.until_read_from(&fresh(), new.port).await;
    cluster.catch_up();
    new.promote();
    first.until_role("main", old.port, "replaced").await;

    pass_on(&first, &first, "later").await;
    let has_it = |server: &Server| server.admin(&database, "select ledger from pointsman_state").contains("later");
    assert_eq!((has_it(old), has_it(new)), (false, true));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_store_does_not_follow_a_replica_that_was_taken_out() {
    let cluster = Cluster::start(Engine::Postgres, 1);
    let (database, primary, spare) = (cluster.database(COUNTER), &cluster.primary, &cluster.replicas[0]);
    let start = async || host(group(primary.url(&database), [spare.url(&database)])).await;
    let first = start().await;
    first.router.sources().remove("r1").await.unwrap();
    cluster.catch_up();
    spare.promote();

    let second = start().await;
    pass_on(&first, &second, "later").await;
    pass_on(&second, &first, "last").await;
    assert_has(primary.admin(&database, "select ledger from pointsman_state"), "last");
}
