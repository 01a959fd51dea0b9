//! Runs a handle's operation on a leased connection, once.

use std::pin::pin;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use super::decision::Decision;
use super::guard;
use super::retry::{AttemptError, Retries};
use super::watch::{Progress, unless_lost};
use crate::engine::Failure;
use crate::pool::{InUse, Lease};
use crate::server::Session;
use crate::statement::{Access, StateChange};

const ROLE_CHECK_TIMEOUT: Duration = Duration::from_secs(1);

/// What a handle does with a connection. It is run again for each attempt.
pub(crate) trait Operation: Send {
    type Output: Send;

    fn run(
        &mut self,
        lease: &mut Lease,
        attempt: &Attempt<'_>,
    ) -> impl Future<Output = Result<Self::Output, sqlx::Error>> + Send;
}

/// Sends nothing: for a caller that only wants the connection.
impl Operation for () {
    type Output = ();

    async fn run(&mut self, _: &mut Lease, _: &Attempt<'_>) -> Result<(), sqlx::Error> {
        Ok(())
    }
}

pub(crate) struct Attempt<'a> {
    pub(crate) decision: &'a Decision,
    /// Whether another may follow, so that the operation has to keep its arguments.
    pub(crate) is_repeatable: bool,
    can_move: bool,
    answers: AtomicUsize,
}

impl Progress for Attempt<'_> {
    fn answers(&self) -> usize {
        self.answers.load(Relaxed)
    }

    fn can_move(&self) -> bool {
        self.can_move
    }
}

impl Attempt<'_> {
    /// The connection, for the statement that was decided on.
    pub(crate) fn start<'l>(&self, lease: &'l mut Lease) -> Result<InUse<'l>, sqlx::Error> {
        lease.start(self.decision.statement.facts.state_change)
    }

    /// Says that part of the answer is going to the caller, after which the query stays where it is.
    pub(crate) fn note_answer(&self) {
        self.answers.store(self.answers() + 1, Relaxed);
    }
}

pub(super) async fn run<O: Operation>(
    operation: &mut O,
    lease: &mut Lease,
    decision: &Decision,
    retries: &mut Retries,
) -> Result<O::Output, AttemptError> {
    retries.start_step();
    let (is_repeatable, can_move) = (retries.may_repeat(decision), retries.can_move(decision));
    let attempt = Attempt { decision, is_repeatable, can_move, answers: AtomicUsize::new(0) };
    let tie = lease.tie();
    let session = Session::of(&*tie);
    guard::check_state(decision, &decision.statement, session)?;
    // The host does not see the errors inside a transaction, so it cannot wait for a refusal.
    if decision.access != Access::Read && session.awaits_a_primary() {
        decision.group.monitor.look_for_primary();
    }
    let error = match unless_lost(pin!(operation.run(lease, &attempt)), decision, session, &attempt).await {
        Ok(output) => return Ok(output),
        Err(error) => error,
    };
    let failure = decision.member().pool.engine().classify(&error);
    if failure.ends_connection() {
        lease.mark_dead();
    }
    let is_demoted =
        failure == Failure::NeedsPrimary && decision.replica.is_none() && Box::pin(is_demoted(lease, session)).await;
    Err(match attempt.answers() {
        0 if is_demoted => AttemptError::Demoted(error),
        0 if decision.replica.is_none() && session.is_cut() && session.is_silent() => AttemptError::Unanswered(error),
        0 => AttemptError::Failed(error, failure),
        _ => AttemptError::FailedMidway(error),
    })
}

/// A caller's own read-only transaction gives the same error as a primary that has been demoted.
async fn is_demoted(lease: &mut Lease, session: &Session) -> bool {
    let Ok(mut connection) = lease.start(StateChange::None) else { return false };
    let check = async {
        connection.ping().await?;
        session.confirm_demotion(&mut *connection).await
    };
    matches!(tokio::time::timeout(ROLE_CHECK_TIMEOUT, check).await, Ok(Ok(true)))
}
