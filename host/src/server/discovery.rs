//! Connects where no query has asked to: to find a source's servers, and to give their probes a connection.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use sqlx::Error;
use tokio::sync::Notify;

use super::backoff::Backoff;
use super::connector::{Connector, MAX_MISSES, Reached};
use super::endpoint::Endpoint;
use super::link::Link;
use super::registry::Pace;
use super::session::ServerSession;
use super::state::{ANSWER_TIMEOUT, INTERVAL, Problem};
use crate::clock::Moment;
use crate::engine::{Failure, Sharing};
use crate::pool::{NoServer, Pool};
use crate::sync::lock;

#[derive(Clone)]
pub(super) enum Discovery {
    /// No server of it is known.
    FindServer,
    /// This link's server has no probe.
    ConnectProbe(Arc<Link>),
    /// Its servers are of no use, and the address may lead to another by now.
    Recheck,
}

/// Starts a discovery on the endpoint at `index`, unless one is under way or has just failed. A primary
/// chooses its own endpoint. `done` is told at the end.
pub(super) fn start(pool: &Arc<Pool>, index: usize, discovery: Discovery, done: &Arc<Notify>) {
    let connector = Connector::of(pool);
    let is_pointless = |pace: tokio::sync::MutexGuard<Pace>| !pace.search.is_due() || !pace.backoff.is_due();
    if matches!(discovery, Discovery::Recheck) && connector.turns[index].try_lock().map_or(true, is_pointless) {
        return;
    }
    let mut attempts = lock(&connector.endpoints[index].attempts);
    if attempts.backoff.is_due() && !std::mem::replace(&mut attempts.is_under_way, true) {
        let (pool, done, _runtime) = (Arc::clone(pool), Arc::clone(done), connector.servers.enter_runtime());
        tokio::spawn(async move {
            run(&pool, index, discovery).await;
            lock(&Connector::of(&pool).endpoints[index].attempts).is_under_way = false;
            done.notify_one();
        });
    }
}

pub(super) async fn run(pool: &Arc<Pool>, index: usize, discovery: Discovery) {
    let connector = Connector::of(pool);
    let (endpoint, mut pace) = (&connector.endpoints[index], connector.turns[index].lock().await);
    let database = &endpoint.spec.address.database;
    let target = match &discovery {
        // Another source has seen to it meanwhile.
        Discovery::ConnectProbe(link) if link.server.is_probed() => return,
        Discovery::ConnectProbe(link) => Some(link),
        _ if pool.is_retired() => return,
        Discovery::FindServer if pace.found.get(database).is_some_and(|found| connector.copy_link(found)) => {
            return;
        }
        _ => None,
    };
    let (began, known) = (Moment::now(), connector.links());
    let spans_hosts = connector.succession.is_some() && connector.endpoints.len() > 1;
    let (cause, is_unanswered) = match pace.failure.clone().filter(|_| !pace.backoff.is_due() && !spans_hosts) {
        Some((cause, is_unanswered)) => {
            endpoint.note_attempt(Some(cause.clone()));
            lock(&endpoint.attempts).backoff.after_outage();
            (cause, is_unanswered)
        }
        None => match pool.in_time(reach(connector, endpoint, matches!(discovery, Discovery::Recheck))).await {
            Ok(Reached { connection, link }) => {
                let is_news = !link.server.is_probed() || !known.iter().any(|old| Arc::ptr_eq(old, &link));
                (pace.failure, pace.backoff) = (None, Backoff::default());
                if is_news {
                    pace.search = Backoff::default();
                } else if matches!(discovery, Discovery::Recheck) {
                    pace.search.after_search();
                }
                pace.found.insert(database.clone(), link.found());
                link.server.offer(&link.endpoint, connection).await;
                let is_missed = target.is_some_and(|target| !target.server.is_probed());
                let backoff = &mut lock(&endpoint.attempts).backoff;
                if is_missed {
                    backoff.after_outage()
                } else {
                    *backoff = Backoff::default()
                }
                // Behind a load balancer, reaching another server does not mean that the address has left this one.
                let is_elsewhere =
                    target.is_some_and(|target| !Arc::ptr_eq(&target.server, &link.server) && has_left(target));
                ("its address now leads to another server".to_owned(), is_elsewhere)
            }
            Err(error) => {
                note_failure(endpoint, &mut pace, &error, spans_hosts, target.is_some_and(|link| has_left(link)))
            }
        },
    };
    drop(pace);
    if let Some(link) = target.filter(|link| !link.server.is_probed()) {
        supply_from_pool(pool, link, began, cause, is_unanswered).await;
    }
}

