//! A reader's address can lead to several servers, and each is judged by itself.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicI32, Ordering};
use std::time::Instant;

use pointsman::SourceStatus;
use pointsman_tests::servers::{Forwarder, HaProxy, Server};

use crate::support::*;

pub(crate) const ENTRIES: &str = "create table entry (id int primary key)";
pub(crate) const HOUR: Duration = Duration::from_secs(3600);

on_both_servers!(
    a_paused_standby_behind_a_shared_address_gives_no_stale_read,
    a_paused_standby_behind_haproxy_gives_no_stale_read,
    a_reader_address_that_moves_from_the_primary_to_a_lagging_standby_gives_no_stale_read,
    a_replica_s_new_connections_answer_a_session_that_has_written,
    adopted_pools_split_the_reads_of_a_session_that_has_written,
    a_plain_read_is_one_round_trip,
    check_the_status_and_the_metrics_show_the_servers,
    a_source_that_was_never_reached_is_not_ready,
);

/// A replica of `main` that stays in its group however far behind it is.
pub(crate) fn tolerant(url: String) -> Source {
    Source::new(url).replica_of("main").max_lag(HOUR)
}

/// Adds a new entry through the typed handle, and returns its id.
pub(crate) async fn add(router: &Router, engine: Engine, context: &Context) -> i32 {
    static NEXT: AtomicI32 = AtomicI32::new(1);
    let id = NEXT.fetch_add(1, Ordering::Relaxed);
    execute(router, engine, context, &format!("insert into entry values ({id})")).await.unwrap();
    id
}

/// Looks for an entry through the typed handle. Returns the port of the server that answered, and whether it had it.
pub(crate) async fn find(router: &Router, engine: Engine, context: &Context, id: i32) -> (u16, bool) {
    let (port, count): (i64, i64) = if engine == Engine::Postgres {
        let query = sqlx::query_as("select inet_server_port()::int8, count(*) from entry where id = $1");
        query.bind(id).fetch_one(&router.postgres().with(context.clone())).await.unwrap()
    } else {
        let query = sqlx::query_as("select cast(@@port as signed), count(*) from entry where id = ?");
        query.bind(id).fetch_one(&router.mysql().with(context.clone())).await.unwrap()
    };
    (port as u16, count == 1)
}

/// The ports that answer sixteen reads at once, each of which has to find the entry if there is one.
pub(crate) async fn burst(router: &Router, engine: Engine, context: &Context, entry: Option<i32>) -> BTreeSet<u16> {
    let read = async |_| {
        let (port, is_found) = find(router, engine, context, entry.unwrap_or(0)).await;
        assert_eq!(is_found, entry.is_some(), "a stale read from {port}: {:#?}", router.sources().list());
        port
    };
    futures_util::future::join_all((0..16).map(read)).await.into_iter().collect()
}

/// Eight sessions each write and then read what they wrote, ten times. Returns the ports that answered.
pub(crate) async fn own_writes(router: &Router, engine: Engine) -> BTreeSet<u16> {
    let session = async |_| {
        let (context, mut ports) = (fresh(), Vec::new());
        for pause in [0, 0, 0, 0, 1, 5, 20, 50, 150, 300] {
            let id = add(router, engine, &context).await;
            tokio::time::sleep(Duration::from_millis(pause)).await;
            let (port, is_found) = find(router, engine, &context, id).await;
            assert!(is_found, "a stale read from {port}: {:#?}", router.sources().list());
            ports.push(port);
        }
        ports
    };
    futures_util::future::join_all((0..8).map(session)).await.into_iter().flatten().collect()
}

