//! Keeps run-time changes: in an embedded SQLite file, and for a fleet in PostgreSQL too.
//!
//! Both have the same tables. The [`Ledger`] is one document with every run-time change. It is
//! replaced only by a transaction that names the revision before it. This module only loads and
//! saves: what a host does when its copy and the store differ is in `control/reconcile.rs`.

#[cfg(any(feature = "postgres", feature = "sqlite"))]
mod connections;
mod event;
#[cfg(feature = "postgres")]
mod fleet_connection;
#[cfg(feature = "postgres")]
mod grants;
mod ledger;
mod overrides;
#[cfg(any(feature = "postgres", feature = "sqlite"))]
mod tables;

use std::collections::BTreeSet;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};

pub use self::event::{Event, EventKind};
pub use self::ledger::Rollout;
pub(crate) use self::ledger::{Ledger, PolicyHistory, StoredVersion};
pub(crate) use self::overrides::{Slot, Subject};
#[cfg(feature = "sqlite")]
pub(crate) use self::tables::in_file;
#[cfg(feature = "postgres")]
pub(crate) use self::tables::{CHANNEL, in_postgres};
use crate::error::ConfigError;
use crate::policy::Package;

/// The name of the embedded store in `state_dir`.
pub(crate) const FILE_NAME: &str = "state.db";

#[cfg(not(feature = "sqlite"))]
pub(crate) fn in_file(_path: &std::path::Path) -> Option<Box<dyn Store>> {
    None
}

#[async_trait]
pub(crate) trait Store: Send + Sync {
    /// False for a file that has not been made yet.
    fn exists(&self) -> bool;

    /// The ledger, which is empty if nothing was ever stored.
    async fn load(&self) -> Result<Ledger, ConfigError>;

    async fn module(&self, sha256: &str) -> Result<Option<Vec<u8>>, ConfigError>;

    /// Replaces the ledger, and drops modules that it no longer names. False, and nothing is
    /// changed, if `expected` is given and is not the stored revision.
    async fn save(
        &self,
        ledger: &Ledger,
        expected: Option<u64>,
        modules: &[Package],
        event: Option<&Event>,
    ) -> Result<bool, ConfigError>;

    /// The latest audit entries, newest first.
    async fn events(&self, limit: u32) -> Result<Vec<Event>, ConfigError>;

    /// Says that a host is alive, and what it runs.
    async fn report(&self, report: &Report) -> Result<(), ConfigError>;

    /// The hosts that have reported since then.
    async fn hosts(&self, since_ms: u64) -> Result<Vec<Report>, ConfigError>;

    async fn close(&self);
}

/// What a host tells its fleet.
#[derive(Serialize, Deserialize)]
pub(crate) struct Report {
    #[serde(flatten)]
    pub(crate) status: HostStatus,
    /// The run-time values that its file has replaced.
    pub(crate) outdated: BTreeSet<Slot>,
    #[serde(default)]
    pub(crate) tallies: Vec<VersionReport>,
}

/// What one version of the policy has done on one host.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct VersionReport {
    pub(crate) version: u64,
    /// When it came into use. With the number, that tells it from a version of another history.
    pub(crate) since_ms: u64,
    pub(crate) decisions: u64,
    pub(crate) failures: u64,
}

/// What one host of a fleet runs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct HostStatus {
    /// Its machine and process.
    pub host: String,
    /// The SHA-256 of its live policy.
    pub sha256: String,
    /// The number of its live version.
    pub version: u64,
    /// The revision of the store that it has applied.
    pub revision: u64,
    /// Why it could not apply a later one.
    pub problem: Option<String>,
    /// When it last reported, in milliseconds since the Unix epoch.
    pub seen_ms: u64,
}
