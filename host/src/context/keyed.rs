//! Remembers writes under the service's own keys, in a fixed amount of memory.
//!
//! A key and a group hash to one of a fixed number of trackers. Nothing is ever evicted: a write stops
//! mattering once the replicas have it. Keys that share a tracker wait for each other's writes, which
//! can send a read to the primary without need, and never makes one stale.

use std::hash::BuildHasher;
use std::sync::{Arc, OnceLock};

use foldhash::quality::FixedState;
use sha2::{Digest, Sha256};

use super::session::{Freshness, WriteTracker};
use crate::clock::Moment;

/// With 10,000 writes a second and replicas 100 ms behind, about 1.5% of keys share a busy tracker.
const TRACKER_COUNT: usize = 1 << 16;

/// All groups of the process share these, since there can be thousands of groups.
static TRACKERS: [OnceLock<Arc<WriteTracker>>; TRACKER_COUNT] = [const { OnceLock::new() }; _];

/// A digest of the service's key, which may be long, or a secret. It is the same on every host.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct SessionKey(pub(crate) u64);

impl SessionKey {
    pub(super) fn new(key: &str) -> Self {
        Self(stable_hash(key))
    }
}

/// A hash that is the same on every host and in every release.
pub(crate) fn stable_hash(text: &str) -> u64 {
    Sha256::digest(text).iter().take(8).fold(0, |hash, &byte| hash << 8 | u64::from(byte))
}

/// The writes of all keys to one group.
pub(crate) struct KeyedWrites {
    /// Seeded at random, so that one key has another tracker in each group and each router.
    hasher: FixedState,
    /// It knows of no write from before this.
    pub(crate) since: Moment,
}

impl Default for KeyedWrites {
    fn default() -> Self {
        Self { hasher: FixedState::with_seed(fastrand::u64(..)), since: Moment::now() }
    }
}

impl KeyedWrites {
    pub(crate) fn writes_of(&self, key: SessionKey) -> Arc<WriteTracker> {
        Arc::clone(self.tracker(key).get_or_init(Arc::default))
    }

    pub(crate) fn freshness(&self, key: SessionKey) -> Freshness {
        self.tracker(key).get().map_or(Freshness::Nothing, |tracker| tracker.freshness())
    }

    fn tracker(&self, key: SessionKey) -> &'static OnceLock<Arc<WriteTracker>> {
        &TRACKERS[self.hasher.hash_one(key) as usize % TRACKER_COUNT]
    }
}
