//! Reads a tree into a [`Config`]. Every key of the configuration is named here.

mod values;

use std::path::Path;

use serde_json::Value;
use sha2::{Digest, Sha256};

pub(super) use self::values::parse_flag;
use self::values::{Item, Mapping};
use super::node::{Node, Problem};
use super::source::{Password, pool_size_in};
use super::variables::Variables;
use super::{
    Catalog, Config, Format, Map, Module, NoReplica, OnFailure, PoolSettings, Pooler, Secret, Source, Transactions,
    UnknownKey,
};
use crate::error::ConfigError;
use crate::key_type::KeyType;

pub(super) fn config(root: &Node, variables: &Variables, folder: &Path) -> Result<Config, Problem> {
    let mut config = Config { folder: folder.to_owned(), ..Config::default() };
    let mut top = Item::root(root, variables).table()?;
    config.default = top.read("default", Item::word)?;
    config.fleet = top.read("fleet", Item::word)?;
    config.state_dir = top.read("state_dir", Item::word)?.map(|dir| folder.join(dir));

    let settings = &mut config.settings;
    top.set("unknown_key", &mut settings.unknown_key, |item| {
        item.choice(&[("error", UnknownKey::Error), ("default", UnknownKey::Default)])
    })?;
    top.set("require_tenant", &mut settings.require_tenant, Item::flag)?;
    top.set("no_replica", &mut settings.no_replica, |item| {
        item.choice(&[("primary", NoReplica::Primary), ("error", NoReplica::Error)])
    })?;
    top.set("sticky_window", &mut settings.sticky_window, Item::duration)?;
    top.set("drain_timeout", &mut settings.drain_timeout, Item::duration)?;
    top.section("sql", |sql| {
        sql.set("read_functions", &mut settings.read_functions, Item::words)?;
        sql.set("look_up_functions", &mut settings.look_up_functions, Item::flag)?;
        for (column, item) in sql.read("keys", Item::entries)?.unwrap_or_default() {
            if column.is_empty() || column.contains('.') {
                return Err(item.problem("a key is the name of a column, without its table"));
            }
            let types = [("integer", KeyType::Integer), ("text", KeyType::Text), ("uuid", KeyType::Uuid)];
            settings.keys.insert(column, item.choice(&types)?);
        }
        settings.record = sql.read("record", Item::word)?.map(|file| folder.join(file));
        sql.set("log", &mut settings.log, Item::flag)
    })?;

    for (key, item) in top.read("sources", Item::entries)?.unwrap_or_default() {
        let source = source(&item)?;
        if let Some(place) = item.table()?.place_of("within") {
            config.places.sources.insert(key.clone(), (place, source.clone()));
        }
        config.sources.insert(key.clone(), source);
        config.entries.insert(key, digest(&item.as_written()));
    }
    config.catalog = top.section("catalog", |table| {
        let catalog = catalog(table)?;
        config.places.catalog = table.place_of("within").map(|place| (place, catalog.clone()));
        Ok(catalog)
    })?;
    top.section("policy", |table| policy(table, &mut config))?;
    top.section("admin", |admin| {
        config.admin.token = admin.read("token", Item::word)?.map(Secret::new);
        config.admin.listen = admin.read("listen", Item::socket_address)?;
        Ok(())
    })?;
    top.finish()?;
    Ok(config)
}

/// Reads one source as the admin API receives it, and as the state store keeps it.
pub(crate) fn source_from_json(json: &str) -> Result<Source, ConfigError> {
    let read = || {
        let node = Format::Json.join(Format::Json.parse(json)?);
        source(&Item::root(&node, &Variables::of_own_layout(&node)))
    };
    read().map_err(|problem| ConfigError::invalid(problem.message))
}

/// A digest of an entry that does not depend on the order of its keys.
pub(crate) fn digest(entry: &Value) -> String {
    let mut entry = entry.clone();
    entry.sort_all_objects();
    hex::encode(Sha256::digest(entry.to_string()))
}

fn source(item: &Item) -> Result<Source, Problem> {
    let mut table = item.table()?;
    let url = table.read_any(&["url", "jdbc_url"], Item::url)?;
    let mut source = Source::new(url.clone().unwrap_or_default());
    connection(&mut table, &mut source)?;
    source.replica_of = table.read("replica_of", Item::word)?;
    source.tenant = table.read("tenant", Item::word)?;
    table.set("weight", &mut source.weight, Item::number)?;
    table.set("follow_primary", &mut source.follow_primary, Item::flag)?;
    table.set("lazy", &mut source.lazy, Item::flag)?;
    for (name, value) in table.read("labels", Item::entries)?.unwrap_or_default() {
        source.labels.insert(name, value.word()?);
    }
    table.refuse_misplaced(&["default", "fleet", "state_dir", "unknown_key", "require_tenant", "no_replica"])?;
    table.finish()?;
    if url.is_none() && source.within.is_none() {
        let is_tenancy = source.tenancy.first_key().is_some();
        return Err(item.problem(if is_tenancy { "it has no `within`" } else { "it has no `url`" }));
    }
    Ok(source)
}

