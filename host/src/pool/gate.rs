//! Counts the queries under way somewhere, and can keep new ones out.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use tokio::sync::Notify;

use crate::sync::until;

#[derive(Debug, Default)]
pub(crate) struct Gate {
    is_shut: AtomicBool,
    inside: AtomicUsize,
    changed: Notify,
}

/// One query's place inside a gate.
#[derive(Debug)]
pub(crate) struct Pass(Arc<Gate>);

impl Gate {
    pub(crate) fn enter(self: &Arc<Self>) -> Option<Pass> {
        // Counted before the check, so that whoever shuts the gate either sees it or stops it.
        let pass = self.enter_anyway();
        (!self.is_shut()).then_some(pass)
    }

    pub(super) fn enter_anyway(self: &Arc<Self>) -> Pass {
        self.inside.fetch_add(1, SeqCst);
        Pass(Arc::clone(self))
    }

    pub(crate) fn is_shut(&self) -> bool {
        self.is_shut.load(SeqCst)
    }

    /// Returns whether it was shut before.
    pub(crate) fn set_shut(&self, is_shut: bool) -> bool {
        let before = self.is_shut.swap(is_shut, SeqCst);
        self.changed.notify_waiters();
        before
    }

    pub(crate) fn inside(&self) -> usize {
        self.inside.load(SeqCst)
    }

    pub(crate) async fn opened(&self) {
        until(&self.changed, || !self.is_shut()).await;
    }

    /// Waits until a shut gate has nobody inside, or is opened again.
    pub(crate) async fn emptied(&self) {
        until(&self.changed, || self.inside() == 0 || !self.is_shut()).await;
    }
}

impl Pass {
    /// Whether the gate has been shut since, by someone who waits for it to empty.
    pub(super) fn is_awaited(&self) -> bool {
        self.0.is_shut()
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        if self.0.inside.fetch_sub(1, SeqCst) == 1 && self.0.is_shut() {
            self.0.changed.notify_waiters();
        }
    }
}
