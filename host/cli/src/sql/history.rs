//! What was typed at earlier prompts, in a file that only its owner can read.

use std::path::PathBuf;

use rustyline::history::{FileHistory, History as _};

const MAX_ENTRIES: usize = 1000;

/// Text with any of these in it may hold a secret. A statement that only mentions one is left out too.
const SECRET_WORDS: [&str; 9] =
    ["passw", "passphrase", "pwd", "identified", "secret", "credential", "crypt", "pragma key", "rekey"];

pub(super) struct History {
    /// Absent if nothing is to be saved.
    file: Option<PathBuf>,
    saved: FileHistory,
}

impl History {
    pub(super) fn open() -> Self {
        let file = match std::env::var_os("POINTSMAN_HISTORY") {
            Some(file) => Some(PathBuf::from(file)),
            None => std::env::home_dir().map(|home| home.join(".pointsman_history")),
        };
        // Saving changes a file's permissions, which must not happen to /dev/null.
        let file = file.filter(|file| !file.as_os_str().is_empty() && (file.is_file() || !file.exists()));
        let mut history = Self { file, saved: FileHistory::new() };
        history.with_file(|saved, file| {
            saved.set_max_len(MAX_ENTRIES)?;
            if file.exists() { saved.load(file) } else { Ok(()) }
        });
        history
    }

    pub(super) fn config() -> rustyline::Result<rustyline::config::Builder> {
        rustyline::Config::builder().max_history_size(MAX_ENTRIES)
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = &String> {
        self.saved.iter()
    }

    /// Saves whole statements, since a password need not be on the line that announces it.
    pub(super) fn save(&mut self, typed: &str) {
        if !typed.starts_with(' ') && !may_hold_secret(typed) {
            self.with_file(|saved, file| saved.add(typed).and_then(|_| saved.append(file)));
        }
    }

    /// The prompt works without its file, so a fault is told once, and the file is then left alone.
    fn with_file(&mut self, work: impl FnOnce(&mut FileHistory, &PathBuf) -> rustyline::Result<()>) {
        let Some(file) = &self.file else { return };
        if let Err(error) = work(&mut self.saved, file) {
            tracing::warn!(target: "pointsman", "history is not saved in {}: {error}", file.display());
            self.file = None;
        }
    }
}

fn may_hold_secret(text: &str) -> bool {
    let text = text.to_lowercase().split_whitespace().collect::<Vec<_>>().join(" ");
    let has_login = |url: &str| url.split_once('@').is_some_and(|(login, _)| login.contains(':'));
    SECRET_WORDS.iter().any(|word| text.contains(word)) || text.split("://").skip(1).any(has_login)
}

#[test]
fn each_engine_s_ways_to_give_a_password_are_noticed() {
    for text in [
        "ALTER ROLE app PASSWORD\n'x';",
        "create user app identified by 'x';",
        "set password = 'x';",
        "change master to master_password = 'x';",
        "create subscription s connection 'postgres://app:x@db/shop' publication p;",
        "update users set hash = crypt('x', gen_salt('bf'));",
        "PRAGMA  key = 'x';",
    ] {
        assert!(may_hold_secret(text), "{text}");
    }
    assert!(!may_hold_secret("select key from links where url = 'https://example.com:8080/a';"));
}
