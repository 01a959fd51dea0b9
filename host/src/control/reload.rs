//! Reads the configuration again, and applies it.

use std::sync::Arc;
use std::time::Instant;

use super::apply::Control;
use super::stage::Cause;
use super::state::DesiredState;
use crate::config::{Config, Source};
use crate::error::{ConfigError, quoted};
use crate::store::EventKind;
use crate::sync::lock;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Reload {
    Asked,
    /// A watched file has changed, and may be only half written.
    Noticed,
}

impl Control {
    pub(crate) async fn reload(self: &Arc<Self>, why: Reload) -> Result<(), ConfigError> {
        let reload = move |control: Arc<Self>| async move {
            let (base, mut watchlist) = control.loader.read_watched().await;
            let mut state = DesiredState::clone(&control.state.load());
            // Whatever comes of it, these files have been seen as they are now.
            if let Ok(config) = state.config() {
                watchlist.add_password_files(&config);
            }
            if base.is_err() {
                watchlist.keep_watching(&lock(&control.watchlist));
            }
            *lock(&control.watchlist) = watchlist;

            let base = Arc::new(base?);
            check_reloadable(&state.base.config, &base.config, why)?;
            control.stores.remember(&base.package);
            if base.policy_entry != state.base.policy_entry {
                state.configured = base.extend(state.history().clone());
            }
            state.base = base;
            let stage = control.stage(&state, Cause::Reload).await?;
            if control.stores.shared.load().is_some() {
                control.fleet.connect(&state.base.config, Some(&stage.config), &control.stores)?;
            }
            stage.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
            stage.snapshot.table.catalog.iter().for_each(|catalog| catalog.forget());
            let event = control.journal.event(
                EventKind::Reloaded,
                stage.changed_keys.clone(),
                "the configuration was read again".into(),
            );
            if why == Reload::Asked {
                stage.snapshot.table.reinstate_primaries(None);
                control.fleet.reinstate_primaries();
            }
            control.publish(state, stage, event).await;
            control.prune_if_alone().await;
            Ok(())
        };
        let asked = Instant::now();
        let reloaded = self.in_turn(reload).await.map_err(|error| self.loader.with_file_name(error));
        reloaded.inspect_err(|error| self.journal.reject(error))?;
        if why == Reload::Asked {
            self.reload_maps(asked).await;
        }
        Ok(())
    }
}

fn check_reloadable(before: &Config, after: &Config, why: Reload) -> Result<(), ConfigError> {
    for (setting, is_same) in [
        ("state_dir", before.state_dir == after.state_dir),
        ("fleet", before.fleet.is_some() == after.fleet.is_some()),
        ("admin.listen", before.admin.listen == after.admin.listen),
    ] {
        if !is_same {
            tracing::warn!("the change to `{setting}` takes effect at the next start");
        }
    }
    if after.sources.is_empty() && after.catalog.is_none() {
        return Err(ConfigError::invalid("there is no source"));
    }
    match lost_guard(before, after).filter(|_| why == Reload::Noticed) {
        Some((setting, owner)) => Err(ConfigError::invalid(format!(
            "this edit takes `{setting}` off {owner}, so it waits for an explicit reload"
        ))),
        None => Ok(()),
    }
}

/// A file that is cut short can still parse. This finds a line that it must not lose, and whose it was.
fn lost_guard(before: &Config, after: &Config) -> Option<(&'static str, String)> {
    // Only a policy that is left as it was is sure to still need them.
    if before.policy == after.policy {
        if let Some(name) = before.maps.keys().find(|name| !after.maps.contains_key(*name)) {
            return Some(("maps", format!("the policy, which had {}", quoted(name))));
        } else if let Some(name) = before.settings.keys.keys().find(|name| !after.settings.keys.contains_key(*name)) {
            return Some(("keys", format!("[sql], which had {}", quoted(name))));
        }
    }
    let lost_tenancy = |old: &Source, new: &Source| {
        old.tenancy.keys().find(|key| new.url == old.url && new.tenancy.keys().all(|kept| kept != *key))
    };
    let of_source = before.sources.iter().find_map(|(key, old)| {
        let new = after.sources.get(key)?;
        let setting = match new.replica_of {
            None if old.replica_of.is_some() => "replica_of",
            None if old.tenant.is_some() && new.tenant.is_none() => "tenant",
            _ => lost_tenancy(old, new)?,
        };
        Some((setting, format!("source {}", quoted(key))))
    });
    of_source.or_else(|| {
        let (old, new) = before.catalog.as_ref().zip(after.catalog.as_ref())?;
        Some((lost_tenancy(&old.prototype, &new.prototype)?, "the catalog".into()))
    })
}
