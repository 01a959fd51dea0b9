//! One query, from its text to its answer.

use std::pin::pin;
use std::sync::Arc;

use sqlx::Error;

use super::command::TransactionCommand;
use super::data_plane::Routing;
use super::deadline::{Deadline, Fate};
use super::decider::{self, Decider, DialectCheck};
use super::decision::Decision;
use super::operation::Operation;
use super::pinned::PinnedConnection;
use super::retry::{AttemptError, RECONNECT_PAUSE, Retries};
use super::snapshot::Snapshot;
use super::span::QuerySpan;
use super::telemetry::Telemetry;
use super::work::Work;
use super::{attempt, guard, lease};
use crate::context::Context;
use crate::dialect::Dialect;
use crate::engine::TransactionStatus;
use crate::error::RouteError;
use crate::pool::Lease;
use crate::server::ServerSession;
use crate::source::Group;
use crate::statement::{Access, Parameters, Statement};

/// However it ends, it is counted, traced, logged and recorded once, when it is dropped.
pub(crate) struct Query {
    routing: Routing,
    context: Context,
    /// Its bound values that are keys.
    parameters: Parameters,
    dialect: DialectCheck,
    /// That of the latest attempt, or of the first one if [`decide`](Self::decide) has made it ahead.
    decision: Option<Decision>,
    deadline: Deadline,
    retries: Retries,
    telemetry: Telemetry,
}

impl Query {
    /// `dialect` is the handle's, if it has one.
    pub(crate) fn new(routing: Routing, dialect: Option<Dialect>, context: Context) -> Self {
        Self::with_telemetry(routing, dialect, context, Telemetry::start())
    }

    /// For work on a pinned connection that the policy is not asked about. It has a deadline, and no span.
    pub(crate) fn untraced(routing: Routing, context: Context) -> Self {
        Self::with_telemetry(routing, None, context, Telemetry::untraced())
    }

    #[inline]
    fn with_telemetry(routing: Routing, dialect: Option<Dialect>, context: Context, telemetry: Telemetry) -> Self {
        let (dialect, retries) = (DialectCheck::new(dialect), Retries::new(telemetry.started));
        let deadline = Deadline::new(telemetry.started, &context);
        Self {
            routing,
            context,
            parameters: Parameters::default(),
            dialect,
            decision: None,
            deadline,
            retries,
            telemetry,
        }
    }

    pub(crate) fn context(&self) -> &Context {
        &self.context
    }

    /// Counts an error that a handle has found by itself.
    pub(crate) fn refuse(&mut self, error: RouteError) -> Error {
        self.telemetry.unrouted(error)
    }

    /// Forgets an attempt on a pinned connection that was dead, so that another can be taken.
    pub(crate) fn again(mut self) -> Self {
        self.telemetry.forget_error();
        self.decision = None;
        self
    }

    /// The way of a query: statement, policy, guard, member, lease, run, retry.
    pub(crate) async fn run<O: Operation>(
        &mut self,
        work: Work<'_>,
        operation: &mut O,
    ) -> Result<(O::Output, Lease), Error> {
        loop {
            let attempt = async {
                let decision = match (self.decision.take(), &self.routing) {
                    (Some(made_ahead), _) => made_ahead,
                    (None, Routing::Direct(group)) => Decision::direct(group, work, self.dialect.of_handle)?,
                    (None, Routing::Policy(data_plane)) => {
                        let decider = Decider::new(data_plane, &self.context);
                        let statement = decider.statement(work, self.dialect.to_read_in());
                        self.telemetry.span.note_statement(|| Arc::clone(&statement));
                        read_parameters(&statement, operation, &mut self.parameters);
                        let (choice, policy) =
                            decider.policy(&statement, work.parameters_of(&statement, &self.parameters))?;
                        self.deadline.add(choice.preferences().timeout);
                        let allowed = {
                            let guard = pin!(decider.guard(&statement, choice));
                            let guarded = self.deadline.limit(pin!(self.retries.in_time(guard))).await;
                            guarded.ok_or_else(|| self.deadline.error(None, Fate::NotRun))???
                        };
                        decider.member(work, statement, allowed, policy, &self.retries.failed_replicas)?
                    }
                };
                if !self.dialect.fits(&decision)? {
                    return Err(AttemptError::Outdated);
                }
                let decision = self.decision.insert(self.retries.redirect(decision));
                self.deadline.add(decision.preferences().timeout);
                self.deadline.add_source(decision);
                if self.retries.is_unconfirmed(decision) {
                    return Err(AttemptError::Unconfirmed);
                }
                let mut lease = {
                    let leasing = pin!(lease::acquire(decision, &self.routing, &self.context, &self.retries));
                    let leased = self.deadline.limit(leasing).await;
                    leased.ok_or_else(|| self.deadline.error(Some(decision), Fate::NotRun))??
                };
                if self.telemetry.span.is_heard() {
                    self.telemetry.span.note_connection(decision, ServerSession::of(&*lease.remote()));
                }
                Ok((attempt::run(operation, &mut lease, decision, &mut self.retries, &self.deadline).await?, lease))
            };
            match attempt.await {
                Ok(answer) => return Ok(answer),
                // Boxed, so that a query which succeeds at once carries none of its state.
                Err(error) => Box::pin(self.retry(error)).await?,
            }
        }
    }

