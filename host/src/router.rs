//! The public face: [`Router`], its [`Builder`], and [`Sources`] and [`Policies`] to change it.
//!
//! These types hold no logic of routing. A query goes from a handle to `route`, and a change goes to `control`.

mod builder;
#[cfg(feature = "_sqlx")]
mod connect;
mod policies;
mod policy_use;
mod sessions;
mod sources;

use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::Stream;
use futures_util::future::BoxFuture;
use tokio::sync::broadcast::error::RecvError;

pub use self::builder::Builder;
pub use self::policies::{Policies, PolicyStatus, ShadowStatus, VersionStatus};
pub use self::policy_use::{MapStatus, ReasonStatus};
pub use self::sources::{SourceStatus, Sources};
use crate::context::{Context, Scope};
use crate::control::{Control, Reload};
use crate::error::{ConfigError, RouteError};
use crate::handle::{Handle, Owner, Untyped};
use crate::route::{Route, Routing, Work, decide};
use crate::statement::Parameters;
use crate::store::Event;

/// Owns every pool, and routes each query by a policy.
///
/// It is cheap to clone. Its probes and watchers run for as long as it, or any handle made from
/// it, is kept.
#[derive(Clone)]
pub struct Router(pub(crate) Arc<Control>);

impl Router {
    /// Starts from code.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// Starts all but the admin API, which is a layer above.
    pub(crate) async fn without_admin(builder: Builder) -> Result<Self, ConfigError> {
        Box::pin(Control::start(builder.loader, builder.on_open)).await.map(Self)
    }

    pub(crate) fn admin_address(&self) -> Option<SocketAddr> {
        self.0.state.load().base.config.admin.listen
    }

    /// A handle for PostgreSQL sources.
    #[cfg(feature = "postgres")]
    pub fn postgres(&self) -> crate::handle::Postgres {
        crate::handle::Db::new(self.handle())
    }

    /// A handle for MySQL and MariaDB sources.
    #[cfg(feature = "mysql")]
    pub fn mysql(&self) -> crate::handle::MySql {
        crate::handle::Db::new(self.handle())
    }

    /// A handle for SQLite sources.
    #[cfg(feature = "sqlite")]
    pub fn sqlite(&self) -> crate::handle::Sqlite {
        crate::handle::Db::new(self.handle())
    }

    /// A handle for SQL Server sources.
    #[cfg(feature = "sql-server")]
    pub fn sql_server(&self) -> crate::handle::SqlServer {
        crate::handle::SqlServer(self.handle())
    }

    /// A way to run SQL on whichever engine is chosen.
    pub fn untyped(&self) -> Untyped {
        Untyped::new(self.handle())
    }

    /// Where `sql` would run now, with this context over that of the current scope.
    pub async fn explain(&self, context: Context, sql: &str) -> Result<Route, RouteError> {
        self.explain_with(context, sql, Parameters::NONE).await
    }

    pub(crate) async fn explain_with(
        &self,
        context: Context,
        sql: &str,
        parameters: &Parameters,
    ) -> Result<Route, RouteError> {
        let context = context.over(&Scope::current().settle());
        Ok(decide(&self.0.data_plane, Work::Sql(sql), parameters, &context).await?.route())
    }

    /// The table of sources.
    pub fn sources(&self) -> Sources {
        Sources(Arc::clone(&self.0))
    }

    /// The versions of the policy.
    pub fn policies(&self) -> Policies {
        Policies(Arc::clone(&self.0))
    }

    /// Reads the configuration again, with its policy, password files and maps. Catalog keys are looked
    /// up afresh.
    ///
    /// # Errors
    /// If the result does not check out. Then nothing has changed. A map that fails to load again is no
    /// error: it stays as it was, and its [status](MapStatus) says why.
    pub async fn reload(&self) -> Result<(), ConfigError> {
        self.0.reload(Reload::Asked).await
    }

    /// Every change from now on, and every change that is rejected. A subscriber that falls over
    /// 256 behind misses the oldest.
    pub fn subscribe(&self) -> impl Stream<Item = Event> + Send + Unpin + use<> {
        let mut events = self.0.journal.subscribers.subscribe();
        Box::pin(async_stream::stream! {
            loop {
                match events.recv().await {
                    Ok(event) => yield event,
                    Err(RecvError::Lagged(_)) => {}
                    Err(RecvError::Closed) => break,
                }
            }
        })
    }

    /// The latest 100 entries of the audit log, newest first.
    pub async fn audit(&self) -> Vec<Event> {
        self.0.journal.audit(&self.0.stores).await
    }

    /// Refuses new queries, waits up to `drain_timeout` for those under way, and closes every
    /// connection that it opened.
    pub async fn close(&self) {
        self.0.close().await;
    }

    pub(crate) fn handle(&self) -> Handle {
        Handle::new(Routing::Policy(Arc::clone(&self.0.data_plane)), Some(Arc::clone(&self.0) as _))
    }
}

impl Owner for Control {
    fn close(&self) -> BoxFuture<'_, ()> {
        Box::pin(self.close())
    }
}

impl std::fmt::Debug for Router {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let snapshot = self.0.data_plane.snapshot.load();
        (f.debug_struct("Router").field("default", &snapshot.table.declared.default))
            .field("sources", &snapshot.table.members().count())
            .field("policy", &snapshot.deployment.live.program.sha256)
            .finish_non_exhaustive()
    }
}
