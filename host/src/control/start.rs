//! Decides what a host starts from: the fleet's changes, its own copy of them, or the file alone.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use arc_swap::ArcSwap;

use super::apply::{Control, warn_of_loss};
use super::background;
use super::base::{Loader, with_stored_changes};
use super::fleet::Fleet;
use super::journal::Journal;
use super::stage::Stage;
use super::state::DesiredState;
use super::stores::Stores;
use super::watch::Watchlist;
use crate::config::Config;
use crate::error::{ConfigError, ConfigErrorKind};
use crate::route::DataPlane;
use crate::source::OnOpen;
use crate::store::Ledger;
use crate::sync::lock;

impl Control {
    pub(crate) async fn start(loader: Loader, on_open: Option<OnOpen>) -> Result<Arc<Self>, ConfigError> {
        let loader = Arc::new(loader);
        let (base, watchlist) = loader.read_watched().await;
        let base = Arc::new(base?);
        let stores = Stores::new(&base.config);
        stores.remember(&base.package);
        let fleet = Fleet::default();
        let local = stores.load_local().await?;
        let point_store = |ledger: &Ledger| {
            let changed = base.overlay(ledger, &BTreeMap::new()).ok();
            fleet.connect(&base.config, changed.as_ref(), &stores).map_err(|error| loader.with_file_name(error))
        };
        point_store(&local)?;
        let newest = match fleet.newest(&stores, &local).await {
            // The fleet may have taken out the very replica that this was read from.
            Ok(ledger) if point_store(&ledger)? => fleet.newest(&stores, &local).await,
            newest => newest,
        };
        let first = async |ledger: Ledger| {
            // Versions from before an edit of the file's policy stay there to go back to.
            let earlier = ledger.policy.values().last().filter(|_| base.stored_history(&ledger).is_none());
            let configured = base.extend(earlier.cloned().unwrap_or_default());
            let state = DesiredState { configured, base: Arc::clone(&base), ledger, unstored: BTreeMap::new() };
            let stage = Stage::first(&state, &stores, &fleet.servers, on_open.as_ref()).await;
            let stage = stage.map_err(|error| loader.with_file_name(with_stored_changes(error, &state.ledger)));
            stage.map(|stage| (state, stage))
        };
        let fall_back = async |error: ConfigError| {
            tracing::warn!("starting from this host's last good copy: {error}");
            first(local.clone()).await
        };
        // Without the fleet's changes, writes could go to a server that the fleet has left.
        let (state, stage) = match newest {
            Ok(ledger) if ledger == local || local.revision == 0 => first(ledger).await?,
            Ok(ledger) => match first(ledger).await {
                Ok(started) => started,
                Err(error) => fall_back(error).await?,
            },
            Err(error) if local.revision == 0 && error.kind() == ConfigErrorKind::Invalid => return Err(error),
            Err(error) if stores.has_copy() || has_lazy_fleet(&base.config) => fall_back(error).await?,
            Err(error) => return Err(error.at("this host has no copy of its fleet's changes to start from")),
        };
        warn_of_loss(&local, &state.ledger);
        stores.keep_copy(&state.ledger).await;
        let control = Self::new(state, stage, loader, stores, fleet, watchlist, on_open);
        control.prune_if_alone().await;
        *lock(&control.tasks) = background::start(&control);
        Ok(control)
    }

    /// Starts with no wait, from a configuration that has only lazy sources: no file, store, fleet or map.
    #[cfg(feature = "_sqlx")]
    pub(crate) fn start_lazy(loader: Loader) -> Result<Arc<Self>, ConfigError> {
        let mut watchlist = Watchlist::default();
        let base = Arc::new(loader.read(&mut watchlist)?);
        let (stores, fleet) = (Stores::new(&base.config), Fleet::default());
        stores.remember(&base.package);
        let configured = base.extend(Default::default());
        let state = DesiredState { configured, base, ledger: Ledger::default(), unstored: BTreeMap::new() };
        let stage = Stage::first_lazy(&state, &fleet.servers)?;
        let control = Self::new(state, stage, Arc::new(loader), stores, fleet, watchlist, None);
        *lock(&control.tasks) = background::start(&control);
        Ok(control)
    }

    fn new(
        state: DesiredState,
        stage: Stage,
        loader: Arc<Loader>,
        stores: Stores,
        fleet: Fleet,
        mut watchlist: Watchlist,
        on_open: Option<OnOpen>,
    ) -> Arc<Self> {
        stage.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        watchlist.add_password_files(&stage.config);
        Arc::new(Self {
            data_plane: Arc::new(DataPlane::new(stage.snapshot, on_open)),
            state: ArcSwap::from_pointee(state),
            maps: ArcSwap::from_pointee(stage.maps),
            turn: tokio::sync::Mutex::new(()),
            loader,
            stores,
            journal: Journal::new(fleet.host.clone()),
            fleet,
            watchlist: Mutex::new(watchlist),
            tasks: Mutex::default(),
        })
    }
}

fn has_lazy_fleet(config: &Config) -> bool {
    config.fleet.as_ref().and_then(|key| config.sources.get(key)).is_some_and(|source| source.lazy)
}
