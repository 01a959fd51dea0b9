//! How much of a primary's history a server holds: an LSN or a set of GTIDs, in one form.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// Closed ranges of transactions, for each stream of changes.
///
/// A PostgreSQL position is one stream (cluster and timeline) up to an LSN. MariaDB has a stream
/// for each domain and server, and MySQL one for each server UUID, where there can be gaps.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Position(BTreeMap<String, Vec<(u64, u64)>>);

impl Position {
    #[cfg(any(feature = "postgres", feature = "mysql"))]
    pub(crate) fn with(mut self, stream: &str, first: u64, last: u64) -> Self {
        self.0.entry(stream.to_owned()).or_default().push((first, last));
        self
    }

    /// Whether it has gone further than `other` in a stream that both have.
    pub(crate) fn is_ahead_of(&self, other: &Self) -> bool {
        let end = |ranges: &[(u64, u64)]| ranges.iter().map(|range| range.1).max();
        self.0.iter().any(|(stream, ours)| other.0.get(stream).is_some_and(|theirs| end(ours) > end(theirs)))
    }

    /// Whether it holds any change of this stream.
    pub(crate) fn has(&self, is_stream: impl Fn(&str) -> bool) -> bool {
        self.0.keys().any(|stream| is_stream(stream))
    }

    /// The highest number in any stream.
    pub(crate) fn highest(&self) -> u64 {
        self.0.values().flatten().map(|range| range.1).max().unwrap_or(0)
    }

    /// Only the streams for which `is_kept` holds.
    pub(crate) fn only(&self, is_kept: impl Fn(&str) -> bool) -> Self {
        Self(self.0.iter().filter(|(stream, _)| is_kept(stream)).map(|(a, b)| (a.clone(), b.clone())).collect())
    }

    /// Whether a server at this position holds everything that one at `other` does.
    pub(crate) fn covers(&self, other: &Self) -> bool {
        other.0.iter().all(|(stream, wanted)| {
            let held = self.0.get(stream).map_or(&[][..], Vec::as_slice);
            wanted.iter().all(|want| held.iter().any(|have| have.0 <= want.0 && want.1 <= have.1))
        })
    }
}
