//! The databases that the typed handle can be for.

use sqlx::Database;

use crate::dialect::Dialect;
use crate::engine::driver::Driver;

/// A sqlx database that Pointsman can route to: `Postgres`, `MySql` or `Sqlite`.
#[allow(private_bounds, reason = "that seals it")]
pub trait Backend: Database<Connection: Sync> + Driver {
    #[doc(hidden)]
    const DIALECT: Dialect = <Self as Driver>::DIALECT;
}

impl<DB: Driver> Backend for DB {}
