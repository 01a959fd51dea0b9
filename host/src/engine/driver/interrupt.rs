//! Stops a statement of a database that runs in this process.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// It stays raised until the statement has ended, so it cannot come too early.
#[derive(Clone, Default)]
pub(crate) struct Interrupt(Arc<AtomicBool>);

impl Interrupt {
    pub(super) fn set_raised(&self, is_raised: bool) {
        self.0.store(is_raised, SeqCst);
    }

    #[cfg(feature = "sqlite")]
    pub(in crate::engine) fn is_raised(&self) -> bool {
        self.0.load(SeqCst)
    }
}
