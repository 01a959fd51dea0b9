//! Makes a source of what the service already has: a sqlx pool, or sqlx's connect options.

use std::any::Any;
use std::sync::Arc;

use super::backend::Backend;
use crate::config::{Adopted, DriverOptions, Source};
use crate::engine::driver::ConnectOptions;

impl Source {
    /// A source that draws on `pool`. The host never closes it, and keeps none of its connections.
    ///
    /// The pool keeps its own settings, hooks and pings. It cannot tell the host when a
    /// transaction's connection has come back, so that session reads from the primary until the
    /// pool is next seen idle, and state left on such a connection stays there, as it always did.
    pub fn adopt<DB: Backend>(pool: sqlx::Pool<DB>) -> Self {
        let address = DB::address(&pool.connect_options());
        let count = |pool: &dyn Any| {
            pool.downcast_ref::<sqlx::Pool<DB>>().map_or((0, 0), |pool| (pool.size() as usize, pool.num_idle()))
        };
        let limits = pool.options();
        let source =
            Self::new("").max_connections(limits.get_max_connections()).acquire_timeout(limits.get_acquire_timeout());
        Self { adopted: Some(Adopted { pool: Arc::new(pool), address, count }), ..source }
    }

    fn from_options<DB: Backend>(options: ConnectOptions<DB>) -> Self {
        let options = DB::without_tls_connector(options);
        let mut address = DB::address(&options);
        address.database.take_if(|_| DB::opens_memory(&options));
        address.options = Some(DriverOptions::new(options));
        // The options say how statements are logged.
        Self { address: Some(Box::new(address)), ..Self::new("").driver_log(true) }
    }
}

macro_rules! from_options {
    ($feature:literal, $options:ty, $database:ty) => {
        /// A source that connects with these very options, their log settings included.
        ///
        /// They lead to one host, so it cannot have [`follow_primary`](Source::follow_primary). They cannot
        /// be stored, so [`put`](crate::Sources::put) holds on this host only, until it stops.
        #[cfg(feature = $feature)]
        impl From<$options> for Source {
            fn from(options: $options) -> Self {
                Self::from_options::<$database>(options)
            }
        }
    };
}

from_options!("postgres", sqlx::postgres::PgConnectOptions, sqlx::Postgres);
from_options!("mysql", sqlx::mysql::MySqlConnectOptions, sqlx::MySql);
from_options!("sqlite", sqlx::sqlite::SqliteConnectOptions, sqlx::Sqlite);
