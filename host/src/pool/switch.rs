//! Sets a connection for its caller's tenant, or for none, before the caller has it.

use std::io::ErrorKind::TimedOut;
use std::sync::Arc;

use tokio::time::timeout;

use super::checkout::{PING_TIMEOUT, Requirements};
use super::connections::Pool;
use super::release::{CheckedOut, Cleanup};
use super::unreachable::Unreachable;
use crate::clock::Moment;
use crate::engine::{CLEAN_UP_TIMEOUT, Failure, Residue, SwitchError};
use crate::error::{RouteErrorKind, quoted};
use crate::statement::Access;

/// A connection whose switch may be under way. If that is cancelled, the rest of its answer is read.
struct Switching(Option<CheckedOut>);

impl Drop for Switching {
    fn drop(&mut self) {
        if let Some(checked_out) = self.0.take() {
            checked_out.release(Cleanup { unfinished: Some(Access::Read), ..Cleanup::default() });
        }
    }
}

/// A connection that turns out dead, or cannot be cleaned, is replaced.
pub(super) async fn set_for(checked_out: CheckedOut, wanted: Requirements<'_>) -> Result<CheckedOut, Unreachable> {
    let (pool, started) = (Arc::clone(&checked_out.slot.pool), Moment::now());
    let mut switching = Switching(None);
    let mut next = checked_out;
    while !next.pooled.is_set_for(wanted.tenancy()) {
        let pooled = &mut switching.0.insert(next).pooled;
        let (limit, is_new) =
            (if pool.is_trusted(pooled) { CLEAN_UP_TIMEOUT } else { PING_TIMEOUT }, pooled.opened > started);
        let outcome = match pooled.connection.as_mut() {
            Some(connection) => timeout(limit, connection.switch(wanted.tenancy(), pooled.residue)).await,
            None => Ok(Err(SwitchError::Unclean)),
        };
        let cause = match outcome {
            Ok(Ok(())) => {
                (pooled.residue, pooled.last_answered) = (Residue::None, Moment::now());
                next = switching.0.take().expect("it has just been put there");
                break;
            }
            Ok(Err(SwitchError::Failed(error))) if is_fatal(&pool, &error) => {
                pool.note_loss();
                error
            }
            Ok(Err(SwitchError::Unclean)) if !is_new => sqlx::Error::PoolClosed,
            Ok(Err(refusal)) => return Err(refused(&pool, wanted, &refusal)),
            Err(_) => {
                pool.note_silence();
                pooled.connection = None;
                std::io::Error::new(TimedOut, "it gave no answer").into()
            }
        };
        let CheckedOut { mut pooled, slot, claims } = switching.0.take().expect("it has just been put there");
        pooled.close().await;
        drop(pooled);
        if is_new {
            return Err(pool.unreachable(&cause));
        }
        let time_left = pool.spec.source.pool.acquire_timeout.saturating_sub(started.elapsed());
        let pooled = timeout(time_left, pool.find(None, wanted)).await.map_err(|_| pool.busy())??;
        next = CheckedOut { pooled, slot, claims };
    }
    Ok(next)
}

/// Whether the fault is the connection's, and not the tenant's.
fn is_fatal(pool: &Pool, error: &sqlx::Error) -> bool {
    error.as_database_error().is_none() || pool.engine().classify(error).ends_connection()
}

/// A replica that has no such schema may only be behind, so another member is worth a try.
fn refused(pool: &Pool, wanted: Requirements<'_>, cause: &SwitchError) -> Unreachable {
    let kind = match cause {
        SwitchError::Missing(_) => RouteErrorKind::UnknownKey,
        SwitchError::Refused(_) => RouteErrorKind::Forbidden,
        SwitchError::Unclean | SwitchError::Failed(_) => RouteErrorKind::Unavailable,
    };
    let place = wanted.borrower.map(|borrower| format!("{} within ", quoted(&borrower.key))).unwrap_or_default();
    let cause = pool.spec.address.scrub(&cause.to_string());
    let error = kind.because(format!("source {place}{}: {cause}", quoted(&pool.key)));
    Unreachable { error, failure: Some(Failure::Tenancy), is_unsuitable: false }
}
