//! Transactions, held connections and single statements, with every contender on one server.

use std::time::Duration;

use pointsman::Router;
use pointsman_tests::servers::{Cluster, Engine, Forwarder};

use crate::clients::{Client, Job, Lending, deadpool};
use crate::work::{Contender, ROWS, TASKS, Work, alternate, pool, round_trips, schema, source};
use crate::{Series, delay, reader};

const DELAY: Duration = Duration::from_millis(1);
const ROUNDS: usize = 25;
/// With the delay, the cores have time to spare and rounds differ little.
const DELAYED_ROUNDS: usize = 5;

/// Who runs a job.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Who {
    /// Pointsman, through `transaction()` and `connection()`.
    Ours,
    /// Pointsman, through `begin()` and `acquire()`.
    Lending,
    /// The same with `reset = false`.
    WithoutReset,
    /// A sqlx pool as it comes.
    Default,
    /// A sqlx pool with `test_before_acquire(false)`.
    Tuned,
    /// deadpool-postgres.
    Deadpool,
    /// A sqlx connection that each task keeps. It only reads.
    Held,
}

/// One comparison.
#[derive(Clone, Copy, Debug)]
pub struct Case {
    /// Its key in JSON.
    pub name: &'static str,
    /// What a table calls the work.
    pub work: &'static str,
    job: Job,
    ours: Who,
    /// Whom it is compared with.
    pub peer: Who,
    /// On PostgreSQL and on MariaDB, if it has one.
    pub target: Option<[f64; 2]>,
}

const fn case(name: &'static str, work: &'static str, job: Job, [ours, peer]: [Who; 2], target: f64) -> Case {
    Case { name, work, job, ours, peer, target: if target > 0.0 { Some([target; 2]) } else { None } }
}

const ONE_UPDATE: &str = "one update in `db.transaction()`";
const CASES: [Case; 13] = [
    case("transaction", ONE_UPDATE, Job::OneUpdate, [Who::Ours, Who::Tuned], 1.15),
    case("transaction_vs_default", ONE_UPDATE, Job::OneUpdate, [Who::Ours, Who::Default], 0.0),
    case("transaction_vs_deadpool", ONE_UPDATE, Job::OneUpdate, [Who::Ours, Who::Deadpool], 0.0),
    case(
        "four_statements",
        "four statements in `db.transaction()`",
        Job::FourStatements,
        [Who::Ours, Who::Tuned],
        1.05,
    ),
    case("connection", "`db.connection()` and one read", Job::HeldRead, [Who::Ours, Who::Tuned], 1.3),
    case("mixed", "nine reads to one transaction", Job::Mixed, [Who::Ours, Who::Tuned], 1.3),
    Case {
        target: Some([0.85, 0.7]),
        ..case("begin", "one update in `db.begin()`", Job::OneUpdate, [Who::Lending, Who::Default], 0.0)
    },
    case("begin_without_reset", "the same with `reset = false`", Job::OneUpdate, [Who::WithoutReset, Who::Tuned], 0.95),
    case("acquire", "`db.acquire()` and one read", Job::HeldRead, [Who::Lending, Who::Default], 0.0),
    case("write", "a plain write", Job::Write, [Who::Ours, Who::Default], 1.6),
    case("read", "a plain read", Job::Read, [Who::Ours, Who::Default], 1.6),
    case("read_vs_deadpool", "a plain read", Job::Read, [Who::Ours, Who::Deadpool], 0.95),
    case("read_vs_held", "a plain read", Job::Read, [Who::Ours, Who::Held], 0.85),
];

/// What one comparison gave.
#[derive(Debug)]
pub struct Measured {
    /// Which it is.
    pub case: Case,
    /// Ours and the peer's, for one job. They include those after the caller has gone on.
    pub round_trips: [f64; 2],
    /// Our rate over the peer's.
    pub on_loopback: Series,
    /// The same with 1 ms each way.
    pub with_delay: Series,
}

/// Gives a contender's tasks for any job.
struct Entrant(Who, Box<dyn Fn(Job) -> Contender>);

fn entrant(who: Who, client: impl Client) -> Entrant {
    Entrant(who, Box::new(move |job| client.doing(job)))
}

async fn entrants(engine: Engine, url: &str) -> Vec<Entrant> {
    let router =
        async |reset| Router::builder().source("main", source(url).reset(reset)).build().await.expect("it builds");
    let (usual, without_reset) = (router(true).await, router(false).await);
    macro_rules! on {
        ($handle:ident, $database:ty, $placeholder:literal) => {{
            let holders = pool::<$database>(url, true).await;
            let held = reader!(holders, $placeholder, |pool| pool.acquire().await.unwrap(), |db| &mut *db);
            vec![
                entrant(Who::Ours, usual.$handle()),
                entrant(Who::Lending, Lending(usual.$handle())),
                entrant(Who::WithoutReset, Lending(without_reset.$handle())),
                entrant(Who::Default, pool::<$database>(url, false).await),
                entrant(Who::Tuned, pool::<$database>(url, true).await),
                Entrant(Who::Held, Box::new(move |_| held(Work::Select))),
            ]
        }};
    }
    match engine {
        Engine::Postgres => {
            let mut all = on!(postgres, sqlx::Postgres, "$1");
            all.push(entrant(Who::Deadpool, deadpool(url)));
            all
        }
        Engine::MariaDb => on!(mysql, sqlx::MySql, "?"),
    }
}

/// Runs each comparison whose name `is_wanted`.
pub async fn measure(engine: Engine, is_wanted: impl Fn(&str) -> bool) -> Vec<Measured> {
    let cluster = Cluster::start(engine, 0);
    let database = cluster.database(&match engine {
        Engine::Postgres => format!("{}; analyze items", schema(&format!("generate_series(1, {ROWS}) seq"))),
        Engine::MariaDb => schema(&format!("seq_1_to_{ROWS}")),
    });
    let (server, url) = (cluster.primary.port, cluster.primary.url(&database));
    let at = |port: u16| url.replace(&format!(":{server}/"), &format!(":{port}/"));
    let has_peer = |case: &Case| engine == Engine::Postgres || case.peer != Who::Deadpool;
    let cases = Vec::from_iter(CASES.into_iter().filter(|case| is_wanted(case.name) && has_peer(case)));

    let on_loopback = ratios(&cases, entrants(engine, &url).await, ROUNDS).await;
    let delayed = delay::before(server, DELAY).expect("some port is free");
    let with_delay = ratios(&cases, entrants(engine, &at(delayed)).await, DELAYED_ROUNDS).await;
    let forwarder = Forwarder::to(&[server]);
    let (counted, mut all) = (entrants(engine, &at(forwarder.port)).await, Vec::new());
    for (case, (on_loopback, with_delay)) in cases.into_iter().zip(on_loopback.into_iter().zip(with_delay)) {
        let count = async |who| round_trips(contender(&counted, who, case.job), &forwarder).await;
        all.push(Measured {
            case,
            round_trips: [count(case.ours).await, count(case.peer).await],
            on_loopback,
            with_delay,
        });
    }
    all
}

fn contender(entrants: &[Entrant], who: Who, job: Job) -> Contender {
    entrants.iter().find(|entrant| entrant.0 == who).expect("this engine has it").1(job)
}

async fn ratios(cases: &[Case], entrants: Vec<Entrant>, rounds: usize) -> Vec<Series> {
    let mut ratios = Vec::new();
    for case in cases {
        let rates =
            alternate(&[case.ours, case.peer].map(|who| contender(&entrants, who, case.job)), TASKS, rounds).await;
        ratios.push(rates[0].over(&rates[1]));
    }
    ratios
}
