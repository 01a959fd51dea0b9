//! This host as a member of a fleet: its name, and its way to the store that they share.

use std::sync::{Arc, Mutex};

use tokio::sync::Notify;

use super::reconcile::{self, Resolution};
use super::stores::Stores;
use crate::config::Config;
use crate::error::ConfigError;
use crate::store::Ledger;

pub(crate) struct Fleet {
    /// This host's name, in the status and in the audit log.
    pub(crate) host: String,
    /// Notified when this host or another has changed something.
    pub(crate) changed: Arc<Notify>,
    /// Why this host is not in step.
    pub(crate) problem: Mutex<Option<String>>,
    /// The source that holds the store, as the file defines it.
    #[cfg(feature = "postgres")]
    pub(super) source: Mutex<Option<Arc<crate::pool::Pool>>>,
}

impl Default for Fleet {
    fn default() -> Self {
        let machine =
            std::env::var("HOSTNAME").or_else(|_| std::fs::read_to_string("/etc/hostname")).unwrap_or("host".into());
        Self {
            host: format!("{}:{}:{:04x}", machine.trim(), std::process::id(), fastrand::u16(..)),
            changed: Arc::default(),
            problem: Mutex::default(),
            #[cfg(feature = "postgres")]
            source: Mutex::default(),
        }
    }
}

impl Fleet {
    /// The latest ledger, given the one that this host has.
    pub(super) async fn newest(&self, stores: &Stores, ours: &Ledger) -> Result<Ledger, ConfigError> {
        let Some(stored) = stores.load_latest().await? else { return Ok(ours.clone()) };
        Ok(match reconcile::compare(ours, &stored) {
            Resolution::KeepOurs => ours.clone(),
            Resolution::TakeStored => stored,
            // If either is not stored, another host has got there first.
            Resolution::RestoreStore => stores.restore_shared(ours, &stored).await.map(|_| ours.clone())?,
            Resolution::StoreRollback => {
                let next = reconcile::next_revision(ours);
                if stores.restore_shared(&next, &stored).await? { next } else { ours.clone() }
            }
        })
    }
}

#[cfg(not(feature = "postgres"))]
impl Fleet {
    pub(crate) fn connect(&self, config: &Config, _stores: &Stores) -> Result<(), ConfigError> {
        config
            .fleet
            .as_ref()
            .map_or(Ok(()), |_| Err(ConfigError::invalid("`fleet` needs pointsman's `postgres` feature")))
    }
}

#[cfg(feature = "postgres")]
impl Fleet {
    /// Points `stores` at the fleet's source, if that is not already so. Connects to nothing yet.
    pub(crate) fn connect(&self, config: &Config, stores: &Stores) -> Result<(), ConfigError> {
        let Some(key) = &config.fleet else { return Ok(()) };
        let spec = crate::config::Plan::new(config)?
            .specs
            .remove(key)
            .ok_or_else(|| ConfigError::invalid("`fleet` names no source"))?;
        let mut source = crate::sync::lock(&self.source);
        if source.as_ref().is_none_or(|pool| !pool.spec.connects_like(&spec)) {
            let pool = crate::pool::Pool::new(key.as_str().into(), spec, None).map_err(ConfigError::invalid)?;
            let connections = pool.dedicated().map_err(|error| ConfigError::invalid(error.to_string()))?;
            stores.shared.store(Some(Arc::new(crate::store::in_postgres(connections))));
            *source = Some(pool);
        }
        Ok(())
    }
}
