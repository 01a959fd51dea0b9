//! A router of one source, made as a sqlx pool is.

use sqlx::Error;

use super::Router;
use crate::config::Source;
use crate::control::Control;
use crate::error::ConfigError;
use crate::handle::{Backend, Db};
use crate::sync::join;

/// The key of the one source.
const KEY: &str = "main";

impl<DB: Backend> Db<DB> {
    /// Connects to one database, as [`sqlx::Pool::connect`] does. Its source has the key `main`.
    ///
    /// For replicas, tenants or a policy, start a [`Router`] instead. Its handles have this same type.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> sqlx::Result<()> {
    /// let db = pointsman::Sqlite::connect("sqlite::memory:").await?;
    /// let answer: i64 = sqlx::query_scalar("select 42").fetch_one(&db).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// If the URL is wrong or is another engine's, or there is no connection within `acquire_timeout`.
    pub async fn connect(url: &str) -> Result<Self, Error> {
        Self::connect_with(url).await
    }

    /// The same for sqlx's connect options, or for a [`Source`] with its pool's settings.
    pub async fn connect_with(source: impl Into<Source>) -> Result<Self, Error> {
        let source = source.into();
        let db = join(tokio::task::spawn_blocking(move || Self::connect_lazy_with(source))).await?;
        db.open_first_connection().await?;
        Ok(db)
    }

    /// As [`connect`](Self::connect), but the first query connects.
    ///
    /// The first call in a process blocks while the built-in policy is compiled.
    ///
    /// # Errors
    /// If the URL is wrong or is another engine's, or this is called outside a Tokio runtime.
    pub fn connect_lazy(url: &str) -> Result<Self, Error> {
        Self::connect_lazy_with(url)
    }

    /// The same for sqlx's connect options, or for a [`Source`].
    pub fn connect_lazy_with(source: impl Into<Source>) -> Result<Self, Error> {
        let router = start::<DB>(source.into()).map_err(|error| Error::Configuration(error.into()))?;
        Ok(Self::new(router.handle()))
    }

    /// A handle that [draws on](Source::adopt) a pool that you have, such as the one from `#[sqlx::test]`.
    pub fn adopt(pool: sqlx::Pool<DB>) -> Result<Self, Error> {
        Self::connect_lazy_with(Source::adopt(pool))
    }
}

fn start<DB: Backend>(source: Source) -> Result<Router, ConfigError> {
    tokio::runtime::Handle::try_current().map_err(|_| ConfigError::invalid("a handle needs a Tokio runtime"))?;
    let control = Control::start_lazy(Router::builder().source(KEY, source.lazy(true)).loader)?;
    let wanted = <DB as Backend>::DIALECT;
    let found = control.data_plane.snapshot.load().table.get(KEY).map(|source| source.member().pool.dialect());
    match found.filter(|found| *found != wanted) {
        Some(found) => Err(ConfigError::invalid(format!("this is a {wanted} handle, and the source is {found}"))),
        None => Ok(Router(control)),
    }
}
