//! Tells whether a connection that has been used is as good as a new one.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use sqlx::Connection as _;

use super::{Driver, Leftovers};

/// What one connection was like when it was new.
pub(super) struct Baseline {
    /// The statements that set it up.
    pub(super) setup: Arc<[String]>,
    /// Unset if it could not be read. Such a connection is closed whenever it needs a reset.
    pub(super) leftovers: OnceLock<Leftovers>,
    /// Whether other clients take turns on its session.
    pub(super) is_shared: AtomicBool,
    /// Whether the last reset found the server read-only. The host sees no error of a lent connection.
    pub(super) is_read_only: AtomicBool,
}

impl Baseline {
    pub(super) fn new(setup: Arc<[String]>) -> Self {
        Self { setup, leftovers: OnceLock::new(), is_shared: false.into(), is_read_only: false.into() }
    }

    /// Resets the connection, and returns whether it is now as it was.
    pub(super) async fn restore<DB: Driver>(&self, connection: &mut DB::Connection) -> bool {
        // sqlx's own count of open transactions is only above zero here if one was leaked.
        if connection.is_in_transaction() {
            return false;
        }
        let is_shared = self.is_shared.load(Relaxed);
        let left =
            if is_shared { DB::reset_shared(connection).await } else { DB::reset(connection, &self.setup).await };
        left.is_ok_and(|left| {
            self.is_read_only.store(left.is_read_only, Relaxed);
            is_shared || self.leftovers.get().is_some_and(|when_new| when_new.state == left.state)
        })
    }
}
