//! Time in a form that fits an atomic.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant, SystemTime};

static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);

/// A point on this process's monotonic clock. The default is before every real one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(u64);

impl Moment {
    pub(crate) const NEVER: Self = Self(0);

    pub(crate) fn now() -> Self {
        Self(ORIGIN.elapsed().as_nanos() as u64 + 1)
    }

    pub(crate) fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }

    pub(crate) fn elapsed(self) -> Duration {
        Self::now().since(self)
    }

    /// How long it is until the clock is next `phase` past a multiple of `period`.
    pub(crate) fn until_next(self, period: Duration, phase: Duration) -> Duration {
        let period = period.as_nanos() as u64;
        Duration::from_nanos(period - (self.0 + period - phase.as_nanos() as u64) % period)
    }

    /// Whether it has happened, less than `period` ago.
    pub(crate) fn is_within(self, period: Duration) -> bool {
        self != Self::NEVER && self.elapsed() < period
    }
}

#[derive(Debug, Default)]
pub(crate) struct AtomicMoment(AtomicU64);

impl AtomicMoment {
    pub(crate) fn get(&self) -> Moment {
        Moment(self.0.load(Ordering::Acquire))
    }

    pub(crate) fn set(&self, moment: Moment) {
        self.0.store(moment.0, Ordering::Release);
    }

    /// Moves it to now, unless another thread has moved it further.
    pub(crate) fn touch(&self) {
        self.0.fetch_max(Moment::now().0, Ordering::AcqRel);
    }
}

pub(crate) fn unix_millis() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}
