//! Cleans a connection to PostgreSQL, and reads what is left on it.

use futures_util::TryStreamExt;
use sqlx::postgres::{PgConnection, PgRow};
use sqlx::{Error, Executor, Row};

use crate::engine::driver::Leftovers;
use crate::engine::failure::out_of_step;

/// `DISCARD ALL`, less the prepared statements that sqlx still names. `BEGIN` keeps `ROLLBACK` from
/// warning when there is no transaction. Planning is most of the cost, so it uses no view and no aggregate.
const RESET: &str = "BEGIN; ROLLBACK; CLOSE ALL; SET SESSION AUTHORIZATION DEFAULT; RESET ALL; UNLISTEN *; \
    DISCARD TEMP; DISCARD SEQUENCES; \
    SELECT pg_catalog.pg_is_in_recovery() AS pointsman_standby, \
        pg_catalog.current_setting('default_transaction_read_only'), pg_catalog.pg_advisory_unlock_all(); \
    SELECT FROM pg_catalog.pg_prepared_statement() WHERE from_sql";
const END_TRANSACTION: &str = "BEGIN; ROLLBACK; SELECT pg_catalog.pg_is_in_recovery() AS pointsman_standby";

pub(super) async fn reset(connection: &mut PgConnection) -> Result<Leftovers, Error> {
    leftovers(connection, RESET).await
}

pub(super) async fn end_transaction(connection: &mut PgConnection) -> Result<Leftovers, Error> {
    leftovers(connection, END_TRANSACTION).await
}

/// The first row has the server's role, and each other stands for a statement that `PREPARE` made.
async fn leftovers(connection: &mut PgConnection, sql: &'static str) -> Result<Leftovers, Error> {
    let rows: Vec<PgRow> = connection.fetch(sql).try_collect().await?;
    let (role, prepared) = rows.split_first().ok_or_else(out_of_step)?;
    // The name marks the answer as this one's. After a `COPY` that failed or was dropped, sqlx reads
    // every answer one query late.
    let is_standby: bool = role.try_get("pointsman_standby")?;
    Ok(Leftovers {
        state: vec![Vec::new(); prepared.len()],
        is_read_only: is_standby || role.try_get::<&str, _>(1).is_ok_and(|setting| setting == "on"),
        ..Leftovers::default()
    })
}
