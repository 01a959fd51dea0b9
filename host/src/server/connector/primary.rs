//! Finds the primary among a source's hosts.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use sqlx::Error;
use tokio::time::{Instant, timeout, timeout_at};

use super::{Connector, HOST_TIMEOUT, Reached};
use crate::clock::Moment;
use crate::engine::{Observation, Wants};
use crate::pool::NoServer;
use crate::server::election::{Candidate, Rules};
use crate::server::link::Link;
use crate::server::state::INTERVAL;
use crate::server::succession::{Permission, Succession, Writer};
use crate::sync::lock;

/// How long the others are waited for, once a writable one has answered.
const STRAGGLER_TIMEOUT: Duration = Duration::from_millis(300);

impl Connector {
    /// Connects to the primary. With `is_in_doubt`, every host is asked even if the usual one is writable.
    pub(in crate::server) async fn reach_primary(
        &self,
        succession: &Succession,
        retry_for: Duration,
        is_in_doubt: bool,
    ) -> Result<Reached, Error> {
        if let [only] = &self.endpoints[..] {
            let reached = self.dial(only, retry_for).await?;
            return if is_in_use(&reached, succession) {
                Ok(reached)
            } else {
                self.elect(succession, vec![reached]).await
            };
        }
        let usual = async || {
            let head = lock(&succession.record).writers.first().cloned().filter(|_| !is_in_doubt)?;
            let endpoint = self.endpoints.iter().find(|endpoint| endpoint.host == head.host)?;
            (succession.permission(&head.server) == Permission::Anything).then_some(())?;
            let reached = timeout(HOST_TIMEOUT, self.dial(endpoint, INTERVAL)).await.ok()?.ok()?;
            Some(reached).filter(|reached| reached.is_writable() && is_in_use(reached, succession))
        };
        let began = self.servers.epoch();
        if let Some(reached) = usual().await {
            return Ok(reached);
        }
        let queued = self.election.try_lock().is_err();
        let mut last_failure = self.election.lock().await;
        if let Some((_, cause)) = last_failure.as_ref().filter(|(when, _)| when.is_within(INTERVAL)) {
            return Err(NoServer(cause.clone()).into());
        }
        if queued || began != self.servers.epoch() {
            // The election that this caller waited for may have settled it.
            drop(last_failure);
            if let Some(reached) = usual().await {
                return Ok(reached);
            }
            last_failure = self.election.lock().await;
        }
        let elected = match self.dial_all().await {
            Ok(all) => self.elect(succession, all).await,
            Err(error) => Err(error),
        };
        *last_failure = elected.as_ref().err().and_then(NoServer::of).map(|cause| (Moment::now(), cause.0.clone()));
        elected
    }

    /// Connects to every host at once. If none answers, the error is the first one's.
    async fn dial_all(&self) -> Result<Vec<Reached>, Error> {
        let order = self.in_order(|_| true);
        let mut dials = FuturesUnordered::new();
        for (rank, endpoint) in order.iter().enumerate() {
            dials.push(async move { (rank, self.dial(endpoint, INTERVAL).await) });
        }
        let (mut answers, mut deadline) = (Vec::new(), None::<Instant>);
        loop {
            let next = match deadline {
                Some(deadline) => timeout_at(deadline, dials.next()).await.ok().flatten(),
                None => dials.next().await,
            };
            let Some((rank, answer)) = next else { break };
            let patience =
                if answer.as_ref().is_ok_and(Reached::is_writable) { STRAGGLER_TIMEOUT } else { 2 * HOST_TIMEOUT };
            if answer.is_ok() {
                deadline = Some(deadline.map_or(Instant::now() + patience, |old| old.min(Instant::now() + patience)));
            }
            answers.push((rank, answer));
        }
        answers.sort_by_key(|(rank, _)| *rank);
        let (reached, failed): (Vec<_>, Vec<_>) =
            answers.into_iter().map(|(_, answer)| answer).partition(Result::is_ok);
        if reached.is_empty() { failed } else { reached }.into_iter().collect()
    }

    async fn elect(&self, succession: &Succession, mut all: Vec<Reached>) -> Result<Reached, Error> {
        let head = lock(&succession.record).writers.first().map(|head| Arc::clone(&head.server));
        let may_reuse = head.is_none() && all.len() == 1;
        let candidates =
            futures_util::future::join_all(all.iter_mut().map(|reached| candidate(reached, may_reuse))).await;
        let mut kept = candidates.iter().map(Result::is_ok);
        all.retain(|_| kept.next() == Some(true));
        let candidates: Vec<Candidate> = match all.is_empty() {
            true => candidates.into_iter().collect::<Result<_, _>>()?,
            false => candidates.into_iter().flatten().collect(),
        };
        let is_held = |link: &Arc<Link>| {
            head.as_ref().is_some_and(|head| Arc::ptr_eq(head, &link.server)) && link.connections.load(Relaxed) > 0
        };
        let rules = Rules {
            follows_primary: self.spec.source.follow_primary,
            allows_read_only: self.spec.address.wanted_role.allows(false),
            is_old_gone: !self.links().iter().any(is_held),
            has_several_hosts: self.endpoints.len() > 1,
            has_first_host_answered: all.iter().any(|reached| Arc::ptr_eq(&reached.link.endpoint, &self.endpoints[0])),
        };
        let elected = succession.elect(&candidates, rules);
        all.iter().for_each(|reached| reached.link.forget_permission());
        Ok(all.swap_remove(elected.map_err(NoServer)?))
    }
}

/// Whether a connection has reached a server that writes go to already, in the role that it had.
fn is_in_use(reached: &Reached, succession: &Succession) -> bool {
    let is_it = |writer: &Writer| {
        Arc::ptr_eq(&writer.server, &reached.link.server) && writer.is_read_only != reached.is_writable()
    };
    let is_writer = lock(&succession.record).writers.iter().any(is_it);
    is_writer && reached.link.permission() == Permission::Anything
}

/// With `may_reuse`, what the server last told another source will do.
async fn candidate(reached: &mut Reached, may_reuse: bool) -> Result<Candidate, Error> {
    let is_read_only = !reached.is_writable();
    let Link { server, endpoint, database, .. } = &*reached.link;
    let unasked = || Observation::unasked(&server.run, is_read_only);
    let facts = match server.facts().filter(|facts| may_reuse && !facts.is_read_only && !is_read_only) {
        _ if reached.connection.greeting().is_none() => Arc::new(unasked()),
        Some(facts) => facts,
        None => {
            let mut facts = match endpoint.engine.observe(&mut *reached.connection, None, Wants::default()).await {
                Err(error) if endpoint.engine.classify(&error).ends_connection() => return Err(error),
                facts => facts.unwrap_or_else(|_| unasked()),
            };
            // A replica's login may be told what this one is not.
            if let Some((_, probed)) =
                server.current().filter(|(_, probed)| facts.is_limited && probed.is_read_only == facts.is_read_only)
            {
                facts.upstream = probed.upstream;
            }
            Arc::clone(lock(&server.heard).facts.insert(Arc::new(facts)))
        }
    };
    let writer = Writer {
        server: Arc::clone(server),
        facts,
        host: endpoint.host.clone(),
        database: database.clone(),
        is_read_only,
    };
    Ok(Candidate { writer, is_own: endpoint.is_own })
}
