//! Counts, traces, logs and records one query.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::data_plane::DataPlane;
use super::decision::Decision;
use super::record::Recorded;
use super::span::{MAX_SHOWN_BYTES, QuerySpan};
use crate::context::Context;
use crate::error::{RouteError, RouteErrorKind, clip};
use crate::statement::{Parameters, Statement};

/// A statement that runs for this long is logged, and if it is then terminated, that is taken as meant.
pub(super) const SLOW: Duration = Duration::from_secs(1);

pub(super) struct Telemetry {
    pub(super) started: Instant,
    pub(super) span: QuerySpan,
    error: Option<StoppedBy>,
}

/// What ended a query in an error.
#[derive(Clone, Copy)]
enum StoppedBy {
    Host(RouteErrorKind),
    Database,
    /// After it had been sent.
    Deadline,
}

impl Telemetry {
    pub(super) fn start() -> Self {
        Self { started: Instant::now(), span: QuerySpan::start(), error: None }
    }

    /// For what the policy is not asked about.
    pub(super) fn untraced() -> Self {
        Self { started: Instant::now(), span: QuerySpan::default(), error: None }
    }

    /// Notes that the query reached no database.
    pub(super) fn unrouted(&mut self, error: RouteError) -> sqlx::Error {
        self.error = Some(StoppedBy::Host(error.kind()));
        let error = error.into();
        self.span.note_error(Some(&error));
        error
    }

    /// Notes that a query which had its connection has failed.
    pub(super) fn failed(&mut self, error: sqlx::Error) -> sqlx::Error {
        self.error = Some(match RouteError::of(&error).map(RouteError::kind) {
            Some(RouteErrorKind::TimedOut) => StoppedBy::Deadline,
            Some(kind) => StoppedBy::Host(kind),
            None => StoppedBy::Database,
        });
        self.span.note_error(Some(&error));
        error
    }

    pub(super) fn forget_error(&mut self) {
        self.error = None;
        self.span.note_error(None);
    }

    /// However the query ended, this is called once. `decision` is that of its last attempt.
    pub(super) fn report(
        &mut self,
        data_plane: Option<&DataPlane>,
        decision: Option<&Decision>,
        parameters: &Parameters,
        context: &Context,
        run_started: Instant,
    ) {
        self.span.finish(decision);
        let count = |kind: RouteErrorKind| {
            data_plane.inspect(|data_plane| _ = data_plane.metrics.routing_errors[kind as usize].fetch_add(1, Relaxed));
        };
        match self.error {
            Some(StoppedBy::Host(kind)) => return count(kind),
            Some(StoppedBy::Deadline) => count(RouteErrorKind::TimedOut),
            _ => {}
        }
        let Some(decision) = decision else { return };
        let (member, statement, now) = (decision.member(), &decision.statement, Instant::now());
        if now - run_started > SLOW && self.error.is_none() && !statement.text.is_empty() {
            let (source, sql, elapsed) = (&*member.key, shown(statement), now - run_started);
            tracing::warn!(target: "pointsman::slow", source, sql, ?elapsed, "slow statement");
        }
        let Some(data_plane) = data_plane else { return };
        decision.group.primary.borrower.iter().for_each(|borrower| _ = borrower.queries.fetch_add(1, Relaxed));
        data_plane.metrics.count(member, &decision.reason, decision.access, now - self.started, self.error.is_some());
        let snapshot = data_plane.snapshot.load();
        if snapshot.settings.log {
            let sql = shown(statement);
            tracing::info!(target: "pointsman::sql", source = &*member.key, reason = decision.reason, sql);
        }
        if let Some(recorder) = &snapshot.recorder {
            recorder.record(recorded(decision, parameters, context));
        }
    }
}

fn recorded(decision: &Decision, parameters: &Parameters, context: &Context) -> Recorded {
    let (statement, route) = (Arc::clone(&decision.statement), decision.transaction.as_ref());
    // Which replica answered is chance, so a replay is held to the group alone.
    let expect = match decision.is_by_group || route.is_some() {
        true => ("group", Arc::clone(&decision.group.primary.key)),
        false => ("source", Arc::clone(&decision.member().key)),
    };
    let transaction =
        route.filter(|route| !Arc::ptr_eq(&route.first, &statement)).map(|route| route.group_key().clone());
    Recorded { statement, parameters: parameters.clone(), context: context.clone(), expect, transaction }
}

pub(super) fn warn(decision: &Decision, cause: &str, message: &str) {
    let (source, sql) = (&*decision.member().key, shown(&decision.statement));
    tracing::warn!(source, sql, cause, "{message}");
}

/// A statement as a log line has it.
fn shown(statement: &Statement) -> &str {
    if statement.text.is_empty() { "begin" } else { clip(statement.masked(), MAX_SHOWN_BYTES) }
}
