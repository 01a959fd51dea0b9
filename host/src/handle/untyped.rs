//! SQL on whichever engine the policy chooses, with rows as JSON.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use serde::Serialize;
use serde_json::Value;

use super::Handle;
use crate::context::{Context, Hold, Scope};
use crate::dialect::Dialect;
use crate::engine::Rows;
use crate::error::{RouteErrorKind, quoted};
use crate::pool::{Care, Lease};
use crate::route::{Origin, Route, Routed, Subject, Trip};
use crate::statement::{Access, Boundary, Residue, Statement, Verb, split_script};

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
    transaction: Option<Held>,
    /// Connections that carry state, by their source's key.
    stateful: HashMap<Arc<str>, Held>,
    /// The keys of sources where state was lost, and the caller has not been told.
    lost: HashSet<Arc<str>>,
}

/// What a caller has left on a connection.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum State {
    None,
    /// SQLite's pragmas, none of which changes what a name refers to.
    Tuning,
    Any,
}

struct Held {
    lease: Lease,
    routed: Routed,
    /// The context of the statement that took it, or that began its transaction.
    context: Context,
    state: State,
    /// False while it only runs a statement outside a transaction.
    has_begun: bool,
    /// For the sessions that have written on it since it was leased.
    writers: Vec<Hold>,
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
        Self { handle, transaction: None, stateful: HashMap::new(), lost: HashSet::new() }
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
        if let Some(held) = self.transaction.take_if(|held| !held.has_begun) {
            self.forfeit(held);
        }
        if let Some(held) = &self.transaction {
            self.check_stays(held, &context).await?;
            return self.run_held(sql, Some(&context)).await;
        }
        let mut trip = Trip::new(self.handle.origin.clone(), None, context.clone());
        let routed = trip.plan(Subject::Sql(sql)).await?;
        let statement = self.handle.read(sql, routed.statement.dialect);
        let key = &routed.member().key;
        match self.stateful.remove(key) {
            Some(held) if Arc::ptr_eq(&held.routed.member().pool, &routed.member().pool) => {
                self.transaction = Some(Held { routed: routed.clone(), context, ..held });
                return self.run_held(sql, None).await;
            }
            Some(outdated) => self.forfeit(outdated),
            None => {}
        }
        // A read that the state would have kept on the primary is now free to go to a replica.
        let primary = routed.is_by_group.then_some(&routed.group.primary.key);
        if let Some(key) = std::iter::once(key).chain(primary).find_map(|key| self.lost.take(key)) {
            let message = format!("the state that this session set on {} is gone: set it again", quoted(&key));
            return Err(RouteErrorKind::Unavailable.because(message).into());
        }
        let may_open = match statement.facts.boundary {
            // The last of a batch's boundaries may be in a branch that is not taken, or release an inner savepoint.
            Some(Boundary::Closes) => matches!(statement.dialect, Dialect::SqlServer | Dialect::Sqlite),
            boundary => boundary.is_some(),
        };
        if may_open || statement.facts.residue == Residue::Intended {
            let lease = trip.lease(Subject::Sql(sql)).await?;
            let routed = trip.routed().clone();
            self.transaction =
                Some(Held { lease, routed, context, state: State::None, has_begun: false, writers: Vec::new() });
            return self.run_held(sql, None).await;
        }
        loop {
            let mut lease = trip.lease(Subject::Sql(sql)).await?;
            match trip.answer(run(&mut lease, &statement)).await {
                Ok(rows) => {
                    trip.succeed(&mut lease);
                    return Ok(self.outcome(trip.routed().describe(), &statement, rows));
                }
                Err(error) => trip.recover(lease, error).await?,
            }
        }
    }

    /// Whether a transaction is open.
    pub fn is_in_transaction(&self) -> bool {
        self.transaction.as_ref().is_some_and(|held| held.has_begun)
    }

    /// A context that says something new is asked where its transaction would go.
    async fn check_stays(&self, held: &Held, context: &Context) -> Result<(), sqlx::Error> {
        let Origin::Policy(core) = &self.handle.origin else { return Ok(()) };
        let began = &held.context;
        let differs = |now: Option<&str>, then| now.is_some() && now != then;
        let names_its_own =
            differs(context.get_tenant(), began.get_tenant()) || differs(context.get_hint(), began.get_hint());
        let has_moved = context.attributes().any(|(name, now)| differs(Some(now), began.get_attribute(name)));
        if !names_its_own && !has_moved {
            return Ok(());
        }
        let context = if names_its_own { context.clone() } else { context.clone().over(began) };
        let here = held.routed.member();
        let forbid = |elsewhere: String| {
            let message = format!(
                "the transaction is on {}, and this request {elsewhere}: commit or roll back first",
                quoted(&here.key)
            );
            Err(RouteErrorKind::Forbidden.because(message).into())
        };
        match core.route(Subject::Connection(held.routed.access), None, &context, &[]).await {
            Ok(there) if there.member().key == here.key => Ok(()),
            Ok(there) if there.is_by_group && there.group.primary.key == held.routed.group.primary.key => Ok(()),
            Ok(there) => forbid(format!("belongs on {}", quoted(&there.member().key))),
            Err(error) => forbid(format!("does not lead there ({})", error.message())),
        }
    }

    /// Runs a statement on the connection in `self.transaction`, and leaves it there only if a
    /// transaction is then open. Without a context, it has the one that the connection was taken with.
    async fn run_held(&mut self, sql: &str, context: Option<&Context>) -> Result<Outcome, sqlx::Error> {
        let held = self.transaction.as_mut().ok_or(sqlx::Error::PoolClosed)?;
        let statement = self.handle.read(sql, held.routed.statement.dialect);
        let facts = &statement.facts;
        if held.routed.replica.is_some() && facts.access == Access::Write {
            let key = quoted(&held.routed.member().key);
            return Err(RouteErrorKind::Forbidden.because(format!("a write cannot run on {key}, a replica")).into());
        }
        if held.routed.replica.is_none() && facts.access != Access::Read {
            let writer = held.routed.group.hold(context.unwrap_or(&held.context));
            held.writers.retain(|other| !other.is_redundant_beside(Some(&writer)));
            held.writers.push(writer);
        }
        let mut route = Route { access: facts.access, tables: facts.tables.clone(), ..held.routed.describe() };
        if held.has_begun {
            route.reason = "transaction".into();
        }
        held.lease.care = Care::Reset;
        let result = run(&mut held.lease, &statement).await;
        if held.follow(&statement, result.as_ref().err()).await {
            self.release().await;
        } else if let Some(held) = self.transaction.take() {
            self.forfeit(held);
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
        match self.transaction.take_if(|held| !held.has_begun) {
            Some(held) if held.state == State::None => held.lease.end().await,
            Some(held) => drop(self.stateful.insert(Arc::clone(&held.routed.member().key), held)),
            None => {}
        }
    }

    /// Gives up a connection, whatever is on it.
    fn forfeit(&mut self, held: Held) {
        if held.state == State::Any {
            self.lost.insert(Arc::clone(&held.routed.member().key));
        }
    }
}

