//! One running server, and what has been heard from it.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::timeout;

use super::backoff::Backoff;
use super::canceller::Cancellers;
use super::endpoint::Endpoint;
use super::pair::Pair;
use super::positions::PositionLog;
use crate::clock::Moment;
use crate::engine::{Connection, Method, Observation};
use crate::position::Position;
use crate::sync::{Task, lock, until};

pub(super) const INTERVAL: Duration = Duration::from_millis(100);
/// With the interval, this takes a hung replica out of its group in well under two seconds.
pub(super) const ANSWER_TIMEOUT: Duration = Duration::from_secs(1);
/// A server that has answered nothing for this long is taken for lost, and statements on it are ended.
const SILENT_AFTER: Duration = Duration::from_secs(5);
/// Attempts that are further apart than this are no proof of silence in between.
const LONGEST_GAP: Duration = Duration::from_secs(3);

/// How many monitors are told of each probe, and the most probes that one may then miss.
const WATCHERS_AT_ONCE: usize = 50;
const MAX_STRIDE: usize = 8;

pub(super) struct Server {
    /// As in its greeting. A restart makes a new `Server`, and so forgets its position.
    pub(super) run: String,
    pub(super) name: String,
    /// Set when a pooler has led a connection away from it.
    pub(super) is_gone: AtomicBool,
    pub(super) heard: Mutex<ProbeState>,
    pub(super) demand: Mutex<Demand>,
    /// How it stands to each primary that it has been compared with.
    pub(super) pairs: Mutex<HashMap<String, Pair>>,
    pub(super) probe: tokio::sync::Mutex<Option<Probe>>,
    pub(super) cancellers: Cancellers,
    pub(super) observed: Notify,
    pub(super) hurry: Notify,
}

/// The connection on which it is probed. Queries do not share it.
pub(super) struct Probe {
    pub(super) endpoint: Arc<Endpoint>,
    /// Absent for an adopted pool, whose connections are not ours to keep.
    pub(super) connection: Option<Box<dyn Connection>>,
    pub(super) previous: Option<Arc<Observation>>,
    pub(super) since: Moment,
}

#[derive(Default)]
pub(super) struct ProbeState {
    /// The last probe that succeeded, and when it was sent.
    pub(super) latest: Option<(Moment, Arc<Observation>)>,
    /// Since when the connection that gave it has been the probe's.
    connected: Moment,
    /// The same answer, or a later one on another connection.
    pub(super) facts: Option<Arc<Observation>>,
    /// Why the last probe failed.
    pub(super) problem: Option<Problem>,
    pub(super) logs: HashMap<Method, PositionLog>,
    /// When the first and the last of a run of attempts had no answer.
    unanswered: Option<(Moment, Moment)>,
}

#[derive(Clone)]
pub(super) enum Problem {
    Down(String),
    /// It is there, and gave an error.
    Refused(String),
}

/// Who wants it probed.
#[derive(Default)]
pub(super) struct Demand {
    /// When it was last wanted at all, as a primary, for markers, and by a statement that waits on it.
    pub(super) any: Moment,
    pub(super) position: Moment,
    pub(super) markers: Moment,
    pub(super) waited: Moment,
    /// The monitors to tell of each probe, by address.
    pub(super) watchers: HashMap<usize, Weak<Notify>>,
    pub(super) task: Option<Task>,
    pub(super) is_probed: bool,
    /// Logins whose probe it has refused, and those that it has told less than all.
    pub(super) refused: HashMap<u64, Backoff>,
    pub(super) limited: HashMap<u64, Backoff>,
}

impl Server {
    pub(super) fn new(run: String, name: String) -> Self {
        Self {
            run,
            name,
            is_gone: AtomicBool::new(false),
            heard: Mutex::default(),
            demand: Mutex::default(),
            pairs: Mutex::default(),
            probe: tokio::sync::Mutex::default(),
            cancellers: Cancellers::default(),
            observed: Notify::new(),
            hurry: Notify::new(),
        }
    }

    pub(super) fn facts(&self) -> Option<Arc<Observation>> {
        lock(&self.heard).facts.clone()
    }

