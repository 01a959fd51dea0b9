//! Sets a connection to MariaDB or MySQL for a tenant.

use sqlx::mysql::MySqlConnection;
use sqlx::{Connection as _, MySql};

use super::{error_number, reset};
use crate::engine::driver::{self, Switch};
use crate::engine::failure::out_of_step;
use crate::engine::{Residue, SwitchError};
use crate::error::quoted;

/// A login that may not use a database is not told whether it exists.
const NO_SUCH_DATABASE: [u16; 3] = [1044, 1049, 1102];
/// Where a connection waits for a database that is still to be created. No table can be made there.
const NO_DATABASE: &str = "information_schema";

/// It sends exactly one `USE`, which a reset allows for.
pub(super) async fn switch(connection: &mut MySqlConnection, switch: Switch<'_>) -> Result<(), SwitchError> {
    let own = switch.to.and_then(|tenancy| Some((tenancy.schemas.first()?.as_str(), tenancy.may_lack_schema)));
    let database = match own {
        Some((_, true)) => NO_DATABASE,
        Some((name, false)) => name,
        // Nothing takes a session back to having no database.
        None => switch.database.or(switch.to.map(|_| NO_DATABASE)).ok_or(SwitchError::Unclean)?,
    };
    // A prepared statement stays with the database that it was prepared in. The server does not answer this.
    connection.clear_cached_statements().await?;
    let sql = format!(
        "USE `{}`; SELECT @@lower_case_table_names AS pointsman_folds, LAST_INSERT_ID(0)",
        database.replace('`', "``")
    );
    let answer = driver::run::<MySql>(connection, &sql, None).await.map_err(|error| match error_number(&error) {
        Some(number) if own.is_some() && NO_SUCH_DATABASE.contains(&number) => {
            SwitchError::Missing(format!("the database {} does not exist, or may not be used", quoted(database)))
        }
        _ => error.into(),
    })?;
    let ignores_case = answer.text("pointsman_folds").ok_or_else(out_of_step)? != "0";
    if let Some((name, _)) = own.filter(|(name, _)| ignores_case && name.contains(char::is_uppercase)) {
        let name = quoted(name);
        return Err(SwitchError::Refused(format!(
            "{name} must be in lower case, since this server's database names ignore case"
        )));
    }
    if switch.residue == Residue::OfWrites && !reset::clear_after_triggers(connection, switch.when_new).await? {
        return Err(SwitchError::Unclean);
    }
    Ok(())
}
