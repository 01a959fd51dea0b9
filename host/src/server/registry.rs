//! All the servers that one router has reached.

use std::collections::{HashMap, VecDeque};
use std::hash::Hash;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, Weak};

use tokio::runtime::{EnterGuard, Handle};
use tokio::sync::broadcast;

use super::backoff::Backoff;
use super::endpoint::Endpoint;
use super::replacement::Replaced;
use super::state::Server;
use crate::clock::Moment;
use crate::config::Host;
use crate::engine::Sharing;
use crate::sync::lock;

const MAX_REPLACED: usize = 4096;

pub(crate) struct Servers {
    by_run: Mutex<HashMap<String, Weak<Server>>>,
    turns: Mutex<HashMap<u64, Weak<Turn>>>,
    /// For each address, the primaries that writes have left. Sources with that address share them.
    pub(super) replaced: Mutex<VecDeque<(Vec<Host>, Replaced)>>,
    /// Raised whenever a server may have lost or gained the right to take writes.
    epoch: AtomicU64,
    pub(crate) moves: broadcast::Sender<Move>,
    pub(crate) move_count: AtomicU64,
    runtime: Option<Handle>,
}

/// A source's writes have gone to another server.
#[derive(Clone)]
pub(crate) struct Move {
    pub(crate) key: Arc<str>,
    pub(crate) from: String,
    pub(crate) to: String,
}

/// Sources that log in to one host in the same way take turns to look for its servers.
pub(super) type Turn = tokio::sync::Mutex<Pace>;

#[derive(Default)]
pub(super) struct Pace {
    /// A failure that all of them would meet, and whether it was no answer at all.
    pub(super) failure: Option<(String, bool)>,
    pub(super) backoff: Backoff,
    /// For looks at where the address leads now.
    pub(super) search: Backoff,
    /// What they found last, for each database.
    pub(super) found: HashMap<Option<String>, Found>,
}

/// Where one source's connection has led.
pub(super) struct Found {
    pub(super) when: Moment,
    pub(super) endpoint: Weak<Endpoint>,
    pub(super) server: Weak<Server>,
    pub(super) database: Option<String>,
    pub(super) sharing: Sharing,
    /// Whether that source could use it for anything.
    pub(super) is_usable: bool,
}

impl Default for Servers {
    fn default() -> Self {
        Self {
            by_run: Mutex::default(),
            turns: Mutex::default(),
            replaced: Mutex::default(),
            epoch: AtomicU64::new(1),
            moves: broadcast::Sender::new(1024),
            move_count: AtomicU64::new(0),
            runtime: Handle::try_current().ok(),
        }
    }
}

impl Servers {
    pub(super) fn server(&self, run: &str, name: &str) -> Arc<Server> {
        shared(&self.by_run, run.to_owned(), || Server::new(run.to_owned(), name.to_owned()))
    }

    /// Probes run where the router was built. The runtime of a query that starts one may soon end.
    pub(super) fn enter_runtime(&self) -> Option<EnterGuard<'_>> {
        self.runtime.as_ref().map(Handle::enter)
    }

    pub(super) fn turn(&self, login: u64) -> Arc<Turn> {
        shared(&self.turns, login, Turn::default)
    }

    #[inline]
    pub(super) fn epoch(&self) -> u64 {
        self.epoch.load(Ordering::Acquire)
    }

    pub(super) fn note_change(&self) {
        self.epoch.fetch_add(1, Ordering::AcqRel);
    }

    pub(super) fn note_replaced(&self, address: &[Host], replaced: Replaced) {
        let mut all = lock(&self.replaced);
        all.retain(|(at, known)| at != address || known.old.identity != replaced.old.identity);
        all.truncate(MAX_REPLACED - 1);
        all.push_front((address.to_owned(), replaced));
    }

    pub(super) fn announce(&self, moved: Move) {
        self.move_count.fetch_add(1, Ordering::Relaxed);
        let _ = self.moves.send(moved);
    }
}

fn shared<K: Hash + Eq, T>(all: &Mutex<HashMap<K, Weak<T>>>, key: K, make: impl FnOnce() -> T) -> Arc<T> {
    let mut all = lock(all);
    all.get(&key).and_then(Weak::upgrade).unwrap_or_else(|| {
        if all.len() == all.capacity() {
            all.retain(|_, old| old.strong_count() > 0);
        }
        let made = Arc::new(make());
        all.insert(key, Arc::downgrade(&made));
        made
    })
}
