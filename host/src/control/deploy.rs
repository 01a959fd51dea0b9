//! Turns a stored history of the policy into running versions: check, compile, configure, rehearse.

use std::sync::Arc;

use tokio::sync::Semaphore;

use super::stores::Stores;
use crate::config::Config;
use crate::context::Context;
use crate::dialect::Dialect;
use crate::error::ConfigError;
use crate::policy::{Candidate, Deployment, Directory, Package, Program, Question, Shadow, Trial, Version};
use crate::statement::{Access, Parameters, Statement, Statements};
use crate::store::{PolicyHistory, Rollout, StoredVersion};
use crate::sync::join;

/// No limit covers compiling, so a process does one at a time.
static COMPILER: Semaphore = Semaphore::const_new(1);

/// Checks and compiles, away from the threads that run queries.
pub(crate) async fn compile(package: Package, config: &Config) -> Result<Arc<Program>, String> {
    let (keys, cache) =
        (config.policy_rules.trusted_keys.clone(), config.state_dir.as_ref().map(|folder| folder.join("cache")));
    let checked = tokio::task::spawn_blocking(move || package.check(&keys).map(|()| package));
    let package = join(checked).await?;
    if let Some(program) = Program::in_use(&package.sha256) {
        return Ok(program);
    }
    let turn = COMPILER.acquire().await;
    join(tokio::task::spawn_blocking(move || {
        let _turn = turn;
        Program::compile(&package, cache.as_deref())
    }))
    .await
}

/// Has all that a deployment is made from.
pub(crate) struct Deployer<'a> {
    pub(crate) config: &'a Config,
    pub(crate) stores: &'a Stores,
    pub(crate) directory: &'a Arc<dyn Directory>,
    /// The deployment in use. Its versions are kept where they fit.
    pub(crate) before: Option<&'a Deployment>,
    /// Queries to rehearse a version on before it decides anything. None for one that has been live.
    pub(crate) rehearsal: Option<Vec<(Arc<Statement>, Context)>>,
}

impl Deployer<'_> {
    pub(crate) async fn deploy(&self, history: &PolicyHistory) -> Result<Deployment, ConfigError> {
        let live = history.live().ok_or_else(|| ConfigError::invalid("the stored history names no live policy"))?;
        let mut deployment = Deployment::of(self.version(live, true).await?);
        deployment.on_failure = self.config.policy_rules.on_failure;
        if let Some(before) = self.before {
            deployment.failed = Arc::clone(&before.failed);
        }
        if let Some(stored) = history.previous() {
            let version = self.version(stored, false).await;
            deployment.previous =
                version.inspect_err(|error| tracing::warn!("there is no policy to fall back on: {error}")).ok();
        }
        if let Some((number, rollout)) = history.candidate
            && let Some(stored) = history.get(number)
        {
            let version = self.version(stored, true).await?;
            let running = self
                .before
                .and_then(|before| before.candidate.as_ref())
                .filter(|old| Arc::ptr_eq(&old.version, &version));
            let trial = match (rollout, running.map(|old| &old.trial)) {
                (Rollout::Canary(percent), _) => Trial::Canary { percent },
                (_, Some(shadow @ Trial::Shadow(_))) => shadow.clone(),
                _ => Trial::Shadow(Arc::new(
                    Shadow::start(Arc::clone(&version)).map_err(|error| ConfigError::unavailable(error.to_string()))?,
                )),
            };
            deployment.candidate = Some(Candidate { version, trial });
        }
        if let Some(before) = self.before {
            deployment.inherit_counts(before);
        }
        Ok(deployment)
    }

    async fn version(&self, stored: &StoredVersion, will_decide: bool) -> Result<Arc<Version>, ConfigError> {
        let refuse = |cause| ConfigError::invalid(cause).at(format_args!("policy {}", stored.name));
        let (settings, limits) = (stored.settings.to_string(), self.config.policy_rules.limits);
        let mut in_use = self.before.into_iter().flat_map(Deployment::versions);
        let kept = in_use.find(|version| {
            (&version.program.sha256, &version.settings, version.limits) == (&stored.sha256, &settings, limits)
        });
        let version = match kept {
            Some(version) if self.config.policy_rules.trusted_keys.is_empty() => Arc::clone(version),
            _ => {
                // Also for a version in use, since the trusted keys may have changed.
                let program = compile(self.stores.package(stored).await?, self.config).await;
                let program = program.map_err(|cause| match &*stored.name {
                    "upload" => refuse(format!("version {}: {cause}", stored.number)),
                    _ => refuse(cause),
                })?;
                let (kept, directory) = (kept.cloned(), Arc::clone(self.directory));
                let configure =
                    move || kept.map_or_else(|| Version::configure(program, settings, limits, &directory), Ok);
                join(tokio::task::spawn_blocking(configure)).await.map_err(refuse)?
            }
        };
        let is_live = self.before.is_some_and(|before| Arc::ptr_eq(&before.live, &version));
        if let Some(queries) = self.rehearsal.clone().filter(|_| will_decide && !is_live) {
            let (version, directory) = (Arc::clone(&version), Arc::clone(self.directory));
            let rehearse = move || {
                let queries: Vec<_> = plain_queries().into_iter().chain(queries).collect();
                version.rehearse(queries.iter().map(|(statement, context)| Question {
                    statement,
                    parameters: Parameters::NONE,
                    context,
                    directory: &directory,
                    transaction: None,
                }))
            };
            join(tokio::task::spawn_blocking(rehearse))
                .await
                .map_err(|cause| refuse(format!("in rehearsal on recent queries, {cause}")))?;
        }
        Ok(version)
    }
}

/// So that a host with no traffic yet has something to rehearse on.
fn plain_queries() -> [(Arc<Statement>, Context); 2] {
    let read = Statements::new(&[]).get("select 1", Dialect::ASSUMED);
    [read, Statement::begin(Access::Write, Dialect::ASSUMED)].map(|statement| (statement, Context::new()))
}

pub(crate) fn runs(version: &Version, stored: &StoredVersion) -> bool {
    version.program.sha256 == stored.sha256
        && serde_json::from_str(&version.settings).ok().as_ref() == Some(&stored.settings)
}
