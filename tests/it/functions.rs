//! What PostgreSQL says of its functions decides where a read runs, and whether it is sent twice.

use pointsman::{Access, NoReplica};
use pointsman_tests::servers::Forwarder;
use sqlx::Executor;

use crate::support::*;

const SCHEMA: &str = "create table audit (note text); create extension pg_trgm; create schema reports;
    create type pair as (one int, two int);
    create function twice(int) returns int immutable language sql as 'select 2 * $1';
    create function reports.audited() returns bigint stable language sql as 'select count(*) from audit';
    create function pair_of(int) returns pair stable language sql as 'select $1, $1';
    create function mixed(int) returns int stable language sql as 'select 1';
    create function reports.mixed(text) returns int volatile language sql as 'select 1';
    create function note(text) returns int volatile language sql as 'insert into audit values ($1) returning 1';
    create function sly(text) returns int stable language plpgsql as 'begin return note($1); end';
    create function step(int, int) returns int volatile language sql as 'select $1 + $2';
    create aggregate total(int) (sfunc = step, stype = int, initcond = 0);
    create function log(text) returns int volatile language sql as 'insert into audit values ($1) returning 1';
    create function floor(text) returns int volatile language sql as 'select 1'";

async fn source_of(router: &Router, sql: &str) -> String {
    run(router, &fresh(), sql).await.unwrap_or_else(|error| panic!("{sql}: {error}")).route.source
}

async fn until_on(router: &Router, source: &str, sql: &str) {
    let is_there = || async { router.explain(fresh(), sql).await.unwrap().source == source };
    eventually(&format!("{sql} goes to {source}"), is_there).await;
}

fn with_replica(cluster: &Cluster, database: &str, primary: String) -> Builder {
    let replica = Source::new(cluster.replicas[0].url(database)).replica_of("main").max_lag(Duration::from_secs(3600));
    Router::builder().source("main", primary).source("r1", replica)
}

