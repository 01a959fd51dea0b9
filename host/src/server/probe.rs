//! Watches a primary and its replicas, on connections of their own.
//!
//! The primary's position is sampled, and each sample is noted with the moment at which it was
//! asked for. A replica that has reached a sample's position holds every write that had finished
//! by that moment. So a session needs to remember only when it last wrote.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use super::health::{Condition, Health};
use crate::clock::Moment;
use crate::engine::{Connection, Engine, Replication, Sample};
use crate::error::quoted;
use crate::pool::Pool;
use crate::position::Position;
use crate::sync::{Task, lock};

const INTERVAL: Duration = Duration::from_millis(100);
/// Sessions that are being saved ask for samples sooner, but no closer together than this.
const MIN_INTERVAL: Duration = Duration::from_millis(2);
/// With the interval, this takes a hung replica out of its group in well under two seconds.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_HISTORY: usize = 512;

type Question<A, T> =
    for<'a> fn(&'a dyn Engine, &'a mut dyn Connection, &'a A) -> BoxFuture<'a, Result<T, sqlx::Error>>;

/// A server that is probed.
struct Subject {
    pool: Arc<Pool>,
    connection: Option<Box<dyn Connection>>,
}

impl Subject {
    /// Asks one question. An error has the cause, and whether the server itself answered.
    async fn ask<A: Sync, T>(&mut self, about: &A, question: Question<A, T>) -> Result<T, (String, bool)> {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => self.pool.connect().await.map_err(|cause| (cause.error.message().to_owned(), false))?,
        };
        let answer = timeout(ANSWER_TIMEOUT, question(self.pool.engine(), &mut *connection, about)).await;
        let answer = answer.map_err(|_| (format!("it did not answer within {ANSWER_TIMEOUT:?}"), false))?;
        let is_alive = answer.as_ref().err().is_none_or(|error| !self.pool.engine().classify(error).ends_connection());
        // An adopted pool's connection is not ours to keep.
        if is_alive && self.pool.spec.source.adopted.is_none() {
            self.connection = Some(connection);
        }
        answer.map_err(|error| (self.pool.spec.address.scrub(&error.to_string()), is_alive))
    }

    async fn sample(&mut self, previous: Option<Arc<Sample>>) -> Result<Sample, String> {
        self.ask(&previous, |engine, primary, previous| engine.sample(primary, previous.as_deref()))
            .await
            .map_err(|(cause, _)| cause)
    }

    async fn inspect(&mut self, primary: &Sample) -> Result<Replication, String> {
        match self.ask(primary, |engine, replica, primary| engine.inspect(replica, primary)).await {
            Err((cause, true)) => Ok(Replication::Broken(format!("its probe is refused: {cause}"))),
            answer => answer.map_err(|(cause, _)| cause),
        }
    }
}

#[derive(Clone, Default)]
struct Latest {
    /// The last that succeeded, and when it was asked for.
    sample: Option<(Moment, Arc<Sample>)>,
    /// Why the last attempt failed.
    problem: Option<String>,
}

/// Positions of the primary, oldest first, each with the last moment at which it stood there.
#[derive(Default)]
struct History(VecDeque<(Moment, Position)>);

impl History {
    fn record(&mut self, asked: Moment, position: &Position) {
        self.0.pop_back_if(|(_, last)| last == position);
        self.0.push_back((asked, position.clone()));
        // Thinning the older half keeps a long reach, and can only make lag seem greater.
        if self.0.len() > MAX_HISTORY {
            let mut index = 0;
            self.0.retain(|_| {
                index += 1;
                index % 2 == 1 || index > MAX_HISTORY / 2
            });
        }
    }

    /// The moment up to which a replica at `held` is complete, and its lag.
    fn locate(&self, held: &Position) -> Option<(Moment, Duration)> {
        let (behind, (moment, _)) = self.0.iter().rev().enumerate().find(|(_, (_, position))| held.covers(position))?;
        Some((*moment, if behind == 0 { Duration::ZERO } else { moment.elapsed() }))
    }
}

/// Samples one primary.
pub(crate) struct Sampler {
    latest: watch::Receiver<Latest>,
    history: Arc<Mutex<History>>,
    hurry: Arc<Notify>,
    _task: Task,
}

impl Sampler {
    pub(crate) fn start(pool: Arc<Pool>) -> Self {
        let (publish, latest) = watch::channel(Latest::default());
        let (history, hurry) = (Arc::<Mutex<History>>::default(), Arc::<Notify>::default());
        let task =
            Task::spawn(sample(Subject { pool, connection: None }, publish, Arc::clone(&history), Arc::clone(&hurry)));
        Self { latest, history, hurry, _task: task }
    }

    /// A position that covers every write that had finished by `moment`, if one can be had.
    pub(crate) async fn position_after(&self, moment: Moment) -> Option<Position> {
        let is_after = |latest: &Latest| latest.sample.as_ref().is_some_and(|(asked, _)| *asked > moment);
        let mut latest = self.latest.clone();
        if !is_after(&latest.borrow()) {
            self.hurry.notify_one();
        }
        let found = timeout(ANSWER_TIMEOUT, latest.wait_for(is_after)).await.ok()?.ok()?;
        found.sample.as_ref()?.1.position.clone()
    }

    pub(crate) fn problem(&self) -> Option<String> {
        self.latest.borrow().problem.clone()
    }

