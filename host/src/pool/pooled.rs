//! A connection, with what its pool knows of it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::timeout;

use super::budget::Permit;
use super::connect::Remote;
use crate::clock::Moment;
use crate::config::Tenancy;
use crate::engine::{CLEAN_UP_TIMEOUT, Connection, Residue};

pub(super) struct Pooled {
    /// Absent once it has been closed.
    pub(super) connection: Option<Box<dyn Connection>>,
    pub(super) remote: Arc<dyn Remote>,
    pub(super) last_answered: Moment,
    pub(super) opened: Moment,
    pub(super) residue: Residue,
    /// The pool's count of open connections.
    open: Arc<AtomicUsize>,
    _permit: Option<Permit>,
}

impl Pooled {
    pub(super) fn new(
        connection: Box<dyn Connection>,
        remote: Arc<dyn Remote>,
        permit: Option<Permit>,
        open: &Arc<AtomicUsize>,
    ) -> Self {
        open.fetch_add(1, Relaxed);
        let now = Moment::now();
        Self {
            connection: Some(connection),
            remote,
            last_answered: now,
            opened: now,
            residue: Residue::None,
            open: Arc::clone(open),
            _permit: permit,
        }
    }

    pub(super) async fn close(&mut self) {
        // A server that has been left may never answer, and dropping closes in the background.
        if let Some(connection) = self.connection.take().filter(|_| self.remote.is_open()) {
            close(connection).await;
        }
    }

    #[inline]
    pub(super) fn is_set_for(&self, tenancy: Option<&Arc<Tenancy>>) -> bool {
        self.connection.as_ref().is_some_and(|connection| connection.is_set_for(tenancy))
    }

    pub(super) fn has_outlived(&self, lifetime: Duration, now: Moment) -> bool {
        !lifetime.is_zero() && now.since(self.opened) > lifetime
    }
}

impl Drop for Pooled {
    fn drop(&mut self) {
        self.open.fetch_sub(1, Relaxed);
    }
}

pub(crate) async fn close(connection: Box<dyn Connection>) {
    let _ = timeout(CLEAN_UP_TIMEOUT, connection.close()).await;
}