    /// What a probe has said just now.
    pub(super) fn current(&self) -> Option<(Moment, Arc<Observation>)> {
        let heard = lock(&self.heard);
        heard
            .latest
            .clone()
            .filter(|(asked, _)| heard.problem.is_none() && asked.is_within(ANSWER_TIMEOUT + 2 * INTERVAL))
    }

    pub(super) fn problem(&self) -> Option<Problem> {
        lock(&self.heard).problem.clone()
    }

    pub(super) fn record(&self, connected: Moment, asked: Moment, observation: Arc<Observation>) {
        let mut heard = lock(&self.heard);
        heard.connected = connected;
        for (method, position) in &observation.positions {
            heard.logs.entry(*method).or_default().record(asked, position);
        }
        heard.facts = Some(Arc::clone(&observation));
        (heard.latest, heard.problem, heard.unanswered) = (Some((asked, observation)), None, None);
        drop(heard);
        self.observed.notify_waiters();
    }

    pub(super) fn note_answer(&self) {
        self.is_gone.store(false, Relaxed);
        lock(&self.heard).unanswered = None;
    }

    /// Notes an attempt that began at `began`, and has had no answer.
    pub(super) fn note_no_answer(&self, began: Moment) {
        let mut heard = lock(&self.heard);
        let earlier = heard.unanswered.filter(|(_, last)| began.since(*last) < LONGEST_GAP);
        heard.unanswered = Some((earlier.map_or(began, |(first, _)| first), Moment::now()));
    }

    pub(super) fn is_silent(&self) -> bool {
        let unanswered = lock(&self.heard).unanswered;
        unanswered.is_some_and(|(first, last)| last.since(first) >= SILENT_AFTER && last.is_within(LONGEST_GAP))
    }

    /// Keeps it probed for a moment longer, and has `watcher` told of each probe.
    pub(super) fn watch(&self, watcher: &Arc<Notify>, also: impl FnOnce(&mut Demand)) {
        let mut demand = lock(&self.demand);
        demand.any = Moment::now();
        if demand.watchers.len() == demand.watchers.capacity() {
            demand.watchers.retain(|_, watcher| watcher.strong_count() > 0);
        }
        demand.watchers.entry(Arc::as_ptr(watcher).addr()).or_insert_with(|| Arc::downgrade(watcher));
        also(&mut demand);
    }

    pub(super) fn tell_watchers(&self) {
        lock(&self.demand)
            .watchers
            .retain(|_, watcher| watcher.upgrade().inspect(|watcher| watcher.notify_one()).is_some());
    }

    /// Tells of a probe that found nothing unusual. Where there are many watchers they take turns, so
    /// that the work stays bounded. A late look at a replica only makes it seem to hold less.
    pub(super) fn tell_some_watchers(&self, round: usize) {
        let demand = lock(&self.demand);
        let stride = demand.watchers.len().div_ceil(WATCHERS_AT_ONCE).clamp(1, MAX_STRIDE);
        let some = demand.watchers.values().skip(round % stride).step_by(stride);
        some.filter_map(Weak::upgrade).for_each(|watcher| watcher.notify_one());
    }

    /// Waits for the answer to a probe that is sent after `moment`.
    async fn probe_after(&self, moment: Moment) -> Option<Arc<Observation>> {
        let after = || lock(&self.heard).latest.clone().filter(|(asked, _)| *asked > moment);
        if after().is_none() {
            self.hurry.notify_one();
        }
        timeout(ANSWER_TIMEOUT, until(&self.observed, || after().is_some())).await.ok()?;
        after().map(|(_, observation)| observation)
    }

    /// The earliest moment since which it is known not to have crashed. A crash ends every
    /// connection, so it takes only one more answer on the probe's.
    pub(super) async fn running_since(&self) -> Moment {
        let now = Moment::now();
        let is_probed = lock(&self.demand).is_probed;
        if is_probed && self.probe_after(now).await.is_some() { lock(&self.heard).connected } else { now }
    }

    /// A position that covers every write that had finished by `moment`, if one can be had.
    pub(super) async fn position_after(&self, moment: Moment) -> Option<Position> {
        let observation = self.probe_after(moment).await?;
        // Ids of transactions mean nothing after a failover, and a token can outlive one.
        observation.positions.iter().find(|(method, _)| *method != Method::Marker).map(|(_, position)| position.clone())
    }
}
