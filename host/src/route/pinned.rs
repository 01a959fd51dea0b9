//! One connection, kept for several statements: a transaction, or a session with state of its own.
//!
//! Every handle holds a connection in this way. It stays with its source through changes, keeps
//! the sessions that write on it on the primary, and is reset afterwards unless it is known to be clean.

use std::pin::pin;
use std::sync::Arc;

use sqlx::Error;

use super::data_plane::DataPlane;
use super::decider::decide;
use super::decision::{Decision, Work};
use super::guard;
use super::watch::{lost, unless_lost};
use crate::context::{Context, WriteGuard};
use crate::engine::Connection;
use crate::error::{RouteError, RouteErrorKind, quoted};
use crate::pool::{InUse, Lease, PinnedLease, Tie};
use crate::server::Session;
use crate::statement::{Access, Boundary, StateChange, Statement};

pub(crate) struct PinnedConnection {
    lease: PinnedLease,
    tie: Arc<dyn Tie>,
    /// The decision and the context of the statement that took it, or that began its transaction.
    pub(crate) decision: Decision,
    context: Context,
    transaction: Transaction,
    /// For the sessions that have written on it since it was leased.
    writers: Vec<WriteGuard>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Transaction {
    None,
    Open,
    /// It was open, and something has happened since that can end one.
    InDoubt,
}

/// A statement under way on a pinned connection. Dropping it leaves the transaction in doubt.
pub(crate) struct PinnedStatement<'c> {
    pub(crate) connection: InUse<'c>,
    pub(crate) watch: Watch<'c>,
    transaction: &'c mut Transaction,
    once_finished: Transaction,
}

/// Keeps a statement from a server that has been lost or replaced.
#[derive(Clone, Copy)]
pub(crate) struct Watch<'c> {
    decision: &'c Decision,
    tie: &'c dyn Tie,
    may_write: bool,
}

impl Watch<'_> {
    /// Fails as a dead connection would, so that a transaction ends in the usual way.
    pub(crate) async fn run<T>(self, work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        let session = Session::of(self.tie);
        if session.is_cut() || (self.may_write && !session.may_finish()) {
            session.cut();
            return Err(lost("the server that this connection is on has been lost, or takes no more writes".into()));
        }
        unless_lost(pin!(work), self.decision, session, &()).await
    }
}

impl PinnedStatement<'_> {
    /// As [`InUse::finish`].
    pub(crate) fn finish(self) {
        self.connection.finish();
        *self.transaction = self.once_finished;
    }
}

impl PinnedConnection {
    pub(super) fn new(lease: Lease, decision: Decision, context: Context) -> Self {
        Self {
            tie: lease.tie(),
            lease: lease.pin(),
            decision,
            context,
            transaction: Transaction::None,
            writers: Vec::new(),
        }
    }

    pub(super) fn in_transaction(self) -> Self {
        Self { transaction: Transaction::Open, ..self }
    }

    /// Takes it up again, for a later statement that was routed to the same pool.
    pub(crate) fn resume(self, decision: Decision, context: Context) -> Self {
        Self { decision, context, ..self }
    }

