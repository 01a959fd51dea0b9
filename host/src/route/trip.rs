//! One query's way to a connection, and what is done when that connection fails it.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tracing::Span;
use tracing::field::Empty;

use super::{Core, Routed};
use crate::context::Context;
use crate::dialect::Dialect;
use crate::engine::Failure;
use crate::error::{RouteError, RouteErrorKind, clip, quoted};
use crate::pool::{Care, Lease, Pass, Unreachable};
use crate::server::Condition;
use crate::source::{Group, Member};
use crate::statement::{Access, Residue, Statement};

/// How often a query may be sent again. Enough for two dead replicas and a stale connection.
const MAX_RETRIES: usize = 4;
/// A statement that runs for this long is logged, and if it is then terminated, that is taken as meant.
const SLOW: Duration = Duration::from_secs(1);
/// The longest pause before a primary that is restarting or full is tried again.
const RECONNECT_PAUSE: Duration = Duration::from_millis(100);
/// How much of a statement a span or a log line holds.
const MAX_SHOWN_BYTES: usize = 4096;
const SILENCE: &str = "the replica stopped answering";

/// What is being routed.
#[derive(Clone, Copy)]
pub(crate) enum Subject<'a> {
    Sql(&'a str),
    /// A transaction, or a connection taken without SQL.
    Connection(Access),
}

/// How a handle finds its source.
#[derive(Clone)]
pub(crate) enum Origin {
    Policy(Arc<Core>),
    /// Always this group's primary: for hooks, and for work on every source.
    Pinned(Arc<Group>),
}

pub(crate) struct Trip {
    origin: Origin,
    dialect: Option<Dialect>,
    context: Context,
    /// The route of the current attempt.
    routed: Option<Routed>,
    /// Whether `routed` is yet to be tried.
    is_planned: bool,
    failed_replicas: Vec<Arc<str>>,
    retries: usize,
    /// A replica refused it, and it now goes to the primary.
    was_refused: bool,
    /// It waited for the service's hook, whose changes no replica need have yet.
    follows_hook: bool,
    has_failed: bool,
    started: Instant,
    /// When the present step began: the wait for a connection, or the statement's run on it.
    step_started: Instant,
    /// While it waits for a server that is restarting or full: until when, and the error to give then.
    outage: Option<Box<(Instant, RouteError)>>,
    span: Span,
}

impl Trip {
    /// `dialect` is the handle's, if it has one.
    pub(crate) fn new(origin: Origin, dialect: Option<Dialect>, context: Context) -> Self {
        let span = tracing::info_span!(
            "db.query",
            otel.kind = "client",
            db.system.name = Empty,
            db.namespace = Empty,
            db.operation.name = Empty,
            db.query.text = Empty,
            "error.type" = Empty,
            pointsman.source = Empty,
            pointsman.reason = Empty,
            pointsman.policy = Empty,
        );
        let started = Instant::now();
        Self {
            origin,
            dialect,
            context,
            routed: None,
            is_planned: false,
            failed_replicas: Vec::new(),
            retries: 0,
            was_refused: false,
            follows_hook: false,
            has_failed: false,
            started,
            step_started: started,
            outage: None,
            span,
        }
    }

    /// The route of the next attempt.
    pub(crate) async fn plan(&mut self, subject: Subject<'_>) -> Result<&Routed, RouteError> {
        let mut routed = loop {
            let routed = match (self.routed.take().filter(|_| self.is_planned), &self.origin) {
                (Some(routed), _) => Ok(routed),
                (None, Origin::Policy(core)) => {
                    let route = pin!(core.route(subject, self.dialect, &self.context, &self.failed_replicas));
                    self.in_time(route).await.flatten()
                }
                (None, Origin::Pinned(group)) => pinned(group, subject, self.dialect),
            };
            match routed {
                Ok(routed) => break routed,
                Err(error) => Box::pin(self.wait_out(error)).await?,
            }
        };
        if self.was_refused && routed.is_by_group {
            (routed.replica, routed.access) = (None, Access::Write);
        }
        if self.follows_hook && routed.is_by_group {
            routed.replica = None;
        }
        self.is_planned = true;
        Ok(self.routed.insert(routed))
    }

