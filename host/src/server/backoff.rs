//! Ever longer pauses before what has failed is tried again.

use std::time::Duration;

use crate::clock::Moment;

#[derive(Clone, Copy, Default)]
pub(super) struct Backoff {
    failed: Moment,
    pause: Duration,
}

impl Backoff {
    pub(super) fn is_due(&self) -> bool {
        !self.failed.is_within(self.pause)
    }

    /// For a server that is away, and should be used soon after it is back.
    pub(super) fn after_outage(&mut self) {
        self.lengthen(Duration::from_millis(100), Duration::from_secs(1));
    }

    /// For a refusal, which takes a person to mend.
    pub(super) fn after_refusal(&mut self) {
        self.lengthen(Duration::from_secs(1), Duration::from_secs(15));
    }

    /// For a search that has found nothing new.
    pub(super) fn after_search(&mut self) {
        self.lengthen(Duration::from_secs(1), Duration::from_secs(4));
    }

    fn lengthen(&mut self, least: Duration, most: Duration) {
        *self = Self { failed: Moment::now(), pause: (self.pause * 2).clamp(least, most) };
    }
}
