//! A group that is not probed still comes back for whoever needs it.

use pointsman_tests::servers::Forwarder;

use crate::readers::{ENTRIES, add, find, until, until_read_from};
use crate::support::*;

on_both_servers!(
    a_primary_is_ready_again_after_an_outage_with_no_query,
    a_policy_that_asks_for_a_lazy_group_s_members_wakes_it,
    probes_outlive_the_runtime_of_the_query_that_woke_them,
);

fn lazy_pair(cluster: &Cluster, database: &str) -> Builder {
    let lazy = |url| Source::new(url).lazy(true);
    let replica = lazy(cluster.replicas[0].url(database)).replica_of("main");
    Router::builder().source("main", lazy(cluster.primary.url(database))).source("r1", replica)
}

async fn a_primary_is_ready_again_after_an_outage_with_no_query(engine: Engine) {
    let cluster = Cluster::shared(engine);
    let (primary, database) = (&cluster.primary, cluster.database(""));
    let address = Forwarder::to(&[primary.port]);
    let source = Source::new(address.url(primary, &database)).acquire_timeout(Duration::from_secs(2));
    let router = Router::builder().source("main", source).build().await.unwrap();
    address.lead_to(&[]);
    address.cut();
    run(&router, &fresh(), "select 1").await.unwrap_err();
    assert!(!status(&router, "main").ready);

    address.lead_to(&[primary.port]);
    until(&router, "it is ready", async || status(&router, "main").ready).await;
}

async fn a_policy_that_asks_for_a_lazy_group_s_members_wakes_it(engine: Engine) {
    let cluster = Cluster::shared(engine);
    let builder =
        lazy_pair(cluster, &cluster.database("")).source("elsewhere", cluster.primary.url(&cluster.database("")));
    let router = builder.default_source("main").build().await.unwrap();
    // It takes `main` only if that has a ready replica. The second member's `ready` is 38 bytes into the list.
    let policy = Guest {
        imports: r#"(import "pointsman:policy/host@1.0.0" "members" (func $members (param i32 i32 i32)))"#,
        with_caller: "(call $members (i32.const 64) (i32.const 4) (i32.const 128))
            (if (i32.load8_u offset=38 (i32.load (i32.const 128))) (then (return (call $group (i32.const 64) (i32.const 4)))))
            (return (call $source (local.get $caller) (local.get $caller_length)))",
        ..Guest::default()
    };
    router.policies().upload(policy.build()).await.unwrap();
    until(&router, "the policy takes the group", async || {
        run(&router, &fresh().with_caller("elsewhere"), "select 1").await.unwrap().route.source == "r1"
    })
    .await;
}

async fn probes_outlive_the_runtime_of_the_query_that_woke_them(engine: Engine) {
    let cluster = Cluster::start(engine, 1);
    let router = lazy_pair(&cluster, &cluster.database(ENTRIES)).build().await.unwrap();
    let job = router.clone();
    let wake = move || tokio::runtime::Runtime::new().unwrap().block_on(job.explain(fresh(), "select 1")).map(drop);
    tokio::task::block_in_place(|| std::thread::spawn(wake).join()).unwrap().unwrap();

    until_read_from(&router, engine, &[&cluster.replicas[0]]).await;
    cluster.replicas[0].pause_replay(true);
    let id = add(&router, engine, &fresh()).await;
    until(&router, "`max_lag` holds", async || find(&router, engine, &fresh(), id).await.1).await;
}