/// Like [`eventually`], and shows the sources if it never comes true.
pub(crate) async fn until(router: &Router, what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let start = Instant::now();
    while !condition().await {
        assert!(start.elapsed().as_secs() < 40, "this never came true: {what}: {:#?}", router.sources().list());
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// Waits for a source's status, and keeps its group awake meanwhile.
pub(crate) async fn until_status(router: &Router, key: &str, what: &str, condition: impl Fn(&SourceStatus) -> bool) {
    until(router, what, async || {
        let _ = router.explain(fresh(), "select 1").await;
        condition(&status(router, key))
    })
    .await;
}

/// Writes, and waits until each of these servers has answered that session. No answer may be stale.
pub(crate) async fn until_read_from(router: &Router, engine: Engine, servers: &[&Server]) {
    let (context, mut ports) = (fresh(), BTreeSet::new());
    let id = add(router, engine, &context).await;
    let wanted = BTreeSet::from_iter(servers.iter().map(|server| server.port));
    until(router, &format!("{wanted:?} get reads"), async || {
        ports.extend(burst(router, engine, &context, Some(id)).await);
        ports.is_superset(&wanted)
    })
    .await;
}

fn is_named(name: &str, server: &Server) -> bool {
    name.ends_with(&format!(":{}", server.port))
}

async fn a_paused_standby_behind_a_shared_address_gives_no_stale_read(engine: Engine) {
    let cluster = Cluster::start(engine, 2);
    let address = Forwarder::to(&[cluster.replicas[0].port, cluster.replicas[1].port]);
    pause_each_standby_behind(&cluster, address.port).await;
}

async fn a_paused_standby_behind_haproxy_gives_no_stale_read(engine: Engine) {
    let cluster = Cluster::start(engine, 2);
    let address = HaProxy::before(&cluster.yard, &[cluster.replicas[0].port, cluster.replicas[1].port]);
    pause_each_standby_behind(&cluster, address.port).await;
}

async fn pause_each_standby_behind(cluster: &Cluster, port: u16) {
    let (primary, engine, database) = (&cluster.primary, cluster.primary.engine, cluster.database(ENTRIES));
    let url = primary.url(&database).replace(&format!(":{}/", primary.port), &format!(":{port}/"));
    let with = async |max_lag| {
        let readers = Source::new(&url).replica_of("main").max_lag(max_lag);
        Router::builder().source("main", primary.url(&database)).source("readers", readers).build().await.unwrap()
    };
    let (one, two) = (&cluster.replicas[0], &cluster.replicas[1]);
    for (paused, healthy) in [(one, two), (two, one)] {
        let (patient, strict) = (with(HOUR).await, with(Duration::from_secs(1)).await);
        for router in [&patient, &strict] {
            until_read_from(router, engine, &[one, two]).await;
        }
        paused.pause_replay(true);
        for router in [&patient, &strict] {
            assert!(!own_writes(router, engine).await.contains(&paused.port));
            until_read_from(router, engine, &[healthy]).await;
        }

        // Once `max_lag` has passed, a session that has written nothing sees the entry too.
        let id = add(&strict, engine, &fresh()).await;
        healthy.catch_up_with(primary);
        tokio::time::sleep(Duration::from_secs(2)).await;
        for _ in 0..10 {
            burst(&strict, engine, &fresh(), Some(id)).await;
        }
        until_status(&strict, "readers", "only the healthy one is ready", |source| {
            let is_ready = |server| source.servers.iter().any(|found| is_named(&found.name, server) && found.ready);
            source.ready && is_ready(healthy) && !is_ready(paused)
        })
        .await;
        until(&strict, "the healthy one takes all the reads", async || {
            burst(&strict, engine, &fresh(), Some(id)).await == [healthy.port].into()
        })
        .await;
        paused.pause_replay(false);
    }
}

async fn a_reader_address_that_moves_from_the_primary_to_a_lagging_standby_gives_no_stale_read(engine: Engine) {
    let cluster = Cluster::start(engine, 1);
    let (primary, standby, database) = (&cluster.primary, &cluster.replicas[0], cluster.database(ENTRIES));
    for cuts in [false, true] {
        let address = Forwarder::to(&[primary.port]);
        let builder = cluster.builder(&database).source("r1", tolerant(address.url(primary, &database)));
        // So short that only a position can keep a read from the standby.
        let router = builder.sticky_window(Duration::from_millis(1)).build().await.unwrap();
        until(&router, "the reader is in use", async || {
            run(&router, &fresh(), "select * from entry").await.unwrap().route.source == "r1"
        })
        .await;
        assert_eq!(status(&router, "r1").servers[0].method, Some("same-server"));

        standby.pause_replay(true);
        address.lead_to(&[standby.port]);
        if cuts {
            address.cut();
        }
        let writer = fresh();
        let id = add(&router, engine, &writer).await;
        tokio::time::sleep(Duration::from_millis(300)).await;
        for _ in 0..10 {
            assert_eq!(burst(&router, engine, &writer, Some(id)).await, [primary.port].into());
        }
        assert_eq!(own_writes(&router, engine).await, [primary.port].into());
        standby.pause_replay(false);
        until_read_from(&router, engine, &[standby]).await;
    }
}

async fn a_replica_s_new_connections_answer_a_session_that_has_written(engine: Engine) {
    let cluster = Cluster::start(engine, 1);
    let (standby, database, context) = (&cluster.replicas[0], cluster.database(ENTRIES), fresh());
    let router = cluster.builder(&database).build().await.unwrap();
    let id = add(&router, engine, &context).await;
    until(&router, "the standby has the write", async || {
        router.explain(context.clone(), "select 1").await.unwrap().source == "r1"
    })
    .await;
    assert_eq!(status(&router, "r1").servers[0].connections, 0);
    assert_eq!(burst(&router, engine, &context, Some(id)).await, [standby.port].into());
}

async fn adopted_pools_split_the_reads_of_a_session_that_has_written(engine: Engine) {
    let cluster = Cluster::shared(engine);
    let (standby, database) = (&cluster.replicas[0], cluster.database(ENTRIES));
    let adopt = |server: &Server| match engine {
        Engine::Postgres => Source::adopt(sqlx::PgPool::connect_lazy(&server.url(&database)).unwrap()),
        _ => Source::adopt(sqlx::MySqlPool::connect_lazy(&server.url(&database)).unwrap()),
    };
    let builder = Router::builder().source("main", adopt(&cluster.primary));
    let router = builder.source("r1", adopt(standby).replica_of("main")).build().await.unwrap();
    until_read_from(&router, engine, &[standby]).await;
    own_writes(&router, engine).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_long_read_stays_on_an_adopted_replica_whose_pool_it_fills() {
    let (engine, cluster) = (Engine::Postgres, Cluster::shared(Engine::Postgres));
    let (standby, database) = (&cluster.replicas[0], cluster.database(ENTRIES));
    let pool = sqlx::postgres::PgPoolOptions::new().max_connections(1).connect_lazy(&standby.url(&database)).unwrap();
    let builder = Router::builder().source("main", cluster.primary.url(&database));
    let router = builder.source("r1", Source::adopt(pool).replica_of("main").max_lag(HOUR)).build().await.unwrap();
    until_read_from(&router, engine, &[standby]).await;
    until(&router, "a long read ends on the replica", async || {
        run(&router, &fresh(), "select pg_sleep(2)").await.unwrap().route.source == "r1"
    })
    .await;
}

async fn a_plain_read_is_one_round_trip(engine: Engine) {
    const READS: usize = 1000;
    let cluster = Cluster::start(engine, 1);
    let (primary, standby, database) = (&cluster.primary, &cluster.replicas[0], cluster.database(ENTRIES));
    let (writer, reader) = (Forwarder::to(&[primary.port]), Forwarder::to(&[standby.port]));
    let builder = Router::builder().source("main", writer.url(primary, &database));
    let replica = tolerant(reader.url(standby, &database)).max_connections(1);
    let router = builder.source("r1", replica).build().await.unwrap();
    until_read_from(&router, engine, &[standby]).await;

    let (start, before) = (Instant::now(), writer.round_trips() + reader.round_trips());
    let mut on_standby = 0;
    for _ in 0..READS {
        on_standby += usize::from(find(&router, engine, &fresh(), 0).await.0 == standby.port);
    }
    let trips = writer.round_trips() + reader.round_trips() - before;
    // Each of the two servers may be probed 25 times a second.
    let probes = 50 * (start.elapsed().as_secs() as usize + 1);
    assert!(on_standby > READS / 2, "{on_standby}");
    assert!((READS..=READS + probes).contains(&trips), "{trips} round trips in {:?}", start.elapsed());
}

async fn check_the_status_and_the_metrics_show_the_servers(engine: Engine) {
    let cluster = Cluster::start(engine, 2);
    let (primary, database) = (&cluster.primary, cluster.database(ENTRIES));
    let (one, two) = (&cluster.replicas[0], &cluster.replicas[1]);
    let (address, method) =
        (Forwarder::to(&[one.port, two.port]), if engine == Engine::Postgres { "wal" } else { "gtid" });
    let (main, readers) = (primary.url(&database), address.url(one, &database));
    let builder = Router::builder().source("main", main.clone());
    let router = builder.source("readers", tolerant(readers.clone())).build().await.unwrap();
    until_read_from(&router, engine, &[one, two]).await;
    two.pause_replay(true);
    add(&router, engine, &fresh()).await;
    until_status(&router, "readers", "each server has its own lag", |source| {
        let lag = |server| source.servers.iter().find(|found| is_named(&found.name, server))?.lag_ms;
        lag(one) == Some(0) && lag(two) > Some(1000)
    })
    .await;

    let (writers, servers, metrics) =
        (status(&router, "main").servers, status(&router, "readers").servers, router.metrics());
    assert!(matches!(&writers[..], [only] if is_named(&only.name, primary) && only.role == "primary" && only.ready));
    assert_has(
        &metrics,
        &format!(r#"pointsman_server_info{{source="main",server="{}",role="primary""#, writers[0].name),
    );
    assert_eq!(servers.len(), 2, "{servers:?}");
    for server in &servers {
        assert_eq!((server.role, server.method), ("replica", Some(method)));
        assert_eq!(server.address, format!("127.0.0.1:{}", address.port));
        assert!(server.connections > 0, "{server:?}");
        let labels = format!(r#"source="readers",server="{}""#, server.name);
        assert_has(&metrics, &format!(r#"pointsman_server_info{{{labels},role="replica",method="{method}"}} 1"#));
        let start = format!("pointsman_server_lag_seconds{{{labels}}} ");
        let lag: f64 = metrics.lines().find_map(|line| line.strip_prefix(&start)).expect(&metrics).parse().unwrap();
        assert_eq!(lag >= 1.0, is_named(&server.name, two), "{metrics}");
    }

    two.pause_replay(false);
    cluster.catch_up();
    // The command line gets an address of its own, so that it alone takes the turns.
    let (folder, address) = (TempDir::new().unwrap(), Forwarder::to(&[one.port, two.port]));
    let readers = address.url(one, &database);
    let file = format!("[sources.main]\nurl = '{main}'\n[sources.readers]\nurl = '{readers}'\nreplica_of = 'main'\n");
    save(&folder.path().join("pointsman.toml"), file);
    let text = cli(folder.path(), "check --connect").ok();
    for server in &servers {
        assert!(
            text.lines().any(|line| [&*server.name, "replica", method].iter().all(|it| line.contains(it))),
            "{text}"
        );
    }
    assert!(text.lines().any(|line| line.contains(&writers[0].name) && line.contains("primary")), "{text}");
    let report: Value = serde_json::from_str(&cli(folder.path(), "check --connect --json").ok()).unwrap();
    let source = report["sources"].as_array().unwrap().iter().find(|source| source["key"] == "readers").unwrap();
    for server in &servers {
        let listed = source["servers"].as_array().unwrap().iter().find(|listed| listed["name"] == *server.name);
        let listed = listed.unwrap_or_else(|| panic!("{report}"));
        assert_eq!((&listed["role"], &listed["method"]), (&json!("replica"), &json!(method)), "{report}");
        assert!(listed["lag_ms"].is_number() && listed["ready"] == true, "{report}");
    }
}

async fn a_source_that_was_never_reached_is_not_ready(engine: Engine) {
    let cluster = Cluster::shared(engine);
    let (primary, database, closed) = (&cluster.primary, cluster.database(ENTRIES), Forwarder::to(&[]));
    let lazy = |url| Source::new(url).lazy(true).acquire_timeout(Duration::from_secs(2));
    let builder = Router::builder().source("main", primary.url(&database)).default_source("main");
    let builder = builder.source("unused", lazy(primary.url(&database)));
    let router = builder.source("dead", lazy(closed.url(primary, &database))).build().await.unwrap();
    assert!(status(&router, "main").ready);
    for source in ["unused", "dead"].map(|key| status(&router, key)) {
        assert!(!source.ready && source.servers.is_empty(), "{source:?}");
    }
    assert!(run(&router, &Context::using("dead"), "select 1").await.is_err());
    assert_eq!(port(&router, engine, &Context::using("unused")).await, primary.port);
    assert_eq!((status(&router, "unused").ready, status(&router, "dead").ready), (true, false));
}
