//! What the benchmarks share.

pub mod bare;
pub mod clients;
pub mod delay;
pub mod peers;
pub mod policies;
pub mod tenants;
pub mod transactions;
pub mod work;

use std::time::Instant;

use pointsman::{Context, Dialect, Router, Source};

/// The statement that decisions are timed on.
pub const SELECT: &str = "select id, name from items where id = $1";

/// Measurements of one thing, a round each.
#[derive(Clone, Debug, Default)]
pub struct Series(pub Vec<f64>);

impl Series {
    /// The value below which this fraction of the rest lie.
    pub fn quantile(&self, fraction: f64) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[((sorted.len() - 1) as f64 * fraction).round() as usize]
    }

    /// The median.
    pub fn median(&self) -> f64 {
        self.quantile(0.5)
    }

    /// The ratio in each round, so that a slow moment of the machine counts against both.
    pub fn over(&self, other: &Self) -> Self {
        Self(self.0.iter().zip(&other.0).map(|(ours, theirs)| ours / theirs).collect())
    }

    /// The median, with the lowest and highest.
    pub fn show(&self, decimals: usize) -> String {
        format!("{:.decimals$} ({:.decimals$} to {:.decimals$})", self.median(), self.quantile(0.0), self.quantile(1.0))
    }
}

/// One line of the table.
#[derive(Debug)]
pub struct Figure {
    /// Its key in JSON.
    pub name: &'static str,
    /// What a table calls it.
    pub what: &'static str,
    /// A value for each round.
    pub series: Series,
    /// What it should reach, if anything.
    pub target: &'static str,
}

/// The nanoseconds that one call of `work` takes.
pub fn nanoseconds(calls: u32, mut work: impl FnMut()) -> f64 {
    let start = Instant::now();
    (0..calls).for_each(|_| work());
    start.elapsed().as_nanos() as f64 / f64::from(calls)
}

/// A router with `standard`, a primary, a ready replica, and this many tenants that are never opened.
pub async fn idle_router(tenants: usize) -> Router {
    let memory = || Source::new("sqlite::memory:");
    let builder = Router::builder().source("main", memory()).source("r1", memory().replica_of("main"));
    let tenant =
        |builder: pointsman::Builder, n| builder.source(format!("t{n}"), memory().tenant(format!("t{n}")).lazy(true));
    let router = (0..tenants).fold(builder, tenant).build().await.expect("it builds");
    assert_eq!(decide(&router, &Context::new()), Some(0), "reads go to the replica");
    router
}

/// One whole decision: cached statement, policy, guard and member.
pub fn decide(router: &Router, context: &Context) -> Option<usize> {
    pointsman::internals::decide(router, context, std::hint::black_box(SELECT), Dialect::Sqlite).expect("it is routed")
}
