//! Loads a file again as it changes, and a query at its interval, each on a task of its own.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use tokio::task::JoinSet;

use super::apply::Control;
use super::maps::MapState;
use super::watch::{STILL_FOR, Watchlist};
use crate::config::MapOrigin;
use crate::error::quoted;
use crate::policy::Entries;
use crate::store::EventKind;
use crate::sync::{join, lock};

const LOOK_EVERY: Duration = Duration::from_millis(100);

pub(super) async fn keep_fresh(weak: Weak<Control>) {
    // Each file that has changed, and since when it has stood as it does now.
    let (mut changed, mut loads) = (BTreeMap::new(), JoinSet::new());
    while let Some(states) = weak.upgrade().map(|control| control.maps.load_full()) {
        changed.retain(|name, _| states.0.contains_key(name));
        for (name, state) in &states.0 {
            let Ok(loading) = Arc::clone(&state.loading).try_lock_owned() else { continue };
            let is_file = matches!(state.definition.origin, MapOrigin::File(_));
            let has_settled = is_file && has_settled(name, state, &mut changed).await;
            if has_settled || (state.is_due() && !changed.contains_key(name)) {
                let (weak, name, state) = (weak.clone(), name.clone(), Arc::clone(state));
                loads.spawn(async move {
                    refresh(weak, name, state).await;
                    drop(loading);
                });
            }
        }
        while loads.try_join_next().is_some() {}
        tokio::time::sleep(LOOK_EVERY).await;
    }
}

/// Whether its file has changed, and has then been left alone for a moment.
async fn has_settled(name: &str, state: &MapState, changed: &mut BTreeMap<String, (Watchlist, Instant)>) -> bool {
    let read = lock(&state.progress).seen.file.clone();
    // On another thread, since a file system can hang.
    let now = join(tokio::task::spawn_blocking(move || Some(read.again()).filter(|now| *now != read))).await;
    match (now, changed.remove(name)) {
        (None, _) => false,
        (Some(now), Some((seen, since))) if now == seen && since.elapsed() >= STILL_FOR => true,
        (Some(now), before) => {
            let since = before.filter(|(seen, _)| *seen == now).map_or_else(Instant::now, |(_, since)| since);
            changed.insert(name.to_owned(), (now, since));
            false
        }
    }
}

async fn refresh(weak: Weak<Control>, name: String, state: Arc<MapState>) {
    let Some(before) = weak.upgrade().map(|control| control.data_plane.snapshot.load_full()) else { return };
    let loaded = state.read(&before.table).await;
    let in_force = before.maps.0.get(&name).and_then(|entries| entries.clone().ok());
    let is_same = match loaded.clone().ok().zip(in_force) {
        Some((new, old)) => join(tokio::task::spawn_blocking(move || new.is_same_as(&old))).await,
        None => false,
    };
    drop(before);
    let Some(control) = weak.upgrade() else { return };
    if is_same {
        state.note(None);
    } else {
        let swap = move |control: Arc<Control>| async move {
            control.swap_map(name, &state, loaded);
            Ok(())
        };
        let _ = control.in_turn(swap).await;
    }
}

impl Control {
    /// Loads every map that has not been loaded since this moment, and waits for that.
    pub(super) async fn reload_maps(self: &Arc<Self>, since: Instant) {
        let reload = async |(name, state): (&String, &Arc<MapState>)| {
            let is_new = lock(&state.progress).began >= Some(since);
            if !is_new {
                let _loading = state.loading.lock().await;
                refresh(Arc::downgrade(self), name.clone(), Arc::clone(state)).await;
            }
        };
        futures_util::future::join_all(self.maps.load_full().0.iter().map(reload)).await;
    }

    /// Only for the holder of the turn.
    fn swap_map(&self, name: String, state: &Arc<MapState>, loaded: Result<Arc<Entries>, String>) {
        if !self.maps.load().0.get(&name).is_some_and(|current| Arc::ptr_eq(current, state)) {
            return;
        }
        let snapshot = self.data_plane.snapshot.load_full();
        let has_loaded = snapshot.maps.0.get(&name).is_some_and(Result::is_ok);
        if loaded.is_ok() || !has_loaded {
            let mut maps = (*snapshot.maps).clone();
            maps.0.insert(name.clone(), loaded.clone().map_err(Arc::from));
            self.data_plane.snapshot.store(Arc::new(snapshot.with_maps(maps)));
        }
        let (name, is_new_error) = (quoted(&name), state.note(loaded.as_ref().err()));
        let (kind, summary) = match loaded {
            Ok(entries) => (EventKind::Map, format!("the map {name} was loaded, and its size is {}", entries.len())),
            Err(_) if !is_new_error => return,
            Err(cause) if has_loaded => (EventKind::Rejected, format!("the map {name} stays as it was: {cause}")),
            Err(cause) => (EventKind::Rejected, format!("the map {name} has not loaded: {cause}")),
        };
        self.journal.announce(self.journal.event(kind, Vec::new(), summary));
    }
}
