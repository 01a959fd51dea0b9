//! The figures that have no peer: how soon things are noticed, and what many tenants cost.
//!
//! `cargo run --release -p pointsman-benches --bin figures`

use std::time::{Duration, Instant};

use futures_util::StreamExt;
use pointsman::internals::StatementCache;
use pointsman::{Access, Catalog, Context, Dialect, Router, Source};
use pointsman_benches::{Series, decide, idle_router, nanoseconds};
use pointsman_tests::guests::Guest;
use pointsman_tests::servers::{Cluster, Engine, Forwarder};
use pointsman_tests::{eventually, resident_bytes};

const BUDGET: u32 = 50;

fn row(what: &str, figure: String) {
    println!("| {what} | {figure} |");
}

async fn milliseconds(rounds: usize, mut work: impl AsyncFnMut(usize) -> Duration) -> String {
    let mut times = Series::default();
    for round in 0..rounds {
        times.0.push(work(round).await.as_secs_f64() * 1e3);
    }
    times.show(if times.median() < 10.0 { 1 } else { 0 }) + " ms"
}

#[tokio::main]
async fn main() {
    println!("| what | median (lowest to highest) |\n|---|---|");
    sqlite_tenants().await;
    large_tables().await;
    hard_statements().await;
    edits().await;
    let cluster = Cluster::start(Engine::Postgres, 1);
    replica_faults(&cluster).await;
    silent_primary(&cluster).await;
    fleet(&cluster).await;
    postgres_tenants(&cluster).await;
}

/// Has 64 tasks visit every tenant once, and returns the most connections that `count` saw.
async fn visit(router: &Router, tenants: &[String], count: impl Fn() -> usize + Send + Sync) -> usize {
    let ask = async |name| {
        drop(router.untyped().run_with(Context::tenant(name), "select 1").await.expect("it waits its turn"))
    };
    let is_done = std::sync::atomic::AtomicBool::new(false);
    tokio::task::block_in_place(|| {
        std::thread::scope(|scope| {
            let counts =
                std::iter::repeat_with(&count).take_while(|_| !is_done.load(std::sync::atomic::Ordering::Relaxed));
            let peak = scope.spawn(|| counts.inspect(|_| std::thread::sleep(Duration::from_millis(2))).max());
            tokio::runtime::Handle::current()
                .block_on(futures_util::stream::iter(tenants).for_each_concurrent(64, ask));
            is_done.store(true, std::sync::atomic::Ordering::Relaxed);
            peak.join().expect("it counts").unwrap_or(0)
        })
    })
}

async fn sqlite_tenants() {
    let folder = tempfile::tempdir().expect("a temporary folder");
    let template = Source::new(format!("sqlite:{}/{{key}}.db?mode=rwc", folder.path().display()))
        .idle_timeout(Duration::from_secs(3600));
    let router = Router::builder()
        .catalog(Catalog::template(template).max_connections(BUDGET))
        .build()
        .await
        .expect("it builds");
    let tenants: Vec<String> = (0..10_500).map(|n| format!("t{n}")).collect();
    let open_files = || {
        let links = std::fs::read_dir("/proc/self/fd")
            .expect("this needs Linux")
            .flatten()
            .filter_map(|entry| entry.path().read_link().ok());
        links.filter(|target| target.starts_with(folder.path())).count()
    };
    visit(&router, &tenants[..500], open_files).await;
    let before = resident_bytes();
    row(
        &format!("10,000 SQLite tenants on a budget of {BUDGET}: most files open"),
        visit(&router, &tenants[500..], open_files).await.to_string(),
    );
    row(
        "memory for each tenant whose connections are closed",
        format!("{:.1} KiB", resident_bytes().saturating_sub(before) as f64 / 1024e4),
    );
}

async fn postgres_tenants(cluster: &Cluster) {
    let tenants: Vec<String> = (0..200).map(|_| cluster.database("")).collect();
    let router = Router::builder()
        .catalog(Catalog::template(cluster.primary.url("{key}")).max_connections(BUDGET))
        .build()
        .await
        .expect("it builds");
    let peak = visit(&router, &[tenants.as_slice(); 5].concat(), || cluster.primary.connections("db%")).await;
    row(
        &format!("200 PostgreSQL tenants on a budget of {BUDGET}: most connections, by the server's count"),
        peak.to_string(),
    );
}

