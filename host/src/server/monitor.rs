//! Watches one group's servers while it is in use, or while a statement waits on one of them.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::timeout;

use super::connector::Connector;
use super::discovery::{self, Errand};
use super::endpoint::Endpoint;
use super::health::{Condition, Health, Standing, Standings};
use super::judge::{judge, lag_unknown};
use super::link::{Link, Session};
use super::state::INTERVAL;
use super::succession::{Permission, Record, Succession};
use super::survey;
use crate::clock::Moment;
use crate::config::Spec;
use crate::engine::{Ask, Method};
use crate::error::quoted;
use crate::pool::Pool;
use crate::position::Position;
use crate::sync::{Task, lock, until};

/// A group with no query for this long is not probed.
const IDLE_AFTER: Duration = Duration::from_secs(60);
/// The longest that a query waits for the first probes of a group that it has woken.
const WAKE_TIMEOUT: Duration = Duration::from_secs(1);
/// A statement that waits says so more often than this.
const WAITED_FOR: Duration = Duration::from_millis(500);

pub(crate) struct Monitor {
    primary: Arc<Pool>,
    replicas: Vec<Replica>,
    is_used: AtomicBool,
    /// Whether it is awake, and queries need not wait for it.
    is_current: AtomicBool,
    /// Whether each replica has been judged.
    is_settled: AtomicBool,
    /// Told of each probe and errand.
    news: Arc<Notify>,
    changed: Notify,
    duty: Mutex<Duty>,
}

struct Replica {
    pool: Arc<Pool>,
    spec: Arc<Spec>,
    health: Arc<Health>,
    /// Whether the log has said that it is not ready.
    is_reported: AtomicBool,
}

#[derive(Default)]
struct Duty {
    task: Option<Task>,
    last_used: Moment,
    woken: Moment,
    /// The links that statements wait on, with their pools, and when they last said so.
    waited: Vec<(Arc<Pool>, Arc<Link>, Moment)>,
}

impl Monitor {
    /// It starts asleep.
    pub(crate) fn new(
        primary: Arc<Pool>,
        replicas: impl IntoIterator<Item = (Arc<Pool>, Arc<Spec>, Arc<Health>)>,
    ) -> Arc<Self> {
        let replica = |(pool, spec, health)| Replica { pool, spec, health, is_reported: AtomicBool::new(false) };
        let replicas: Vec<Replica> = replicas.into_iter().map(replica).collect();
        Arc::new(Self {
            is_current: AtomicBool::new(replicas.is_empty()),
            is_settled: AtomicBool::new(false),
            primary,
            replicas,
            is_used: AtomicBool::new(false),
            news: Arc::default(),
            changed: Notify::new(),
            duty: Mutex::default(),
        })
    }

    /// Notes a query. False if that has to [`wake`](Self::wake) it.
    #[inline]
    pub(crate) fn touch(&self) -> bool {
        if !self.is_used.load(Relaxed) {
            self.is_used.store(true, Relaxed);
        }
        self.is_current.load(Relaxed)
    }

    pub(crate) fn is_awake(&self) -> bool {
        !self.replicas.is_empty() && lock(&self.duty).last_used.is_within(IDLE_AFTER)
    }

    /// Starts to probe, and holds no query back meanwhile.
    pub(crate) fn start(self: &Arc<Self>) {
        self.rouse(|duty| duty.last_used = Moment::now());
        self.is_current.store(true, Relaxed);
        self.tick();
    }

    /// Starts to probe, and waits for the first results.
    pub(crate) async fn wake(self: &Arc<Self>) {
        self.rouse(|duty| {
            if !std::mem::replace(&mut duty.last_used, Moment::now()).is_within(IDLE_AFTER) {
                duty.woken = Moment::now();
            }
        });
        self.news.notify_one();
        let _ = timeout(2 * WAKE_TIMEOUT, until(&self.changed, || self.is_current.load(Relaxed))).await;
    }

    /// Waits until each replica has been judged, if it is awake.
    pub(crate) async fn settled(&self) {
        until(&self.changed, || self.is_settled.load(Relaxed) || !self.is_awake()).await;
    }

