//! Connections to a source that are outside its pool and its limits: for checks, probes and listeners.

use std::io::ErrorKind::TimedOut;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::connect::NoServer;
use super::connections::Pool;
use super::lease::Lease;
use super::pooled::close;
use super::unreachable::Unreachable;
use crate::engine::{Connection, Failure, Identity};
use crate::error::RouteError;
use crate::statement::{Access, ServerFunctions, StateChange};

/// The longest that a check or a probe waits for a connection.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Shorter than for a query, since a check or a probe is there to find out.
const RETRY_REFUSED_FOR: Duration = Duration::from_millis(100);

impl Pool {
    async fn try_connect(&self) -> Result<Box<dyn Connection>, sqlx::Error> {
        let opened = self.in_time(self.connector.connect(RETRY_REFUSED_FOR)).await;
        opened.map(|(connection, _)| connection)
    }

    /// Gives up on an attempt to connect that a check or a probe has waited long enough for.
    pub(crate) async fn in_time<T>(
        &self,
        connect: impl Future<Output = Result<T, sqlx::Error>>,
    ) -> Result<T, sqlx::Error> {
        let limit = CONNECT_TIMEOUT.min(self.spec.source.pool.acquire_timeout);
        let silence =
            || std::io::Error::new(TimedOut, format!("no answer within {}", humantime::format_duration(limit)));
        timeout(limit, connect).await.unwrap_or_else(|_| Err(silence().into()))
    }

    async fn connect(&self) -> Result<Box<dyn Connection>, Unreachable> {
        self.try_connect().await.map_err(|error| self.unreachable(&error))
    }

    /// Shows that the source can be reached, even if it has no server to write to just now.
    pub(crate) async fn check(&self) -> Result<(), RouteError> {
        let mut connection = match self.try_connect().await {
            Err(error) if NoServer::of(&error).is_some() => return Ok(()),
            connected => connected.map_err(|error| self.unreachable(&error))?,
        };
        self.engine().check(&mut *connection).await.map_err(|error| self.unreachable(&error))?;
        if !self.is_adopted() {
            close(connection).await;
        }
        Ok(())
    }

    /// Whether its server is running, even if it has no connection to spare.
    pub(crate) async fn is_up(&self) -> bool {
        self.connect().await.err().is_none_or(|cause| cause.failure == Some(Failure::Full))
    }

    /// The functions of its database. They are asked for on a connection that is idle, or else on one that
    /// is closed afterwards, so that the pool does not grow for it. A catalog's budget allows no such extra.
    pub(crate) async fn functions(self: &Arc<Self>) -> Result<Option<ServerFunctions>, sqlx::Error> {
        let Some(pass) = self.enter().filter(|_| self.dialect().lists_functions()) else { return Ok(None) };
        if self.usage().idle == 0 && self.budget.is_none() && !self.is_adopted() {
            let mut connection = self.try_connect().await?;
            let functions = self.engine().functions(&mut *connection).await;
            close(connection).await;
            return functions;
        }
        let mut lease = Lease::acquire(self, pass).await.map_err(RouteError::from)?;
        let mut connection = lease.start(Access::Read, StateChange::None)?;
        let functions = self.engine().functions(&mut *connection).await?;
        connection.finish();
        Ok(functions)
    }

    /// What a new connection reaches.
    pub(crate) async fn identify(&self, settings: &[String]) -> Result<Option<Identity>, RouteError> {
        self.identify_on(&mut *self.connect().await?, settings).await
    }

    /// What one of its connections has reached.
    pub(crate) async fn identify_on(
        &self,
        connection: &mut dyn Connection,
        settings: &[String],
    ) -> Result<Option<Identity>, RouteError> {
        let identity = timeout(CONNECT_TIMEOUT, self.engine().identify(connection, settings)).await;
        let identity = identity.unwrap_or_else(|_| Err(std::io::Error::from(TimedOut).into()));
        identity.map_err(|error| self.unreachable(&error).error)
    }

    /// A sqlx pool of one more connection, for what takes no other type.
    #[cfg(any(feature = "postgres", all(feature = "sea-orm", feature = "_sqlx")))]
    pub(crate) async fn dedicated<DB: crate::engine::driver::Driver>(
        &self,
        borrower: Option<&super::borrower::Borrower>,
    ) -> Result<sqlx::Pool<DB>, sqlx::Error> {
        let (engine, mut login) = (self.engine(), None);
        if let Some(changing) = &self.spec.address.login {
            // sqlx cannot ask again after a refusal, so a connection of our own finds out what is accepted.
            close(self.connect().await.map_err(RouteError::from)?).await;
            login = changing.last_accepted();
        }
        let tenancy = borrower.map(|borrower| Arc::clone(&borrower.tenancy));
        crate::engine::driver::SqlxEngine::dedicated_pool(engine, &self.spec, login.as_deref(), tenancy)
    }
}
