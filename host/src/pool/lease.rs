//! The use of one connection. However it ends, the next caller gets a clean connection.
//!
//! | A [`Lease`] is dropped | The connection is |
//! |---|---|
//! | after statements that all [finished](InUse::finish) | put back at once |
//! | after one that did not | read to the end of its answer; a read that takes long is cancelled |
//! | while it may [have a transaction](Lease::set_transaction) | rolled back |
//! | after a statement that may leave state | reset |
//! | while the connection is lent | waited for, then reset unless its pool is adopted |
//!
//! So forgetting a call costs a round trip, and never leaks state.

use std::io::ErrorKind;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;

use super::borrower::Borrower;
use super::cancel::drain;
use super::checkout::{Requirements, Slot, Suits};
use super::claims::{Claims, KeyPasses};
use super::connect::Remote;
use super::connections::Pool;
use super::gate::Pass;
use super::pooled::Pooled;
use super::release::{CheckedOut, Cleanup, Condition};
use super::switch;
use super::unreachable::Unreachable;
use crate::context::WriteGuard;
use crate::engine::{Connection, Residue};
use crate::statement::{Access, StateChange};
use crate::sync::{join, spawn_if_running};

/// A connection that is one caller's until this is dropped.
pub(crate) struct Lease {
    /// Absent while its statement is being cancelled, and after that has failed.
    checked_out: Option<CheckedOut>,
    /// Gives it back then.
    cancelling: Option<oneshot::Receiver<CheckedOut>>,
    cleanup: Cleanup,
}

impl Lease {
    /// Waits for a connection, in turn, for at most `acquire_timeout`.
    pub(crate) async fn acquire(pool: &Arc<Pool>, pass: Pass) -> Result<Self, Unreachable> {
        Self::acquire_for(pool, pass, None, &|_| true).await
    }

    /// The same, for a connection whose server suits the caller. It is set for `borrower`, or else for no tenant.
    pub(crate) async fn acquire_for(
        pool: &Arc<Pool>,
        pass: Pass,
        borrower: Option<&Arc<Borrower>>,
        suits: Suits<'_>,
    ) -> Result<Self, Unreachable> {
        let wanted = Requirements { suits, borrower };
        Self::set_for(pool.get(wanted).await?, pass, wanted).await
    }

    /// The same, if such a connection is idle. It is not pinged.
    pub(crate) async fn try_acquire_for(
        pool: &Arc<Pool>,
        pass: Pass,
        borrower: Option<&Arc<Borrower>>,
        suits: Suits<'_>,
    ) -> Result<Option<Self>, Unreachable> {
        let wanted = Requirements { suits, borrower };
        let Some(idle) = pool.get_idle(wanted).await else { return Ok(None) };
        Self::set_for(idle, pass, wanted).await.map(Some)
    }

    #[inline]
    async fn set_for(
        (pooled, slot): (Pooled, Slot),
        pass: Pass,
        wanted: Requirements<'_>,
    ) -> Result<Self, Unreachable> {
        let mut checked_out = CheckedOut { pooled, slot, claims: Claims::new(pass) };
        if !checked_out.pooled.is_set_for(wanted.tenancy()) {
            checked_out = Box::pin(switch::set_for(checked_out, wanted)).await?;
        }
        let checked_out = Some(checked_out);
        Ok(Self { checked_out, cancelling: None, cleanup: Cleanup::default() })
    }

    /// # Panics
    /// After [`cancel`](Self::cancel).
    pub(crate) fn remote(&self) -> Arc<dyn Remote> {
        Arc::clone(&self.checked_out.as_ref().expect("it has its connection").pooled.remote)
    }

    /// Keeps these until the connection has come back.
    pub(crate) fn attach(&mut self, passes: KeyPasses) {
        if let Some(CheckedOut { claims, .. }) = &mut self.checked_out {
            claims.keys = passes;
        }
    }

    /// The same for a session that may write on it.
    pub(crate) fn attach_write(&mut self, write: WriteGuard) {
        if let Some(CheckedOut { claims, .. }) = &mut self.checked_out {
            claims.add_write(write);
        }
    }

