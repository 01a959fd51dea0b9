//! Cleans a connection to MariaDB or MySQL as far as SQL can, and reads what is left on it.

use futures_util::TryStreamExt;
use serde_json::Value;
use sqlx::mysql::MySqlConnection;
use sqlx::{Error, Executor, MySql, Row};

use super::error_number;
use crate::engine::driver::{self, Driver, Leftovers};
use crate::engine::failure::out_of_step;
use crate::engine::text_of;

const PERFORMANCE_SCHEMA_IS_OFF: u16 = 1683;

/// One round trip. No SQL resets a session, but the server counts the statements that could have changed it.
macro_rules! reset {
    ($variables:expr) => {
        concat!(
            "ROLLBACK AND NO CHAIN NO RELEASE; SELECT concat(@@read_only), RELEASE_ALL_LOCKS(); ",
            $variables,
            "SHOW SESSION STATUS WHERE Variable_name IN ('Com_set_option', 'Com_set_role', 'Com_change_db', \
            'Com_create_table', 'Com_create_temporary_table', 'Com_create_sequence', 'Com_lock_tables', \
            'Com_lock_instance', 'Com_flush', 'Com_backup', 'Com_backup_lock', 'Com_prepare_sql', 'Com_ha_open', \
            'Com_xa_start')"
        )
    };
}

// `/*M! */` runs only on MariaDB, and `/*!80000 */` only on MySQL.
macro_rules! variables {
    () => {
        "SELECT variable_name, variable_value FROM /*M! information_schema.user_variables */ \
        /*!80000 performance_schema.user_variables_by_thread WHERE thread_id = ps_current_thread_id() */"
    };
}

const RESET: &str = reset!(concat!(variables!(), "; "));
const RESET_WITHOUT_VARIABLES: &str = reset!("");
const RELEASE_LOCKS: &str = "DO RELEASE_ALL_LOCKS()";
const AFTER_TRIGGERS: &str = concat!("DO RELEASE_ALL_LOCKS(); ", variables!());
const END_TRANSACTION: &str = "ROLLBACK AND NO CHAIN NO RELEASE; SELECT @@read_only AS read_only";

pub(super) async fn reset(connection: &mut MySqlConnection, when_new: &Leftovers) -> Result<Leftovers, Error> {
    let hides_variables = when_new.hides_variables;
    let rows = connection.fetch(if hides_variables { RESET_WITHOUT_VARIABLES } else { RESET });
    let mut state: Vec<Vec<Value>> =
        rows.map_ok(|row| (0..row.len()).map(|index| MySql::value(&row, index)).collect()).try_collect().await?;
    let role = state.drain(..1.min(state.len())).next().and_then(|row| text_of(row.first()?));
    state.sort_by_cached_key(|row| row.first().and_then(text_of));
    Ok(Leftovers { state, is_read_only: role.is_some_and(|role| role != "0" && role != "OFF"), hides_variables })
}

/// Takes the host's own `USE` statements off the server's count.
pub(super) fn discount_switches(left: &mut Leftovers, switches: u64) {
    for row in &mut left.state {
        if let [name, count] = &mut row[..]
            && *name == "Com_change_db"
            && let Some(own) = text_of(count).and_then(|count| count.parse::<u64>().ok()?.checked_sub(switches))
        {
            *count = own.to_string().into();
        }
    }
}

/// The part of a reset that looks for what a trigger can leave. False if one has set a user variable.
pub(super) async fn clear_after_triggers(
    connection: &mut MySqlConnection,
    when_new: Option<&Leftovers>,
) -> Result<bool, Error> {
    let Some(when_new) = when_new else { return Ok(false) };
    let sql = if when_new.hides_variables { RELEASE_LOCKS } else { AFTER_TRIGGERS };
    Ok(driver::run::<MySql>(connection, sql, None).await?.rows.iter().all(|row| when_new.state.contains(row)))
}

pub(super) async fn when_new(connection: &mut MySqlConnection) -> Result<Leftovers, Error> {
    match reset(connection, &Leftovers::default()).await {
        Err(error) if error_number(&error) == Some(PERFORMANCE_SCHEMA_IS_OFF) => {
            reset(connection, &Leftovers { hides_variables: true, ..Leftovers::default() }).await
        }
        other => other,
    }
}

pub(super) async fn end_transaction(connection: &mut MySqlConnection) -> Result<Leftovers, Error> {
    let answer = driver::run::<MySql>(connection, END_TRANSACTION, None).await?;
    answer.text("read_only").ok_or_else(out_of_step)?;
    Ok(Leftovers { is_read_only: answer.is("read_only"), ..Leftovers::default() })
}
