//! Pointsman beside its peers. Run it through `benches/compare`.

use std::time::{Duration, Instant};

use pointsman::{Context, Router, Source};
use pointsman_benches::bare::Bare;
use pointsman_benches::peers::{Extism, Proxy};
use pointsman_benches::transactions::{self, Measured, Who};
use pointsman_benches::work::{Contender, ROWS, TASKS, Work, alternate, pool, round, schema, source};
use pointsman_benches::{Figure, Series, decide, idle_router, nanoseconds, policies, reader, tenants};
use pointsman_tests::servers::{Cluster, Engine};
use serde_json::json;

/// Many short rounds, since a shared machine's speed can halve from one second to the next.
const ROUNDS: usize = 33;
/// For the figures that have no target.
const FEWER_ROUNDS: usize = 15;

#[derive(Default)]
struct Report {
    /// Only the ratios with a target are wanted.
    is_json: bool,
    ratios: Vec<(&'static str, Series, &'static str)>,
    rates: Vec<(String, Series)>,
    others: Vec<(String, String)>,
    /// On PostgreSQL, and on MariaDB.
    transactions: [Vec<Measured>; 2],
    tenants: Vec<Figure>,
    policies: Vec<Figure>,
}

impl Report {
    fn compare(&mut self, what: &str, rates: &[Series]) {
        let [ours, default, tuned] = rates else { panic!("it takes three") };
        self.others.push((format!("{what}, over the default pool"), ours.over(default).show(2)));
        self.others.push((format!("{what}, over the tuned pool"), ours.over(tuned).show(2)));
    }

    fn print(&self) {
        if self.is_json {
            let mut ratios: serde_json::Map<_, _> =
                self.ratios.iter().map(|(name, series, _)| (name.to_string(), series.median().into())).collect();
            for (all, engine) in self.transactions.iter().zip(["", "_mysql"]) {
                for Measured { case, on_loopback, with_delay, .. } in all {
                    ratios.insert(format!("{}{engine}", case.name), on_loopback.median().into());
                    ratios.insert(format!("{}{engine}_delayed", case.name), with_delay.median().into());
                }
            }
            ratios.extend(
                self.tenants
                    .iter()
                    .chain(&self.policies)
                    .map(|figure| (figure.name.into(), figure.series.median().into())),
            );
            return println!("{}", json!({ "ratios": ratios }));
        }
        self.print_transactions();
        print_figures("tenants that share a database", &self.tenants);
        print_figures("keys and maps", &self.policies);
        if self.ratios.is_empty() {
            return;
        }
        println!("| ratio | median (lowest to highest) | target |\n|---|---|---|");
        self.ratios.iter().for_each(|(name, series, target)| println!("| `{name}` | {} | {target} |", series.show(2)));
        println!("\n| contender | queries a second |\n|---|---|");
        self.rates.iter().for_each(|(name, series)| println!("| {name} | {} |", series.show(0)));
        println!("\n| also | |\n|---|---|");
        self.others.iter().for_each(|(name, value)| println!("| {name} | {value} |"));
    }

    fn print_transactions(&self) {
        let engines = ["PostgreSQL", "MariaDB"].into_iter().enumerate();
        for (index, engine) in engines.filter(|(index, _)| !self.transactions[*index].is_empty()) {
            println!(
                "| {engine} | over | round trips | on loopback | target | with 1 ms each way |\n|---|---|---|---|---|---|"
            );
            for Measured { case, round_trips: [ours, theirs], on_loopback, with_delay } in &self.transactions[index] {
                let peer = match case.peer {
                    Who::Tuned => "tuned pool",
                    Who::Deadpool => "deadpool-postgres",
                    Who::Held => "held connections",
                    _ => "default pool",
                };
                let target = case.target.map(|targets| targets[index].to_string()).unwrap_or_default();
                let (work, near, far) = (case.work, on_loopback.show(2), with_delay.median());
                println!("| {work} | {peer} | {ours:.1} and {theirs:.1} | {near} | {target} | {far:.2} |");
            }
            println!();
        }
    }
}

