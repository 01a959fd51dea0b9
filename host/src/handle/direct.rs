//! A handle that asks no policy.

use std::sync::Arc;

use super::Handle;
use super::untyped::Untyped;
use crate::dialect::Dialect;
use crate::route::Routing;
use crate::source::Group;

/// One primary, reached without asking the policy.
///
/// [`Builder::on_open`](crate::Builder::on_open) and [`Sources::for_each`](crate::Sources::for_each)
/// hand these out, for migrations and other work on each database.
#[derive(Clone)]
pub struct Direct(Arc<Group>);

impl Direct {
    pub(crate) fn new(group: Arc<Group>) -> Self {
        Self(group)
    }

    /// The source's key.
    pub fn key(&self) -> &str {
        &self.0.primary.key
    }

    /// The tenant that it belongs to.
    pub fn tenant(&self) -> Option<&str> {
        self.0.primary.tenant()
    }

    /// The key of the source whose connections it borrows.
    pub fn within(&self) -> Option<&str> {
        self.0.primary.spec.source.within.as_deref()
    }

    /// The first of its own schemas, where its tables are made. On MariaDB and MySQL, it is a database.
    ///
    /// Only a source that is [`within`](Self::within) another has one. To put it in SQL, quote it.
    pub fn schema(&self) -> Option<&str> {
        self.0.primary.spec.source.tenancy.schemas.first().map(String::as_str)
    }

    /// The SQL that it speaks.
    pub fn dialect(&self) -> Dialect {
        self.0.primary.pool.dialect()
    }

    /// A handle for it, if it is PostgreSQL. Otherwise the handle's queries fail.
    #[cfg(feature = "postgres")]
    pub fn postgres(&self) -> super::Postgres {
        super::Db::new(self.handle())
    }

    /// A handle for it, if it is MySQL or MariaDB.
    #[cfg(feature = "mysql")]
    pub fn mysql(&self) -> super::MySql {
        super::Db::new(self.handle())
    }

    /// A handle for it, if it is SQLite.
    #[cfg(feature = "sqlite")]
    pub fn sqlite(&self) -> super::Sqlite {
        super::Db::new(self.handle())
    }

    /// A handle for it, if it is SQL Server.
    #[cfg(feature = "sql-server")]
    pub fn sql_server(&self) -> super::SqlServer {
        super::SqlServer(self.handle())
    }

    /// A handle for it, whatever its engine.
    pub fn untyped(&self) -> Untyped {
        Untyped::new(self.handle())
    }

    fn handle(&self) -> Handle {
        Handle::new(Routing::Direct(Arc::clone(&self.0)), None)
    }
}

impl std::fmt::Debug for Direct {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Direct").field(&self.key()).finish()
    }
}
