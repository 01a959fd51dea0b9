//! `pointsman sql`

mod editor;
mod history;
mod prompt;
mod statement;

use std::collections::HashMap;
use std::io::IsTerminal;
use std::path::PathBuf;

use anyhow::{Result, anyhow};
use clap::Args;
use pointsman::internals::text::MAX_BYTES;
use pointsman::internals::{Request, error_json, likely_dialect, split_script, start_beside_host, with_line_feeds};
use pointsman::{Router, Session, Untyped};

use self::statement::for_people;
use crate::output::{answer, describe, say};
use crate::signals::{Signal, Signals};
use crate::{ConfigFile, ContextFlags, input, usage};

/// Each is remembered until the input ends, so that it can read its own writes.
const MAX_SESSIONS: usize = 100_000;

#[derive(Args)]
#[command(after_help = "A script stops at its first error. BEGIN holds one connection until COMMIT or ROLLBACK. \
    Ctrl-C cancels the statement that is running. At the prompt, `help` lists its commands.\n\n\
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
    let lines = match options.jsonl {
        true => Some(input::json_lines(script)?),
        false if script.is_none() && std::io::stdin().is_terminal() => None,
        false => Some(input::lines(script)?),
    };
    let router = start_beside_host(&options.file.config).await?;
    let (flags, mut signals) = (options.context, Signals::listen()?);
    let name = script.map_or("standard input".into(), |path| path.display().to_string());
    let outcome = match lines {
        Some(lines) if options.jsonl => requests(&router, &flags, Input { lines, signals: &mut signals }).await,
        Some(lines) => statements(&router, &flags, Input { lines, signals: &mut signals }, &name).await,
        None => prompt::run(&router, flags, &mut signals).await,
    };
    // Closing waits for a cancel to land.
    tokio::select! {
        () = router.close() => {}
        signal = signals.next() => return Err(anyhow!(signal).context("a statement may still be running")),
    }
    // Unlike other commands, this one has left work undone if its reader has gone.
    outcome.map_err(|error| match error.downcast::<std::io::Error>() {
        Ok(error) => anyhow!("the output cannot be written, so the rest was not run: {error}"),
        Err(other) => other,
    })
}

/// A script, or what is piped in.
struct Input<'a> {
    lines: tokio::sync::mpsc::Receiver<input::Line>,
    signals: &'a mut Signals,
}

impl Input<'_> {
    async fn line(&mut self) -> Result<Option<input::Line>, Signal> {
        tokio::select! {
            biased;
            signal = self.signals.next() => Err(signal),
            line = self.lines.recv() => Ok(line),
        }
    }
}

async fn requests(router: &Router, flags: &ContextFlags, mut input: Input<'_>) -> Result<()> {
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
                let (result, signal) = statement::run(db, context, &request.sql, input.signals).await;
                say(answer(result))?;
                signal.map_or(Ok(()), Err)?;
            }
            Some(Err(refusal)) => say(refusal)?,
            None => {}
        }
    }
    Ok(())
}

/// Runs each statement as soon as its last line has arrived.
async fn statements(router: &Router, flags: &ContextFlags, mut input: Input<'_>, script: &str) -> Result<()> {
    let context = flags.under(&Request::default()).with_session(Session::new());
    let mut db = router.untyped();
    let (mut pending, mut first_line, mut unsplit_bytes) = (String::new(), 1, 0);
    loop {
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
            let (result, signal) = statement::run(&mut db, context.clone(), piece.sql, input.signals).await;
            match result.map_err(|error| describe(&error)) {
                Ok(outcome) => say(for_people(&outcome))?,
                Err((kind, message)) => {
                    let line = first_line + pending[..piece.offset].matches('\n').count();
                    let cause = format!("{script}, line {line}: {kind}: {message}");
                    return Err(
                        signal.map_or_else(|| anyhow!("{cause}"), |signal| anyhow!(signal).context(cause.clone()))
                    );
                }
            }
            signal.map_or(Ok(()), Err)?;
            done = piece.end;
        }
        first_line += pending.drain(..done).filter(|&c| c == '\n').count();
        unsplit_bytes = pending.len();
        if is_last {
            return statement::check_ended(&db);
        }
    }
}
