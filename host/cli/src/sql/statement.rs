//! Runs one statement, and shows what it gave.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{Result, ensure};
use pointsman::internals::with_interrupt;
use pointsman::{Context, Outcome, Untyped};

use crate::output::{cell, count, printable, table};
use crate::signals::{Signal, Signals};

/// Runs a statement, and has it cancelled if a signal comes. It may have ended by then.
pub(super) async fn run(
    db: &mut Untyped,
    context: Context,
    sql: &str,
    signals: &mut Signals,
) -> (sqlx::Result<Outcome>, Option<Signal>) {
    let interrupt = Arc::<AtomicBool>::default();
    let mut running = pin!(db.run_with(with_interrupt(context, Arc::clone(&interrupt)), sql));
    let signal = tokio::select! {
        biased;
        signal = signals.next() => signal,
        result = &mut running => return (result, None),
    };
    interrupt.store(true, Relaxed);
    (running.await, Some(signal))
}

/// Call this when no more statements will come.
pub(super) fn check_ended(db: &Untyped) -> Result<()> {
    ensure!(!db.is_in_transaction(), "the input ended inside a transaction, which was rolled back");
    Ok(())
}

pub(super) fn for_people(outcome: &Outcome) -> String {
    let route = match &*outcome.route.source {
        "" => format!("({})", outcome.route.reason),
        source => format!("on {} ({})", printable(source), outcome.route.reason),
    };
    match (&outcome.columns[..], outcome.rows_affected) {
        ([], 0) => format!("done {route}"),
        ([], affected) => format!("{} affected {route}", count(affected, "row")),
        (columns, _) => {
            let rows = outcome.rows.iter().map(|row| row.iter().map(cell).collect());
            format!("{}\n{} {route}\n", table(columns, rows), count(outcome.rows.len() as u64, "row"))
        }
    }
}
