//! What probes cost a server.

use std::collections::BTreeSet;
use std::time::Instant;

use pointsman_tests::servers::{Forwarder, Server};
use tokio::time::sleep;

use crate::readers::{ENTRIES, add, find, until, until_read_from};
use crate::support::*;

on_both_servers!(
    idle_lazy_groups_cost_nothing_and_the_read_that_wakes_one_goes_to_its_replica,
    five_hundred_busy_groups_share_the_probes_of_their_two_servers,
    a_refused_login_backs_off,
    a_group_with_no_query_for_a_minute_is_not_probed,
);

/// A primary and a replica, each behind an address that counts.
struct Counted {
    cluster: Cluster,
    addresses: [Forwarder; 2],
}

impl Counted {
    fn start(engine: Engine) -> Self {
        let cluster = Cluster::start(engine, 1);
        Self { addresses: [&cluster.primary, &cluster.replicas[0]].map(|it| Forwarder::to(&[it.port])), cluster }
    }

    fn replica(&self) -> &Server {
        &self.cluster.replicas[0]
    }

    fn urls(&self, database: &str) -> [String; 2] {
        self.addresses.each_ref().map(|address| address.url(&self.cluster.primary, database))
    }

    /// Lazy tenants `t0`, `t1` and so on, with the replicas `t0-r` and so on, over five databases.
    async fn tenants(&self, count: usize) -> Router {
        let databases = [(); 5].map(|()| self.cluster.database(ENTRIES));
        let add = |builder: Builder, number: usize| {
            let (key, [primary, replica]) = (format!("t{number}"), self.urls(&databases[number % 5]));
            builder
                .source(format!("{key}-r"), Source::new(replica).replica_of(&key).lazy(true))
                .source(&key, Source::new(primary).tenant(&key).lazy(true))
        };
        (0..count).fold(Router::builder(), add).build().await.unwrap()
    }

    /// How many statements each server has had. MariaDB counts them itself.
    fn statements(&self) -> [u64; 2] {
        match self.replica().engine {
            Engine::Postgres => self.addresses.each_ref().map(|address| address.round_trips() as u64),
            Engine::MariaDb => [self.cluster.primary.statements(), self.replica().statements()],
        }
    }

    /// Each server's connections that are in no pool.
    fn probe_connections(&self, router: &Router) -> [usize; 2] {
        let sources = router.sources().list();
        self.addresses.each_ref().map(|address| {
            let pools = sources.iter().filter(|source| source.port == Some(address.port));
            address.open().saturating_sub(pools.map(|source| source.connections).sum())
        })
    }
}

fn tenant(number: usize) -> Context {
    fresh().with_tenant(format!("t{number}"))
}

async fn idle_lazy_groups_cost_nothing_and_the_read_that_wakes_one_goes_to_its_replica(engine: Engine) {
    let counted = Counted::start(engine);
    let router = counted.tenants(50).await;
    for _ in 0..20 {
        assert!(router.sources().list().iter().all(|source| !source.ready));
        assert_has(router.metrics(), "pointsman_");
        sleep(Duration::from_millis(100)).await;
    }
    assert_eq!(counted.addresses.each_ref().map(Forwarder::accepted), [0, 0]);

    // The first meets servers that are new to the host, and the others meet known ones.
    for number in [7, 8, 12] {
        let port = find(&router, engine, &tenant(number), 0).await.0;
        assert_eq!(port, counted.replica().port, "{:?}", status(&router, &format!("t{number}-r")));
    }
    assert_eq!(status(&router, "t9").connections + status(&router, "t9-r").connections, 0);
}

