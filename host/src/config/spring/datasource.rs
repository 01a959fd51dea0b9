//! The settings of one of Spring's datasources, under our names.

use std::collections::BTreeSet;

use crate::config::PoolSettings;
use crate::config::address::mentions_tls;
use crate::config::node::{Key, Kind, Node, Problem, split_path};

/// Settings that choose Java classes or name the datasource, and so need no warning.
const SILENT: [&str; 8] = ["driver", "driverclass", "driverclassname", "type", "key", "name", "poolname", "primary"];

/// Pool libraries keep their settings one level down, under these names.
pub(super) fn is_pool(folded: &str) -> bool {
    matches!(folded, "hikari" | "druid" | "tomcat" | "dbcp" | "dbcp2" | "c3p0" | "configuration" | "pool")
}

pub(super) struct Datasource {
    pub(super) key: Key,
    settings: Vec<Setting>,
}

struct Setting {
    name: &'static str,
    path: Vec<Key>,
    node: Node,
    /// Written under a pool's name. It gives way to the same setting beside the URL.
    is_nested: bool,
}

impl Datasource {
    pub(super) fn new(key: Key) -> Self {
        Self { key, settings: Vec::new() }
    }

    pub(super) fn has(&self, name: &str) -> bool {
        self.settings.iter().any(|setting| setting.name == name)
    }

    pub(super) fn has_login(&self) -> bool {
        let url = self.text("url").unwrap_or_default().to_ascii_lowercase();
        ["username", "password", "password_file"].iter().any(|name| self.has(name))
            || ["@", "user=", "username="].iter().any(|sign| url.contains(sign))
    }

    /// Takes a setting that stands under its own path.
    pub(super) fn take(&mut self, path: &[Key], node: &Node, ignored: &mut BTreeSet<String>) -> Result<(), Problem> {
        let (is_nested, first, rest) = without_pool(path);
        if let ("key", Some(key)) = (&*first.folded(), node.text()) {
            self.key = Key::new(key, node.place);
        }
        let Some(name) = meaning(&first.folded()) else { return ignore(path, node, ignored) };
        let is_repeated = name == "url" && self.text(name) == node.text();
        if is_repeated || (is_nested && rest.is_empty() && self.has(name)) {
            return Ok(());
        }
        self.settings.retain(|setting| setting.name != name || !setting.is_nested || is_nested);
        let is_time = matches!(name, "pool.acquire_timeout" | "pool.idle_timeout" | "pool.max_lifetime");
        let node = match (name, node.text().map(str::trim)) {
            // Java's pools can be told to have no limit, and ours keep their default.
            (_, Some("-1")) | ("pool.acquire_timeout", Some("0")) if name.starts_with("pool.") => {
                return ignore(path, node, ignored);
            }
            (_, Some(text)) if is_time => Node { place: node.place, kind: Kind::Milliseconds(text.to_owned()) },
            _ => node.clone(),
        };
        let path = [&split_path(name, first.place)[..], rest].concat();
        self.settings.push(Setting { name, path, node, is_nested });
        Ok(())
    }

    /// Takes a setting that it shares with its neighbours, unless it has its own.
    pub(super) fn inherit(
        &mut self,
        path: &[Key],
        node: &Node,
        has_login: bool,
        ignored: &mut BTreeSet<String>,
    ) -> Result<(), Problem> {
        match meaning(&without_pool(path).1.folded()) {
            Some("username" | "password") if has_login => Ok(()),
            Some(name) if !self.has(name) => self.take(path, node, ignored),
            _ => Ok(()),
        }
    }

    /// Its settings, under their paths in our layout.
    pub(super) fn into_leaves(mut self) -> impl Iterator<Item = (Vec<Key>, Node)> {
        // Hikari lowers a minimum that is above the maximum.
        let number = |text: &str| text.trim().parse::<u32>().ok();
        let max = self.text("pool.max").map_or(Some(PoolSettings::default().max), number);
        for min in self.settings.iter_mut().filter(|setting| setting.name == "pool.min") {
            if let Some(lower) = max.zip(min.node.text().and_then(number)).map(|(max, min)| max.min(min)) {
                min.node = Node::string(lower.to_string(), min.node.place);
            }
        }
        let prefix = [Key::new("sources", self.key.place), self.key];
        self.settings.into_iter().map(move |setting| ([&prefix[..], &setting.path].concat(), setting.node))
    }

    fn text(&self, name: &str) -> Option<&str> {
        self.settings.iter().find(|setting| setting.name == name)?.node.text()
    }
}

/// Whether a setting that stands beside several datasources applies to each of them.
pub(super) fn can_be_shared(path: &[Key], node: &Node, ignored: &mut BTreeSet<String>) -> Result<bool, Problem> {
    let (_, first, rest) = without_pool(path);
    let is_shareable = |name: &str| matches!(name, "username" | "password" | "on_connect") || name.starts_with("pool.");
    match meaning(&first.folded()) {
        Some(name) if rest.is_empty() && is_shareable(name) => Ok(true),
        _ => ignore(path, node, ignored).map(|()| false),
    }
}

/// Whether the path starts with a pool's name, the setting's own name, and what follows that.
fn without_pool(path: &[Key]) -> (bool, &Key, &[Key]) {
    let is_nested = path.len() > 1 && is_pool(&path[0].folded());
    (is_nested, &path[usize::from(is_nested)], &path[usize::from(is_nested) + 1..])
}

/// Notes a setting for the warning. One that asks for TLS cannot be ignored.
fn ignore(path: &[Key], node: &Node, ignored: &mut BTreeSet<String>) -> Result<(), Problem> {
    let (_, first, rest) = without_pool(path);
    let last = rest.last().unwrap_or(first);
    let holds_tls = last.folded().ends_with("properties") && node.text().is_some_and(mentions_tls);
    if holds_tls || (mentions_tls(&last.text) && node.text() != Some("false")) {
        let message = format!("{} is about TLS, and is only read in the URL: move it there", last.shown());
        return Err(last.place.problem(message));
    }
    if !SILENT.contains(&&*first.folded()) {
        ignored.insert(first.shown());
    }
    Ok(())
}

/// Our name for a setting.
fn meaning(folded: &str) -> Option<&'static str> {
    Some(match folded {
        "url" | "jdbcurl" => "url",
        "username" | "user" => "username",
        "password" => "password",
        "passwordfile" => "password_file",
        "replicaof" => "replica_of",
        "tenant" => "tenant",
        "lazy" => "lazy",
        "driverlog" => "driver_log",
        "weight" => "weight",
        "maxlag" => "max_lag",
        "assumelag" => "assume_lag",
        "followprimary" => "follow_primary",
        "pooler" => "pooler",
        "timeout" => "timeout",
        "labels" => "labels",
        "onconnect" | "connectioninitsql" | "connectioninitsqls" => "on_connect",
        "max" | "maximumpoolsize" | "maxpoolsize" | "maxactive" | "maxtotal" => "pool.max",
        "min" | "minimumidle" | "minidle" | "minpoolsize" => "pool.min",
        "acquiretimeout" | "connectiontimeout" | "maxwait" => "pool.acquire_timeout",
        "idletimeout" | "minevictableidletimemillis" => "pool.idle_timeout",
        "maxlifetime" => "pool.max_lifetime",
        "alwaysping" | "testonborrow" => "pool.always_ping",
        "reset" => "pool.reset",
        _ => return None,
    })
}
