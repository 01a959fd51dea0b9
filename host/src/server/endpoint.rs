//! One host of one source.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use sqlx::Error;

use super::backoff::Backoff;
use crate::config::{Credentials, Host, Secret, Spec};
use crate::engine::{self, Connection, Engine};
use crate::sync::lock;

pub(super) struct Endpoint {
    pub(super) host: Host,
    /// Whether the source's own URL names it.
    pub(super) is_own: bool,
    pub(super) spec: Spec,
    pub(super) engine: Box<dyn Engine>,
    /// The same for all sources that log in to this host in the same way.
    pub(super) login: u64,
    pub(super) is_retired: AtomicBool,
    pub(super) attempts: Mutex<Attempts>,
}

/// How connecting to it has gone.
#[derive(Default)]
pub(super) struct Attempts {
    pub(super) has_tried: bool,
    /// Why the last one failed.
    pub(super) failure: Option<String>,
    /// Whether it leads to a replica that is ready.
    pub(super) is_ready: bool,
    /// These two are for attempts that no query asked for.
    pub(super) is_under_way: bool,
    pub(super) backoff: Backoff,
    /// What a password file held when the server last refused it.
    pub(super) refused: Option<Arc<Credentials>>,
}

impl Endpoint {
    pub(super) fn new(spec: &Spec, host: Host, is_own: bool) -> Result<Arc<Self>, String> {
        let spec = Spec { address: spec.address.at(&host), other_hosts: Vec::new(), ..spec.clone() };
        let address = &spec.address;
        let secrets = Vec::from_iter(address.password.iter().chain(address.parameters.values()).map(Secret::expose));
        let file = address.port.is_none().then_some(&address.database);
        let adopted = spec.source.adopted.as_ref().map(|adopted| Arc::as_ptr(&adopted.pool).addr());
        let options = address.options.as_ref().map(|options| options.digest);
        let login = (address.dialect, &host, file, &address.username, secrets, &address.login, adopted, options);
        Ok(Arc::new(Self {
            login: foldhash::quality::FixedState::default().hash_one(login),
            engine: engine::for_source(&spec)?,
            host,
            is_own,
            spec,
            is_retired: AtomicBool::new(false),
            attempts: Mutex::default(),
        }))
    }

    /// Opens a connection. If its password can change and is refused, the next one is tried.
    pub(super) async fn open(&self, retry_for: Duration) -> Result<Box<dyn Connection>, Error> {
        let Some(login) = &self.spec.address.login else { return self.engine.open(None, retry_for).await };
        let mut credentials = login.current().await.map_err(no_credentials)?;
        let connection = match self.engine.open(Some(&credentials), retry_for).await {
            Err(refusal) if self.engine.is_refused_login(&refusal) => {
                lock(&self.attempts).refused = login.is_file().then(|| Arc::clone(&credentials));
                credentials = login.after_refusal(&credentials).await.map_err(no_credentials)?.ok_or(refusal)?;
                self.engine.open(Some(&credentials), retry_for).await?
            }
            opened => opened?,
        };
        login.note_accepted(credentials);
        Ok(connection)
    }

    /// As [`Engine::log_in`].
    pub(super) async fn log_in(&self) -> Result<(), Error> {
        let Some(login) = &self.spec.address.login else { return self.engine.log_in(None).await };
        let credentials = login.current().await.map_err(no_credentials)?;
        self.engine.log_in(Some(&credentials)).await
    }

    pub(super) fn is_adopted(&self) -> bool {
        self.spec.source.adopted.is_some()
    }

    pub(super) fn is_retired(&self) -> bool {
        self.is_retired.load(Relaxed)
    }

    pub(super) fn failure(&self) -> Option<String> {
        lock(&self.attempts).failure.clone()
    }

    pub(super) fn note_attempt(&self, failure: Option<String>) {
        let mut attempts = lock(&self.attempts);
        (attempts.has_tried, attempts.failure) = (true, failure);
    }

    /// An error as a note has it.
    pub(super) fn describe(&self, error: &Error) -> String {
        self.spec.address.cause(error)
    }
}

fn no_credentials(cause: String) -> Error {
    Error::Configuration(cause.into())
}
