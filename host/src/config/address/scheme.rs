//! The start of a URL: its engine, under any driver's name and behind any wrapper.

use crate::config::node::is_among;
use crate::dialect::Dialect;

const ENGINES: &str = "postgres, mysql, mariadb, sqlite or sqlserver";

/// Java's drivers that pass everything on to the one named after them.
const WRAPPERS: &str = "aws-wrapper jtds log4jdbc otel p6spy pool proxy tracing";
/// What SQLAlchemy puts after a `+`. Others there, such as `srv`, change where the URL leads.
const PYTHON_DRIVERS: &str = "aiomysql aioodbc aiosqlite asyncmy asyncpg cymysql mariadbconnector mysqlconnector mysqldb \
    pg8000 psycopg psycopg2 psycopg2cffi psycopg_async pygresql pymssql pymysql pyodbc pysqlite";

pub(super) struct Scheme<'a> {
    pub(super) dialect: Dialect,
    pub(super) name: &'a str,
    pub(super) is_jdbc: bool,
    pub(super) is_sqlalchemy: bool,
    pub(super) needs_tls: bool,
    pub(super) is_balanced: bool,
    /// What follows its colon.
    pub(super) rest: &'a str,
}

fn no_engine() -> String {
    format!("the URL must start with its engine: {ENGINES}")
}

impl<'a> Scheme<'a> {
    pub(super) fn of(url: &'a str) -> Result<Self, String> {
        let next = |text: &'a str| text.split_once(':').ok_or_else(no_engine);
        let (first, mut rest) = next(url)?;
        let (mut name, is_java) = (first, is_among("jdbc r2dbc r2dbcs", first));
        if is_java {
            (name, rest) = next(rest)?;
            while is_among(WRAPPERS, name) {
                (name, rest) = next(rest)?;
            }
        }
        let engine = name.split_once('+').filter(|(_, driver)| is_among(PYTHON_DRIVERS, driver));
        let dialect = dialect_of(engine.map_or(name, |(engine, _)| engine), is_java || rest.starts_with("//"))?;
        // MySQL's and MariaDB's drivers put their way with several hosts after the scheme.
        let mode = rest.split_once(':').filter(|(mode, _)| {
            dialect != Dialect::Sqlite && is_among("aurora aws failover loadbalance replication sequential", mode)
        });
        Ok(Self {
            dialect,
            name,
            is_jdbc: first.eq_ignore_ascii_case("jdbc"),
            is_sqlalchemy: engine.is_some(),
            needs_tls: first.eq_ignore_ascii_case("r2dbcs"),
            is_balanced: mode.is_some_and(|(mode, _)| mode == "loadbalance"),
            rest: mode.map_or(rest, |(_, rest)| rest),
        })
    }
}

fn dialect_of(scheme: &str, is_surely_a_scheme: bool) -> Result<Dialect, String> {
    let scheme = scheme.to_ascii_lowercase();
    let is_plain = |name: &str| name.len() <= 20 && name.chars().all(|c| c.is_ascii_alphanumeric() || "+-".contains(c));
    let name = match &*scheme {
        "postgres" | "postgresql" | "pgsql" | "postgis" | "postgresql_postgis" => return Ok(Dialect::Postgres),
        "mysql" | "mariadb" | "mysql2" | "trilogy" => return Ok(Dialect::MySql),
        "sqlite" | "sqlite3" | "file" => return Ok(Dialect::Sqlite),
        "sqlserver" | "mssql" | "sqlsrv" => return Ok(Dialect::SqlServer),
        "shardingsphere" => return Err("it names ShardingSphere's own file: give Pointsman that file instead".into()),
        "oracle" => "Oracle",
        "h2" => "H2",
        "db2" => "Db2",
        other if is_surely_a_scheme && is_plain(other) => other,
        _ => return Err(no_engine()),
    };
    Err(format!("{name} (`{scheme}:`) is not an engine that Pointsman has: use {ENGINES}"))
}
