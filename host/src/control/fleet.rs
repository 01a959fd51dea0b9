//! This host as a member of a fleet: its name, and its way to the store that they share.

use std::sync::{Arc, Mutex};

use tokio::sync::Notify;

use super::reconcile::{self, Resolution};
use super::stores::Stores;
use crate::config::Config;
use crate::error::ConfigError;
use crate::server::Servers;
use crate::store::Ledger;

pub(crate) struct Fleet {
    /// This host's name, in the status and in the audit log.
    pub(crate) host: String,
    /// Notified when this host or another has changed something.
    pub(crate) changed: Arc<Notify>,
    /// Why this host is not in step.
    pub(crate) problem: Mutex<Option<String>>,
    /// Those of the router. The store shares what is known of them.
    pub(crate) servers: Arc<Servers>,
    /// The source that holds the store, as the file defines it, and with every host that it may fail over to.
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
            servers: Arc::default(),
            #[cfg(feature = "postgres")]
            source: Mutex::default(),
        }
    }
}

impl Fleet {
    /// Lets the store go back to a primary that has been replaced, as its source may.
    pub(super) fn reinstate_primaries(&self) {
        #[cfg(feature = "postgres")]
        if let Some(pool) = &*crate::sync::lock(&self.source) {
            crate::server::Connector::of(pool).reinstate_all(crate::server::Reinstatement::Address);
        }
    }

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
    pub(crate) fn connect(
        &self,
        config: &Config,
        _changed: Option<&Config>,
        _stores: &Stores,
    ) -> Result<bool, ConfigError> {
        config
            .fleet
            .as_ref()
            .map_or(Ok(false), |_| Err(ConfigError::invalid("`fleet` needs pointsman's `postgres` feature")))
    }
}

#[cfg(feature = "postgres")]
impl Fleet {
    /// Points `stores` at the fleet's source, and returns whether that is a change. Connects to nothing yet.
    ///
    /// The store is where the file says. After a failover it is on the promoted server, which is
    /// looked for wherever the configuration, as `changed` if it is, has the source and its replicas.
    pub(crate) fn connect(
        &self,
        config: &Config,
        changed: Option<&Config>,
        stores: &Stores,
    ) -> Result<bool, ConfigError> {
        use crate::config::{Plan, Spec};

        let Some(key) = &config.fleet else { return Ok(false) };
        let plans: Vec<Plan> =
            [Plan::new(config)?].into_iter().chain(changed.and_then(|changed| Plan::new(changed).ok())).collect();
        let own = plans[0].specs.get(key).ok_or_else(|| ConfigError::invalid("`fleet` names no source"))?;
        let mut spec = Spec::clone(own);
        // A replica that has been taken out may since have been promoted for some other use.
        let latest = plans.last().unwrap_or(&plans[0]).specs.iter();
        for (_, other) in latest.filter(|(name, other)| *name == key || other.source.replica_of.as_ref() == Some(key)) {
            if !own.source.is_from_sqlx() && other.address.dialect == own.address.dialect {
                spec.add_hosts_of(&other.address);
            }
        }
        spec.source.follow_primary = !spec.other_hosts.is_empty();
        spec.source.pool = crate::config::PoolSettings { max: 1, always_ping: true, ..Default::default() };
        let mut source = crate::sync::lock(&self.source);
        if source.as_ref().is_some_and(|pool| pool.spec.connects_like(&spec)) {
            return Ok(false);
        }
        // An operator who takes a host out may be taking the store's last server with it.
        let before =
            source.as_deref().filter(|pool| pool.spec.other_hosts.iter().all(|host| spec.other_hosts.contains(host)));
        let pool = self.servers.store_pool(key, Arc::new(spec), before).map_err(ConfigError::invalid)?;
        stores.shared.store(Some(Arc::new(crate::store::in_postgres(Arc::clone(&pool)))));
        *source = Some(pool);
        Ok(true)
    }
}
