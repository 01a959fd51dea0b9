//! `pointsman check`

mod policy;

use std::collections::BTreeSet;

use anyhow::{Result, anyhow, bail};
use clap::Args;
use pointsman::internals::Offline;
use pointsman::{Dialect, MapStatus, ServerStatus, SourceStatus};
use serde_json::{Value, json};

use crate::output::{count, printable, say, table};
use crate::{ConfigFile, usage};

/// What connecting to a source showed: its servers, and a caveat or why it cannot be used.
type Checked = (Vec<ServerStatus>, Result<Option<String>, String>);

#[derive(Args)]
pub(crate) struct Options {
    #[command(flatten)]
    file: ConfigFile,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Connect to each source, probe each replica, and try the queries of the catalog and the maps
    #[arg(long)]
    connect: bool,
}

pub(crate) async fn run(options: Options) -> Result<()> {
    let offline = Offline::from_file(&options.file.config).await?;
    let suggestions = offline.sources.iter().filter_map(|source| suggest_replica(source, &offline));
    let mut warnings: Vec<String> =
        offline.warnings.iter().cloned().chain(suggestions).chain(policy::warnings(&offline)).collect();
    let warn = |warning: &String| eprintln!("warning: {}", printable(warning));
    warnings.iter().for_each(warn);

    let mut checks = Vec::new();
    for some in offline.sources.chunks(16) {
        let check =
            async |source: &SourceStatus| if options.connect { Some(offline.connect(&source.key).await) } else { None };
        checks.extend(futures_util::future::join_all(some.iter().map(check)).await);
    }
    let is_usable = options.connect && checks.iter().flatten().all(|(_, check)| check.is_ok());
    let catalog = if is_usable { offline.try_catalog().await } else { Ok(Vec::new()) };
    let of_catalog = catalog.iter().flatten().map(|warning| format!("the catalog: {warning}"));
    warnings.extend(tenancy_warnings(&offline, &checks).chain(of_catalog).inspect(warn));
    let maps = offline.map_statuses(is_usable).await;
    say(if options.json {
        format!("{:#}", as_json(&offline, &checks, &maps, &warnings))
    } else {
        as_table(&offline, &checks, &maps)
    })?;
    let failed = offline
        .sources
        .iter()
        .zip(&checks)
        .filter_map(|(source, check)| Some(format!("{}: {}", source.key, check.as_ref()?.1.as_ref().err()?)));
    let failed: Vec<String> = failed.collect();
    if !failed.is_empty() {
        bail!("{} cannot be used\n{}", count(failed.len() as u64, "source"), failed.join("\n"));
    }
    if let Some((name, cause)) = maps.iter().find_map(|map| Some((&map.name, map.error.as_ref()?))) {
        return Err(usage(format!("the map {name:?} cannot be loaded: {cause}")));
    }
    catalog.map(drop).map_err(|cause| anyhow!("the catalog cannot be used: {cause}"))
}

/// The caveats of the sources that are within others, each once.
fn tenancy_warnings<'a>(offline: &'a Offline, checks: &'a [Option<Checked>]) -> impl Iterator<Item = String> {
    let mut seen = BTreeSet::new();
    offline.sources.iter().zip(checks).filter_map(move |(source, check)| {
        let caveat = check.as_ref()?.1.as_ref().ok()?.as_ref().filter(|_| source.within.is_some())?;
        seen.insert(caveat).then(|| format!("source {:?}: {caveat}", source.key))
    })
}

fn suggest_replica(source: &SourceStatus, offline: &Offline) -> Option<String> {
    let key = source.key.to_lowercase();
    let sounds_like_one = ["replica", "slave", "standby", "secondary", "read"].iter().any(|word| key.contains(word));
    let default = offline.default.as_ref().filter(|default| **default != source.key)?;
    (sounds_like_one && source.replica_of.is_none() && source.within.is_none() && source.tenant.is_none()).then(|| {
        format!("source {:?} is named like a replica, and is a primary that can take writes: if it is one, add `replica_of = {default:?}`", source.key)
    })
}

