//! Runs a handle's operation on a leased connection, once.

use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::decision::Decision;
use super::retry::{AttemptError, Retries, SILENCE};
use crate::pool::{InUse, Lease};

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
    has_answered: AtomicBool,
}

impl Attempt<'_> {
    /// The connection, for the statement that was decided on.
    pub(crate) fn start<'l>(&self, lease: &'l mut Lease) -> Result<InUse<'l>, sqlx::Error> {
        lease.start(self.decision.statement.facts.state_change)
    }

    /// Says that part of the answer is going to the caller, after which the query stays where it is.
    pub(crate) fn note_answer(&self) {
        self.has_answered.store(true, Relaxed);
    }
}

pub(super) async fn run<O: Operation>(
    operation: &mut O,
    lease: &mut Lease,
    decision: &Decision,
    retries: &mut Retries,
) -> Result<O::Output, AttemptError> {
    retries.start_step();
    let attempt =
        Attempt { decision, is_repeatable: retries.is_repeatable(decision), has_answered: AtomicBool::new(false) };
    let has_answered = || attempt.has_answered.load(Relaxed);
    let error = match retries.unless_replica_down(decision, pin!(operation.run(lease, &attempt)), has_answered).await {
        Some(Ok(output)) => return Ok(output),
        Some(Err(error)) => error,
        None => std::io::Error::new(std::io::ErrorKind::TimedOut, SILENCE).into(),
    };
    let failure = decision.member().pool.engine().classify(&error);
    if failure.ends_connection() {
        lease.mark_dead();
    }
    Err(if has_answered() { AttemptError::FailedMidway(error) } else { AttemptError::Failed(error, failure) })
}