    /// Has a server probed for a moment, because a statement waits on it. Without a session, the
    /// wait is for one of the pool's connections, and is on all of their servers.
    pub(crate) fn note_wait(self: &Arc<Self>, pool: &Arc<Pool>, session: Option<&Session>) {
        let held =
            || Connector::of(pool).links().into_iter().filter(|link| link.connections.load(Relaxed) > 0).collect();
        self.rouse(|duty| {
            for link in session.map_or_else(held, |session| vec![Arc::clone(&session.link)]) {
                duty.waited.retain(|(_, other, _)| !Arc::ptr_eq(other, &link));
                duty.waited.push((Arc::clone(pool), link, Moment::now()));
            }
        });
    }

    /// A position that covers every write that had finished by `moment`, if one can be had.
    pub(crate) async fn position_after(&self, moment: Moment) -> Option<Position> {
        let succession = Connector::of(&self.primary).succession.as_ref().filter(|_| self.is_awake())?;
        let writers = lock(&succession.record).writers.clone();
        let [writer] = &writers[..] else { return None };
        writer.server.position_after(moment).await
    }

    fn rouse(self: &Arc<Self>, why: impl FnOnce(&mut Duty)) {
        let mut duty = lock(&self.duty);
        why(&mut duty);
        duty.task.get_or_insert_with(|| Task::spawn(run(Arc::downgrade(self), Arc::clone(&self.news))));
    }

    /// False once it has nothing to do.
    fn tick(&self) -> bool {
        let mut duty = lock(&self.duty);
        if self.is_used.swap(false, Relaxed) && self.is_current.load(Relaxed) {
            duty.last_used = Moment::now();
        }
        duty.waited.retain(|(_, _, when)| when.is_within(WAITED_FOR));
        for (pool, link, _) in &duty.waited {
            link.server.watch(&self.news, |demand| demand.waited = Moment::now());
            self.supply(pool, link);
        }
        let is_awake = !self.replicas.is_empty() && duty.last_used.is_within(IDLE_AFTER);
        if is_awake {
            let is_settled = self.judge_all();
            self.is_settled.store(is_settled, Relaxed);
            self.is_current.fetch_or(is_settled || !duty.woken.is_within(WAKE_TIMEOUT), Relaxed);
        } else if !self.replicas.is_empty() && self.is_current.swap(false, Relaxed) {
            self.is_settled.store(false, Relaxed);
            for Replica { health, .. } in &self.replicas {
                health.0.store(Arc::new(Standings { servers: health.0.load().servers.clone(), is_current: false }));
            }
        }
        self.changed.notify_waiters();
        if !is_awake && duty.waited.is_empty() {
            duty.task = None;
        }
        duty.task.is_some()
    }

    /// Sees to it that a link's server has a probe.
    fn supply(&self, pool: &Arc<Pool>, link: &Arc<Link>) {
        let index = Connector::of(pool).endpoints.iter().position(|endpoint| Arc::ptr_eq(endpoint, &link.endpoint));
        if let Some(index) = index.filter(|_| !link.server.is_probed() && link.server.would_take(&link.endpoint)) {
            discovery::start(pool, index, Errand::Supply(Arc::clone(link)), &self.news);
        }
    }

