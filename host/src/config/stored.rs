//! A source as the store keeps it: the entry that a file would have, with one difference.
//!
//! Format 1 has `"on_connect": []` for a source that gave none, so there it cannot mean that a
//! replica opts out of its primary's. A statement that does nothing stands for that, which every
//! release can read.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::node::fold;
use super::source::Password;
use super::{Pooler, Source, Tenancy, source_from_json, variables};
use crate::error::ConfigError;

const OPT_OUT: &str = "SELECT 'no on_connect'";

impl Source {
    /// Its entry as a file would have it, password included. This is what the state store keeps.
    pub(crate) fn to_entry(&self) -> Value {
        let time = |duration| humantime::format_duration(duration).to_string();
        let text = |text: &str| variables::escape(text);
        let mut entry = json!({
            "url": text(self.url.expose()),
            "username": self.username.as_deref().map(text),
            "on_connect": self.setup_statements().iter().map(|sql| text(sql.expose())).collect::<Vec<_>>(),
            "pool": {
                "max": self.pool.max,
                "min": self.pool.min,
                "acquire_timeout": time(self.pool.acquire_timeout),
                "idle_timeout": time(self.pool.idle_timeout),
                "max_lifetime": time(self.pool.max_lifetime),
                "always_ping": self.pool.always_ping,
            },
            "replica_of": self.replica_of.as_deref().map(text),
            "weight": self.weight,
            "max_lag": time(self.max_lag),
            "labels": self.labels.iter().map(|(name, value)| (name, text(value))).collect::<BTreeMap<_, _>>(),
            "tenant": self.tenant.as_deref().map(text),
            "lazy": self.lazy,
        });
        mark_opt_out(self, &mut entry);
        // A key that a release did not write is left out unless it is used. Stored changes are tied
        // to a digest of this entry, and older hosts of a fleet refuse a key that they do not know.
        if let Some(parent) = &self.within {
            entry["within"] = text(parent).into();
            if self.url.expose().is_empty() {
                entry["url"] = Value::Null;
            }
        }
        // Never stored. It is here so that a stored change lapses when the code names another database.
        if let Some(address) = &self.address {
            entry["url"] = json!([address.host, address.port, address.database]);
        }
        let Tenancy { schemas, role, settings, .. } = &self.tenancy;
        if !schemas.is_empty() {
            entry["schema"] = schemas.iter().map(|name| text(name)).collect();
        }
        if let Some(role) = role {
            entry["role"] = text(role).into();
        }
        if !settings.is_empty() {
            entry["set"] = settings.iter().map(|(name, value)| (name, text(value.expose()))).collect();
        }
        if self.driver_log {
            entry["driver_log"] = true.into();
        }
        if !self.pool.reset {
            entry["pool"]["reset"] = false.into();
        }
        if let Some(timeout) = self.timeout {
            entry["timeout"] = time(timeout).into();
        }
        if self.follow_primary {
            entry["follow_primary"] = true.into();
        }
        if let Some(lag) = self.assume_lag {
            entry["assume_lag"] = time(lag).into();
        }
        if let Some(pooler) = self.pooler {
            entry["pooler"] = if pooler == Pooler::Session { "session" } else { "transaction" }.into();
        }
        match &self.password {
            Some(Password::Text(password)) => entry["password"] = text(password.expose()).into(),
            Some(Password::Variable(name)) => entry["password"] = format!("${{{name}}}").into(),
            Some(Password::File(path)) => entry["password_file"] = text(&path.to_string_lossy()).into(),
            Some(Password::Provider(_)) | None => {}
        }
        entry
    }
}

/// Makes `entry`, which defines `source`, fit to be stored.
pub(crate) fn mark_opt_out(source: &Source, entry: &mut Value) {
    let opts_out = source.replica_of.is_some() && source.on_connect.as_ref().is_some_and(Vec::is_empty);
    if let Some(fields) = entry.as_object_mut().filter(|_| opts_out) {
        fields.retain(|name, _| fold(name) != "onconnect");
        fields.insert("on_connect".into(), json!([OPT_OUT]));
    }
}

pub(crate) fn read(entry: &Value) -> Result<Source, ConfigError> {
    let source = source_from_json(&entry.to_string())?;
    Ok(match source.setup_statements() {
        [] => Source { on_connect: None, ..source },
        [only] if only.expose() == OPT_OUT => source.without_on_connect(),
        _ => source,
    })
}