async fn five_hundred_busy_groups_share_the_probes_of_their_two_servers(engine: Engine) {
    let counted = Counted::start(engine);
    let router = counted.tenants(500).await;
    // `explain` keeps a group awake and sends nothing, so all that a server gets is probes.
    let on_replicas = async || {
        let explain = async |number| router.explain(tenant(number), "select * from entry").await.unwrap().source;
        let sources = futures_util::future::join_all((0..500).map(explain)).await;
        sources.iter().filter(|source| source.ends_with("-r")).count()
    };
    let until_all_are_on_replicas = async || {
        let start = Instant::now();
        while let count @ ..500 = on_replicas().await {
            let notes = || BTreeSet::from_iter(router.sources().list().into_iter().map(|source| source.note));
            assert!(start.elapsed().as_secs() < 120, "only {count} groups read from their replicas: {:?}", notes());
            sleep(Duration::from_millis(500)).await;
        }
    };
    until_all_are_on_replicas().await;
    sleep(Duration::from_secs(2)).await;

    let (start, before) = (Instant::now(), counted.statements());
    let accepted = counted.addresses.each_ref().map(Forwarder::accepted);
    while start.elapsed() < Duration::from_secs(5) {
        on_replicas().await;
        let connections = counted.probe_connections(&router);
        assert!(connections.iter().all(|&count| count <= 2), "{connections:?}");
        sleep(Duration::from_millis(250)).await;
    }
    let after = counted.statements();
    for index in 0..2 {
        let rate = (after[index] - before[index]) as f64 / start.elapsed().as_secs_f64();
        assert!(rate > 1.0 && rate <= 25.0, "server {index} gets {rate} queries a second");
        assert!(counted.addresses[index].accepted() - accepted[index] <= 2, "probes keep their connections");
    }
    until_all_are_on_replicas().await;
}

async fn a_refused_login_backs_off(engine: Engine) {
    let counted = Counted::start(engine);
    let [main, replica] = counted.urls(&counted.cluster.database(ENTRIES));
    let replica = Source::new(replica.replace("//app:", "//app_late:")).replica_of("main");
    let router = Router::builder().source("main", main).source("r1", replica).build().await.unwrap();
    let attempts_in = async |seconds| {
        let (start, before) = (Instant::now(), counted.addresses[1].accepted());
        while start.elapsed().as_secs() < seconds {
            assert_eq!(find(&router, engine, &fresh(), 0).await.0, counted.cluster.primary.port);
            sleep(Duration::from_millis(20)).await;
        }
        counted.addresses[1].accepted() - before
    };
    attempts_in(3).await;
    let attempts = attempts_in(5).await;
    assert!(counted.addresses[1].accepted() > 0 && attempts <= 5, "{attempts} logins in five seconds");
    assert_has(status(&router, "r1").note.unwrap(), "app_late");

    counted.cluster.primary.add_login("app_late", PASSWORD);
    until_read_from(&router, engine, &[counted.replica()]).await;
}

async fn a_group_with_no_query_for_a_minute_is_not_probed(engine: Engine) {
    let counted = Counted::start(engine);
    let database = counted.cluster.database(ENTRIES);
    let [main, replica] = counted.urls(&database);
    let builder = Router::builder().source("main", main).source("r1", Source::new(replica).replica_of("main"));
    let router = builder.build().await.unwrap();
    until_read_from(&router, engine, &[counted.replica()]).await;
    let traffic = || counted.addresses.each_ref().map(|address| (address.accepted(), address.round_trips()));
    sleep(Duration::from_secs(58)).await;
    until(&router, "the probes have stopped, and closed their connections", async || {
        let before = traffic();
        sleep(Duration::from_secs(3)).await;
        traffic() == before && counted.probe_connections(&router) == [0, 0]
    })
    .await;

    // What was known of the replica before the rest must not count after it.
    counted.replica().pause_replay(true);
    counted.cluster.primary.admin(&database, "insert into entry values (-1)");
    sleep(Duration::from_secs(2)).await;
    assert_eq!(find(&router, engine, &fresh(), -1).await, (counted.cluster.primary.port, true));
    let writer = fresh();
    let id = add(&router, engine, &writer).await;
    assert!(find(&router, engine, &writer, id).await.1);
    counted.replica().pause_replay(false);
    until_read_from(&router, engine, &[counted.replica()]).await;
}