impl Held {
    /// Notes what a statement has done to the connection. False if it cannot be used again.
    async fn follow(&mut self, statement: &Statement, error: Option<&sqlx::Error>) -> bool {
        // After an error in the middle of a text, a `BEGIN` at its start has run, and a `COMMIT` at its end has not.
        let (facts, is_half_done) = (&statement.facts, error.is_some() && is_several(statement));
        if facts.residue == Residue::Intended && (error.is_none() || is_half_done) {
            let is_tuning = statement.dialect == Dialect::Sqlite
                && statement.text.trim_start().get(..6).is_some_and(|word| word.eq_ignore_ascii_case("pragma"))
                && !is_several(statement);
            self.state = self.state.max(if is_tuning { State::Tuning } else { State::Any });
        }
        // Inside a transaction, a dead connection is kept to fail each statement until its end.
        let engine = self.routed.member().pool.engine();
        if !self.has_begun && error.is_some_and(|error| engine.classify(error).ends_connection()) {
            return false;
        }
        // SQLite's `OR ROLLBACK` ends a transaction with an error.
        let may_have_ended = self.has_begun && error.is_some() && statement.dialect == Dialect::Sqlite;
        if facts.boundary.is_none() && !may_have_ended {
            return true;
        }
        let Ok(connection) = self.lease.connection() else { return false };
        self.has_begun = match (connection.is_in_transaction().await, facts.boundary) {
            (Some(Ok(is_open)), _) => is_open,
            (Some(Err(_)), _) => return false,
            (None, Some(Boundary::Opens)) => self.has_begun || error.is_none() || is_half_done,
            (None, _) if is_half_done => self.has_begun,
            // A commit that failed can leave its transaction open. A reset is sure to end it.
            (None, _) if error.is_some() => return false,
            (None, _) => false,
        };
        true
    }
}

fn is_several(statement: &Statement) -> bool {
    split_script(&statement.text, statement.dialect).len() > 1
}

async fn run(lease: &mut Lease, statement: &Statement) -> Result<Rows, sqlx::Error> {
    let connection = lease.connection()?;
    let mut rows = connection.run(&statement.text, None).await?;
    let facts = &statement.facts;
    if rows.columns.is_empty() && (facts.verb, facts.access) == (Verb::Select, Access::Read) && !is_several(statement) {
        rows.columns = connection.columns(&statement.text).await;
    }
    Ok(rows)
}

impl std::fmt::Debug for Untyped {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.handle.fmt(f)
    }
}
