//! What a new connection asks of PostgreSQL, and of a pooler in between.

use std::collections::BTreeMap;
use std::time::Duration;

use sqlx::postgres::{PgConnectOptions, PgConnection};
use sqlx::{ConnectOptions, Connection as _, Error, Postgres};

use crate::config::schemas_in;
use crate::engine::{Connection, Greeting, Sharing, driver};

/// No two servers start in the same microsecond.
pub(super) const WHO: &str = "extract(epoch FROM pg_postmaster_start_time())::text AS run, \
    concat(coalesce(host(inet_server_addr()), 'localhost'), ':', current_setting('port')) AS name, \
    pg_is_in_recovery() AS standby";

/// `reset_val` is what no `SET` has touched. sqlx sends `DateStyle` as it logs in, and a pooler,
/// which logs in by itself, has to pass that on in some other way.
const REST: &str = "pg_backend_pid() AS session, current_database() AS database, \
    bool_or(name = 'default_transaction_read_only' AND reset_val = 'on') AS read_only, \
    bool_or(name = 'DateStyle' AND source = 'client') AS direct \
    FROM pg_catalog.pg_settings WHERE name IN ('default_transaction_read_only', 'DateStyle')";

/// A pooler in session mode with no session to spare makes the second connection wait.
const SECOND_CONNECTION_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) async fn greet(connection: &mut dyn Connection) -> Result<Greeting, Error> {
    let found = connection.run(&format!("SELECT {WHO}, {REST}"), None).await?;
    Ok(Greeting {
        run: found.text("run").unwrap_or_default(),
        name: found.text("name").unwrap_or_default(),
        is_writable: !found.is("standby") && !found.is("read_only"),
        has_peers: false,
        product: None,
        session: found.number("session"),
        database: found.text("database"),
        sharing: if found.is("direct") { Sharing::Direct } else { Sharing::Session },
    })
}

pub(super) async fn examine_pooler(
    first: &mut PgConnection,
    options: &PgConnectOptions,
    is_told: bool,
) -> Result<Sharing, Error> {
    if !is_told && !shares_sessions(first, options).await? {
        return Ok(Sharing::Session);
    }
    Ok(if carries_statements(options).await? { Sharing::Transaction } else { Sharing::TransactionUnprepared })
}

async fn session(connection: &mut PgConnection) -> Result<Option<u64>, Error> {
    Ok(driver::run::<Postgres>(connection, "SELECT pg_backend_pid() AS id", None).await?.number("id"))
}

/// In whichever order a pooler hands sessions out, two connections soon meet, or one moves.
async fn shares_sessions(first: &mut PgConnection, options: &PgConnectOptions) -> Result<bool, Error> {
    let ours = session(first).await?;
    let compare = async {
        let mut second = options.connect().await?;
        let theirs = session(&mut second).await?;
        let mut is_shared = theirs == ours;
        for _ in 0..3 {
            is_shared = is_shared || session(&mut second).await? != theirs || session(first).await? != ours;
        }
        let _ = second.close().await;
        Ok(is_shared)
    };
    match tokio::time::timeout(SECOND_CONNECTION_TIMEOUT, compare).await {
        Ok(is_shared) => is_shared,
        Err(_) => Ok(session(first).await? != ours),
    }
}

/// A pooler that carries prepared statements over gives them names of its own. One that does not
/// would let a client run another's statement of the same name.
async fn carries_statements(options: &PgConnectOptions) -> Result<bool, Error> {
    const NAMES: &str = "SELECT name FROM pg_catalog.pg_prepared_statements WHERE statement LIKE '%pointsman_named%'";
    let mut connection = options.clone().statement_cache_capacity(1).connect().await?;
    // One transaction, so that the statement is closed on the session that has it.
    driver::run::<Postgres>(&mut connection, "BEGIN", None).await?;
    let names = sqlx::query_scalar::<_, String>(NAMES).fetch_all(&mut connection).await;
    if names.is_ok() {
        connection.clear_cached_statements().await?;
    }
    driver::run::<Postgres>(&mut connection, "ROLLBACK", None).await?;
    let _ = connection.close().await;
    match names {
        Ok(names) => Ok(!names.is_empty() && names.iter().all(|name| !name.starts_with("sqlx_"))),
        // Another client has left a statement of that name.
        Err(Error::Database(_)) => Ok(false),
        Err(error) => Err(error),
    }
}

pub(super) async fn dropped_setting(
    connection: &mut PgConnection,
    settings: &BTreeMap<String, String>,
) -> Result<Option<String>, Error> {
    for (name, wanted) in settings {
        let found =
            driver::run::<Postgres>(connection, "SELECT current_setting($1, true) AS value", Some(name)).await?;
        if schemas_in(&found.text("value").unwrap_or_default()) != schemas_in(wanted) {
            return Ok(Some(name.clone()));
        }
    }
    Ok(None)
}
