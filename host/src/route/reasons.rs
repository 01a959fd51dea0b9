//! Counts queries by the policy's reason and their source, under a bounded number of labels.

use std::hash::{Hash, Hasher};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use papaya::Equivalent;

use crate::error::clip;

/// The label that is shared past a bound.
pub(crate) const OTHERS: &str = "(others)";
/// Past this many pairs, further reasons share one label for each source.
const MAX_PAIRS: usize = 256;
const MAX_REASON_BYTES: usize = 100;

#[derive(Default)]
pub(crate) struct Reasons(papaya::HashMap<(Box<str>, Box<str>), AtomicU64, foldhash::fast::RandomState>);

/// A reason and a source's label, to look them up without a copy.
struct Pair<'a>(&'a str, &'a str);

impl Hash for Pair<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.0, self.1).hash(state);
    }
}

impl Equivalent<(Box<str>, Box<str>)> for Pair<'_> {
    fn equivalent(&self, (reason, source): &(Box<str>, Box<str>)) -> bool {
        self.0 == &**reason && self.1 == &**source
    }
}

impl Reasons {
    /// `source` is one of the bounded labels of the other metrics.
    #[inline]
    pub(super) fn count(&self, reason: &str, source: &str) {
        let (counts, reason) = (self.0.pin(), clip(reason, MAX_REASON_BYTES));
        let count = counts.get(&Pair(reason, source)).unwrap_or_else(|| {
            let reason = if counts.len() < MAX_PAIRS { reason } else { OTHERS };
            let insert = || counts.get_or_insert_with((reason.into(), source.into()), AtomicU64::default);
            counts.get(&Pair(reason, source)).unwrap_or_else(insert)
        });
        count.fetch_add(1, Relaxed);
    }

    /// For when the policy has changed, so that the reasons of old ones do not keep its own out.
    pub(crate) fn make_room(&self) {
        if self.0.len() > MAX_PAIRS / 2 {
            self.0.pin().clear();
        }
    }

    /// Each reason and source with its count, the largest first.
    pub(crate) fn all(&self) -> Vec<(String, String, u64)> {
        let counts = self.0.pin();
        let mut all: Vec<_> = counts
            .iter()
            .map(|((reason, source), count)| (reason.to_string(), source.to_string(), count.load(Relaxed)))
            .collect();
        all.sort_by(|one, other| other.2.cmp(&one.2).then_with(|| one.cmp(other)));
        all
    }
}
