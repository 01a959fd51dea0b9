//! A session remembers when it last wrote to each group.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use super::token::{self, Saved};
use crate::clock::{AtomicMoment, Moment, unix_millis};
use crate::sync::lock;

/// A run of queries that reads its own writes.
///
/// The outermost [`Context::scope`](crate::Context::scope) starts one. To carry it to the next
/// request, or to another host, use [`Router::save_session`](crate::Router::save_session) and
/// [`Session::restore`].
#[derive(Clone, Debug, Default)]
pub struct Session(Arc<SessionState>);

#[derive(Debug, Default)]
struct SessionState {
    /// Lets a session that has only read skip the lock.
    has_written: AtomicBool,
    writes: Mutex<HashMap<Arc<str>, Arc<WriteTracker>>>,
    /// What a token said, and when it was read.
    restored: Vec<Arc<Saved>>,
    restored_at: Moment,
    /// Its token could not be read, so it may have written anything.
    is_unknown: bool,
    /// It travels in tokens, which forget a write after a while.
    is_portable: bool,
    /// It also reads, and adds to, the writes that are made outside any scope.
    is_shared: bool,
    id: OnceLock<u64>,
}

impl Session {
    /// A session that has written nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Continues a saved session. If the token cannot be read, the session reads from primaries.
    pub fn restore(token: &str) -> Self {
        let saved = token::decode(token, unix_millis());
        Self(Arc::new(SessionState {
            is_unknown: saved.is_none(),
            is_portable: true,
            restored: saved.into_iter().flatten().map(Arc::new).collect(),
            restored_at: Moment::now(),
            ..SessionState::default()
        }))
    }

    /// For a request that came with no token, which may be because it has expired.
    #[cfg(any(feature = "tower", feature = "actix-web"))]
    pub(crate) fn without_token() -> Self {
        Self(Arc::new(SessionState { is_portable: true, ..SessionState::default() }))
    }

    /// For a function with `#[route]` that is called outside any scope.
    #[cfg(feature = "macros")]
    pub(crate) fn shared() -> Self {
        Self(Arc::new(SessionState { is_shared: true, ..SessionState::default() }))
    }

    pub(crate) fn is_shared(&self) -> bool {
        self.0.is_shared
    }

    /// How far back it is sure to know its writes, if that has a limit.
    pub(crate) fn memory(&self) -> Option<Duration> {
        self.0.is_portable.then_some(Duration::from_millis(token::LIFETIME_MS))
    }

    pub(super) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    pub(crate) fn writes_to(&self, group: &Arc<str>) -> Arc<WriteTracker> {
        self.0.has_written.store(true, Ordering::SeqCst);
        Arc::clone(lock(&self.0.writes).entry(Arc::clone(group)).or_default())
    }

    pub(crate) fn has_written(&self) -> bool {
        self.0.has_written.load(Ordering::SeqCst)
    }

    /// Whether a token of this session would say anything that its last one did not.
    #[cfg(any(feature = "tower", feature = "actix-web"))]
    pub(crate) fn needs_saving(&self) -> bool {
        self.has_written() || self.0.is_unknown
    }

    /// What a replica of `group` must hold before it may answer this session.
    pub(crate) fn freshness(&self, group: &str) -> Freshness {
        if self.0.is_unknown {
            return Freshness::Primary;
        }
        if self.has_written()
            && let Some(writes) = lock(&self.0.writes).get(group)
        {
            // A write made here is later than all that a token can tell of.
            return writes.freshness();
        }
        match self.0.restored.iter().find(|saved| saved.concerns(group)) {
            Some(saved) => {
                Freshness::Restored { read_at: self.0.restored_at, saved: Arc::clone(saved), floor: Moment::NEVER }
            }
            None => Freshness::Nothing,
        }
    }

    /// The groups that it has written to here.
    pub(crate) fn writes(&self) -> HashMap<Arc<str>, Arc<WriteTracker>> {
        lock(&self.0.writes).clone()
    }

    /// A token of `fresh`, and of whatever the session was restored with.
    pub(crate) fn token(&self, mut fresh: Vec<Saved>) -> String {
        let kept = self.0.restored.iter().filter(|old| fresh.iter().all(|new| new.group != old.group));
        let kept: Vec<Saved> = kept.map(|old| Saved::clone(old)).collect();
        fresh.extend(kept);
        if self.0.is_unknown {
            fresh = vec![Saved::everywhere(unix_millis())];
        }
        token::encode(&fresh)
    }

