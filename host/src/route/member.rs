//! Picks the member of a group that runs a statement.

use std::sync::Arc;

use super::snapshot::Snapshot;
use crate::config::NoReplica;
use crate::context::Context;
use crate::error::{RouteError, RouteErrorKind, quoted};
use crate::policy::Target;
use crate::source::{MemberRef, Mode, NoneFit};
use crate::statement::{Access, Statement};

/// The index of the replica, or nothing for the primary, and the access that the statement turns
/// out to need. `avoid` names replicas that have just failed this query.
#[inline]
pub(crate) fn choose(
    snapshot: &Snapshot,
    source: &MemberRef,
    target: &Target,
    statement: &Statement,
    context: &Context,
    avoid: &[Arc<str>],
) -> Result<(Option<usize>, Access), RouteError> {
    let (group, access) = (&source.group, statement.facts.access);
    let has_choice = matches!(target, Target::Group(_)) && source.has_replicas();
    if !has_choice || access != Access::Read {
        return Ok((source.replica, access));
    }
    if group.has_refused(&statement.text) {
        return Ok((None, Access::Write));
    }
    let pick = group.pick(&group.freshness(context), snapshot.settings.sticky_window, avoid);
    let replica = match (pick, snapshot.settings.no_replica) {
        (Ok(Some(index)), _) if snapshot.table.mode == Mode::Offline => Some(group.heaviest().unwrap_or(index)),
        (Ok(replica), _) => replica,
        (Err(NoneFit), NoReplica::Primary) => None,
        // One lost connection is no proof that the replica is down.
        (Err(NoneFit), _) if !avoid.is_empty() => return choose(snapshot, source, target, statement, context, &[]),
        (Err(NoneFit), _) => {
            let key = quoted(&group.primary.key);
            return Err(RouteErrorKind::Unavailable
                .because(format!("no replica of {key} is ready, and `no_replica` is \"error\"")));
        }
    };
    Ok((replica, access))
}
