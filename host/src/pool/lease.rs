//! The use of one connection. However it ends, the next caller gets a clean connection.
//!
//! | Dropped as | The connection is |
//! |---|---|
//! | a [`Lease`] whose statements all [finished](InUse::finish) | put back at once |
//! | [`InUse`] | pinged |
//! | either, after a statement that may leave state | reset |
//! | a [`PinnedLease`] | reset |
//! | any of them, while the connection is lent | waited for, then reset unless its pool is adopted |
//!
//! So forgetting a call costs a round trip, and never leaks state.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use super::checkout::Suits;
use super::claims::Claims;
use super::connect::Tie;
use super::connections::Pool;
use super::gate::Pass;
use super::release::{CheckedOut, Cleanup};
use super::unreachable::Unreachable;
use crate::context::WriteGuard;
use crate::engine::Connection;
use crate::statement::StateChange;
use crate::sync::join;

/// A connection that is one caller's until this is dropped.
pub(crate) struct Lease {
    /// Absent only while it is being dropped.
    checked_out: Option<CheckedOut>,
    cleanup: Cleanup,
}

impl Lease {
    /// Waits for a connection, in turn, for at most `acquire_timeout`.
    pub(crate) async fn acquire(pool: &Arc<Pool>, pass: Pass) -> Result<Self, Unreachable> {
        Self::acquire_if(pool, pass, &|_| true).await
    }

    /// The same, for a connection whose server suits the caller.
    pub(crate) async fn acquire_if(pool: &Arc<Pool>, pass: Pass, suits: Suits<'_>) -> Result<Self, Unreachable> {
        let (pooled, slot) = pool.get(suits).await?;
        Ok(Self { checked_out: Some(CheckedOut { pooled, slot, claims: Claims::new(pass) }), cleanup: Cleanup::Unused })
    }

    pub(crate) fn tie(&self) -> Arc<dyn Tie> {
        Arc::clone(&self.checked_out.as_ref().expect("it is not being dropped").pooled.tie)
    }

    /// Keeps these until the connection has come back.
    pub(crate) fn attach(&mut self, write: Option<WriteGuard>, passes: [Option<Pass>; 2]) {
        if let Some(CheckedOut { claims, .. }) = &mut self.checked_out {
            (claims.write, claims.keys) = (write, passes);
        }
    }

    /// The connection, for a statement that makes this change to its state.
    pub(crate) fn start(&mut self, state_change: StateChange) -> Result<InUse<'_>, sqlx::Error> {
        InUse::new(&mut self.checked_out, &mut self.cleanup, state_change)
    }

    /// Keeps the connection for more statements, with whatever has been opened on it.
    pub(crate) fn pin(mut self) -> PinnedLease {
        self.cleanup = Cleanup::Reset;
        PinnedLease { lease: self, since_pinned: Cleanup::None }
    }

    /// Says that the connection has been found dead, so that it is closed when this is dropped.
    pub(crate) fn mark_dead(&mut self) {
        self.checked_out.iter().for_each(|checked_out| checked_out.pool().note_loss());
        self.cleanup = Cleanup::Close;
    }

    /// Returns a connection that was never used, and keeps only the claims.
    #[cfg(all(feature = "_sqlx", any(feature = "postgres", feature = "sea-orm")))]
    pub(crate) fn into_claims(mut self) -> Option<Claims> {
        let unused = self.checked_out.take_if(|_| self.cleanup == Cleanup::Unused);
        unused.map(|checked_out| checked_out.put_back(Cleanup::Unused))
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some(checked_out) = self.checked_out.take() {
            checked_out.release(self.cleanup);
        }
    }
}

/// A connection with a statement under way.
pub(crate) struct InUse<'l> {
    connection: &'l mut dyn Connection,
    /// Already what abandoning the statement calls for, so this type needs no `Drop`.
    cleanup: &'l mut Cleanup,
    once_finished: Cleanup,
}

impl<'l> InUse<'l> {
    fn new(
        from: &'l mut Option<CheckedOut>,
        cleanup: &'l mut Cleanup,
        state_change: StateChange,
    ) -> Result<Self, sqlx::Error> {
        let connection = from.as_mut().and_then(|from| from.pooled.connection.as_deref_mut());
        let once_finished =
            (*cleanup).max(if state_change == StateChange::None { Cleanup::None } else { Cleanup::Reset });
        *cleanup = once_finished.max(Cleanup::Ping);
        Ok(Self { connection: connection.ok_or(sqlx::Error::PoolClosed)?, cleanup, once_finished })
    }

    /// Says that the statement ran to its end, and that all of its answer has been read.
    pub(crate) fn finish(self) {
        *self.cleanup = self.once_finished;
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

/// A lease that has something open between statements, such as a transaction.
pub(crate) struct PinnedLease {
    lease: Lease,
    /// What its statements alone would call for.
    since_pinned: Cleanup,
}

impl PinnedLease {
    /// As [`Lease::start`].
    pub(crate) fn start(&mut self, state_change: StateChange) -> Result<InUse<'_>, sqlx::Error> {
        InUse::new(&mut self.lease.checked_out, &mut self.since_pinned, state_change)
    }

    /// Says that what it was pinned for has been closed. It then needs no reset, provided that each
    /// statement since finished and left no state.
    pub(crate) fn unpin(mut self) {
        if self.since_pinned == Cleanup::None {
            self.lease.cleanup = Cleanup::None;
        }
    }

    /// Resets the connection, and waits for that. Dropping it does not wait.
    pub(crate) async fn reset(mut self) {
        if let Some(checked_out) = self.lease.checked_out.take() {
            join(tokio::spawn(checked_out.clean_and_release(Cleanup::Reset))).await;
        }
    }
}
