//! The work that every contender is given.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use pointsman::Source;
use pointsman_tests::servers::Forwarder;
use sqlx::pool::PoolOptions;
use sqlx::{Database, Pool};

use crate::Series;

/// The rows in the table, and the connections that any contender may have to a server.
pub const ROWS: i32 = 10_000;
/// See [`ROWS`].
pub const CONNECTIONS: u32 = 16;
/// The tasks that work at once.
pub const TASKS: usize = 16;

/// A kind of read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Work {
    /// A prepared select by primary key.
    Select,
    /// A select with a literal that is never the same twice.
    NewLiteral,
    /// A select with a name that is never the same twice, so that each has to be parsed.
    NewShape,
}

impl Work {
    /// A text that has not been seen, if this work calls for one.
    pub fn variation_of(self, select: &str) -> Option<String> {
        let fresh = || fastrand::u64(1 << 20..1 << 60);
        match self {
            Self::Select => None,
            Self::NewLiteral => Some(format!("{select} and id < {}", fresh())),
            Self::NewShape => Some(select.replace("items", &format!("items as t{}", fresh()))),
        }
    }
}

/// Runs one task until the deadline, and returns how long each query took.
pub type Contender = Arc<dyn Fn(Instant) -> BoxFuture<'static, Vec<Duration>> + Send + Sync>;

/// Gives a [`Contender`] for each [`Work`]. `$start` gives each task its `$db`, and `$executor` borrows that.
#[macro_export]
macro_rules! reader {
    ($handle:expr, $placeholder:literal) => {
        $crate::reader!($handle, $placeholder, |db| db, |db| &db)
    };
    ($handle:expr, $placeholder:literal, |$shared:ident| $start:expr, |$db:ident| $executor:expr) => {{
        let handle = $handle;
        move |work: $crate::work::Work| -> $crate::work::Contender {
            let handle = handle.clone();
            std::sync::Arc::new(move |deadline| {
                let $shared = handle.clone();
                // Each task is a session, as each request of a service would be. A pool ignores that.
                Box::pin(pointsman::Context::new().scope(async move {
                    #[allow(unused_mut, reason = "a held connection is borrowed mutably")]
                    let (mut $db, mut times, mut start) = ($start, Vec::new(), std::time::Instant::now());
                    while start < deadline {
                        let id = fastrand::i32(1..=$crate::work::ROWS);
                        let select = concat!("select id, name from items where id = ", $placeholder);
                        let query = match work.variation_of(select) {
                            Some(text) => sqlx::query_as(sqlx::AssertSqlSafe(text)).persistent(false),
                            None => sqlx::query_as(select),
                        };
                        let row: (i32, String) = query.bind(id).fetch_one($executor).await.unwrap();
                        assert_eq!(row.0, id);
                        let end = std::time::Instant::now();
                        times.push(end - std::mem::replace(&mut start, end));
                    }
                    times
                }))
            })
        }
    }};
}

/// The table, filled from a query whose column `seq` counts its rows.
pub fn schema(numbers: &str) -> String {
    format!(
        "create table items (id int primary key, name varchar(20), visits int); \
         insert into items select seq, concat('item ', seq), 0 from {numbers}"
    )
}

/// A source with as many connections as any contender has.
pub fn source(url: &str) -> Source {
    Source::new(url).max_connections(CONNECTIONS)
}

/// A sqlx pool as it comes, or tuned not to ping a connection as it lends it.
pub async fn pool<DB: Database>(url: &str, is_tuned: bool) -> Pool<DB> {
    let options = PoolOptions::new().max_connections(CONNECTIONS).test_before_acquire(!is_tuned);
    options.connect(url).await.expect("it connects")
}

/// One round of one contender: its queries a second, and each query's microseconds.
pub async fn round(contender: &Contender, tasks: usize, length: Duration) -> (f64, Series) {
    let start = Instant::now();
    let running = (0..tasks).map(|_| tokio::spawn(contender(start + length)));
    let times = futures_util::future::try_join_all(running).await.expect("no query fails").concat();
    (
        times.len() as f64 / start.elapsed().as_secs_f64(),
        Series(times.iter().map(|time| time.as_secs_f64() * 1e6).collect()),
    )
}

/// Runs the contenders in turn, round after round, and returns each one's queries a second.
pub async fn alternate(contenders: &[Contender], tasks: usize, rounds: usize) -> Vec<Series> {
    let mut rates = vec![Series::default(); contenders.len()];
    for number in 0..rounds {
        // Each round starts with another, so that none always follows the same one.
        for index in (0..contenders.len()).map(|index| (index + number) % contenders.len()) {
            round(&contenders[index], tasks, Duration::from_millis(if number == 0 { 300 } else { 50 })).await;
            rates[index].0.push(round(&contenders[index], tasks, Duration::from_millis(150)).await.0);
        }
    }
    rates
}

/// The mean round trips for one job, once each connection is open and has prepared its statements.
pub async fn round_trips(contender: Contender, forwarder: &Forwarder) -> f64 {
    round(&contender, TASKS, Duration::from_millis(500)).await;
    let before = forwarder.round_trips();
    let jobs = round(&contender, TASKS, Duration::from_millis(500)).await.1.0.len();
    (forwarder.round_trips() - before) as f64 / jobs as f64
}
