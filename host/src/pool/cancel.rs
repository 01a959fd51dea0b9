//! Waits out a statement that nobody wants the answer to, or stops it on the server.
//!
//! A request to cancel names a connection, not a statement. So the connection is used again only
//! once every such request has been answered, and it has made a round trip of its own after that.

use std::pin::pin;
use std::time::Duration;

use futures_util::future::maybe_done;
use tokio::time::{sleep, timeout};

use super::connect::{Stop, Tie};
use super::connections::Pool;
use crate::engine::Connection;

/// A cancel that arrives before its statement does nothing, so it is repeated, at growing intervals.
const FIRST_INTERVAL: Duration = Duration::from_millis(25);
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

/// Stops the statement if it is still running after `grace`. False if the connection cannot be used again.
pub(super) async fn stop(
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
