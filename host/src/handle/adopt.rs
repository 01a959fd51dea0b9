//! Makes a source of a pool that the service already has.

use std::any::Any;
use std::sync::Arc;

use super::backend::Backend;
use crate::config::{Adopted, Source};

impl Source {
    /// A source that draws on `pool`. The host never closes it, and keeps none of its connections.
    ///
    /// The pool keeps its own settings, hooks and pings. It cannot tell the host when a
    /// transaction's connection has come back, so that session reads from the primary until the
    /// pool is next seen idle, and state left on such a connection stays there, as it always did.
    pub fn adopt<DB: Backend>(pool: sqlx::Pool<DB>) -> Self {
        let address = DB::address(&pool.connect_options());
        let is_idle = |pool: &dyn Any| {
            pool.downcast_ref::<sqlx::Pool<DB>>().is_none_or(|pool| pool.num_idle() >= pool.size() as usize)
        };
        let limits = pool.options();
        let source =
            Self::new("").max_connections(limits.get_max_connections()).acquire_timeout(limits.get_acquire_timeout());
        Self { adopted: Some(Adopted { pool: Arc::new(pool), address, is_idle }), ..source }
    }
}
