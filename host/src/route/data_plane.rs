//! All that queries share.

use std::sync::Arc;

use arc_swap::ArcSwap;

use super::metrics::Metrics;
use super::recent::Recent;
use super::snapshot::Snapshot;
use crate::source::{Group, OnOpen};

pub(crate) struct DataPlane {
    /// The control plane replaces this, whole, for each change.
    pub(crate) snapshot: ArcSwap<Snapshot>,
    pub(crate) on_open: Option<OnOpen>,
    pub(crate) recent: Recent,
    pub(crate) metrics: Metrics,
}

impl DataPlane {
    pub(crate) fn new(snapshot: Snapshot, on_open: Option<OnOpen>) -> Self {
        Self {
            snapshot: ArcSwap::from_pointee(snapshot),
            on_open,
            recent: Recent::default(),
            metrics: Metrics::default(),
        }
    }
}

/// How a handle finds its source.
#[derive(Clone)]
pub(crate) enum Routing {
    Policy(Arc<DataPlane>),
    /// Always this group's primary: for `on_open`, and for work on every source.
    Direct(Arc<Group>),
}

impl Routing {
    pub(crate) fn data_plane(&self) -> Option<&DataPlane> {
        match self {
            Self::Policy(data_plane) => Some(data_plane),
            Self::Direct(_) => None,
        }
    }
}
