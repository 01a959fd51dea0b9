//! The names of the kinds of database.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The SQL that a source speaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Dialect {
    /// PostgreSQL.
    Postgres,
    /// MySQL and MariaDB.
    #[serde(rename = "mysql")]
    MySql,
    /// SQLite.
    Sqlite,
    /// Microsoft SQL Server.
    SqlServer,
}

impl Dialect {
    /// How many there are. Tables with an entry for each are indexed by `dialect as usize`.
    pub(crate) const COUNT: usize = 4;
    /// The one in which a statement is read when nothing says which it is in.
    pub(crate) const ASSUMED: Self = Self::Postgres;

    /// The name used in JSON, which is also that of the driver's cargo feature.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Postgres => "postgres",
            Self::MySql => "mysql",
            Self::Sqlite => "sqlite",
            Self::SqlServer => "sql-server",
        }
    }

    /// Whether a server says reliably which functions are volatile, and a user's can have a built-in's name.
    pub(crate) fn lists_functions(self) -> bool {
        self == Self::Postgres
    }

    /// Whether a read-only transaction refuses DDL. MariaDB commits it instead, and then runs the statement.
    pub(crate) fn keeps_transactions_read_only(self) -> bool {
        self != Self::MySql
    }

    /// OpenTelemetry's `db.system.name`.
    pub(crate) fn system_name(self) -> &'static str {
        match self {
            Self::Postgres => "postgresql",
            Self::MySql => "mysql",
            Self::Sqlite => "sqlite",
            Self::SqlServer => "microsoft.sql_server",
        }
    }
}

impl fmt::Display for Dialect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}