async fn reach(connector: &Connector, endpoint: &Arc<Endpoint>, is_in_doubt: bool) -> Result<Reached, Error> {
    match &connector.succession {
        Some(succession) => connector.reach_primary(succession, INTERVAL, is_in_doubt).await,
        None => connector.dial(endpoint, INTERVAL).await,
    }
}

/// Whether an address that leads elsewhere has left this server, and is not just sharing connections out.
fn has_left(link: &Link) -> bool {
    let is_sole_primary = link.succession.is_some() && link.server.facts().is_none_or(|facts| !facts.has_peers);
    is_sole_primary || link.misses.load(Relaxed) >= MAX_MISSES
}

/// The cause, and whether it was that no server answered.
fn note_failure(
    endpoint: &Endpoint,
    pace: &mut Pace,
    error: &Error,
    spans_hosts: bool,
    has_left: bool,
) -> (String, bool) {
    let (cause, failure) = (endpoint.describe(error), endpoint.engine.classify(error));
    let is_unanswered = matches!(error, Error::Io(error) if !is_local(error));
    let is_elsewhere = NoServer::of(error).is_some();
    let is_outage = matches!(error, Error::Io(_)) || is_elsewhere || failure.is_transient();
    let back_off = |backoff: &mut Backoff| if is_outage { backoff.after_outage() } else { backoff.after_refusal() };
    back_off(&mut lock(&endpoint.attempts).backoff);
    if failure != Failure::Full && !is_elsewhere {
        endpoint.note_attempt(Some(cause.clone()));
    }
    let is_login = endpoint.engine.is_refused_login(error);
    if !spans_hosts && !is_elsewhere && (is_outage || is_login) {
        back_off(&mut pace.backoff);
        pace.failure = Some((cause.clone(), is_unanswered));
    } else {
        pace.search.after_search();
    }
    (cause, is_unanswered || (is_elsewhere && has_left))
}

/// Whether this host could not even ask, as when it is out of descriptors or a TLS file is missing.
fn is_local(error: &std::io::Error) -> bool {
    use std::io::ErrorKind::{AddrNotAvailable, NotFound, OutOfMemory, PermissionDenied};
    const TOO_MANY_OPEN_FILES: [i32; 2] = [23, 24];

    matches!(error.kind(), AddrNotAvailable | NotFound | OutOfMemory | PermissionDenied)
        || (cfg!(unix) && error.raw_os_error().is_some_and(|code| TOO_MANY_OPEN_FILES.contains(&code)))
}

/// No new connection reaches the server, so its probe takes one of the pool's. With none to take,
/// it is judged by the attempt that began at `began`.
async fn supply_from_pool(pool: &Pool, link: &Arc<Link>, began: Moment, cause: String, is_unanswered: bool) {
    let server = &link.server;
    if server.would_take(&link.endpoint)
        && let Some(connection) =
            pool.give_away(|remote| Arc::ptr_eq(&ServerSession::of(remote).link.server, server)).await
    {
        server.offer(&link.endpoint, connection).await;
    }
    if server.is_probed() {
        return;
    }
    // A pooler whose sessions are all busy answers no probe, and still lets a client log in.
    let is_busy_pooler = link.sharing != Sharing::Direct
        && matches!(tokio::time::timeout(ANSWER_TIMEOUT, link.endpoint.log_in()).await, Ok(Ok(())));
    let is_serving =
        pool.last_answered.get() > began && link.misses.load(Relaxed) == 0 && Connector::of(pool).links().len() == 1;
    if is_busy_pooler || is_serving || link.endpoint.is_adopted() {
        server.note_answer();
    } else if is_unanswered {
        server.note_no_answer(began);
    }
    let problem = if is_unanswered { Problem::Down(cause) } else { Problem::Refused(cause) };
    if is_unanswered || link.endpoint.failure().is_some() {
        lock(&server.heard).problem.get_or_insert(problem);
    }
}