    /// Keeps `health` up to date for as long as the task is kept.
    pub(crate) fn watch(&self, pool: Arc<Pool>, health: Arc<Health>) -> Task {
        Task::spawn(watch(Subject { pool, connection: None }, health, self.latest.clone(), Arc::clone(&self.history)))
    }
}

async fn sample(
    mut primary: Subject,
    publish: watch::Sender<Latest>,
    history: Arc<Mutex<History>>,
    hurry: Arc<Notify>,
) {
    while !primary.pool.is_retired() {
        let previous = publish.borrow().sample.clone();
        let asked = Moment::now();
        match primary.sample(previous.map(|(_, sample)| sample)).await {
            Ok(sample) => {
                sample.position.iter().for_each(|position| lock(&history).record(asked, position));
                publish.send_replace(Latest { sample: Some((asked, Arc::new(sample))), problem: None });
            }
            Err(cause) => publish.send_modify(|latest| latest.problem = Some(cause)),
        }
        sleep(MIN_INTERVAL).await;
        let _ = timeout(INTERVAL, hurry.notified()).await;
    }
}

async fn watch(
    mut replica: Subject,
    health: Arc<Health>,
    mut latest: watch::Receiver<Latest>,
    history: Arc<Mutex<History>>,
) {
    let _ = latest.wait_for(|latest| latest.sample.is_some() || latest.problem.is_some()).await;
    while !replica.pool.is_retired() {
        let was = health.condition();
        let Latest { sample, problem } = latest.borrow_and_update().clone();
        let adrift = |why: String| health.set(Condition::Adrift, Some(why));
        let blind = || {
            format!(
                "its lag is unknown, since its primary cannot be probed: {}",
                problem.as_deref().unwrap_or("it does not answer")
            )
        };
        match sample {
            None => adrift(blind()),
            Some((asked, sample)) => match replica.inspect(&sample).await {
                Err(cause) => health.set(Condition::Down, Some(cause)),
                Ok(Replication::Broken(why)) => adrift(why),
                Ok(Replication::Unpositioned) => health.set(Condition::Unpositioned, None),
                Ok(Replication::At(..)) if asked.elapsed() > ANSWER_TIMEOUT + 2 * INTERVAL => adrift(blind()),
                Ok(Replication::At(position, _))
                    if was != Condition::Following && has_diverged(&position, &mut latest).await =>
                {
                    adrift("it holds changes that its primary does not, so it follows another cluster".into());
                }
                Ok(Replication::At(position, caveat)) => match lock(&history).locate(&position) {
                    Some((complete_until, lag)) => health.follow(position, complete_until, lag, caveat),
                    None => adrift("it has not yet reached any position seen on its primary".into()),
                },
            },
        }
        report(&replica.pool, was, &health);
        // Just after a sample is when a look tells the most.
        sleep(INTERVAL / 4).await;
        if timeout(INTERVAL, latest.changed()).await.is_ok_and(|changed| changed.is_err()) {
            return;
        }
    }
}

/// Two MariaDB clusters with the same server ids differ only in this. A true replica can be ahead
/// of the last sample, but not of one that is asked for now.
async fn has_diverged(held: &Position, latest: &mut watch::Receiver<Latest>) -> bool {
    let now = Moment::now();
    let is_behind = |sample: &Sample| sample.position.as_ref().is_some_and(|position| held.is_ahead_of(position));
    let is_settled =
        |latest: &Latest| latest.sample.as_ref().is_some_and(|(asked, sample)| *asked > now || !is_behind(sample));
    match timeout(ANSWER_TIMEOUT, latest.wait_for(is_settled)).await {
        Ok(Ok(latest)) => latest.sample.as_ref().is_some_and(|(_, sample)| is_behind(sample)),
        _ => true,
    }
}

fn report(pool: &Pool, was: Condition, health: &Health) {
    match (was, health.condition()) {
        (was, now) if was == now => {}
        (_, Condition::Down | Condition::Adrift) => {
            tracing::warn!("replica {} is not ready: {}", quoted(&pool.key), health.note().unwrap_or_default());
        }
        (Condition::Down | Condition::Adrift, _) => tracing::info!("replica {} is back", quoted(&pool.key)),
        _ => {}
    }
}

/// Probes a replica once, for `check --connect`. An error says why it would not be ready.
pub(crate) async fn diagnose(primary: &Arc<Pool>, replica: &Arc<Pool>) -> Result<Option<&'static str>, String> {
    let subject = |pool| Subject { pool: Arc::clone(pool), connection: None };
    let sample =
        subject(primary).sample(None).await.map_err(|cause| format!("its primary cannot be probed: {cause}"))?;
    let caveat = match subject(replica).inspect(&sample).await? {
        Replication::Broken(why) => return Err(why),
        Replication::At(_, caveat) => caveat,
        Replication::Unpositioned => {
            Some("it has no replication position, so reading your own writes is best effort, by `sticky_window`")
        }
    };
    let place = async |pool: &Pool| pool.place(&[]).await.ok().flatten().unwrap_or_default();
    let (theirs, ours) = (place(primary).await, place(replica).await);
    // As when the logins differ, and one has a path of its own on the server.
    Ok(if theirs.usable_schemas != ours.usable_schemas {
        Some("its search path differs from its primary's, so a name can mean another table there")
    } else if theirs.role().is_some_and(|role| ours.logins.last() != Some(role)) {
        Some("it does not act as the role that its primary sets, so it can show other rows")
    } else {
        caveat
    })
}
