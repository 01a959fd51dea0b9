//! A program with its settings, and its instances: one for each thread that has asked it.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use thread_local::ThreadLocal;

use super::instance::Instance;
use super::log::Log;
use super::{Choice, Directory, Fault, Program, Question};
use crate::clock::AtomicMoment;
use crate::config::Limits;
use crate::sync::lock;

/// No version is judged on fewer decisions than this.
pub(crate) const MIN_DECISIONS: u64 = 20;
/// How long a version counts as failing after the last sign of it, so that a scrape of the metrics sees it.
const FAILING_FOR: Duration = Duration::from_secs(60);

pub(crate) struct Version {
    pub(crate) program: Arc<Program>,
    /// A JSON object.
    pub(crate) settings: String,
    pub(crate) limits: Limits,
    log: Arc<Log>,
    threads: ThreadLocal<PerThread>,
    /// An instance that was started off the query path, for the next thread that needs one.
    spare: Mutex<Option<Instance>>,
    is_starting_spare: AtomicBool,
    /// A bit for each of the last decisions, set if it failed. While it is zero, nobody writes it.
    recent_failures: AtomicU32,
    /// When over half of those had last failed.
    last_failing: AtomicMoment,
}

/// One thread's part. Only that thread writes to it.
#[derive(Default)]
#[repr(align(128))]
struct PerThread {
    /// Never contended. A `RefCell` would keep other threads from adding up the counters.
    instance: Mutex<Option<Instance>>,
    decisions: AtomicU64,
    refusals: AtomicU64,
    failures: AtomicU64,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct DecisionCounts {
    pub(crate) decisions: u64,
    pub(crate) refusals: u64,
    pub(crate) failures: u64,
}

impl Version {
    /// Starts the first instance, to see whether the program takes these settings.
    pub(crate) fn configure(
        program: Arc<Program>,
        settings: String,
        limits: Limits,
        directory: &Arc<dyn Directory>,
    ) -> Result<Arc<Self>, String> {
        let log = Arc::default();
        let first = Instance::start(&program, &settings, limits, &log, directory).map_err(|fault| match fault {
            Fault::Refused(reason) => format!("it refuses its settings: {reason}"),
            Fault::Failed(cause) | Fault::Unavailable(cause) => cause,
        })?;
        Ok(Arc::new(Self {
            program,
            settings,
            limits,
            log,
            threads: ThreadLocal::new(),
            spare: Mutex::new(Some(first)),
            is_starting_spare: AtomicBool::new(false),
            recent_failures: AtomicU32::new(0),
            last_failing: AtomicMoment::default(),
        }))
    }

    /// Asks it about each question, and fails on the first trap or limit. Nothing is counted.
    pub(crate) fn rehearse<'a>(&self, questions: impl Iterator<Item = Question<'a>>) -> Result<(), String> {
        let mut instance = None;
        for question in questions {
            if instance.is_none() {
                instance = Some(
                    self.start(question.directory)
                        .map_err(|(Fault::Failed(cause) | Fault::Refused(cause) | Fault::Unavailable(cause))| cause)?,
                );
            }
            if let Some(Err(Fault::Failed(cause))) = instance.as_mut().map(|instance| instance.decide(question)) {
                return Err(cause);
            }
            instance.take_if(|instance| instance.needs_recycling());
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn decide(self: &Arc<Self>, question: Question) -> Result<Choice, Fault> {
        let thread = self.threads.get_or_default();
        let answer = match thread.instance.try_lock() {
            Ok(mut instance) => self.decide_on(&mut instance, question),
            // A log subscriber has run a query from inside the policy's own call.
            Err(_) => self.decide_on(&mut None, question),
        };
        let count = |counter: &AtomicU64| counter.store(counter.load(Relaxed) + 1, Relaxed);
        count(&thread.decisions);
        match answer {
            Ok(_) => {}
            Err(Fault::Refused(_) | Fault::Unavailable(_)) => count(&thread.refusals),
            Err(Fault::Failed(_)) => count(&thread.failures),
        }
        let failed = matches!(answer, Err(Fault::Failed(_)));
        if failed || self.recent_failures.load(Relaxed) != 0 {
            self.note_outcome(failed);
        }
        answer
    }

    #[cold]
    fn note_outcome(&self, failed: bool) {
        let shift = |bits: u32| (bits << 1 | u32::from(failed)) & ((1 << MIN_DECISIONS) - 1);
        let failures = shift(self.recent_failures.update(Relaxed, Relaxed, shift)).count_ones();
        if failed && u64::from(failures) > MIN_DECISIONS / 2 && self.counts().decisions >= MIN_DECISIONS {
            self.last_failing.touch();
        }
    }

    #[inline]
    fn decide_on(self: &Arc<Self>, slot: &mut Option<Instance>, question: Question) -> Result<Choice, Fault> {
        let instance = match slot {
            Some(instance) => instance,
            None => slot.insert(self.take_spare().map_or_else(|| self.start(question.directory), Ok)?),
        };
        let answer = instance.decide(question);
        if matches!(answer, Err(Fault::Failed(_))) {
            *slot = None;
        } else if instance.needs_recycling() {
            self.recycle(instance, question.directory);
        }
        answer
    }

    fn take_spare(&self) -> Option<Instance> {
        self.spare.try_lock().ok()?.take()
    }

    #[cold]
    fn start(&self, directory: &Arc<dyn Directory>) -> Result<Instance, Fault> {
        Instance::start(&self.program, &self.settings, self.limits, &self.log, directory).map_err(|fault| match fault {
            Fault::Refused(reason) => {
                Fault::Failed(format!("a new instance of the policy refused its settings: {reason}"))
            }
            failed => failed,
        })
    }

    /// Swaps an instance that leaks for the spare, or has a spare started for next time.
    #[cold]
    fn recycle(self: &Arc<Self>, instance: &mut Instance, directory: &Arc<dyn Directory>) {
        if let Some(spare) = self.take_spare() {
            *instance = spare;
        } else if !self.is_starting_spare.swap(true, Relaxed) {
            let (version, directory) = (Arc::clone(self), Arc::clone(directory));
            let started = std::thread::Builder::new().name("pointsman-spare".into()).spawn(move || {
                let spare = version.start(&directory).ok();
                *lock(&version.spare) = spare;
                version.is_starting_spare.store(false, Relaxed);
            });
            if started.is_err() {
                self.is_starting_spare.store(false, Relaxed);
            }
        }
    }

    /// Whether, within the last minute, over half of 20 decisions in a row trapped or reached a limit.
    pub(crate) fn is_failing(&self) -> bool {
        self.last_failing.get().is_within(FAILING_FOR)
    }

    pub(crate) fn counts(&self) -> DecisionCounts {
        self.threads.iter().fold(DecisionCounts::default(), |sum, thread| DecisionCounts {
            decisions: sum.decisions + thread.decisions.load(Relaxed),
            refusals: sum.refusals + thread.refusals.load(Relaxed),
            failures: sum.failures + thread.failures.load(Relaxed),
        })
    }

    /// The bytes that this thread's instance uses.
    pub(crate) fn memory(&self) -> usize {
        self.threads.get().and_then(|thread| lock(&thread.instance).as_ref().map(Instance::memory)).unwrap_or(0)
    }
}