fn print_figures(heading: &str, figures: &[Figure]) {
    if !figures.is_empty() {
        println!("| {heading} | median (lowest to highest) | target |\n|---|---|---|");
        for Figure { what, series, target, .. } in figures {
            let value = if let [only] = series.0[..] { format!("{only:.2}") } else { series.show(2) };
            println!("| {what} | {value} | {target} |");
        }
        println!();
    }
}

#[tokio::main]
async fn main() {
    let arguments: Vec<String> = std::env::args().collect();
    let [_, extism, plugin, binary, flags @ ..] = &arguments[..] else { panic!("run this through benches/compare") };
    let (is_json, names) = (flags == ["--json"], flags.get(1..).filter(|_| flags[0] == "--only"));
    let mut report = Report { is_json, ..Report::default() };
    let start_up = tokio::spawn(start_up()).await.expect("it starts");
    let is_wanted =
        |name: &str| names.is_none_or(|names| names.is_empty() || names.iter().any(|wanted| wanted == name));
    if is_wanted("tenants") {
        eprintln!("Tenants that share a database...");
        report.tenants = tenants::measure().await;
    }
    if is_wanted("policies") {
        eprintln!("Keys and maps...");
        report.policies = policies::measure().await;
    }
    for (index, engine) in [Engine::Postgres, Engine::MariaDb].into_iter().enumerate() {
        eprintln!("Transactions on {engine:?}...");
        report.transactions[index] = transactions::measure(engine, is_wanted).await;
    }
    if names.is_some() {
        return report.print();
    }
    postgres(&mut report).await;
    mariadb(&mut report).await;
    decisions(&mut report, Extism::start(extism, plugin).expect("the Extism peer starts")).await;
    if !report.is_json {
        sqlite(&mut report).await;
        report.others.extend(start_up);
        let size = std::fs::metadata(binary).expect("it is built").len();
        report.others.push(("size of the `pointsman` binary".into(), format!("{:.0} MB", size as f64 / 1e6)));
    }
    report.print();
}

/// First, while nothing has been compiled or allocated.
async fn start_up() -> [(String, String); 2] {
    let (start, before) = (Instant::now(), pointsman_tests::resident_bytes());
    let router = Router::builder().build().await.expect("it builds");
    router.untyped().run("select 1").await.expect("it answers");
    let grown = pointsman_tests::resident_bytes() - before;
    [
        ("start-up to first answer, compiling `standard`".into(), format!("{} ms", start.elapsed().as_millis())),
        ("resident memory that this adds, code included".into(), format!("{:.0} MB", grown as f64 / 1e6)),
    ]
}

async fn router(primary: &str, replica: Source) -> Router {
    let router = Router::builder()
        .source("main", source(primary))
        .source("r1", replica.replica_of("main"))
        .build()
        .await
        .expect("it builds");
    pointsman_tests::eventually("the replica is ready", || async { router.sources().list()[1].ready }).await;
    router
}

