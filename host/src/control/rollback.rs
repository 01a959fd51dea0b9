//! What the host does about a version of the policy that traps or times out.
//!
//! A rollback is stored, and moves everyone's writes. So it is only for a version that has just come
//! into use and has mostly failed. Any other is left to the operator, who is told.

use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::sleep;

use super::apply::Control;
use super::deploy::runs;
use super::state::DesiredState;
use crate::clock::{Moment, unix_millis};
use crate::error::ConfigError;
use crate::policy::{MIN_DECISIONS, Version};
use crate::store::{EventKind, StoredVersion, VersionReport};

/// How long after coming into use a version can be rolled back by the host.
const PROBATION_MS: u64 = 10 * 60 * 1000;
const WARN_EVERY: Duration = Duration::from_secs(60);
/// The pause after a look that had to ask the store, and changed nothing.
const PAUSE: Duration = Duration::from_secs(1);

/// Looks at the versions in use each time that `failed` tells of a failed decision.
pub(super) async fn watch(control: Weak<Control>, failed: Arc<Notify>) {
    let mut warned = Moment::NEVER;
    loop {
        failed.notified().await;
        let Some(control) = control.upgrade() else { return };
        let mut has_asked_in_vain = false;
        for (stored, version) in deciding(&control) {
            let ours = version_report(&stored, &version);
            if is_on_probation(&control, &stored) && has_mostly_failed(ours) {
                if has_mostly_failed(with_other_hosts(&control, &stored, ours).await)
                    && roll_back(&control, Arc::clone(&version)).await.is_ok()
                {
                    break;
                }
                has_asked_in_vain = true;
            }
            if version.is_failing() && !warned.is_within(WARN_EVERY) {
                warned = Moment::now();
                tracing::warn!(
                    "policy version {} has failed most of its latest decisions, and {} of {} in all on this host. \
                     It stays in use: mend it, or run `pointsman policy rollback`",
                    stored.number,
                    ours.failures,
                    ours.decisions
                );
            }
        }
        drop(control);
        if has_asked_in_vain {
            sleep(PAUSE).await;
        }
    }
}

/// What the versions that decide queries on this host have done, for its report to the fleet.
#[cfg(feature = "postgres")]
pub(super) fn version_reports(control: &Control) -> Vec<VersionReport> {
    deciding(control).iter().map(|(stored, version)| version_report(stored, version)).collect()
}

/// The canary, if there is one, and the live version.
fn deciding(control: &Control) -> Vec<(StoredVersion, Arc<Version>)> {
    let (history, snapshot) = (control.state.load().local_history(), control.data_plane.snapshot.load());
    let candidate = history.candidate.and_then(|(number, _)| history.get(number));
    [candidate.zip(snapshot.deployment.canary()), history.live().map(|live| (live, &snapshot.deployment.live))]
        .into_iter()
        .flatten()
        .filter(|(stored, version)| runs(version, stored))
        .map(|(stored, version)| (stored.clone(), Arc::clone(version)))
        .collect()
}

fn version_report(stored: &StoredVersion, version: &Version) -> VersionReport {
    let counts = version.counts();
    VersionReport {
        version: stored.number,
        since_ms: stored.at_ms,
        decisions: counts.decisions,
        failures: counts.failures,
    }
}

/// By the stored time, so that a restart does not put a version on probation again.
fn is_on_probation(control: &Control, stored: &StoredVersion) -> bool {
    let is_live = control.state.load().history().was_live.last() == Some(&stored.number);
    let has_fallback = !is_live || control.data_plane.snapshot.load().deployment.previous.is_some();
    has_fallback && unix_millis().saturating_sub(stored.at_ms) < PROBATION_MS
}

fn has_mostly_failed(report: VersionReport) -> bool {
    report.decisions >= MIN_DECISIONS && report.failures > report.decisions / 2
}

/// Adds what the rest of the fleet has reported, since a host with little traffic knows little.
/// While the store is away, this host's own counts have to do.
async fn with_other_hosts(control: &Control, stored: &StoredVersion, ours: VersionReport) -> VersionReport {
    let Some(shared) = control.stores.shared.load_full() else { return ours };
    let reports = shared.hosts(stored.at_ms.saturating_sub(PROBATION_MS)).await.unwrap_or_default();
    let others = reports.into_iter().filter(|report| report.status.host != control.fleet.host);
    (others.flat_map(|report| report.tallies))
        .filter(|theirs| (theirs.version, theirs.since_ms) == (ours.version, ours.since_ms))
        .fold(ours, |sum, theirs| VersionReport {
            decisions: sum.decisions.saturating_add(theirs.decisions),
            failures: sum.failures.saturating_add(theirs.failures),
            ..sum
        })
}

async fn roll_back(control: &Arc<Control>, failing: Arc<Version>) -> Result<(), ConfigError> {
    const NOTE: &str = "rolled back by the host: most of its decisions failed";
    let roll_back = move |state: &mut DesiredState, _: &_| {
        let (local, history) = (state.local_history(), state.history_mut());
        let is_failing = |stored: Option<&StoredVersion>| stored.is_some_and(|stored| runs(&failing, stored));
        // Another host may have got there first, and then the next version down is not at fault.
        let number = if is_failing(local.candidate.and_then(|(number, _)| local.get(number))) {
            history.roll_back(NOTE)
        } else if is_failing(local.live()) {
            history.candidate = None;
            history.roll_back(NOTE)
        } else {
            None
        };
        number
            .map(|number| format!("policy version {number} was {NOTE}"))
            .ok_or_else(|| ConfigError::invalid("the failing version is already out of use"))
    };
    control.change(EventKind::PolicyFailed, roll_back).await
}
