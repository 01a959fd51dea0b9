//! What a handle does with a connection, and what it is told about the statement.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::decision::Decision;
use crate::pool::{InUse, Lease};
use crate::statement::{Access, Parameters, StateChange};

/// What a handle does with a connection. It is run again for each attempt.
pub(crate) trait Operation: Send {
    type Output: Send;
    /// False if it only prepares or describes the statement.
    const RUNS_STATEMENT: bool = true;

    /// Its bound values at these indexes, as far as they can be read. Nothing if it has none to show.
    fn parameters(&mut self, _wanted: &[usize]) -> Option<Parameters> {
        None
    }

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

impl<O: Operation<Output = ()>> Operation for Option<O> {
    type Output = ();

    async fn run(&mut self, lease: &mut Lease, attempt: &Attempt<'_>) -> Result<(), sqlx::Error> {
        match self {
            Some(operation) => operation.run(lease, attempt).await,
            None => Ok(()),
        }
    }
}

pub(crate) struct Attempt<'a> {
    pub(crate) decision: &'a Decision,
    /// `Read` if it can be cancelled with no loss.
    pub(crate) access: Access,
    pub(super) state_change: StateChange,
    /// Whether another may follow, so that the operation has to keep its arguments.
    pub(crate) is_repeatable: bool,
    /// Whether the same caller may send more on the connection.
    pub(crate) is_pinned: bool,
    pub(crate) is_in_transaction: bool,
    /// Whether it could go to another member, and so should leave a replica at the first sign of trouble.
    pub(super) can_move: bool,
    answers: AtomicUsize,
}

impl<'a> Attempt<'a> {
    /// One that is made once, of the statement that was decided on, with nothing before or after it.
    pub(super) fn new(decision: &'a Decision) -> Self {
        let facts = &decision.statement.facts;
        let hides_code = facts.access == Access::Read && decision.access == Access::Unknown;
        Self {
            decision,
            access: decision.access,
            state_change: if hides_code { StateChange::Possible } else { facts.state_change },
            is_repeatable: false,
            is_pinned: false,
            is_in_transaction: false,
            can_move: false,
            answers: AtomicUsize::new(0),
        }
    }

    /// The connection, for the statement.
    pub(crate) fn start<'l>(&self, lease: &'l mut Lease) -> Result<InUse<'l>, sqlx::Error> {
        lease.start(self.access, self.state_change)
    }

    /// Says that part of the answer is going to the caller, after which the query stays where it is.
    pub(crate) fn note_answer(&self) {
        self.answers.store(self.answers() + 1, Relaxed);
    }

    /// How many items of its answer have gone to the caller.
    pub(super) fn answers(&self) -> usize {
        self.answers.load(Relaxed)
    }
}
