//! A login whose password changes while its pool stays: from a file, or from the service's own code.

use std::collections::VecDeque;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::credentials::{Credentials, Provider};
use super::text;
use crate::sync::{join, lock};

/// How many of its passwords are kept out of messages, besides the last that was accepted.
const REMEMBERED: usize = 3;
const MAX_SHARED_FILES: usize = 1024;
/// A file system can hang.
const READ_TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) struct Login {
    origin: Origin,
    /// What its file held when the configuration was read.
    pub(super) first: Option<Arc<Credentials>>,
    known: Mutex<RecentLogins>,
}

#[derive(Clone, PartialEq)]
enum Origin {
    File(PathBuf),
    Provider(Arc<Provider>),
}

#[derive(Default)]
struct RecentLogins {
    /// The newest is first.
    recent: VecDeque<Arc<Credentials>>,
    /// The last that a server took.
    accepted: Option<Arc<Credentials>>,
    /// Is asked in place of the origin's.
    replacement: Option<Arc<Provider>>,
}

impl Login {
    /// Reads the file once, to show that it can be read.
    pub(super) fn from_file(path: &Path) -> Result<Arc<Self>, String> {
        let first = read(path).map_err(|cause| format!("password_file {}: {cause}", path.display()))?;
        let known = Mutex::new(RecentLogins { recent: [Arc::clone(&first)].into(), ..RecentLogins::default() });
        Ok(Arc::new(Self { origin: Origin::File(path.to_owned()), first: Some(first), known }))
    }

    pub(super) fn from_provider(provider: Arc<Provider>) -> Arc<Self> {
        Arc::new(Self { origin: Origin::Provider(provider), first: None, known: Mutex::default() })
    }

    pub(super) fn replace_provider(&self, provider: Arc<Provider>) {
        lock(&self.known).replacement = Some(provider);
    }

    /// What a new connection should log in with.
    pub(crate) async fn current(&self) -> Result<Arc<Credentials>, String> {
        self.ask(None).await
    }

    /// What to try once a server has refused these, if there is anything else.
    pub(crate) async fn after_refusal(&self, refused: &Arc<Credentials>) -> Result<Option<Arc<Credentials>>, String> {
        let fresh = self.ask(Some(refused)).await?;
        Ok(match self.origin {
            // The file may have been changed ahead of the server.
            Origin::File(_) if fresh == *refused => self.last_accepted().filter(|last| last != refused),
            _ => Some(fresh),
        })
    }

    pub(crate) fn note_accepted(&self, credentials: Arc<Credentials>) {
        lock(&self.known).accepted = Some(credentials);
    }

    pub(crate) fn last_accepted(&self) -> Option<Arc<Credentials>> {
        lock(&self.known).accepted.clone()
    }

    pub(crate) fn is_file(&self) -> bool {
        matches!(self.origin, Origin::File(_))
    }

    /// Those that a driver's message could still quote.
    pub(super) fn recent(&self) -> Vec<Arc<Credentials>> {
        let known = lock(&self.known);
        known.recent.iter().chain(&known.accepted).cloned().collect()
    }

    async fn ask(&self, refused: Option<&Arc<Credentials>>) -> Result<Arc<Credentials>, String> {
        let replacement = lock(&self.known).replacement.clone();
        let answer = match self.origin.clone() {
            Origin::Provider(provider) => Some(replacement.unwrap_or(provider).get(refused).await?),
            Origin::File(path) => {
                let reading = join(tokio::task::spawn_blocking(move || read(&path)));
                let read = tokio::time::timeout(READ_TIMEOUT, reading).await.ok().and_then(Result::ok);
                // It is missing or empty for a moment while some programs write it.
                read.filter(|read| !read.password.expose().is_empty())
            }
        };
        let recent = &mut lock(&self.known).recent;
        if let Some(answer) = answer {
            recent.retain(|other| *other != answer);
            recent.truncate(REMEMBERED - 1);
            recent.push_front(answer);
        }
        recent.front().cloned().ok_or_else(|| "it has no password".into())
    }
}

/// The password files of a catalog's sources. One that opens later can so use the last password that worked.
pub(crate) struct PasswordFiles(quick_cache::sync::Cache<PathBuf, Arc<Login>>);

impl Default for PasswordFiles {
    fn default() -> Self {
        Self(quick_cache::sync::Cache::new(MAX_SHARED_FILES))
    }
}

impl PasswordFiles {
    pub(super) fn login(&self, path: &Path) -> Result<Arc<Login>, String> {
        let read = || Login::from_file(path).inspect(|login| self.0.insert(path.to_owned(), Arc::clone(login)));
        self.0.get(path).map_or_else(read, Ok)
    }
}

fn read(path: &Path) -> Result<Arc<Credentials>, String> {
    Ok(Arc::new(Credentials::new(text::read_file(path)?.text.trim_end_matches(['\r', '\n']))))
}

/// By where the password comes from, and not by what it is just now.
impl PartialEq for Login {
    fn eq(&self, other: &Self) -> bool {
        self.origin == other.origin
    }
}

impl Hash for Login {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match &self.origin {
            Origin::File(path) => path.hash(state),
            Origin::Provider(provider) => Arc::as_ptr(provider).hash(state),
        }
    }
}

impl fmt::Debug for Login {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Login")
    }
}
