//! Opens one source's connections, and finds out which server each has reached.

mod primary;

use std::any::Any;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use sqlx::Error;
use tokio::time::timeout;

use super::backoff::Backoff;
use super::endpoint::Endpoint;
use super::link::Link;
use super::registry::{Found, Servers, Turn};
use super::session::ServerSession;
use super::state::INTERVAL;
use super::succession::{Reinstatement, Succession, Writer};
use crate::clock::Moment;
use crate::config::{Host, Spec};
use crate::engine::{Connection, Engine, Failure};
use crate::pool::{Budget, Connect, NoServer, Pool, Remote};
use crate::sync::lock;

/// How long one of several hosts is waited for, before the others are tried.
const HOST_TIMEOUT: Duration = Duration::from_secs(1);
/// What one source has found serves others for this long.
const FOUND_GOOD_FOR: Duration = Duration::from_secs(10);
/// An address is taken to have left a server once this many connections in a row have gone elsewhere.
pub(super) const MAX_MISSES: u32 = 8;

pub(crate) struct Connector {
    pub(super) spec: Arc<Spec>,
    pub(super) servers: Arc<Servers>,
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
    pub(crate) fn reinstate_all(&self, scope: Reinstatement) {
        self.succession.iter().for_each(|succession| succession.reinstate_all(scope));
    }

    /// Says which hosts its replicas had when the router started.
    pub(crate) fn note_first_replicas(&self, hosts: Vec<Host>) {
        if let Some(succession) = &self.succession {
            lock(&succession.record).first_replicas = hosts;
        }
    }

    /// Whether any attempt to connect has been made.
    pub(super) fn has_tried(&self) -> bool {
        self.endpoints.iter().any(|endpoint| lock(&endpoint.attempts).has_tried)
    }

    pub(super) fn links(&self) -> Vec<Arc<Link>> {
        lock(&self.links).clone()
    }

    /// The links to the servers that a caller who waits for a connection is waiting on.
    pub(super) fn awaited_links(&self) -> Vec<Arc<Link>> {
        let mut links = self.links();
        links.retain(|link| link.connections.load(Relaxed) > 0 || link.takes_reads());
        links
    }

    /// The name of one of those, if they have all gone silent.
    pub(crate) fn silent_server(&self) -> Option<String> {
        let links = self.awaited_links();
        let first = links.first().filter(|_| links.iter().all(|link| link.server.is_silent()))?;
        Some(first.server.name.clone())
    }

    pub(super) fn forget_links(&self, is_forgotten: impl Fn(&Link) -> bool) {
        lock(&self.links).retain(|link| !is_forgotten(link));
    }

    /// A refused login is tried again at long intervals. A new password in its file should not wait for those.
    fn look_for_new_password(&self) {
        for (endpoint, turn) in self.endpoints.iter().zip(&self.turns) {
            let refused = lock(&endpoint.attempts).refused.clone();
            let Some((login, refused)) = self.spec.address.login.clone().zip(refused) else { continue };
            let (endpoint, turn) = (Arc::clone(endpoint), Arc::clone(turn));
            tokio::spawn(async move {
                if login.current().await.is_ok_and(|current| current != refused) {
                    turn.lock().await.backoff = Backoff::default();
                    let mut attempts = lock(&endpoint.attempts);
                    (attempts.backoff, attempts.refused) = (Backoff::default(), None);
                }
            });
        }
    }

    /// Connects to one host.
    pub(super) async fn dial(&self, endpoint: &Arc<Endpoint>, retry_for: Duration) -> Result<Reached, Error> {
        let connection = endpoint.open(retry_for).await.inspect_err(|error| {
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

    /// Takes over what another source has just found, if a connection of its own would be no different.
    pub(super) fn copy_link(&self, found: &Found) -> bool {
        let ([endpoint], Some(other), Some(server)) =
            (&self.endpoints[..], found.endpoint.upgrade(), found.server.upgrade())
        else {
            return false;
        };
        let (ours, theirs) = (&endpoint.spec, &other.spec);
        let is_alike = (&ours.address, &ours.source.on_connect, ours.source.pooler, ours.is_replica())
            == (&theirs.address, &theirs.source.on_connect, theirs.source.pooler, theirs.is_replica());
        let is_first = !lock(&endpoint.attempts).has_tried && found.when.is_within(FOUND_GOOD_FOR);
        let Some(facts) = server.facts().filter(|_| is_alike && is_first && ours.address.port.is_some()) else {
            return false;
        };
        if let Some(succession) = &self.succession {
            let (server, host, database) = (Arc::clone(&server), endpoint.host.clone(), found.database.clone());
            let is_writable = !facts.is_read_only && found.is_usable;
            if !is_writable || !succession.start_with(Writer { server, facts, host, database, is_read_only: false }) {
                return false;
            }
        }
        let mut links = lock(&self.links);
        if links.is_empty() {
            let mut link = Link::new(server, Arc::clone(endpoint), None, self.succession.clone());
            (link.database, link.sharing) = (found.database.clone(), found.sharing);
            links.push(Arc::new(link));
        }
        endpoint.note_attempt(None);
        true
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

#[async_trait]
impl Connect for Connector {
    fn engine(&self) -> &dyn Engine {
        &*self.endpoints[self.usual.load(Relaxed)].engine
    }

    async fn connect(&self, retry_for: Duration) -> Result<(Box<dyn Connection>, Arc<dyn Remote>), Error> {
        let Reached { connection, link } = match &self.succession {
            Some(succession) => self.reach_primary(succession, retry_for, false).await?,
            None => self.reach_any(retry_for).await?,
        };
        let index = self.endpoints.iter().position(|endpoint| Arc::ptr_eq(endpoint, &link.endpoint));
        self.usual.store(index.unwrap_or(0), Relaxed);
        let is_identified_replica = self.spec.is_replica() && connection.greeting().is_some();
        let running_since = if is_identified_replica { link.server.running_since().await } else { Moment::NEVER };
        let session = ServerSession::new(link, &*connection, running_since);
        Ok((connection, session))
    }

    fn maintain(&self) {
        self.look_for_new_password();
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
