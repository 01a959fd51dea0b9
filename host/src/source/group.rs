//! A primary with its replicas, and the choice among them.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use futures_util::FutureExt;
use tokio::sync::OnceCell;

use super::function_lookup::FunctionLookup;
use crate::clock::{AtomicMoment, Moment};
use crate::config::Spec;
use crate::context::{Context, Freshness, KeyedWrites, Session, SessionKey, WriteGuard, WriteTracker};
use crate::policy::Preferences;
use crate::pool::{Borrower, Gate, Pool};
use crate::server::{Fit, Health, Monitor, Need};
use crate::statement::Statement;

/// How long, and for how many texts, a group remembers that its replicas refused a statement.
const REFUSALS_KEPT_FOR: Duration = Duration::from_secs(10 * 60);
const MAX_REFUSALS: usize = 1024;

/// One source in a table.
#[derive(Clone)]
pub(crate) struct Member {
    pub(crate) key: Arc<str>,
    pub(crate) spec: Arc<Spec>,
    /// Its parent's, if it has a `borrower`.
    pub(crate) pool: Arc<Pool>,
    /// The primary of a group that is within another has this.
    pub(crate) borrower: Option<Arc<Borrower>>,
    /// Shut while the key is paused. It outlives changes to the source.
    pub(crate) gate: Arc<Gate>,
    /// Replicas have this.
    pub(crate) health: Option<Arc<Health>>,
}

pub(crate) struct Group {
    pub(crate) primary: Member,
    pub(crate) replicas: Vec<Member>,
    pub(crate) monitor: Arc<Monitor>,
    pub(super) state: Arc<GroupState>,
    /// It lasts as long as the primary's pool.
    pub(super) functions: Arc<FunctionLookup>,
    /// The group that it is within.
    pub(crate) parent: Option<Arc<Self>>,
    /// For a group that can open among replicas which are already ready: when its data was last
    /// migrated or moved. No replica answers for it until it has that.
    pub(super) changed: Option<Arc<AtomicMoment>>,
}

/// What a group keeps through changes to its members.
#[derive(Default)]
pub(super) struct GroupState {
    /// The writes of the session that handles share outside any scope.
    shared_writes: Arc<WriteTracker>,
    keyed_writes: KeyedWrites,
    /// Hashes of the texts that its replicas have refused. A collision only sends a read to the
    /// primary. It is copied on each change, so that reads take no lock.
    refusals: ArcSwapOption<HashMap<u64, Moment>>,
}

/// Every replica is down, too far behind, or paused.
pub(crate) struct NoneFit;

impl Member {
    pub(super) fn new(spec: Arc<Spec>, pool: Arc<Pool>, gate: Arc<Gate>) -> Self {
        Self { key: Arc::clone(&pool.key), spec, pool, borrower: None, gate, health: None }
    }

    pub(crate) fn own_pool(&self) -> Option<&Arc<Pool>> {
        self.borrower.is_none().then_some(&self.pool)
    }

    /// Whether its database would be lost with its pool.
    pub(crate) fn is_in_memory(&self) -> bool {
        self.borrower.is_none() && self.spec.address.database.is_none()
    }

    /// Set once the service's `on_open` has run for it.
    #[inline]
    pub(crate) fn prepared(&self) -> &OnceCell<()> {
        self.borrower.as_ref().map_or(&self.pool.prepared, |borrower| &borrower.prepared)
    }

    /// Whether it has left the table.
    #[inline]
    pub(crate) fn is_retired(&self) -> bool {
        self.borrower.as_ref().map_or_else(|| self.pool.is_retired(), |borrower| borrower.is_retired())
    }

    /// As [`Pool::retire`]. A borrower has nothing to close.
    pub(super) fn retire(&self, limit: Duration) -> impl Future<Output = ()> + use<> {
        self.borrower.iter().for_each(|borrower| borrower.retire());
        futures_util::future::OptionFuture::from(self.own_pool().map(|pool| pool.retire(limit))).map(drop)
    }