    /// True if nothing is still to be found out.
    fn judge_all(&self) -> bool {
        let connector = Connector::of(&self.primary);
        let Some(succession) = &connector.succession else { return true };
        let links = connector.links();
        for link in links.iter().filter(|link| link.server.current().is_some_and(|(_, now)| now.is_read_only)) {
            self.check_demotion(succession, link);
        }
        // Under the lock, so that no probe of a primary counts once writes have left it.
        let mut record = lock(&succession.record);
        let mut is_in_doubt = false;
        let settled: Vec<bool> = self
            .replicas
            .iter()
            .map(|replica| self.judge_replica(replica, succession, &mut record, &mut is_in_doubt))
            .collect();
        let writers = record.writers.clone();
        drop(record);
        if self.primary.is_retired() {
            return true;
        }
        for writer in &writers {
            writer.server.watch(&self.news, |demand| demand.position = Moment::now());
        }
        let in_use = |link: &&Arc<Link>| writers.iter().any(|writer| Arc::ptr_eq(&writer.server, &link.server));
        links.iter().filter(in_use).for_each(|link| self.supply(&self.primary, link));
        if !links.iter().any(|link| in_use(&link)) {
            discovery::start(&self.primary, 0, Errand::Find, &self.news);
        } else if succession.objection().is_some() || (is_in_doubt && connector.spec.source.follow_primary) {
            discovery::start(&self.primary, 0, Errand::Look, &self.news);
        }
        links.iter().for_each(end_sessions_if_replaced);
        !settled.contains(&false)
    }

    /// A probe from before a promotion must not undo it.
    fn check_demotion(&self, succession: &Succession, link: &Link) {
        if link.server.facts().is_some_and(|facts| facts.is_read_only)
            && lock(&link.server.heard).latest.as_ref().is_some_and(|(asked, _)| *asked > link.reached.get())
        {
            succession.note_demotion(&link.server);
        }
    }

    fn judge_replica(
        &self,
        replica: &Replica,
        succession: &Succession,
        record: &mut Record,
        is_in_doubt: &mut bool,
    ) -> bool {
        let Replica { pool, spec, health, .. } = replica;
        if pool.is_retired() {
            health.0.store(Arc::default());
            return true;
        }
        // Opening the primary may be what creates the file.
        let is_untried = |endpoint: &Arc<Endpoint>| !lock(&endpoint.attempts).has_tried;
        if pool.engine().quirks().is_file && Connector::of(&self.primary).endpoints.iter().all(is_untried) {
            return false;
        }
        let (connector, max_lag) = (Connector::of(pool), spec.source.max_lag);
        let is_primary = |link: &Link| record.writers.iter().any(|writer| Arc::ptr_eq(&writer.server, &link.server));
        // Under `follow_primary`, a replica that has been promoted takes the old primary's place.
        let has_swapped = connector.links().iter().any(|link| link.endpoint.is_own && is_primary(link));
        connector.forget_links(|link| !link.endpoint.is_own && !has_swapped);
        let mut servers = Vec::new();
        for link in connector.links() {
            link.server.watch(&self.news, |_| {});
            self.supply(pool, &link);
            let standing = self.judge_link(replica, &link, record);
            if let Some((_, facts)) = link.server.current() {
                if matches!(standing.condition, Condition::Following { .. })
                    && matches!(standing.method, Some(Method::Wal | Method::Marker | Method::Gtid))
                {
                    succession.note_follower(record, &link.server.name, &facts);
                }
                *is_in_doubt |= succession.review(record, &link.server.name, &facts, &link.endpoint.host);
            }
            servers.push(Standing { link: Some(link), ..standing });
        }
        // The primary will do only until the address is found to lead to a replica.
        let is_copy = |standing: &Standing| standing.method != Some(Method::SameServer);
        let is_ready = servers.iter().any(|standing| standing.is_ready(max_lag) && is_copy(standing));
        for standing in servers.iter_mut().filter(|standing| is_ready && !is_copy(standing)) {
            (standing.condition, standing.lag) = (Condition::Broken, None);
            standing.note =
                Some("it is the primary, and reads go to the replica that this source also leads to".into());
        }
        let mut is_settled = servers.iter().all(|standing| !matches!(standing.condition, Condition::Unknown));
        for (index, endpoint) in
            connector.endpoints.iter().enumerate().filter(|(_, endpoint)| endpoint.is_own || has_swapped)
        {
            let is_here =
                |standing: &&Standing| standing.link.as_ref().is_some_and(|link| Arc::ptr_eq(&link.endpoint, endpoint));
            let has_failed = {
                let mut attempts = lock(&endpoint.attempts);
                attempts.is_ready = servers.iter().filter(is_here).any(|standing| standing.is_ready(max_lag));
                is_settled &= attempts.has_tried;
                attempts.failure.is_some()
            };
            if has_failed || !servers.iter().any(|standing| is_here(&standing)) {
                discovery::start(pool, index, Errand::Find, &self.news);
            } else if !is_ready && is_settled && endpoint.host.port.is_some() {
                discovery::start(pool, index, Errand::Look, &self.news);
            }
        }
        replica.report(&servers, is_settled);
        health.0.store(Arc::new(Standings { servers, is_current: true }));
        is_settled
    }

