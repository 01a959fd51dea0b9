//! Applies changes, one at a time, whole or not at all.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use arc_swap::ArcSwap;

use super::base::Loader;
use super::fleet::Fleet;
use super::journal::Journal;
use super::maps::MapStates;
use super::reconcile;
use super::stage::{Cause, Stage};
use super::state::DesiredState;
use super::stores::Stores;
use super::watch::Watchlist;
use crate::config::Plan;
use crate::error::ConfigError;
use crate::route::DataPlane;
use crate::store::{Event, EventKind, Ledger};
use crate::sync::{Task, join, lock};

/// How often a change is drafted again when other hosts keep getting theirs in first.
const MAX_CONFLICTS: usize = 50;

pub(crate) struct Control {
    pub(crate) data_plane: Arc<DataPlane>,
    /// What is in force. Only the holder of `turn` replaces it.
    pub(crate) state: ArcSwap<DesiredState>,
    pub(crate) maps: ArcSwap<MapStates>,
    pub(super) turn: tokio::sync::Mutex<()>,
    pub(super) loader: Arc<Loader>,
    pub(crate) stores: Stores,
    pub(crate) fleet: Fleet,
    pub(super) watchlist: Mutex<Watchlist>,
    pub(crate) journal: Journal,
    pub(crate) tasks: Mutex<Vec<Task>>,
}

impl Control {
    /// Runs `work` in its turn, on a task of its own, so that cancelling the caller cannot stop it
    /// between the store and the swap.
    pub(super) async fn in_turn<T, F>(
        self: &Arc<Self>,
        work: impl FnOnce(Arc<Self>) -> F + Send + 'static,
    ) -> Result<T, ConfigError>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, ConfigError>> + Send,
    {
        let control = Arc::clone(self);
        join(tokio::spawn(async move {
            let _turn = control.turn.lock().await;
            if control.data_plane.snapshot.load().is_closed {
                return Err(ConfigError::unavailable("the router has been closed"));
            }
            work(Arc::clone(&control)).await
        }))
        .await
    }

    /// Makes a run-time change. `draft` edits the state, and says what it did.
    pub(crate) async fn change(
        self: &Arc<Self>,
        kind: EventKind,
        draft: impl Fn(&mut DesiredState, &Stores) -> Result<String, ConfigError> + Send + Sync + 'static,
    ) -> Result<(), ConfigError> {
        let change = move |control: Arc<Self>| async move {
            for _ in 0..MAX_CONFLICTS {
                if control.try_change(kind, &draft).await? {
                    return Ok(());
                }
                tokio::time::sleep(Duration::from_millis(fastrand::u64(1..30))).await;
            }
            Err(ConfigError::unavailable("other hosts kept changing the store first"))
        };
        self.in_turn(change).await.inspect_err(|error| self.journal.reject(error))
    }

    /// Draft, stage, store and publish. False if another host has stored a change first.
    async fn try_change(
        &self,
        kind: EventKind,
        draft: &(impl Fn(&mut DesiredState, &Stores) -> Result<String, ConfigError> + Sync),
    ) -> Result<bool, ConfigError> {
        let mut state = DesiredState::clone(&self.state.load());
        // A policy that fails every query is taken out on this host even if the store is away, or
        // holds a change that this host cannot apply.
        let is_urgent = kind == EventKind::PolicyFailed;
        let can_store = match self.newest_for(kind, &state, draft).await {
            Ok(ledger) if is_urgent && ledger != state.ledger && lock(&self.fleet.problem).is_some() => false,
            Ok(ledger) => {
                state.ledger = ledger;
                true
            }
            Err(error) if !is_urgent => return Err(error),
            Err(_) => false,
        };
        let summary = draft(&mut state, &self.stores)?;
        let stage = self.stage(&state, if is_urgent { Cause::Follow } else { Cause::Change }).await?;
        if !state.unstored.is_empty() && (self.stores.local.is_some() || self.stores.shared.load().is_some()) {
            let after_restart =
                state.base.overlay(&state.ledger, &BTreeMap::new()).and_then(|config| Plan::new(&config));
            after_restart.map_err(|error| {
                error
                    .at("a source that was put with an adopted pool, connect options or `credentials` is gone after a restart, and then")
            })?;
        }
        let event = self.journal.event(kind, stage.changed_keys.clone(), summary);
        if can_store {
            let next = reconcile::next_revision(&state.ledger);
            match self.stores.commit(&next, &event).await {
                Ok(true) => state.ledger = next,
                Err(error) if is_urgent => tracing::warn!("the rollback holds on this host only: {error}"),
                other => return other,
            }
        }
        self.publish(state, stage, event).await;
        Ok(true)
    }