    /// Routes, and waits for a connection. Its care is set for the case that the caller is cancelled.
    pub(crate) async fn lease(&mut self, subject: Subject<'_>) -> Result<Lease, RouteError> {
        loop {
            self.plan(subject).await?;
            self.is_planned = false;
            let routed = self.routed();
            // Either failing means that the table may have changed, so the query is routed afresh.
            let passes = match self.origin {
                // A hook must be able to prepare the new source of a key that is paused.
                Origin::Pinned(_) if !routed.group.primary.pool.prepared.initialized() => Some([None, None]),
                _ => pass_gates(routed).await,
            };
            let Some(passes) = passes else {
                // A pause takes as long as it takes, and is not counted against `acquire_timeout`.
                self.start_step();
                continue;
            };
            let pool = &routed.member().pool;
            let Some(pass) = pool.enter() else {
                if let Origin::Pinned(_) = self.origin {
                    return Err(
                        RouteErrorKind::Unavailable.because(format!("source {} has left the table", quoted(&pool.key)))
                    );
                }
                continue;
            };
            if let Origin::Policy(core) = &self.origin
                && let Some(opener) = core.opener.as_ref().filter(|_| !routed.group.primary.pool.prepared.initialized())
            {
                match opener(Arc::clone(&routed.group)).await {
                    Err(_) if routed.group.primary.pool.is_retired() => continue,
                    prepared => prepared?,
                }
                if routed.is_by_group && routed.replica.is_some() {
                    self.follows_hook = true;
                    continue;
                }
            }
            let leased = self.in_time(pin!(self.unless_down(pin!(pool.lease(pass))))).await;
            match leased.unwrap_or_else(|error| Some(Err(Unreachable { error, failure: None }))) {
                Some(Ok(mut lease)) => {
                    let writes = routed.access != Access::Read && routed.replica.is_none();
                    lease.attach(writes.then(|| routed.group.hold(&self.context)), passes);
                    lease.care = if routed.statement.facts.residue == Residue::None { Care::Ping } else { Care::Reset };
                    self.start_step();
                    return Ok(lease);
                }
                // It queued for a source that has since been replaced, say because its password has expired.
                Some(Err(_)) if pool.is_retired() && matches!(self.origin, Origin::Policy(_)) => self.start_step(),
                Some(Err(Unreachable { error, failure })) if failure.is_none() || !self.can_move() => {
                    drop(passes);
                    Box::pin(self.wait_out(error)).await?;
                }
                Some(Err(Unreachable { error, .. })) => self.retry(error.message()),
                None => self.retry(SILENCE),
            }
        }
    }

    fn start_step(&mut self) {
        (self.step_started, self.outage) = (Instant::now(), None);
    }

    /// Pauses before another try, if the cause may pass and there is time left. Otherwise the query fails.
    async fn wait_out(&mut self, error: RouteError) -> Result<(), RouteError> {
        let deadline = error.retry_for.map(|limit| self.step_started + limit);
        let Some(deadline) = deadline.filter(|deadline| *deadline > Instant::now()) else {
            self.note_failure(&error);
            return Err(error);
        };
        tokio::time::sleep(RECONNECT_PAUSE.mul_f32(fastrand::f32())).await;
        self.outage = Some(Box::new((deadline, error)));
        Ok(())
    }

    /// During an outage, ends `work` when the query's time is up.
    async fn in_time<T>(&self, work: Pin<&mut impl Future<Output = T>>) -> Result<T, RouteError> {
        let Some((deadline, error)) = self.outage.as_deref() else { return Ok(work.await) };
        Box::pin(tokio::time::timeout_at((*deadline).into(), work)).await.map_err(|_| error.clone())
    }

    /// # Panics
    /// Before the first [`plan`](Self::plan) or [`lease`](Self::lease) has succeeded.
    pub(crate) fn routed(&self) -> &Routed {
        self.routed.as_ref().expect("a trip is routed before it runs")
    }

