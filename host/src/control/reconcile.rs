//! The rules by which the hosts of a fleet come to agree. Nothing here does I/O.
//!
//! All run-time changes are one [`Ledger`], which three numbers identify.
//!
//! - Its **revision** counts changes. The store takes a revision only on top of the one before it,
//!   so changes have one order. A host that loses that race drafts its change again.
//! - Its **origin** is drawn at random with revision 1. Revisions can be compared only within one
//!   origin: a host that ran alone before it joined a fleet has another.
//! - Its **stamp** is drawn at random with each revision. After the store has been restored from a
//!   backup, two different ledgers can have one revision, and the stamp tells them apart.
//!
//! The store wins over a host's own copy, unless it has lost what was acknowledged: see [`compare`].
//!
//! **Pruning.** A run-time value is tied to the entry of the file that it was set over, and applies
//! on the hosts whose file has that entry. Once no file has it, the value is dropped, so that undoing
//! the edit does not bring the value back. One host does that at once. A fleet waits for [`Agreement`].

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::base::Base;
use crate::store::{Ledger, Slot, Subject};

/// The same contents, as the next revision.
pub(super) fn next_revision(ledger: &Ledger) -> Ledger {
    let origin = if ledger.revision == 0 { fastrand::u32(..) } else { ledger.origin };
    Ledger { revision: ledger.revision + 1, origin, stamp: fastrand::u32(..), ..ledger.clone() }
}

/// Whether `ours` has changes that `other` is known not to build on.
pub(super) fn has_diverged(other: &Ledger, ours: &Ledger) -> bool {
    ours.revision > 0 && (other.origin != ours.origin || (other.revision == ours.revision && other.stamp != ours.stamp))
}

/// Whether a ledger that was read from the store is still worth applying, now that it has its turn.
#[cfg(feature = "postgres")]
pub(super) fn supersedes(stored: &Ledger, ours: &Ledger) -> bool {
    stored.revision > ours.revision || has_diverged(stored, ours)
}

/// What a host does about the ledger that it finds in the store.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Resolution {
    KeepOurs,
    TakeStored,
    /// The store is new, or was restored from a backup. Ours is written back as it is.
    RestoreStore,
    /// This host rolled a policy back while the store was away. Ours is stored as the next revision.
    StoreRollback,
}

pub(super) fn compare(ours: &Ledger, stored: &Ledger) -> Resolution {
    let in_use = |ledger: &Ledger| -> Vec<_> {
        ledger.policy.values().map(|history| (history.was_live.clone(), history.candidate)).collect()
    };
    if stored.revision < ours.revision && (stored.revision == 0 || stored.origin == ours.origin) {
        Resolution::RestoreStore
    } else if stored.revision != ours.revision || has_diverged(stored, ours) {
        Resolution::TakeStored
    } else if in_use(stored) != in_use(ours) {
        Resolution::StoreRollback
    } else {
        Resolution::KeepOurs
    }
}

/// The run-time values that were set over another entry than this host's file has.
pub(super) fn outdated(base: &Base, ledger: &Ledger) -> BTreeSet<Slot> {
    let entry = |subject: &Subject| match subject {
        Subject::Source(key) => base.config.entries.get(key),
        Subject::Default => base.config.default.as_ref(),
        Subject::Policy => Some(&base.policy_entry),
    };
    ledger.slots().filter(|slot| slot.over.as_ref() != entry(&slot.subject)).collect()
}

/// The values that every host has reported as outdated, and since when.
#[derive(Default)]
pub(super) struct Agreement(Option<(BTreeSet<Slot>, Instant)>);

impl Agreement {
    /// A host that is silent for less than this may only be cut off, and still use what others have replaced.
    pub(super) const HOSTS_COUNT_FOR_MS: u64 = 60 * 60 * 1000;
    /// Time for every host to report, after a start or an outage of the store.
    const MUST_LAST: Duration = Duration::from_secs(5);

    /// Takes what each host now reports as outdated, this one included. Returns the values that may be pruned.
    pub(super) fn update(&mut self, reports: Vec<BTreeSet<Slot>>, now: Instant) -> Option<BTreeSet<Slot>> {
        let common = reports.into_iter().reduce(|common, report| &common & &report).filter(|common| !common.is_empty());
        self.0 = match (common, self.0.take()) {
            (Some(slots), Some((same, since))) if slots == same => Some((slots, since)),
            (slots, _) => slots.map(|slots| (slots, now)),
        };
        self.0.take_if(|(_, since)| now - *since >= Self::MUST_LAST).map(|(slots, _)| slots)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::PolicyHistory;

    fn ledger(origin: u32, revision: u64, stamp: u32) -> Ledger {
        Ledger { origin, revision, stamp, ..Ledger::default() }
    }

    #[test]
    fn the_store_wins_unless_it_has_lost_something() {
        let ours = ledger(7, 3, 1);
        for (stored, resolution) in [
            (ledger(7, 3, 1), Resolution::KeepOurs),
            (ledger(7, 4, 2), Resolution::TakeStored),
            (ledger(7, 3, 2), Resolution::TakeStored),
            (ledger(8, 1, 1), Resolution::TakeStored),
            (ledger(7, 2, 2), Resolution::RestoreStore),
            (Ledger::default(), Resolution::RestoreStore),
        ] {
            assert_eq!(compare(&ours, &stored), resolution, "{:?}", (stored.origin, stored.revision, stored.stamp));
        }
        let with_live = |was_live| {
            let mut ledger = ours.clone();
            ledger.policy.set(None, PolicyHistory { was_live, ..PolicyHistory::default() });
            ledger
        };
        assert_eq!(compare(&with_live(vec![1]), &with_live(vec![1, 2])), Resolution::StoreRollback);
    }

    #[test]
    fn a_value_is_pruned_once_every_host_has_reported_it_for_long_enough() {
        let slots = |keys: &[&str]| -> BTreeSet<Slot> {
            keys.iter().map(|&key| Slot { subject: Subject::Source(key.into()), over: None }).collect()
        };
        let (mut agreement, start) = (Agreement::default(), Instant::now());
        let mut after = |seconds, theirs: &[&str]| {
            agreement.update(vec![slots(&["a", "b"]), slots(theirs)], start + Duration::from_secs(seconds))
        };
        assert!(after(0, &["a"]).is_none());
        assert!(after(4, &[]).is_none());
        assert!(after(6, &["a"]).is_none());
        assert!(after(10, &["a"]).is_none());
        assert!(after(11, &["a"]) == Some(slots(&["a"])));
    }
}
