//! Watches one group's servers while it is in use, or while a statement waits on one of them.

mod replica;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::timeout;

use super::connector::Connector;
use super::discovery::{self, Discovery};
use super::health::{Health, ReplicaState, Standing, Standings};
use super::link::Link;
use super::session::ServerSession;
use super::state::INTERVAL;
use super::succession::{Permission, Succession};
use crate::clock::Moment;
use crate::config::Spec;
use crate::engine::Ask;
use crate::pool::Pool;
use crate::position::Position;
use crate::sync::{Task, lock, until};

/// A group with no query for this long is not probed.
const IDLE_AFTER: Duration = Duration::from_secs(60);
/// The longest that a query waits for the first probes of a group that it has woken.
const WAKE_TIMEOUT: Duration = Duration::from_secs(1);
/// It looks this often even if no probe has news for it.
const LONGEST_PAUSE: Duration = Duration::from_millis(600);
/// How long a server is still probed for a waiting statement, which renews its request more often than this.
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

    /// Starts to probe. Queries then wait for the first results.
    pub(crate) fn stir(self: &Arc<Self>) {
        self.rouse(|duty| {
            if !std::mem::replace(&mut duty.last_used, Moment::now()).is_within(IDLE_AFTER) {
                duty.woken = Moment::now();
            }
        });
        self.news.notify_one();
    }

    /// Starts to probe, and waits for the first results. A write needs only to know of a promotion.
    pub(crate) async fn wake(self: &Arc<Self>, is_read: bool) {
        self.stir();
        // The runtime that the router was built on has ended.
        if lock(&self.duty).task.as_ref().is_some_and(Task::is_finished) {
            return;
        }
        let is_known = || self.is_current.load(Relaxed) || (!is_read && self.is_settled.load(Relaxed));
        let _ = timeout(2 * WAKE_TIMEOUT, until(&self.changed, is_known)).await;
    }

    /// Sees where the primary's address leads now, unless that has just been done.
    pub(crate) fn look_for_primary(&self) {
        discovery::start(&self.primary, 0, Discovery::Recheck, &self.news);
    }

    /// Looks again at a member that is not ready. A service that waits for that sends no query to do it.
    pub(crate) fn recheck(self: &Arc<Self>, member: &Arc<Pool>) {
        match Arc::ptr_eq(member, &self.primary) {
            _ if !Connector::of(member).has_tried() || member.is_retired() || self.is_awake() => {}
            true => self.look_for_primary(),
            false => self.stir(),
        }
    }

    /// Waits until each replica has been judged, if it is awake.
    pub(crate) async fn settled(&self) {
        until(&self.changed, || self.is_settled.load(Relaxed) || !self.is_awake()).await;
    }

    /// Has a server probed for a moment, because a statement waits on it. Without a session, the
    /// wait is for one of the pool's connections, and is on all of their servers.
    pub(crate) fn note_wait(self: &Arc<Self>, pool: &Arc<Pool>, session: Option<&ServerSession>) {
        let links =
            session.map_or_else(|| Connector::of(pool).awaited_links(), |session| vec![Arc::clone(&session.link)]);
        self.news.notify_one();
        self.rouse(|duty| {
            for link in links {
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
        let _runtime = Connector::of(&self.primary).servers.enter_runtime();
        duty.task.get_or_insert_with(|| Task::spawn(run(Arc::downgrade(self), Arc::clone(&self.news))));
    }

    /// False once it has nothing to do.
    fn tick(&self) -> bool {
        let _runtime = Connector::of(&self.primary).servers.enter_runtime();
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
            if !self.is_current.load(Relaxed) && !duty.woken.is_within(self.patience(is_settled)) {
                self.is_current.store(true, Relaxed);
            }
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

    /// How long after waking reads are held back.
    fn patience(&self, is_settled: bool) -> Duration {
        let any = |holds: fn(&Standing, Duration) -> bool| {
            let has_one = |Replica { health, spec, .. }: &Replica| {
                health.0.load().servers.iter().any(|standing| holds(standing, spec.source.max_lag))
            };
            self.replicas.iter().any(has_one)
        };
        if !is_settled {
            WAKE_TIMEOUT
        } else if any(Standing::is_ready) {
            Duration::ZERO
        } else if any(|standing, _| !matches!(standing.condition, ReplicaState::Broken)) {
            // A replica's lag is overstated until it reaches the first position sampled since the monitor woke.
            WAKE_TIMEOUT
        } else {
            // A failure from before the sleep may be over.
            2 * INTERVAL
        }
    }

    /// Sees to it that a link's server has a probe.
    fn supply(&self, pool: &Arc<Pool>, link: &Arc<Link>) {
        let index = Connector::of(pool).endpoints.iter().position(|endpoint| Arc::ptr_eq(endpoint, &link.endpoint));
        if let Some(index) = index.filter(|_| !link.server.is_probed() && link.server.would_take(&link.endpoint)) {
            discovery::start(pool, index, Discovery::ConnectProbe(Arc::clone(link)), &self.news);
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
            discovery::start(&self.primary, 0, Discovery::FindServer, &self.news);
        } else if succession.objection().is_some() || (is_in_doubt && connector.spec.source.follow_primary) {
            self.look_for_primary();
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
    while let Some(monitor) = monitor.upgrade().filter(|monitor| monitor.tick()) {
        let is_urgent = !monitor.is_current.load(Relaxed) || !lock(&monitor.duty).waited.is_empty();
        drop(monitor);
        let _ = timeout(if is_urgent { 2 * INTERVAL } else { LONGEST_PAUSE }, news.notified()).await;
    }
}