    /// `Ok` means try again.
    async fn retry(&mut self, error: AttemptError) -> Result<(), Error> {
        let decision = self.decision.as_ref();
        let recovered =
            self.deadline.limit(pin!(self.retries.recover(error, decision, &mut self.telemetry, &self.routing))).await;
        recovered.unwrap_or_else(|| Err(self.telemetry.unrouted(self.deadline.error(decision, Fate::NotRun))))?;
        self.decision = None;
        Ok(())
    }

    /// Runs one text, and gives the connection back.
    pub(crate) async fn execute<O: Operation>(&mut self, sql: &str, operation: &mut O) -> Result<O::Output, Error> {
        let (output, _lease) = self.run(Work::Sql(sql), operation).await?;
        let decision = self.decision();
        if self.retries.was_refused() {
            decision.group.remember_refusal(&decision.statement.text);
        }
        if decision.statement.facts.defines_functions {
            self.routing.note_redefinition(&decision.group);
        }
        Ok(output)
    }

    /// Runs `operation`, and keeps the connection for more statements.
    pub(crate) async fn pin<O: Operation>(
        &mut self,
        work: Work<'_>,
        operation: &mut O,
    ) -> Result<(O::Output, PinnedConnection), Error> {
        let (output, lease) = self.run(work, operation).await?;
        Ok((output, PinnedConnection::new(lease, self.decision().clone(), self.context.clone())))
    }

    /// The same, for a connection that is to be lent as sqlx's own type.
    pub(crate) async fn lend<O: Operation>(
        &mut self,
        access: Access,
        operation: &mut O,
    ) -> Result<(O::Output, PinnedConnection), Error> {
        let lent = self.pin(Work::Connection(access), operation).await?;
        let decision = &lent.1.decision;
        guard::check_loan(&decision.group, decision.member(), &self.context)
            .map_err(|error| self.telemetry.unrouted(error))?;
        Ok(lent)
    }

    /// The same if a connection is idle.
    pub(crate) async fn try_lend<O: Operation>(
        &mut self,
        operation: &mut O,
    ) -> Result<Option<(O::Output, PinnedConnection)>, Error> {
        self.retries.takes_only_idle = true;
        match self.lend(Access::Write, operation).await {
            // Only `AttemptError::NoneIdle` comes as this. It was no query, and is not counted as one.
            Err(Error::PoolTimedOut) => {
                self.decision = None;
                Ok(None)
            }
            lent => lent.map(Some),
        }
    }

    /// Takes the keys among an operation's bound values, for a text that is to run on a held connection.
    pub(crate) fn bind(&mut self, pinned: Option<&PinnedConnection>, sql: &str, operation: &mut impl Operation) {
        let (Some(data_plane), Some(dialect)) = (self.routing.data_plane(), self.dialect.of_handle) else { return };
        let mut read = |snapshot: &Snapshot| {
            if !snapshot.settings.keys.is_empty() {
                read_parameters(&snapshot.statements.get(sql, dialect), operation, &mut self.parameters);
            }
        };
        match pinned {
            Some(pinned) => pinned.decision.transaction.iter().for_each(|route| read(&route.snapshot)),
            None => read(&data_plane.snapshot.load()),
        }
    }

    /// Reads the text that a connection has just been taken for, with [`Work::First`]. The policy has
    /// passed it, or the statement of it that leads.
    pub(crate) fn admit_first(&mut self, pinned: &PinnedConnection, sql: &str) -> Result<Arc<Statement>, Error> {
        match pinned.decision.for_first_statement(sql) {
            Some(decision) => Ok(Arc::clone(&self.decision.insert(decision).statement)),
            None => self.admit(pinned, Some(sql)),
        }
    }

    /// Reads a later text for a pinned connection. If the policy sees its statements, it is asked
    /// about this one, or with none, about handing the connection over.
    pub(crate) fn admit(&mut self, pinned: &PinnedConnection, sql: Option<&str>) -> Result<Arc<Statement>, Error> {
        let (taken, context) = (&pinned.decision, &self.context);
        let dialect = taken.statement.dialect;
        let (Some(route), Some(data_plane)) = (&taken.transaction, self.routing.data_plane()) else {
            return Ok(self.routing.read(sql.unwrap_or_default(), dialect));
        };
        let statement = route.snapshot.statement(sql.map_or(Work::Connection(taken.access), Work::Sql), dialect);
        data_plane.recent.note(&statement, context);
        self.telemetry.span.note_statement(|| Arc::clone(&statement));
        let holder = if pinned.has_transaction() { "transaction" } else { "connection" };
        let ask = |statement: &_, parameters: &_| route.ask_policy(statement, parameters, context);
        let decision = taken.next(route, Arc::clone(&statement), &self.parameters, context, holder, &ask);
        let decision = self.decision.insert(decision.map_err(|error| self.telemetry.unrouted(error))?);
        self.deadline.add(decision.preferences().timeout);
        Ok(statement)
    }

