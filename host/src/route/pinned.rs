//! One connection, kept for several statements: a transaction, or a session with state of its own.
//!
//! Every handle holds a connection in this way. It stays with its source through changes, and keeps
//! the sessions that write on it on the primary. It knows what has run, so a connection that was
//! left clean goes straight to the next caller.

mod status;

use std::pin::pin;
use std::sync::Arc;

use sqlx::Error;

use super::command::TransactionCommand;
use super::data_plane::DataPlane;
use super::deadline::{Deadline, Fate};
use super::decider::decide;
use super::decision::Decision;
use super::guard;
use super::operation::{Attempt, Operation};
use super::telemetry::SLOW;
use super::watch::{lost, watch};
use super::work::Work;
use crate::context::Context;
use crate::engine::{Connection, Failure};
use crate::error::{RouteError, RouteErrorKind, quoted};
use crate::pool::{InUse, Lease, Remote};
use crate::server::ServerSession;
use crate::statement::{Access, Parameters, Reach, StateChange, Statement};

pub(crate) struct PinnedConnection {
    lease: Lease,
    remote: Arc<dyn Remote>,
    /// The decision and the context of the statement that took it, or that began its transaction.
    pub(crate) decision: Decision,
    context: Context,
    transaction: TransactionState,
    /// Whether the session of `context` counts as writing on it.
    has_written: bool,
    /// Whether a statement on it has changed a function, which others may see only after a commit.
    pub(super) has_defined_functions: bool,
    /// Whether a statement has failed at once, as one does on a connection that had died while idle.
    was_dead_on_arrival: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum TransactionState {
    None,
    Open,
    /// It was open, and something has happened since that can end one.
    InDoubt,
    /// One of its statements was cancelled, and may or may not have taken effect.
    TimedOut,
}

/// What sending an operation has to know of it.
struct Effects<'a> {
    access: Access,
    state_change: StateChange,
    /// Whether a server that has been replaced must not get it.
    may_write: bool,
    may_commit: bool,
    is_repeatable: bool,
    /// The context of a statement that counts as its session's write.
    writer: Option<&'a Context>,
}

impl Effects<'_> {
    const NONE: Self = Self {
        access: Access::Read,
        state_change: StateChange::None,
        may_write: false,
        may_commit: false,
        is_repeatable: false,
        writer: None,
    };
}

impl PinnedConnection {
    pub(super) fn new(lease: Lease, decision: Decision, context: Context) -> Self {
        let (remote, transaction) = (lease.remote(), TransactionState::None);
        let (has_written, has_defined_functions, was_dead_on_arrival) = Default::default();
        Self { remote, lease, decision, context, transaction, has_written, has_defined_functions, was_dead_on_arrival }
    }

    /// Takes it up again, for a later statement that was routed to the same pool.
    pub(crate) fn resume(self, decision: Decision, context: Context) -> Self {
        Self { decision, context, has_written: false, ..self }
    }

