//! One query's span, by OpenTelemetry's conventions for database clients.
//!
//! A query can be decided and sent several times, and a subscriber keeps each value that is recorded.
//! So the latest attempt is only noted, and all is recorded at the end.

use std::sync::Arc;
use std::time::Duration;

use tracing::field::Empty;

use super::decision::Decision;
use crate::config::Host;
use crate::engine::{Engine, status_code};
use crate::error::{RouteError, clip};
use crate::server::ServerSession;
use crate::statement::{Statement, Verb};

/// How much of a statement a span or a log line holds.
pub(super) const MAX_SHOWN_BYTES: usize = 4096;
/// The conventions' limit.
const MAX_SUMMARY_BYTES: usize = 255;

/// It holds nothing unless a subscriber listens.
#[derive(Default)]
pub(super) struct QuerySpan(Option<Box<Notes>>);

struct Notes {
    span: tracing::Span,
    statement: Option<Arc<Statement>>,
    is_commit: bool,
    server: Option<Server>,
    failure: Option<Failure>,
}

/// Where the query was sent, or was to be sent.
struct Server {
    source: Arc<str>,
    system: &'static str,
    host: Host,
    database: Option<String>,
}

enum Failure {
    /// The database's own code.
    Response(String),
    Other(&'static str),
}

impl QuerySpan {
    pub(super) fn start() -> Self {
        let span = tracing::info_span!(
            "db.query",
            otel.kind = "client",
            otel.name = Empty,
            otel.status_code = Empty,
            db.system.name = Empty,
            db.namespace = Empty,
            db.collection.name = Empty,
            db.operation.name = Empty,
            db.query.summary = Empty,
            db.query.text = Empty,
            db.response.status_code = Empty,
            "error.type" = Empty,
            server.address = Empty,
            server.port = Empty,
            pointsman.source = Empty,
            pointsman.reason = Empty,
            pointsman.policy = Empty,
            pointsman.prefer = Empty,
            pointsman.max_lag_ms = Empty,
            pointsman.timeout_ms = Empty,
        );
        let is_heard = !span.is_disabled();
        Self(is_heard.then(|| Box::new(Notes { span, statement: None, is_commit: false, server: None, failure: None })))
    }

    /// A commit is no statement of the caller's, but it can be slow, and it can fail.
    pub(super) fn of_commit() -> Self {
        let mut span = Self::start();
        span.0.iter_mut().for_each(|notes| notes.is_commit = true);
        span
    }

    /// For a query that may be refused before it has a decision.
    #[inline]
    pub(super) fn note_statement(&mut self, read: impl FnOnce() -> Arc<Statement>) {
        if let Some(notes) = &mut self.0 {
            (notes.statement, notes.server) = (Some(read()), None);
        }
    }

    #[inline]
    pub(super) fn note_connection(&mut self, decision: &Decision, session: &ServerSession) {
        if let Some(notes) = &mut self.0 {
            let (host, engine) = session.endpoint();
            notes.server = Some(Server::new(decision, host.clone(), engine));
        }
    }

    #[inline]
    pub(super) fn is_heard(&self) -> bool {
        self.0.is_some()
    }

    pub(super) fn note_error(&mut self, error: Option<&sqlx::Error>) {
        if let Some(notes) = &mut self.0 {
            notes.failure = error.map(|error| match RouteError::of(error) {
                Some(error) => Failure::Other(error.kind().as_str()),
                None => status_code(error).map_or(Failure::Other("driver"), Failure::Response),
            });
        }
    }

    /// `decision` is that of the last attempt, if that got so far.
    #[inline]
    pub(super) fn finish(&mut self, decision: Option<&Decision>) {
        if let Some(notes) = self.0.take() {
            notes.record(decision);
        }
    }
}

impl Server {
    fn new(decision: &Decision, host: Host, engine: &dyn Engine) -> Self {
        let (member, group) = (decision.member(), &decision.group);
        // On MySQL, a tenant that shares a pool has a database of its own.
        let owner = if group.parent.is_some() { &group.primary } else { member };
        Self {
            source: Arc::clone(&member.key),
            system: engine.system_name().unwrap_or(member.pool.dialect().system_name()),
            host,
            database: owner.spec.address.database.clone(),
        }
    }

    /// With no connection, the first of the source's hosts stands for them all.
    fn intended(decision: &Decision) -> Self {
        let pool = &decision.member().pool;
        let address = &pool.spec.address;
        Self::new(decision, Host { name: address.host.clone(), port: address.port }, pool.engine())
    }
}

impl Notes {
    fn record(self, decision: Option<&Decision>) {
        let Self { span, statement, is_commit, server, failure } = self;
        let statement = decision.map(|decision| &decision.statement).or(statement.as_ref());
        let server = server.or_else(|| decision.map(Server::intended));
        let system = server.as_ref().map(|server| server.system).or(statement.map(|read| read.dialect.system_name()));
        let database = server.as_ref().and_then(|server| server.database.as_deref());
        let summary = if is_commit { Some("COMMIT".into()) } else { statement.and_then(|read| summary(read)) };
        span.record("otel.name", summary.as_deref().or(database).or(system));
        span.record("db.query.summary", summary.as_deref());
        span.record("db.system.name", system);
        span.record("db.namespace", database);
        span.record(
            "db.operation.name",
            is_commit.then_some("commit").or(statement.map(|read| read.facts.verb.as_str())),
        );
        if let Some(statement) = statement.filter(|statement| !statement.text.is_empty()) {
            span.record("db.query.text", clip(statement.masked(), MAX_SHOWN_BYTES));
            if let [only] = &statement.facts.tables[..] {
                span.record("db.collection.name", clip(only, MAX_SUMMARY_BYTES));
            }
        }
        if let Some(Server { source, host, .. }) = &server {
            span.record("server.address", host.name.as_deref());
            span.record("server.port", host.port.map(i64::from));
            span.record("pointsman.source", &**source);
        }
        if let Some(failure) = &failure {
            // No description goes with it, since a database's message can quote a value.
            span.record("otel.status_code", "ERROR");
            match failure {
                Failure::Response(code) => {
                    span.record("db.response.status_code", &**code).record("error.type", &**code)
                }
                Failure::Other(kind) => span.record("error.type", kind),
            };
        }
        let Some(decision) = decision else { return };
        span.record("pointsman.reason", &decision.reason);
        span.record("pointsman.policy", (!decision.policy.is_empty()).then_some(&*decision.policy));
        if let Some(asked) = &decision.preferences {
            let millis = |time: Option<Duration>| time.map(|time| time.as_millis() as u64);
            span.record("pointsman.prefer", (!asked.labels.is_empty()).then(|| asked.label_pairs().join(",")));
            span.record("pointsman.max_lag_ms", millis(asked.max_lag));
            span.record("pointsman.timeout_ms", millis(asked.timeout));
        }
    }
}

/// Its verb and as many whole tables as fit, such as `SELECT orders customers`.
fn summary(statement: &Statement) -> Option<String> {
    let facts = Some(&statement.facts).filter(|facts| facts.verb != Verb::Other)?;
    let mut summary = facts.verb.as_str().to_ascii_uppercase();
    for table in &facts.tables {
        if summary.len() + 1 + table.len() > MAX_SUMMARY_BYTES {
            break;
        }
        summary.extend([" ", table]);
    }
    Some(summary)
}