    pub(crate) fn tenant(&self) -> Option<&str> {
        self.spec.source.tenant.as_deref()
    }

    pub(crate) fn lag_ms(&self) -> Option<u32> {
        self.health.as_ref()?.lag_ms()
    }

    #[inline]
    pub(crate) fn fit(&self, need: Need) -> Fit {
        match &self.health {
            _ if self.gate.is_shut() => Fit::No,
            Some(health) => health.fit(self.spec.source.max_lag, need),
            None => Fit::Yes,
        }
    }
}

impl Group {
    pub(super) fn of_one(primary: Member) -> Self {
        let monitor = Monitor::new(Arc::clone(&primary.pool), []);
        let (state, functions) = Default::default();
        Self { primary, replicas: Vec::new(), monitor, state, functions, parent: None, changed: None }
    }

    /// Gives it a new monitor, which is asleep.
    pub(super) fn monitor_replicas(&mut self) {
        let replicas = self.replicas.iter_mut().map(|replica| {
            (Arc::clone(&replica.pool), Arc::clone(&replica.spec), Arc::clone(replica.health.insert(Arc::default())))
        });
        self.monitor = Monitor::new(Arc::clone(&self.primary.pool), replicas);
    }

    /// In place of that, for an offline table.
    pub(super) fn assume_ready(&mut self) {
        self.replicas.iter_mut().for_each(|replica| replica.health = Some(Arc::new(Health::assumed_ready())));
    }

    pub(crate) fn members(&self) -> impl Iterator<Item = &Member> {
        std::iter::once(&self.primary).chain(&self.replicas)
    }

    /// The same, less the replicas that are its parent's.
    pub(crate) fn own_members(&self) -> impl Iterator<Item = &Member> {
        self.members().take(if self.parent.is_some() { 1 } else { usize::MAX })
    }

    /// Takes it out of use. Its pools are drained in the background.
    pub(super) fn retire(&self, limit: Duration) {
        self.own_members().for_each(|member| drop(tokio::spawn(member.retire(limit))));
    }

    /// The replica at this index, or the primary.
    #[inline]
    pub(crate) fn member(&self, replica: Option<usize>) -> &Member {
        replica.map_or(&self.primary, |index| &self.replicas[index])
    }

    /// The group that its writes count towards. Its tenant can write to the tables that all share.
    #[inline]
    fn written_key(&self) -> &Arc<str> {
        &self.parent.as_deref().unwrap_or(self).primary.key
    }

    #[inline]
    pub(crate) fn freshness(&self, context: &Context) -> Freshness {
        let own = match (context.get_session(), context.session_key()) {
            (session, Some(key)) => self.freshness_by_key(session, key),
            (Some(session), None) if !session.is_shared() => session.freshness(self.written_key()),
            // What it has written under a key is not among the shared writes.
            (Some(session), None) => self.state.shared_writes.freshness().and(session.freshness(self.written_key())),
            (None, None) => self.state.shared_writes.freshness(),
        };
        match self.changed.as_ref().map(|changed| changed.get()) {
            None | Some(Moment::NEVER) => own,
            Some(changed) => own.and_writes_until(changed),
        }
    }

    fn freshness_by_key(&self, session: Option<&Session>, key: SessionKey) -> Freshness {
        let keyed = &self.state.keyed_writes;
        let own = session.map_or(Freshness::Nothing, |session| session.freshness(self.written_key()));
        let known = own.and(keyed.freshness(key));
        // The key may have written just before a restart. A file has no position that would lift the doubt.
        if self.primary.pool.engine().quirks().is_file { known } else { known.and_writes_until(keyed.since) }
    }

