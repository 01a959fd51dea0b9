//! What is known of one replica. Probes write it, and queries read it without a lock.

use std::sync::atomic::{AtomicU8, AtomicU32, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use tokio::sync::Notify;

use crate::clock::{AtomicMoment, Moment};
use crate::context::Freshness;
use crate::position::Position;
use crate::sync::{lock, until};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Condition {
    /// Not probed yet.
    Unknown,
    /// It does not answer.
    Down,
    /// It answers, but does not follow its primary, or how far behind it is cannot be told.
    Broken,
    /// It follows its primary, and `lag` says how closely.
    Following,
    /// It answers, and has no position.
    Unpositioned,
}

const CONDITIONS: [Condition; 5] =
    [Condition::Unknown, Condition::Down, Condition::Broken, Condition::Following, Condition::Unpositioned];

#[derive(Debug, Default)]
pub(crate) struct Health {
    condition: AtomicU8,
    lag_ms: AtomicU32,
    /// It holds every write that had finished by this moment.
    complete_until: AtomicMoment,
    position: ArcSwapOption<Position>,
    /// Why it is not ready, or a caveat if it is.
    note: Mutex<Option<String>>,
    changed: Notify,
}

impl Health {
    /// For an offline table.
    pub(crate) fn assumed_ready() -> Self {
        Self { condition: AtomicU8::new(Condition::Following as u8), ..Self::default() }
    }

    #[inline]
    pub(crate) fn condition(&self) -> Condition {
        CONDITIONS[usize::from(self.condition.load(Ordering::Acquire))]
    }

    #[inline]
    pub(crate) fn lag(&self) -> Option<Duration> {
        (self.condition() == Condition::Following)
            .then(|| Duration::from_millis(self.lag_ms.load(Ordering::Relaxed).into()))
    }

    pub(crate) fn note(&self) -> Option<String> {
        lock(&self.note).clone()
    }

    /// Whether it may answer a session that has not written.
    #[inline]
    pub(crate) fn is_fit(&self, max_lag: Duration) -> bool {
        self.lag().map_or_else(|| self.condition() == Condition::Unpositioned, |lag| lag <= max_lag)
    }

    /// Whether it shows a session's own writes.
    #[inline]
    pub(crate) fn satisfies(&self, freshness: &Freshness, sticky_window: Duration) -> bool {
        match freshness {
            Freshness::Nothing => true,
            Freshness::Primary => false,
            _ if self.condition() == Condition::Unpositioned => freshness.age().is_none_or(|age| age >= sticky_window),
            Freshness::WritesUntil(moment) => self.complete_until.get() > *moment,
            Freshness::Restored(moment, saved) => {
                let holds = |wanted| self.position.load().as_ref().is_some_and(|held| held.covers(wanted));
                self.complete_until.get() > *moment || saved.position.as_ref().is_some_and(holds)
            }
        }
    }

    pub(super) fn follow(&self, position: Position, complete_until: Moment, lag: Duration, caveat: Option<&str>) {
        self.position.store(Some(Arc::new(position)));
        self.complete_until.set(complete_until);
        self.lag_ms.store(lag.as_millis().try_into().unwrap_or(u32::MAX), Ordering::Relaxed);
        self.set(Condition::Following, caveat.map(str::to_owned));
    }

    /// Any condition but `Following` forgets the position: the server may come back with less.
    pub(super) fn set(&self, condition: Condition, note: Option<String>) {
        if condition != Condition::Following {
            self.complete_until.set(Moment::NEVER);
            self.position.store(None);
        }
        *lock(&self.note) = note;
        if self.condition.swap(condition as u8, Ordering::AcqRel) != condition as u8 {
            self.changed.notify_waiters();
        }
    }

    pub(crate) fn until(&self, is_wanted: impl Fn(Condition) -> bool) -> impl Future<Output = ()> {
        until(&self.changed, move || is_wanted(self.condition()))
    }
}