fn as_json(offline: &Offline, checks: &[Option<Checked>], maps: &[MapStatus], warnings: &[String]) -> Value {
    let describe = |(source, check): (&SourceStatus, &Option<Checked>)| {
        let mut entry = json!({
            "key": source.key,
            "dialect": source.dialect,
            "host": source.host,
            "port": source.port,
            "database": source.database,
            "username": source.username,
            "replica_of": source.replica_of,
            "within": source.within,
            "schema": source.schema,
            "role": source.role,
            "pool_max": source.pool_max,
            "tenant": source.tenant,
            "origin": source.origin,
        });
        if let Some((servers, check)) = check {
            entry["servers"] = json!(servers);
            entry["usable"] = check.is_ok().into();
            entry["note"] = check.clone().unwrap_or_else(Some).into();
        }
        entry
    };
    json!({
        "default": offline.default,
        "sources": offline.sources.iter().zip(checks).map(describe).collect::<Value>(),
        "removed": offline.removed,
        "policy": {
            "name": offline.policy_name,
            "sha256": offline.policy_sha256,
            "origin": if offline.is_policy_stored { "run-time" } else { "configuration" },
        },
        "maps": maps,
        "profiles": offline.profiles,
        "warnings": warnings,
    })
}

fn as_table(offline: &Offline, checks: &[Option<Checked>], maps: &[MapStatus]) -> String {
    let row = |(source, check): (&SourceStatus, &Option<Checked>)| {
        let role = match (&source.replica_of, &source.tenant) {
            (Some(primary), _) => format!("replica of {primary}"),
            (None, Some(_)) => "tenant".into(),
            _ if offline.default.as_ref() == Some(&source.key) => "default".into(),
            _ => "primary".into(),
        };
        let role = source.within.iter().fold(role, |role, parent| format!("{role} within {parent}"));
        let database = source.database.clone().unwrap_or_default();
        let place = match (&source.host, source.port) {
            (host, Some(port)) => format!("{}:{port}/{database}", host.as_deref().unwrap_or("localhost")),
            _ if database.is_empty() => "in memory".into(),
            _ => database,
        };
        let place = match &source.schema[..] {
            schemas if schemas.is_empty() || source.dialect == Dialect::MySql => place,
            schemas => format!("{place}, schema {}", schemas.join(",")),
        };
        let login = source.username.iter().chain(&source.role).cloned().collect::<Vec<_>>().join(" as ");
        let stored = (source.origin == "run-time").then(|| "stored run-time change".to_owned());
        let checked = check.as_ref().map(|(_, check)| match check {
            Ok(None) => "ok".into(),
            Ok(Some(caveat)) => format!("ok, but {caveat}"),
            Err(_) => "FAILED".into(),
        });
        let notes = checked.into_iter().chain(stored).collect::<Vec<String>>().join("; ");
        vec![source.key.clone(), role, source.dialect.to_string(), place, login, source.pool_max.to_string(), notes]
    };
    let mut lines = vec![
        table(
            &["source", "role", "engine", "database", "login", "pool", ""],
            offline.sources.iter().zip(checks).map(row),
        ),
        String::new(),
    ];
    lines.extend(servers_table(offline, checks).into_iter().flat_map(|table| [table, String::new()]));
    lines.extend(
        offline
            .removed
            .iter()
            .map(|key| format!("{key:?} is in the file, and was removed by a stored run-time change.")),
    );
    lines.extend((!offline.profiles.is_empty()).then(|| format!("Spring profiles: {}", offline.profiles.join(", "))));
    lines.extend(offline.has_catalog.then(|| "Other keys are looked up in the catalog.".to_owned()));
    lines.extend(maps.iter().map(|map| {
        let size = match (map.entries, &map.error) {
            (Some(entries), _) => count(entries as u64, "key"),
            (None, Some(_)) => "FAILED".into(),
            (None, None) => "not run without --connect".into(),
        };
        printable(&format!("Map {}: {}, {size}", map.name, map.origin))
    }));
    let stored = if offline.is_policy_stored { ", a stored run-time change" } else { "" };
    lines.push(format!("Policy: {} ({:.12}){stored}", printable(&offline.policy_name), offline.policy_sha256));
    lines.join("\n")
}

/// The servers behind each address. Nothing where there are only files.
fn servers_table(offline: &Offline, checks: &[Option<Checked>]) -> Option<String> {
    let mut rows = Vec::new();
    for (source, check) in offline.sources.iter().zip(checks).filter(|(source, _)| source.port.is_some()) {
        for server in check.iter().flat_map(|(servers, _)| servers) {
            rows.push(vec![
                source.key.clone(),
                server.name.clone(),
                server.role.to_owned(),
                server.lag_ms.map(|lag| format!("{lag} ms")).unwrap_or_default(),
                server.method.unwrap_or_default().to_owned(),
                server.note.clone().filter(|_| !server.ready).unwrap_or_default(),
            ]);
        }
    }
    (!rows.is_empty()).then(|| table(&["source", "server", "role", "lag", "measured by", ""], rows))
}