    /// What a read of it needs of a replica.
    #[inline]
    pub(crate) fn need<'a>(
        &'a self,
        freshness: &'a Freshness,
        sticky_window: Duration,
        statement: Option<&'a Statement>,
        max_lag: Option<Duration>,
    ) -> Need<'a> {
        let database = self.parent.as_ref().and_then(|_| self.primary.spec.address.database.as_deref());
        Need { freshness, sticky_window, statement, database, max_lag }
    }

    pub(crate) fn start_write(&self, context: &Context) -> WriteGuard {
        let shared = || Arc::clone(&self.state.shared_writes);
        let keyed = context.session_key().map(|key| self.state.keyed_writes.writes_of(key));
        let Some(session) = context.get_session() else { return WriteGuard::new(keyed.unwrap_or_else(shared), None) };
        WriteGuard::new(session.writes_to(self.written_key()), keyed.or_else(|| session.is_shared().then(shared)))
    }

    /// Says that its data has been migrated or moved.
    pub(super) fn note_change(&self) {
        self.changed.iter().for_each(|changed| changed.touch());
    }

    /// The `timeout` of the replica at this index, or of the primary.
    #[inline]
    pub(crate) fn timeout(&self, replica: Option<usize>) -> Option<Duration> {
        match &self.parent {
            Some(parent) => self.primary.spec.source.timeout.or_else(|| parent.timeout(replica)),
            None => self.member(replica).spec.source.timeout,
        }
    }

    /// Draws a ready replica among the most preferred, by its weight divided by the queries that it has
    /// in flight. Nothing if some are fit, but none has the session's writes yet.
    #[inline]
    pub(crate) fn pick(&self, need: Need, wanted: &Preferences, avoid: &[Arc<str>]) -> Result<Option<usize>, NoneFit> {
        let share = |replica: &Member| replica.spec.source.weight as f32 / (1 + replica.pool.in_flight()) as f32;
        let (mut pick, mut total, mut best) = (Err(NoneFit), None, 0);
        for (index, replica) in self.replicas.iter().enumerate() {
            let (fit, score) = (replica.fit(need), wanted.score(&replica.spec.source.labels));
            if replica.spec.source.weight == 0 || fit == Fit::No || score < best || avoid.contains(&replica.key) {
                continue;
            }
            match (fit == Fit::Yes, &pick) {
                (false, Ok(_)) => {}
                (false, Err(NoneFit)) => pick = Ok(None),
                (true, &Ok(Some(first))) if score == best => {
                    let ours = share(replica);
                    let total = total.insert(total.unwrap_or_else(|| share(&self.replicas[first])) + ours);
                    if fastrand::f32() * *total < ours {
                        pick = Ok(Some(index));
                    }
                }
                (true, _) => (pick, total, best) = (Ok(Some(index)), None, score),
            }
        }
        pick
    }

    /// What [`pick`](Self::pick) is likeliest to give: the first of the greatest weight.
    pub(crate) fn likeliest(&self, need: Need, wanted: &Preferences) -> Option<usize> {
        let source = |index: usize| &self.replicas[index].spec.source;
        let fit = (0..self.replicas.len())
            .filter(|&index| source(index).weight > 0 && self.replicas[index].fit(need) == Fit::Yes);
        fit.rev().max_by_key(|&index| (wanted.score(&source(index).labels), source(index).weight))
    }

    #[inline]
    pub(crate) fn has_refused(&self, sql: &str) -> bool {
        let refusals = self.state.refusals.load();
        refusals
            .as_ref()
            .and_then(|refusals| refusals.get(&hash(sql)))
            .is_some_and(|when| when.elapsed() < REFUSALS_KEPT_FOR)
    }

    pub(crate) fn remember_refusal(&self, sql: &str) {
        self.state.refusals.rcu(|refusals| {
            let mut refusals = refusals.as_deref().cloned().unwrap_or_default();
            if refusals.len() >= MAX_REFUSALS {
                let oldest = refusals.values().copied().min();
                refusals.retain(|_, when| Some(*when) != oldest);
            }
            refusals.insert(hash(sql), Moment::now());
            Some(Arc::new(refusals))
        });
    }
}

fn hash(sql: &str) -> u64 {
    foldhash::quality::FixedState::default().hash_one(sql)
}
