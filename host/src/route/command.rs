//! The statements with which the host itself begins and ends transactions and savepoints.

use std::sync::Arc;

use sqlx::{Error, SqlStr};

use super::guard;
use super::operation::{Attempt, Operation};
use crate::engine::TransactionStatus;
use crate::pool::Lease;
use crate::server::ServerSession;
use crate::statement::{Access, StateChange, Statement};

pub(crate) enum TransactionCommand {
    /// With this statement, which makes this change to the connection, or else with the usual one.
    Begin(Option<(SqlStr, StateChange)>),
    /// The same for a transaction that the caller will end by a statement, so that the driver must not count it.
    BeginAsText(Arc<Statement>),
    Commit,
    Rollback,
    /// Each savepoint of a connection has a number of its own.
    Savepoint(u64),
    Release(u64),
    RollbackTo(u64),
}

impl Operation for TransactionCommand {
    type Output = ();

    async fn run(&mut self, lease: &mut Lease, attempt: &Attempt<'_>) -> Result<(), Error> {
        let state_change = match self {
            Self::Begin(Some((_, change))) => *change,
            Self::BeginAsText(statement) => statement.facts.lasting_change,
            _ => StateChange::None,
        };
        if state_change == StateChange::Intended && ServerSession::of(&*lease.remote()).is_shared() {
            guard::refuse_shared_state(attempt.decision.member())?;
        }
        lease.set_transaction(true);
        let mut connection = lease.start(Access::Write, state_change)?;
        let mut savepoint = async |verb, number| connection.run(&format!("{verb} pointsman_{number}"), None).await;
        match self {
            Self::Savepoint(number) => drop(savepoint("SAVEPOINT", *number).await?),
            Self::Release(number) => drop(savepoint("RELEASE SAVEPOINT", *number).await?),
            Self::RollbackTo(number) => drop(savepoint("ROLLBACK TO SAVEPOINT", *number).await?),
            Self::Begin(statement) => connection.begin(statement.as_ref().map(|(sql, _)| sql.clone())).await?,
            Self::BeginAsText(statement) => drop(connection.run(&statement.text, None).await?),
            Self::Commit => connection.commit().await?,
            Self::Rollback => connection.rollback().await?,
        }
        connection.finish();
        Ok(())
    }
}

pub(super) struct AskStatus;

impl Operation for AskStatus {
    type Output = TransactionStatus;

    async fn run(&mut self, lease: &mut Lease, _: &Attempt<'_>) -> Result<TransactionStatus, Error> {
        let mut connection = lease.start(Access::Read, StateChange::None)?;
        let status = connection.transaction_status().await?;
        connection.finish();
        Ok(status)
    }
}
