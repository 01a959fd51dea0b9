//! Opens one source's connections, and finds out which server each has reached.

use std::any::Any;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use sqlx::Error;
use tokio::time::{Instant, timeout, timeout_at};

use super::election::{Candidate, Rules};
use super::endpoint::Endpoint;
use super::link::{Link, Session};
use super::registry::{Servers, Turn};
use super::state::INTERVAL;
use super::succession::{Permission, Succession, Writer};
use crate::clock::Moment;
use crate::config::{Host, Spec};
use crate::engine::{Connection, Engine, Failure, Observation, Wants};
use crate::pool::{Budget, Connect, NoServer, Pool, Tie};
use crate::sync::lock;

/// How long one of several hosts is waited for, before the others are tried.
const HOST_TIMEOUT: Duration = Duration::from_secs(1);
/// How long the others are waited for, once a writable one has answered.
const STRAGGLER_TIMEOUT: Duration = Duration::from_millis(300);
/// A link with no connection is dropped once this many in a row have gone elsewhere.
const MAX_MISSES: u32 = 8;

pub(crate) struct Connector {
    pub(super) spec: Arc<Spec>,
    servers: Arc<Servers>,
    pub(super) endpoints: Vec<Arc<Endpoint>>,
    /// One for each endpoint.
    pub(super) turns: Vec<Arc<Turn>>,
    /// The index of the endpoint that gave the last connection.
    usual: AtomicUsize,
    links: Mutex<Vec<Arc<Link>>>,
    /// Absent for a replica, and for a source that asks for a standby.
    pub(super) succession: Option<Arc<Succession>>,
    /// Held during an election among several hosts, with the last one's failure.
    election: tokio::sync::Mutex<Option<(Moment, String)>>,
}

pub(super) struct Reached {
    pub(super) connection: Box<dyn Connection>,
    pub(super) link: Arc<Link>,
}

impl Reached {
    fn is_writable(&self) -> bool {
        self.connection.greeting().is_none_or(|greeting| greeting.is_writable)
    }
}

impl Servers {
    /// A pool for a source. It connects to nothing yet. If `before` led to the same place, what it
    /// knew of the primaries there carries over.
    pub(crate) fn pool(
        self: &Arc<Self>,
        key: Arc<str>,
        spec: Arc<Spec>,
        budget: Option<Arc<Budget>>,
        before: Option<&Pool>,
    ) -> Result<Arc<Pool>, String> {
        let connector = Connector::new(self, Some(Arc::clone(&key)), &spec, before)?;
        Ok(Pool::new(key, spec, Arc::new(connector), budget))
    }

    /// The same for the fleet's store.
    #[cfg(feature = "postgres")]
    pub(crate) fn store_pool(
        self: &Arc<Self>,
        key: &str,
        spec: Arc<Spec>,
        before: Option<&Pool>,
    ) -> Result<Arc<Pool>, String> {
        let connector = Connector::new(self, None, &spec, before)?;
        Ok(Pool::new(key.into(), spec, Arc::new(connector), None))
    }
}

impl Connector {
    fn new(
        servers: &Arc<Servers>,
        key: Option<Arc<str>>,
        spec: &Arc<Spec>,
        before: Option<&Pool>,
    ) -> Result<Self, String> {
        let own = spec.address.hosts().into_iter().map(|host| (host, true));
        let hosts = own.chain(spec.other_hosts.iter().map(|host| (host.clone(), false)));
        let endpoints: Vec<_> =
            hosts.map(|(host, is_own)| Endpoint::new(spec, host, is_own)).collect::<Result<_, _>>()?;
        let kept =
            before.filter(|before| before.spec.leads_like(spec)).and_then(|before| Self::of(before).succession.clone());
        let new = || Succession {
            key,
            address: spec.address.hosts(),
            servers: Arc::clone(servers),
            record: Mutex::default(),
        };
        let writes = !spec.is_replica() && spec.address.wanted_role.prefers(true);
        Ok(Self {
            spec: Arc::clone(spec),
            servers: Arc::clone(servers),
            turns: endpoints.iter().map(|endpoint| servers.turn(endpoint.login)).collect(),
            endpoints,
            usual: AtomicUsize::new(0),
            links: Mutex::default(),
            succession: writes.then(|| kept.unwrap_or_else(|| Arc::new(new()))),
            election: tokio::sync::Mutex::default(),
        })
    }

    /// # Panics
    /// For a pool that [`Servers`] has not made.
    pub(crate) fn of(pool: &Pool) -> &Self {
        (&*pool.connector as &dyn Any).downcast_ref().expect("every pool has a `Connector`")
    }

    /// Why writes cannot go to the primary, if the last that was seen of it says so.
    pub(crate) fn objection(&self) -> Option<String> {
        self.succession.as_ref()?.objection()
    }

    /// On an operator's word, forgets which of its servers have been replaced.
    pub(crate) fn lift(&self) {
        self.succession.iter().for_each(|succession| succession.lift());
    }

    /// Says which hosts its replicas had when the router started.
    pub(crate) fn note_first_replicas(&self, hosts: Vec<Host>) {
        if let Some(succession) = &self.succession {
            lock(&succession.record).first_replicas = hosts;
        }
    }

    pub(super) fn links(&self) -> Vec<Arc<Link>> {
        lock(&self.links).clone()
    }

    pub(super) fn forget_links(&self, is_forgotten: impl Fn(&Link) -> bool) {
        lock(&self.links).retain(|link| !is_forgotten(link));
    }

