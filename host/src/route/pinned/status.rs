//! What a pinned connection knows of its transaction, and how it finds out more.

use sqlx::Error;

use super::{Effects, PinnedConnection, TransactionState};
use crate::engine::TransactionStatus;
use crate::error::{RouteError, RouteErrorKind};
use crate::route::command::AskStatus;
use crate::route::deadline::Deadline;
use crate::statement::{Boundary, Statement};

impl PinnedConnection {
    /// Whether a transaction was open when that was last known.
    pub(crate) fn has_transaction(&self) -> bool {
        self.transaction != TransactionState::None
    }

    pub(crate) fn is_surely_in_transaction(&self) -> bool {
        self.transaction == TransactionState::Open
    }

    pub(crate) fn has_timed_out(&self) -> bool {
        self.transaction == TransactionState::TimedOut
    }

    pub(crate) fn is_in_doubt(&self) -> bool {
        self.transaction == TransactionState::InDoubt
    }

    /// Call this before a statement that may begin or end a transaction, unless the caller follows its text.
    pub(crate) fn expect_boundary(&mut self, boundary: Boundary) {
        // On SQL Server transactions nest, and a commit would end only the inner one.
        if boundary == Boundary::Opens && self.has_transaction() {
            self.lease.require_reset();
        }
        if !self.has_timed_out() {
            self.transaction = TransactionState::InDoubt;
        }
        self.lease.set_transaction(true);
    }

    /// As [`Lease::start_rollback`].
    pub(crate) fn start_rollback(&mut self) {
        self.lease.start_rollback();
    }

    pub(crate) fn set_transaction(&mut self, is_open: bool) {
        self.transaction = if is_open { TransactionState::Open } else { TransactionState::None };
        self.lease.set_transaction(is_open);
    }

    /// What has become of the transaction. In doubt the server is asked.
    pub(in crate::route) async fn transaction_status(
        &mut self,
        deadline: &Deadline,
    ) -> Result<TransactionStatus, Error> {
        match self.transaction {
            TransactionState::None => Ok(TransactionStatus::None),
            TransactionState::Open | TransactionState::TimedOut => Ok(TransactionStatus::Open),
            TransactionState::InDoubt => {
                let status = Box::pin(self.send(Effects::NONE, deadline, &mut AskStatus)).await?;
                match status {
                    // The driver may still count it as open, so it is still to be rolled back.
                    TransactionStatus::None => self.transaction = TransactionState::None,
                    TransactionStatus::Open => self.transaction = TransactionState::Open,
                    TransactionStatus::Aborted => {}
                }
                Ok(status)
            }
        }
    }

    /// Works out whether a statement that has ended, with or without an error, opened or closed a
    /// transaction. False if that cannot be known, or the connection cannot be used again.
    pub(crate) async fn follow_transaction(&mut self, statement: &Statement, error: Option<&Error>) -> bool {
        let (engine, was_open) = (self.decision.member().pool.engine(), self.has_transaction());
        let (boundary, quirks) = (statement.facts.boundary, engine.quirks());
        // After an error in the middle of a text, a `BEGIN` at its start has run, and a `COMMIT` at its end has not.
        let is_half_done = error.is_some() && statement.has_several_parts();
        match (error.and_then(RouteError::of).map(RouteError::kind), boundary) {
            (Some(RouteErrorKind::TimedOut), Some(_))
                if is_half_done && (was_open || boundary == Some(Boundary::Opens)) =>
            {
                self.transaction = TransactionState::TimedOut;
                return true;
            }
            (Some(RouteErrorKind::TimedOut), Some(Boundary::Closes)) => return false,
            (Some(RouteErrorKind::TimedOut), Some(Boundary::Opens)) => return was_open,
            (Some(_), _) => return true,
            (None, _) => {}
        }
        // Inside a transaction, a dead connection is kept to fail each statement until its end.
        if !was_open && error.is_some_and(|error| engine.classify(error).ends_connection()) {
            return false;
        }
        if boundary.is_none() && !(was_open && error.is_some() && quirks.can_ask_for_rollback) {
            return true;
        }
        let is_open = match boundary {
            _ if quirks.can_stay_in_transaction => {
                let Ok(status) = self.send(Effects::NONE, &Deadline::none(), &mut AskStatus).await else {
                    return false;
                };
                status != TransactionStatus::None
            }
            Some(Boundary::Opens) => was_open || error.is_none() || is_half_done,
            _ if is_half_done => was_open,
            // A commit that failed can leave its transaction open.
            _ if error.is_some() => return false,
            _ => false,
        };
        if !(is_open && self.has_timed_out()) {
            self.set_transaction(is_open);
        }
        // What a failed text left is not known for sure.
        self.lease.set_transaction(is_open || error.is_some());
        true
    }
}
