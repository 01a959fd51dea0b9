//! Keeps asking a primary for its position.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use super::positions::PositionLog;
use super::probe::{ANSWER_TIMEOUT, INTERVAL, Probe};
use crate::clock::Moment;
use crate::engine::Sample;
use crate::pool::Pool;
use crate::position::Position;
use crate::sync::{Task, lock};

/// Sessions that are being saved ask for samples sooner, but no closer together than this.
const MIN_INTERVAL: Duration = Duration::from_millis(2);

#[derive(Clone, Default)]
pub(super) struct Latest {
    /// The last that succeeded, and when it was asked for.
    pub(super) sample: Option<(Moment, Arc<Sample>)>,
    /// Why the last attempt failed.
    pub(super) problem: Option<String>,
}

pub(crate) struct Sampler {
    pub(super) latest: watch::Receiver<Latest>,
    pub(super) positions: Arc<Mutex<PositionLog>>,
    sample_now: Arc<Notify>,
    _task: Task,
}

impl Sampler {
    pub(crate) fn start(pool: Arc<Pool>) -> Self {
        let (publish, latest) = watch::channel(Latest::default());
        let (positions, sample_now) = (Arc::<Mutex<PositionLog>>::default(), Arc::<Notify>::default());
        let task = Task::spawn(sample(Probe::new(pool), publish, Arc::clone(&positions), Arc::clone(&sample_now)));
        Self { latest, positions, sample_now, _task: task }
    }

    /// A position that covers every write that had finished by `moment`, if one can be had.
    pub(crate) async fn position_after(&self, moment: Moment) -> Option<Position> {
        let is_after = |latest: &Latest| latest.sample.as_ref().is_some_and(|(asked, _)| *asked > moment);
        let mut latest = self.latest.clone();
        if !is_after(&latest.borrow()) {
            self.sample_now.notify_one();
        }
        let found = timeout(ANSWER_TIMEOUT, latest.wait_for(is_after)).await.ok()?.ok()?;
        found.sample.as_ref()?.1.position.clone()
    }

    pub(crate) fn problem(&self) -> Option<String> {
        self.latest.borrow().problem.clone()
    }
}

async fn sample(
    mut primary: Probe,
    publish: watch::Sender<Latest>,
    positions: Arc<Mutex<PositionLog>>,
    sample_now: Arc<Notify>,
) {
    while !primary.pool.is_retired() {
        let previous = publish.borrow().sample.clone();
        let asked = Moment::now();
        match primary.sample(previous.map(|(_, sample)| sample)).await {
            Ok(sample) => {
                sample.position.iter().for_each(|position| lock(&positions).record(asked, position));
                publish.send_replace(Latest { sample: Some((asked, Arc::new(sample))), problem: None });
            }
            Err(cause) => publish.send_modify(|latest| latest.problem = Some(cause)),
        }
        sleep(MIN_INTERVAL).await;
        let _ = timeout(INTERVAL, sample_now.notified()).await;
    }
}
