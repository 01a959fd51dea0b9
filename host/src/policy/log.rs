//! Passes what a policy prints to the host's log, at a bounded rate.

use std::sync::atomic::{AtomicU64, Ordering};

use crate::clock::unix_millis;

const LINES_A_SECOND: u64 = 20;

/// Shared by all instances of a version, so that a fresh instance gets no fresh allowance.
#[derive(Default)]
pub(super) struct Log {
    second: AtomicU64,
    lines: AtomicU64,
}

impl Log {
    pub(super) fn write(&self, mut line: String) {
        let second = unix_millis() / 1000;
        if self.second.swap(second, Ordering::Relaxed) != second {
            self.lines.store(0, Ordering::Relaxed);
        }
        match self.lines.fetch_add(1, Ordering::Relaxed) {
            ..LINES_A_SECOND => {
                super::sanitize(&mut line);
                tracing::info!(target: "pointsman::policy", "{line}");
            }
            LINES_A_SECOND => {
                tracing::warn!(target: "pointsman::policy", "the policy logs over {LINES_A_SECOND} lines a second: the rest are dropped");
            }
            _ => {}
        }
    }
}
