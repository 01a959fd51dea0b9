//! Builds the snapshot for a state, and checks it, without publishing anything.

use std::sync::Arc;

use super::deploy::Deployer;
use super::maps::MapStates;
use super::state::DesiredState;
use super::stores::Stores;
use crate::config::{Config, Plan};
use crate::error::ConfigError;
use crate::route::{DataPlane, Recorder, Snapshot, directory};
use crate::server::Servers;
use crate::source::{Mode, OnOpen, Table};
use crate::statement::Statements;

/// A snapshot that is ready to be published. Dropping it closes whatever it opened.
pub(crate) struct Stage {
    pub(crate) snapshot: Snapshot,
    pub(crate) config: Config,
    pub(super) maps: MapStates,
    pub(super) changed_keys: Vec<String>,
    pub(crate) warnings: Vec<String>,
}

/// Why a snapshot is staged.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Cause {
    /// A run-time change. A policy that is new is rehearsed.
    Change,
    /// The same, and the table is built again even if the run-time changes are as they were.
    Reload,
    /// Another host's change, or the host's own rollback. Nothing is rehearsed.
    Follow,
}

impl Stage {
    pub(crate) async fn first(
        state: &DesiredState,
        stores: &Stores,
        servers: &Arc<Servers>,
        on_open: Option<&OnOpen>,
    ) -> Result<Self, ConfigError> {
        let mut config = state.config()?;
        let_fleet_be_lazy(&mut config, stores);
        let (table, warnings) = first_table(&config, servers)?;
        let directory = directory(&table, &Arc::default(), config.settings.sticky_window);
        // The policy first, so that a fault in the file is reported before a server that is down.
        let deployment = Deployer { config: &config, stores, directory: &directory, before: None, rehearsal: None }
            .deploy(&state.local_history())
            .await?;
        table.connect(&Table::default(), on_open).await?;
        if config.settings.look_up_functions {
            table.learn_functions().await;
        }
        let (maps, entries) = MapStates::first(&config, &table).await;
        let snapshot =
            Snapshot::new(deployment, table, Arc::default(), directory, config.settings.clone()).with_maps(entries);
        let snapshot = Snapshot { recorder: recorder(&config)?, ..snapshot };
        Ok(Self { snapshot, config, maps, changed_keys: Vec::new(), warnings })
    }

    /// The same on this thread, for lazy sources and a built-in policy with no settings.
    #[cfg(feature = "_sqlx")]
    pub(super) fn first_lazy(state: &DesiredState, servers: &Arc<Servers>) -> Result<Self, ConfigError> {
        use crate::policy::{Deployment, Program, Version};

        let config = state.config()?;
        let (table, warnings) = first_table(&config, servers)?;
        let directory = directory(&table, &Arc::default(), config.settings.sticky_window);
        let version = Program::compile(&state.base.package, None)
            .and_then(|program| Version::configure(program, "{}".into(), config.policy_rules.limits, &directory))
            .map_err(ConfigError::invalid)?;
        let snapshot =
            Snapshot::new(Deployment::of(version), table, Arc::default(), directory, config.settings.clone());
        Ok(Self { snapshot, config, maps: MapStates::default(), changed_keys: Vec::new(), warnings })
    }

    pub(crate) async fn next(
        state: &DesiredState,
        was: &DesiredState,
        maps: &MapStates,
        data_plane: &DataPlane,
        stores: &Stores,
        cause: Cause,
    ) -> Result<Self, ConfigError> {
        let before = data_plane.snapshot.load_full();
        let mut snapshot = Snapshot::clone(&before);
        let config = state.config()?;
        let (mut changed_keys, mut warnings) = (Vec::new(), Vec::new());
        let (ours, theirs) = (&state.ledger, &was.ledger);
        if cause == Cause::Reload
            || (&ours.sources, &ours.default, &state.unstored) != (&theirs.sources, &theirs.default, &was.unstored)
        {
            let plan = Plan::new(&config)?;
            snapshot.table = Arc::new(before.table.next(&plan)?);
            snapshot.directory = directory(&snapshot.table, &snapshot.maps, config.settings.sticky_window);
            changed_keys = snapshot.table.differences(&before.table);
            warnings = plan.warnings;
        }
        let is_new =
            state.history() != was.history() && state.history().versions.last() != was.history().versions.last();
        let rehearsal = (cause != Cause::Follow && is_new).then(|| data_plane.recent.all());
        let deployer = Deployer {
            config: &config,
            stores,
            directory: &snapshot.directory,
            before: Some(&before.deployment),
            rehearsal,
        };
        snapshot.deployment = deployer.deploy(&state.local_history()).await?;
        if !Arc::ptr_eq(&snapshot.table, &before.table) {
            snapshot.table.connect(&before.table, data_plane.on_open.as_ref()).await?;
            if config.settings.look_up_functions {
                snapshot.table.learn_functions().await;
            }
        }
        let (read_functions, keys) = (&config.settings.read_functions, &config.settings.keys);
        if (read_functions, keys) != (&before.settings.read_functions, &before.settings.keys) {
            snapshot.statements = Arc::new(Statements::new(read_functions).with_keys(keys));
        }
        if config.settings.record != before.settings.record {
            snapshot.recorder = recorder(&config)?;
        }
        snapshot.settings = config.settings.clone();
        let (maps, entries) = maps.next(&before.maps, &config, &snapshot.table).await?;
        if cause == Cause::Reload {
            snapshot = snapshot.with_maps(entries);
        }
        Ok(Self { snapshot, config, maps, changed_keys, warnings })
    }
}

/// A table that has not connected yet, and the warnings about it.
fn first_table(config: &Config, servers: &Arc<Servers>) -> Result<(Arc<Table>, Vec<String>), ConfigError> {
    let plan = Plan::new(config)?;
    Ok((Arc::new(Table::empty(Mode::Live, Arc::clone(servers)).next(&plan)?), plan.warnings))
}

/// A host that has a copy of the fleet's changes must be able to restart while their store is away.
fn let_fleet_be_lazy(config: &mut Config, stores: &Stores) {
    if let Some(source) = config.fleet.as_ref().and_then(|key| config.sources.get_mut(key)) {
        source.lazy |= stores.has_copy();
    }
}

fn recorder(config: &Config) -> Result<Option<Arc<Recorder>>, ConfigError> {
    let Some(path) = &config.settings.record else { return Ok(None) };
    let started = Recorder::start(path)
        .map_err(|error| ConfigError::invalid(format!("sql.record: {} cannot be written: {error}", path.display())))?;
    Ok(Some(Arc::new(started)))
}
