//! Gets a connection to the member that was decided on.

use std::pin::pin;
use std::sync::Arc;

use super::data_plane::Routing;
use super::decision::Decision;
use super::retry::{AttemptError, Retries, SILENCE};
use crate::context::Context;
use crate::engine::Failure;
use crate::error::{RouteErrorKind, quoted};
use crate::pool::{Lease, Pass, Unreachable};
use crate::source::{Member, OnOpen};
use crate::statement::Access;

pub(super) async fn acquire(
    decision: &Decision,
    routing: &Routing,
    context: &Context,
    retries: &Retries,
) -> Result<Lease, AttemptError> {
    let (pool, data_plane) = (&decision.member().pool, routing.data_plane());
    let is_prepared = || decision.group.primary.pool.prepared.initialized();
    let passes = match data_plane {
        // `on_open` must be able to prepare the new source of a key that is paused.
        None if !is_prepared() => [None, None],
        _ => pass_gates(decision).await?,
    };
    let pass = pool.enter().ok_or_else(|| match data_plane {
        Some(_) => AttemptError::Outdated,
        None => RouteErrorKind::Unavailable.because(format!("source {} has left the table", quoted(&pool.key))).into(),
    })?;
    if let Some(on_open) = data_plane.and_then(|data_plane| data_plane.on_open.as_ref()).filter(|_| !is_prepared()) {
        prepare(decision, on_open).await?;
    }
    let leasing = pin!(Lease::acquire(pool, pass));
    let unreachable = match retries.in_time(pin!(retries.unless_replica_down(decision, leasing, || false))).await {
        Ok(Some(Ok(mut lease))) => {
            let writes = decision.access != Access::Read && decision.replica.is_none();
            lease.attach(writes.then(|| decision.group.start_write(context)), passes);
            return Ok(lease);
        }
        Ok(Some(Err(unreachable))) => unreachable,
        Ok(None) => Unreachable { error: RouteErrorKind::Unavailable.because(SILENCE), failure: Some(Failure::Lost) },
        Err(error) => Unreachable { error, failure: None },
    };
    // It may have queued for a source that has since been replaced, say because its password has expired.
    let was_replaced = pool.is_retired() && data_plane.is_some();
    Err(if was_replaced { AttemptError::WaitedForChange } else { AttemptError::NoConnection(unreachable) })
}

/// Passes the gates of the group and of the replica. If one is shut, waits for it to open.
async fn pass_gates(decision: &Decision) -> Result<[Option<Pass>; 2], AttemptError> {
    let replica = decision.replica.map(|_| decision.member());
    let enter = |member: &'_ Member| member.gate.enter();
    let paused = match (enter(&decision.group.primary), replica.map(enter)) {
        (None, _) => &decision.group.primary,
        // Another member can answer, so there is no need to wait for this one.
        (_, Some(None)) if decision.is_by_group => return Err(AttemptError::WaitedForChange),
        (_, Some(None)) => decision.member(),
        (group, member) => return Ok([group, member.flatten()]),
    };
    Box::pin(paused.gate.opened()).await;
    Err(AttemptError::WaitedForChange)
}

/// Runs the service's `on_open` for a source that has not been used yet.
async fn prepare(decision: &Decision, on_open: &OnOpen) -> Result<(), AttemptError> {
    match on_open(Arc::clone(&decision.group)).await {
        Err(_) if decision.group.primary.pool.is_retired() => Err(AttemptError::Outdated),
        Err(error) => Err(error.into()),
        Ok(()) if decision.is_by_group && decision.replica.is_some() => Err(AttemptError::WaitedForOnOpen),
        Ok(()) => Ok(()),
    }
}
