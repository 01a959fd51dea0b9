//! Tells whether a connection that has been used is as good as a new one.

use std::sync::{Arc, OnceLock};

use sqlx::Connection as _;

use super::{Driver, Leftovers};

/// What one connection was like when it was new.
pub(super) struct Baseline {
    /// The statements that set it up.
    pub(super) setup: Arc<[String]>,
    /// Unset if it could not be read. Such a connection is closed whenever it needs a reset.
    pub(super) leftovers: OnceLock<Leftovers>,
}

impl Baseline {
    /// Resets the connection, and returns whether it is now as it was.
    pub(super) async fn restore<DB: Driver>(&self, connection: &mut DB::Connection) -> bool {
        // sqlx's own count of open transactions is only above zero here if one was leaked.
        !connection.is_in_transaction()
            && DB::reset(connection, &self.setup).await.is_ok_and(|left| self.leftovers.get() == Some(&left))
    }
}
