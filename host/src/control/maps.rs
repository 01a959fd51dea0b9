//! The declared maps, through a start and each change of the configuration.
//!
//! The entries in force are in the snapshot, so that a transaction keeps those that it began with. A
//! [`MapState`] has the rest: where a map comes from, and how its last load went.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::map_load::{Seen, load};
use crate::config::{Config, Map, MapOrigin};
use crate::error::{ConfigError, quoted};
use crate::policy::{Entries, Maps};
use crate::source::Table;
use crate::sync::lock;

/// A host does not wait longer than this at its start for a map whose source is `lazy`.
const LAZY_PATIENCE: Duration = Duration::from_secs(2);
/// A query that has failed, or a file that could not be read, is tried again after this long at most.
const RETRY_AFTER: Duration = Duration::from_secs(2);

/// The declared maps, by name.
#[derive(Clone, Default)]
pub(crate) struct MapStates(pub(crate) BTreeMap<String, Arc<MapState>>);

pub(crate) struct MapState {
    pub(crate) definition: Map,
    pub(crate) progress: Mutex<Progress>,
    /// Held from before a load until its entries are in force, so that an older load never wins.
    pub(super) loading: Arc<tokio::sync::Mutex<()>>,
}

#[derive(Clone, Default)]
pub(crate) struct Progress {
    /// When the entries in force were last read.
    pub(crate) loaded: Option<Instant>,
    /// Why the last load failed.
    pub(crate) error: Option<String>,
    /// When the last load began, and when it ended.
    pub(super) began: Option<Instant>,
    tried: Option<Instant>,
    pub(super) seen: Seen,
}

impl MapStates {
    /// For a host that starts. A map that cannot be loaded yet does not stop it.
    pub(super) async fn first(config: &Config, table: &Table) -> (Self, Maps) {
        let load = async |(name, definition): (&String, &Map)| {
            let state = MapState::new(definition);
            let is_lazy = matches!(&definition.origin, MapOrigin::Query { source, .. } if config.sources.get(source).is_some_and(|source| source.lazy));
            let loaded = match is_lazy {
                true => tokio::time::timeout(LAZY_PATIENCE, state.read(table))
                    .await
                    .unwrap_or(Err("its query has not been answered yet".into())),
                false => state.read(table).await,
            };
            state.note(loaded.as_ref().err());
            let loaded = loaded.inspect_err(|cause| tracing::warn!("the map {} has not loaded: {cause}", quoted(name)));
            ((name.clone(), state), (name.clone(), loaded.map_err(Arc::from)))
        };
        let (states, maps) = futures_util::future::join_all(config.maps.iter().map(load)).await.into_iter().unzip();
        (Self(states), Maps(maps))
    }

    /// For a new configuration. A map that is new or changed has to load, or a policy that comes with it would fail queries.
    pub(super) async fn next(
        &self,
        in_force: &Maps,
        config: &Config,
        table: &Table,
    ) -> Result<(Self, Maps), ConfigError> {
        let (mut states, mut maps) = (Self::default(), Maps::default());
        for (name, definition) in &config.maps {
            let kept = self.0.get(name).filter(|state| state.definition == *definition).zip(in_force.0.get(name));
            let (state, entries) = match kept {
                Some((state, entries)) => (Arc::clone(state), entries.clone()),
                None => {
                    let state = MapState::new(definition);
                    let refuse = |cause| ConfigError::invalid(cause).at(format_args!("map {}", quoted(name)));
                    let entries = state.read(table).await.map_err(refuse)?;
                    state.note(None);
                    (state, Ok(entries))
                }
            };
            states.0.insert(name.clone(), state);
            maps.0.insert(name.clone(), entries);
        }
        Ok((states, maps))
    }
}

impl MapState {
    fn new(definition: &Map) -> Arc<Self> {
        Arc::new(Self { definition: definition.clone(), progress: Mutex::default(), loading: Arc::default() })
    }

    pub(super) async fn read(&self, table: &Table) -> Result<Arc<Entries>, String> {
        lock(&self.progress).began = Some(Instant::now());
        let (loaded, seen) = load(&self.definition, table).await;
        lock(&self.progress).seen = seen;
        loaded.map(Arc::new)
    }

    /// Ends a load. True if its error is a new one.
    pub(super) fn note(&self, error: Option<&String>) -> bool {
        let (mut progress, now) = (lock(&self.progress), Some(Instant::now()));
        progress.tried = now;
        if error.is_none() {
            progress.loaded = now;
        }
        std::mem::replace(&mut progress.error, error.cloned()).as_ref() != error && error.is_some()
    }

    /// Whether to load it even if no file has changed.
    pub(super) fn is_due(&self) -> bool {
        let progress = lock(&self.progress);
        let refresh = self.definition.refresh;
        let wait = if progress.error.is_some() { refresh.min(RETRY_AFTER) } else { refresh };
        !progress.seen.was_read && progress.tried.is_none_or(|tried| tried.elapsed() >= wait)
    }
}
