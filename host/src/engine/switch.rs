//! What it takes to set a connection for another tenant.

use std::fmt;

/// What callers may have left on a connection since it was opened, reset or switched.
///
/// Statements that are known to leave state have it reset at once. These are the ones that the host
/// takes for clean, and that can still run a trigger or a function, or draw from a sequence.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Residue {
    #[default]
    None,
    OfReads,
    OfWrites,
}

/// Why a connection was not set. It is then set for nobody, not even for callers with no tenant.
#[derive(Debug)]
pub(crate) enum SwitchError {
    /// The schema or the role does not exist, or may not be used.
    Missing(String),
    /// No connection to this server would do better.
    Refused(String),
    /// What is on this one cannot be removed. A new one will do.
    Unclean,
    Failed(sqlx::Error),
}

impl From<sqlx::Error> for SwitchError {
    fn from(error: sqlx::Error) -> Self {
        Self::Failed(error)
    }
}

impl fmt::Display for SwitchError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Missing(cause) | Self::Refused(cause) => f.write_str(cause),
            Self::Unclean => f.write_str("its connection cannot be cleaned of the last tenant"),
            Self::Failed(sqlx::Error::Database(refusal)) => write!(f, "its settings failed: {}", refusal.message()),
            Self::Failed(error) => error.fmt(f),
        }
    }
}