/// The settings that a source and the catalog have in common.
fn connection(table: &mut Mapping, source: &mut Source) -> Result<(), Problem> {
    source.within = table.read("within", Item::word)?;
    // Taken as not given, one of these would put a tenant in the shared schema, or give it the login's rights.
    table.refuse_empty(&["schema", "role", "set"])?;
    for name in table.read("schema", Item::names)?.unwrap_or_default() {
        source.tenancy.add_schema(name);
    }
    source.tenancy.role = table.read("role", Item::word)?;
    table.read("set", |item| {
        let settings = item.dotted_texts()?;
        let count = settings.len();
        settings.into_iter().for_each(|(name, value)| source.tenancy.set(&name, value));
        if source.tenancy.settings.len() < count { Err(item.problem("a setting is given twice")) } else { Ok(()) }
    })?;
    table.set("max_lag", &mut source.max_lag, Item::duration)?;
    source.assume_lag = table.read("assume_lag", Item::duration)?;
    source.username = table.read_any(&["username", "user"], Item::word)?;
    let password = table.read("password", |item| Ok(Password::Text(Secret::new(item.text()?))))?;
    let file = table.read("password_file", |item| match password {
        Some(_) => Err(item.problem("give `password` or `password_file`, not both")),
        None => Ok(Password::File(item.word()?.into())),
    })?;
    source.password = password.or(file);
    source.on_connect = table.read("on_connect", Item::texts)?.and_then(|statements| match &statements[..] {
        // As a format without lists has the empty one.
        [only] if only == "[]" => Some(Vec::new()),
        [only] if only.is_empty() => None,
        _ => Some(statements.into_iter().map(Secret::new).collect()),
    });
    source.pooler = table
        .read("pooler", |item| item.choice(&[("transaction", Pooler::Transaction), ("session", Pooler::Session)]))?;
    source.timeout = table.read("timeout", Item::duration)?;
    table.set("driver_log", &mut source.driver_log, Item::flag)?;
    pool_size(
        table,
        &["pool_max", "maximum_pool_size", "max_active"],
        &["pool_min", "minimum_idle", "min_idle"],
        &mut source.pool,
    )?;
    table.section("pool", |pool| {
        pool_size(
            pool,
            &["max", "maximum_pool_size", "max_active"],
            &["min", "minimum_idle", "min_idle"],
            &mut source.pool,
        )?;
        pool.set("acquire_timeout", &mut source.pool.acquire_timeout, Item::duration)?;
        pool.set("idle_timeout", &mut source.pool.idle_timeout, Item::duration)?;
        pool.set("max_lifetime", &mut source.pool.max_lifetime, Item::duration)?;
        pool.set("reset", &mut source.pool.reset, Item::flag)?;
        pool.set("always_ping", &mut source.pool.always_ping, Item::flag)
    })?;
    Ok(())
}

fn pool_size(
    table: &mut Mapping,
    max: &[&'static str],
    min: &[&'static str],
    pool: &mut PoolSettings,
) -> Result<(), Problem> {
    pool.max = table.read_any(max, Item::number)?.unwrap_or(pool.max);
    pool.min = table.read_any(min, Item::number)?.unwrap_or(pool.min);
    Ok(())
}

fn catalog(table: &mut Mapping) -> Result<Catalog, Problem> {
    let mut catalog = Catalog::empty();
    let (source, query) = (table.read("source", Item::word)?, table.read("query", Item::word)?);
    catalog.list = table.read("list", Item::word)?;
    catalog.prototype.url = Secret::new(table.read("url_template", Item::word)?.unwrap_or_default());
    catalog.prototype.pool.max = pool_size_in(catalog.prototype.url.expose()).unwrap_or(catalog.prototype.pool.max);
    catalog.replica_template = table.read("replica_url_template", Item::word)?.map(Secret::new);
    connection(table, &mut catalog.prototype)?;
    table.set("max_connections", &mut catalog.max_connections, Item::number)?;
    table.set("shared", &mut catalog.shared, Item::flag)?;
    table.set("refresh", &mut catalog.refresh, Item::duration)?;
    table.finish()?;
    if query.is_some() && source.is_none() {
        return Err(table.problem("`query` needs a `source` to run on"));
    }
    catalog.query = source.zip(query);
    Ok(catalog)
}

fn policy(table: &mut Mapping, config: &mut Config) -> Result<(), Problem> {
    if let Some(module) = table.read("module", Item::word)? {
        config.policy.module = match module.strip_prefix("builtin:") {
            Some(name) => Module::Builtin(name.to_owned()),
            None => Module::File(config.folder.join(module)),
        };
    }
    config.policy.settings = table.read("settings", |item| {
        let written = item.entries().map(|_| item.as_written())?;
        config.policy.template = written.to_string().contains("${").then(|| digest(&written));
        item.json()
    })?;
    table.set("transactions", &mut config.settings.transactions, |item| {
        item.choice(&[("once", Transactions::Once), ("each", Transactions::Each)])
    })?;
    for (name, item) in table.read("maps", Item::entries)?.unwrap_or_default() {
        config.maps.insert(name, map(&item, &config.folder)?);
    }
    let rules = &mut config.policy_rules;
    table.set("cpu_limit", &mut rules.limits.cpu, Item::duration)?;
    table.set("memory_limit", &mut rules.limits.memory, Item::size)?;
    table.set("trusted_keys", &mut rules.trusted_keys, Item::words)?;
    table.set("on_failure", &mut rules.on_failure, |item| {
        item.choice(&[("error", OnFailure::Error), ("previous", OnFailure::Previous)])
    })
}

fn map(item: &Item, folder: &Path) -> Result<Map, Problem> {
    let mut table = item.table()?;
    let file = table.read("file", Item::word)?;
    let (source, query) = (table.read("source", Item::word)?, table.read("query", Item::word)?);
    let refresh = table.read("refresh", Item::duration)?;
    table.finish()?;
    match (file, source, query) {
        (Some(_), None, None) if refresh.is_some() => {
            Err(item.problem("a `file` is watched, so it takes no `refresh`"))
        }
        (Some(file), None, None) => Ok(Map::file(folder.join(file))),
        (None, Some(source), Some(query)) => Ok(refresh.into_iter().fold(Map::query(source, query), Map::refresh)),
        _ => Err(item.problem("give either a `file`, or a `source` and a `query`")),
    }
}