    /// Connects to one host.
    pub(super) async fn dial(&self, endpoint: &Arc<Endpoint>, retry_for: Duration) -> Result<Reached, Error> {
        let connection = endpoint.engine.open(retry_for).await.inspect_err(|error| {
            if endpoint.engine.classify(error) != Failure::Full {
                endpoint.note_attempt(Some(endpoint.describe(error)));
            }
        })?;
        let server = match connection.greeting() {
            Some(greeting) => self.servers.server(&greeting.run, &greeting.name),
            None => {
                let file = endpoint.spec.address.database.clone().filter(|_| endpoint.host.port.is_none());
                self.servers.server(&endpoint.login.to_string(), &file.unwrap_or_else(|| endpoint.host.to_string()))
            }
        };
        server.note_answer();
        let mut links = lock(&self.links);
        let mut found = None;
        for link in links.iter().filter(|link| Arc::ptr_eq(&link.endpoint, endpoint)) {
            let is_it = Arc::ptr_eq(&link.server, &server)
                && link.sharing == connection.greeting().map(|greeting| greeting.sharing).unwrap_or_default();
            link.misses.store(if is_it { 0 } else { link.misses.load(Relaxed).saturating_add(1) }, Relaxed);
            found = found.or(is_it.then(|| Arc::clone(link)));
        }
        let link = found.unwrap_or_else(|| {
            let link =
                Arc::new(Link::new(server, Arc::clone(endpoint), connection.greeting(), self.succession.clone()));
            links.push(Arc::clone(&link));
            link
        });
        link.reached.touch();
        endpoint.note_attempt(None);
        Ok(Reached { connection, link })
    }

    /// Connects to the primary. With `is_in_doubt`, every host is asked even if the usual one is writable.
    pub(super) async fn reach_primary(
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
        };
        let elected = succession.elect(&candidates, rules);
        all.iter().for_each(|reached| reached.link.forget_permission());
        Ok(all.swap_remove(elected.map_err(NoServer)?))
    }

    /// Connects to the first host that has a server of the wanted role.
    async fn reach_any(&self, retry_for: Duration) -> Result<Reached, Error> {
        if let [only] = &self.endpoints[..] {
            return self.dial(only, retry_for).await;
        }
        let (links, wanted) = (self.links(), self.spec.address.wanted_role);
        let is_linked = |endpoint: &Arc<Endpoint>| links.iter().any(|link| Arc::ptr_eq(&link.endpoint, endpoint));
        let mut order = self.in_order(|endpoint| endpoint.is_own || is_linked(endpoint));
        order.sort_by_key(|endpoint| (endpoint.failure().is_some(), !lock(&endpoint.attempts).is_ready));
        let (mut fallback, mut failure) = (None, None);
        for (index, endpoint) in order.iter().enumerate() {
            let limit = if index + 1 < order.len() { 2 * HOST_TIMEOUT } else { self.spec.source.pool.acquire_timeout };
            let silence = || std::io::Error::from(std::io::ErrorKind::TimedOut).into();
            match timeout(limit, self.dial(endpoint, INTERVAL)).await.unwrap_or_else(|_| Err(silence())) {
                Ok(reached) if wanted.prefers(reached.is_writable()) => return Ok(reached),
                Ok(reached) if wanted.allows(reached.is_writable()) => fallback = fallback.or(Some(reached)),
                Ok(_) => failure = Some(NoServer("none of its hosts has the role that its URL asks for".into()).into()),
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        fallback.ok_or_else(|| failure.unwrap_or(Error::PoolClosed))
    }

    fn in_order(&self, is_wanted: impl Fn(&Arc<Endpoint>) -> bool) -> Vec<Arc<Endpoint>> {
        let mut order: Vec<_> = self.endpoints.iter().filter(|endpoint| is_wanted(endpoint)).cloned().collect();
        if self.spec.address.is_balanced {
            fastrand::shuffle(&mut order);
        }
        order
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

#[async_trait]
impl Connect for Connector {
    fn engine(&self) -> &dyn Engine {
        &*self.endpoints[self.usual.load(Relaxed)].engine
    }

    async fn connect(&self, retry_for: Duration) -> Result<(Box<dyn Connection>, Arc<dyn Tie>), Error> {
        let Reached { connection, link } = match &self.succession {
            Some(succession) => self.reach_primary(succession, retry_for, false).await?,
            None => self.reach_any(retry_for).await?,
        };
        let index = self.endpoints.iter().position(|endpoint| Arc::ptr_eq(endpoint, &link.endpoint));
        self.usual.store(index.unwrap_or(0), Relaxed);
        let session = Session::new(link, &*connection);
        Ok((connection, session))
    }

    fn maintain(&self) {
        let is_left = |link: &Link| {
            let misses = link.misses.load(Relaxed);
            link.connections.load(Relaxed) == 0 && (misses >= MAX_MISSES || (misses > 0 && !link.server.is_probed()))
        };
        self.forget_links(is_left);
        if let Some(succession) = &self.succession {
            let links = self.links();
            let is_held = |writer: &Writer| {
                links.iter().any(|link| Arc::ptr_eq(&link.server, &writer.server) && link.connections.load(Relaxed) > 0)
            };
            succession.drop_peers(&mut lock(&succession.record), |writer| !is_held(writer));
        }
    }

    fn retire(&self) {
        self.endpoints.iter().for_each(|endpoint| endpoint.is_retired.store(true, Relaxed));
    }
}

impl Drop for Connector {
    fn drop(&mut self) {
        self.retire();
    }
}
