//! Probes a replica once, for `check --connect`.

use std::sync::Arc;

use super::probe::Probe;
use crate::engine::Replication;
use crate::pool::Pool;

/// A caveat, if there is one. An error says why the replica would not be ready.
pub(crate) async fn diagnose(primary: &Arc<Pool>, replica: &Arc<Pool>) -> Result<Option<&'static str>, String> {
    let probe = |pool| Probe::new(Arc::clone(pool));
    let sample = probe(primary).sample(None).await.map_err(|cause| format!("its primary cannot be probed: {cause}"))?;
    let caveat = match probe(replica).inspect(&sample).await? {
        Replication::Broken(why) => return Err(why),
        Replication::At(_, caveat) => caveat,
        Replication::Unpositioned => {
            Some("it has no replication position, so reading your own writes is best effort, by `sticky_window`")
        }
    };
    let identify = async |pool: &Pool| pool.identify(&[]).await.ok().flatten().unwrap_or_default();
    let (theirs, ours) = (identify(primary).await, identify(replica).await);
    // As when the logins differ, and one has a path of its own on the server.
    Ok(if theirs.usable_schemas != ours.usable_schemas {
        Some("its search path differs from its primary's, so a name can mean another table there")
    } else if theirs.role().is_some_and(|role| ours.logins.last() != Some(role)) {
        Some("it does not act as the role that its primary sets, so it can show other rows")
    } else {
        caveat
    })
}
