//! Errors of use ([`RouteError`]) and errors of building or changing ([`ConfigError`]).

use std::time::Duration;
use std::{fmt, io};

use serde::Serialize;

/// Why a query was not sent to any database, or was stopped at its deadline.
///
/// Handles return [`sqlx::Error`], as a pool does. [`RouteError::of`] finds this inside one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct RouteError {
    kind: RouteErrorKind,
    message: String,
    /// How long a query should keep trying, where the cause is a server that is restarting or full.
    #[serde(skip)]
    pub(crate) retry_for: Option<Duration>,
    #[serde(skip)]
    is_pool_timeout: bool,
}

/// The kinds of [`RouteError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum RouteErrorKind {
    /// The request cannot be served as it was made, as when a handle is routed to another engine.
    BadRequest,
    /// The policy named a source that does not exist.
    UnknownKey,
    /// The policy refused the query.
    Refused,
    /// The policy's choice would break one of the host's guarantees.
    Forbidden,
    /// The policy trapped, or reached a limit.
    PolicyFailed,
    /// The source cannot be reached, or has no connection to spare in time.
    Unavailable,
    /// Its deadline passed. Unlike the other kinds it may have been sent, and a write may have committed.
    TimedOut,
}

impl RouteErrorKind {
    pub(crate) const ALL: [Self; 7] = [
        Self::BadRequest,
        Self::UnknownKey,
        Self::Refused,
        Self::Forbidden,
        Self::PolicyFailed,
        Self::Unavailable,
        Self::TimedOut,
    ];

    /// The name used in JSON and in metrics.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::BadRequest => "bad-request",
            Self::UnknownKey => "unknown-key",
            Self::Refused => "refused",
            Self::Forbidden => "forbidden",
            Self::PolicyFailed => "policy-failed",
            Self::Unavailable => "unavailable",
            Self::TimedOut => "timed-out",
        }
    }

    pub(crate) fn because(self, message: impl Into<String>) -> RouteError {
        RouteError { kind: self, message: message.into(), retry_for: None, is_pool_timeout: false }
    }
}

impl RouteError {
    /// The routing error inside `error`, or `None` if it came from the database or its driver.
    pub fn of(error: &sqlx::Error) -> Option<&Self> {
        match error {
            sqlx::Error::Configuration(inner) => inner.downcast_ref(),
            sqlx::Error::Io(inner) => inner.get_ref()?.downcast_ref().map(|Cause(error)| error),
            _ => None,
        }
    }

    /// Whether a query got no connection within `acquire_timeout`, and so was not sent.
    ///
    /// Use this where you matched [`sqlx::Error::PoolTimedOut`]. It is true for that error too.
    pub fn is_pool_timeout(error: &sqlx::Error) -> bool {
        matches!(error, sqlx::Error::PoolTimedOut) || Self::of(error).is_some_and(|error| error.is_pool_timeout)
    }

    pub(crate) fn pool_timeout(message: String) -> Self {
        Self { is_pool_timeout: true, ..RouteErrorKind::Unavailable.because(message) }
    }

    /// What went wrong, for a program.
    pub fn kind(&self) -> RouteErrorKind {
        self.kind
    }

    /// What went wrong, for a person.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// Puts the place, or the thing concerned, before the message.
    pub(crate) fn at(self, place: impl fmt::Display) -> Self {
        Self { message: format!("{place}: {}", self.message), ..self }
    }
}

impl fmt::Display for RouteError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.kind.as_str(), self.message)
    }
}

impl std::error::Error for RouteError {}

impl From<RouteError> for sqlx::Error {
    fn from(error: RouteError) -> Self {
        // `PoolTimedOut` has no room for the source's name. Of the variants that carry an error,
        // these are the ones whose preamble reads right.
        match error.kind {
            _ if error.is_pool_timeout => Self::Io(io::Error::new(io::ErrorKind::TimedOut, Cause(error))),
            RouteErrorKind::TimedOut => Self::Io(io::Error::new(io::ErrorKind::TimedOut, Cause(error))),
            RouteErrorKind::Unavailable => Self::Io(io::Error::other(Cause(error))),
            _ => Self::Configuration(Box::new(error)),
        }
    }
}

/// An `io::Error` leaves what it wraps out of the chain of sources. This puts the [`RouteError`] back in.
#[derive(Debug)]
struct Cause(RouteError);

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for Cause {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(&self.0)
    }
}

/// Why a router could not be built or changed. Nothing has changed.
#[derive(Clone, PartialEq, Eq)]
pub struct ConfigError {
    kind: ConfigErrorKind,
    message: String,
}

/// The kinds of [`ConfigError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ConfigErrorKind {
    /// The configuration, the change or the policy is wrong in itself.
    Invalid,
    /// It names a source that does not exist.
    UnknownKey,
    /// A database or the state store could not be reached, or did not finish in time.
    Unavailable,
}

impl ConfigError {
    pub(crate) fn invalid(message: impl Into<String>) -> Self {
        Self { kind: ConfigErrorKind::Invalid, message: message.into() }
    }

    pub(crate) fn unavailable(message: impl Into<String>) -> Self {
        Self { kind: ConfigErrorKind::Unavailable, message: message.into() }
    }

    /// Puts the place, or the thing concerned, before the message.
    pub(crate) fn at(mut self, place: impl fmt::Display) -> Self {
        self.message = format!("{place}: {}", self.message);
        self
    }

    /// What went wrong, for a program.
    pub fn kind(&self) -> ConfigErrorKind {
        self.kind
    }
}

impl From<RouteError> for ConfigError {
    fn from(error: RouteError) -> Self {
        let kind = match error.kind {
            RouteErrorKind::UnknownKey => ConfigErrorKind::UnknownKey,
            RouteErrorKind::Unavailable => ConfigErrorKind::Unavailable,
            _ => ConfigErrorKind::Invalid,
        };
        Self { kind, message: error.message }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

// `unwrap` and `main` print with `Debug`, and this is an error that people meet that way.
impl fmt::Debug for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.kind, self.message)
    }
}

impl std::error::Error for ConfigError {}

/// An error from the service's own code: a resolver or a hook.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// `text` cut to at most `bytes`.
pub(crate) fn clip(text: &str, bytes: usize) -> &str {
    &text[..text.floor_char_boundary(bytes)]
}

/// A name from outside, fit for a message: short, in quotes, and with no control characters.
pub(crate) fn quoted(name: &str) -> String {
    let shown = clip(name, 128);
    format!("{shown:?}{}", if shown.len() < name.len() { "..." } else { "" })
}

/// `; did you mean "x"?` for the known name nearest to `name`, or nothing if there are none.
pub(crate) fn suggestion<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    // Bounded, since a caller's typo must not cost a pass over ten thousand tenants' long names.
    let name = clip(name, 64).to_lowercase();
    let nearest = (known.into_iter().take(2048))
        .map(|known| (strsim::osa_distance(&name, &clip(known, 64).to_lowercase()), known))
        .min();
    match nearest {
        Some((distance, known)) if distance <= name.len().div_ceil(2) => format!("; did you mean {}?", quoted(known)),
        Some((_, known)) => format!("; the nearest is {}", quoted(known)),
        None => String::new(),
    }
}
