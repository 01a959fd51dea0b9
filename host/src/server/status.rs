//! The servers behind a source, for people to read.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use serde::Serialize;

use super::connector::Connector;
use super::health::{Health, Standing};
use super::link::Link;
use super::state::Problem;
use super::succession::Permission;
use crate::engine::{Method, Sharing};
use crate::pool::Pool;
use crate::sync::lock;

/// One of the servers that a source's address has led to.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ServerStatus {
    /// What it calls itself, as `host:port`.
    pub name: String,
    /// The host and port through which it was reached.
    pub address: String,
    /// `primary`, `replica`, `read-only` (a primary that takes no writes), `replaced` or `unknown`.
    pub role: &'static str,
    /// Whether it takes this source's queries.
    pub ready: bool,
    /// How far behind the primary it is.
    pub lag_ms: Option<u32>,
    /// How that is known: `wal`, `marker`, `subscription`, `gtid`, `galera`, `reported`, `assumed`,
    /// `same-server`, or `window` where it is not.
    pub method: Option<&'static str>,
    /// The source's open connections to it.
    pub connections: usize,
    /// Why it is not ready, or a caveat if it is.
    pub note: Option<String>,
}

/// A source's servers, and what follows from them for the source.
pub(crate) struct Report {
    pub(crate) servers: Vec<ServerStatus>,
    pub(crate) is_ready: bool,
    pub(crate) note: Option<String>,
}

/// `health` is a replica's.
pub(crate) fn report(pool: &Pool, health: Option<&Health>, max_lag: Duration) -> Report {
    let connector = Connector::of(pool);
    let servers: Vec<ServerStatus> = match health {
        Some(health) => {
            let standings = health.0.load();
            standings
                .servers
                .iter()
                .filter_map(|standing| of_replica(standing, max_lag, standings.is_current))
                .collect()
        }
        None => connector.links().iter().filter_map(|link| of_primary(link, connector.endpoints.len() == 1)).collect(),
    };
    let best = servers.iter().find(|server| server.ready);
    let failure = connector
        .endpoints
        .iter()
        .find_map(|endpoint| Some(format!("it cannot be reached at {}: {}", endpoint.host, endpoint.failure()?)));
    let note = match best {
        Some(best) => best.note.clone(),
        None => (connector.objection().or_else(|| servers.iter().find_map(|server| server.note.clone())).or(failure))
            .or_else(|| {
                Some(
                    if servers.is_empty() { "it has not been reached yet" } else { "it has not been probed yet" }
                        .into(),
                )
            }),
    };
    Report { is_ready: best.is_some(), note, servers }
}

fn of_link(link: &Link, role: &'static str, ready: bool, note: Option<String>) -> ServerStatus {
    let pooler = match link.sharing {
        Sharing::Direct | Sharing::Session => None,
        Sharing::Transaction => Some("it is behind a pooler in transaction mode, so nothing is set on its sessions"),
        Sharing::TransactionUnprepared => Some(
            "it is behind a pooler in transaction mode that loses prepared statements, so nothing is set on its \
             sessions, and a query with parameters takes a transaction",
        ),
    };
    ServerStatus {
        name: link.server.name.clone(),
        address: link.endpoint.host.port.map_or_else(|| link.server.name.clone(), |_| link.endpoint.host.to_string()),
        role,
        ready,
        lag_ms: None,
        method: None,
        connections: link.connections.load(Relaxed) as usize,
        note: note.into_iter().chain(pooler.map(str::to_owned)).reduce(|one, other| format!("{one}; {other}")),
    }
}

/// Nothing for a server that was only looked at in a search among several hosts.
fn of_primary(link: &Arc<Link>, has_one_host: bool) -> Option<ServerStatus> {
    let (permission, is_held) = (link.permission(), link.connections.load(Relaxed) > 0);
    let writers = link.succession.as_ref().map(|succession| lock(&succession.record).writers.clone());
    let writer = writers.iter().flatten().find(|writer| Arc::ptr_eq(&writer.server, &link.server));
    let is_refused = writers.is_some() && writer.is_none() && !is_held;
    let is_read_only = link.server.facts().is_some_and(|facts| facts.is_read_only);
    let role = match permission {
        _ if is_refused && !(has_one_host && link.misses.load(Relaxed) == 0) => return None,
        _ if is_refused && is_read_only => {
            return Some(of_link(link, "read-only", false, Some("its address leads to a read-only server".into())));
        }
        _ if is_refused => {
            let note = "its address leads to a primary that has been replaced";
            return Some(of_link(link, "replaced", false, Some(note.into())));
        }
        Permission::Anything | Permission::Reads if writer.is_none_or(|writer| writer.is_read_only) => "read-only",
        Permission::Anything | Permission::Reads => "primary",
        Permission::Finish | Permission::Nothing | Permission::Superseded | Permission::Replaced => "replaced",
    };
    // A probe's last word counts only while it is being probed, or could not be reached since.
    let is_watched = lock(&link.server.demand).any.is_within(Duration::from_secs(2));
    let problem =
        link.server.problem().filter(|_| is_watched).map(|(Problem::Down(cause) | Problem::Refused(cause))| cause);
    let failure = link.endpoint.failure().filter(|_| !is_held).map(|cause| format!("it cannot be reached: {cause}"));
    let is_left = !is_held && link.misses.load(Relaxed) > 0;
    let fault = problem.or(failure).or(is_left.then(|| "its address now leads to another server".into()));
    let has_rivals = writers.iter().flatten().filter(|writer| !writer.facts.has_peers).count() > 1;
    let caveat = has_rivals
        .then(|| "its address leads to several writable servers, and a read on one can miss a write on another".into());
    Some(of_link(link, role, permission == Permission::Anything && fault.is_none(), fault.or(caveat)))
}

fn of_replica(standing: &Standing, max_lag: Duration, is_current: bool) -> Option<ServerStatus> {
    let (link, ready) = (standing.link.as_ref()?, standing.is_ready(max_lag));
    let is_judged = standing.is_measured();
    let role = match (standing.method, link.server.facts()) {
        (Some(Method::SameServer), _) => "primary",
        _ if is_judged => "replica",
        (_, Some(facts)) if link.server.problem().is_none() => {
            if facts.is_read_only || facts.is_subscriber {
                "replica"
            } else {
                "primary"
            }
        }
        _ => "unknown",
    };
    let note = match (is_judged && !ready, is_current) {
        (true, _) => Some(format!("it is more than {} behind", humantime::format_duration(max_lag))),
        (false, false) if ready => Some("its group is idle, so it is not probed".into()),
        _ => standing.note.clone(),
    };
    let (lag_ms, method) = (standing.lag_ms().filter(|_| is_current), standing.method.map(Method::as_str));
    Some(ServerStatus { lag_ms, method, ..of_link(link, role, ready, note) })
}
