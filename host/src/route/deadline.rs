//! How long one statement may take, from its first poll to the end of its answer.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::Poll;
use std::time::{Duration, Instant};

use super::decision::Decision;
use crate::context::Context;
use crate::error::{RouteError, RouteErrorKind, quoted};

pub(crate) struct Deadline {
    started: Instant,
    /// The shortest of the context's, the policy's, and those of the sources that it has been routed to.
    timeout: Option<Duration>,
    interrupt: Option<Arc<AtomicBool>>,
}

/// What became of a statement whose deadline has passed.
#[derive(Clone, Copy)]
pub(super) enum Fate {
    NotRun,
    Cancelled,
    MayHaveCommitted,
    EndedTransaction,
}

impl Deadline {
    pub(super) fn new(started: Instant, context: &Context) -> Self {
        Self { started, timeout: context.get_timeout(), interrupt: context.interrupt().cloned() }
    }

    /// For the host's own questions.
    pub(super) fn none() -> Self {
        Self::new(Instant::now(), &Context::new())
    }

    #[inline]
    pub(super) fn add(&mut self, timeout: Option<Duration>) {
        if let Some(theirs) = timeout {
            self.timeout = Some(self.timeout.map_or(theirs, |ours| ours.min(theirs)));
        }
    }

    /// A policy that is asked once about a whole transaction sets the deadline of each statement in it.
    #[inline]
    pub(super) fn add_source(&mut self, decision: &Decision) {
        self.add(decision.group.timeout(decision.replica).filter(|timeout| !timeout.is_zero()));
        self.add(decision.preferences().timeout.filter(|_| decision.transaction.is_none()));
    }

    #[inline]
    pub(super) fn instant(&self) -> Option<Instant> {
        self.started.checked_add(self.timeout?)
    }

    #[inline]
    pub(super) fn has_passed(&self) -> bool {
        self.is_interrupted() || self.timeout.is_some_and(|timeout| self.started.elapsed() >= timeout)
    }

    pub(super) fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }

    fn is_interrupted(&self) -> bool {
        self.interrupt.as_ref().is_some_and(|interrupt| interrupt.load(Relaxed))
    }

    /// For a step that sends nothing. The caller pins it, since a future that took it by value would hold a copy.
    pub(super) async fn limit<T>(&self, mut work: Pin<&mut impl Future<Output = T>>) -> Option<T> {
        let mut timer = None;
        poll_fn(|context| {
            if let Poll::Ready(output) = work.as_mut().poll(context) {
                return Poll::Ready(Some(output));
            }
            let is_due = |at: Instant| {
                timer
                    .get_or_insert_with(|| Box::pin(tokio::time::sleep_until(at.into())))
                    .as_mut()
                    .poll(context)
                    .is_ready()
            };
            if self.is_interrupted() || self.instant().is_some_and(is_due) { Poll::Ready(None) } else { Poll::Pending }
        })
        .await
    }

    /// `decision` is absent if it had not been routed yet.
    #[cold]
    pub(super) fn error(&self, decision: Option<&Decision>, fate: Fate) -> RouteError {
        let cause = match self.timeout.filter(|_| !self.is_interrupted()) {
            Some(timeout) => format!("reached its timeout of {}", humantime::format_duration(timeout)),
            None => "was interrupted".into(),
        };
        let place = decision.map(|decision| format!(" on {}", quoted(&decision.member().key))).unwrap_or_default();
        let fate = match fate {
            Fate::NotRun => " while it waited to be sent, and has not run",
            Fate::Cancelled => "",
            Fate::MayHaveCommitted => ", and may have committed",
            Fate::EndedTransaction => ", and its transaction can now only be rolled back",
        };
        RouteErrorKind::TimedOut.because(format!("the statement{place} {cause}{fate}"))
    }
}
