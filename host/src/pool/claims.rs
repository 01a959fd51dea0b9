//! The guards that a lease holds until its connection has come back.

use super::gate::Pass;
use crate::context::WriteGuard;

/// While this is kept, a pause or a drain waits, and a session that writes reads from the primary.
pub(crate) struct Claims {
    pub(super) write: Option<WriteGuard>,
    pool: Pass,
    /// At the gates of the group and of the replica.
    pub(super) keys: [Option<Pass>; 2],
}

impl Claims {
    pub(super) fn new(pool: Pass) -> Self {
        Self { write: None, pool, keys: [None, None] }
    }

    /// Whether a pause or a drain is waiting for it.
    pub(super) fn is_awaited(&self) -> bool {
        self.pool.is_awaited() || self.keys.iter().flatten().any(Pass::is_awaited)
    }
}
