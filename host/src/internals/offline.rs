//! A router that connects to nothing, for `check`, `explain` and the policy commands.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::{Value, json};

use crate::config::{Config, Map, MapOrigin, Plan, Policy, Source};
use crate::context::Context;
use crate::control::base::{Loader, with_stored_changes};
use crate::control::deploy::Deployer;
use crate::control::map_load;
use crate::control::stores::Stores;
use crate::error::{ConfigError, RouteError};
use crate::policy::Maps;
use crate::request::Request;
use crate::route::{DataPlane, Route, Snapshot, Work, decide, directory};
use crate::router::{MapStatus, SourceStatus};
use crate::server::{ServerStatus, diagnose};
use crate::source::{Mode, Table};
use crate::store::{Ledger, PolicyHistory};

/// A configuration with its stored changes, with every source taken as ready.
pub struct Offline {
    pub(super) data_plane: DataPlane,
    /// Those of the configuration, which a test case can replace.
    pub(super) maps: Maps,
    definitions: BTreeMap<String, Map>,
    /// The names of its key columns.
    pub keys: Vec<String>,
    /// Its sources.
    pub sources: Vec<SourceStatus>,
    /// The key of its default source.
    pub default: Option<String>,
    /// What the live policy is called.
    pub policy_name: String,
    /// The SHA-256 of the live policy.
    pub policy_sha256: String,
    /// The settings of the live policy.
    pub policy_settings: Value,
    /// Whether the live policy is a stored change, and not the file's.
    pub is_policy_stored: bool,
    /// Keys that the file has and a stored change removed.
    pub removed: Vec<String>,
    /// Whether there is a catalog.
    pub has_catalog: bool,
    /// Spring's active profiles, unless that is only `default`.
    pub profiles: Vec<String>,
    /// What the operator should know.
    pub warnings: Vec<String>,
}

impl Offline {
    /// Reads a configuration file, and its stored changes.
    pub async fn from_file(file: &Path) -> Result<Self, ConfigError> {
        Self::load(Loader { file: Some(file.to_owned()), edits: Vec::new() }, true).await
    }

    /// Runs `module` on the sources and settings of `file`. Without a file, there is `main`, and
    /// `sources` are declared beside it.
    pub async fn for_policy(
        module: Policy,
        file: Option<&Path>,
        sources: BTreeMap<String, Source>,
        state_dir: PathBuf,
    ) -> Result<Self, ConfigError> {
        let has_file = file.is_some();
        let edit = move |config: &mut Config| {
            config.policy.module = module.module.clone();
            config.policy_rules.trusted_keys.clear();
            if !has_file {
                config.default = Some("main".into());
                config.sources.clone_from(&sources);
                config.sources.insert("main".into(), Source::new("postgres://localhost/main"));
            }
            config.state_dir = Some(state_dir.clone());
        };
        Self::load(Loader { file: file.map(Path::to_owned), edits: vec![Box::new(edit)] }, false).await
    }

    async fn load(loader: Loader, with_stored: bool) -> Result<Self, ConfigError> {
        let base = loader.read(&mut Default::default()).map_err(|error| loader.with_file_name(error))?;
        let stores = Stores::new(&base.config);
        stores.remember(&base.package);
        let ledger = if with_stored { stores.load_local().await? } else { Ledger::default() };
        let config = base.overlay(&ledger, &BTreeMap::new()).map_err(|error| with_stored_changes(error, &ledger))?;
        let plan = Plan::new(&config).map_err(|error| loader.with_file_name(with_stored_changes(error, &ledger)))?;
        let mut warnings = plan.warnings.clone();
        if config.admin.listen.is_some() && config.admin.token.as_ref().is_none_or(|token| token.expose().is_empty()) {
            warnings.push("[admin] has no `token`, so a host will not start".into());
        }
        let table = Arc::new(Table::empty(Mode::Offline, Arc::default()).next(&plan)?);
        let mut maps = Maps::default();
        for (name, map) in &config.maps {
            let loaded = match map.origin {
                MapOrigin::File(_) => map_load::load(map, &table).await.0,
                MapOrigin::Query { .. } => Err("its query is not run here: give the request its own `maps`".into()),
            };
            maps.0.insert(name.clone(), loaded.map(Arc::new).map_err(Arc::from));
        }
        let in_force = Arc::new(maps.clone());
        let directory = directory(&table, &in_force, config.settings.sticky_window);

        let configured = base.extend(PolicyHistory::default());
        let mut history = base.localize(base.stored_history(&ledger).unwrap_or(&configured));
        // Only the live version explains.
        history.candidate = None;
        history.was_live.drain(..history.was_live.len().saturating_sub(1));
        let deployer =
            Deployer { config: &config, stores: &stores, directory: &directory, before: None, rehearsal: None };
        let deployment = deployer.deploy(&history).await.map_err(|error| with_stored_changes(error, &ledger))?;
        let identity =
            |history: &PolicyHistory| history.live().map(|live| (live.sha256.clone(), live.settings.clone()));

        let origin = |key: &str| if base.is_overridden(&ledger, key) { "run-time" } else { "configuration" };
        let sources =
            table.declared.groups.iter().flat_map(|group| {
                group.own_members().map(|member| SourceStatus::of(group, member, origin(&member.key)))
            });
        Ok(Self {
            sources: sources.collect(),
            default: plan.default.clone(),
            policy_name: history.live().map(|live| live.name.clone()).unwrap_or_default(),
            policy_sha256: deployment.live.program.sha256.to_string(),
            policy_settings: history.live().map(|live| live.settings.clone()).unwrap_or_default(),
            is_policy_stored: identity(&history) != identity(&configured),
            removed: base.config.sources.keys().filter(|key| !config.sources.contains_key(*key)).cloned().collect(),
            profiles: config.profiles.clone(),
            has_catalog: plan.catalog.is_some(),
            warnings,
            maps,
            definitions: config.maps,
            keys: config.settings.keys.keys().cloned().collect(),
            data_plane: DataPlane::new(Snapshot::new(deployment, table, in_force, directory, config.settings), None),
        })
    }

