//! What the policy has to work with, and what it has done: its maps, and its reasons.

use serde::Serialize;

use crate::control::Control;
use crate::sync::lock;

/// One map at this moment.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct MapStatus {
    /// Its name.
    pub name: String,
    /// Its file, or the source that its query runs on.
    pub origin: String,
    /// How many entries are in force. Nothing until it has loaded once.
    pub entries: Option<usize>,
    /// The memory that they take.
    pub bytes: usize,
    /// The time since they were last read.
    pub age_ms: Option<u64>,
    /// Why the last load failed. Nothing once one has worked again.
    pub error: Option<String>,
}

impl MapStatus {
    pub(crate) fn all(control: &Control) -> Vec<Self> {
        let (states, snapshot) = (control.maps.load(), control.data_plane.snapshot.load());
        let all = states.0.iter().map(|(name, state)| {
            let progress = lock(&state.progress);
            let entries = snapshot.maps.0.get(name).and_then(|entries| entries.as_ref().ok());
            Self {
                name: name.clone(),
                origin: state.definition.describe(),
                entries: entries.map(|entries| entries.len()),
                bytes: entries.map_or(0, |entries| entries.bytes()),
                age_ms: progress.loaded.map(|loaded| loaded.elapsed().as_millis() as u64),
                error: progress.error.clone(),
            }
        });
        all.collect()
    }
}

/// How many queries one reason has sent to one source.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ReasonStatus {
    /// The policy's reason, or `(others)` past a few hundred.
    pub reason: String,
    /// The source's key, `(tenants)` for all that belong to one, or `(others)` past a few dozen.
    pub source: String,
    /// The count.
    pub queries: u64,
}

impl ReasonStatus {
    pub(super) fn all(control: &Control) -> Vec<Self> {
        let counts = control.data_plane.metrics.by_reason.all();
        counts.into_iter().map(|(reason, source, queries)| Self { reason, source, queries }).collect()
    }
}
