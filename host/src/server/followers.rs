//! The servers that have been seen to follow a primary. Only these can be promoted in its place.

use std::collections::VecDeque;

use super::replacement::{outranks, received};
use crate::engine::{Observation, Upstream};

/// Each restart of a replica makes another.
const MAX_FOLLOWERS: usize = 256;

/// The newest first.
#[derive(Default)]
pub(super) struct Followers(VecDeque<Follower>);

pub(super) struct Follower {
    name: String,
    run: String,
    pub(super) was_read_only: bool,
    /// The highest number among the changes that it had from others.
    received: u64,
}

impl Followers {
    /// Nothing for a server that has lost what it had, as one does that is being rebuilt.
    pub(super) fn find(&self, name: &str, facts: &Observation) -> Option<&Follower> {
        let same_run = self.0.iter().find(|known| known.run == facts.run);
        let known = same_run.or_else(|| self.0.iter().find(|known| known.name == name));
        known.filter(|known| known.received == 0 || received(facts).highest() >= known.received)
    }

    /// True if it has not been seen to follow since it started.
    pub(super) fn note(&mut self, name: &str, facts: &Observation, was_read_only: bool) -> bool {
        let received = received(facts).highest();
        if let Some(known) = self.0.iter_mut().find(|known| known.run == facts.run) {
            (known.was_read_only, known.received) = (was_read_only, received);
            return false;
        }
        self.0.truncate(MAX_FOLLOWERS - 1);
        self.0.push_front(Follower { name: name.to_owned(), run: facts.run.clone(), was_read_only, received });
        true
    }
}

impl Follower {
    /// Whether it has been promoted, going by what it says `now`. Being writable is not enough, since
    /// many MySQL replicas always are. Nor is a restart, after which one may be waiting to be set up.
    pub(super) fn is_promoted(&self, now: &Observation, primary: &Observation) -> bool {
        let has_left = now.upstream == Upstream::None || (self.was_read_only && now.upstream != Upstream::Active);
        match now.timeline.and(primary.timeline) {
            _ if now.has_peers || now.run == primary.run => false,
            Some(_) => outranks(now, primary),
            None => !now.is_read_only && has_left && now.run == self.run,
        }
    }
}
