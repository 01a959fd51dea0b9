//! A primary with its replicas, and the choice among them.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;

use crate::clock::Moment;
use crate::config::Spec;
use crate::context::{Context, Freshness, WriteGuard, WriteTracker};
use crate::pool::{Gate, Pool};
use crate::server::{Fit, Health, Monitor, Need};

/// How long, and for how many texts, a group remembers that its replicas refused a statement.
const REFUSALS_KEPT_FOR: Duration = Duration::from_secs(10 * 60);
const MAX_REFUSALS: usize = 1024;

/// One source in a table.
#[derive(Clone)]
pub(crate) struct Member {
    pub(crate) key: Arc<str>,
    pub(crate) spec: Arc<Spec>,
    pub(crate) pool: Arc<Pool>,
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
}

/// What a group keeps through changes to its members.
#[derive(Default)]
pub(super) struct GroupState {
    /// The writes of the session that handles share outside any scope.
    shared_writes: Arc<WriteTracker>,
    /// Hashes of the texts that its replicas have refused. A collision only sends a read to the
    /// primary. It is copied on each change, so that reads take no lock.
    refusals: ArcSwapOption<HashMap<u64, Moment>>,
}

/// Every replica is down, too far behind, or paused.
pub(crate) struct NoneFit;

impl Member {
    pub(super) fn new(spec: Arc<Spec>, pool: Arc<Pool>, gate: Arc<Gate>) -> Self {
        Self { key: Arc::clone(&pool.key), spec, pool, gate, health: None }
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
        Self { primary, replicas: Vec::new(), monitor, state: Arc::default() }
    }

    pub(crate) fn members(&self) -> impl Iterator<Item = &Member> {
        std::iter::once(&self.primary).chain(&self.replicas)
    }

    /// The replica at this index, or the primary.
    #[inline]
    pub(crate) fn member(&self, replica: Option<usize>) -> &Member {
        replica.map_or(&self.primary, |index| &self.replicas[index])
    }

    #[inline]
    pub(crate) fn freshness(&self, context: &Context) -> Freshness {
        match context.get_session() {
            Some(session) => session.freshness(&self.primary.key),
            None => self.state.shared_writes.freshness(),
        }
    }

    pub(crate) fn start_write(&self, context: &Context) -> WriteGuard {
        match context.get_session() {
            Some(session) => session.writes_to(&self.primary.key).start_write(),
            None => Arc::clone(&self.state.shared_writes).start_write(),
        }
    }

    /// Draws a ready replica, by its weight divided by the queries that it has in flight. Nothing
    /// if some are fit, but none has the session's writes yet.
    #[inline]
    pub(crate) fn pick(&self, need: Need, avoid: &[Arc<str>]) -> Result<Option<usize>, NoneFit> {
        let share = |replica: &Member| replica.spec.source.weight as f32 / (1 + replica.pool.in_flight()) as f32;
        let mut pick = Err(NoneFit);
        let mut total = None;
        for (index, replica) in self.replicas.iter().enumerate() {
            let fit = replica.fit(need);
            if replica.spec.source.weight == 0 || fit == Fit::No || avoid.contains(&replica.key) {
                continue;
            }
            match (fit == Fit::Yes, &pick) {
                (false, Ok(_)) => {}
                (false, Err(NoneFit)) => pick = Ok(None),
                (true, &Ok(Some(first))) => {
                    let ours = share(replica);
                    let total = total.insert(total.unwrap_or_else(|| share(&self.replicas[first])) + ours);
                    if fastrand::f32() * *total < ours {
                        pick = Ok(Some(index));
                    }
                }
                (true, _) => pick = Ok(Some(index)),
            }
        }
        pick
    }

    /// The first replica of the greatest weight: the likeliest pick.
    pub(crate) fn heaviest(&self) -> Option<usize> {
        (0..self.replicas.len()).rev().max_by_key(|&index| self.replicas[index].spec.source.weight)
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
