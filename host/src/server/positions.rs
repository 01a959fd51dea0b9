//! Turns a replica's position into a moment in time, and so into lag.

use std::collections::VecDeque;

use crate::clock::Moment;
use crate::position::Position;

const MAX_ENTRIES: usize = 512;

/// Positions of the primary, oldest first, each with the last moment at which it stood there.
#[derive(Default)]
pub(super) struct PositionLog(VecDeque<(Moment, Position)>);

impl PositionLog {
    pub(super) fn record(&mut self, asked: Moment, position: &Position) {
        self.0.pop_back_if(|(_, last)| last == position);
        self.0.push_back((asked, position.clone()));
        // Thinning the older half keeps a long reach, and can only make lag seem greater.
        if self.0.len() > MAX_ENTRIES {
            let mut index = 0;
            self.0.retain(|_| {
                index += 1;
                index % 2 == 1 || index > MAX_ENTRIES / 2
            });
        }
    }

    pub(super) fn latest(&self) -> Option<&(Moment, Position)> {
        self.0.back()
    }

    /// The moment up to which a replica at `held` is complete, and whether that is the latest.
    pub(super) fn locate(&self, held: &Position) -> Option<(Moment, bool)> {
        let (behind, (moment, _)) = self.0.iter().rev().enumerate().find(|(_, (_, position))| held.covers(position))?;
        Some((*moment, behind == 0))
    }
}
