//! URLs with several hosts.

use std::collections::BTreeSet;

use super::service::*;
use crate::support::*;

on_both_servers!(a_url_with_several_hosts_finds_the_primary_and_follows_it, a_balanced_url_uses_each_of_its_hosts);

fn hosts(ports: &[u16]) -> String {
    Vec::from_iter(ports.iter().map(|port| format!("127.0.0.1:{port}"))).join(",")
}

fn url(engine: Engine, ports: &[u16], database: &str, parameters: &str) -> String {
    let scheme = if engine == Engine::Postgres { "postgres" } else { "mysql" };
    format!("{scheme}://app:{PASSWORD}@{}/{database}{parameters}", hosts(ports))
}

async fn a_url_with_several_hosts_finds_the_primary_and_follows_it(engine: Engine) {
    let cluster = Cluster::start(engine, 1);
    let (database, old, new) = (cluster.database(COUNTER), &cluster.primary, &cluster.replicas[0]);
    let parameters = if engine == Engine::Postgres { "?target_session_attrs=read-write" } else { "" };
    let url = url(engine, &[free_port(), new.port, old.port], &database, parameters);
    let service = Service::of(engine, group(url, [])).await;
    let session = fresh();
    service.reads_its_writes(&session, 1..5).await;
    assert_eq!(held(old, &database), 4);

    switch_over(old, new);
    service.until_set(&session, 5).await;
    service.reads_its_writes(&session, 6..10).await;
    assert_eq!(held(new, &database), 9);

    old.catch_up_with(new);
    new.process.kill();
    old.promote();
    service.until_set(&session, 10).await;
    if engine == Engine::Postgres {
        // The first host that answers is writable again, on a lower timeline.
        new.start();
        old.cut(&database);
        service.until_set(&session, 11).await;
        assert_eq!((held(old, &database), held(new, &database)), (11, 9));
    }
    assert_eq!(service.moves().await.len(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_writable_replica_among_the_hosts_gets_no_write_while_its_primary_restarts() {
    let (engine, cluster) = (Engine::MariaDb, Cluster::start(Engine::MariaDb, 1));
    let (database, primary, replica) = (cluster.database(COUNTER), &cluster.primary, &cluster.replicas[0]);
    set_read_only(replica, false).await;
    let start =
        async || Service::of(engine, group(url(engine, &[primary.port, replica.port], &database, ""), [])).await;
    let running = start().await;
    running.set(&fresh(), 1).await.unwrap();
    cluster.catch_up();

    primary.shut_down();
    let services = [running, start().await];
    for service in &services {
        service.until_refused(-1).await;
    }
    assert_eq!(held(replica, &database), 1);
    primary.start();
    for (service, n) in services.iter().zip(2..) {
        service.until_set(&fresh(), n).await;
        assert_eq!(held(primary, &database), n);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_url_s_wanted_role_picks_among_its_hosts() {
    let (engine, cluster) = (Engine::Postgres, Cluster::shared(Engine::Postgres));
    let (database, dead) = (cluster.database(COUNTER), free_port());
    let (primary, standby) = (cluster.primary.port, cluster.replicas[0].port);
    let libpq = |ports: &[u16], role| url(engine, ports, &database, &format!("?target_session_attrs={role}"));
    let jdbc = |ports: &[u16], role| {
        format!("jdbc:postgresql://{}/{database}?user=app&password={PASSWORD}&targetServerType={role}", hosts(ports))
    };
    for (url, expected) in [
        (libpq(&[dead, standby, primary], "read-write"), primary),
        (libpq(&[dead, primary, standby], "standby"), standby),
        (libpq(&[primary, standby], "prefer-standby"), standby),
        (libpq(&[dead, primary], "prefer-standby"), primary),
        (libpq(&[dead, primary, standby], "any"), primary),
        (jdbc(&[standby, primary], "primary"), primary),
        (jdbc(&[primary, standby], "secondary"), standby),
        (jdbc(&[primary, standby], "preferSecondary"), standby),
    ] {
        let router = Router::builder().source("main", url.as_str()).build().await.expect(&url);
        assert_eq!(port(&router, engine, &fresh()).await, expected, "{url}");
    }
    let lazy = impatient(libpq(&[dead, primary], "standby")).lazy(true);
    let router = Router::builder().source("main", lazy).build().await.unwrap();
    assert_eq!(kind(run(&router, &fresh(), "select inet_server_port()").await), Kind::Unavailable);

    let service =
        Service::of(engine, group(libpq(&[standby, primary], "read-write"), [libpq(&[primary, standby], "standby")]))
            .await;
    service.reads_its_writes(&fresh(), 1..10).await;
    assert_eq!(service.until_read_from(&fresh(), standby).await, "r1");
}

async fn a_balanced_url_uses_each_of_its_hosts(engine: Engine) {
    let cluster = Cluster::start(engine, 2);
    let (database, ports) = (cluster.database(COUNTER), [cluster.replicas[0].port, cluster.replicas[1].port]);
    let balanced = match engine {
        Engine::Postgres => url(engine, &ports, &database, "?load_balance_hosts=random"),
        Engine::MariaDb => {
            format!("jdbc:mysql:loadbalance://{}/{database}?user=app&password={PASSWORD}", hosts(&ports))
        }
    };
    let replica = Source::new(balanced).replica_of("main").max_lag(HOUR).max_connections(30);
    let service = Service::of(engine, group(cluster.primary.url(&database), []).source("r1", replica)).await;
    let answered = std::sync::Mutex::new(BTreeSet::new());
    eventually("both replicas answer", || async {
        let context = fresh();
        let ports_now = futures_util::future::join_all((0..30).map(|_| port(&service.router, engine, &context))).await;
        let mut answered = answered.lock().unwrap();
        answered.extend(ports_now);
        ports.iter().all(|port| answered.contains(port))
    })
    .await;

    cluster.replicas[0].pause_replay(true);
    let session = fresh();
    service.reads_its_writes(&session, 1..40).await;
    service.until_read_from(&session, ports[1]).await;
}
