//! All that queries share.

use std::sync::Arc;

use arc_swap::ArcSwap;

use super::metrics::Metrics;
use super::recent::Recent;
use super::snapshot::Snapshot;
use crate::config::Transactions;
use crate::context::Context;
use crate::dialect::Dialect;
use crate::source::{Group, OnOpen};
use crate::statement::{Access, Statement, Statements};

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

    /// The facts of a statement that is not being routed.
    pub(crate) fn read(&self, sql: &str, dialect: Dialect) -> Arc<Statement> {
        match self {
            Self::Policy(data_plane) => data_plane.snapshot.load().statements.get(sql, dialect),
            Self::Direct(_) => Statements::new(&[]).get(sql, dialect),
        }
    }

    /// With `transactions = "each"`, the facts of a statement in the dialect where it is likely to go.
    pub(crate) fn read_if_each(&self, sql: &str, context: &Context) -> Option<Arc<Statement>> {
        let snapshot = self.data_plane()?.snapshot.load();
        let is_each = snapshot.settings.transactions == Transactions::Each;
        is_each.then(|| snapshot.statements.get(sql, snapshot.likely_dialect(context)))
    }

    /// Whether a read that the group's primary may have run is sure to have changed nothing. Nothing if
    /// that is up to the primary, and it does not answer just now.
    pub(super) async fn may_run_twice(&self, group: &Group, statement: &Statement) -> Option<bool> {
        match statement.facts.access {
            _ if statement.facts.calls.is_empty() => Some(true),
            Access::Read if self.looks_up_functions() => group.has_only_harmless_functions(statement).await,
            _ => Some(false),
        }
    }

    pub(super) fn note_redefinition(&self, group: &Group) {
        if self.looks_up_functions() {
            group.note_redefinition();
        }
    }

    fn looks_up_functions(&self) -> bool {
        self.data_plane().is_some_and(|data_plane| data_plane.snapshot.load().settings.look_up_functions)
    }

    pub(crate) fn transactions(&self) -> Transactions {
        self.data_plane().map_or(Transactions::Once, |data_plane| data_plane.snapshot.load().settings.transactions)
    }
}
