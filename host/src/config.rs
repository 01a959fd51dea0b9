//! The configuration, in one model, whichever format it was written in.
//!
//! Bytes become text (`text`), text becomes a tree (`formats`), Spring's layouts and `.env` files are
//! rearranged into ours (`layout`), and the tree is read into a [`Config`] (`read`). [`Plan`] is its table
//! of sources, checked as a whole, with a [`Spec`] for each: the source with its URL and password
//! read. A source that is `within` another has a [`Tenancy`] in place of a URL. `stored` writes a
//! source back out, for the store.

mod address;
mod catalog;
mod credentials;
mod dotenv;
mod driver_options;
mod files;
mod formats;
mod key;
mod layout;
mod login;
mod map;
mod node;
mod places;
mod plan;
mod policy;
mod property_tree;
mod read;
mod remarks;
mod secret;
mod source;
mod spec;
mod spring;
pub(crate) mod stored;
mod template;
mod tenancy;
#[cfg(test)]
mod tests;
#[allow(unreachable_pub, reason = "`internals` hands it to the command line")]
pub mod text;
mod url_notes;
mod variables;
mod within;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

pub(crate) use self::address::{Address, Host, Notes, WantedRole, schemas_in};
pub use self::catalog::Catalog;
pub use self::credentials::Credentials;
pub(crate) use self::driver_options::DriverOptions;
use self::files::Files;
pub(crate) use self::formats::Format;
pub(crate) use self::key::check_key;
pub(crate) use self::login::PasswordFiles;
pub use self::map::Map;
pub(crate) use self::map::MapOrigin;
pub(crate) use self::plan::{Plan, implied_default};
pub(crate) use self::policy::{Limits, Module, PolicyRules};
pub use self::policy::{OnFailure, Policy};
pub(crate) use self::read::{digest, source_from_json};
use self::remarks::Remarks;
pub(crate) use self::secret::Secret;
pub(crate) use self::source::{Adopted, PoolSettings};
pub use self::source::{Pooler, Source};
pub(crate) use self::spec::Spec;
pub(crate) use self::template::KeyedParts;
pub(crate) use self::tenancy::Tenancy;
pub(crate) use self::within::check_parent;
use crate::error::ConfigError;
use crate::key_type::KeyType;

/// What happens when a policy names a key that no source has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum UnknownKey {
    /// The query fails.
    #[default]
    Error,
    /// The query goes to the default source, unless its context has a tenant.
    Default,
}

/// Where a read goes when its group has replicas and none is ready.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum NoReplica {
    /// To the primary.
    #[default]
    Primary,
    /// Nowhere: the query fails. A session that waits for its own writes still uses the primary.
    Error,
}

/// When the policy is asked about the transactions of [`Untyped`](crate::Untyped), SeaORM and SQL Server.
///
/// It makes no difference to a typed handle's `transaction`, which asks about each statement, or to
/// its `begin`, which cannot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Transactions {
    /// As one begins, with the verb `begin`.
    #[default]
    Once,
    /// For each statement. The first decides where the transaction runs.
    Each,
}

/// The settings that the way of a query looks at.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Settings {
    pub(crate) unknown_key: UnknownKey,
    pub(crate) require_tenant: bool,
    pub(crate) no_replica: NoReplica,
    pub(crate) transactions: Transactions,
    pub(crate) sticky_window: Duration,
    pub(crate) drain_timeout: Duration,
    pub(crate) read_functions: Vec<String>,
    pub(crate) look_up_functions: bool,
    pub(crate) keys: BTreeMap<String, KeyType>,
    pub(crate) log: bool,
    pub(crate) record: Option<PathBuf>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            unknown_key: UnknownKey::Error,
            require_tenant: false,
            no_replica: NoReplica::Primary,
            transactions: Transactions::Once,
            sticky_window: Duration::from_secs(2),
            drain_timeout: Duration::from_secs(30),
            read_functions: Vec::new(),
            look_up_functions: true,
            keys: BTreeMap::new(),
            log: false,
            record: None,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct AdminSettings {
    pub(crate) listen: Option<SocketAddr>,
    pub(crate) token: Option<Secret>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Config {
    pub(crate) default: Option<String>,
    pub(crate) sources: BTreeMap<String, Source>,
    pub(crate) catalog: Option<Catalog>,
    pub(crate) settings: Settings,
    pub(crate) policy: Policy,
    pub(crate) policy_rules: PolicyRules,
    pub(crate) maps: BTreeMap<String, Map>,
    pub(crate) state_dir: Option<PathBuf>,
    pub(crate) fleet: Option<String>,
    pub(crate) admin: AdminSettings,
    /// What paths are relative to.
    pub(crate) folder: PathBuf,
    /// For each source in the file, a digest of its entry as written.
    pub(crate) entries: BTreeMap<String, String>,
    pub(crate) places: places::Places,
    pub(crate) warnings: Vec<String>,
    /// What in the file looked like a source and is none, with the reason.
    pub(crate) passed_over: Vec<String>,
    /// Spring's active profiles.
    pub(crate) profiles: Vec<String>,
}

impl Config {
    /// `watch` is told of each file that bears on it, just before that is read.
    pub(crate) fn from_file(path: &Path, watch: &mut dyn FnMut(&Path)) -> Result<Self, ConfigError> {
        watch(path);
        let read = || {
            let absolute = std::path::absolute(path).map_err(|error| error.to_string())?;
            let decoded = text::read_file(path)?;
            Ok((Format::of(path, &decoded.text), absolute.parent().unwrap_or(&absolute).to_owned(), decoded))
        };
        let (format, folder, decoded) =
            read().map_err(|cause: String| ConfigError::invalid(cause).at(path.display()))?;
        let mut files = Files::new(Some(path), watch);
        let config = Self::read(&decoded.text, format, &folder, &mut files);
        let mut config = config.map_err(|problem| problem.in_files(&files.paths))?;
        config.places.files = files.paths;
        config.warnings.extend(decoded.warning.map(|warning| format!("{}: {warning}", path.display())));
        Ok(config)
    }

    /// Reads a text alone, with no file beside it.
    #[cfg(any(test, feature = "internals"))]
    pub(crate) fn parse(text: &str, format: Format, folder: &Path) -> Result<Self, node::Problem> {
        Self::read(text, format, folder, &mut Files::new(None, &mut |_| {}))
    }

    fn read(text: &str, format: Format, folder: &Path, files: &mut Files) -> Result<Self, node::Problem> {
        let mut remarks = Remarks::default();
        let (root, variables) = layout::arrange(format.parse(text)?, format, files, &mut remarks)?;
        let Remarks { warnings, passed_over, profiles } = remarks;
        Ok(Self { warnings, passed_over, profiles, ..read::config(&root, &variables, folder)? })
    }
}
