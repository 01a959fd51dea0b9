//! What an untyped statement gives.

use serde::Serialize;
use serde_json::Value;

use crate::engine::Rows;
use crate::pool::Lease;
use crate::route::{Attempt, Operation, Route, Routing};
use crate::statement::{Statement, Verb, split_script};

/// What an untyped statement gave.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Outcome {
    /// Where it ran, and why. The keys are empty for a `BEGIN` that is kept back, and for the end of
    /// a transaction that had no statement.
    #[serde(flatten)]
    pub route: Route,
    /// The names of the columns.
    pub columns: Vec<String>,
    /// The rows of the last result. What JSON cannot hold exactly, such as a decimal, is text.
    pub rows: Vec<Vec<Value>>,
    /// How many rows it inserted, changed or deleted.
    pub rows_affected: u64,
}

impl Outcome {
    pub(super) fn new(route: Route, statement: &Statement, rows: Rows, routing: &Routing) -> Self {
        // For other statements, drivers report the rows returned, or the count of the one before.
        let counts = |verb| matches!(verb, Verb::Insert | Verb::Update | Verb::Delete | Verb::Merge);
        let rows_affected = match rows.affected[..] {
            [affected] => u64::from(counts(statement.facts.verb)) * affected,
            _ => (split_script(&statement.text, statement.dialect).iter().zip(rows.affected))
                .filter(|(piece, _)| counts(routing.read(piece.sql, statement.dialect).facts.verb))
                .map(|(_, affected)| affected)
                .sum(),
        };
        Self { route, columns: rows.columns, rows: rows.rows, rows_affected }
    }

    /// For a statement that needed no source.
    pub(super) fn unsent(statement: &Statement, reason: &str) -> Self {
        let (source, group, policy) = Default::default();
        let route = Route {
            source,
            group,
            reason: reason.into(),
            access: statement.facts.access,
            tables: Vec::new(),
            policy,
            prefer: Vec::new(),
            max_lag_ms: None,
            timeout_ms: None,
        };
        Self { route, columns: Vec::new(), rows: Vec::new(), rows_affected: 0 }
    }
}

pub(super) struct FetchJson<'s>(pub(super) &'s Statement);

impl Operation for FetchJson<'_> {
    type Output = Rows;

    async fn run(&mut self, lease: &mut Lease, attempt: &Attempt<'_>) -> Result<Rows, sqlx::Error> {
        let (mut connection, statement) = (attempt.start(lease)?, self.0);
        // Not before a transaction's write, which SQLite lets wait for a lock only if nothing has been read.
        let reads_tables = statement.facts.verb == Verb::Select && !statement.facts.tables.is_empty();
        if reads_tables || (statement.facts.verb == Verb::Ddl && !attempt.is_in_transaction) {
            connection.refresh_schema().await?;
        }
        let mut rows = connection.run(&statement.text, None).await?;
        let is_select = statement.facts.verb == Verb::Select && statement.facts.is_read_apart_from_calls();
        if rows.columns.is_empty() && is_select && !statement.has_several_parts() {
            rows.columns = connection.columns(&statement.text).await;
        }
        connection.finish();
        Ok(rows)
    }
}
