//! `pointsman sql`

use std::collections::HashMap;
use std::io::IsTerminal;
use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{Result, anyhow, bail};
use clap::Args;
use pointsman::internals::text::MAX_BYTES;
use pointsman::internals::{Request, error_json, likely_dialect, split_script, with_interrupt, with_line_feeds};
use pointsman::{Context, Outcome, Router, Session, Untyped};

use crate::output::{answer, cell, count, describe, printable, printable_lines, say, table};
use crate::signals::{Signal, Signals};
use crate::{ConfigFile, ContextFlags, input, usage};

/// Each is remembered until the input ends, so that it can read its own writes.
const MAX_SESSIONS: usize = 100_000;

#[derive(Args)]
#[command(after_help = "A script stops at its first error. BEGIN holds one connection until COMMIT or ROLLBACK. \
    Ctrl-C cancels the statement that is running.\n\n\
    Examples:\n  pointsman sql -c shop.toml --tenant acme migrate.sql\n  \
    echo '{\"sql\": \"select 1\", \"use\": \"r1\"}' | pointsman sql -c shop.toml --jsonl")]
pub(crate) struct Options {
    #[command(flatten)]
    file: ConfigFile,
    /// Read one JSON request a line, answer each with one line, and go on after an error
    #[arg(long)]
    jsonl: bool,
    /// A file of statements; without one, or with `-`, standard input
    script: Option<PathBuf>,
    #[command(flatten)]
    context: ContextFlags,
}

pub(crate) async fn run(options: Options) -> Result<()> {
    let script = options.script.as_deref().filter(|path| path.as_os_str() != "-");
    if script.is_some_and(|path| !path.exists() && path.to_string_lossy().contains(' ')) {
        return Err(usage("there is no such script; to run a statement, pipe it in: echo 'select 1' | pointsman sql"));
    }
    let lines = if options.jsonl { input::json_lines(script)? } else { input::lines(script)? };
    let router = Router::from_file(&options.file.config).await?;
    let mut input = Input { lines, signals: Signals::listen()? };
    let name = script.map(|path| path.display().to_string());
    let name = name.as_deref().or((!std::io::stdin().is_terminal()).then_some("standard input"));
    let outcome = match options.jsonl {
        true => requests(&router, &options.context, &mut input).await,
        false => statements(&router, &options.context, &mut input, name).await,
    };
    // Closing waits for a cancel to land.
    tokio::select! {
        () = router.close() => {}
        signal = input.signals.next() => return Err(anyhow!(signal).context("a statement may still be running")),
    }
    // Unlike other commands, this one has left work undone if its reader has gone.
    outcome.map_err(|error| match error.downcast::<std::io::Error>() {
        Ok(error) => anyhow!("the output cannot be written, so the rest was not run: {error}"),
        Err(other) => other,
    })
}

/// What the user types or sends.
struct Input {
    lines: tokio::sync::mpsc::Receiver<input::Line>,
    signals: Signals,
}

impl Input {
    async fn line(&mut self) -> Result<Option<input::Line>, Signal> {
        tokio::select! {
            biased;
            signal = self.signals.next() => Err(signal),
            line = self.lines.recv() => Ok(line),
        }
    }

    /// Runs a statement, and has it cancelled if a signal comes. It may have ended by then.
    async fn run(&mut self, db: &mut Untyped, context: Context, sql: &str) -> (sqlx::Result<Outcome>, Option<Signal>) {
        let interrupt = Arc::<AtomicBool>::default();
        let mut running = pin!(db.run_with(with_interrupt(context, Arc::clone(&interrupt)), sql));
        let signal = tokio::select! {
            biased;
            signal = self.signals.next() => signal,
            result = &mut running => return (result, None),
        };
        interrupt.store(true, Relaxed);
        (running.await, Some(signal))
    }
}

