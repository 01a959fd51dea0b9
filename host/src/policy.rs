//! Runs policies in their sandbox. It knows no database, and no other module runs wasmtime.
//!
//! A [`Package`] is a component's bytes, and a [`Program`] is those compiled. With settings it is a
//! [`Version`], which keeps one instance for each thread that asks it. A [`Deployment`] says which
//! versions are in use: the live one, the one before it, and a shadow or a canary.
//!
//! A policy is asked a [`Question`], and gives a [`Choice`] or a [`Fault`]. The functions that it
//! can call are in `bindings`, and all that they know of the sources and [`Maps`] is a [`Directory`].

mod bindings;
mod checkpoints;
mod code_cache;
mod deployment;
mod instance;
mod limits;
mod log;
mod maps;
mod package;
mod preferences;
mod program;
mod runtime;
mod shadow;
mod tables;
mod version;
mod wasi;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use self::bindings::{Member, Target};
pub(crate) use self::deployment::{CanarySide, Candidate, Deployment, Trial};
pub(crate) use self::maps::{Entries, EntriesBuilder, MAX_MAP_BYTES, Maps};
pub(crate) use self::package::{MAX_POLICY_BYTES, Package, signature_path};
pub(crate) use self::preferences::Preferences;
pub(crate) use self::program::Program;
#[cfg(feature = "internals")]
pub(crate) use self::runtime::settings as engine_settings;
pub use self::shadow::Difference;
pub(crate) use self::shadow::Shadow;
pub(crate) use self::version::{MIN_DECISIONS, Version};
use crate::context::Context;
use crate::error::{RouteError, RouteErrorKind};
use crate::statement::{Access, Parameters, Statement};

/// The most that is kept of any text from a policy.
const MAX_TEXT_BYTES: usize = 1024;

/// What a policy may know of the sources.
pub(crate) trait Directory: Send + Sync {
    fn default_key(&self) -> &str;
    /// `max_lag` is in place of each replica's own.
    fn members(&self, key: &str, context: &Context, max_lag: Option<Duration>) -> Vec<Member>;
    fn label(&self, key: &str, name: &str) -> Option<String>;
    fn maps(&self) -> &Maps;
}

/// One query, as a policy is asked about it.
#[derive(Clone, Copy)]
pub(crate) struct Question<'a> {
    pub(crate) statement: &'a Arc<Statement>,
    pub(crate) parameters: &'a Parameters,
    pub(crate) context: &'a Context,
    pub(crate) directory: &'a Arc<dyn Directory>,
    /// The group that its transaction is on.
    pub(crate) transaction: Option<&'a Arc<str>>,
}

/// Whether a statement may change a table that its text does not show.
pub(crate) fn hides_changes(statement: &Statement, is_in_transaction: bool) -> bool {
    // What follows a `BEGIN` goes unseen, unless that is itself a statement of a transaction which is seen.
    let is_unseen = statement.is_begin() && (statement.text.is_empty() || !is_in_transaction);
    let only_reads = statement.facts.access == Access::Read && statement.dialect.keeps_transactions_read_only();
    statement.facts.changes.is_hidden || (is_unseen && !only_reads)
}

/// Where a policy sends a query.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Choice {
    pub(crate) target: Target,
    pub(crate) reason: String,
    pub(crate) preferences: Option<Box<Preferences>>,
}

impl Choice {
    #[inline]
    pub(crate) fn preferences(&self) -> &Preferences {
        self.preferences.as_deref().unwrap_or(Preferences::NONE)
    }
}

/// Why a policy gave no choice.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    /// It said no.
    Refused(String),
    /// It trapped, or reached a limit.
    Failed(String),
    /// It consulted a map that has never loaded.
    Unavailable(String),
}

impl From<Fault> for RouteError {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Refused(reason) => RouteErrorKind::Refused.because(reason),
            Fault::Failed(cause) => RouteErrorKind::PolicyFailed.because(cause),
            Fault::Unavailable(cause) => RouteErrorKind::Unavailable.because(cause),
        }
    }
}

/// Makes text from a policy fit to show: short, and with nothing that a terminal or a log acts on.
fn sanitize(text: &mut String) {
    text.truncate(text.floor_char_boundary(MAX_TEXT_BYTES));
    if !text.bytes().all(|byte| matches!(byte, b' '..=b'~')) {
        *text = text.replace(char::is_control, " ");
    }
}
