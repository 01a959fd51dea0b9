//! Sets a connection to PostgreSQL for a tenant, in one round trip.

use std::fmt::Write;

use sqlx::postgres::PgConnection;
use sqlx::{AssertSqlSafe, Error, Executor, Row};

use crate::config::Tenancy;
use crate::engine::driver::Switch;
use crate::engine::failure::out_of_step;
use crate::engine::{Connection, Residue, SwitchError};
use crate::error::quoted;

/// `RESET ALL` leaves the role.
const AFTER_READS: &str = "RESET ROLE; RESET ALL; DISCARD TEMP; DISCARD SEQUENCES;";
const AFTER_WRITES: &str = "CLOSE ALL; UNLISTEN *; SELECT pg_catalog.pg_advisory_unlock_all();";
/// The server passes over a schema that is missing or forbidden, and would use the next one.
const COUNT_SCHEMAS: &str = "SELECT pg_catalog.cardinality(pg_catalog.current_schemas(false)) AS pointsman_schemas";
/// The same check for a path of one schema. It costs the server less.
const FIRST_SCHEMA: &str = "SELECT current_schema AS pointsman_schema";

const DUPLICATE_PREPARED_STATEMENT: &str = "42P05";
/// An invalid value, an undefined object, and a missing privilege.
const NO_SUCH_ROLE: [&str; 3] = ["22023", "42704", "42501"];

/// Why the current role is not held to row-level security.
const ROW_SECURITY: &str = "SELECT rolname::text AS role, rolsuper, rolbypassrls, \
    (SELECT c.oid::regclass::text FROM pg_catalog.pg_class c \
        WHERE relrowsecurity AND NOT pg_catalog.row_security_active(c.oid) ORDER BY relname LIMIT 1) AS unguarded \
    FROM pg_catalog.pg_roles WHERE rolname = current_user";

pub(super) fn identifier(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// The text is a transaction of its own. So it has been committed by the time of any `BEGIN`, whose
/// rollback would otherwise bring back the last tenant.
pub(super) async fn switch(connection: &mut PgConnection, switch: Switch<'_>) -> Result<(), SwitchError> {
    let schemas = switch.to.filter(|tenancy| !tenancy.may_lack_schema).map_or(&[][..], |tenancy| &tenancy.schemas);
    let mut sql = statements(&switch);
    sql.push_str(match schemas {
        [] => "",
        [_] => FIRST_SCHEMA,
        _ => COUNT_SCHEMAS,
    });
    let rows = connection.fetch_all(AssertSqlSafe(sql)).await.map_err(|error| explain(error, switch.to))?;
    let answer = || rows.last().ok_or_else(out_of_step);
    let missing = match schemas {
        [] => return Ok(()),
        [_] if answer()?.try_get::<Option<&str>, _>("pointsman_schema")?.is_some() => return Ok(()),
        [only] => format!("the schema {}", quoted(only)),
        _ if usize::try_from(answer()?.try_get::<i32, _>("pointsman_schemas")?) == Ok(schemas.len()) => return Ok(()),
        _ => format!("one of the schemas {}", Vec::from_iter(schemas.iter().map(|name| quoted(name))).join(", ")),
    };
    Err(SwitchError::Missing(format!("{missing} does not exist, or may not be used")))
}

fn statements(Switch { to, residue, setup, .. }: &Switch<'_>) -> String {
    let mut sql = String::with_capacity(256);
    if *residue != Residue::None {
        sql.push_str(AFTER_READS);
        sql.extend((*residue == Residue::OfWrites).then_some(AFTER_WRITES));
        // One of them may end in a comment.
        setup.iter().for_each(|statement| sql.extend([statement, "\n;"]));
    }
    if let Some(tenancy) = to {
        // Before the role, which may be allowed to set less than the login.
        tenancy.set_statements().for_each(|statement| sql.extend([&*statement, ";"]));
        if let Some(role) = &tenancy.role {
            let _ = write!(sql, "SET ROLE {};", identifier(role));
        }
        if !tenancy.schemas.is_empty() {
            let path = Vec::from_iter(tenancy.schemas.iter().map(|name| identifier(name)));
            let _ = write!(sql, "SET search_path = {};", path.join(", "));
        }
    }
    sql
}

fn explain(error: Error, tenancy: Option<&Tenancy>) -> SwitchError {
    let Some(refusal) = error.as_database_error() else { return error.into() };
    let code = refusal.code().unwrap_or_default();
    match tenancy.and_then(|tenancy| tenancy.role.as_ref()) {
        // `on_connect` has a `PREPARE`, which cannot run twice.
        _ if code == DUPLICATE_PREPARED_STATEMENT => SwitchError::Unclean,
        Some(role) if NO_SUCH_ROLE.contains(&&*code) && refusal.message().contains(role) => {
            SwitchError::Missing(format!("the role {} does not exist, or the login may not take it", quoted(role)))
        }
        _ => error.into(),
    }
}

pub(super) async fn bypasses_row_security(
    connection: &mut dyn Connection,
    tenancy: &Tenancy,
) -> Result<Option<String>, Error> {
    let found = connection.run(ROW_SECURITY, None).await?;
    let (table, is_privileged) = (found.text("unguarded"), found.is("rolsuper") || found.is("rolbypassrls"));
    // With a schema alone, nothing suggests that rows are guarded, unless some table's are.
    let relies_on_it = tenancy.role.is_some() || tenancy.custom_settings().next().is_some() || table.is_some();
    let why = match table {
        _ if is_privileged && !relies_on_it => return Ok(None),
        _ if found.is("rolsuper") => "it is a superuser".to_owned(),
        _ if is_privileged => "it has BYPASSRLS".to_owned(),
        Some(table) => format!("it owns the table {}, which does not FORCE ROW LEVEL SECURITY", quoted(&table)),
        None => return Ok(None),
    };
    let who = if tenancy.role.is_some() { "role" } else { "login" };
    Ok(Some(format!(
        "the {who} {} bypasses row-level security: {why}",
        quoted(&found.text("role").unwrap_or_default())
    )))
}
