//! Counts of queries, under a bounded number of labels.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

pub(crate) use super::reasons::OTHERS;
use super::reasons::Reasons;
use crate::error::RouteErrorKind;
use crate::source::Member;
use crate::statement::Access;

/// Past this many, sources share one label.
const MAX_LABELS: usize = 64;
pub(crate) const TENANTS: &str = "(tenants)";

/// The upper bounds of the duration buckets, in microseconds.
pub(crate) const BUCKETS: [u64; 10] =
    [250, 1_000, 2_500, 10_000, 25_000, 100_000, 250_000, 1_000_000, 2_500_000, 10_000_000];

#[derive(Default)]
pub(crate) struct Metrics {
    pub(crate) by_source: papaya::HashMap<Arc<str>, Series, foldhash::fast::RandomState>,
    pub(crate) by_reason: Reasons,
    pub(crate) routing_errors: [AtomicU64; RouteErrorKind::ALL.len()],
    /// Reads that were sent again to another member or on another connection.
    pub(crate) retries: AtomicU64,
}

#[derive(Default)]
pub(crate) struct Series {
    /// By [`Access`].
    pub(crate) queries: [AtomicU64; 3],
    pub(crate) errors: AtomicU64,
    /// One for each of [`BUCKETS`], and one for the rest.
    pub(crate) durations: [AtomicU64; BUCKETS.len() + 1],
    pub(crate) total_micros: AtomicU64,
}

impl Metrics {
    pub(super) fn count(&self, member: &Member, reason: &str, access: Access, took: Duration, has_failed: bool) {
        let by_source = self.by_source.pin();
        let label = if member.tenant().is_some() { TENANTS } else { &member.key };
        let (label, series) = by_source.get(label).map(|series| (label, series)).unwrap_or_else(|| {
            let label = if label == TENANTS || by_source.len() < MAX_LABELS { label } else { OTHERS };
            (label, by_source.get_or_insert_with(label.into(), Series::default))
        });
        self.by_reason.count(reason, label);
        let micros = took.as_micros() as u64;
        member.pool.queries.fetch_add(1, Relaxed);
        series.queries[access as usize].fetch_add(1, Relaxed);
        series.durations[BUCKETS.partition_point(|&bound| bound < micros)].fetch_add(1, Relaxed);
        series.total_micros.fetch_add(micros, Relaxed);
        if has_failed {
            series.errors.fetch_add(1, Relaxed);
        }
    }
}
