//! SQL on whichever engine the policy chooses, with rows as JSON.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use serde::Serialize;
use serde_json::Value;

use super::Handle;
use crate::context::{Context, Scope};
use crate::engine::{Connection, Rows};
use crate::error::{RouteErrorKind, quoted};
use crate::pool::Lease;
use crate::route::{Attempt, Decision, Operation, PinnedConnection, Query, Route, Work};
use crate::statement::{Access, Boundary, StateChange, Statement, Verb, split_script};

/// One caller's statements, in order, on whichever engine each is routed to.
///
/// Unlike a typed handle it follows what the statements do, as a database's own prompt would.
/// `BEGIN` holds a connection until `COMMIT` or `ROLLBACK`. `SET`, temporary tables, session locks
/// and `LISTEN` hold that source's connection until this is dropped.
///
/// That state is lost with a cancelled call, a failed commit, a cut, or a change to the source.
/// The next statement there then fails, once, since it might otherwise run in another schema.
pub struct Untyped {
    handle: Handle,
    /// The connection of the open transaction, or of the statement that is running on a pinned one.
    current: Option<Kept>,
    /// Connections that carry state, by their source's key.
    stateful: HashMap<Arc<str>, Kept>,
    /// The keys of sources where state was lost, and the caller has not been told.
    lost: HashSet<Arc<str>>,
}

/// A connection that is kept for this caller.
struct Kept {
    connection: PinnedConnection,
    state: CallerState,
}

/// What the caller has left on a connection on purpose.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum CallerState {
    None,
    /// Settings that the caller need not be told of losing.
    Tuning,
    Any,
}

/// What an untyped statement gave.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Outcome {
    /// Where it ran, and why.
    #[serde(flatten)]
    pub route: Route,
    /// The names of the columns.
    pub columns: Vec<String>,
    /// The rows of the last result. What JSON cannot hold exactly, such as a decimal, is text.
    pub rows: Vec<Vec<Value>>,
    /// How many rows it inserted, changed or deleted.
    pub rows_affected: u64,
}

impl Untyped {
    pub(crate) fn new(handle: Handle) -> Self {
        Self { handle, current: None, stateful: HashMap::new(), lost: HashSet::new() }
    }

    /// Runs `sql` in the context of the current scope. It takes no parameters, so never build it
    /// from outside text.
    pub async fn run(&mut self, sql: &str) -> Result<Outcome, sqlx::Error> {
        self.run_with(Context::new(), sql).await
    }

    /// Runs `sql` with this context, over that of the current scope.
    ///
    /// # Errors
    /// Inside a transaction, a context that leads to another source is forbidden.
    pub async fn run_with(&mut self, context: Context, sql: &str) -> Result<Outcome, sqlx::Error> {
        let context = context.over(&Scope::current().settle());
        // Left by a call that was cancelled, and no transaction for later statements to run in.
        if let Some(kept) = self.current.take_if(|kept| !kept.connection.has_transaction()) {
            self.give_up(kept);
        }
        if let Some(kept) = &self.current {
            if let Some(data_plane) = self.handle.routing.data_plane() {
                kept.connection.check_stays(data_plane, &context).await?;
            }
            return self.run_on_current(sql, Some(&context)).await;
        }
        let mut query = Query::new(self.handle.routing.clone(), None, context.clone());
        let decision = query.decide(Work::Sql(sql)).await?;
        let statement = self.handle.read(sql, decision.statement.dialect);
        if let Some(Kept { connection, state }) = self.take_stateful(decision)? {
            self.current = Some(Kept { connection: connection.resume(decision.clone(), context), state });
        } else if needs_pinning(&statement, decision) {
            let ((), connection) = query.pin(Work::Sql(sql), &mut ()).await?;
            self.current = Some(Kept { connection, state: CallerState::None });
        } else {
            let rows = query.execute(sql, &mut FetchJson(&statement)).await?;
            return Ok(self.outcome(query.decision().route(), &statement, rows));
        }
        self.run_on_current(sql, None).await
    }

    /// Whether a transaction is open.
    pub fn is_in_transaction(&self) -> bool {
        self.current.as_ref().is_some_and(|kept| kept.connection.has_transaction())
    }

