//! The work that every contender is given.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;

use crate::Series;

/// The rows in the table, and the connections that any contender may have to a server.
pub const ROWS: i32 = 10_000;
/// See [`ROWS`].
pub const CONNECTIONS: u32 = 16;

/// What each task does, over and over.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Work {
    /// A prepared select by primary key.
    Select,
    /// The same, but one time in ten an update in a transaction.
    Mixed,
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
            Self::Select | Self::Mixed => None,
            Self::NewLiteral => Some(format!("{select} and id < {}", fresh())),
            Self::NewShape => Some(select.replace("items", &format!("items as t{}", fresh()))),
        }
    }
}

/// Runs one task until the deadline, and returns how long each query took.
pub type Contender = Arc<dyn Fn(Work, Instant) -> BoxFuture<'static, Vec<Duration>> + Send + Sync>;

/// Makes a [`Contender`]. `$start` gives each task its `$db`, and `$executor` borrows that.
#[macro_export]
macro_rules! contender {
    ($handle:expr, $placeholder:literal) => {
        $crate::contender!($handle, $placeholder, |db| db, |db| &db)
    };
    ($handle:expr, $placeholder:literal, |$shared:ident| $start:expr, |$db:ident| $executor:expr) => {{
        let handle = $handle;
        let contender: $crate::work::Contender = std::sync::Arc::new(move |work, deadline| {
            let $shared = handle.clone();
            // Each task is a session, as each request of a service would be. A pool ignores that.
            Box::pin(pointsman::Context::new().scope(async move {
                #[allow(unused_mut, reason = "a held connection is borrowed mutably")]
                let (mut $db, mut times, mut start) = ($start, Vec::new(), std::time::Instant::now());
                while start < deadline {
                    let id = fastrand::i32(1..=$crate::work::ROWS);
                    let select = concat!("select id, name from items where id = ", $placeholder);
                    if work == $crate::work::Work::Mixed && id % 10 == 0 {
                        let mut transaction = sqlx::Acquire::begin($executor).await.unwrap();
                        let update = concat!("update items set name = 'changed' where id = ", $placeholder);
                        sqlx::query(update).bind(id).execute(&mut *transaction).await.unwrap();
                        transaction.commit().await.unwrap();
                    } else {
                        let query = match work.variation_of(select) {
                            Some(text) => sqlx::query_as(sqlx::AssertSqlSafe(text)).persistent(false),
                            None => sqlx::query_as(select),
                        };
                        let row: (i32, String) = query.bind(id).fetch_one($executor).await.unwrap();
                        assert_eq!(row.0, id);
                    }
                    let end = std::time::Instant::now();
                    times.push(end - std::mem::replace(&mut start, end));
                }
                times
            }))
        });
        contender
    }};
}

/// One round of one contender: its queries a second, and each query's microseconds.
pub async fn round(contender: &Contender, work: Work, tasks: usize, length: Duration) -> (f64, Series) {
    let start = Instant::now();
    let running = (0..tasks).map(|_| tokio::spawn(contender(work, start + length)));
    let times = futures_util::future::try_join_all(running).await.expect("no query fails").concat();
    (
        times.len() as f64 / start.elapsed().as_secs_f64(),
        Series(times.iter().map(|time| time.as_secs_f64() * 1e6).collect()),
    )
}

/// Runs the contenders in turn, round after round, and returns each one's queries a second.
pub async fn alternate<const N: usize>(
    contenders: [&Contender; N],
    work: Work,
    tasks: usize,
    rounds: usize,
) -> [Series; N] {
    let mut rates = [(); N].map(|()| Series::default());
    for number in 0..rounds {
        // Each round starts with another, so that none always follows the same one.
        for index in (0..N).map(|index| (index + number) % N) {
            round(contenders[index], work, tasks, Duration::from_millis(if number == 0 { 300 } else { 50 })).await;
            rates[index].0.push(round(contenders[index], work, tasks, Duration::from_millis(150)).await.0);
        }
    }
    rates
}