    /// Whether it is on a replica that the host chose, and may leave it for another member.
    fn can_move(&self) -> bool {
        self.routed().is_by_group && self.routed().replica.is_some() && self.retries < MAX_RETRIES
    }

    /// Whether sending it twice would do no harm.
    pub(crate) fn is_repeatable(&self) -> bool {
        let routed = self.routed();
        self.retries < MAX_RETRIES && (routed.access == Access::Read || routed.statement.text.is_empty())
    }

    /// `work` is pinned by the caller, since each future that took it by value would hold a copy.
    async fn unless_down<T>(&self, work: Pin<&mut impl Future<Output = T>>) -> Option<T> {
        match self.routed().member().health.as_ref().filter(|_| self.can_move()) {
            None => Some(work.await),
            Some(health) => tokio::select! {
                biased;
                outcome = work => Some(outcome),
                () = health.until(|condition| condition == Condition::Down) => None,
            },
        }
    }

    /// Waits for the start of an answer, but not on a replica that has stopped answering its probe.
    pub(crate) async fn answer<T>(&self, work: impl Future<Output = Result<T, sqlx::Error>>) -> Result<T, sqlx::Error> {
        let silent = || std::io::Error::new(std::io::ErrorKind::TimedOut, SILENCE).into();
        self.unless_down(pin!(work)).await.unwrap_or_else(|| Err(silent()))
    }

    /// Notes that the statement ran to its end.
    pub(crate) fn succeed(&self, lease: &mut Lease) {
        if lease.care == Care::Ping {
            lease.care = Care::None;
        }
        if self.was_refused {
            self.routed().group.remember_refusal(&self.routed().statement.text);
        }
        let elapsed = self.step_started.elapsed();
        if elapsed > SLOW {
            let (source, sql) = (&*self.routed().member().key, shown(&self.routed().statement));
            tracing::warn!(target: "pointsman::slow", source, sql, ?elapsed, "slow statement");
        }
    }

    /// Deals with an error before any of the answer has reached the caller. `Ok` means try again.
    pub(crate) async fn recover(&mut self, mut lease: Lease, error: sqlx::Error) -> Result<(), sqlx::Error> {
        let failure = self.assess(&mut lease, &error);
        drop(lease);
        let cause = self.routed().member().spec.address.scrub(&error.to_string());
        match failure {
            Failure::Terminated if self.is_repeatable() && Box::pin(self.was_stopped()).await => {
                let (source, sql) = (&*self.routed().member().key, shown(&self.routed().statement));
                tracing::warn!(
                    source,
                    sql,
                    cause,
                    "a long read was ended on a server that is up, and is not sent again"
                );
                return Err(self.give_up(error));
            }
            _ if failure.ends_connection() && self.is_repeatable() => self.retry(&cause),
            Failure::Conflict if self.can_move() => self.retry(&cause),
            Failure::NeedsPrimary if self.can_move() => {
                self.was_refused = true;
                self.note_resend(&cause);
            }
            _ => return Err(self.give_up(error)),
        }
        Ok(())
    }

    /// Whether a statement that was terminated is one that somebody meant to stop. A shutdown ends
    /// sessions in the same way, and a connection that was ended while idle fails at once.
    async fn was_stopped(&self) -> bool {
        let routed = self.routed();
        !routed.statement.text.is_empty() && self.step_started.elapsed() > SLOW && routed.member().pool.is_up().await
    }

    /// Deals with an error that the caller is about to see.
    pub(crate) fn fail(&mut self, lease: &mut Lease, error: sqlx::Error) -> sqlx::Error {
        self.assess(lease, &error);
        self.give_up(error)
    }

    fn give_up(&mut self, error: sqlx::Error) -> sqlx::Error {
        self.has_failed = true;
        let code = error.as_database_error().and_then(|error| error.code());
        self.span.record("error.type", code.as_deref().unwrap_or("driver"));
        error
    }

    fn assess(&self, lease: &mut Lease, error: &sqlx::Error) -> Failure {
        let pool = &self.routed().member().pool;
        let failure = pool.engine().classify(error);
        if failure.ends_connection() {
            pool.note_loss();
            lease.care = if lease.care == Care::Reclaim { Care::Reclaim } else { Care::Close };
        }
        failure
    }