    /// Runs one of the caller's statements. With `is_repeatable`, the operation can be run again.
    pub(super) async fn run<O: Operation>(
        &mut self,
        statement: &Statement,
        context: &Context,
        deadline: &Deadline,
        is_repeatable: bool,
        operation: &mut O,
    ) -> Result<O::Output, Error> {
        let (facts, decision, session) = (&statement.facts, &self.decision, ServerSession::of(&*self.remote));
        guard::check_text(statement)?;
        if decision.replica.is_some() && facts.access == Access::Write {
            let key = quoted(&decision.member().key);
            return Err(RouteErrorKind::Forbidden.because(format!("a write cannot run on {key}, a replica")).into());
        }
        guard::check_state(decision.member(), statement, session, &mut self.lease)?;
        let was_timed_out = self.transaction == TransactionState::TimedOut;
        if was_timed_out && !statement.only_rolls_back() {
            return Err(only_rollback());
        }
        let (access, reach, state_change) = match decision.group.has_volatile_overload(statement) {
            true => (Access::Unknown, Reach::Data, StateChange::Possible),
            false => (facts.access, facts.reach, facts.lasting_change),
        };
        // State keeps a session's reads on the primary, where that state is.
        let is_passing = reach != Reach::Data && state_change != StateChange::Intended;
        let writes = access != Access::Read && !(is_passing && decision.transaction.is_some());
        let effects = Effects {
            access: if decision.replica.is_some() { Access::Read } else { access },
            state_change,
            // A commit counts, unless the transaction was opened to read.
            may_write: access == Access::Write || (access != Access::Read && decision.access != Access::Read),
            may_commit: access != Access::Read && (!self.has_transaction() || statement.may_commit()),
            is_repeatable,
            writer: (writes && decision.replica.is_none()).then_some(context),
        };
        let boundary = facts.boundary.filter(|_| O::RUNS_STATEMENT);
        if boundary.is_some() {
            self.lease.set_transaction(true);
        }
        self.has_defined_functions |= facts.defines_functions;
        let output = self.send(effects, deadline, operation).await?;
        if self.has_transaction() && ((was_timed_out && O::RUNS_STATEMENT) || boundary.is_some()) {
            self.transaction = TransactionState::InDoubt;
        }
        Ok(output)
    }

    pub(super) async fn control(&mut self, mut control: TransactionCommand, deadline: &Deadline) -> Result<(), Error> {
        let rolls_back = matches!(control, TransactionCommand::Rollback | TransactionCommand::RollbackTo(_));
        if self.transaction == TransactionState::TimedOut && !rolls_back {
            return Err(only_rollback());
        }
        let (is_commit, can_write) =
            (matches!(control, TransactionCommand::Commit), self.decision.access != Access::Read);
        let effects = Effects { may_write: can_write && !rolls_back, may_commit: is_commit, ..Effects::NONE };
        self.send(effects, deadline, &mut control).await?;
        match control {
            TransactionCommand::Begin(_) | TransactionCommand::BeginAsText(_) | TransactionCommand::RollbackTo(_) => {
                self.set_transaction(true)
            }
            TransactionCommand::Commit | TransactionCommand::Rollback => self.set_transaction(false),
            TransactionCommand::Savepoint(_) | TransactionCommand::Release(_) => {}
        }
        Ok(())
    }

    async fn send<O: Operation>(
        &mut self,
        effects: Effects<'_>,
        deadline: &Deadline,
        operation: &mut O,
    ) -> Result<O::Output, Error> {
        let Self { lease, remote, decision, context, transaction, has_written, was_dead_on_arrival, .. } = self;
        let session = ServerSession::of(&**remote);
        // It fails as a dead connection would, so that a transaction ends in the usual way.
        if session.is_cut() || (effects.may_write && !session.may_finish()) {
            session.cut();
            return Err(lost("the server that this connection is on has been lost, or takes no more writes".into()));
        }
        if deadline.has_passed() {
            return Err(deadline.error(Some(decision), Fate::NotRun).into());
        }
        let before = *transaction;
        if before == TransactionState::Open {
            *transaction = TransactionState::InDoubt;
        }
        let mut attempt = Attempt::new(decision);
        (attempt.access, attempt.state_change) = (effects.access, effects.state_change);
        (attempt.is_pinned, attempt.is_in_transaction) = (true, before != TransactionState::None);
        attempt.is_repeatable = effects.is_repeatable;
        let work = async {
            if !lease.is_settled() {
                Box::pin(lease.settle()).await?;
            }
            if let Some(writer) = effects.writer {
                // It is the transaction's own session that commits, whichever one a statement has.
                let own = (!std::mem::replace(has_written, true)).then_some(&*context);
                let other = (!writer.has_session_of(context)).then_some(writer);
                own.into_iter().chain(other).for_each(|writer| lease.attach_write(decision.group.start_write(writer)));
            }
            operation.run(lease, &attempt).await
        };
        let outcome = watch(pin!(work), &attempt, session, deadline).await;
        let Some(result) = outcome else {
            lease.cancel();
            let mut fate = Fate::Cancelled;
            if before != TransactionState::None {
                (*transaction, fate) = (TransactionState::TimedOut, Fate::EndedTransaction);
            }
            return Err(deadline
                .error(Some(decision), if effects.may_commit { Fate::MayHaveCommitted } else { fate })
                .into());
        };
        let Err(error) = &result else {
            *transaction = before;
            return result;
        };
        match decision.member().pool.engine().classify(error) {
            failure if failure.ends_connection() => {
                *was_dead_on_arrival = attempt.answers() == 0 && !session.is_cut() && deadline.elapsed() < SLOW;
                lease.mark_dead();
            }
            // A reset asks whether the server has been demoted.
            Failure::NeedsPrimary if decision.replica.is_none() => lease.require_reset(),
            _ => {}
        }
        // Behind a pooler, the driver may have a transaction of its own around the statement, still to be ended.
        if error.as_database_error().is_some() && (before != TransactionState::None || !session.is_shared()) {
            lease.note_refusal();
        }
        result
    }

