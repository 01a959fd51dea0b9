//! One connection's session on its server: what may still run on it, and how to stop what does.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;

use super::link::Link;
use super::state::Problem;
use super::succession::Permission;
use crate::clock::Moment;
use crate::config::Host;
use crate::engine::{Ask, Connection, Engine, Rows, Sharing, Wants};
use crate::pool::{Remote, Stop};
use crate::sync::lock;

/// A connection to a primary that takes no writes is replaced after this long, to see where its address leads.
const READS_ONLY_LIFETIME: Duration = Duration::from_secs(1);

/// One connection's session on its server.
pub(crate) struct ServerSession {
    pub(super) link: Arc<Link>,
    opened: Moment,
    /// A server can come back from a crash with less, so what it said before this does not count.
    pub(super) running_since: Moment,
    /// Its id on the server, unless other clients take turns on that session.
    id: Option<u64>,
    is_cut: AtomicBool,
    was_read_only: bool,
    /// Whether a reset can miss a user variable, and whether one has been made.
    hides_variables: bool,
    was_reset: AtomicBool,
}

impl ServerSession {
    pub(super) fn new(link: Arc<Link>, connection: &dyn Connection, running_since: Moment) -> Arc<Self> {
        let is_writer = link.succession.is_some() && link.permission() == Permission::Anything;
        let id =
            connection.greeting().and_then(|greeting| greeting.session).filter(|_| !link.sharing.shares_sessions());
        // Behind any pooler, the id may be another client's by the time that the server is replaced.
        lock(&link.sessions).extend(id.filter(|_| is_writer && link.sharing == Sharing::Direct));
        link.connections.fetch_add(1, Relaxed);
        let was_read_only = connection.greeting().is_some_and(|greeting| !greeting.is_writable);
        Arc::new(Self {
            link,
            opened: Moment::now(),
            running_since,
            id,
            is_cut: false.into(),
            was_read_only,
            hides_variables: connection.hides_variables(),
            was_reset: false.into(),
        })
    }

    /// # Panics
    /// For a remote that no [`Connector`](super::Connector) has made.
    #[inline]
    pub(crate) fn of(remote: &dyn Remote) -> &Self {
        (remote as &dyn Any).downcast_ref().expect("every pool has a `Connector`")
    }

    #[inline]
    pub(crate) fn takes_writes(&self) -> bool {
        self.link.permission() == Permission::Anything
    }

    /// Whether a transaction that is open on it may go on writing.
    pub(crate) fn may_finish(&self) -> bool {
        matches!(self.link.permission(), Permission::Anything | Permission::Finish)
    }

    /// Whether its server is the last that writes went to.
    pub(crate) fn takes_reads(&self) -> bool {
        self.link.takes_reads()
    }

    /// Whether its server is known to have a successor, to which other hosts may have written.
    pub(crate) fn is_superseded(&self) -> bool {
        self.link.succession.as_ref().is_some_and(|succession| {
            let record = lock(&succession.record);
            record.writers.first().is_some_and(|head| record.is_superseded(head))
        })
    }

    /// Whether it is a primary's, and that has led to no writable server yet.
    #[inline]
    pub(crate) fn awaits_a_primary(&self) -> bool {
        self.was_read_only
            && self.link.succession.as_ref().is_some_and(|succession| !lock(&succession.record).has_been_writable)
    }

    /// The host that it was opened to, and the engine that did that.
    pub(crate) fn endpoint(&self) -> (&Host, &dyn Engine) {
        (&self.link.endpoint.host, &*self.link.endpoint.engine)
    }

    /// Whether other clients take turns on its session.
    #[inline]
    pub(crate) fn is_shared(&self) -> bool {
        self.link.sharing.shares_sessions()
    }

    /// Whether a reset of it can miss a user variable.
    pub(crate) fn hides_variables(&self) -> bool {
        self.hides_variables
    }

    /// Whether an earlier caller may have left such a variable.
    pub(crate) fn may_have_variables(&self) -> bool {
        self.hides_variables && self.was_reset.load(Relaxed)
    }

