//! Waits out a statement that nobody wants the answer to, or stops it on the server.
//!
//! A request to cancel names a connection, not a statement. So the connection is used again only
//! once every such request has been answered, and it has made a round trip of its own after that.

use std::pin::pin;
use std::time::Duration;

use futures_util::future::maybe_done;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::connect::{Stop, Tie};
use super::connections::Pool;
use super::pooled::close;
use super::release::CheckedOut;
use crate::engine::{Connection, WRITE_TIMEOUT};
use crate::error::quoted;

/// How long a read may run on after its caller has gone. Most end by then, and cost no cancel.
pub(super) const GRACE: Duration = Duration::from_millis(200);
/// A connection whose statement has not stopped by then leaves the pool.
const CANCEL_TIMEOUT: Duration = Duration::from_secs(2);
/// A cancel that arrives before its statement does nothing, so it is repeated, at growing intervals.
const FIRST_INTERVAL: Duration = Duration::from_millis(25);
/// How long the server has to end the session of such a connection.
const END_SESSION_TIMEOUT: Duration = Duration::from_secs(1);
/// Errors that can be waiting on a connection: the statement's own, and those of cancels that hit our pings.
const MAX_ERRORS: usize = 4;

/// Reads whatever the server still has to say. False if the connection cannot be used again.
pub(super) async fn drain(connection: &mut dyn Connection, pool: &Pool, has_transaction: bool) -> bool {
    for _ in 0..MAX_ERRORS {
        match connection.recover(has_transaction).await {
            Ok(()) => return true,
            Err(error) if error.as_database_error().is_some() && !pool.engine().classify(&error).ends_connection() => {}
            Err(_) => break,
        }
    }
    false
}

impl CheckedOut {
    /// Stops its statement if that is still running after `grace`. `stopped` gets the connection if it can be
    /// used again, and is dropped as soon as it is known that it cannot.
    pub(super) async fn cancel(mut self, grace: Duration, has_transaction: bool, stopped: oneshot::Sender<Self>) {
        let Some(mut connection) = self.pooled.connection.take() else { return };
        let (pool, tie) = (self.slot.0.clone(), self.pooled.tie.clone());
        let mut stopping = Box::pin(stop(&mut *connection, &pool, &*tie, grace, has_transaction));
        let Ok(is_usable) = timeout(grace + CANCEL_TIMEOUT, &mut stopping).await else {
            let source = quoted(&pool.key);
            tracing::warn!("a statement on source {source} could not be cancelled, so its connection is closed");
            drop((stopped, self.pooled, self.slot));
            // Until a write has ended it can commit, and so its claims stay.
            let patience = if self.claims.write.is_some() { WRITE_TIMEOUT } else { Duration::ZERO };
            let _ = tokio::join!(timeout(END_SESSION_TIMEOUT, tie.stop(Stop::Session)), timeout(patience, stopping));
            return close(connection).await;
        };
        drop(stopping);
        self.pooled.connection = Some(connection);
        if !is_usable {
            drop(stopped);
            self.pooled.close().await;
        } else if let Err(mut unwanted) = stopped.send(self) {
            unwanted.pooled.close().await;
        }
    }
}

async fn stop(
    connection: &mut dyn Connection,
    pool: &Pool,
    tie: &dyn Tie,
    grace: Duration,
    has_transaction: bool,
) -> bool {
    let is_stopped = if connection.can_interrupt() {
        if !grace.is_zero()
            && let Ok(is_usable) = timeout(grace, drain(connection, pool, has_transaction)).await
        {
            return is_usable;
        }
        connection.interrupt().await.is_ok()
    } else {
        // It is read from all along, since a server that is waiting to write takes no cancel.
        let mut drained = pin!(maybe_done(drain(connection, pool, has_transaction)));
        if !grace.is_zero() && timeout(grace, &mut drained).await.is_ok() {
            return drained.take_output() == Some(true);
        }
        let (mut is_answered, mut interval) = (true, FIRST_INTERVAL);
        while drained.as_mut().output_mut().is_none() {
            let mut request = pin!(tie.stop(Stop::Statement));
            is_answered &= tokio::select! {
                is_answered = &mut request => is_answered,
                () = &mut drained => request.await,
            };
            tokio::select! { () = &mut drained => {}, () = sleep(interval) => interval *= 2 }
        }
        is_answered && drained.take_output() == Some(true)
    };
    is_stopped && drain(connection, pool, has_transaction).await
}
