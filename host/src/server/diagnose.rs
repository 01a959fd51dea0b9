//! Looks at one source's servers, for `check --connect`.

use std::sync::Arc;
use std::time::Duration;

use super::connector::Connector;
use super::discovery::{self, Discovery};
use super::health::{Health, ReplicaState};
use super::monitor::Monitor;
use super::status::{ServerStatus, report};
use crate::pool::Pool;

/// How many connections are made to each host, to see whether it leads to several servers.
const LOOKS: usize = 4;
const PATIENCE: Duration = Duration::from_secs(5);

/// The source's servers, and a caveat if there is one, or why it cannot be used.
pub(crate) async fn diagnose(
    primary: &Arc<Pool>,
    source: &Arc<Pool>,
) -> (Vec<ServerStatus>, Result<Option<String>, String>) {
    if let Err(cause) = source.check().await {
        return (Vec::new(), Err(cause.message().to_owned()));
    }
    let connector = Connector::of(source);
    let hosts =
        connector.endpoints.iter().enumerate().filter(|(_, endpoint)| endpoint.is_own && endpoint.host.port.is_some());
    for (index, _) in hosts.take(if connector.succession.is_some() { 1 } else { usize::MAX }) {
        for _ in 0..LOOKS {
            discovery::run(source, index, Discovery::FindServer).await;
        }
    }
    if !source.spec.is_replica() {
        let found = report(source, None, Duration::MAX);
        let verdict = if found.is_ready { Ok(found.note) } else { Err(found.note.unwrap_or_default()) };
        return (found.servers, verdict);
    }
    let health = Arc::<Health>::default();
    let monitor =
        Monitor::new(Arc::clone(primary), [(Arc::clone(source), Arc::clone(&source.spec), Arc::clone(&health))]);
    monitor.start();
    // One that is only behind, as on a busy primary, has yet to reach the first position that was seen.
    let is_behind = || {
        let standings = health.0.load();
        !standings.servers.is_empty()
            && standings.servers.iter().all(|standing| matches!(standing.condition, ReplicaState::Behind))
    };
    let _ = tokio::time::timeout(PATIENCE, monitor.settled()).await;
    let found = report(source, Some(&health), Duration::MAX);
    let is_promoted = primary.spec.source.follow_primary
        && found.servers.iter().any(|server| server.role == "primary" && server.method.is_some());
    let verdict = match found.is_ready || is_behind() || is_promoted {
        true => Ok(difference(primary, source).await.map(str::to_owned).or(found.note)),
        false => Err(found.note.unwrap_or_default()),
    };
    (found.servers, verdict)
}

/// As when the logins differ, and one has a path of its own on the server.
async fn difference(primary: &Pool, replica: &Pool) -> Option<&'static str> {
    let identify = async |pool: &Pool| pool.identify(&[]).await.ok().flatten().unwrap_or_default();
    let (theirs, ours) = (identify(primary).await, identify(replica).await);
    if theirs.usable_schemas != ours.usable_schemas {
        Some("its search path differs from its primary's, so a name can mean another table there")
    } else if theirs.role().is_some_and(|role| ours.logins.last() != Some(role)) {
        Some("it does not act as the role that its primary sets, so it can show other rows")
    } else {
        None
    }
}
