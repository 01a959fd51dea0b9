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
pub struct Session(Arc<State>);

#[derive(Debug, Default)]
struct State {
    /// Lets a session that has only read skip the lock.
    has_marks: AtomicBool,
    marks: Mutex<HashMap<Arc<str>, Arc<Mark>>>,
    /// What a token said, and when it was read.
    restored: Vec<Arc<Saved>>,
    restored_at: Moment,
    /// Its token could not be read, so it may have written anything.
    is_unknown: bool,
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
        Self(Arc::new(State {
            is_unknown: saved.is_none(),
            restored: saved.into_iter().flatten().map(Arc::new).collect(),
            restored_at: Moment::now(),
            ..State::default()
        }))
    }

    pub(crate) fn mark(&self, group: &Arc<str>) -> Arc<Mark> {
        self.0.has_marks.store(true, Ordering::SeqCst);
        Arc::clone(lock(&self.0.marks).entry(Arc::clone(group)).or_default())
    }

    pub(crate) fn has_written(&self) -> bool {
        self.0.has_marks.load(Ordering::SeqCst)
    }

    /// Whether a token of this session would say anything that its last one did not.
    #[cfg(feature = "tower")]
    pub(crate) fn needs_saving(&self) -> bool {
        self.has_written() || self.0.is_unknown
    }

    /// What a replica of `group` must hold before it may answer this session.
    pub(crate) fn need(&self, group: &str) -> Need {
        if self.0.is_unknown {
            return Need::Primary;
        }
        if self.has_written()
            && let Some(mark) = lock(&self.0.marks).get(group)
        {
            // A write made here is later than all that a token can tell of.
            return mark.need();
        }
        match self.0.restored.iter().find(|saved| saved.concerns(group)) {
            Some(saved) => Need::Restored(self.0.restored_at, Arc::clone(saved)),
            None => Need::Nothing,
        }
    }

    /// The groups that it has written to here.
    pub(crate) fn marks(&self) -> HashMap<Arc<str>, Arc<Mark>> {
        lock(&self.0.marks).clone()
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
pub(crate) struct Mark {
    /// Writes under way, and writable connections that have not come back.
    holds: AtomicUsize,
    last_write: AtomicMoment,
}

impl Mark {
    pub(crate) fn hold(self: Arc<Self>) -> Hold {
        self.holds.fetch_add(1, Ordering::SeqCst);
        Hold(self)
    }

    /// Its need, after a short wait for connections that are on their way back.
    pub(crate) async fn settled(&self) -> Need {
        for _ in 0..20 {
            if self.holds.load(Ordering::SeqCst) == 0 {
                break;
            }
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        self.need()
    }

    pub(crate) fn need(&self) -> Need {
        // In this order, since a hold sets the time before it lets go.
        if self.holds.load(Ordering::SeqCst) > 0 {
            return Need::Primary;
        }
        match self.last_write.get() {
            Moment::NEVER => Need::Nothing,
            moment => Need::WritesUntil(moment),
        }
    }
}

/// Keeps a session on the primary. Dropping it, for whatever reason, counts as a write.
#[derive(Debug)]
pub(crate) struct Hold(Arc<Mark>);

impl Hold {
    /// Whether it adds nothing to `other`: its session is the same one, or is gone.
    pub(crate) fn is_redundant_beside(&self, other: Option<&Self>) -> bool {
        Arc::strong_count(&self.0) == 1 || other.is_some_and(|other| Arc::ptr_eq(&self.0, &other.0))
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.0.last_write.touch();
        self.0.holds.fetch_sub(1, Ordering::SeqCst);
    }
}

/// What a replica must hold before it may answer a session.
#[derive(Clone, Debug)]
pub(crate) enum Need {
    Nothing,
    /// Every write that had finished by then.
    WritesUntil(Moment),
    /// The token's position, or every write that had finished when the token was read.
    Restored(Moment, Arc<Saved>),
    /// No replica will do.
    Primary,
}

impl Need {
    /// How long ago the session last wrote, if it has. Zero while it may be writing.
    pub(crate) fn age(&self) -> Option<Duration> {
        match self {
            Self::Nothing => None,
            Self::WritesUntil(moment) => Some(moment.elapsed()),
            Self::Restored(_, saved) => Some(Duration::from_millis(unix_millis().saturating_sub(saved.wrote_at_ms))),
            Self::Primary => Some(Duration::ZERO),
        }
    }
}