    /// The connection, for a statement with this access that makes this change to its state.
    pub(crate) fn start(&mut self, access: Access, state_change: StateChange) -> Result<InUse<'_>, sqlx::Error> {
        let cleanup = &mut self.cleanup;
        let checked_out = self.checked_out.as_mut().filter(|_| cleanup.condition != Condition::Dead);
        let pooled = &mut checked_out.ok_or_else(closed)?.pooled;
        pooled.residue = pooled.residue.max(if access == Access::Read { Residue::OfReads } else { Residue::OfWrites });
        let connection = pooled.connection.as_deref_mut().ok_or_else(closed)?;
        let condition = if state_change == StateChange::None { Condition::Clean } else { Condition::HasState };
        cleanup.condition = cleanup.condition.max(condition);
        let once_finished = cleanup.unfinished;
        cleanup.unfinished = once_finished.filter(|earlier| *earlier != Access::Read).or(Some(access));
        Ok(InUse { connection, unfinished: &mut cleanup.unfinished, once_finished })
    }

    /// Says whether a transaction may be open on it.
    pub(crate) fn set_transaction(&mut self, may_be_open: bool) {
        self.cleanup.has_transaction = may_be_open;
    }

    /// As [`Connection::start_rollback`].
    pub(crate) fn start_rollback(&mut self) {
        let connection = self.checked_out.as_mut().and_then(|checked_out| checked_out.pooled.connection.as_deref_mut());
        connection.into_iter().for_each(Connection::start_rollback);
    }

    /// Says that the statement which did not finish has had an error for its answer, and so is over.
    pub(crate) fn note_refusal(&mut self) {
        self.cleanup.unfinished = None;
    }

    /// Has the connection reset when it comes back, whatever ran on it.
    pub(crate) fn require_reset(&mut self) {
        self.cleanup.condition = self.cleanup.condition.max(Condition::HasState);
    }

    /// Has the connection closed when it comes back.
    pub(crate) fn require_close(&mut self) {
        self.cleanup.condition = self.cleanup.condition.max(Condition::HasHiddenState);
    }

    /// Says that the connection has been found dead, so that it is closed when this is dropped.
    pub(crate) fn mark_dead(&mut self) {
        self.checked_out.iter().for_each(|checked_out| checked_out.pool().note_loss());
        self.cleanup.condition = Condition::Dead;
    }

    /// Starts to stop the statement that did not finish, if there is one, on a task of its own.
    pub(crate) fn cancel(&mut self) {
        let is_running = self.cleanup.unfinished.is_some();
        if let Some(checked_out) = self.checked_out.take_if(|checked_out| is_running && !checked_out.is_lent()) {
            let (stopped, cancelling) = oneshot::channel();
            (self.cancelling, self.cleanup.unfinished) = (Some(cancelling), None);
            tokio::spawn(checked_out.cancel(Duration::ZERO, self.cleanup.has_transaction, stopped));
        }
    }

    /// Whether it can take another statement with no call to [`settle`](Self::settle).
    pub(crate) fn is_settled(&self) -> bool {
        self.cleanup.unfinished.is_none() && self.cancelling.is_none()
    }

    /// Waits for the end of a statement that was dropped or cancelled, so that the next reads its own answer.
    pub(crate) async fn settle(&mut self) -> Result<(), sqlx::Error> {
        if let Some(cancelling) = &mut self.cancelling {
            self.checked_out = cancelling.await.ok();
            self.cancelling = None;
        }
        let checked_out = self.checked_out.as_mut().filter(|_| self.cleanup.condition != Condition::Dead);
        let CheckedOut { pooled, slot, .. } = checked_out.ok_or_else(closed)?;
        if let Some(connection) = pooled.connection.as_deref_mut().filter(|_| self.cleanup.unfinished.is_some()) {
            if !drain(connection, &slot.pool, self.cleanup.has_transaction).await {
                self.cleanup.condition = Condition::Dead;
                return Err(closed());
            }
            self.cleanup.unfinished = None;
        }
        Ok(())
    }

    /// Gives the connection back, and waits until it is clean. Dropping the lease does not wait.
    pub(crate) async fn release(mut self) {
        if let Some(checked_out) = self.checked_out.take_if(|_| !self.cleanup.is_nothing()) {
            join(tokio::spawn(checked_out.clean_and_release(self.cleanup))).await;
        }
    }

    /// Returns a connection that was never used, and keeps only the claims.
    #[cfg(all(feature = "_sqlx", any(feature = "postgres", feature = "sea-orm")))]
    pub(crate) fn into_claims(mut self) -> Option<Claims> {
        let unused = self.checked_out.take_if(|_| self.cleanup.condition == Condition::Unused);
        unused.map(|checked_out| checked_out.put_back(Condition::Unused))
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let cleanup = self.cleanup;
        if let Some(checked_out) = self.checked_out.take() {
            checked_out.release(cleanup);
        } else if let Some(cancelling) = self.cancelling.take() {
            spawn_if_running(async move {
                if let Ok(checked_out) = cancelling.await {
                    checked_out.release(cleanup);
                }
            });
        }
    }
}

fn closed() -> sqlx::Error {
    std::io::Error::new(ErrorKind::ConnectionAborted, "an earlier statement left this connection unusable").into()
}

/// A connection with a statement under way.
pub(crate) struct InUse<'l> {
    connection: &'l mut dyn Connection,
    /// Already what abandoning the statement calls for, so this type needs no `Drop`.
    unfinished: &'l mut Option<Access>,
    once_finished: Option<Access>,
}

impl<'l> InUse<'l> {
    /// Says that the statement ran to its end, and that all of its answer has been read.
    pub(crate) fn finish(self) {
        *self.unfinished = self.once_finished;
    }

    /// For a caller that will never know when its statements have finished.
    pub(crate) fn into_connection(self) -> &'l mut dyn Connection {
        self.connection
    }
}

impl Deref for InUse<'_> {
    type Target = dyn Connection;

    fn deref(&self) -> &Self::Target {
        self.connection
    }
}

impl DerefMut for InUse<'_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        self.connection
    }
}
