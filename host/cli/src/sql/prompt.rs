//! The prompt of `pointsman sql`, with its own commands.

use anyhow::Result;
use pointsman::internals::{Request, likely_dialect, split_script};
use pointsman::{Context, Router, Session, Untyped};

use super::editor::{Editor, Typed};
use super::statement::{self, for_people};
use crate::ContextFlags;
use crate::output::{describe, printable, printable_lines, say};
use crate::signals::{Signal, Signals};

const HELP: &str = "\
End a statement with `;`. Ctrl-C cancels it, or drops what you have typed.

  \\tenant NAME   work for this tenant; with no name, for none
  \\use KEY       ask for this source; with no key, let the policy choose
  \\sources       list the sources
  \\q             quit; so do `quit`, `exit` and Ctrl-D
  help           show this; so does \\?

Up and Down recall earlier statements, and Ctrl-R searches them.";

/// What becomes of the rest of what was entered.
#[derive(PartialEq)]
enum Next {
    Continue,
    /// It was written for a tenant or source that is not in force, or has been cancelled.
    Drop,
    Quit,
}

struct Prompt<'a> {
    router: &'a Router,
    flags: ContextFlags,
    session: Session,
    db: Untyped,
    /// Lines of a statement that has not ended.
    pending: String,
}

pub(super) async fn run(router: &Router, flags: ContextFlags, signals: &mut Signals) -> Result<()> {
    let mut editor = Editor::open()?;
    let mut prompt = Prompt { router, flags, session: Session::new(), db: router.untyped(), pending: String::new() };
    eprintln!("Type `help` for help, and \\q to quit.");
    // All since the last time that no statement was under way, which makes one entry of the history.
    let mut typed = String::new();
    loop {
        let next = match editor.read(prompt.label(), signals).await? {
            Typed::Text(text) => {
                typed.extend([&*text, "\n"]);
                prompt.enter(&text, signals).await?
            }
            Typed::Interrupt => Next::Drop,
            Typed::End => Next::Quit,
        };
        if next == Next::Quit {
            return statement::check_ended(&prompt.db);
        } else if next == Next::Drop || prompt.has_nothing_pending() {
            // Half a statement may have a password, and lack the word that shows it.
            if prompt.has_nothing_pending() {
                editor.remember(typed.trim_end())?;
            }
            prompt.pending.clear();
            typed.clear();
        }
    }
}

impl Prompt<'_> {
    fn context(&self) -> Context {
        self.flags.under(&Request::default()).with_session(self.session.clone())
    }

    fn label(&self) -> String {
        if !self.pending.is_empty() {
            return "      ...> ".into();
        }
        let state = if self.db.is_in_transaction() { "    begun" } else { "pointsman" };
        let part = |name, value: &Option<String>| value.as_ref().map(|value| format!(" {name}={}", printable(value)));
        let parts = [part("tenant", &self.flags.tenant), part("use", &self.flags.hint)];
        format!("{state}{}> ", String::from_iter(parts.into_iter().flatten()))
    }

    /// How many statements are pending. Nothing inside a quote, a comment or a routine's body.
    fn pending_statements(&self) -> Option<usize> {
        let probe = format!("{};next", self.pending);
        let pieces = split_script(&probe, likely_dialect(self.router, &self.context()));
        pieces.last().filter(|last| last.offset > self.pending.len()).map(|_| pieces.len() - 1)
    }

    fn has_nothing_pending(&self) -> bool {
        self.pending_statements() == Some(0)
    }

    async fn enter(&mut self, text: &str, signals: &mut Signals) -> Result<Next> {
        for line in text.split('\n') {
            let word = line.trim().trim_end_matches(';').to_lowercase();
            let next = if line.trim_start().starts_with('\\') && self.pending_statements().is_some()
                || matches!(&*word, "help" | "quit" | "exit") && self.has_nothing_pending()
            {
                self.command(line)?
            } else {
                self.pending.extend([line, "\n"]);
                if line.contains(';') { self.run_pending(signals).await? } else { Next::Continue }
            };
            if next != Next::Continue {
                return Ok(next);
            }
        }
        Ok(Next::Continue)
    }

    /// Runs the statements that have ended, and a command that follows them on their line.
    async fn run_pending(&mut self, signals: &mut Signals) -> Result<Next> {
        let (text, context, mut done) = (std::mem::take(&mut self.pending), self.context(), 0);
        for piece in split_script(&text, likely_dialect(self.router, &context)) {
            if text[piece.offset..].starts_with('\\') {
                return self.command(&text[piece.offset..]);
            } else if !piece.is_complete {
                break;
            }
            let (result, signal) = statement::run(&mut self.db, context.clone(), piece.sql, signals).await;
            match result.map_err(|error| describe(&error)) {
                Ok(outcome) => say(for_people(&outcome))?,
                Err((kind, message)) => eprintln!("error: {kind}: {}", printable_lines(&message)),
            }
            match signal {
                Some(Signal::Interrupt) => return Ok(Next::Drop),
                Some(signal) => return Err(signal.into()),
                None => done = piece.end,
            }
        }
        self.pending = text[done..].into();
        Ok(Next::Continue)
    }

    fn command(&mut self, line: &str) -> Result<Next> {
        let line = line.trim().trim_end_matches(';').trim_end();
        let (name, argument) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
        let argument = Some(argument.trim().to_owned()).filter(|argument| !argument.is_empty());
        let refuse = |cause: &str| {
            eprintln!("error: {cause}");
            Ok(Next::Drop)
        };
        match &*name.to_lowercase() {
            "\\q" | "\\quit" | "quit" | "exit" => return Ok(Next::Quit),
            _ if line.contains(';') => {
                return refuse("a command takes the rest of its line: put statements on the next");
            }
            "\\?" | "\\h" | "\\help" | "help" => say(HELP)?,
            "\\sources" => say(self.sources())?,
            "\\tenant" | "\\use" if self.db.is_in_transaction() => {
                return refuse(
                    "a transaction is open, so the tenant and source stay as they are: COMMIT or ROLLBACK first",
                );
            }
            "\\tenant" | "\\use" if !self.has_nothing_pending() => {
                return refuse("the statement before this has no `;`, so it is dropped, and nothing has changed");
            }
            "\\tenant" => self.flags.tenant = argument,
            "\\use" => self.flags.hint = argument,
            _ => return refuse(&format!("there is no command {}: `help` lists them", printable(name))),
        }
        Ok(Next::Continue)
    }

    fn sources(&self) -> String {
        let rows =
            self.router.sources().list().into_iter().map(|source| {
                vec![source.key, source.replica_of.unwrap_or_default(), source.tenant.unwrap_or_default()]
            });
        crate::output::table(&["source", "replica of", "tenant"], rows)
    }
}
