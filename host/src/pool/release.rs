//! Puts a connection back into its pool once it is clean, or closes it.

use std::sync::Arc;
use std::time::Duration;

use deadpool::managed::Object;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::claims::Claims;
use super::connections::Pool;
use super::manager::{Manager, Pooled};
use crate::clock::Moment;
use crate::engine::{CLEAN_UP_TIMEOUT, WRITE_TIMEOUT};
use crate::sync::spawn_if_running;

/// How long a pool may keep a connection while others wait for the budget. Opening one costs as
/// much as dozens of queries, so closing it after each would only lengthen the wait.
const BUDGET_TURN: Duration = Duration::from_millis(100);

/// What a connection needs before anyone else may use it, from least to most. One that is lent
/// says so itself, and is waited for first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Cleanup {
    /// Nothing was sent on it.
    Unused,
    /// Statements that leave no state ran to their end.
    None,
    /// Such a statement failed, or was abandoned.
    Ping,
    /// It may hold state.
    Reset,
    /// It is dead.
    Close,
}

/// A connection that is out of its pool. The fields drop in this order, so that the connection is
/// back before anything is told that it is.
pub(super) struct CheckedOut {
    pub(super) object: Object<Manager>,
    pub(super) pool: Arc<Pool>,
    pub(super) claims: Claims,
}

impl CheckedOut {
    /// Puts it back at once if it needs nothing, and otherwise on a task of its own.
    pub(super) fn release(mut self, cleanup: Cleanup) {
        if cleanup <= Cleanup::None && self.is_wanted_back() && !self.is_lent() {
            self.put_back(cleanup);
            return;
        }
        // If the task never runs, the connection must not be taken for a clean one.
        let connection = self.object.connection.take();
        spawn_if_running(async move {
            self.object.connection = connection;
            self.clean_and_release(cleanup).await;
        });
    }

    pub(super) async fn clean_and_release(mut self, cleanup: Cleanup) {
        let Some(mut connection) = self.object.connection.take() else { return };
        if let Some(adopted) = self.pool.spec.source.adopted.as_ref().filter(|_| connection.is_lent()) {
            drop(Object::take(self.object));
            return self.pool.loans.watch(self.claims, adopted).await;
        }
        let limit = if self.claims.write.is_some() { WRITE_TIMEOUT } else { CLEAN_UP_TIMEOUT };
        let is_clean = match cleanup {
            _ if connection.is_lent() => connection.reclaim(&|| self.claims.is_awaited()).await,
            Cleanup::Unused | Cleanup::None => true,
            Cleanup::Ping => matches!(timeout(limit, connection.ping()).await, Ok(Ok(()))),
            Cleanup::Reset => timeout(limit, connection.reset()).await == Ok(true),
            Cleanup::Close => false,
        };
        self.object.connection = Some(connection);
        if is_clean && (self.is_wanted_back() || self.pool.is_adopted()) {
            self.put_back(cleanup);
            return;
        }
        self.pool.last_used.touch();
        if let Some(waiter) = is_clean.then(|| self.next_waiter()).flatten() {
            drop(waiter.send(Object::take(self.object)));
        } else {
            // Closed before its place is given up, so that the server never sees one too many.
            self.object.close().await;
            drop(Object::take(self.object));
        }
    }

    pub(super) fn put_back(mut self, cleanup: Cleanup) -> Claims {
        let now = Moment::now();
        self.pool.last_used.set(now);
        if cleanup != Cleanup::Unused {
            self.object.last_answered = now;
        }
        // An adopted pool has other users, so its connections go straight back to it.
        if self.pool.is_adopted() {
            drop(Object::take(self.object));
        }
        self.claims
    }

    fn is_lent(&self) -> bool {
        self.object.connection.as_ref().is_some_and(|connection| connection.is_lent())
    }

    fn is_wanted_back(&self) -> bool {
        !self.pool.is_retired() && !self.pool.manager().budget.as_ref().is_some_and(|budget| budget.has_waiters())
    }

    /// One of the pool's own callers who waits for room in the budget, and may have this connection instead.
    fn next_waiter(&self) -> Option<oneshot::Sender<Pooled>> {
        let pool = &self.pool;
        let is_fit =
            self.object.opened.elapsed() < BUDGET_TURN && !pool.spec.source.pool.always_ping && !pool.is_retired();
        is_fit.then(|| pool.manager().handoff.next_waiter())?
    }
}
