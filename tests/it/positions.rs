//! Each kind of replica gets reads, names its method, and gives no stale read when it is held back.

use pointsman_tests::servers::{Forwarder, Galera, Server, Yard};
use sqlx::{Connection, Executor, MySqlConnection, PgConnection};

use crate::readers::{ENTRIES, HOUR, add, burst, find, own_writes, tolerant, until, until_read_from, until_status};
use crate::support::*;

on_both_servers!(
    a_replica_behind_a_port_mapping_gets_reads_and_another_cluster_s_never_does,
    assume_lag_gives_reads_to_a_copy_that_cannot_be_measured,
);

/// With `main` and one replica, `r1`. The window is so short that only a position can keep a read from it.
fn pair(primary: String, replica: String) -> Builder {
    Router::builder().source("main", primary).source("r1", tolerant(replica)).sticky_window(Duration::from_millis(1))
}

/// `hold` stops the replica's applying of changes, or lets it go on.
async fn is_measured(router: &Router, replica: &Server, method: &str, mut hold: impl AsyncFnMut(bool)) {
    until_read_from(router, replica.engine, &[replica]).await;
    assert_eq!(status(router, "r1").servers[0].method, Some(method), "{:?}", status(router, "r1"));
    own_writes(router, replica.engine).await;
    hold(true).await;
    assert!(!own_writes(router, replica.engine).await.contains(&replica.port));
    hold(false).await;
    until_read_from(router, replica.engine, &[replica]).await;
}

