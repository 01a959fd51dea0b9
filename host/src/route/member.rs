//! Picks the member of a group that runs a statement.

use std::sync::Arc;

use super::snapshot::Snapshot;
use crate::clock::Moment;
use crate::config::NoReplica;
use crate::context::{Context, Freshness};
use crate::error::{RouteError, RouteErrorKind, quoted};
use crate::policy::{Choice, Target};
use crate::server::Fit;
use crate::source::{MemberRef, Mode, NoneFit};
use crate::statement::{Access, Statement};

pub(crate) struct Chosen {
    /// The index of the replica, or nothing for the primary.
    pub(crate) replica: Option<usize>,
    /// What the statement turns out to need.
    pub(super) access: Access,
    /// What a replica's server must hold, if it was found to have one that does.
    pub(super) freshness: Option<Freshness>,
}

/// `avoid` names replicas that have just failed this query.
#[inline]
pub(crate) fn choose(
    snapshot: &Snapshot,
    source: &MemberRef,
    choice: &Choice,
    statement: &Statement,
    context: &Context,
    avoid: &[Arc<str>],
) -> Result<Chosen, RouteError> {
    let (group, facts) = (&source.group, &statement.facts);
    let has_choice = matches!(choice.target, Target::Group(_)) && source.has_replicas();
    let is_looked_up = !facts.calls.is_empty() && snapshot.settings.look_up_functions && source.replica.is_none();
    let access = if is_looked_up { group.access_with_functions(statement) } else { facts.access };
    if access != Access::Read || (!has_choice && source.replica.is_none()) {
        return Ok(Chosen { replica: source.replica, access, freshness: None });
    }
    // Only the server's word on its functions has made it a read.
    let is_vouched_for = facts.access != Access::Read;
    let freshness = match is_vouched_for.then(|| group.functions_changed()) {
        None | Some(Moment::NEVER) => group.freshness(context),
        Some(changed) => group.freshness(context).and_writes_until(changed),
    };
    let wanted = choice.preferences();
    let need = group.need(&freshness, snapshot.settings.sticky_window, Some(statement), wanted.max_lag);
    if !has_choice {
        // A policy that names a replica gets it in any state, but on its best server.
        let is_ready = avoid.is_empty() && source.member().fit(need) == Fit::Yes;
        return Ok(Chosen { replica: source.replica, access, freshness: is_ready.then_some(freshness) });
    }
    if group.has_refused(&statement.text) {
        return Ok(Chosen { replica: None, access: Access::Write, freshness: None });
    }
    let pick = group.pick(need, wanted, avoid);
    let replica = match (pick, snapshot.settings.no_replica) {
        (Ok(Some(index)), _) if snapshot.table.mode == Mode::Offline => {
            Some(group.likeliest(need, wanted).unwrap_or(index))
        }
        (Ok(replica), _) => replica,
        (Err(NoneFit), NoReplica::Primary) => None,
        (Err(NoneFit), _) if is_vouched_for => None,
        // One lost connection is no proof that the replica is down.
        (Err(NoneFit), _) if !avoid.is_empty() => return choose(snapshot, source, choice, statement, context, &[]),
        (Err(NoneFit), _) => {
            let key = quoted(&group.primary.key);
            return Err(RouteErrorKind::Unavailable
                .because(format!("no replica of {key} is ready, and `no_replica` is \"error\"")));
        }
    };
    Ok(Chosen { replica, access, freshness: Some(freshness) })
}