async fn ready(builder: Builder) -> Router {
    let router = builder.build().await.unwrap();
    until_on(&router, "r1", "select twice(1)").await;
    router
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replica_runs_a_name_whose_every_overload_is_stable() {
    let cluster = Cluster::shared(Engine::Postgres);
    let database = cluster.database(SCHEMA);
    let builder = with_replica(cluster, &database, cluster.primary.url(&database));
    let router = ready(builder.source("acme", Source::within("main").tenant("acme").schema("public"))).await;
    for sql in [
        "select twice(1), random(), count(*) from audit",
        "select * from reports.audited()",
        "select (pair_of(1)).two, (1).twice",
        "select similarity(note, 'a') from audit where note % 'a' order by note <-> 'a'",
        "select int4pl(1, 2), pg_catalog.log(10.0)",
    ] {
        let route = run(&router, &fresh(), sql).await.unwrap().route;
        assert_eq!((&*route.source, route.access), ("r1", Access::Unknown), "{sql}");
    }
    for sql in [
        "select mixed(1)",
        "select total(1)",
        "select ('a'::text).note",
        "select twice(1) from audit for update",
        "select twice(1), pg_backend_pid()",
        "select twice(1), current_setting('port')",
        "select twice(1) from pg_stat_activity",
        "select inet_client_port()",
        "select pg_stat_get_numscans(1)",
        "select txid_current_if_assigned()",
        "select pg_walfile_name('0/1000000')",
        "select log(10.0)",
        "select floor('a'::text)",
        "select (row('a')).note",
    ] {
        assert_eq!(router.explain(fresh(), sql).await.unwrap().source, "main", "{sql}");
    }
    for context in [fresh(), fresh().with_tenant("acme")] {
        let standby = sqlx::query_scalar::<_, bool>("select pg_is_in_recovery() where twice($1) = 2").bind(1);
        assert!(standby.fetch_one(&router.postgres().with(context)).await.unwrap());
    }
    // The replica refuses the write that it hides.
    assert_eq!(source_of(&router, "select sly('once')").await, "main");
    assert_eq!(cluster.primary.admin(&database, "select count(*) from audit where note = 'once'"), "1");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_session_reads_what_a_volatile_overload_wrote_and_stable_calls_do_not_hold_it() {
    let cluster = Cluster::start(Engine::Postgres, 1);
    let database = cluster.database(SCHEMA);
    let router =
        ready(with_replica(&cluster, &database, cluster.primary.url(&database)).no_replica(NoReplica::Error)).await;
    cluster.replicas[0].pause_replay(true);
    let (alone, within) = (fresh(), fresh());
    run(&router, &alone, "select log('alone'::text)").await.unwrap();
    assert_eq!(value(&router, &alone, "select reports.audited()").await, 1);
    let mut transaction = router.postgres().with(within.clone()).transaction().await.unwrap();
    transaction.execute("select log('within'::text)").await.unwrap();
    transaction.commit().await.unwrap();
    assert_eq!(value(&router, &within, "select reports.audited()").await, 2);
    assert_eq!(value(&router, &fresh(), "select reports.audited()").await, 0);

    // If each counted as a write, the replica would never catch up with them.
    cluster.replicas[0].pause_replay(false);
    let mut tries = 0..100_000;
    while run(&router, &alone, "select twice(1)").await.unwrap().route.source == "main" {
        tries.next().expect("it comes back to the replica");
    }
    cluster.replicas[0].shut_down();
    eventually("it is seen to be down", || async { !status(&router, "r1").ready }).await;
    assert_eq!(source_of(&router, "select twice(1)").await, "main");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_change_of_functions_is_followed_whoever_makes_it() {
    let cluster = Cluster::shared(Engine::Postgres);
    let database = cluster.database(SCHEMA);
    let router = ready(with_replica(cluster, &database, cluster.primary.url(&database))).await;
    run(&router, &fresh(), "alter function twice volatile").await.unwrap();
    assert_eq!(source_of(&router, "select twice(1)").await, "main");
    let mut transaction = router.postgres().transaction().await.unwrap();
    until_on(&router, "r1", "select pair_of(1)").await;
    transaction.execute("alter function pair_of volatile").await.unwrap();
    until_on(&router, "r1", "select reports.audited()").await;
    transaction.commit().await.unwrap();
    assert_eq!(source_of(&router, "select pair_of(1)").await, "main");

    let outside = "create function newer() returns int stable language sql as 'select 1'; \
        create function upper(int) returns int volatile language sql as 'select 1'";
    cluster.primary.admin(&database, outside);
    until_on(&router, "r1", "select newer()").await;
    assert_eq!(source_of(&router, "select newer()").await, "r1");
    assert_eq!(source_of(&router, "select upper(1)").await, "main");
}

#[derive(Clone, Copy, Debug)]
enum Handle {
    Typed,
    Held,
    Untyped,
}

/// Whether a call of `function`, whose first reply is lost, succeeds all the same.
async fn survives_a_lost_reply(
    router: &Router,
    forwarder: &Forwarder,
    handle: Handle,
    function: &str,
    note: &str,
) -> bool {
    // It has just written, so it reads from the primary.
    let context = fresh();
    let held = router.postgres().with(context.clone()).acquire().await.unwrap();
    let (db, sql) = (router.postgres().with(context.clone()), format!("select {function}('{note}'::text)"));
    forwarder.lose_reply_to(note);
    let succeeded = match handle {
        Handle::Typed => db.fetch_one(AssertSqlSafe(sql)).await.is_ok(),
        Handle::Held => db.connection().await.unwrap().fetch_one(AssertSqlSafe(sql)).await.is_ok(),
        Handle::Untyped => run(router, &context, &sql).await.is_ok(),
    };
    drop(held);
    succeeded
}

#[tokio::test(flavor = "multi_thread")]
async fn a_primary_gets_a_call_twice_only_if_it_is_known_to_be_harmless() {
    let cluster = Cluster::shared(Engine::Postgres);
    for has_replica in [false, true] {
        let (database, forwarder) = (cluster.database(SCHEMA), Forwarder::to(&[cluster.primary.port]));
        let url = forwarder.url(&cluster.primary, &database);
        let router = match has_replica {
            true => ready(with_replica(cluster, &database, url)).await,
            false => Router::builder().source("main", url).build().await.unwrap(),
        };
        // Newer than anything that the host has been told.
        cluster.primary.admin(&database, "create function sqrt(text) returns int language sql as 'select note($1)'");
        for function in ["sqrt", "log", "sly", "upper"] {
            for handle in [Handle::Typed, Handle::Held, Handle::Untyped] {
                let note = format!("{function}-{handle:?}");
                let survives = survives_a_lost_reply(&router, &forwarder, handle, function, &note).await;
                let rows =
                    cluster.primary.admin(&database, &format!("select count(*) from audit where note = '{note}'"));
                assert_eq!((survives, &*rows), if function == "upper" { (true, "0") } else { (false, "1") }, "{note}");
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn functions_that_are_not_known_stay_on_the_primary_and_are_sent_once() {
    let cluster = Cluster::shared(Engine::Postgres);
    for is_turned_off in [true, false] {
        let (database, forwarder) = (cluster.database(SCHEMA), Forwarder::to(&[cluster.primary.port]));
        if !is_turned_off {
            cluster.primary.admin(&database, "revoke select on pg_aggregate from public");
        }
        cluster.primary.admin(&database, &format!("create role {database} login password 'pw'"));
        let url = format!("postgres://{database}:pw@127.0.0.1:{}/{database}", forwarder.port);
        let builder = with_replica(cluster, &database, url).look_up_functions(!is_turned_off).read_function("lower");
        let router = builder.build().await.unwrap();
        until_on(&router, "r1", "select upper('a')").await;
        assert_eq!(source_of(&router, "select twice(1)").await, "main");
        assert!(!survives_a_lost_reply(&router, &forwarder, Handle::Typed, "upper", "marked").await);
        assert!(survives_a_lost_reply(&router, &forwarder, Handle::Typed, "lower", "marked").await);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_primary_that_is_away_after_a_lost_reply_is_asked_when_it_is_back() {
    let cluster = Cluster::shared(Engine::Postgres);
    let (database, forwarder) = (cluster.database(SCHEMA), Forwarder::to(&[cluster.primary.port]));
    let router = Router::builder().source("main", forwarder.url(&cluster.primary, &database)).build().await.unwrap();
    // The first leaves an answer that the second would be judged by.
    for (function, count) in [("upper", "0"), ("sqrt", "1")] {
        let define = format!("create function {function}(text) returns int language sql as 'select note($1)'");
        let _ = (count == "1").then(|| cluster.primary.admin(&database, &define));
        value(&router, &fresh(), "select 1").await;
        let accepted = forwarder.accepted();
        forwarder.lead_to(&[]);
        forwarder.lose_reply_to("marked");
        let (context, sql) = (fresh(), format!("select {function}('marked'::text)"));
        let (outcome, ()) = tokio::join!(run(&router, &context, &sql), async {
            eventually("it has tried to ask", || async { forwarder.accepted() > accepted + 1 }).await;
            forwarder.lead_to(&[cluster.primary.port]);
        });
        assert_eq!(
            (outcome.is_ok(), &*cluster.primary.admin(&database, "select count(*) from audit")),
            (count == "0", count)
        );
    }
}
