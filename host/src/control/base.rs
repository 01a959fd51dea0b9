//! What the file and the builder say, and how run-time changes lie over that.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::{Value, json};

use super::watch::Watchlist;
use crate::config::{Config, Module, Policy, Source, digest, stored};
use crate::error::{ConfigError, quoted};
use crate::policy::{Package, signature_path};
use crate::store::{Ledger, PolicyHistory, StoredVersion};
use crate::sync::join;

type Edit = Box<dyn Fn(&mut Config) + Send + Sync>;

/// How to make a [`Base`], at start-up and at each reload.
#[derive(Default)]
pub(crate) struct Loader {
    pub(crate) file: Option<PathBuf>,
    pub(crate) edits: Vec<Edit>,
}

/// The configuration before any run-time change.
#[derive(Clone)]
pub(crate) struct Base {
    pub(crate) config: Config,
    pub(crate) package: Package,
    /// A digest of the policy's entry: its module, and its settings as written.
    pub(super) policy_entry: String,
}

impl Loader {
    /// Each file is added to `watchlist` just before it is read, so that no edit is missed.
    pub(crate) fn read(&self, watchlist: &mut Watchlist) -> Result<Base, ConfigError> {
        let mut config = match &self.file {
            Some(file) => Config::from_file(file, &mut |path| watchlist.add(path))?,
            None => Config::default(),
        };
        self.edits.iter().for_each(|edit| edit(&mut config));
        if self.file.is_none() && config.sources.is_empty() && config.catalog.is_none() {
            config.sources.insert("main".into(), Source::new("sqlite::memory:"));
        }
        if config.state_dir.is_some() && !cfg!(feature = "sqlite") {
            config.warnings.push(
                "without pointsman's `sqlite` feature, `state_dir` keeps compiled code but no run-time changes".into(),
            );
        }
        config.state_dir =
            config.state_dir.take().or_else(|| self.file.as_ref().map(|_| config.folder.join(".pointsman")));
        for (key, source) in &config.sources {
            config.entries.entry(key.clone()).or_insert_with(|| {
                let mut entry = source.to_entry();
                entry["password"] = Value::Null;
                digest(&entry)
            });
        }
        watchlist.add_password_files(&config);
        if let Module::File(path) = &config.policy.module {
            watchlist.add(path);
            watchlist.add(&signature_path(path));
        }
        let package = load(&config.policy)?;
        let settings = config.policy.settings.clone().unwrap_or(json!({}));
        let written = config.policy.template.as_ref().map_or_else(|| settings.clone(), |template| json!(template));
        let policy_entry = match &config.policy.module {
            // By name, so that upgrading Pointsman does not count as an edit.
            Module::Builtin(name) => {
                if name == "standard" && settings != json!({}) {
                    config
                        .warnings
                        .push("the `standard` policy ignores its settings: is `module` missing from [policy]?".into());
                }
                digest(&json!([name, written]))
            }
            _ => digest(&json!([package.sha256, written])),
        };
        Ok(Base { config, package, policy_entry })
    }

    /// The same on another thread, since a file system can hang. The files are listed even after an error.
    pub(super) async fn read_watched(self: &Arc<Self>) -> (Result<Base, ConfigError>, Watchlist) {
        let loader = Arc::clone(self);
        join(tokio::task::spawn_blocking(move || {
            let mut watchlist = Watchlist::default();
            (loader.read(&mut watchlist), watchlist)
        }))
        .await
    }

    /// Puts the file's name before an error about its contents.
    pub(crate) fn with_file_name(&self, error: ConfigError) -> ConfigError {
        match self.file.as_deref().map(Path::display) {
            Some(file)
                if error.kind() == crate::error::ConfigErrorKind::Invalid
                    && !error.to_string().starts_with(&file.to_string()) =>
            {
                error.at(file)
            }
            _ => error,
        }
    }
}

/// Says that an error may come from a stored change, which the file does not show.
pub(crate) fn with_stored_changes(error: ConfigError, ledger: &Ledger) -> ConfigError {
    match ledger.revision {
        0 => error,
        _ => error.at("with the run-time changes in `state_dir` (editing the file's own entry replaces one)"),
    }
}

pub(crate) fn load(policy: &Policy) -> Result<Package, ConfigError> {
    Package::load(policy).map_err(|cause| ConfigError::invalid(cause).at(format_args!("policy {}", policy.module)))
}

/// A version that is still to be given its number.
pub(crate) fn stored_version(policy: &Policy, package: &Package) -> StoredVersion {
    StoredVersion {
        number: 0,
        sha256: package.sha256.clone(),
        name: policy.module.to_string(),
        settings: policy.settings.clone().unwrap_or(json!({})),
        template: policy.template.clone(),
        signature: package.signature.clone(),
        at_ms: crate::clock::unix_millis(),
        note: None,
    }
}

impl Base {
    /// `history` with the configured policy made live.
    pub(crate) fn extend(&self, mut history: PolicyHistory) -> PolicyHistory {
        history.add(stored_version(&self.config.policy, &self.package), crate::store::Rollout::Live);
        history
    }

    /// `history` as this host runs it: with its own built-ins, and its own values for variables.
    pub(crate) fn localize(&self, history: &PolicyHistory) -> PolicyHistory {
        let (mut history, policy) = (history.clone(), &self.config.policy);
        for version in &mut history.versions {
            if let Some(Ok(package)) = version.builtin().map(|name| load(&Policy::builtin(name))) {
                version.sha256 = package.sha256;
            }
            if let Some(settings) = policy.settings.as_ref().filter(|_| policy.template.is_some())
                && version.template == policy.template
            {
                version.settings.clone_from(settings);
            }
        }
        history
    }

    /// The stored history, if it still wins over the file.
    pub(crate) fn stored_history<'l>(&self, ledger: &'l Ledger) -> Option<&'l PolicyHistory> {
        ledger.policy.against(Some(&self.policy_entry))
    }

    /// Whether a run-time change to this source wins over the file.
    pub(crate) fn is_overridden(&self, ledger: &Ledger, key: &str) -> bool {
        ledger.sources.get(key).is_some_and(|change| change.against(self.config.entries.get(key)).is_some())
    }

    /// The configuration in force. `unstored` has the run-time sources that cannot be stored.
    pub(crate) fn overlay(&self, ledger: &Ledger, unstored: &BTreeMap<String, Source>) -> Result<Config, ConfigError> {
        let mut config = self.config.clone();
        for (key, change) in &ledger.sources {
            match change.against(self.config.entries.get(key)) {
                Some(Some(entry)) => {
                    let source =
                        stored::read(entry).map_err(|error| error.at(format_args!("source {}", quoted(key))))?;
                    config.sources.insert(key.clone(), source);
                }
                Some(None) => drop(config.sources.remove(key)),
                None => {}
            }
        }
        config.sources.extend(unstored.clone());
        if let Some(key) = ledger.default.against(self.config.default.as_ref()) {
            config.default = Some(key.clone());
        }
        // Adding a primary at run time must not leave the router without the default that it had.
        if config.default.is_none() {
            let implied = crate::config::implied_default(&self.config.sources).ok().flatten();
            config.default =
                implied.filter(|key| config.sources.get(key).is_some_and(|source| source.replica_of.is_none()));
        }
        Ok(config)
    }
}