/// Watches a source for three seconds, in which its group is in use.
async fn is_never_ready(router: &Router, key: &str) {
    for _ in 0..150 {
        assert_ne!(router.explain(fresh(), "select * from entry").await.unwrap().source, key);
        assert!(!status(router, key).ready, "{:#?}", status(router, key));
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

async fn until_noted(router: &Router, key: &str, note: &str) {
    until_status(router, key, note, |source| source.note.as_ref().is_some_and(|found| found.contains(note))).await;
}

/// Makes a database of this name on a server that does not replicate it.
fn copy(server: &Server, database: &str, schema: &str) {
    if server.engine == Engine::Postgres {
        server.admin("postgres", &format!("create database {database} owner app"));
        server.admin(database, &format!("set role app; {schema}"));
    } else {
        server.admin("mysql", &format!("create database {database}; use {database}; {schema}"));
    }
}

/// A publisher and its subscriber, which both have the tables `entry` and `other`.
struct Subscription {
    publisher: Cluster,
    subscriber: Cluster,
    database: String,
}

impl Subscription {
    async fn to(tables: &str) -> (Self, Router) {
        let schema = format!(
            "{ENTRIES}; create table other (id int primary key); \
             create function others() returns bigint stable language sql as 'select count(*) from other'"
        );
        let publisher = Cluster::start_in(Yard::new(), Engine::Postgres, 0, &["--wal_level=logical".to_owned()]);
        let (subscriber, database) = (Cluster::start(Engine::Postgres, 0), publisher.database(&schema));
        let (from, to) = (&publisher.primary, &subscriber.primary);
        copy(to, &database, &schema);
        from.admin(&database, &format!("insert into other values (1), (20); create publication p for {tables}"));
        let source = format!("host=127.0.0.1 port={} user=postgres dbname={database}", from.port);
        to.admin(&database, &format!("create subscription s connection '{source}' publication p"));
        // It is built while the first copy may still run.
        let router = pair(from.url(&database), to.url(&database)).build().await.unwrap();
        (Self { publisher, subscriber, database }, router)
    }

    /// A lock stops the applying of changes, and lets reads through.
    async fn is_measured(&self, router: &Router) {
        let subscriber = &self.subscriber.primary;
        let mut locker = PgConnection::connect(&subscriber.url(&self.database)).await.unwrap();
        is_measured(router, subscriber, "subscription", async |holds| {
            locker.execute(if holds { "begin; lock entry in exclusive mode" } else { "rollback" }).await.unwrap();
        })
        .await;
    }

    async fn leaves_the_other_table_to_the_publisher(&self, router: &Router) {
        for sql in [
            "select count(*) from other",
            "select count(*) from public.other",
            "select count(*) from other left join entry on false",
            "select (select count(*) from other), count(*) from entry",
            "select others()",
        ] {
            let read = run(router, &fresh(), sql).await.unwrap();
            assert_eq!((&*read.route.source, &read.rows[0][0]), ("main", &json!(2)), "{sql}");
        }
        // A write that is not published holds its session back only for a moment.
        let writer = fresh();
        run(router, &writer, "insert into other values (2)").await.unwrap();
        until(router, "the writer is back on the subscriber", async || {
            find(router, Engine::Postgres, &writer, 0).await.0 == self.subscriber.primary.port
        })
        .await;
        assert_eq!(value(router, &writer, "select count(*) from other").await, 3);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_subscriber_to_all_tables_gets_reads_while_its_subscription_runs() {
    let (subscription, router) = Subscription::to("all tables").await;
    until(&router, "it answers for the other table", async || {
        let read = run(&router, &fresh(), "select count(*) from other").await.unwrap();
        assert_eq!(read.rows[0][0], 2, "a read from before the first copy");
        read.route.source == "r1"
    })
    .await;
    subscription.is_measured(&router).await;

    subscription.subscriber.primary.admin(&subscription.database, "alter subscription s disable");
    until_status(&router, "r1", "it is out", |source| !source.ready).await;
    assert_eq!(own_writes(&router, Engine::Postgres).await, [subscription.publisher.primary.port].into());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_subscriber_that_was_once_a_standby_is_not_taken_for_a_primary_that_is_away() {
    let cluster = Cluster::start_in(Yard::new(), Engine::Postgres, 1, &["--wal_level=logical".to_owned()]);
    let (database, publisher, subscriber) = (cluster.database(ENTRIES), &cluster.primary, &cluster.replicas[0]);
    subscriber.promote();
    let source = format!("host=127.0.0.1 port={} user=postgres dbname={database}", publisher.port);
    publisher.admin(&database, "create publication p for all tables");
    subscriber.admin(&database, &format!("create subscription s connection '{source}' publication p"));

    publisher.process.kill();
    let main = Source::new(publisher.url(&database)).follow_primary(true).acquire_timeout(Duration::from_secs(2));
    let builder = Router::builder().source("main", main).source("r1", tolerant(subscriber.url(&database)));
    let router = builder.build().await.unwrap();
    assert_eq!(kind(run(&router, &fresh(), "insert into entry values (1)").await), Kind::Unavailable);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_subscriber_to_some_tables_answers_only_for_those() {
    let (subscription, router) = Subscription::to("table entry").await;
    subscription.is_measured(&router).await;
    subscription.leaves_the_other_table_to_the_publisher(&router).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_subscriber_does_not_answer_for_a_table_with_a_row_filter() {
    let (subscription, router) = Subscription::to("table entry, other where (id > 10)").await;
    subscription.is_measured(&router).await;
    subscription.leaves_the_other_table_to_the_publisher(&router).await;
}

/// A primary and a standby on which `app` may not call these functions.
async fn refusing(functions: &str) -> (Cluster, Router) {
    let cluster = Cluster::start_in(Yard::new(), Engine::Postgres, 1, &["--autovacuum=off".to_owned()]);
    let database = cluster.database(ENTRIES);
    cluster.primary.admin(&database, &format!("revoke execute on function {functions} from public, pg_monitor"));
    cluster.catch_up();
    let router = pair(cluster.primary.url(&database), cluster.replicas[0].url(&database)).build().await.unwrap();
    (cluster, router)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_marker_from_before_a_group_slept_does_not_count() {
    let (engine, (cluster, router)) = (Engine::Postgres, refusing("pg_last_wal_replay_lsn").await);
    let (standby, database) = (&cluster.replicas[0], status(&router, "main").database.unwrap());
    router.sources().put("r1", Source::new(standby.url(&database)).replica_of("main")).await.unwrap();
    until_read_from(&router, engine, &[standby]).await;
    assert_eq!(status(&router, "r1").servers[0].method, Some("marker"));
    tokio::time::sleep(Duration::from_secs(64)).await;

    standby.pause_replay(true);
    cluster.primary.admin(&database, "insert into entry values (-1)");
    tokio::time::sleep(Duration::from_secs(2)).await;
    assert_eq!(find(&router, engine, &fresh(), -1).await, (cluster.primary.port, true));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_standby_that_refuses_pg_control_system_gets_reads() {
    let (cluster, router) = refusing("pg_control_system").await;
    let standby = &cluster.replicas[0];
    is_measured(&router, standby, "wal", async |holds| standby.pause_replay(holds)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_standby_that_refuses_the_wal_functions_is_measured_by_markers_which_only_writes_cost() {
    let (cluster, router) = refusing(
        "pg_control_system, pg_control_checkpoint, pg_control_recovery, pg_stat_get_wal_receiver, pg_current_wal_lsn, \
         pg_current_wal_insert_lsn, pg_current_wal_flush_lsn, pg_last_wal_replay_lsn, pg_last_wal_receive_lsn",
    )
    .await;
    let (primary, standby) = (&cluster.primary, &cluster.replicas[0]);
    let uses_no_ids = async || {
        let next_id = || primary.admin("postgres", "select txid_snapshot_xmax(txid_current_snapshot())");
        until_read_from(&router, Engine::Postgres, &[standby]).await;
        let before = next_id();
        for _ in 0..20 {
            burst(&router, Engine::Postgres, &fresh(), None).await;
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        assert_eq!(next_id(), before);
    };
    is_measured(&router, standby, "marker", async |holds| standby.pause_replay(holds)).await;
    uses_no_ids().await;

    // A transaction that stays open must not hold the others back, nor pass unseen when it commits.
    let slow = fresh();
    let mut transaction = router.postgres().with(slow.clone()).begin().await.unwrap();
    transaction.execute("insert into entry values (-1)").await.unwrap();
    is_measured(&router, standby, "marker", async |holds| standby.pause_replay(holds)).await;
    uses_no_ids().await;
    standby.pause_replay(true);
    transaction.commit().await.unwrap();
    for _ in 0..10 {
        assert_eq!(burst(&router, Engine::Postgres, &slow, Some(-1)).await, [primary.port].into());
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn after_a_failover_a_login_without_pg_monitor_tells_who_follows_the_new_primary() {
    let cluster = Cluster::start(Engine::Postgres, 3);
    cluster.primary.admin("postgres", "revoke pg_monitor from app");
    let (old, database) = (&cluster.primary, cluster.database(ENTRIES));
    let [new, follower, straggler] = &cluster.replicas[..] else { unreachable!() };
    let with = async |primary: &Server| {
        let builder = pair(primary.url(&database), follower.url(&database));
        builder.source("r2", tolerant(straggler.url(&database))).build().await.unwrap()
    };
    let running = with(old).await;
    until_read_from(&running, Engine::Postgres, &[follower, straggler]).await;

    // The follower is cut off first, so that it cannot get past the point where the timelines part.
    let link = Forwarder::to(&[old.port]);
    follower.follow_at(link.port);
    drop(link);
    new.catch_up_with(old);
    new.promote();
    follower.follow(new);
    // The old timeline runs far ahead, so by its position alone the straggler would seem to hold everything.
    old.admin(&database, "create table ballast as select generate_series(1, 100000)");
    straggler.catch_up_with(old);
    running.sources().put("main", new.url(&database)).await.unwrap();

    for router in [running, with(new).await] {
        is_measured(&router, follower, "wal", async |holds| follower.pause_replay(holds)).await;
        is_never_ready(&router, "r2").await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replica_on_a_named_connection_gets_reads() {
    let cluster = Cluster::start(Engine::MariaDb, 1);
    let (primary, replica, database) = (&cluster.primary, &cluster.replicas[0], cluster.database(ENTRIES));
    let source = format!("master_host = '127.0.0.1', master_port = {}, master_user = 'root'", primary.port);
    let change = format!("change master 'east' to {source}, master_use_gtid = slave_pos");
    replica.admin("mysql", &format!("stop slave; reset slave all; {change}; start slave 'east'"));
    let router = pair(primary.url(&database), replica.url(&database)).build().await.unwrap();
    is_measured(&router, replica, "gtid", async |holds| {
        let change = format!("change master 'east' to master_delay = {}", if holds { 3600 } else { 0 });
        replica.admin("mysql", &format!("stop slave 'east'; {change}; start slave 'east'"));
    })
    .await;
}

async fn a_replica_behind_a_port_mapping_gets_reads_and_another_cluster_s_never_does(engine: Engine) {
    // Both are made by the same steps, as two deployments of one service are. So their server ids are the same too.
    let (ours, theirs) = (Cluster::start(engine, 1), Cluster::start(engine, 1));
    let (replica, database) = (&ours.replicas[0], ours.database(ENTRIES));
    copy(&theirs.primary, &database, ENTRIES);
    let _mappings = [&ours, &theirs].map(|cluster| {
        let mapping = Forwarder::to(&[cluster.primary.port]);
        cluster.replicas[0].follow_at(mapping.port);
        cluster.catch_up();
        mapping
    });
    let builder = pair(ours.primary.url(&database), replica.url(&database));
    let router = builder.source("foreign", tolerant(theirs.replicas[0].url(&database))).build().await.unwrap();
    is_never_ready(&router, "foreign").await;
    let method = if engine == Engine::Postgres { "wal" } else { "gtid" };
    is_measured(&router, replica, method, async |holds| replica.pause_replay(holds)).await;
    is_never_ready(&router, "foreign").await;
    if engine == Engine::Postgres || !is_mysql() {
        until_noted(&router, "foreign", "another cluster").await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn behind_a_port_mapping_a_login_that_may_only_change_rows_proves_a_replica_by_its_first_write() {
    let cluster = Cluster::start(Engine::MariaDb, 1);
    let (primary, replica, database) = (&cluster.primary, &cluster.replicas[0], cluster.database(ENTRIES));
    let mapping = Forwarder::to(&[primary.port]);
    replica.follow_at(mapping.port);
    primary.admin("mysql", "revoke drop on `db%`.* from app");
    cluster.catch_up();
    let router = pair(primary.url(&database), replica.url(&database)).build().await.unwrap();
    // MySQL's GTIDs name their server.
    if !is_mysql() {
        until_noted(&router, "r1", "takes one write").await;
        is_never_ready(&router, "r1").await;
    }
    add(&router, Engine::MariaDb, &fresh()).await;
    until_read_from(&router, Engine::MariaDb, &[replica]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_mariadb_replica_that_ignores_a_table_is_ready_only_for_other_databases() {
    let cluster = Cluster::start(Engine::MariaDb, 1);
    let (primary, replica) = (&cluster.primary, &cluster.replicas[0]);
    let (filtered, whole) = (cluster.database(ENTRIES), cluster.database(ENTRIES));
    let with = async |database| pair(primary.url(database), replica.url(database)).build().await.unwrap();
    let running = with(&filtered).await;
    until_read_from(&running, Engine::MariaDb, &[replica]).await;
    let filter = match is_mysql() {
        true => format!("change replication filter replicate_ignore_table = ({filtered}.entry)"),
        false => format!("set global replicate_ignore_table = '{filtered}.entry'"),
    };
    replica.admin("mysql", &format!("stop replica; {filter}; start replica"));

    for router in [running, with(&filtered).await] {
        assert_eq!(own_writes(&router, Engine::MariaDb).await, [primary.port].into());
        until_noted(&router, "r1", "filter").await;
        is_never_ready(&router, "r1").await;
    }
    let router = with(&whole).await;
    is_measured(&router, replica, "gtid", async |holds| replica.pause_replay(holds)).await;
    let across = run(&router, &fresh(), &format!("select count(*) from {filtered}.entry")).await.unwrap();
    assert_eq!(across.route.source, "main");
}

/// Stops a Galera node's applying of changes until the connection is dropped.
async fn hold_back(node: &Server) -> MySqlConnection {
    let mut root = MySqlConnection::connect(&format!("mysql://root@127.0.0.1:{}", node.port)).await.unwrap();
    root.execute("flush tables with read lock").await.unwrap();
    root
}

#[tokio::test(flavor = "multi_thread")]
async fn galera_nodes_serve_as_replicas() {
    let galera = Galera::start(3);
    let ([first, second, third], database) = ([0, 1, 2].map(|index| &galera.nodes[index]), galera.database(ENTRIES));
    let builder = pair(first.url(&database), second.url(&database));
    let router = builder.source("r2", tolerant(third.url(&database))).build().await.unwrap();
    until_read_from(&router, Engine::MariaDb, &[second, third]).await;
    let mut lock = None;
    is_measured(&router, second, "galera", async |holds| {
        lock = if holds { Some(hold_back(second).await) } else { None };
    })
    .await;
    // A node is writable, but not through a replica's key.
    assert!(run(&router, &Context::using("r1"), "insert into entry values (-1)").await.is_err());
    assert_eq!(first.admin(&database, "select count(*) from entry where id = -1"), "0");
}

#[tokio::test(flavor = "multi_thread")]
async fn galera_nodes_behind_one_writer_address_are_peers() {
    let galera = Galera::start(3);
    let (nodes, database) = (Vec::from_iter(&galera.nodes), galera.database(ENTRIES));
    let ports = Vec::from_iter(nodes.iter().map(|node| node.port));
    let (writer, reader) = (Forwarder::to(&ports), Forwarder::to(&ports));
    let router = pair(writer.url(nodes[0], &database), reader.url(nodes[0], &database)).build().await.unwrap();
    until(&router, "each node takes writers", async || {
        burst(&router, Engine::MariaDb, &Context::using("main"), None).await.len() == 3
    })
    .await;
    for _ in 0..5 {
        own_writes(&router, Engine::MariaDb).await;
    }
    let writer = fresh();
    let id = add(&router, Engine::MariaDb, &writer).await;
    until(&router, "the reader is in use", async || {
        let read = run(&router, &writer, &format!("select count(*) from entry where id = {id}")).await.unwrap();
        assert_eq!(read.rows[0][0], 1);
        read.route.source == "r1"
    })
    .await;
    let servers = status(&router, "main").servers;
    assert!(servers.len() == 3 && servers.iter().all(|server| server.role == "primary"), "{servers:?}");
    assert_has(router.metrics(), "pointsman_primary_moves_total 0\n");
}

async fn assume_lag_gives_reads_to_a_copy_that_cannot_be_measured(engine: Engine) {
    let (cluster, other) = (Cluster::shared(engine), Cluster::start(engine, 0));
    let (primary, copied, database) = (&cluster.primary, &other.primary, cluster.database(ENTRIES));
    copy(copied, &database, ENTRIES);
    let (main, replica) = (primary.url(&database), copied.url(&database));
    is_never_ready(&pair(main.clone(), replica.clone()).build().await.unwrap(), "r1").await;

    let assumed = Source::new(&replica).replica_of("main").assume_lag(Duration::from_millis(300));
    let builder = Router::builder().source("main", main.clone()).source("r1", assumed);
    let router = builder.sticky_window(HOUR).build().await.unwrap();
    until(&router, "it gets reads", async || find(&router, engine, &fresh(), 0).await.0 == copied.port).await;
    let source = status(&router, "r1");
    assert_eq!((source.lag_ms, source.servers[0].method), (Some(300), Some("assumed")));
    assert_eq!(own_writes(&router, engine).await, [primary.port].into());

    let folder = TempDir::new().unwrap();
    let file = format!("[sources.main]\nurl = '{main}'\n[sources.r1]\nurl = '{replica}'\nreplica_of = 'main'\n");
    save(&folder.path().join("pointsman.toml"), format!("{file}assume_lag = '300ms'\n"));
    assert_has(cli(folder.path(), "check --connect").ok(), "assumed");

    // The operator's word is about lag only.
    copied.process.kill();
    until_status(&router, "r1", "it is out", |source| !source.ready).await;
}

/// Ordinary servers answer Aurora's two questions here, so this shows nothing about Aurora itself.
#[tokio::test(flavor = "multi_thread")]
async fn a_stand_in_for_aurora_is_judged_by_the_lag_that_it_reports() {
    let cluster = Cluster::start(Engine::MariaDb, 1);
    let (primary, replica) = (&cluster.primary, &cluster.replicas[0]);
    let database = cluster.database(&format!(
        "{ENTRIES}; create table hosts (server_id varchar(9) primary key, replica_lag_in_milliseconds double); \
         insert into hosts values ('1', 0), ('2', 20)"
    ));
    let [writer, reader] = [primary, replica].map(|server| {
        let address = Forwarder::to(&[server.port]);
        for (from, to) in [
            ("SHOW VARIABLES LIKE 'aurora_server_id'", "SHOW VARIABLES LIKE 'server_id'"),
            ("information_schema.replica_host_status", "hosts"),
        ] {
            address.rewrite(from, &format!("{to:0$}", from.len()));
        }
        address
    });
    let url = |address: &Forwarder| address.url(primary, &database) + "?ssl-mode=disabled";
    let builder = Router::builder().source("main", url(&writer));
    let router = builder.source("r1", Source::new(url(&reader)).replica_of("main")).build().await.unwrap();
    until_read_from(&router, Engine::MariaDb, &[replica]).await;
    assert_eq!(status(&router, "r1").servers[0].method, Some("reported"));

    primary.admin(&database, "update hosts set replica_lag_in_milliseconds = 60000 where server_id = '2'");
    until_status(&router, "r1", "it is too far behind", |source| !source.ready && source.lag_ms >= Some(60_000)).await;
    replica.pause_replay(true);
    assert_eq!(own_writes(&router, Engine::MariaDb).await, [primary.port].into());
}