    /// A replica has to hold the writes of every server that they go to, so the worst standing counts.
    fn judge_link(&self, Replica { pool, spec, .. }: &Replica, link: &Arc<Link>, record: &Record) -> Standing {
        if let Some(cause) = link.endpoint.failure().filter(|_| link.connections.load(Relaxed) == 0) {
            return Standing::broken(cause);
        }
        let standings = record.writers.iter().map(|writer| {
            let judgement = judge(link, &spec.source, writer);
            if judgement.needs_survey && writer.server.problem().is_none() {
                survey::start(link, pool, &self.primary, &writer.server, &self.news);
            }
            judgement.standing
        });
        let rank = |standing: &Standing| match standing.condition {
            Condition::Broken => (0, Moment::NEVER),
            Condition::Unknown => (1, Moment::NEVER),
            Condition::Unpositioned => (2, Moment::NEVER),
            Condition::Following { complete_until, .. } => (3, complete_until),
        };
        match standings.min_by_key(rank) {
            Some(standing)
                if standing.method == Some(Method::SameServer) && self.primary.spec.source.follow_primary =>
            {
                Standing {
                    method: standing.method,
                    ..Standing::broken("it has been promoted, and takes the group's writes")
                }
            }
            // Its position says nothing of what was written on the others.
            Some(mut standing) => {
                if let (Condition::Following { position, .. }, 2..) = (&mut standing.condition, record.writers.len()) {
                    *position = None;
                }
                standing
            }
            None => {
                let connector = Connector::of(&self.primary);
                let has_tried = connector.endpoints.iter().all(|endpoint| lock(&endpoint.attempts).has_tried);
                let failure = connector.endpoints.iter().find_map(|endpoint| endpoint.failure()).filter(|_| has_tried);
                failure.map(|cause| Standing::broken(lag_unknown(&cause))).unwrap_or_default()
            }
        }
    }
}

impl Replica {
    fn report(&self, servers: &[Standing], is_settled: bool) {
        let is_broken = is_settled && servers.iter().all(|standing| matches!(standing.condition, Condition::Broken));
        if !is_settled || self.is_reported.swap(is_broken, Relaxed) == is_broken {
            return;
        }
        let key = quoted(&self.pool.key);
        if is_broken {
            let failure = || Connector::of(&self.pool).endpoints.iter().find_map(|endpoint| endpoint.failure());
            let why = servers.iter().find_map(|standing| standing.note.clone()).or_else(failure);
            tracing::warn!("replica {key} is not ready: {}", why.unwrap_or_default());
        } else {
            tracing::info!("replica {key} is back");
        }
    }
}

/// The host cannot see what runs on a connection that it has lent, so it has the server end those.
fn end_sessions_if_replaced(link: &Arc<Link>) {
    if matches!(link.permission(), Permission::Superseded | Permission::Replaced) && link.server.is_probed() {
        let (link, sessions) = (Arc::clone(link), std::mem::take(&mut *lock(&link.sessions)));
        if !sessions.is_empty() {
            tokio::spawn(async move {
                for sql in sessions.into_iter().filter_map(|id| link.endpoint.engine.end_session(id)) {
                    let _ = link.server.ask(&sql).await;
                }
            });
        }
    }
}

async fn run(monitor: Weak<Monitor>, news: Arc<Notify>) {
    while monitor.upgrade().is_some_and(|monitor| monitor.tick()) {
        let _ = timeout(INTERVAL + INTERVAL / 2, news.notified()).await;
    }
}
