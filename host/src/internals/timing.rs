//! The steps of a decision on their own, for benchmarks.

use crate::context::Context;
use crate::dialect::Dialect;
use crate::error::RouteError;
use crate::policy::Target;
use crate::route::{Snapshot, Work, guard, member};
use crate::router::Router;
use crate::statement::{Access, Statement, Statements};

/// One whole decision on a declared source: statement, policy, guard and member. Returns the index
/// of the replica, if one was chosen.
#[inline]
pub fn decide(router: &Router, context: &Context, sql: &str, dialect: Dialect) -> Result<Option<usize>, RouteError> {
    decide_declared(&router.0.data_plane.snapshot.load(), context, sql, dialect)
}

/// The steps after the policy, for a policy that chose the group `key`.
pub fn placing(router: &Router, key: &str, sql: &str, dialect: Dialect) -> impl Fn(&Context) -> bool + use<> {
    let snapshot = router.0.data_plane.snapshot.load_full();
    let (statement, target) = (snapshot.statement(Work::Sql(sql), dialect), Target::Group(key.into()));
    move |context| guard_and_member(&snapshot, &target, &statement, context).is_ok()
}

#[inline]
pub(super) fn decide_declared(
    snapshot: &Snapshot,
    context: &Context,
    sql: &str,
    dialect: Dialect,
) -> Result<Option<usize>, RouteError> {
    let statement = snapshot.statement(Work::Sql(sql), dialect);
    let (choice, _) = snapshot.ask_policy(&statement, context, snapshot.deployment.share_of(context), None)?;
    guard_and_member(snapshot, &choice.target, &statement, context)
}

#[inline]
fn guard_and_member(
    snapshot: &Snapshot,
    target: &Target,
    statement: &Statement,
    context: &Context,
) -> Result<Option<usize>, RouteError> {
    let Some(source) = snapshot.table.get(target.key()) else { return Ok(None) };
    guard::check_choice(source, statement.facts.access, context)?;
    Ok(member::choose(snapshot, source, target, statement, context, &[])?.replica)
}

/// The statement cache on its own.
pub struct StatementCache(Statements);

impl Default for StatementCache {
    fn default() -> Self {
        Self(Statements::new(&[]))
    }
}

impl StatementCache {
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