    /// Where a request would run, in this context, and what made its statement `unknown` if it is.
    pub async fn explain(&self, context: &Context, request: &Request) -> Result<(Route, Option<String>), RouteError> {
        self.suppose(request)?;
        let decision = decide(&self.data_plane, Work::Sql(&request.sql), &request.parameters(), context).await?;
        Ok((decision.route(), self.data_plane.snapshot.load().statements.why_unknown(&decision.statement)))
    }

    /// Each map. One from a query is loaded only with `connect`.
    pub async fn map_statuses(&self, connect: bool) -> Vec<MapStatus> {
        let (table, mut statuses) = (Arc::clone(&self.data_plane.snapshot.load().table), Vec::new());
        for ((name, map), loaded) in self.definitions.iter().zip(self.maps.0.values()) {
            let loaded = match map.origin {
                MapOrigin::File(_) => Some(loaded.clone().map_err(|cause| cause.to_string())),
                MapOrigin::Query { .. } if connect => Some(map_load::load(map, &table).await.0.map(Arc::new)),
                MapOrigin::Query { .. } => None,
            };
            let entries = loaded.as_ref().and_then(|loaded| loaded.as_ref().ok());
            statuses.push(MapStatus {
                name: name.clone(),
                origin: map.describe(),
                entries: entries.map(|entries| entries.len()),
                bytes: entries.map_or(0, |entries| entries.bytes()),
                age_ms: None,
                error: loaded.and_then(Result::err),
            });
        }
        statuses
    }

    /// The distinct values of a map, if it is declared. One that has not loaded has none.
    pub fn map_values(&self, name: &str) -> Option<BTreeSet<&str>> {
        Some(self.maps.0.get(name)?.iter().flat_map(|entries| entries.iter().map(|(_, value)| value)).collect())
    }

    /// One whole decision, with nothing around it, for timing.
    pub fn decide(&self, context: &Context, request: &Request) -> Result<(), RouteError> {
        let snapshot = self.data_plane.snapshot.load();
        let read = |_: &_| request.parameters();
        super::timing::decide_declared(&snapshot, context, &request.sql, snapshot.likely_dialect(context), read)
            .map(drop)
    }

    /// The bytes that this thread's instance of the policy uses.
    pub fn policy_memory(&self) -> usize {
        self.data_plane.snapshot.load().deployment.live.memory()
    }

    /// Connects to a source, and probes its servers. Gives those, with a caveat or why it cannot be used.
    pub async fn connect(&self, key: &str) -> (Vec<ServerStatus>, Result<Option<String>, String>) {
        match self.data_plane.snapshot.load_full().table.get(key) {
            Some(found) if found.group.parent.is_some() => {
                let audit = found.group.audit_tenancy().await.map_err(|error| error.message().to_owned());
                (Vec::new(), audit.map(|warnings| warnings.into_iter().reduce(|one, other| format!("{one}; {other}"))))
            }
            Some(found) => diagnose(&found.group.primary.pool, &found.member().pool).await,
            None => (Vec::new(), Err("there is no such source".into())),
        }
    }

    /// Runs the catalog's queries, and tries the source that it is within. Gives warnings, or why it cannot be used.
    pub async fn try_catalog(&self) -> Result<Vec<String>, String> {
        let table = Arc::clone(&self.data_plane.snapshot.load().table);
        let Some(catalog) = &table.catalog else { return Ok(Vec::new()) };
        catalog.try_queries(&table.declared).await?;
        catalog.audit_tenancy(&table.declared).await.map_err(|error| error.message().to_owned())
    }

    /// The settings of the policy in a configuration file.
    pub fn settings_in(file: &Path) -> Result<Value, ConfigError> {
        Ok(Config::from_file(file, &mut |_| {})?.policy.settings.unwrap_or(json!({})))
    }
}