    fn note_resend(&mut self, cause: &str) {
        let (source, sql) = (&*self.routed().member().key, shown(&self.routed().statement));
        tracing::warn!(source, sql, cause, "a statement is sent again");
        self.start_step();
    }

    fn retry(&mut self, cause: &str) {
        self.note_resend(cause);
        self.retries += 1;
        if self.routed().replica.is_some() {
            self.failed_replicas.push(Arc::clone(&self.routed().member().key));
        }
        if let Origin::Policy(core) = &self.origin {
            core.metrics.retries.fetch_add(1, Relaxed);
        }
    }

    fn note_failure(&mut self, error: &RouteError) {
        self.routed = None;
        self.span.record("error.type", error.kind().as_str());
        if let Origin::Policy(core) = &self.origin {
            core.metrics.routing_errors[error.kind() as usize].fetch_add(1, Relaxed);
        }
    }
}

/// However it ended, a trip that was routed is counted, traced, logged and recorded once.
impl Drop for Trip {
    fn drop(&mut self) {
        let (Some(routed), Origin::Policy(core)) = (&self.routed, &self.origin) else { return };
        let (member, statement) = (routed.member(), &routed.statement);
        core.metrics.count(member, routed.access, self.started.elapsed(), self.has_failed);
        if !self.span.is_disabled() {
            let system = ["postgresql", "mysql", "sqlite", "microsoft.sql_server"][statement.dialect as usize];
            self.span.record("db.system.name", system);
            self.span.record("db.namespace", member.spec.address.database.as_deref());
            self.span.record("db.operation.name", statement.facts.verb.as_str());
            self.span.record("db.query.text", clip(statement.masked(), MAX_SHOWN_BYTES));
            self.span.record("pointsman.source", &*member.key);
            self.span.record("pointsman.reason", &routed.reason);
            self.span.record("pointsman.policy", &*routed.policy);
        }
        let snapshot = core.snapshot.load();
        if snapshot.settings.log {
            let sql = shown(statement);
            tracing::info!(target: "pointsman::sql", source = &*member.key, reason = routed.reason, sql);
        }
        if let Some(recorder) = &snapshot.recorder {
            recorder.record(routed, &self.context);
        }
    }
}

/// A statement as a log line has it.
fn shown(statement: &Statement) -> &str {
    if statement.text.is_empty() { "begin" } else { clip(statement.masked(), MAX_SHOWN_BYTES) }
}

/// Passes the gates of the group and of the replica. If one is shut, waits for it and gives nothing.
async fn pass_gates(routed: &Routed) -> Option<[Option<Pass>; 2]> {
    let replica = routed.replica.map(|_| routed.member());
    let enter = |member: &'_ Member| member.gate.enter();
    let shut = match (enter(&routed.group.primary), replica.map(enter)) {
        (None, _) => &routed.group.primary,
        // Another member can answer, so there is no need to wait for this one.
        (_, Some(None)) if routed.is_by_group => return None,
        (_, Some(None)) => routed.member(),
        (group, member) => return Some([group, member.flatten()]),
    };
    Box::pin(shut.gate.opened()).await;
    None
}

fn pinned(group: &Arc<Group>, subject: Subject, wanted: Option<Dialect>) -> Result<Routed, RouteError> {
    let dialect = group.primary.pool.dialect();
    if let Some(wanted) = wanted.filter(|wanted| *wanted != dialect) {
        return Err(RouteErrorKind::BadRequest
            .because(format!("this is a {wanted} handle, and source {} is {dialect}", quoted(&group.primary.key))));
    }
    let statement = Arc::new(match subject {
        Subject::Sql(text) => Statement::unread(text, dialect),
        Subject::Connection(access) => Statement::begin(access, dialect),
    });
    let (group, access) = (Arc::clone(group), statement.facts.access);
    Ok(Routed {
        statement,
        group,
        replica: None,
        is_by_group: false,
        access,
        reason: "pinned".into(),
        policy: Arc::default(),
    })
}
