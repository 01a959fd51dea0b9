//! Applies changes, one at a time, whole or not at all.
//!
//! A change is drafted, then [staged](stage) (connected, compiled, rehearsed), then stored, and
//! only then published. Failing at any step before the last leaves everything as it was.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::sync::broadcast;

use super::base::{Base, Recipe};
use super::fleet::Fleet;
use super::journal::Journal;
use super::stage::{Care, Stage};
use super::stores::Stores;
use super::watch::Watchlist;
use crate::config::{Config, Plan, Source};
use crate::error::{ConfigError, quoted};
use crate::route::{Core, Snapshot};
use crate::source::Table;
use crate::store::{Event, EventKind, History, Ledger, Slot};
use crate::sync::{Task, join, lock};

/// How often a change is drafted again when other hosts keep getting theirs in first.
const MAX_CONFLICTS: usize = 50;

pub(crate) struct Control {
    pub(crate) core: Arc<Core>,
    /// What is in force. Only the holder of `turn` replaces it.
    pub(crate) state: ArcSwap<State>,
    pub(super) turn: tokio::sync::Mutex<()>,
    pub(super) recipe: Arc<Recipe>,
    pub(crate) stores: Stores,
    pub(crate) fleet: Fleet,
    pub(crate) watchlist: Mutex<Watchlist>,
    pub(crate) events: broadcast::Sender<Event>,
    pub(super) journal: Journal,
    pub(crate) tasks: Mutex<Vec<Task>>,
}

/// All that a snapshot is built from.
#[derive(Clone)]
pub(crate) struct State {
    pub(crate) base: Arc<Base>,
    pub(crate) ledger: Ledger,
    /// Sources that were put at run time and cannot be stored.
    pub(crate) adopted: BTreeMap<String, Source>,
    /// The policies that the file has named since start-up. In force unless the ledger's are.
    pub(crate) configured: History,
}

impl State {
    pub(crate) fn history(&self) -> &History {
        self.base.stored_history(&self.ledger).unwrap_or(&self.configured)
    }

    /// The history as this host runs it.
    pub(crate) fn local_history(&self) -> History {
        self.base.localize(self.history())
    }

    /// The history, from now on as a run-time change.
    pub(crate) fn history_mut(&mut self) -> &mut History {
        let history = self.history().clone();
        self.ledger.policy.set(Some(&self.base.policy_entry), history)
    }