async fn postgres(report: &mut Report) {
    eprintln!("PostgreSQL...");
    let cluster = Cluster::start(Engine::Postgres, 1);
    let database = cluster.database(&format!("{}; analyze items", schema(&format!("generate_series(1, {ROWS}) seq"))));
    let (primary, replica) = (cluster.primary.url(&database), cluster.replicas[0].url(&database));
    let (pgbouncer, pgpool) = (Proxy::pgbouncer(&cluster, &database).await, Proxy::pgpool(&cluster, &database).await);
    let pooled = async |url: &str, is_tuned| reader!(pool::<sqlx::Postgres>(url, is_tuned).await, "$1");

    let routed = router(&primary, source(&replica)).await;
    let ours = reader!(routed.postgres(), "$1");
    let pinging = reader!(router(&primary, source(&replica).always_ping(true)).await.postgres(), "$1");
    // Every peer reads from the replica, as the router does.
    let (default, tuned) = (pooled(&replica, false).await, pooled(&replica, true).await);
    let holders = pool::<sqlx::Postgres>(&replica, true).await;
    let held = reader!(holders.clone(), "$1", |pool| pool.acquire().await.unwrap(), |db| &mut *db);
    // The limit for anything that asks the policy about each query.
    let deciding =
        reader!((holders, idle_router(0).await), "$1", |shared| (shared.0.acquire().await.unwrap(), shared.1), |db| {
            decide(&db.1, &Context::new());
            &mut *db.0
        });
    let (bounced, split) = (pooled(&pgbouncer.url, true).await, pooled(&pgpool.url, true).await);

    let readers: [&dyn Fn(Work) -> Contender; 8] =
        [&ours, &default, &tuned, &held, &bounced, &split, &pinging, &deciding];
    let rates = alternate(&readers.map(|reader| reader(Work::Select)), TASKS, ROUNDS).await;
    let targets = [
        ("vs_sqlx_default", "at least 1.7"),
        ("vs_sqlx_tuned", "at least 1.2"),
        ("vs_held", "at least 0.85"),
        ("vs_pgbouncer", "at least 1.7"),
        ("vs_pgpool", "at least 2.5"),
    ];
    report.ratios.extend(
        targets.into_iter().zip(&rates[1..]).map(|((name, target), theirs)| (name, rates[0].over(theirs), target)),
    );
    report.compare("with `always_ping`", &[6, 1, 2].map(|index| rates[index].clone()));
    report
        .others
        .push(("held connections with a decision, over those without".into(), rates[7].over(&rates[3]).show(2)));
    let names = [
        "Pointsman",
        "default `PgPool`",
        "tuned `PgPool`",
        "held connections",
        "PgBouncer",
        "Pgpool-II",
        "Pointsman with `always_ping`",
        "held connections, with a decision before each query",
    ];
    report.rates.extend(names.map(str::to_owned).into_iter().zip(rates));
    drop((pinging, deciding, held, bounced, split, pgbouncer, pgpool));

    if !report.is_json {
        for (what, work, tasks) in [
            ("1 task", Work::Select, 1),
            ("256 tasks", Work::Select, 256),
            ("a new literal in each statement", Work::NewLiteral, TASKS),
            ("a new name in each statement", Work::NewShape, TASKS),
        ] {
            report.compare(what, &alternate(&[ours(work), default(work), tuned(work)], tasks, FEWER_ROUNDS).await);
        }
    }
    let ours = ours(Work::Select);
    let p99 = async |swaps, replica, rounds| under_change(&routed, &ours, swaps, replica, rounds).await;
    report.ratios.push(("p99_under_change", p99(true, Some(&replica), 9).await, "at most 1.2"));
    if !report.is_json {
        report.others.push(("p99 with only the policy swaps".into(), p99(true, None, 3).await.show(2)));
        report.others.push(("p99 with only the source changes".into(), p99(false, Some(&replica), 3).await.show(2)));
    }
}

/// Each second, a policy that has to be compiled goes live, and the replica gets a new pool.
async fn under_change(
    router: &Router,
    ours: &Contender,
    swaps: bool,
    replica: Option<&String>,
    rounds: usize,
) -> Series {
    let p99 = async || round(ours, TASKS, Duration::from_secs(2)).await.1.quantile(0.99);
    let mut ratios = Series::default();
    for _ in 0..rounds {
        let changes = async {
            let mut seconds = tokio::time::interval(Duration::from_secs(1));
            for change in [fastrand::u64(..), fastrand::u64(..)] {
                seconds.tick().await;
                if swaps {
                    // A custom section makes it a module that has not been seen.
                    let standard = include_bytes!("../../../host/builtins/standard.wasm");
                    let module = [&standard[..], &[0, 10, 1, b'n'], &change.to_le_bytes()].concat();
                    router.policies().upload(module).await.expect("it is accepted");
                }
                if let Some(url) = replica {
                    let changed = source(&format!("{url}?application_name=v{change}")).replica_of("main");
                    router.sources().put("r1", changed).await.expect("it is accepted");
                }
            }
        };
        let calm = p99().await;
        ratios.0.push(tokio::join!(p99(), changes).0 / calm);
    }
    ratios
}

