//! What stopped an attempt, and whether the query is tried again.
//!
//! A query that was never sent can always go round again. One that was sent goes again only if it
//! is a read or a `BEGIN`, or a demoted primary has refused it whole, and none of its answer has reached
//! the caller. A primary gets a read twice only if its functions are known to be harmless.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::data_plane::Routing;
use super::decider::yield_if_policy_failed;
use super::decision::Decision;
use super::telemetry::{self, SLOW, Telemetry};
use crate::context::Freshness;
use crate::engine::Failure;
use crate::error::RouteError;
use crate::pool::Unreachable;
use crate::statement::Access;

/// How often a query may be sent again. Enough for two dead replicas and a stale connection.
const MAX_RESENDS: usize = 4;
/// The longest pause before a primary that is restarting or full is tried again.
pub(super) const RECONNECT_PAUSE: Duration = Duration::from_millis(100);

/// Why an attempt gave no answer.
pub(super) enum AttemptError {
    /// There is nowhere to send it.
    Unroutable(RouteError),
    /// The decision no longer holds: its source has left the table, or speaks another dialect.
    Outdated,
    /// It waited for a pause to end, or for a source that has since been replaced.
    WaitedForChange,
    /// It waited for `on_open`, whose changes no replica need have yet.
    WaitedForOnOpen,
    /// It would go to a primary that may have run it, and whose functions are still to be asked about.
    Unconfirmed,
    NoConnection(Unreachable),
    /// Its caller will not wait for a connection, and none is idle.
    NoneIdle,
    /// The database or its driver failed it, before any of the answer reached the caller.
    Failed(sqlx::Error, Failure),
    /// The same, after some of it did.
    FailedMidway(sqlx::Error),
    /// The primary refused it, and has been found to be read-only.
    Demoted(sqlx::Error),
    /// The primary has gone silent, and the caller has waited long enough.
    Unanswered(sqlx::Error),
    /// It was sent, and its deadline has passed.
    TimedOut(RouteError),
}

impl From<RouteError> for AttemptError {
    fn from(error: RouteError) -> Self {
        Self::Unroutable(error)
    }
}

/// What a query's earlier attempts mean for its next.
pub(super) struct Retries {
    pub(super) failed_replicas: Vec<Arc<str>>,
    /// Whether its caller would rather have no connection than wait for one.
    pub(super) takes_only_idle: bool,
    resends: usize,
    eligible: Eligible,
    /// When the present step began: the wait for a connection, or the statement's run on it.
    step_started: Instant,
    /// While it waits for a server that is restarting or full: until when, and the error to give then.
    outage: Option<Box<(Instant, RouteError)>>,
    /// The error with which a primary lost the reply. While it is set, the query may go to a replica, but not back to
    /// the primary, which must first confirm that its functions are harmless.
    lost_reply: Option<Box<sqlx::Error>>,
}

/// Which members the host may choose from.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Eligible {
    Any,
    Primary,
    /// A replica has refused the statement, so it counts as a write.
    PrimaryAsWrite,
}

impl Retries {
    pub(super) fn new(started: Instant) -> Self {
        Self {
            failed_replicas: Vec::new(),
            takes_only_idle: false,
            resends: 0,
            eligible: Eligible::Any,
            step_started: started,
            outage: None,
            lost_reply: None,
        }
    }

