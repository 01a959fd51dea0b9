//! Keeps the fleet's tables, which hold passwords, from roles that were never meant to have them.
//!
//! A grant is revoked if it is to `PUBLIC`, or to a role that no login inherits. One that default
//! privileges gave is revoked once, so that a grant made by hand afterwards stays. A host's login
//! keeps its way in: one that has reported, or that can write the tables and could have made them.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use sqlx::pool::PoolConnection;
use sqlx::{AssertSqlSafe, Error, PgConnection, Postgres};

/// A running host reports again within this long.
const REPORTS_WITHIN: Duration = Duration::from_secs(4);
/// A host that has reported within this long may be running, allowing for its clock.
const RUNNING_WITHIN_MS: u64 = 60_000;

struct GrantChange {
    statement: String,
    revokes_from: Option<String>,
    is_allowed: bool,
}

async fn steps(connection: &mut PgConnection) -> Result<Vec<GrantChange>, Error> {
    let rows: Vec<(String, Option<String>, bool)> =
        sqlx::query_as(include_str!("grants.sql")).fetch_all(connection).await?;
    Ok(rows
        .into_iter()
        .map(|(statement, revokes_from, is_allowed)| GrantChange { statement, revokes_from, is_allowed })
        .collect())
}

/// Closes the tables that this login owns. The caller holds the lock that keeps other hosts from doing so too.
pub(super) async fn close(connection: &mut PgConnection) -> Result<(), Error> {
    record_logins(connection).await?;
    let steps: Vec<GrantChange> = steps(connection).await?.into_iter().filter(|step| step.is_allowed).collect();
    // In one text, and so in one transaction.
    let script: String = steps.iter().map(|step| format!("{};", step.statement)).collect();
    sqlx::raw_sql(AssertSqlSafe(script)).execute(connection).await?;
    let roles = revoked(&steps);
    if !roles.is_empty() {
        tracing::warn!("the fleet's store holds passwords, so its tables were closed to: {roles}");
    }
    Ok(())
}

/// Closes tables that an earlier release, a restore or a grant on all tables has left open. Returns
/// the roles that only another login could shut out.
pub(super) async fn close_existing(mut connection: PoolConnection<Postgres>) -> Result<String, Error> {
    let (ours, others): (Vec<GrantChange>, Vec<GrantChange>) =
        steps(&mut connection).await?.into_iter().partition(|step| step.is_allowed);
    if !ours.is_empty() {
        // The lock lasts as long as the connection, however this ends.
        connection.close_on_drop();
        sqlx::raw_sql("SELECT pg_advisory_lock(hashtext('pointsman'))").execute(&mut *connection).await?;
        if !revoked(&ours).is_empty() {
            record_logins(&mut connection).await?;
            learn_logins(&mut connection).await?;
        }
        close(&mut connection).await?;
    }
    Ok(revoked(&others))
}

fn revoked(steps: &[GrantChange]) -> String {
    let roles: BTreeSet<&str> = steps.iter().filter_map(|step| step.revokes_from.as_deref()).collect();
    Vec::from_iter(roles).join(", ")
}

/// Has each new row of a host say which role wrote it, whichever release that host runs.
async fn record_logins(connection: &mut PgConnection) -> Result<(), Error> {
    let add_column = "DO $$ BEGIN
        IF (SELECT pg_has_role(relowner, 'usage') FROM pg_class WHERE oid = 'pointsman_hosts'::regclass)
            AND NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = 'pointsman_hosts'::regclass AND attname = 'login')
        THEN
            ALTER TABLE pointsman_hosts ADD COLUMN login name;
            ALTER TABLE pointsman_hosts ALTER COLUMN login SET DEFAULT current_user;
        END IF; END $$";
    sqlx::raw_sql(add_column).execute(connection).await.map(drop)
}

/// Removes the rows that running hosts wrote before logins were recorded, and waits for them to be written again.
async fn learn_logins(connection: &mut PgConnection) -> Result<(), Error> {
    let forget = "DELETE FROM pointsman_hosts AS report WHERE to_jsonb(report) ->> 'login' IS NULL AND seen_ms > $1 RETURNING host";
    let recently = crate::clock::unix_millis().saturating_sub(RUNNING_WITHIN_MS) as i64;
    let hosts: Vec<String> = sqlx::query_scalar(forget).bind(recently).fetch_all(&mut *connection).await?;
    let start = Instant::now();
    while start.elapsed() < REPORTS_WITHIN {
        let all_back = sqlx::query_scalar("SELECT ARRAY(SELECT host FROM pointsman_hosts) @> $1").bind(&hosts);
        if all_back.fetch_one(&mut *connection).await? {
            break;
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    Ok(())
}
