//! Shows and changes the versions of the policy.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use serde::Serialize;
use serde_json::Value;

use super::policy_use::{MapStatus, ReasonStatus};
use crate::config::Policy;
use crate::control::stores::Stores;
use crate::control::{Control, DesiredState, base, deploy};
use crate::error::ConfigError;
use crate::policy::{Difference, Trial};
use crate::store::{EventKind, HostStatus, Rollout, StoredVersion};
use crate::sync::{join, lock};

/// A host that has not reported for this long is left out of the status.
const HOSTS_SEEN_WITHIN_MS: u64 = 10_000;

/// The versions of the policy, from [`Router::policies`](crate::Router::policies).
///
/// A change fails no query. It is stored before it returns, and wins over the file until the
/// file's own policy changes.
#[derive(Clone)]
pub struct Policies(pub(super) Arc<Control>);

/// The versions of the policy at this moment.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct PolicyStatus {
    /// The SHA-256 of the live version's module.
    pub live: String,
    /// Whether the live version is the configuration's (`configuration`), or one that wins over it (`run-time`).
    pub origin: &'static str,
    /// The SHA-256 of the configuration's module.
    pub configured: String,
    /// The versions that are remembered, oldest first.
    pub versions: Vec<VersionStatus>,
    /// What a shadow candidate has shown so far.
    pub shadow: Option<ShadowStatus>,
    /// What each host of the fleet runs. Empty for one host.
    pub hosts: Vec<HostStatus>,
    /// Why this host is not in step with its fleet.
    pub problem: Option<String>,
    /// The maps that it can consult.
    pub maps: Vec<MapStatus>,
    /// How many queries each reason has sent to each source on this host, the most first.
    pub reasons: Vec<ReasonStatus>,
}

/// One module with its settings.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct VersionStatus {
    /// Its number.
    pub version: u64,
    /// The SHA-256 of its module.
    pub sha256: String,
    /// `builtin:NAME`, a path, or `upload`.
    pub name: String,
    /// `live`, `shadow`, `canary`, `previous` or `retired`.
    pub state: &'static str,
    /// A canary's share of the traffic.
    pub percent: Option<u8>,
    /// Its settings.
    pub settings: Value,
    /// When it last came into use, in milliseconds since the Unix epoch.
    pub at_ms: u64,
    /// Why it was rolled back.
    pub note: Option<String>,
    /// Its decisions on this host, since it was last loaded.
    pub decisions: u64,
    /// How many of them refused the query.
    pub refusals: u64,
    /// How many of them trapped or reached a limit.
    pub failures: u64,
}

/// How a shadow candidate compares with the live policy, on this host.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ShadowStatus {
    /// The queries that both decided.
    pub compared: u64,
    /// Those on which they differed.
    pub differed: u64,
    /// The queries that were left out, so as not to slow the service.
    pub skipped: u64,
    /// The latest differences.
    pub examples: Vec<Difference>,
}

impl Policies {
    /// Checks, compiles, configures and rehearses a policy, and makes it live. Returns its SHA-256.
    ///
    /// # Errors
    /// If it fails any of those steps. Then nothing has changed.
    pub async fn upload(&self, policy: impl Into<Policy>) -> Result<String, ConfigError> {
        self.roll_out(policy, Rollout::Live).await
    }

    /// The same as [`upload`](Self::upload), with a choice of how it comes into use.
    pub async fn roll_out(&self, policy: impl Into<Policy>, rollout: Rollout) -> Result<String, ConfigError> {
        let policy = Arc::new(policy.into());
        // Before the change takes its turn, so that a long compile holds up no other change.
        let prepare = async {
            check(policy.settings.as_ref(), rollout)?;
            let read = Arc::clone(&policy);
            let package = join(tokio::task::spawn_blocking(move || base::load(&read))).await?;
            let compiled = deploy::compile(package.clone(), &self.0.state.load_full().base.config).await;
            Ok((
                compiled.map_err(|cause| ConfigError::invalid(cause).at(format_args!("policy {}", policy.module)))?,
                package,
            ))
        };
        let (program, package) = prepare.await.inspect_err(|error| self.0.journal.reject(error))?;
        let add = move |state: &mut DesiredState, stores: &Stores| {
            stores.remember(&package);
            let history = state.history_mut();
            let mut stored = base::stored_version(&policy, &package);
            if let (None, Some(live)) = (&policy.settings, history.live()) {
                (stored.settings, stored.template) = (live.settings.clone(), live.template.clone());
            }
            let number = history.add(stored, rollout);
            let how = match rollout {
                Rollout::Live => "went live".to_owned(),
                Rollout::Shadow => "started as a shadow".to_owned(),
                Rollout::Canary(percent) => format!("started as a canary for {percent}%"),
            };
            Ok(format!("policy version {number} ({:.12}) {how}", package.sha256))
        };
        self.0.change(EventKind::Policy, add).await?;
        Ok(program.sha256.to_string())
    }

    /// Gives the live module new settings, as a new version.
    pub async fn configure(&self, settings: Value, rollout: Rollout) -> Result<(), ConfigError> {
        check(Some(&settings), rollout)?;
        let add = move |state: &mut DesiredState, _: &_| {
            let history = state.history_mut();
            let live = history.live().cloned().ok_or_else(|| ConfigError::invalid("no policy is live"))?;
            let stored = StoredVersion {
                settings: settings.clone(),
                template: None,
                at_ms: crate::clock::unix_millis(),
                note: None,
                ..live
            };
            Ok(format!("policy version {} has new settings", history.add(stored, rollout)))
        };
        self.0.change(EventKind::Policy, add).await
    }

