//! What a pool needs from the layer that knows about servers.

use std::any::Any;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

use crate::engine::{Connection, Engine};

/// Opens one source's connections, wherever its address leads.
#[async_trait]
pub(crate) trait Connect: Any + Send + Sync {
    /// That of the host where a connection would go now.
    fn engine(&self) -> &dyn Engine;

    /// A server that refuses is tried again for about `retry_for`.
    async fn connect(&self, retry_for: Duration) -> Result<(Box<dyn Connection>, Arc<dyn Remote>), sqlx::Error>;

    /// Called twice a second.
    fn maintain(&self);

    /// Called when the source leaves the table.
    fn retire(&self);
}

/// What to have a server stop.
#[derive(Clone, Copy)]
pub(crate) enum Stop {
    Statement,
    Session,
}

/// The far end of one connection: its session on the server that it reached.
#[async_trait]
pub(crate) trait Remote: Any + Send + Sync {
    /// False once the connection is to be closed.
    fn is_open(&self) -> bool;

    /// Whether nothing more can be expected on the connection, so that nobody should wait for it.
    fn is_lost(&self) -> bool;

    /// Says that its server has been found to refuse writes.
    fn note_demotion(&self);

    /// Says that the connection has been reset after use.
    fn note_reset(&self);

    /// Asks its server, over another connection, to stop what this one is doing. False if the request
    /// was sent and not answered, so that it may still arrive.
    async fn stop(&self, what: Stop) -> bool;

    /// Whether its server says that it has nothing of this connection's to answer. False if that cannot be told.
    async fn is_idle(&self) -> bool;
}

/// An error: servers answer, but none may be used just now, as during a failover. It may be temporary.
#[derive(Debug)]
pub(crate) struct NoServer(pub(crate) String);

impl fmt::Display for NoServer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for NoServer {}

impl NoServer {
    pub(crate) fn of(error: &sqlx::Error) -> Option<&Self> {
        match error {
            sqlx::Error::Configuration(cause) => cause.downcast_ref(),
            _ => None,
        }
    }
}

impl From<NoServer> for sqlx::Error {
    fn from(cause: NoServer) -> Self {
        Self::Configuration(Box::new(cause))
    }
}