    /// The latest ledger. If the store is away, it may be where this very change points its source.
    async fn newest_for(
        &self,
        kind: EventKind,
        state: &DesiredState,
        draft: &(impl Fn(&mut DesiredState, &Stores) -> Result<String, ConfigError> + Sync),
    ) -> Result<Ledger, ConfigError> {
        let newest = self.fleet.newest(&self.stores, &state.ledger).await;
        let mut drafted = state.clone();
        if newest.is_ok()
            || kind != EventKind::Sources
            || draft(&mut drafted, &self.stores).is_err()
            || !self.point_store(&drafted)
        {
            return newest;
        }
        self.fleet.newest(&self.stores, &state.ledger).await.inspect_err(|_| _ = self.point_store(state))
    }

    /// Lets the fleet's store be looked for at the hosts that `state` gives its source. True if those are new.
    fn point_store(&self, state: &DesiredState) -> bool {
        self.stores.shared.load().is_some()
            && self.fleet.connect(&state.base.config, state.config().ok().as_ref(), &self.stores).unwrap_or(false)
    }

    pub(super) async fn stage(&self, state: &DesiredState, cause: Cause) -> Result<Stage, ConfigError> {
        Stage::next(state, &self.state.load_full(), &self.maps.load_full(), &self.data_plane, &self.stores, cause).await
    }

    pub(super) async fn publish(&self, state: DesiredState, stage: Stage, event: Event) {
        let state = Arc::new(state);
        let next = Arc::new(stage.snapshot);
        let before = self.data_plane.snapshot.swap(Arc::clone(&next));
        self.maps.store(Arc::new(stage.maps));
        if !Arc::ptr_eq(&before.deployment.live, &next.deployment.live) {
            self.data_plane.metrics.by_reason.make_room();
        }
        warn_of_loss(&self.state.swap(Arc::clone(&state)).ledger, &state.ledger);
        if !Arc::ptr_eq(&before.table, &next.table) {
            next.table.reinstate_primaries(Some(&before.table));
            self.point_store(&state);
            tokio::spawn(before.table.retire(&next.table, next.settings.drain_timeout));
        }
        lock(&self.watchlist).add_password_files(&stage.config);
        let is_saved = self.stores.keep_copy(&state.ledger).await;
        let is_stored = |sha256: &str| is_saved && state.ledger.versions().any(|version| *version.sha256 == *sha256);
        let is_known = |sha256: &str| state.history().versions.iter().any(|version| *version.sha256 == *sha256);
        let is_configured = |sha256: &str| *state.base.package.sha256 == *sha256;
        let is_only_from_file = state.base.stored_history(&state.ledger).is_none();
        self.stores
            .forget(|sha256| is_configured(sha256) || (is_known(sha256) && (is_only_from_file || !is_stored(sha256))));
        self.fleet.changed.notify_one();
        self.journal.announce(event);
    }

    pub(crate) async fn close(&self) {
        let _turn = self.turn.lock().await;
        lock(&self.tasks).iter().for_each(Task::stop);
        let before = self.data_plane.snapshot.load_full();
        let closed = Arc::new(before.closed());
        self.data_plane.snapshot.store(Arc::clone(&closed));
        before.table.retire(&closed.table, before.settings.drain_timeout).await;
        if let Some(shared) = self.stores.shared.swap(None) {
            shared.close().await;
        }
        if let Some(local) = &self.stores.local {
            local.close().await;
        }
    }
}

pub(super) fn warn_of_loss(ours: &Ledger, taken: &Ledger) {
    if reconcile::has_diverged(taken, ours) {
        tracing::warn!(
            "the fleet's store does not build on this host's revision {}: changes that only this host had are dropped",
            ours.revision
        );
    }
}