    /// The connection that has this caller's state on the source that was decided on, if there is
    /// one. An error, once, if that state has been lost.
    fn take_stateful(&mut self, decision: &Decision) -> Result<Option<Kept>, sqlx::Error> {
        let member = decision.member();
        match self.stateful.remove(&member.key) {
            Some(kept) if Arc::ptr_eq(&kept.connection.decision.member().pool, &member.pool) => return Ok(Some(kept)),
            Some(outdated) => self.give_up(outdated),
            None => {}
        }
        // A read that the state would have kept on the primary is now free to go to a replica.
        let primary = decision.is_by_group.then_some(&decision.group.primary.key);
        match std::iter::once(&member.key).chain(primary).find_map(|key| self.lost.take(key)) {
            Some(key) => {
                let message = format!("the state that this session set on {} is gone: set it again", quoted(&key));
                Err(RouteErrorKind::Unavailable.because(message).into())
            }
            None => Ok(None),
        }
    }

    /// Runs a statement on `self.current`, and leaves the connection there only if a transaction is
    /// then open. Without a context, it has the one that the connection was taken with.
    async fn run_on_current(&mut self, sql: &str, context: Option<&Context>) -> Result<Outcome, sqlx::Error> {
        let Kept { connection, state } = self.current.as_mut().ok_or(sqlx::Error::PoolClosed)?;
        let statement = self.handle.read(sql, connection.decision.statement.dialect);
        let facts = &statement.facts;
        let mut route = Route { access: facts.access, tables: facts.tables.clone(), ..connection.decision.route() };
        if connection.has_transaction() {
            route.reason = "transaction".into();
        }
        let mut running = connection.start(&statement, context)?;
        let result = running.watch.run(fetch_json(&mut *running.connection, &statement)).await;
        if result.is_ok() {
            running.finish();
        }
        // Of a text that failed, the parts before the error have run.
        if facts.state_change == StateChange::Intended && (result.is_ok() || statement.has_several_parts()) {
            *state = (*state).max(if statement.only_tunes() { CallerState::Tuning } else { CallerState::Any });
        }
        if connection.follow_transaction(&statement, result.as_ref().err()).await {
            self.release().await;
        } else if let Some(kept) = self.current.take() {
            self.give_up(kept);
        }
        Ok(self.outcome(route, &statement, result?))
    }

    fn outcome(&self, route: Route, statement: &Statement, rows: Rows) -> Outcome {
        // For other statements, drivers report the rows returned, or the count of the one before.
        let counts = |verb| matches!(verb, Verb::Insert | Verb::Update | Verb::Delete | Verb::Merge);
        let rows_affected = match rows.affected[..] {
            [affected] => u64::from(counts(statement.facts.verb)) * affected,
            _ => (split_script(&statement.text, statement.dialect).iter().zip(rows.affected))
                .filter(|(piece, _)| counts(self.handle.read(piece.sql, statement.dialect).facts.verb))
                .map(|(_, affected)| affected)
                .sum(),
        };
        Outcome { route, columns: rows.columns, rows: rows.rows, rows_affected }
    }

    /// Puts away a connection that has no transaction open.
    async fn release(&mut self) {
        match self.current.take_if(|kept| !kept.connection.has_transaction()) {
            Some(Kept { connection, state: CallerState::None }) => connection.reset().await,
            Some(kept) => drop(self.stateful.insert(Arc::clone(&kept.connection.decision.member().key), kept)),
            None => {}
        }
    }

    /// Gives up a connection, whatever is on it.
    fn give_up(&mut self, kept: Kept) {
        if kept.state == CallerState::Any {
            self.lost.insert(Arc::clone(&kept.connection.decision.member().key));
        }
    }
}

/// Whether a statement may leave something on its connection that later ones depend on.
fn needs_pinning(statement: &Statement, decision: &Decision) -> bool {
    let may_open = match statement.facts.boundary {
        Some(Boundary::Closes) => decision.member().pool.engine().quirks().can_stay_in_transaction,
        boundary => boundary.is_some(),
    };
    may_open || statement.facts.state_change == StateChange::Intended
}

struct FetchJson<'s>(&'s Statement);

impl Operation for FetchJson<'_> {
    type Output = Rows;

    async fn run(&mut self, lease: &mut Lease, attempt: &Attempt<'_>) -> Result<Rows, sqlx::Error> {
        let mut connection = attempt.start(lease)?;
        let rows = fetch_json(&mut *connection, self.0).await?;
        connection.finish();
        Ok(rows)
    }
}

async fn fetch_json(connection: &mut dyn Connection, statement: &Statement) -> Result<Rows, sqlx::Error> {
    let mut rows = connection.run(&statement.text, None).await?;
    let is_select = (statement.facts.verb, statement.facts.access) == (Verb::Select, Access::Read);
    if rows.columns.is_empty() && is_select && !statement.has_several_parts() {
        rows.columns = connection.columns(&statement.text).await;
    }
    Ok(rows)
}

impl std::fmt::Debug for Untyped {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.handle.fmt(f)
    }
}
