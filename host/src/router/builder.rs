//! The configuration as methods.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;

use crate::config::{Catalog, Config, Map, NoReplica, OnFailure, Policy, Source, Transactions, UnknownKey};
use crate::control::base::Loader;
use crate::error::BoxError;
use crate::handle::Direct;
use crate::key_type::KeyType;
use crate::source::OnOpen;

/// Builds a [`Router`](crate::Router). Each method matches the configuration key of the same name.
///
/// With no file and no source, the router runs on a SQLite database in memory.
///
/// ```
/// # use pointsman::{Router, Source};
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let router = Router::builder()
///     .source("main", "sqlite::memory:")
///     .source("acme", Source::new("sqlite::memory:").tenant("acme"))
///     .build()
///     .await?;
/// # Ok(()) }
/// ```
#[derive(Default)]
#[must_use]
pub struct Builder {
    pub(crate) loader: Loader,
    pub(crate) on_open: Option<OnOpen>,
}

impl Builder {
    fn edit(mut self, edit: impl Fn(&mut Config) + Send + Sync + 'static) -> Self {
        self.loader.edits.push(Box::new(edit));
        self
    }

    /// Reads this file first, and watches it. What the builder sets wins over the file.
    pub fn file(mut self, path: impl AsRef<Path>) -> Self {
        self.loader.file = Some(path.as_ref().to_owned());
        self
    }

    /// Adds a source: a URL, or a whole [`Source`].
    pub fn source(self, key: impl Into<String>, source: impl Into<Source>) -> Self {
        let (key, source) = (key.into(), source.into());
        self.edit(move |config| {
            config.entries.remove(&key);
            config.sources.insert(key.clone(), source.clone());
        })
    }

    /// The key of the default source. Optional where only one primary belongs to no tenant.
    pub fn default_source(self, key: impl Into<String>) -> Self {
        let key = key.into();
        self.edit(move |config| config.default = Some(key.clone()))
    }

    /// Where to find sources for keys that are not declared.
    pub fn catalog(self, catalog: Catalog) -> Self {
        self.edit(move |config| config.catalog = Some(catalog.clone()))
    }

    /// The policy, in place of `standard`.
    pub fn policy(self, policy: impl Into<Policy>) -> Self {
        let policy = policy.into();
        self.edit(move |config| config.policy = policy.clone())
    }

    /// Adds a map that the policy can consult.
    pub fn map(self, name: impl Into<String>, map: Map) -> Self {
        let name = name.into();
        self.edit(move |config| drop(config.maps.insert(name.clone(), map.clone())))
    }

    /// Adds several, as [`map`](Self::map) does.
    pub fn maps(self, maps: impl IntoIterator<Item = (impl Into<String>, Map)>) -> Self {
        maps.into_iter().fold(self, |builder, (name, map)| builder.map(name, map))
    }

    /// Adds columns whose values in a statement the policy may see, such as a shard key.
    pub fn keys(self, keys: impl IntoIterator<Item = (impl Into<String>, KeyType)>) -> Self {
        let keys: Vec<(String, KeyType)> = keys.into_iter().map(|(column, kind)| (column.into(), kind)).collect();
        self.edit(move |config| config.settings.keys.extend(keys.clone()))
    }

    /// The CPU time that one decision may take. The default is 10 ms.
    pub fn cpu_limit(self, limit: Duration) -> Self {
        self.edit(move |config| config.policy_rules.limits.cpu = limit)
    }

    /// The bytes that one instance of a policy may use. The default is 64 MiB.
    pub fn memory_limit(self, bytes: usize) -> Self {
        self.edit(move |config| config.policy_rules.limits.memory = bytes)
    }

    /// What happens to a query when the policy traps or reaches a limit.
    pub fn on_failure(self, choice: OnFailure) -> Self {
        self.edit(move |config| config.policy_rules.on_failure = choice)
    }

    /// When the policy is asked about the transactions of `Untyped`, SeaORM and SQL Server.
    pub fn transactions(self, choice: Transactions) -> Self {
        self.edit(move |config| config.settings.transactions = choice)
    }

    /// Adds an Ed25519 public key, in hexadecimal. With any, only signed policies are accepted.
    pub fn trusted_key(self, key: impl Into<String>) -> Self {
        let key = key.into();
        self.edit(move |config| config.policy_rules.trusted_keys.push(key.clone()))
    }

    /// What happens when the policy names a key that no source has.
    pub fn unknown_key(self, choice: UnknownKey) -> Self {
        self.edit(move |config| config.settings.unknown_key = choice)
    }

    /// Whether to refuse a query with neither a tenant nor a hint.
    pub fn require_tenant(self, required: bool) -> Self {
        self.edit(move |config| config.settings.require_tenant = required)
    }

    /// Where a read goes when no replica is ready.
    pub fn no_replica(self, choice: NoReplica) -> Self {
        self.edit(move |config| config.settings.no_replica = choice)
    }

    /// How long reads stay on the primary after a write, where replicas have no position. The
    /// default is 2 seconds.
    pub fn sticky_window(self, window: Duration) -> Self {
        self.edit(move |config| config.settings.sticky_window = window)
    }

    /// How long a change, a pause or closing waits for queries under way. The default is 30 seconds.
    pub fn drain_timeout(self, timeout: Duration) -> Self {
        self.edit(move |config| config.settings.drain_timeout = timeout)
    }

    /// Adds one of your own functions to those that a replica may run.
    pub fn read_function(self, name: impl Into<String>) -> Self {
        let name = name.into();
        self.edit(move |config| config.settings.read_functions.push(name.clone()))
    }

    /// Whether to ask PostgreSQL which functions are immutable or stable, so that replicas can run them.
    /// The default is true.
    pub fn look_up_functions(self, look_up: bool) -> Self {
        self.edit(move |config| config.settings.look_up_functions = look_up)
    }

    /// Whether to log each statement, with its source and reason, and with literals masked.
    pub fn log_sql(self, log: bool) -> Self {
        self.edit(move |config| config.settings.log = log)
    }

    /// The folder for run-time changes and compiled code. Without it or a file, nothing is kept.
    pub fn state_dir(self, folder: impl Into<PathBuf>) -> Self {
        let folder = folder.into();
        self.edit(move |config| config.state_dir = Some(folder.clone()))
    }

    /// The key of a PostgreSQL source, through which hosts share their run-time changes.
    pub fn fleet(self, key: impl Into<String>) -> Self {
        let key = key.into();
        self.edit(move |config| config.fleet = Some(key.clone()))
    }

    /// Runs `hook` on each primary before its first query: to apply migrations, say.
    ///
    /// It runs again when a source's connection settings change, and when a catalog's source is
    /// opened anew. If it fails, so does the change or the query that opened the source.
    ///
    /// If a source is [within](Direct::within) another and its schema does not exist, the hook first
    /// runs once more, so that it can create the [schema](Direct::schema).
    pub fn on_open<F, Fut>(mut self, hook: F) -> Self
    where
        F: Fn(Direct) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<(), BoxError>> + Send + 'static,
    {
        self.on_open = Some(OnOpen(Arc::new(move |group| hook(Direct::new(group)).boxed())));
        self
    }
}

impl std::fmt::Debug for Builder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Builder").field("file", &self.loader.file).finish_non_exhaustive()
    }
}
