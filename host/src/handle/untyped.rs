//! SQL on whichever engine the policy chooses, with rows as JSON.

mod outcome;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use sqlx::Error;

use self::outcome::FetchJson;
pub use self::outcome::Outcome;
use super::Handle;
use crate::context::{Context, Scope};
use crate::engine::TransactionStatus;
use crate::error::{RouteErrorKind, quoted};
use crate::route::{Decision, IN_TRANSACTION, PinnedConnection, Query, Route, TransactionCommand, Work, guard};
use crate::statement::{Access, Boundary, Reach, StateChange, Statement};

/// One caller's statements, in order, on whichever engine each is routed to.
///
/// Unlike a typed handle it follows what the statements do, as a database's own prompt would.
/// `BEGIN` holds a connection until `COMMIT` or `ROLLBACK`. `SET`, temporary tables, session locks
/// and `LISTEN` hold that source's connection until this is dropped.
///
/// With [`transactions = "each"`](crate::Transactions), `BEGIN` is kept back, and sent with the first statement after it.
///
/// That state is lost with a cancelled call, a failed commit, a cut, or a change to the source.
/// The next statement there then fails, once, since it might otherwise run in another schema.
pub struct Untyped {
    handle: Handle,
    /// The connection of the open transaction, or of the statement that is running on a pinned one.
    current: Option<Kept>,
    /// With `transactions = "each"`, the `BEGIN` of the caller's transaction.
    begun: Option<Begun>,
    /// Connections that carry state.
    stateful: HashMap<MemberKey, Kept>,
    /// Where state was lost, and the caller has not been told.
    lost: HashSet<MemberKey>,
    /// Whether a statement of the open transaction met a deadlock, for which MySQL rolls all of it back.
    has_deadlocked: bool,
}

/// The keys of a member, and of the source that borrows from it. Tenants within one parent have the same replicas.
#[derive(Clone, PartialEq, Eq, Hash)]
struct MemberKey(Arc<str>, Option<Arc<str>>);

impl MemberKey {
    fn of(decision: &Decision, replica: Option<usize>) -> Self {
        let borrower = decision.group.primary.borrower.as_ref().filter(|_| replica.is_some());
        Self(Arc::clone(&decision.group.member(replica).key), borrower.map(|borrower| Arc::clone(&borrower.key)))
    }
}

impl Kept {
    fn place(&self) -> MemberKey {
        MemberKey::of(&self.connection.decision, self.connection.decision.replica)
    }
}

/// A connection that is kept for this caller.
struct Kept {
    connection: PinnedConnection,
    state: CallerState,
}

struct Begun {
    statement: Arc<Statement>,
    /// Later statements inherit this.
    context: Context,
}

/// What the caller has left on a connection on purpose.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum CallerState {
    None,
    /// Settings that the caller need not be told of losing.
    Tuning,
    Any,
}

impl Untyped {
    pub(crate) fn new(handle: Handle) -> Self {
        let (stateful, lost) = Default::default();
        Self { handle, current: None, begun: None, stateful, lost, has_deadlocked: false }
    }

    /// Runs `sql` in the context of the current scope. It takes no parameters, so never build it
    /// from outside text.
    pub async fn run(&mut self, sql: &str) -> Result<Outcome, Error> {
        self.run_with(Context::new(), sql).await
    }

    /// Runs `sql` with this context, over that of the current scope.
    ///
    /// # Errors
    /// Inside a transaction, a context that leads to another source is forbidden. With
    /// `transactions = "each"`, so is a statement that does. A `COMMIT` fails if its transaction was
    /// rolled back instead.
    pub async fn run_with(&mut self, context: Context, sql: &str) -> Result<Outcome, Error> {
        let (context, routing) = (context.over(&Scope::current().settle()), self.handle.routing.clone());
        // Left by a call that was cancelled, and no transaction for later statements to run in.
        if let Some(kept) = self.current.take_if(|kept| !kept.connection.has_transaction()) {
            self.give_up(kept);
        }
        match (&self.current, &self.begun) {
            (Some(Kept { connection, .. }), Some(begun)) => {
                let mut query = Query::new(routing, None, context.inside(&begun.context));
                let statement = query.admit(connection, Some(sql))?;
                self.run_on_current(query, &statement).await
            }
            (Some(Kept { connection, .. }), None) => {
                if let Some(data_plane) = routing.data_plane() {
                    connection.check_stays(data_plane, &context).await?;
                }
                let statement = routing.read(sql, connection.decision.statement.dialect);
                self.run_on_current(Query::untraced(routing, context), &statement).await
            }
            (None, Some(_)) => Box::pin(self.run_first(context, sql)).await,
            (None, None) => self.run_alone(context, sql).await,
        }
    }

