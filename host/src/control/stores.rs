//! The stores that one host uses, and the modules that are not in them yet.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use arc_swap::ArcSwapOption;

use crate::config::{Config, Policy};
use crate::error::ConfigError;
use crate::policy::Package;
use crate::store::{self, Event, Ledger, Store, StoredVersion};
use crate::sync::lock;

#[derive(Default)]
pub(crate) struct Stores {
    /// For one host, the store. In a fleet, the last good copy of the shared one.
    pub(super) local: Option<Box<dyn Store>>,
    pub(crate) shared: ArcSwapOption<Box<dyn Store>>,
    /// Modules that have been read or uploaded, by SHA-256, until a store has them.
    unsaved: Mutex<HashMap<Arc<str>, Package>>,
}

impl Stores {
    pub(crate) fn new(config: &Config) -> Self {
        Self {
            local: config.state_dir.as_ref().and_then(|folder| store::in_file(&folder.join(store::FILE_NAME))),
            ..Self::default()
        }
    }

    pub(crate) async fn load_local(&self) -> Result<Ledger, ConfigError> {
        match &self.local {
            Some(local) => local.load().await,
            None => Ok(Ledger::default()),
        }
    }

    /// Whether this host has something to start from while the fleet's store is away.
    pub(super) fn has_copy(&self) -> bool {
        self.local.as_ref().is_some_and(|local| local.exists())
    }

    /// The ledger that a change must build on, if anything but memory keeps one.
    pub(super) async fn load_latest(&self) -> Result<Option<Ledger>, ConfigError> {
        match (self.shared.load_full(), &self.local) {
            (Some(shared), _) => shared.load().await.map(Some),
            (None, Some(local)) => local.load().await.map(Some),
            (None, None) => Ok(None),
        }
    }

    pub(crate) fn remember(&self, package: &Package) {
        lock(&self.unsaved).insert(Arc::clone(&package.sha256), package.clone());
    }

    /// Frees the modules for which `is_needed` is false.
    pub(crate) fn forget(&self, is_needed: impl Fn(&str) -> bool) {
        lock(&self.unsaved).retain(|sha256, _| is_needed(sha256));
    }

    pub(crate) async fn package(&self, version: &StoredVersion) -> Result<Package, ConfigError> {
        if let Some(name) = version.builtin() {
            return super::base::load(&Policy::builtin(name));
        }
        // A file's signature can be newer than the one that its version was recorded with.
        if let Some(package) = lock(&self.unsaved).get(&version.sha256).cloned() {
            return Ok(Package { signature: package.signature.or(version.signature.clone()), ..package });
        }
        let mut bytes = None;
        if let Some(local) = &self.local {
            bytes = local.module(&version.sha256).await?.map(Arc::from);
        }
        if let (None, Some(shared)) = (&bytes, self.shared.load_full()) {
            bytes = shared.module(&version.sha256).await?.map(Arc::from);
            // For the local copy.
            bytes.iter().for_each(|bytes| self.remember(&Package::new(Arc::clone(bytes), None)));
        }
        let package = bytes.map(|bytes| Package::new(bytes, version.signature.clone()));
        (package.filter(|package| package.sha256 == version.sha256)).ok_or_else(|| {
            ConfigError::invalid(format!(
                "the module of version {} is missing from the store, or damaged",
                version.number
            ))
        })
    }

    /// Stores `ledger` if the revision before it is still the latest.
    pub(crate) async fn commit(&self, ledger: &Ledger, event: &Event) -> Result<bool, ConfigError> {
        let (modules, expected) = (self.modules(), Some(ledger.revision - 1));
        match (self.shared.load_full(), &self.local) {
            (Some(shared), _) => shared.save(ledger, expected, &modules, Some(event)).await,
            (None, Some(local)) => local.save(ledger, expected, &modules, Some(event)).await,
            (None, None) => Ok(true),
        }
    }

    /// Follows a commit, or a change from another host. Returns whether the local store has the modules.
    pub(super) async fn keep_copy(&self, ledger: &Ledger) -> bool {
        let Some(local) = &self.local else { return false };
        if self.shared.load().is_none() {
            return ledger.revision > 0;
        }
        // An empty one too, since knowing that there are no changes lets this host restart alone.
        let saved = local.save(ledger, None, &self.modules(), None).await;
        saved.inspect_err(|error| tracing::warn!("this host has no copy of the fleet's latest change: {error}")).is_ok()
    }

    /// Puts this host's ledger into a shared store that has lost it, or never had one.
    pub(super) async fn restore_shared(&self, ledger: &Ledger, found: &Ledger) -> Result<bool, ConfigError> {
        let Some(shared) = self.shared.load_full() else { return Ok(false) };
        let mut modules = Vec::new();
        for version in ledger.versions() {
            modules.extend(self.package(version).await.ok());
        }
        shared.save(ledger, Some(found.revision), &modules, None).await
    }

    fn modules(&self) -> Vec<Package> {
        lock(&self.unsaved).values().cloned().collect()
    }
}