    pub(crate) fn config(&self) -> Result<Config, ConfigError> {
        self.base.overlay(&self.ledger, &self.adopted)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Reload {
    Asked,
    /// A watched file has changed, and may be only half written.
    Noticed,
}

impl Control {
    /// Runs `work` in its turn, on a task of its own, so that cancelling the caller cannot stop it
    /// between the store and the swap.
    async fn in_turn<T, F>(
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
            if control.core.snapshot.load().is_closed {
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
        draft: impl Fn(&mut State, &Stores) -> Result<String, ConfigError> + Send + Sync + 'static,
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
        self.in_turn(change).await.inspect_err(|error| self.reject(error))
    }

    async fn try_change(
        &self,
        kind: EventKind,
        draft: &(impl Fn(&mut State, &Stores) -> Result<String, ConfigError> + Sync),
    ) -> Result<bool, ConfigError> {
        let mut state = State::clone(&self.state.load());
        // A policy that fails every query is taken out on this host even if the store is away, or
        // holds a change that this host cannot apply.
        let is_urgent = kind == EventKind::PolicyFailed;
        let can_store = match self.fleet.newest(&self.stores, &state.ledger).await {
            Ok(ledger) if is_urgent && ledger != state.ledger && lock(&self.fleet.problem).is_some() => false,
            Ok(ledger) => {
                state.ledger = ledger;
                true
            }
            Err(error) if !is_urgent => return Err(error),
            Err(_) => false,
        };
        let summary = draft(&mut state, &self.stores)?;
        let stage = self.stage(&state, Care { rehearse: !is_urgent, ..Care::default() }).await?;
        if !state.adopted.is_empty() && (self.stores.local.is_some() || self.stores.shared.load().is_some()) {
            let after_restart =
                state.base.overlay(&state.ledger, &BTreeMap::new()).and_then(|config| Plan::new(&config));
            after_restart
                .map_err(|error| error.at("a pool that was adopted at run time is gone after a restart, and then"))?;
        }
        let event = self.event(kind, stage.changed_keys.clone(), summary);
        if can_store {
            let next = state.ledger.next();
            match self.stores.commit(&next, &event).await {
                Ok(true) => state.ledger = next,
                Err(error) if is_urgent => tracing::warn!("the rollback holds on this host only: {error}"),
                other => return other,
            }
        }
        self.publish(state, stage, event).await;
        Ok(true)
    }

    pub(crate) async fn reload(self: &Arc<Self>, why: Reload) -> Result<(), ConfigError> {
        let reload = move |control: Arc<Self>| async move {
            let (base, mut watchlist) = read(&control.recipe).await;
            let mut state = State::clone(&control.state.load());
            // Whatever comes of it, these files have been seen as they are now.
            if let Ok(config) = state.config() {
                watchlist.add_password_files(&config);
            }
            if base.is_err() {
                watchlist.keep_watching(&lock(&control.watchlist));
            }
            *lock(&control.watchlist) = watchlist;

            let base = Arc::new(base?);
            check_reloadable(&state.base.config, &base.config, why)?;
            control.stores.remember(&base.package);
            if base.policy_entry != state.base.policy_entry {
                state.configured = base.extend(state.history().clone());
            }
            state.base = base;
            let stage = control.stage(&state, Care { rehearse: true, reread: true }).await?;
            if control.stores.shared.load().is_some() {
                control.fleet.connect(&state.base.config, &control.stores)?;
            }
            stage.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
            stage.snapshot.table.catalog.iter().for_each(|catalog| catalog.forget());
            let event = control.event(
                EventKind::Reloaded,
                stage.changed_keys.clone(),
                "the configuration was read again".into(),
            );
            control.publish(state, stage, event).await;
            control.prune_if_alone().await;
            Ok(())
        };
        self.in_turn(reload).await.map_err(|error| self.recipe.blame(error)).inspect_err(|error| self.reject(error))
    }

    /// Applies what other hosts have stored, if that is newer than what is in force.
    pub(crate) async fn sync(self: &Arc<Self>, ledger: Ledger) -> Result<(), ConfigError> {
        let sync = move |control: Arc<Self>| async move {
            let mut state = State::clone(&control.state.load());
            if ledger.revision > state.ledger.revision || ledger.parts_from(&state.ledger) {
                state.ledger = ledger;
                // The host that took the change has rehearsed it, and all must end up alike.
                let stage = control.stage(&state, Care::default()).await?;
                let summary = format!("revision {} of the fleet's store was applied", state.ledger.revision);
                let event = control.event(EventKind::Synced, stage.changed_keys.clone(), summary);
                control.publish(state, stage, event).await;
            }
            Ok(())
        };
        self.in_turn(sync).await
    }

    /// Brings one host's store into line with its file. A fleet waits for all its hosts to agree.
    pub(super) async fn prune_if_alone(&self) {
        if self.stores.shared.load().is_none() {
            self.prune(|_| true).await;
        }
    }

    /// Drops these run-time values, which no host of the fleet uses any more.
    #[cfg(feature = "postgres")]
    pub(crate) async fn prune_agreed(self: &Arc<Self>, agreed: std::collections::BTreeSet<Slot>) {
        let prune = |control: Arc<Self>| async move {
            control.prune(|slot| agreed.contains(slot)).await;
            Ok(())
        };
        let _ = self.in_turn(prune).await;
    }

    /// Drops run-time values that the file has replaced, so that undoing the edit does not revive them.
    async fn prune(&self, may_go: impl Fn(&Slot) -> bool) {
        let mut state = State::clone(&self.state.load());
        let before = state.ledger.clone();
        state.base.outdated(&before).iter().filter(|slot| may_go(slot)).for_each(|slot| state.ledger.clear(slot));
        // Replacing the file is an upload too, and its versions are kept like any other.
        if state.configured.releases.len() > 1 && state.base.stored_history(&state.ledger).is_none() {
            state.history_mut();
        }
        if state.ledger == before {
            return;
        }
        state.ledger = state.ledger.next();
        let summary = "the file's changed entries were stored as the latest";
        match self.stores.commit(&state.ledger, &self.event(EventKind::Reloaded, Vec::new(), summary.into())).await {
            Ok(true) => {
                self.stores.keep_copy(&state.ledger).await;
                self.state.store(Arc::new(state));
            }
            Ok(false) => {}
            Err(error) => tracing::warn!("{error}"),
        }
    }

    async fn stage(&self, state: &State, care: Care) -> Result<Stage, ConfigError> {
        Stage::next(state, &self.state.load_full(), &self.core, &self.stores, care).await
    }

    async fn publish(&self, state: State, stage: Stage, event: Event) {
        let state = Arc::new(state);
        let next = Arc::new(stage.snapshot);
        let before = self.core.snapshot.swap(Arc::clone(&next));
        warn_of_loss(&self.state.swap(Arc::clone(&state)).ledger, &state.ledger);
        if !Arc::ptr_eq(&before.table, &next.table) {
            tokio::spawn(before.table.retire(&next.table, next.settings.drain_timeout));
        }
        lock(&self.watchlist).add_password_files(&stage.config);
        let is_saved = self.stores.keep_copy(&state.ledger).await;
        let is_stored = |sha256: &str| is_saved && state.ledger.releases().any(|release| *release.sha256 == *sha256);
        let is_known = |sha256: &str| state.history().releases.iter().any(|release| *release.sha256 == *sha256);
        let is_configured = |sha256: &str| *state.base.package.sha256 == *sha256;
        let is_only_from_file = state.base.stored_history(&state.ledger).is_none();
        self.stores
            .forget(|sha256| is_configured(sha256) || (is_known(sha256) && (is_only_from_file || !is_stored(sha256))));
        self.fleet.changed.notify_one();
        self.announce(event);
    }

    pub(crate) async fn close(&self) {
        let _turn = self.turn.lock().await;
        lock(&self.tasks).iter().for_each(Task::stop);
        let before = self.core.snapshot.load_full();
        let table = Arc::<Table>::default();
        let directory = crate::route::directory(&table, Duration::ZERO);
        let closed = Snapshot {
            table: Arc::clone(&table),
            directory,
            recorder: None,
            is_closed: true,
            ..Snapshot::clone(&before)
        };
        self.core.snapshot.store(Arc::new(closed));
        before.table.retire(&table, before.settings.drain_timeout).await;
        if let Some(shared) = self.stores.shared.swap(None) {
            shared.close().await;
        }
        if let Some(local) = &self.stores.local {
            local.close().await;
        }
    }
}

pub(super) async fn read(recipe: &Arc<Recipe>) -> (Result<Base, ConfigError>, Watchlist) {
    let recipe = Arc::clone(recipe);
    join(tokio::task::spawn_blocking(move || {
        let mut watchlist = Watchlist::default();
        (recipe.read(&mut watchlist), watchlist)
    }))
    .await
}

pub(super) fn warn_of_loss(ours: &Ledger, taken: &Ledger) {
    if taken.parts_from(ours) {
        tracing::warn!(
            "the fleet's store does not build on this host's revision {}: changes that only this host had are dropped",
            ours.revision
        );
    }
}

fn check_reloadable(before: &Config, after: &Config, why: Reload) -> Result<(), ConfigError> {
    for (setting, is_same) in [
        ("state_dir", before.state_dir == after.state_dir),
        ("fleet", before.fleet.is_some() == after.fleet.is_some()),
        ("admin.listen", before.admin.listen == after.admin.listen),
    ] {
        if !is_same {
            tracing::warn!("the change to `{setting}` takes effect at the next start");
        }
    }
    if after.sources.is_empty() && after.catalog.is_none() {
        return Err(ConfigError::invalid("there is no source"));
    }
    // A file that is cut short can still parse, and these are the lines that it must not lose.
    let unguarded = before.sources.iter().filter(|_| why == Reload::Noticed).find_map(|(key, old)| {
        let new = after.sources.get(key)?;
        let lost_tenant = old.tenant.is_some() && new.tenant.is_none() && new.replica_of.is_none();
        let lost_primary = old.replica_of.is_some() && new.replica_of.is_none();
        (lost_tenant || lost_primary).then_some((key, if lost_primary { "replica_of" } else { "tenant" }))
    });
    match unguarded {
        Some((key, setting)) => Err(ConfigError::invalid(format!(
            "this edit takes `{setting}` off source {}, so it waits for an explicit reload",
            quoted(key)
        ))),
        None => Ok(()),
    }
}
