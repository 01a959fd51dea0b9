//! Gets a connection to the member that was decided on.

use std::pin::pin;

use super::data_plane::Routing;
use super::decision::Decision;
use super::retry::{AttemptError, Retries};
use super::watch::{LOOK_EVERY, look_while_leasing};
use crate::context::{Context, Freshness};
use crate::engine::Failure;
use crate::error::{RouteErrorKind, quoted};
use crate::pool::{KeyPasses, Lease, NoServer, Remote, Unreachable};
use crate::server::{Connector, Fit, ServerSession};
use crate::source::OnOpen;
use crate::statement::Access;

pub(super) async fn acquire(
    decision: &Decision,
    routing: &Routing,
    context: &Context,
    retries: &Retries,
) -> Result<Lease, AttemptError> {
    let (pool, data_plane) = (&decision.member().pool, routing.data_plane());
    let is_prepared = || decision.group.primary.prepared().initialized();
    let passes = match data_plane {
        // `on_open` must be able to prepare the new source of a key that is paused.
        None if !is_prepared() => KeyPasses::default(),
        _ => pass_gates(decision, retries).await?,
    };
    let pass =
        pool.enter().filter(|_| !decision.is_outdated()).ok_or_else(|| match (data_plane, &decision.member().key) {
            (Some(_), _) => AttemptError::Outdated,
            (None, key) => {
                RouteErrorKind::Unavailable.because(format!("source {} has left the table", quoted(key))).into()
            }
        })?;
    if let Some(on_open) = data_plane.and_then(|data_plane| data_plane.on_open.as_ref()).filter(|_| !is_prepared()) {
        prepare(decision, on_open).await?;
    }
    // If the host sees each statement of a transaction, the session counts as writing only from its first write.
    let writes = decision.access != Access::Read && decision.replica.is_none() && decision.transaction.is_none();
    let suits = |remote: &dyn Remote| suits(decision, context, ServerSession::of(remote));
    let borrower = decision.group.primary.borrower.as_ref();
    let leased = if retries.takes_only_idle {
        let idle = Box::pin(Lease::try_acquire_for(pool, pass, borrower, &suits)).await;
        idle.transpose().ok_or(AttemptError::NoneIdle)?
    } else {
        let mut leasing = pin!(Lease::acquire_for(pool, pass, borrower, &suits));
        // Most callers get a connection at once.
        match futures_util::future::poll_immediate(&mut leasing).await {
            Some(leased) => leased,
            None => {
                let give_up = give_up(decision, retries, data_plane.is_some());
                let leasing = async {
                    tokio::select! { biased; leased = leasing => leased, cause = give_up => Err(cause) }
                };
                retries.in_time(Box::pin(leasing).as_mut()).await.unwrap_or_else(|error| Err(error.into()))
            }
        }
    };
    let unreachable = match leased {
        Ok(mut lease) => {
            lease.attach(passes);
            if writes {
                lease.attach_write(decision.group.start_write(context));
            }
            return Ok(lease);
        }
        Err(cause) if cause.is_unsuitable && decision.replica.is_none() => {
            let objection = Connector::of(pool).objection().unwrap_or_else(|| "its primary is read-only".into());
            pool.unreachable(&NoServer(objection).into())
        }
        Err(cause) => cause,
    };
    // It may have queued for a source that has since been replaced, say because its password has expired.
    let was_replaced = decision.is_outdated() && data_plane.is_some();
    Err(if was_replaced { AttemptError::WaitedForChange } else { AttemptError::NoConnection(unreachable) })
}

/// Whether the statement may run on this connection's server.
#[inline]
fn suits(decision: &Decision, context: &Context, session: &ServerSession) -> bool {
    let member = decision.member();
    let first = || decision.transaction.as_ref().map_or(&decision.statement, |route| &route.first);
    if session.may_have_variables() && first().facts.has_variables {
        return false;
    }
    match (&member.health, &decision.need) {
        (None, _) => session.takes_writes() || may_only_read(decision, context, session),
        (Some(_), None) => true,
        (Some(health), Some((freshness, sticky_window))) => {
            let need = decision.group.need(
                freshness,
                *sticky_window,
                Some(&decision.statement),
                decision.preferences().max_lag,
            );
            health.suits(session, member.spec.source.max_lag, need)
        }
    }
}

/// Whether a primary that takes no writes may answer. A restored session may have written to its successor.
#[cold]
fn may_only_read(decision: &Decision, context: &Context, session: &ServerSession) -> bool {
    let is_restored = matches!(decision.group.freshness(context), Freshness::Restored { .. });
    decision.access == Access::Read && session.takes_reads() && !(is_restored && session.is_superseded())
}

/// Ends when a wait for a connection is better spent elsewhere.
async fn give_up(decision: &Decision, retries: &Retries, is_routed: bool) -> Unreachable {
    let (member, can_move) = (decision.member(), retries.can_move(decision));
    let need = decision.group.need(&Freshness::Nothing, Default::default(), None, decision.preferences().max_lag);
    loop {
        tokio::time::sleep(LOOK_EVERY).await;
        if (can_move && member.fit(need) == Fit::No) || (is_routed && decision.is_outdated()) {
            let error = RouteErrorKind::Unavailable.because("the replica stopped answering");
            return Unreachable { failure: Some(Failure::Lost), ..error.into() };
        }
        if let Some(error) = look_while_leasing(decision, retries.step_elapsed()) {
            return error.into();
        }
    }
}

/// Passes the gates of the group, of its parent and of the replica. If one is shut, waits for it to open.
async fn pass_gates(decision: &Decision, retries: &Retries) -> Result<KeyPasses, AttemptError> {
    let (group, mut passes) = (&decision.group, KeyPasses::default());
    let replica = decision.replica.map(|_| decision.member());
    let members = [Some(&group.primary), group.parent.as_ref().map(|parent| &parent.primary), replica];
    for (index, member) in members.into_iter().enumerate().filter_map(|(index, member)| Some((index, member?))) {
        passes[index] = member.gate.enter();
        if passes[index].is_none() {
            drop(passes);
            // In place of a replica another member can answer, so there is no need to wait for it.
            if member.health.is_none() || !decision.is_by_group {
                if retries.takes_only_idle {
                    return Err(AttemptError::NoneIdle);
                }
                Box::pin(member.gate.opened()).await;
            }
            return Err(AttemptError::WaitedForChange);
        }
    }
    Ok(passes)
}

/// Runs the service's `on_open` for a source that has not been used yet.
async fn prepare(decision: &Decision, on_open: &OnOpen) -> Result<(), AttemptError> {
    let primary = &decision.group.primary;
    match Box::pin(on_open.run(&decision.group)).await {
        Err(_) if primary.is_retired() || primary.pool.is_retired() => Err(AttemptError::Outdated),
        Err(error) => Err(error.into()),
        Ok(()) if decision.is_by_group && decision.replica.is_some() => Err(AttemptError::WaitedForOnOpen),
        Ok(()) => Ok(()),
    }
}