    /// The connection, for a statement that the caller reads by itself, with no deadline.
    #[cfg(feature = "postgres")]
    pub(crate) fn start(&mut self) -> Result<InUse<'_>, Error> {
        self.lease.start(self.decision.access, self.decision.statement.facts.state_change)
    }

    /// Waits until the connection has nothing of an earlier statement left to read.
    pub(super) async fn settle(&mut self, deadline: &Deadline) -> Result<(), Error> {
        self.send(Effects::NONE, deadline, &mut ()).await
    }

    /// Counts what the host will not see as a write, by its own session and by that of `context`.
    pub(crate) fn note_writer(&mut self, context: &Context) {
        if self.decision.replica.is_none() && self.decision.access != Access::Read {
            for writer in [&self.context, context] {
                self.lease.attach_write(self.decision.group.start_write(writer));
            }
        }
    }

    /// The connection, for statements that the host will not see. It is reset afterwards.
    pub(crate) fn raw(&mut self) -> Result<&mut dyn Connection, Error> {
        match self.transaction {
            TransactionState::TimedOut => return Err(only_rollback()),
            TransactionState::Open => self.transaction = TransactionState::InDoubt,
            _ => {}
        }
        Ok(self.lease.start(Access::Write, StateChange::Possible)?.into_connection())
    }

    pub(super) fn session(&self) -> &ServerSession {
        ServerSession::of(&*self.remote)
    }

    pub(crate) fn was_dead_on_arrival(&self) -> bool {
        self.was_dead_on_arrival
    }

    /// For a transaction that was routed once. Refuses a context that says something new, if a
    /// transaction with it would go elsewhere.
    pub(crate) async fn check_stays(&self, data_plane: &DataPlane, context: &Context) -> Result<(), RouteError> {
        if !context.adds_to(&self.context) {
            return Ok(());
        }
        let (here, context) = (self.decision.member(), context.clone().inside(&self.context));
        let elsewhere = match decide(data_plane, Work::Connection(self.decision.access), Parameters::NONE, &context)
            .await
        {
            // Groups within one parent have the same replicas.
            Ok(there) if there.group.primary.key != self.decision.group.primary.key => {
                let is_shared = there.member().key == here.key;
                format!("belongs on {}", quoted(if is_shared { &there.group.primary.key } else { &there.member().key }))
            }
            Ok(there) if there.is_by_group || there.member().key == here.key => return Ok(()),
            Ok(there) => format!("belongs on {}", quoted(&there.member().key)),
            Err(error) => format!("does not lead there ({})", error.message()),
        };
        let key = quoted(&here.key);
        Err(RouteErrorKind::Forbidden
            .because(format!("the transaction is on {key}, and this request {elsewhere}: commit or roll back first")))
    }

    /// As [`Lease::release`].
    pub(crate) async fn release(self) {
        self.lease.release().await;
    }
}

fn only_rollback() -> Error {
    RouteErrorKind::BadRequest
        .because("a statement of this transaction timed out, so it can only be rolled back")
        .into()
}
