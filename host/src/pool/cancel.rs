//! Waits out a statement that nobody wants the answer to, or stops it on the server.
//!
//! A request to cancel names a connection, not a statement. So the connection is used again only
//! once every such request has been answered, and it has made a round trip of its own after that.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::task::AbortHandle;
use tokio::time::timeout;

use super::connect::{Remote, Stop};
use super::connections::Pool;
use crate::engine::Connection;
use crate::sync::join;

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
    remote: &Arc<dyn Remote>,
    grace: Duration,
    has_transaction: bool,
) -> bool {
    if connection.can_interrupt() {
        if !grace.is_zero()
            && let Ok(is_usable) = timeout(grace, drain(connection, pool, has_transaction)).await
        {
            return is_usable;
        }
        return connection.interrupt().await.is_ok() && drain(connection, pool, has_transaction).await;
    }
    let first = if grace.is_zero() { Some(remote.stop(Stop::Statement).await) } else { None };
    // On a task of its own, since sqlx does not yield while rows keep arriving.
    let (drained, is_drained) = oneshot::channel();
    let later = tokio::spawn(request_cancels(Arc::clone(remote), grace, is_drained));
    let _abort = AbortOnDrop(later.abort_handle());
    tokio::task::yield_now().await;
    let is_usable = drain(connection, pool, has_transaction).await;
    let _ = drained.send(());
    match (first, join(later).await) {
        (None, None) => is_usable,
        (Some(false), _) | (_, Some(false)) => false,
        _ => is_usable && drain(connection, pool, has_transaction).await,
    }
}

/// Keeps asking, after `grace`, until the connection has been drained. It gives whether every request
/// was answered, or nothing if none was made.
async fn request_cancels(
    remote: Arc<dyn Remote>,
    grace: Duration,
    mut is_drained: oneshot::Receiver<()>,
) -> Option<bool> {
    let (mut is_answered, mut pause, mut interval) = (None, grace.max(FIRST_INTERVAL), FIRST_INTERVAL);
    while timeout(pause, &mut is_drained).await.is_err() {
        is_answered = Some(remote.stop(Stop::Statement).await && is_answered != Some(false));
        interval *= 2;
        pause = interval;
    }
    is_answered
}

/// A request that is still to be sent must not outlive the connection that it names.
struct AbortOnDrop(AbortHandle);

impl Drop for AbortOnDrop {
    fn drop(&mut self) {
        self.0.abort();
    }
}
