//! Queries that keep flowing while the demo changes the router.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use pointsman::{Context, Router};

#[derive(Default)]
pub(super) struct Traffic {
    answered: AtomicU64,
    failed: AtomicU64,
    is_stopped: AtomicBool,
}

impl Traffic {
    /// Each caller repeats its statement, with a pause of that many milliseconds.
    pub(super) fn start(router: &Router, callers: impl IntoIterator<Item = (Context, &'static str, u64)>) -> Arc<Self> {
        let traffic = Arc::<Self>::default();
        for (context, sql, pause_ms) in callers {
            tokio::spawn(Arc::clone(&traffic).repeat(router.clone(), context, sql, Duration::from_millis(pause_ms)));
        }
        traffic
    }

    /// How many queries have been answered, and how many have failed.
    pub(super) fn counts(&self) -> (u64, u64) {
        (self.answered.load(Relaxed), self.failed.load(Relaxed))
    }

    pub(super) fn stop(&self) {
        self.is_stopped.store(true, Relaxed);
    }

    async fn repeat(self: Arc<Self>, router: Router, context: Context, sql: &'static str, pause: Duration) {
        while !self.is_stopped.load(Relaxed) {
            let is_answered = router.untyped().run_with(context.clone(), sql).await.is_ok();
            (if is_answered { &self.answered } else { &self.failed }).fetch_add(1, Relaxed);
            tokio::time::sleep(pause).await;
        }
    }
}