    /// Makes the shadow or canary candidate live.
    pub async fn promote(&self) -> Result<(), ConfigError> {
        let promote = |state: &mut DesiredState, _: &_| {
            let history = state.history_mut();
            let (number, _) =
                history.candidate.ok_or_else(|| ConfigError::invalid("there is no candidate to promote"))?;
            history.promote(number, crate::clock::unix_millis());
            Ok(format!("policy version {number} was promoted"))
        };
        self.0.change(EventKind::Policy, promote).await
    }

    /// Drops the candidate. If there is none, goes back to the version that was live before.
    pub async fn rollback(&self) -> Result<(), ConfigError> {
        let roll_back = |state: &mut DesiredState, _: &_| match state.history_mut().roll_back("rolled back") {
            Some(number) => Ok(format!("policy version {number} was rolled back")),
            None => Err(ConfigError::invalid("there is no earlier version to go back to")),
        };
        self.0.change(EventKind::Policy, roll_back).await
    }

    /// The versions with their counts, and in a fleet, what each host runs.
    pub async fn status(&self) -> PolicyStatus {
        let hosts = match self.0.stores.shared.load_full() {
            Some(shared) => {
                let reports = shared.hosts(crate::clock::unix_millis().saturating_sub(HOSTS_SEEN_WITHIN_MS)).await;
                reports.into_iter().flatten().map(|report| report.status).collect()
            }
            None => Vec::new(),
        };
        let (state, snapshot) = (self.0.state.load(), self.0.data_plane.snapshot.load());
        let (history, deployment) = (state.local_history(), &snapshot.deployment);
        let describe = |stored: &StoredVersion| {
            let is = |other: Option<&StoredVersion>| other.is_some_and(|other| other.number == stored.number);
            let (state, percent, version) =
                match (history.candidate.filter(|(number, _)| *number == stored.number), &deployment.candidate) {
                    _ if is(history.live()) => ("live", None, Some(&deployment.live)),
                    (Some((_, Rollout::Canary(percent))), candidate) => {
                        ("canary", Some(percent), candidate.as_ref().map(|c| &c.version))
                    }
                    (Some(_), candidate) => ("shadow", None, candidate.as_ref().map(|c| &c.version)),
                    _ if is(history.previous()) => ("previous", None, deployment.previous.as_ref()),
                    _ => ("retired", None, None),
                };
            let counts = version.map(|version| version.counts());
            let counts = counts.or_else(|| deployment.retired_counts(&stored.sha256, &stored.settings.to_string()));
            let counts = counts.unwrap_or_default();
            VersionStatus {
                version: stored.number,
                sha256: stored.sha256.to_string(),
                name: stored.name.clone(),
                state,
                percent,
                settings: stored.settings.clone(),
                at_ms: stored.at_ms,
                note: stored.note.clone(),
                decisions: counts.decisions,
                refusals: counts.refusals,
                failures: counts.failures,
            }
        };
        let mut versions: Vec<_> = history.versions.iter().map(describe).collect();
        versions.sort_by_key(|version| version.version);
        let shadow = deployment.candidate.as_ref().and_then(|candidate| match &candidate.trial {
            Trial::Shadow(shadow) => Some(shadow.tally()),
            Trial::Canary { .. } => None,
        });
        PolicyStatus {
            live: deployment.live.program.sha256.to_string(),
            origin: if state.configured.live().is_some_and(|stored| deploy::runs(&deployment.live, stored)) {
                "configuration"
            } else {
                "run-time"
            },
            configured: state.base.package.sha256.to_string(),
            versions,
            shadow: shadow.map(|tally| ShadowStatus {
                compared: tally.compared.load(Relaxed),
                differed: tally.differed.load(Relaxed),
                skipped: tally.skipped.load(Relaxed),
                examples: lock(&tally.examples).iter().cloned().collect(),
            }),
            hosts,
            problem: lock(&self.0.fleet.problem).clone(),
            maps: MapStatus::all(&self.0),
            reasons: ReasonStatus::all(&self.0),
        }
    }
}

fn check(settings: Option<&Value>, rollout: Rollout) -> Result<(), ConfigError> {
    match rollout {
        _ if settings.is_some_and(|settings| !settings.is_object()) => {
            Err(ConfigError::invalid("a policy's settings must be a JSON object"))
        }
        // Far deeper, and the store could not be read back.
        _ if settings.is_some_and(|settings| is_deeper(settings, 32)) => {
            Err(ConfigError::invalid("the settings are nested more than 32 deep"))
        }
        Rollout::Canary(101..) => Err(ConfigError::invalid("a canary's percentage must be from 0 to 100")),
        _ => Ok(()),
    }
}

fn is_deeper(value: &Value, limit: usize) -> bool {
    let mut children =
        value.as_array().into_iter().flatten().chain(value.as_object().into_iter().flat_map(|object| object.values()));
    children.any(|child| limit == 0 || is_deeper(child, limit - 1))
}

impl std::fmt::Debug for Policies {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Policies").finish_non_exhaustive()
    }
}