async fn requests(router: &Router, flags: &ContextFlags, input: &mut Input) -> Result<()> {
    let mut sessions: HashMap<Option<String>, (Session, Untyped)> = HashMap::new();
    while let Some(line) = input.line().await? {
        match input::request(line) {
            Some(Ok(request)) if sessions.len() >= MAX_SESSIONS && !sessions.contains_key(&request.session) => {
                say(error_json("bad-request", &format!("there are already {MAX_SESSIONS} sessions")))?;
            }
            Some(Ok(request))
                if let Some(field) = request.supposition().or(request.params.as_ref().map(|_| "params")) =>
            {
                say(error_json("bad-request", &format!("`{field}` is only for `explain` and test cases")))?;
            }
            Some(Ok(request)) => {
                let (session, db) =
                    sessions.entry(request.session.clone()).or_insert_with(|| (Session::new(), router.untyped()));
                let context = flags.under(&request).with_session(session.clone());
                let (result, signal) = input.run(db, context, &request.sql).await;
                say(answer(result))?;
                signal.map_or(Ok(()), Err)?;
            }
            Some(Err(refusal)) => say(refusal)?,
            None => {}
        }
    }
    Ok(())
}

/// Runs each statement as soon as its last line has arrived. `script` is absent at a prompt.
async fn statements(router: &Router, flags: &ContextFlags, input: &mut Input, script: Option<&str>) -> Result<()> {
    let context = flags.under(&Request::default()).with_session(Session::new());
    let mut db = router.untyped();
    let (mut pending, mut first_line, mut unsplit_bytes) = (String::new(), 1, 0);
    loop {
        if script.is_none() {
            eprint!(
                "{}> ",
                if !pending.trim().is_empty() {
                    "      ..."
                } else if db.is_in_transaction() {
                    "    begun"
                } else {
                    "pointsman"
                }
            );
        }
        let line = input.line().await?;
        let is_last = line.is_none();
        if let Some((number, line)) = line {
            let line = line.map_err(|cause| usage(format!("line {number} {cause}")))?;
            pending.extend([line.trim_end_matches('\r'), "\n"]);
            if pending.len() > MAX_BYTES {
                return Err(usage(format!(
                    "the statement at line {first_line} is longer than the limit of {} MiB",
                    MAX_BYTES >> 20
                )));
            }
            // A long statement with semicolons in its strings is not cut up anew for each line.
            if !line.contains(';') || (unsplit_bytes > 64 << 10 && pending.len() < 2 * unsplit_bytes) {
                continue;
            }
        }
        let (mut done, dialect) = (0, likely_dialect(router, &context));
        if pending.contains('\r') {
            pending = with_line_feeds(&pending, dialect);
        }
        for piece in split_script(&pending, dialect).iter().filter(|piece| piece.is_complete || is_last) {
            let (result, signal) = input.run(&mut db, context.clone(), piece.sql).await;
            match (result.map_err(|error| describe(&error)), script) {
                (Ok(outcome), _) => say(for_people(&outcome))?,
                (Err((kind, message)), None) => eprintln!("error: {kind}: {}", printable_lines(&message)),
                (Err((kind, message)), Some(script)) => {
                    let line = first_line + pending[..piece.offset].matches('\n').count();
                    let cause = format!("{script}, line {line}: {kind}: {message}");
                    return Err(
                        signal.map_or_else(|| anyhow!("{cause}"), |signal| anyhow!(signal).context(cause.clone()))
                    );
                }
            }
            done = piece.end;
            match signal {
                // At a prompt, Ctrl-C drops the rest of what was typed, and the session goes on.
                Some(Signal::Interrupt) if script.is_none() => {
                    done = pending.len();
                    break;
                }
                Some(signal) => return Err(signal.into()),
                None => {}
            }
        }
        first_line += pending.drain(..done).filter(|&c| c == '\n').count();
        unsplit_bytes = pending.len();
        if is_last && db.is_in_transaction() {
            bail!("the input ended inside a transaction, which was rolled back");
        } else if is_last {
            return Ok(());
        }
    }
}

fn for_people(outcome: &Outcome) -> String {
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
