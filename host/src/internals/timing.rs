//! The steps of a decision on their own, for benchmarks.

use crate::context::Context;
use crate::dialect::Dialect;
use crate::error::RouteError;
use crate::key_type::KeyType;
use crate::policy::{Choice, Target};
use crate::route::{Snapshot, Work, guard, member};
use crate::router::Router;
use crate::statement::{Access, Parameters, Statement, Statements};

/// One whole decision on a declared source: statement, policy, guard and member. Returns the index
/// of the replica, if one was chosen.
#[inline]
pub fn decide(router: &Router, context: &Context, sql: &str, dialect: Dialect) -> Result<Option<usize>, RouteError> {
    decide_declared(&router.0.data_plane.snapshot.load(), context, sql, dialect, |_| Parameters::default())
}

/// The same on PostgreSQL, with the keys that are among these arguments.
#[cfg(feature = "postgres")]
pub fn decide_bound(
    router: &Router,
    context: &Context,
    sql: &str,
    arguments: &mut sqlx::postgres::PgArguments,
) -> Result<Option<usize>, RouteError> {
    use crate::engine::driver::Driver;
    let read = |wanted: &[usize]| sqlx::Postgres::parameters(arguments, wanted);
    decide_declared(&router.0.data_plane.snapshot.load(), context, sql, sqlx::Postgres::DIALECT, read)
}

/// The steps after the policy, for a policy that chose the group `key`.
pub fn placing(router: &Router, key: &str, sql: &str, dialect: Dialect) -> impl Fn(&Context) -> bool + use<> {
    let snapshot = router.0.data_plane.snapshot.load_full();
    let statement = snapshot.statement(Work::Sql(sql), dialect);
    let choice = Choice { target: Target::Group(key.into()), reason: String::new(), preferences: None };
    move |context| guard_and_member(&snapshot, &choice, &statement, context).is_ok()
}

#[inline]
pub(super) fn decide_declared(
    snapshot: &Snapshot,
    context: &Context,
    sql: &str,
    dialect: Dialect,
    read: impl FnOnce(&[usize]) -> Parameters,
) -> Result<Option<usize>, RouteError> {
    let statement = snapshot.statement(Work::Sql(sql), dialect);
    let parameters = Some(statement.key_parameters()).filter(|wanted| !wanted.is_empty()).map(read).unwrap_or_default();
    let (choice, _) =
        snapshot.ask_policy(&statement, &parameters, context, snapshot.deployment.share_of(context), None)?;
    guard_and_member(snapshot, &choice, &statement, context)
}

#[inline]
fn guard_and_member(
    snapshot: &Snapshot,
    choice: &Choice,
    statement: &Statement,
    context: &Context,
) -> Result<Option<usize>, RouteError> {
    let Some(source) = snapshot.table.get(choice.target.key()) else { return Ok(None) };
    guard::check_choice(source, statement.facts.access, context)?;
    Ok(member::choose(snapshot, source, choice, statement, context, &[])?.replica)
}

/// The statement cache on its own.
pub struct StatementCache(Statements);

impl Default for StatementCache {
    fn default() -> Self {
        Self(Statements::new(&[]))
    }
}

impl StatementCache {
    /// One that knows these key columns.
    pub fn with_keys(keys: &[(&str, KeyType)]) -> Self {
        Self(Statements::new(&[]).with_keys(&keys.iter().map(|&(column, kind)| (column.into(), kind)).collect()))
    }

    /// What a policy's `values` gives.
    pub fn values(&self, sql: &str, dialect: Dialect, table: &str, column: &str) -> Option<Vec<String>> {
        let values = self.0.get(sql, dialect).keys.as_ref()?.values(table, column, Parameters::NONE)?;
        Some(values.into_iter().map(String::from).collect())
    }

    /// The access of `sql`.
    pub fn access(&self, sql: &str, dialect: Dialect) -> Access {
        self.0.get(sql, dialect).facts.access
    }

    /// `sql` as logs show it.
    pub fn masked(&self, sql: &str, dialect: Dialect) -> String {
        self.0.get(sql, dialect).masked().to_owned()
    }
}

/// The settings of the engine that policies run on, for a benchmark of a bare call.
pub fn engine_settings() -> wasmtime::Config {
    crate::policy::engine_settings()
}
