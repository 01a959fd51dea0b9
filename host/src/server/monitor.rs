//! Keeps one replica's [`Health`] up to date.

use std::sync::{Arc, Mutex};

use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::health::{Condition, Health};
use super::positions::PositionLog;
use super::probe::{ANSWER_TIMEOUT, INTERVAL, Probe};
use super::sampler::{Latest, Sampler};
use crate::clock::Moment;
use crate::engine::{Replication, Sample};
use crate::error::quoted;
use crate::pool::Pool;
use crate::position::Position;
use crate::sync::{Task, lock};

/// Compares `replica` with the samples of its `primary`, for as long as the task is kept.
pub(crate) fn monitor(replica: Arc<Pool>, primary: &Sampler, health: Arc<Health>) -> Task {
    Task::spawn(watch(Probe::new(replica), health, primary.latest.clone(), Arc::clone(&primary.positions)))
}

async fn watch(
    mut replica: Probe,
    health: Arc<Health>,
    mut latest: watch::Receiver<Latest>,
    positions: Arc<Mutex<PositionLog>>,
) {
    let _ = latest.wait_for(|latest| latest.sample.is_some() || latest.problem.is_some()).await;
    while !replica.pool.is_retired() {
        let was = health.condition();
        let Latest { sample, problem } = latest.borrow_and_update().clone();
        let broken = |why: String| health.set(Condition::Broken, Some(why));
        let lag_unknown = || {
            format!(
                "its lag is unknown, since its primary cannot be probed: {}",
                problem.as_deref().unwrap_or("it does not answer")
            )
        };
        match sample {
            None => broken(lag_unknown()),
            Some((asked, sample)) => match replica.inspect(&sample).await {
                Err(cause) => health.set(Condition::Down, Some(cause)),
                Ok(Replication::Broken(why)) => broken(why),
                Ok(Replication::Unpositioned) => health.set(Condition::Unpositioned, None),
                Ok(Replication::At(..)) if asked.elapsed() > ANSWER_TIMEOUT + 2 * INTERVAL => broken(lag_unknown()),
                Ok(Replication::At(position, _))
                    if was != Condition::Following && has_diverged(&position, &mut latest).await =>
                {
                    broken("it holds changes that its primary does not, so it follows another cluster".into());
                }
                Ok(Replication::At(position, caveat)) => match lock(&positions).locate(&position) {
                    Some((complete_until, lag)) => health.follow(position, complete_until, lag, caveat),
                    None => broken("it has not yet reached any position seen on its primary".into()),
                },
            },
        }
        report(&replica.pool, was, &health);
        // A probe tells the most just after a sample.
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
        (_, Condition::Down | Condition::Broken) => {
            tracing::warn!("replica {} is not ready: {}", quoted(&pool.key), health.note().unwrap_or_default());
        }
        (Condition::Down | Condition::Broken, _) => tracing::info!("replica {} is back", quoted(&pool.key)),
        _ => {}
    }
}