    /// Admits a statement. Without a context, it has the one that the connection was taken with.
    pub(crate) fn start(
        &mut self,
        statement: &Statement,
        context: Option<&Context>,
    ) -> Result<PinnedStatement<'_>, Error> {
        let (facts, decision) = (&statement.facts, &self.decision);
        if decision.replica.is_some() && facts.access == Access::Write {
            let key = quoted(&decision.member().key);
            return Err(RouteErrorKind::Forbidden.because(format!("a write cannot run on {key}, a replica")).into());
        }
        guard::check_state(decision, statement, Session::of(&*self.tie))?;
        if decision.replica.is_none() && facts.access != Access::Read {
            let writer = decision.group.start_write(context.unwrap_or(&self.context));
            self.writers.retain(|other| !other.is_redundant_beside(Some(&writer)));
            self.writers.push(writer);
        }
        // A commit counts, unless the transaction was opened to read.
        let may_write =
            facts.access == Access::Write || (facts.access != Access::Read && decision.access != Access::Read);
        let before = self.transaction;
        if before == Transaction::Open {
            self.transaction = Transaction::InDoubt;
        }
        let once_finished = if facts.boundary.is_some() { self.transaction } else { before };
        Ok(PinnedStatement {
            connection: self.lease.start(facts.state_change)?,
            watch: Watch { decision, tie: &*self.tie, may_write },
            transaction: &mut self.transaction,
            once_finished,
        })
    }

    /// The connection, for statements that the host will not see. It is reset afterwards.
    pub(crate) fn raw(&mut self) -> Result<&mut dyn Connection, Error> {
        self.transaction = Transaction::InDoubt;
        Ok(self.lease.start(StateChange::Possible)?.into_connection())
    }

    /// Whether a transaction was open when that was last known.
    pub(crate) fn has_transaction(&self) -> bool {
        self.transaction != Transaction::None
    }

    /// Whether the transaction is still open. In doubt the server is asked, and one that cannot say means no.
    pub(crate) async fn confirm_transaction(&mut self) -> Result<bool, Error> {
        if self.transaction == Transaction::InDoubt {
            let is_open = self.ask_if_in_transaction().await.transpose()?;
            self.set_transaction(is_open == Some(true));
        }
        Ok(self.has_transaction())
    }

    /// Runs `sql`, which commits or rolls back, and gives the connection up.
    pub(crate) async fn end_transaction(mut self, sql: &str) -> Result<(), Error> {
        let mut connection = self.lease.start(StateChange::None)?;
        let watch =
            Watch { decision: &self.decision, tie: &*self.tie, may_write: self.decision.access != Access::Read };
        watch.run(connection.run(sql, None)).await?;
        connection.finish();
        self.unpin();
        Ok(())
    }

    /// Works out whether a statement that has ended, with or without an error, opened or closed a
    /// transaction. False if the connection cannot be used again.
    pub(crate) async fn follow_transaction(&mut self, statement: &Statement, error: Option<&Error>) -> bool {
        let (engine, was_open) = (self.decision.member().pool.engine(), self.has_transaction());
        // Inside a transaction, a dead connection is kept to fail each statement until its end.
        if !was_open && error.is_some_and(|error| engine.classify(error).ends_connection()) {
            return false;
        }
        let boundary = statement.facts.boundary;
        if boundary.is_none() && !(was_open && error.is_some() && engine.quirks().can_ask_for_rollback) {
            return true;
        }
        // After an error in the middle of a text, a `BEGIN` at its start has run, and a `COMMIT` at its end has not.
        let is_half_done = error.is_some() && statement.has_several_parts();
        let is_open = match (self.ask_if_in_transaction().await, boundary) {
            (Some(Ok(is_open)), _) => is_open,
            (Some(Err(_)), _) => return false,
            (None, Some(Boundary::Opens)) => was_open || error.is_none() || is_half_done,
            (None, _) if is_half_done => was_open,
            // A commit that failed can leave its transaction open. A reset is sure to end it.
            (None, _) if error.is_some() => return false,
            (None, _) => false,
        };
        self.set_transaction(is_open);
        true
    }

    /// Refuses a context that says something new, if a transaction with it would go elsewhere.
    pub(crate) async fn check_stays(&self, data_plane: &DataPlane, context: &Context) -> Result<(), RouteError> {
        let began = &self.context;
        let differs = |now: Option<&str>, then| now.is_some() && now != then;
        let names_its_own =
            differs(context.get_tenant(), began.get_tenant()) || differs(context.get_hint(), began.get_hint());
        let has_moved = context.attributes().any(|(name, now)| differs(Some(now), began.get_attribute(name)));
        if !names_its_own && !has_moved {
            return Ok(());
        }
        let context = if names_its_own { context.clone() } else { context.clone().over(began) };
        let here = self.decision.member();
        let elsewhere = match decide(data_plane, Work::Connection(self.decision.access), &context).await {
            Ok(there) if there.member().key == here.key => return Ok(()),
            Ok(there) if there.is_by_group && there.group.primary.key == self.decision.group.primary.key => {
                return Ok(());
            }
            Ok(there) => format!("belongs on {}", quoted(&there.member().key)),
            Err(error) => format!("does not lead there ({})", error.message()),
        };
        let key = quoted(&here.key);
        Err(RouteErrorKind::Forbidden
            .because(format!("the transaction is on {key}, and this request {elsewhere}: commit or roll back first")))
    }

    /// As [`PinnedLease::unpin`].
    pub(crate) fn unpin(self) {
        self.lease.unpin();
    }

    /// As [`PinnedLease::reset`].
    pub(crate) async fn reset(self) {
        self.lease.reset().await;
    }

    async fn ask_if_in_transaction(&mut self) -> Option<Result<bool, Error>> {
        let mut connection = match self.lease.start(StateChange::None) {
            Ok(connection) => connection,
            Err(error) => return Some(Err(error)),
        };
        let answer = connection.is_in_transaction().await;
        if !matches!(answer, Some(Err(_))) {
            connection.finish();
        }
        answer
    }

    fn set_transaction(&mut self, is_open: bool) {
        self.transaction = if is_open { Transaction::Open } else { Transaction::None };
    }
}