    /// `Ok` means try again. `decision` is the attempt's, if it got that far.
    pub(super) async fn recover(
        &mut self,
        cause: AttemptError,
        decision: Option<&Decision>,
        telemetry: &mut Telemetry,
        routing: &Routing,
    ) -> Result<(), sqlx::Error> {
        match (cause, decision) {
            (AttemptError::Outdated, _) | (AttemptError::Unconfirmed, None) => {}
            // A change takes as long as it takes, and is not counted against `acquire_timeout`.
            (AttemptError::WaitedForChange, _) => self.start_step(),
            (AttemptError::NoneIdle, _) => return Err(sqlx::Error::PoolTimedOut),
            (AttemptError::TimedOut(error), _) => return Err(telemetry.failed(error.into())),
            (AttemptError::WaitedForOnOpen, _) => self.eligible = self.eligible.max(Eligible::Primary),
            (AttemptError::NoConnection(Unreachable { error, is_unsuitable: true, .. }), Some(decision)) => {
                self.pass_over(decision, error).await.map_err(|error| telemetry.unrouted(error))?;
            }
            (AttemptError::Demoted(error), Some(decision))
                if self.resends < MAX_RESENDS
                    && (decision.statement.text.is_empty() || decision.statement.is_refused_whole()) =>
            {
                self.resend(decision, &decision.member().pool.spec.address.scrub(&error.to_string()), routing);
            }
            (AttemptError::NoConnection(Unreachable { error, failure: Some(_), .. }), Some(decision))
                if self.can_move(decision) =>
            {
                self.resend(decision, error.message(), routing);
            }
            (AttemptError::NoConnection(Unreachable { error, .. }) | AttemptError::Unroutable(error), _) => {
                self.wait_out(error).await.map_err(|error| telemetry.unrouted(error))?;
            }
            (AttemptError::Failed(error, failure), Some(decision)) => {
                self.after_failure(error, failure, decision, routing).await.map_err(|error| telemetry.failed(error))?;
            }
            (AttemptError::Unconfirmed, Some(decision)) => {
                self.confirm(decision, routing).await.map_err(|error| telemetry.failed(error))?;
            }
            (
                AttemptError::Failed(error, _)
                | AttemptError::FailedMidway(error)
                | AttemptError::Demoted(error)
                | AttemptError::Unanswered(error),
                _,
            ) => {
                return Err(telemetry.failed(error));
            }
        }
        Ok(())
    }

    async fn after_failure(
        &mut self,
        error: sqlx::Error,
        failure: Failure,
        decision: &Decision,
        routing: &Routing,
    ) -> Result<(), sqlx::Error> {
        let cause = decision.member().pool.spec.address.scrub(&error.to_string());
        match failure {
            Failure::Terminated if self.is_repeatable(decision) && self.was_stopped_on_purpose(decision).await => {
                telemetry::warn(
                    decision,
                    &cause,
                    "a long read was ended on a server that is up, and is not sent again",
                );
                return Err(error);
            }
            _ if failure.ends_connection() && self.is_repeatable(decision) => {
                // On a replica it cannot have written, whatever it calls.
                if decision.replica.is_none() {
                    match routing.may_run_twice(&decision.group, &decision.statement).await {
                        Some(true) => {}
                        Some(false) => return Err(error),
                        None => self.lost_reply = Some(Box::new(error)),
                    }
                }
                self.resend(decision, &cause, routing);
            }
            Failure::Conflict if self.can_move(decision) => self.resend(decision, &cause, routing),
            Failure::NeedsPrimary if self.can_move(decision) => {
                telemetry::warn(decision, &cause, "a statement is sent again");
                self.eligible = Eligible::PrimaryAsWrite;
                self.start_step();
            }
            _ => return Err(error),
        }
        Ok(())
    }

    /// Asks the primary once more about the functions of a statement whose reply it has lost.
    async fn confirm(&mut self, decision: &Decision, routing: &Routing) -> Result<(), sqlx::Error> {
        let Some(lost) = self.lost_reply.take() else { return Ok(()) };
        match routing.may_run_twice(&decision.group, &decision.statement).await {
            Some(true) if decision.access == Access::Read => {}
            None if self.step_elapsed() < decision.member().spec.source.pool.acquire_timeout => {
                self.lost_reply = Some(lost);
                tokio::time::sleep(RECONNECT_PAUSE).await;
            }
            _ => return Err(*lost),
        }
        Ok(())
    }

    /// Whether the primary must not get it yet.
    #[inline]
    pub(super) fn is_unconfirmed(&self, decision: &Decision) -> bool {
        self.lost_reply.is_some() && decision.replica.is_none()
    }

