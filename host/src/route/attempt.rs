//! Runs a handle's operation on a leased connection, once.

use std::pin::pin;
use std::time::Duration;

use super::deadline::{Deadline, Fate};
use super::decision::Decision;
use super::guard;
use super::operation::{Attempt, Operation};
use super::retry::{AttemptError, Retries};
use super::watch::watch;
use crate::engine::Failure;
use crate::pool::Lease;
use crate::server::ServerSession;
use crate::statement::{Access, StateChange};

const ROLE_CHECK_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) async fn run<O: Operation>(
    operation: &mut O,
    lease: &mut Lease,
    decision: &Decision,
    retries: &mut Retries,
    deadline: &Deadline,
) -> Result<O::Output, AttemptError> {
    if deadline.has_passed() {
        return Err(deadline.error(Some(decision), Fate::NotRun).into());
    }
    retries.start_step();
    let mut attempt = Attempt::new(decision);
    (attempt.is_repeatable, attempt.can_move) = (retries.may_repeat(decision), retries.can_move(decision));
    let remote = lease.remote();
    let session = ServerSession::of(&*remote);
    guard::check_state(decision.member(), &decision.statement, session, lease)?;
    // The host does not see the errors inside a transaction, so it cannot wait for a refusal.
    if decision.access != Access::Read && session.awaits_a_primary() {
        decision.group.monitor.look_for_primary();
    }
    let outcome = watch(pin!(operation.run(lease, &attempt)), &attempt, session, deadline).await;
    let error = match outcome {
        Some(Ok(output)) => return Ok(output),
        Some(Err(error)) => error,
        None => {
            lease.cancel();
            let is_harmless = decision.access == Access::Read || decision.statement.text.is_empty();
            let fate = if is_harmless { Fate::Cancelled } else { Fate::MayHaveCommitted };
            return Err(AttemptError::TimedOut(deadline.error(Some(decision), fate)));
        }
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
async fn is_demoted(lease: &mut Lease, session: &ServerSession) -> bool {
    let Ok(mut connection) = lease.start(Access::Read, StateChange::None) else { return false };
    let check = async {
        connection.ping().await?;
        session.confirm_demotion(&mut *connection).await
    };
    matches!(tokio::time::timeout(ROLE_CHECK_TIMEOUT, check).await, Ok(Ok(true)))
}
