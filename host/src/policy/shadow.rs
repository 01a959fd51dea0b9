//! Has a candidate decide beside the live policy, on a thread of its own.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use serde::Serialize;

use super::{Choice, Directory, Fault, Question, Target, Version};
use crate::context::Context;
use crate::error::clip;
use crate::statement::{Parameters, Statement};
use crate::sync::lock;

/// Queries beyond this many waiting are not compared.
const QUEUE: usize = 1024;
const MAX_EXAMPLES: usize = 20;
/// The thread looks for work at this interval, so that no query pays for waking it.
const PAUSE: Duration = Duration::from_millis(20);

pub(crate) struct Shadow {
    queue: SyncSender<Job>,
    tally: Arc<Comparison>,
}

#[derive(Default)]
pub(crate) struct Comparison {
    pub(crate) compared: AtomicU64,
    pub(crate) differed: AtomicU64,
    pub(crate) skipped: AtomicU64,
    pub(crate) examples: Mutex<VecDeque<Difference>>,
}

/// A query that the candidate would route differently.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Difference {
    /// Its text, with literals masked.
    pub sql: String,
    /// Its tenant.
    pub tenant: Option<String>,
    /// Its caller.
    pub caller: Option<String>,
    /// What the live policy answered.
    pub live: String,
    /// What the candidate answered.
    pub candidate: String,
}

struct Job {
    statement: Arc<Statement>,
    parameters: Parameters,
    context: Context,
    directory: Arc<dyn Directory>,
    transaction: Option<Arc<str>>,
    live: Result<Choice, Fault>,
}

impl Shadow {
    /// The thread ends when this is dropped.
    pub(crate) fn start(candidate: Arc<Version>) -> std::io::Result<Self> {
        let (queue, jobs) = sync_channel(QUEUE);
        let tally = Arc::<Comparison>::default();
        let shared = Arc::clone(&tally);
        std::thread::Builder::new().name("pointsman-shadow".into()).spawn(move || work(&candidate, &jobs, &shared))?;
        Ok(Self { queue, tally })
    }

    pub(super) fn offer(&self, question: Question, live: &Result<Choice, Fault>) {
        let job = Job {
            statement: Arc::clone(question.statement),
            parameters: question.parameters.clone(),
            context: question.context.clone(),
            directory: Arc::clone(question.directory),
            transaction: question.transaction.cloned(),
            live: live.as_ref().map(without_reason).map_err(Fault::clone),
        };
        // A huge statement would be kept alive for as long as it waits.
        if job.statement.text.len() > 64 << 10 || self.queue.try_send(job).is_err() {
            self.tally.skipped.fetch_add(1, Relaxed);
        }
    }

    pub(crate) fn tally(&self) -> &Comparison {
        &self.tally
    }
}

fn work(candidate: &Arc<Version>, jobs: &Receiver<Job>, tally: &Arc<Comparison>) {
    while Arc::strong_count(tally) > 1 {
        let start = Instant::now();
        for job in jobs.try_iter() {
            compare(candidate, &job, tally);
            if start.elapsed() > PAUSE / 4 {
                break;
            }
        }
        // Even a candidate that always runs to its limit takes no more than a fifth of one core.
        std::thread::sleep(PAUSE.max(start.elapsed() * 4));
    }
}

fn compare(candidate: &Arc<Version>, job: &Job, tally: &Comparison) {
    let Job { statement, parameters, context, directory, transaction, .. } = job;
    let question = Question { statement, parameters, context, directory, transaction: transaction.as_ref() };
    let answer = candidate.decide(question).map(|choice| without_reason(&choice));
    if answer != job.live && !matches!((&answer, &job.live), (Err(Fault::Refused(_)), Err(Fault::Refused(_)))) {
        let example = Difference {
            sql: clip(job.statement.masked(), super::MAX_TEXT_BYTES).to_owned(),
            tenant: job.context.get_tenant().map(str::to_owned),
            caller: job.context.get_caller().map(str::to_owned),
            live: describe(&job.live),
            candidate: describe(&answer),
        };
        let mut examples = lock(&tally.examples);
        examples.retain(|other| *other != example);
        examples.push_front(example);
        examples.truncate(MAX_EXAMPLES);
        tally.differed.fetch_add(1, Relaxed);
    }
    tally.compared.fetch_add(1, Relaxed);
}

/// Two versions agree whatever words they give.
fn without_reason(Choice { target, preferences, .. }: &Choice) -> Choice {
    Choice { target: target.clone(), reason: String::new(), preferences: preferences.clone() }
}

fn describe(answer: &Result<Choice, Fault>) -> String {
    let mut text = match answer {
        Ok(Choice { target, preferences, .. }) => {
            let kind = if matches!(target, Target::Source(_)) { "source" } else { "group" };
            preferences.iter().fold(format!("{kind} {}", target.key()), |text, asked| format!("{text} ({asked})"))
        }
        Err(Fault::Refused(reason)) => format!("refused: {reason}"),
        Err(Fault::Failed(cause) | Fault::Unavailable(cause)) => cause.clone(),
    };
    super::sanitize(&mut text);
    text
}