    /// Whether its server has just failed a probe.
    pub(crate) fn is_down(&self) -> bool {
        matches!(self.link.server.problem(), Some(Problem::Down(_)))
    }

    /// Whether its server has answered nothing for some seconds.
    pub(crate) fn is_silent(&self) -> bool {
        self.link.server.is_silent()
    }

    /// Why a statement that waits on it should end now.
    pub(crate) fn loss(&self) -> Option<String> {
        let name = &self.link.server.name;
        if self.link.permission() == Permission::Replaced {
            Some(format!("the server {name} has been replaced"))
        } else if self.is_silent() || self.is_cut() {
            Some(format!("the server {name} stopped answering"))
        } else {
            None
        }
    }

    /// Says that a statement on it has been given up, so that nothing more may be sent.
    pub(crate) fn cut(&self) {
        self.is_cut.store(true, Relaxed);
    }

    pub(crate) fn is_cut(&self) -> bool {
        self.is_cut.load(Relaxed)
    }

    /// Runs SQL on its server, over another connection. Nothing if it was not sent.
    async fn ask_aside(&self, sql: Option<String>) -> Option<Result<Rows, sqlx::Error>> {
        let (Link { server, endpoint, .. }, sql) = (&*self.link, sql?);
        match server.cancellers.run(&server.run, endpoint, &sql).await {
            // The address has moved, or the server is full. The probe's connection is there already.
            None if server.is_probed() => Some(server.ask(&sql).await),
            result => result,
        }
    }

    /// After a refused write, asks on its `connection` whether the server itself is read-only. True
    /// if it is, and the source has had a writable one.
    pub(crate) async fn confirm_demotion(&self, connection: &mut dyn Connection) -> Result<bool, sqlx::Error> {
        let (Link { server, endpoint, succession, .. }, is_identified) = (&*self.link, connection.greeting().is_some());
        let Some(succession) = succession.as_ref().filter(|_| is_identified) else { return Ok(false) };
        if endpoint.engine.greet(connection).await?.is_none_or(|greeting| greeting.is_writable) {
            return Ok(false);
        }
        // What it holds now shows, later, whether a former primary has all of that.
        let facts = endpoint.engine.observe(connection, None, Wants::default()).await.ok();
        if let Some(facts) = facts.filter(|facts| facts.run == server.run) {
            lock(&server.heard).facts = Some(Arc::new(facts));
        }
        self.cut();
        succession.note_demotion(server);
        Ok(lock(&succession.record).has_been_writable)
    }
}

#[async_trait]
impl Remote for ServerSession {
    #[inline]
    fn is_open(&self) -> bool {
        let is_permitted = match self.link.permission() {
            Permission::Anything => true,
            Permission::Reads | Permission::Superseded => self.opened.is_within(READS_ONLY_LIFETIME),
            Permission::Finish | Permission::Nothing | Permission::Replaced => false,
        };
        is_permitted && !self.is_cut() && !self.link.server.is_gone.load(Relaxed)
    }

    fn is_lost(&self) -> bool {
        self.loss().is_some()
    }

    fn note_demotion(&self) {
        self.link.succession.iter().for_each(|succession| succession.note_demotion(&self.link.server));
    }

    fn note_reset(&self) {
        self.was_reset.store(true, Relaxed);
    }

    async fn stop(&self, what: Stop) -> bool {
        let engine = &self.link.endpoint.engine;
        let sql = self.id.and_then(|id| match what {
            Stop::Statement => engine.cancel_statement(id),
            Stop::Session => engine.end_session(id),
        });
        !matches!(self.ask_aside(sql).await, Some(Err(error)) if engine.classify(&error).ends_connection())
    }

    async fn is_idle(&self) -> bool {
        let sql = self.id.and_then(|id| self.link.endpoint.engine.find_idle_session(id));
        matches!(self.ask_aside(sql).await, Some(Ok(found)) if !found.rows.is_empty())
    }
}

impl Drop for ServerSession {
    fn drop(&mut self) {
        self.link.connections.fetch_sub(1, Relaxed);
        self.id.inspect(|id| _ = lock(&self.link.sessions).remove(id));
    }
}
