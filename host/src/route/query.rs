//! One query, from its text to its answer.

use std::pin::pin;

use sqlx::Error;

use super::attempt::{self, Operation};
use super::data_plane::Routing;
use super::decider::{self, Decider, DialectCheck};
use super::decision::{Decision, Work};
use super::lease;
use super::pinned::PinnedConnection;
use super::retry::{AttemptError, Retries};
use super::telemetry::{self, Telemetry};
use crate::context::Context;
use crate::dialect::Dialect;
use crate::pool::Lease;
use crate::statement::Access;

/// However it ends, it is counted, traced, logged and recorded once, when it is dropped.
pub(crate) struct Query {
    routing: Routing,
    context: Context,
    dialect: DialectCheck,
    /// That of the latest attempt, or of the first one if [`decide`](Self::decide) has made it ahead.
    decision: Option<Decision>,
    retries: Retries,
    telemetry: Telemetry,
}

impl Query {
    /// `dialect` is the handle's, if it has one.
    pub(crate) fn new(routing: Routing, dialect: Option<Dialect>, context: Context) -> Self {
        let telemetry = Telemetry::start();
        let (dialect, retries) = (DialectCheck::new(dialect), Retries::new(telemetry.started));
        Self { routing, context, dialect, decision: None, retries, telemetry }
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
                        let (choice, policy) = decider.policy(&statement)?;
                        let allowed = self.retries.in_time(pin!(decider.guard(&statement, choice))).await??;
                        decider.member(statement, allowed, policy, &self.retries.failed_replicas)?
                    }
                };
                if !self.dialect.fits(&decision)? {
                    return Err(AttemptError::Outdated);
                }
                let decision = self.decision.insert(self.retries.redirect(decision));
                let mut lease = lease::acquire(decision, &self.routing, &self.context, &self.retries).await?;
                Ok((attempt::run(operation, &mut lease, decision, &mut self.retries).await?, lease))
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
        let metrics = self.routing.data_plane().map(|data_plane| &data_plane.metrics);
        self.retries.recover(error, self.decision.as_ref(), &mut self.telemetry, metrics).await?;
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
        telemetry::warn_if_slow(decision, self.retries.step_elapsed());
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

    /// The same, for an operation that begins a transaction.
    pub(crate) async fn begin<O: Operation>(
        &mut self,
        access: Access,
        operation: &mut O,
    ) -> Result<(O::Output, PinnedConnection), Error> {
        let (output, connection) = self.pin(Work::Connection(access), operation).await?;
        Ok((output, connection.in_transaction()))
    }

    /// Makes the decision for the first attempt ahead, for a caller that may have the connection already.
    pub(crate) async fn decide(&mut self, work: Work<'_>) -> Result<&Decision, Error> {
        loop {
            let decided = match &self.routing {
                Routing::Direct(group) => Decision::direct(group, work, self.dialect.of_handle),
                Routing::Policy(data_plane) => {
                    self.retries.in_time(pin!(decider::decide(data_plane, work, &self.context))).await.flatten()
                }
            };
            match decided {
                Ok(decision) => return Ok(self.decision.insert(decision)),
                Err(error) => Box::pin(self.retry(error.into())).await?,
            }
        }
    }

    /// # Panics
    /// Unless [`run`](Self::run) or [`decide`](Self::decide) has just succeeded.
    pub(crate) fn decision(&self) -> &Decision {
        self.decision.as_ref().expect("a query that has run has a decision")
    }
}

impl Drop for Query {
    fn drop(&mut self) {
        if let Some(data_plane) = self.routing.data_plane() {
            self.telemetry.report(data_plane, self.decision.as_ref(), &self.context);
        }
    }
}