    /// A random number that stays the same for as long as the session lives.
    pub(crate) fn id(&self) -> u64 {
        *self.0.id.get_or_init(|| fastrand::u64(..))
    }
}

/// One session's writes to one group.
#[derive(Debug, Default)]
pub(crate) struct WriteTracker {
    /// Writes under way, and writable connections that have not come back.
    under_way: AtomicUsize,
    last_write: AtomicMoment,
}

impl WriteTracker {
    /// The same as `freshness`, after a short wait for connections that are on their way back.
    pub(crate) async fn settled(&self) -> Freshness {
        for _ in 0..20 {
            if self.under_way.load(Ordering::SeqCst) == 0 {
                break;
            }
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        self.freshness()
    }

    pub(crate) fn freshness(&self) -> Freshness {
        // In this order, since a guard sets the time before it is counted out.
        if self.under_way.load(Ordering::SeqCst) > 0 {
            return Freshness::Primary;
        }
        match self.last_write.get() {
            Moment::NEVER => Freshness::Nothing,
            moment => Freshness::WritesUntil(moment),
        }
    }
}

/// Keeps a session on the primary. Dropping it, for whatever reason, counts as a write.
#[derive(Debug)]
pub(crate) struct WriteGuard {
    tracker: Arc<WriteTracker>,
    /// That of another session which the same write belongs to.
    other: Option<Arc<WriteTracker>>,
}

impl WriteGuard {
    /// Starts a write.
    pub(crate) fn new(tracker: Arc<WriteTracker>, other: Option<Arc<WriteTracker>>) -> Self {
        let guard = Self { tracker, other };
        for tracker in guard.trackers() {
            tracker.under_way.fetch_add(1, Ordering::SeqCst);
        }
        guard
    }

    /// Whether it adds nothing to `other`: each of its sessions is one of `other`'s, or is gone.
    pub(crate) fn is_redundant_beside(&self, other: Option<&Self>) -> bool {
        let is_guarded = |ours| other.into_iter().flat_map(Self::trackers).any(|theirs| Arc::ptr_eq(ours, theirs));
        self.trackers().all(|tracker| Arc::strong_count(tracker) == 1 || is_guarded(tracker))
    }

    fn trackers(&self) -> impl Iterator<Item = &Arc<WriteTracker>> {
        std::iter::once(&self.tracker).chain(&self.other)
    }
}

impl Drop for WriteGuard {
    fn drop(&mut self) {
        for tracker in self.trackers() {
            tracker.last_write.touch();
            tracker.under_way.fetch_sub(1, Ordering::SeqCst);
        }
    }
}

/// What a replica must hold before it may answer a session.
#[derive(Clone, Debug)]
pub(crate) enum Freshness {
    Nothing,
    /// Every write that had finished by then.
    WritesUntil(Moment),
    /// The token's position, or every write that had finished when the token was read. In either case,
    /// also every write that had finished by `floor`.
    Restored {
        read_at: Moment,
        saved: Arc<Saved>,
        floor: Moment,
    },
    /// No replica will do.
    Primary,
}

impl Freshness {
    /// The same, and all that a tracker has asked for.
    pub(crate) fn and(self, tracked: Self) -> Self {
        match tracked {
            Self::Nothing => self,
            Self::WritesUntil(moment) => self.and_writes_until(moment),
            Self::Restored { .. } | Self::Primary => Self::Primary,
        }
    }

    /// The same, and every write that had finished by `moment`.
    pub(crate) fn and_writes_until(self, moment: Moment) -> Self {
        match self {
            Self::Nothing => Self::WritesUntil(moment),
            Self::WritesUntil(own) => Self::WritesUntil(own.max(moment)),
            Self::Restored { read_at, saved, floor } => Self::Restored { read_at, saved, floor: floor.max(moment) },
            Self::Primary => Self::Primary,
        }
    }

    /// How long ago the session last wrote, if it has. Zero while it may be writing.
    pub(crate) fn age(&self) -> Option<Duration> {
        match self {
            Self::Nothing => None,
            Self::WritesUntil(moment) => Some(moment.elapsed()),
            Self::Restored { saved, floor, .. } => {
                let age = Duration::from_millis(unix_millis().saturating_sub(saved.wrote_at_ms));
                Some(if floor.is_within(age) { floor.elapsed() } else { age })
            }
            Self::Primary => Some(Duration::ZERO),
        }
    }
}