    /// Whether a transaction is open.
    pub fn is_in_transaction(&self) -> bool {
        self.begun.is_some() || self.current.as_ref().is_some_and(|kept| kept.connection.has_transaction())
    }

    /// Runs a text outside any transaction. It may begin one.
    async fn run_alone(&mut self, context: Context, sql: &str) -> Result<Outcome, Error> {
        let routing = self.handle.routing.clone();
        if let Some(statement) = routing.read_if_each(sql, &context) {
            let facts = &statement.facts;
            if (facts.boundary, facts.reach) == (Some(Boundary::Opens), Reach::Transaction) {
                let outcome = Outcome::unsent(&statement, "the first statement decides the source");
                self.begun = Some(Begun { statement, context });
                return Ok(outcome);
            }
            if facts.boundary == Some(Boundary::Opens) || (facts.boundary.is_some() && statement.has_several_parts()) {
                return Box::pin(self.run_script(Begun { statement, context })).await;
            }
        }
        let mut query = Query::new(routing.clone(), None, context.clone());
        let decision = query.decide(Work::Sql(sql)).await?;
        let statement = routing.read(sql, decision.statement.dialect);
        if let Some(Kept { connection, state }) = self.take_stateful(decision)? {
            self.current = Some(Kept { connection: connection.resume(decision.clone(), context), state });
        } else if needs_pinning(&statement, decision) {
            let ((), connection) = query.pin(Work::Sql(sql), &mut ()).await?;
            self.current = Some(Kept { connection, state: CallerState::None });
        } else {
            let rows = query.execute(sql, &mut FetchJson(&statement)).await?;
            return Ok(Outcome::new(query.decision().route(), &statement, rows, &routing));
        }
        self.run_on_current(query, &statement).await
    }

    /// Runs a text that has its own `BEGIN`, with each of its statements going to the policy.
    async fn run_script(&mut self, script: Begun) -> Result<Outcome, Error> {
        let mut query = Query::new(self.handle.routing.clone(), None, script.context.clone());
        let statement = self.open(&mut query, &script.statement.text, script.statement.facts.access, None).await?;
        let outcome = self.run_on_current(query, &statement).await;
        self.begun = self.current.is_some().then_some(script);
        outcome
    }

    /// Runs the first text after a `BEGIN` that was kept back.
    async fn run_first(&mut self, context: Context, sql: &str) -> Result<Outcome, Error> {
        let Begun { statement: begin, context: begun_in } = self.begun.as_ref().ok_or(Error::PoolClosed)?;
        let (begin, routing) = (Arc::clone(begin), self.handle.routing.clone());
        let statement = routing.read(sql, begin.dialect);
        if statement.only_ends_transaction() {
            self.begun = None;
            return Ok(Outcome::unsent(&statement, "the transaction had no statement"));
        }
        let mut query = Query::new(routing, None, context.inside(begun_in));
        guard::check_first_tenant(begun_in, query.context()).map_err(|error| query.refuse(error))?;
        let statement = self.open(&mut query, sql, begin.facts.access, Some(begin)).await?;
        self.run_on_current(query, &statement).await
    }

    /// Makes `self.current` a connection for the transaction whose first text is `sql`, and runs `begin` on it.
    async fn open(
        &mut self,
        query: &mut Query,
        sql: &str,
        access: Access,
        begin: Option<Arc<Statement>>,
    ) -> Result<Arc<Statement>, Error> {
        let work = Work::First(Some(sql), if access == Access::Read { access } else { Access::Write });
        let (context, mut begin) = (query.context().clone(), begin.map(TransactionCommand::BeginAsText));
        let decision = query.decide(work).await?;
        let Some(Kept { connection, state }) = self.take_stateful(decision)? else {
            let ((), mut connection) = query.pin(work, &mut begin).await?;
            connection.set_transaction(begin.is_some());
            let statement = query.admit_first(&connection, sql)?;
            self.current = Some(Kept { connection, state: CallerState::None });
            return Ok(statement);
        };
        let kept = self.current.insert(Kept { connection: connection.resume(decision.clone(), context), state });
        match (query.admit_first(&kept.connection, sql), begin) {
            // If this fails, the next call gives the connection up.
            (Ok(statement), Some(begin)) => query.control(&mut kept.connection, begin).await.map(|()| statement),
            (Ok(statement), None) => Ok(statement),
            (Err(error), _) => {
                self.release().await;
                Err(error)
            }
        }
    }

