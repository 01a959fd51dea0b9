//! The evidence that one server follows another. All groups on those two share it.

use std::time::Duration;

use super::backoff::Backoff;
use crate::clock::Moment;
use crate::position::Position;
use crate::sync::Task;

#[derive(Default)]
pub(super) struct Pair {
    /// The origin for which it has been shown to follow.
    pub(super) proven: Option<String>,
    pub(super) proof: Option<Task>,
    /// Why the last proof failed, and when to try again.
    pub(super) disproof: Option<String>,
    pub(super) backoff: Backoff,
    /// Since when it has been getting no changes.
    pub(super) stalled: Option<Moment>,
    /// Its last known position.
    pub(super) held: Position,
    /// A position that was ahead of the primary's last, and when it was seen.
    lead: Option<(Moment, Position)>,
    has_trailed: bool,
    /// How many times in a row a later probe of the primary has not caught up.
    overruns: u8,
    pub(super) last_used: Moment,
}

impl Pair {
    pub(super) const KEPT_FOR: Duration = Duration::from_secs(3600);

    /// Whether the replica holds changes that the primary does not. A true replica can be ahead of
    /// the primary's last probe, but not of a later one. Nothing until that is known.
    pub(super) fn has_diverged(&mut self, (asked, sampled): &(Moment, Position)) -> Option<bool> {
        if let Some((_, lead)) = self.lead.take_if(|(seen, _)| *asked > *seen) {
            self.overruns = if lead.is_ahead_of(sampled) { self.overruns.saturating_add(1) } else { 0 };
            self.has_trailed |= self.overruns == 0;
        }
        if self.held.is_ahead_of(sampled) {
            self.lead.get_or_insert_with(|| (Moment::now(), self.held.clone()));
        } else {
            (self.has_trailed, self.overruns) = (true, 0);
        }
        match (self.has_trailed, self.overruns) {
            // MySQL can send a change a moment before it counts it.
            (true, overruns) => Some(overruns > 1),
            (false, 0) => None,
            (false, _) => Some(true),
        }
    }
}