    /// Leaves a replica that has a ready server, and gave a connection to another.
    async fn pass_over(&mut self, decision: &Decision, mut error: RouteError) -> Result<(), RouteError> {
        let member = decision.member();
        if !self.failed_replicas.contains(&member.key) {
            self.failed_replicas.push(Arc::clone(&member.key));
        } else if matches!(decision.need, Some((Freshness::Nothing, _))) {
            // It was chosen again because `no_replica` forbids the primary.
            error.retry_for = Some(member.spec.source.pool.acquire_timeout);
            self.wait_out(error).await?;
        } else {
            self.eligible = self.eligible.max(Eligible::Primary);
        }
        Ok(())
    }

    fn resend(&mut self, decision: &Decision, cause: &str, routing: &Routing) {
        telemetry::warn(decision, cause, "a statement is sent again");
        routing.data_plane().inspect(|data_plane| _ = data_plane.metrics.retries.fetch_add(1, Relaxed));
        self.resends += 1;
        self.failed_replicas.extend(decision.replica.map(|_| Arc::clone(&decision.member().key)));
        self.start_step();
    }

    /// A shutdown ends sessions just as an operator does, and a connection that was ended while idle
    /// fails at once. So it takes a long statement on a server that is still up.
    async fn was_stopped_on_purpose(&self, decision: &Decision) -> bool {
        !decision.statement.text.is_empty() && self.step_elapsed() > SLOW && decision.member().pool.is_up().await
    }

    /// Pauses before another try, if the cause may pass and there is time left.
    async fn wait_out(&mut self, error: RouteError) -> Result<(), RouteError> {
        let deadline = error.retry_for.map(|limit| self.step_started + limit);
        let Some(deadline) = deadline.filter(|deadline| *deadline > Instant::now()) else {
            yield_if_policy_failed(&error).await;
            return Err(error);
        };
        tokio::time::sleep(RECONNECT_PAUSE.mul_f32(fastrand::f32())).await;
        self.outage = Some(Box::new((deadline, error)));
        Ok(())
    }

    /// Moves a decision to the primary, if an earlier attempt calls for that.
    pub(super) fn redirect(&self, mut decision: Decision) -> Decision {
        match self.eligible {
            Eligible::Primary if decision.is_by_group => decision.replica = None,
            Eligible::PrimaryAsWrite if decision.is_by_group => {
                (decision.replica, decision.access) = (None, Access::Write)
            }
            _ => {}
        }
        decision
    }

    pub(super) fn was_refused(&self) -> bool {
        self.eligible == Eligible::PrimaryAsWrite
    }

    /// Whether it may be sent again, if only because a demoted primary refuses it.
    pub(super) fn may_repeat(&self, decision: &Decision) -> bool {
        let may_be_demoted = decision.replica.is_none() && !decision.member().pool.engine().quirks().is_file;
        self.is_repeatable(decision) || (self.resends < MAX_RESENDS && may_be_demoted)
    }

    /// Whether sending it twice would do no harm.
    fn is_repeatable(&self, decision: &Decision) -> bool {
        self.resends < MAX_RESENDS && (decision.access == Access::Read || decision.statement.text.is_empty())
    }

    /// Whether it is on a replica that the host chose, and may leave it for another member.
    pub(super) fn can_move(&self, decision: &Decision) -> bool {
        decision.is_by_group && decision.replica.is_some() && self.resends < MAX_RESENDS
    }

    /// During an outage, ends `work` when the query's time is up. The caller pins it, since each
    /// future that took it by value would hold a copy.
    pub(super) async fn in_time<T>(&self, work: Pin<&mut impl Future<Output = T>>) -> Result<T, RouteError> {
        let Some((deadline, error)) = self.outage.as_deref() else { return Ok(work.await) };
        Box::pin(tokio::time::timeout_at((*deadline).into(), work)).await.map_err(|_| error.clone())
    }

    pub(super) fn start_step(&mut self) {
        (self.step_started, self.outage) = (Instant::now(), None);
    }

    pub(super) fn step_started(&self) -> Instant {
        self.step_started
    }

    pub(super) fn step_elapsed(&self) -> Duration {
        self.step_started.elapsed()
    }
}
