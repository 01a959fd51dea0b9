//! The guards that a lease holds until its connection has come back.

use super::gate::Pass;
use crate::context::WriteGuard;

/// At the gates of the group, of the group that it is within, and of the replica.
pub(crate) type KeyPasses = [Option<Pass>; 3];

/// While this is kept, a pause or a drain waits, and a session that writes reads from the primary.
pub(crate) struct Claims {
    pub(super) write: Option<WriteGuard>,
    /// For other sessions that have written on the connection.
    other_writes: Vec<WriteGuard>,
    pool: Pass,
    pub(super) keys: KeyPasses,
}

impl Claims {
    pub(super) fn new(pool: Pass) -> Self {
        Self { write: None, other_writes: Vec::new(), pool, keys: KeyPasses::default() }
    }

    pub(super) fn add_write(&mut self, write: WriteGuard) {
        self.other_writes.extend(self.write.take());
        self.other_writes.retain(|other| !other.is_redundant_beside(Some(&write)));
        self.write = Some(write);
    }

    /// Whether a pause or a drain is waiting for it.
    pub(super) fn is_awaited(&self) -> bool {
        self.pool.is_awaited() || self.keys.iter().flatten().any(Pass::is_awaited)
    }
}
