//! Says why a source gave no connection.

use crate::config::{Address, Spec};
use crate::engine::{Engine, Failure};
use crate::error::{RouteError, RouteErrorKind, quoted};

#[derive(Debug)]
pub(crate) struct Unreachable {
    pub(crate) error: RouteError,
    /// Absent if it was only busy.
    pub(crate) failure: Option<Failure>,
}

impl Unreachable {
    pub(super) fn new(key: &str, spec: &Spec, engine: &dyn Engine, error: &sqlx::Error) -> Self {
        let address = &spec.address;
        let unreadable = unreadable_tls_file(address, error);
        let error = unreadable.as_ref().unwrap_or(error);
        let failure = engine.classify(error);
        let cause = address.scrub(&match error {
            sqlx::Error::Database(error) => error.message().to_owned(),
            sqlx::Error::Io(error) => error.to_string(),
            sqlx::Error::Configuration(error) => error.to_string(),
            other => other.to_string(),
        });
        let place = match (&address.host, address.port, &address.database) {
            (Some(host), Some(port), _) => format!(" at {host}:{port}"),
            (_, None, Some(file)) => format!(" at {file}"),
            _ => String::new(),
        };
        let advice = engine.advice(spec, failure).map(|advice| format!("; {advice}")).unwrap_or_default();
        let message = format!("source {} cannot be reached{place}: {cause}{advice}", quoted(key));
        let mut error = RouteErrorKind::Unavailable.because(message);
        error.retry_for = (failure.is_transient() && !spec.is_replica()).then_some(spec.source.pool.acquire_timeout);
        Self { error, failure: Some(failure) }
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
