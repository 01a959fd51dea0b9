//! What an error says about trying again.

use sqlx::Error;

/// The kind of an error, in the same terms for every engine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    /// The connection is gone, or the login was refused.
    Lost,
    /// The other end closed the connection with no word.
    Cut,
    /// The server ended the session: on an operator's word, or because it is stopping.
    Terminated,
    /// Nothing listens at the address, or the server is starting or stopping.
    Down,
    /// The server has all the connections that it allows.
    Full,
    /// A replica cancelled a read in order to apply changes, or cannot serve one just now.
    Conflict,
    /// A replica cannot run this statement.
    NeedsPrimary,
    /// The server is there, and the database is not.
    NoSuchDatabase,
    /// It gave a connection, which could not be set for the tenant.
    Tenancy,
    Other,
}

impl Failure {
    pub(crate) fn ends_connection(self) -> bool {
        self == Self::Lost || self.is_transient()
    }

    /// Whether a server that gave no connection for this reason may soon give one.
    pub(crate) fn is_transient(self) -> bool {
        matches!(self, Self::Cut | Self::Terminated | Self::Down | Self::Full)
    }

    /// For an error that did not come from the server.
    #[cfg(any(feature = "_sqlx", feature = "sql-server"))]
    pub(super) fn of_driver(error: &Error) -> Self {
        use std::io::ErrorKind as Io;
        match error {
            // Our own errors can come as `Io`, and say nothing of the connection.
            _ if crate::error::RouteError::of(error).is_some() => Self::Other,
            Error::Io(error) => match error.kind() {
                Io::UnexpectedEof | Io::ConnectionReset | Io::ConnectionAborted | Io::BrokenPipe => Self::Cut,
                // A server's socket file is gone while it restarts.
                Io::ConnectionRefused | Io::HostUnreachable | Io::NetworkUnreachable | Io::NotFound => Self::Down,
                _ => Self::Lost,
            },
            Error::Tls(_) | Error::Protocol(_) | Error::WorkerCrashed => Self::Lost,
            _ => Self::Other,
        }
    }

    /// The same where `KILL` can close a connection with no word.
    #[cfg(any(feature = "mysql", feature = "sql-server"))]
    pub(super) fn of_driver_or_kill(error: &Error) -> Self {
        match Self::of_driver(error) {
            Self::Cut => Self::Terminated,
            other => other,
        }
    }
}

/// For a connection whose next answer may belong to an earlier call.
#[cfg(any(feature = "_sqlx", feature = "sql-server"))]
pub(super) fn out_of_step() -> Error {
    Error::Protocol("the connection is out of step".into())
}
