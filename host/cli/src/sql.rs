//! `pointsman sql`

use std::collections::HashMap;
use std::io::IsTerminal;
use std::path::PathBuf;

use anyhow::{Result, anyhow, bail};
use clap::Args;
use pointsman::internals::text::MAX_BYTES;
use pointsman::internals::{Request, error_json, likely_dialect, split_script};
use pointsman::{Outcome, Router, Session, Untyped};

use crate::output::{answer, cell, count, describe, printable, printable_lines, say, table};
use crate::{ConfigFile, ContextFlags, input, usage};

/// Each is remembered until the input ends, so that it can read its own writes.
const MAX_SESSIONS: usize = 100_000;

#[derive(Args)]
#[command(after_help = "A script stops at its first error. BEGIN holds one connection until COMMIT or ROLLBACK.\n\n\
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
    let lines = input::lines(script)?;
    let router = Router::from_file(&options.file.config).await?;
    let outcome = match (options.jsonl, script) {
        (true, _) => requests(&router, &options.context, lines).await,
        (_, Some(path)) => statements(&router, &options.context, lines, Some(&path.display().to_string())).await,
        (_, None) => {
            statements(&router, &options.context, lines, (!std::io::stdin().is_terminal()).then_some("standard input"))
                .await
        }
    };
    router.close().await;
    // Unlike other commands, this one has left work undone if its reader has gone.
    outcome.map_err(|error| match error.downcast::<std::io::Error>() {
        Ok(error) => anyhow!("the output cannot be written, so the rest was not run: {error}"),
        Err(other) => other,
    })
}

type Lines = tokio::sync::mpsc::Receiver<input::Line>;

async fn requests(router: &Router, flags: &ContextFlags, mut lines: Lines) -> Result<()> {
    let mut sessions: HashMap<Option<String>, (Session, Untyped)> = HashMap::new();
    while let Some(line) = lines.recv().await {
        match input::request(line) {
            Some(Ok(request)) if sessions.len() >= MAX_SESSIONS && !sessions.contains_key(&request.session) => {
                say(error_json("bad-request", &format!("there are already {MAX_SESSIONS} sessions")))?;
            }
            Some(Ok(request)) => {
                let (session, db) =
                    sessions.entry(request.session.clone()).or_insert_with(|| (Session::new(), router.untyped()));
                say(answer(db.run_with(flags.under(&request).with_session(session.clone()), &request.sql).await))?;
            }
            Some(Err(refusal)) => say(refusal)?,
            None => {}
        }
    }
    Ok(())
}

/// Runs each statement as soon as its last line has arrived. `script` is absent at a prompt.
async fn statements(router: &Router, flags: &ContextFlags, mut lines: Lines, script: Option<&str>) -> Result<()> {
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
        let line = lines.recv().await;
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
        let mut done = 0;
        for piece in
            split_script(&pending, likely_dialect(router, &context)).iter().filter(|piece| piece.is_complete || is_last)
        {
            match (db.run_with(context.clone(), piece.sql).await.map_err(|error| describe(&error)), script) {
                (Ok(outcome), _) => say(for_people(&outcome))?,
                (Err((kind, message)), None) => eprintln!("error: {kind}: {}", printable_lines(&message)),
                (Err((kind, message)), Some(script)) => {
                    let line = first_line + pending[..piece.offset].matches('\n').count();
                    return Err(anyhow!("{script}, line {line}: {kind}: {message}"));
                }
            }
            done = piece.end;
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
    let route = format!("on {} ({})", printable(&outcome.route.source), outcome.route.reason);
    match (&outcome.columns[..], outcome.rows_affected) {
        ([], 0) => format!("done {route}"),
        ([], affected) => format!("{} affected {route}", count(affected, "row")),
        (columns, _) => {
            let rows = outcome.rows.iter().map(|row| row.iter().map(cell).collect());
            format!("{}\n{} {route}\n", table(columns, rows), count(outcome.rows.len() as u64, "row"))
        }
    }
}
