//! Builds the snapshot for a state, and checks it, without publishing anything.

use std::sync::Arc;

use super::State;
use crate::config::{Config, Plan};
use crate::control::stores::Stores;
use crate::control::versions::Makings;
use crate::error::ConfigError;
use crate::route::{Core, Recorder, Snapshot, directory};
use crate::source::{Opener, Table};
use crate::statement::Statements;

/// A snapshot that is ready to be published. Dropping it closes whatever it opened.
pub(crate) struct Stage {
    pub(crate) snapshot: Snapshot,
    pub(crate) config: Config,
    pub(crate) changed_keys: Vec<String>,
    pub(crate) warnings: Vec<String>,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Care {
    /// Rehearse a policy that is new.
    pub(crate) rehearse: bool,
    /// Build the table again even if its entries are the same, since a password file may not be.
    pub(crate) reread: bool,
}

impl Stage {
    pub(crate) async fn first(state: &State, stores: &Stores, opener: Option<&Opener>) -> Result<Self, ConfigError> {
        let mut config = state.config()?;
        spare_fleet(&mut config, stores);
        let plan = Plan::new(&config)?;
        let table = Arc::new(Table::default().next(&plan)?);
        let directory = directory(&table, config.settings.sticky_window);
        // The policy first, so that a fault in the file is reported before a server that is down.
        let lineup = Makings { config: &config, stores, directory: &directory, before: None, rehearsal: None }
            .lineup(&state.local_history())
            .await?;
        connect(&table, &Table::default(), opener).await?;
        let snapshot = Snapshot {
            statements: Arc::new(Statements::new(&config.settings.read_functions)),
            lineup,
            table,
            directory,
            settings: config.settings.clone(),
            recorder: recorder(&config)?,
            is_imagined: false,
            is_closed: false,
        };
        Ok(Self { snapshot, config, changed_keys: Vec::new(), warnings: plan.warnings })
    }

    pub(crate) async fn next(
        state: &State,
        was: &State,
        core: &Core,
        stores: &Stores,
        care: Care,
    ) -> Result<Self, ConfigError> {
        let before = core.snapshot.load_full();
        let mut snapshot = Snapshot::clone(&before);
        let config = state.config()?;
        let (mut changed_keys, mut warnings) = (Vec::new(), Vec::new());
        let (ours, theirs) = (&state.ledger, &was.ledger);
        if care.reread
            || (&ours.sources, &ours.default, &state.adopted) != (&theirs.sources, &theirs.default, &was.adopted)
        {
            let plan = Plan::new(&config)?;
            snapshot.table = Arc::new(before.table.next(&plan)?);
            snapshot.directory = directory(&snapshot.table, config.settings.sticky_window);
            changed_keys = snapshot.table.differences(&before.table);
            warnings = plan.warnings;
        }
        let is_new =
            state.history() != was.history() && state.history().releases.last() != was.history().releases.last();
        let rehearsal = (care.rehearse && is_new).then(|| core.recent.all());
        let makings = Makings {
            config: &config,
            stores,
            directory: &snapshot.directory,
            before: Some(&before.lineup),
            rehearsal,
        };
        snapshot.lineup = makings.lineup(&state.local_history()).await?;
        if !Arc::ptr_eq(&snapshot.table, &before.table) {
            connect(&snapshot.table, &before.table, core.opener.as_ref()).await?;
        }
        if config.settings.read_functions != before.settings.read_functions {
            snapshot.statements = Arc::new(Statements::new(&config.settings.read_functions));
        }
        if config.settings.record != before.settings.record {
            snapshot.recorder = recorder(&config)?;
        }
        snapshot.settings = config.settings.clone();
        Ok(Self { snapshot, config, changed_keys, warnings })
    }
}

/// A host that has a copy of the fleet's changes must be able to restart while their store is away.
fn spare_fleet(config: &mut Config, stores: &Stores) {
    if let Some(source) = config.fleet.as_ref().and_then(|key| config.sources.get_mut(key)) {
        source.lazy |= stores.has_copy();
    }
}

async fn connect(table: &Table, before: &Table, opener: Option<&Opener>) -> Result<(), ConfigError> {
    table.check(before).await?;
    if let Some(opener) = opener {
        for group in table.opened_since(before) {
            opener(group).await?;
        }
    }
    Ok(())
}

fn recorder(config: &Config) -> Result<Option<Arc<Recorder>>, ConfigError> {
    let Some(path) = &config.settings.record else { return Ok(None) };
    let started = Recorder::start(path)
        .map_err(|error| ConfigError::invalid(format!("sql.record: {} cannot be written: {error}", path.display())))?;
    Ok(Some(Arc::new(started)))
}
