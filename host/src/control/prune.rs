//! Drops the run-time values that files have replaced. [`reconcile`] says when.

use std::sync::Arc;

use super::apply::Control;
use super::reconcile;
use super::state::DesiredState;
use crate::store::{EventKind, Slot};

impl Control {
    /// Brings one host's store into line with its file. A fleet waits for all its hosts to agree.
    pub(super) async fn prune_if_alone(&self) {
        if self.stores.shared.load().is_none() {
            self.prune(|_| true).await;
        }
    }

    /// Drops these run-time values, which no host of the fleet uses any more.
    #[cfg(feature = "postgres")]
    pub(super) async fn prune_agreed(self: &Arc<Self>, agreed: std::collections::BTreeSet<Slot>) {
        let prune = |control: Arc<Self>| async move {
            control.prune(|slot| agreed.contains(slot)).await;
            Ok(())
        };
        let _ = self.in_turn(prune).await;
    }

    async fn prune(&self, may_go: impl Fn(&Slot) -> bool) {
        let mut state = DesiredState::clone(&self.state.load());
        let before = state.ledger.clone();
        reconcile::outdated(&state.base, &before)
            .iter()
            .filter(|slot| may_go(slot))
            .for_each(|slot| state.ledger.clear(slot));
        // Replacing the file is an upload too, and its versions are kept like any other.
        if state.configured.versions.len() > 1 && state.base.stored_history(&state.ledger).is_none() {
            state.history_mut();
        }
        if state.ledger == before {
            return;
        }
        state.ledger = reconcile::next_revision(&state.ledger);
        let summary = "the file's changed entries were stored as the latest";
        match self
            .stores
            .commit(&state.ledger, &self.journal.event(EventKind::Reloaded, Vec::new(), summary.into()))
            .await
        {
            Ok(true) => {
                self.stores.keep_copy(&state.ledger).await;
                self.state.store(Arc::new(state));
            }
            Ok(false) => {}
            Err(error) => tracing::warn!("{error}"),
        }
    }
}
