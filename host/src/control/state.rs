//! What should be in force.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::Value;

use super::base::Base;
use crate::config::{Config, Source};
use crate::error::ConfigError;
use crate::store::{Ledger, PolicyHistory, Slot, Subject};

/// All that a snapshot is built from.
#[derive(Clone)]
pub(crate) struct DesiredState {
    pub(crate) base: Arc<Base>,
    pub(crate) ledger: Ledger,
    /// Sources that were put at run time and cannot be stored.
    pub(crate) unstored: BTreeMap<String, Source>,
    /// The policies that the file has named since start-up. In force unless the ledger's are.
    pub(crate) configured: PolicyHistory,
}

impl DesiredState {
    pub(super) fn history(&self) -> &PolicyHistory {
        self.base.stored_history(&self.ledger).unwrap_or(&self.configured)
    }

    /// The history as this host runs it.
    pub(crate) fn local_history(&self) -> PolicyHistory {
        self.base.localize(self.history())
    }

    /// The history, from now on as a run-time change.
    pub(crate) fn history_mut(&mut self) -> &mut PolicyHistory {
        let history = self.history().clone();
        self.ledger.policy.set(Some(&self.base.policy_entry), history)
    }

    pub(crate) fn config(&self) -> Result<Config, ConfigError> {
        self.base.overlay(&self.ledger, &self.unstored)
    }

    /// Sets a source's entry as a run-time change, or with no entry, removes the source.
    pub(crate) fn override_source(&mut self, key: &str, entry: Option<Value>) {
        self.unstored.remove(key);
        match (entry, self.base.config.entries.get(key)) {
            (None, None) => self.ledger.clear(&Slot { subject: Subject::Source(key.to_owned()), over: None }),
            (value, over) => _ = self.ledger.sources.entry(key.to_owned()).or_default().set(over, value),
        }
    }
}