    /// Runs a statement that has been admitted. With `is_repeatable`, the operation can be run again.
    pub(crate) async fn run_on<O: Operation>(
        &mut self,
        pinned: &mut PinnedConnection,
        statement: &Statement,
        is_repeatable: bool,
        operation: &mut O,
    ) -> Result<O::Output, Error> {
        self.deadline.add(self.decision.as_ref().and_then(|decision| decision.preferences().timeout));
        self.deadline.add_source(&pinned.decision);
        self.telemetry.span.note_connection(&pinned.decision, pinned.session());
        let result = pinned.run(statement, &self.context, &self.deadline, is_repeatable, operation).await;
        if pinned.has_defined_functions && (statement.facts.defines_functions || statement.facts.boundary.is_some()) {
            self.routing.note_redefinition(&pinned.decision.group);
        }
        result.map_err(|error| self.telemetry.failed(error))
    }

    pub(crate) async fn control(
        &mut self,
        pinned: &mut PinnedConnection,
        control: TransactionCommand,
    ) -> Result<(), Error> {
        self.deadline.add_source(&pinned.decision);
        let is_commit = matches!(control, TransactionCommand::Commit);
        if is_commit {
            self.telemetry.span = QuerySpan::of_commit();
            self.telemetry.span.note_connection(&pinned.decision, pinned.session());
        }
        let commits_functions = is_commit && pinned.has_defined_functions;
        pinned.control(control, &self.deadline).await.map_err(|error| self.telemetry.failed(error))?;
        if commits_functions {
            self.routing.note_redefinition(&pinned.decision.group);
        }
        Ok(())
    }

    /// As [`Routing::may_run_twice`], with as long a wait for the primary as a connection would get.
    pub(crate) async fn may_run_twice(&self, group: &Group, statement: &Statement) -> bool {
        let asking = async {
            loop {
                match self.routing.may_run_twice(group, statement).await {
                    Some(answer) => return answer,
                    None => tokio::time::sleep(RECONNECT_PAUSE).await,
                }
            }
        };
        let patient = pin!(tokio::time::timeout(group.primary.spec.source.pool.acquire_timeout, asking));
        matches!(self.deadline.limit(patient).await, Some(Ok(true)))
    }

    pub(crate) async fn transaction_status(
        &mut self,
        pinned: &mut PinnedConnection,
    ) -> Result<TransactionStatus, Error> {
        self.deadline.add_source(&pinned.decision);
        pinned.transaction_status(&self.deadline).await.map_err(|error| self.telemetry.failed(error))
    }

    /// Waits until the connection has nothing of an earlier statement left to read.
    pub(crate) async fn settle(&mut self, pinned: &mut PinnedConnection) -> Result<(), Error> {
        self.deadline.add_source(&pinned.decision);
        pinned.settle(&self.deadline).await.map_err(|error| self.telemetry.failed(error))
    }

    /// Makes the decision for the first attempt ahead, for a caller that may have the connection already.
    pub(crate) async fn decide(&mut self, work: Work<'_>) -> Result<&Decision, Error> {
        loop {
            let decided = match &self.routing {
                Routing::Direct(group) => Decision::direct(group, work, self.dialect.of_handle),
                Routing::Policy(data_plane) => {
                    self.telemetry.span.note_statement(|| {
                        let snapshot = data_plane.snapshot.load();
                        snapshot
                            .statement(work, self.dialect.of_handle.unwrap_or(snapshot.likely_dialect(&self.context)))
                    });
                    let deciding = pin!(decider::decide(data_plane, work, &self.parameters, &self.context));
                    let decided = self.deadline.limit(pin!(self.retries.in_time(deciding))).await;
                    decided.map_or_else(|| Err(self.deadline.error(None, Fate::NotRun)), Result::flatten)
                }
            };
            match decided {
                Ok(decision) => return Ok(self.decision.insert(decision)),
                Err(error) => Box::pin(self.retry(error.into())).await?,
            }
        }
    }

    pub(crate) fn decided(&self) -> Option<&Decision> {
        self.decision.as_ref()
    }

    /// # Panics
    /// Unless [`run`](Self::run) or [`decide`](Self::decide) has just succeeded.
    pub(crate) fn decision(&self) -> &Decision {
        self.decision.as_ref().expect("a query that has run has a decision")
    }
}

/// An operation that has given up its arguments to an earlier attempt leaves those read before.
#[inline]
fn read_parameters(statement: &Statement, operation: &mut impl Operation, parameters: &mut Parameters) {
    let wanted = statement.key_parameters();
    if let Some(read) = (!wanted.is_empty()).then(|| operation.parameters(wanted)).flatten() {
        *parameters = read;
    }
}

impl Drop for Query {
    fn drop(&mut self) {
        let run_started = self.retries.step_started();
        self.telemetry.report(
            self.routing.data_plane(),
            self.decision.as_ref(),
            &self.parameters,
            &self.context,
            run_started,
        );
    }
}