    /// The connection that has this caller's state on the source that was decided on, if there is
    /// one. An error, once, if that state has been lost.
    fn take_stateful(&mut self, decision: &Decision) -> Result<Option<Kept>, Error> {
        let place = MemberKey::of(decision, decision.replica);
        match self.stateful.remove(&place) {
            Some(kept) if decision.leases_like(&kept.connection.decision) => return Ok(Some(kept)),
            Some(outdated) => self.give_up(outdated),
            None => {}
        }
        // A read that the state would have kept on the primary is now free to go to a replica.
        let primary = decision.is_by_group.then(|| MemberKey::of(decision, None));
        match std::iter::once(place).chain(primary).find_map(|place| self.lost.take(&place)) {
            Some(MemberKey(key, _)) => {
                let message = format!("the state that this session set on {} is gone: set it again", quoted(&key));
                Err(RouteErrorKind::Unavailable.because(message).into())
            }
            None => Ok(None),
        }
    }

    /// Runs a statement on `self.current`, and leaves the connection there only if a transaction is then open.
    async fn run_on_current(&mut self, mut query: Query, statement: &Statement) -> Result<Outcome, Error> {
        let Kept { connection, state } = self.current.as_mut().ok_or(Error::PoolClosed)?;
        let facts = &statement.facts;
        let route = match query.decided() {
            Some(decision) => decision.route(),
            None => Route { reason: IN_TRANSACTION.into(), ..connection.decision.route() },
        };
        let route = Route { access: facts.access, tables: facts.tables.clone(), ..route };
        // A server reports success for the commit of a transaction that it has given up.
        let status = match connection.is_in_doubt() && statement.starts_with_commit() {
            true => query.transaction_status(connection).await.ok(),
            false => None,
        };
        let (result, is_usable) = if connection.has_timed_out() && statement.only_ends_transaction() {
            let is_usable = query.control(connection, TransactionCommand::Rollback).await.is_ok();
            let refusal = || rolled_back("one of its statements timed out", false);
            (if statement.only_rolls_back() { Ok(Default::default()) } else { Err(refusal()) }, is_usable)
        } else {
            let result = query.run_on(connection, statement, false, &mut FetchJson(statement)).await;
            // Of a text that failed, the parts before the error have run.
            if facts.lasting_change == StateChange::Intended && (result.is_ok() || statement.has_several_parts()) {
                *state = (*state).max(if statement.only_tunes() { CallerState::Tuning } else { CallerState::Any });
            }
            let is_usable = connection.follow_transaction(statement, result.as_ref().err()).await;
            let result = result.and_then(|rows| match status {
                Some(TransactionStatus::Aborted) => {
                    Err(rolled_back("one of its statements failed", statement.has_several_parts()))
                }
                Some(TransactionStatus::None) if self.has_deadlocked => Err(rolled_back(
                    "it met a deadlock; each statement since then has committed by itself",
                    statement.has_several_parts(),
                )),
                _ => Ok(rows),
            });
            (result, is_usable)
        };
        let is_same_transaction = is_usable && connection.has_transaction() && facts.boundary.is_none();
        let is_deadlock = |error| connection.decision.member().pool.engine().is_deadlock(error);
        self.has_deadlocked = is_same_transaction && (self.has_deadlocked || result.as_ref().is_err_and(is_deadlock));
        if !is_usable || !connection.has_transaction() {
            self.begun = None;
        }
        if is_usable {
            self.release().await;
        } else if let Some(kept) = self.current.take() {
            self.give_up(kept);
        }
        Ok(Outcome::new(route, statement, result?, &self.handle.routing))
    }

    /// Puts away a connection that has no transaction open.
    async fn release(&mut self) {
        match self.current.take_if(|kept| !kept.connection.has_transaction()) {
            Some(Kept { connection, state: CallerState::None }) => connection.release().await,
            Some(kept) => drop(self.stateful.insert(kept.place(), kept)),
            None => {}
        }
    }

    /// Gives up a connection, whatever is on it.
    fn give_up(&mut self, kept: Kept) {
        if kept.state == CallerState::Any {
            self.lost.insert(kept.place());
        }
    }
}

/// The answer to a `commit` that did not commit.
fn rolled_back(cause: &str, has_run_more: bool) -> Error {
    let rest = if has_run_more { "; the statements after the COMMIT have run" } else { "" };
    RouteErrorKind::BadRequest.because(format!("the transaction was rolled back, because {cause}{rest}")).into()
}

/// Whether a statement may leave something on its connection that later ones depend on.
fn needs_pinning(statement: &Statement, decision: &Decision) -> bool {
    let may_open = match statement.facts.boundary {
        Some(Boundary::Closes) => decision.member().pool.engine().quirks().can_stay_in_transaction,
        boundary => boundary.is_some(),
    };
    may_open || statement.facts.state_change == StateChange::Intended
}

impl std::fmt::Debug for Untyped {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.handle.fmt(f)
    }
}