async fn large_tables() {
    let (few, many) = (idle_router(8).await, idle_router(9_998).await);
    let time = |router: &Router, tenants: usize, active: usize| {
        // As many contexts for both, so that only the table differs.
        let contexts: Vec<Context> =
            (0..active).map(|_| Context::tenant(format!("t{}", fastrand::usize(..tenants)))).collect();
        let mut contexts = contexts.iter().cycle();
        nanoseconds(200_000, || _ = contexts.next().map(|context| decide(router, context)))
    };
    for (what, active) in [("100 tenants in use", 100), ("every tenant in use", 30_000)] {
        let ratios = Series((0..15).map(|_| time(&many, 9_998, active) / time(&few, 8, active)).collect());
        row(&format!("a decision with 10,000 sources over one with 10, {what}"), ratios.show(2));
    }
}

async fn hard_statements() {
    let hard = [
        ("of 10 MB", format!("select '{}'", "x".repeat(10_000_000))),
        ("nested 10,000 deep", format!("select {}1{}", "(".repeat(10_000), ")".repeat(10_000))),
    ];
    for (what, sql) in hard {
        let read = async |_| {
            let start = Instant::now();
            assert_eq!(StatementCache::default().access(&sql, Dialect::Postgres), Access::Unknown);
            start.elapsed()
        };
        row(&format!("finding a statement {what} unknown"), milliseconds(5, read).await);
    }
}

async fn edits() {
    let folder = tempfile::tempdir().expect("a temporary folder");
    let file = folder.path().join("pointsman.toml");
    let save =
        |n| std::fs::write(&file, format!("[sources.main]\nurl = 'sqlite:{n}.db?mode=rwc'")).expect("it is ours");
    save(99);
    let router = Router::from_file(&file).await.expect("it builds");
    let edit = async |n| {
        save(n);
        eventually("it is applied", || async {
            router.sources().list()[0].database.as_ref().is_some_and(|path| path.ends_with(&format!("/{n}.db")))
        })
        .await
    };
    row("an edit of the file takes effect after", milliseconds(5, edit).await);
}

async fn replica_faults(cluster: &Cluster) {
    let (database, replica) = (cluster.database("create table t (n int)"), &cluster.replicas[0]);
    let router = cluster.builder(&database).build().await.expect("it builds");
    let is_ready = |wanted| {
        let router = &router;
        eventually("the replica's health is seen", move || async move { router.sources().list()[1].ready == wanted })
    };
    for fault in ["killed", "frozen", "lagging"] {
        let leave = async |_| {
            is_ready(true).await;
            match fault {
                "killed" => replica.process.signal("KILL"),
                "frozen" => replica.process.signal("STOP"),
                _ => replica.pause_replay(true),
            }
            let start = Instant::now();
            router.untyped().run("insert into t values (1)").await.expect("the primary is up");
            is_ready(false).await;
            let took = start.elapsed();
            replica.process.kill();
            replica.start();
            took
        };
        row(&format!("a {fault} replica leaves its group after"), milliseconds(3, leave).await);
    }
    router.close().await;
}

async fn silent_primary(cluster: &Cluster) {
    let (database, primary) = (cluster.database("create table t (n int)"), &cluster.primary);
    let wait = async |_| {
        let address = Forwarder::to(&[primary.port]);
        let router = Router::builder().source("main", address.url(primary, &database)).build().await;
        let db = router.expect("it builds").postgres();
        let write = || sqlx::query("insert into t values (1)").execute(&db);
        write().await.expect("the primary is up");
        address.silence();
        let start = Instant::now();
        write().await.expect_err("nothing answers");
        start.elapsed()
    };
    row("a statement on a silent primary fails after", milliseconds(3, wait).await);
}

async fn fleet(cluster: &Cluster) {
    let url = cluster.primary.url(&cluster.database(""));
    let hosts = futures_util::future::try_join_all(
        [(); 3].map(|()| Router::builder().source("main", &url).fleet("main").build()),
    )
    .await
    .expect("they build");
    let spread = async |n: usize| {
        let reason = n.to_string();
        hosts[n % 3].policies().upload(Guest::named(&reason)).await.expect("it is accepted");
        let says_it = async |host: &Router| {
            host.explain(Context::new(), "select 1").await.is_ok_and(|route| route.reason == reason)
        };
        eventually("all run it", || async {
            futures_util::future::join_all(hosts.iter().map(says_it)).await == [true; 3]
        })
        .await
    };
    row("a compiled upload is live on all of three hosts after", milliseconds(9, spread).await);
    futures_util::future::join_all(hosts.iter().map(Router::close)).await;
}