async fn mariadb(report: &mut Report) {
    eprintln!("MariaDB...");
    let cluster = Cluster::start(Engine::MariaDb, 1);
    let database = cluster.database(&schema(&format!("seq_1_to_{ROWS}")));
    let (primary, replica) = (cluster.primary.url(&database), cluster.replicas[0].url(&database));
    let pooled = async |url: &str, is_tuned| reader!(pool::<sqlx::MySql>(url, is_tuned).await, "?");
    let ours = reader!(router(&primary, source(&replica)).await.mysql(), "?");
    let rates = alternate(&[ours(Work::Select), pooled(&replica, false).await(Work::Select)], TASKS, ROUNDS).await;
    report.ratios.push(("vs_sqlx_default_mysql", rates[0].over(&rates[1]), "at least 1.5"));
    report.rates.extend(["Pointsman on MariaDB".into(), "default `MySqlPool`".into()].into_iter().zip(rates));
}

async fn sqlite(report: &mut Report) {
    let folder = tempfile::tempdir().expect("a temporary folder");
    let url = format!("sqlite:{}/items.db?mode=rwc", folder.path().display());
    let routed = router(&url, source(&url)).await;
    let numbers = format!(
        "(with recursive n(seq) as (select 1 union all select seq + 1 from n where seq < {ROWS}) select * from n)"
    );
    routed.untyped().run(&schema(&numbers)).await.expect("it is filled");
    let pooled = async |is_tuned| reader!(pool::<sqlx::Sqlite>(&url, is_tuned).await, "?");
    let ours = reader!(routed.sqlite(), "?")(Work::Select);
    let contenders = [ours, pooled(false).await(Work::Select), pooled(true).await(Work::Select)];
    report.compare("SQLite", &alternate(&contenders, TASKS, FEWER_ROUNDS).await);
}

async fn decisions(report: &mut Report, mut extism: Extism) {
    const CALLS: u32 = 40_000;
    eprintln!("Decisions...");
    let (router, mut bare) = (idle_router(0).await, [(); 2].map(|()| Bare::new().expect("it loads")));
    let decisions = || {
        let context = Context::new().with_session(pointsman::Session::new());
        nanoseconds(CALLS, || _ = decide(&router, &context))
    };
    // The time of a decision on each of so many threads, from the first start to the last end.
    let on_threads = |threads| {
        nanoseconds(1, || std::thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(decisions)))))
            / f64::from(CALLS)
    };
    let [mut one, mut two, mut call, mut both, mut plugin] = [(); 5].map(|()| Series::default());
    on_threads(2);
    for _ in 0..5 * ROUNDS {
        one.0.push(on_threads(1));
        call.0.push(nanoseconds(CALLS, || bare[0].call()));
        two.0.push(on_threads(2) / 2.0);
        both.0.push(
            nanoseconds(1, || {
                std::thread::scope(|scope| {
                    bare.iter_mut().for_each(|bare| drop(scope.spawn(|| nanoseconds(CALLS, || bare.call()))))
                });
            }) / f64::from(2 * CALLS),
        );
        plugin.0.push(extism.nanoseconds(CALLS / 20));
    }
    report.ratios.extend([
        ("vs_extism", plugin.over(&one), "at least 3"),
        ("decision_vs_bare_call", one.over(&call), "at most 1.6"),
        ("two_threads", one.over(&two), "at least 1.8"),
    ]);
    report.others.push(("a whole decision, in nanoseconds".into(), one.show(0)));
    report.others.push(("a bare call, in nanoseconds".into(), call.show(0)));
    report.others.push(("bare calls a second on two threads, over one".into(), call.over(&both).show(2)));
}
