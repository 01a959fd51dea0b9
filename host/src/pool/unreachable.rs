//! Says why a source gave no connection.

use super::connect::NoServer;
use crate::config::{Address, Spec};
use crate::engine::{Engine, Failure};
use crate::error::{RouteError, RouteErrorKind, quoted};

#[derive(Debug)]
pub(crate) struct Unreachable {
    pub(crate) error: RouteError,
    /// Absent if it was only busy.
    pub(crate) failure: Option<Failure>,
    /// It gave one, to a server that does not suit the caller.
    pub(crate) is_unsuitable: bool,
}

impl Unreachable {
    pub(super) fn new(key: &str, spec: &Spec, engine: &dyn Engine, error: &sqlx::Error) -> Self {
        if let Some(cause) = NoServer::of(error) {
            let mut error = RouteErrorKind::Unavailable.because(format!("source {}: {cause}", quoted(key)));
            error.retry_for = (!spec.is_replica()).then_some(spec.source.pool.acquire_timeout);
            return Self { error, failure: Some(Failure::Down), is_unsuitable: false };
        }
        let address = &spec.address;
        let unreadable = unreadable_tls_file(address, error);
        let error = unreadable.as_ref().unwrap_or(error);
        let failure = engine.classify(error);
        let cause = address.cause(error);
        let place = match (&address.host, address.port, &address.database) {
            (Some(_), Some(_), _) => {
                let hosts = address.hosts().into_iter().chain(spec.other_hosts.iter().cloned());
                format!(" at {}", Vec::from_iter(hosts.map(|host| host.to_string())).join(", "))
            }
            (_, None, Some(file)) => format!(" at {file}"),
            _ => String::new(),
        };
        let advice = engine.advice(spec, error).map(|advice| format!("; {advice}")).unwrap_or_default();
        let message = format!("source {} cannot be reached{place}: {cause}{advice}", quoted(key));
        let mut error = match error {
            // From an adopted pool.
            sqlx::Error::PoolTimedOut => RouteError::pool_timeout(message),
            _ => RouteErrorKind::Unavailable.because(message),
        };
        error.retry_for = (failure.is_transient() && !spec.is_replica()).then_some(spec.source.pool.acquire_timeout);
        Self { error, failure: Some(failure), is_unsuitable: false }
    }

    pub(super) fn unsuitable(key: &str) -> Self {
        let message = format!("source {} has no connection to a server that is ready", quoted(key));
        Self { is_unsuitable: true, ..RouteErrorKind::Unavailable.because(message).into() }
    }
}

impl From<RouteError> for Unreachable {
    fn from(error: RouteError) -> Self {
        Self { error, failure: None, is_unsuitable: false }
    }
}

impl From<Unreachable> for RouteError {
    fn from(unreachable: Unreachable) -> Self {
        unreachable.error
    }
}

/// The driver does not say which file it could not read.
fn unreadable_tls_file(address: &Address, error: &sqlx::Error) -> Option<sqlx::Error> {
    let sqlx::Error::Io(error) = error else { return None };
    let is_cause = |file: &&str| std::fs::read(file).is_err_and(|cause| cause.kind() == error.kind());
    let file =
        ["ssl-ca", "ssl-cert", "ssl-key"].into_iter().filter_map(|name| address.parameter(name)).find(is_cause)?;
    Some(sqlx::Error::Configuration(format!("{file} cannot be read: {error}").into()))
}
