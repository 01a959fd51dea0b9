//! Reads from a terminal, with line editing.

use std::io::IsTerminal;
use std::pin::pin;

use anyhow::{Context, Result};
use rustyline::error::ReadlineError;
use rustyline::{Behavior, DefaultEditor};

use super::history::History;
use crate::signals::{Signal, Signals};

pub(super) enum Typed {
    /// A line, or several that were pasted or recalled.
    Text(String),
    /// Ctrl-C.
    Interrupt,
    /// Ctrl-D.
    End,
}

pub(super) struct Editor {
    /// Absent while a thread reads with it.
    editor: Option<DefaultEditor>,
    history: History,
}

impl Editor {
    pub(super) fn open() -> Result<Self> {
        // With `> file`, the prompt belongs on the terminal and not among the results.
        let behavior = if std::io::stdout().is_terminal() { Behavior::Stdio } else { Behavior::PreferTerm };
        let mut editor = DefaultEditor::with_config(History::config()?.behavior(behavior).build())?;
        let history = History::open();
        for entry in history.entries() {
            editor.add_history_entry(entry)?;
        }
        Ok(Self { editor: Some(editor), history })
    }

    /// It reads on a thread, so that a signal to stop is heard meanwhile.
    pub(super) async fn read(&mut self, prompt: String, signals: &mut Signals) -> Result<Typed> {
        let mut editor = self.editor.take().context("the terminal is still being read")?;
        let (done, read) = tokio::sync::oneshot::channel();
        std::thread::spawn(move || drop(done.send((editor.readline(&prompt), editor))));
        let mut read = pin!(read);
        let (line, editor) = loop {
            tokio::select! {
                read = &mut read => break read?,
                // Ctrl-C is a signal only on a terminal that allows no editing, which drops the line by itself.
                signal = signals.next() => if signal == Signal::Terminate {
                    restore_terminal();
                    return Err(signal.into());
                },
            }
        };
        self.editor = Some(editor);
        match line {
            Ok(text) => Ok(Typed::Text(text)),
            Err(ReadlineError::Interrupted) => Ok(Typed::Interrupt),
            Err(ReadlineError::Eof) => Ok(Typed::End),
            Err(ReadlineError::Io(error)) if error.kind() == std::io::ErrorKind::InvalidData => {
                eprintln!("error: what was typed is not UTF-8, so it is dropped");
                Ok(Typed::Interrupt)
            }
            Err(error) => anyhow::bail!("the terminal cannot be read: {error}"),
        }
    }

    /// Anything can be recalled until the prompt ends, even what is not fit to be saved.
    pub(super) fn remember(&mut self, typed: &str) -> Result<()> {
        self.history.save(typed);
        self.editor.iter_mut().try_for_each(|editor| editor.add_history_entry(typed).map(drop))?;
        Ok(())
    }
}

/// rustyline cannot be stopped while it reads, and would leave the terminal with no echo.
fn restore_terminal() {
    const END_BRACKETED_PASTE: &str = "\x1b[?2004l";
    let _ = std::process::Command::new("stty").arg("sane").status();
    if std::io::stderr().is_terminal() {
        eprintln!("{END_BRACKETED_PASTE}");
    }
}
