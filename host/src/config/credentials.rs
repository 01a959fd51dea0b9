//! Credentials that the service's own code supplies, and their cache.

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};

use super::Secret;
use crate::error::BoxError;
use crate::sync::{join, lock};

/// Later connections share a call that is under way, so one that hangs has to be given up.
const CALL_TIMEOUT: Duration = Duration::from_secs(30);

/// A password or a token, for [`Source::credentials`](crate::Source::credentials).
///
/// Without an expiry it is not kept, and each new connection asks for its own.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Credentials {
    pub(crate) username: Option<String>,
    pub(crate) password: Secret,
    expiry: Option<SystemTime>,
}

impl Credentials {
    /// This password or token, for the source's own login.
    pub fn new(password: impl Into<String>) -> Self {
        Self { username: None, password: Secret::new(password), expiry: None }
    }

    /// The login, in place of the source's.
    pub fn username(mut self, username: impl Into<String>) -> Self {
        self.username = Some(username.into());
        self
    }

    /// Has new connections use it until then.
    pub fn expires_at(mut self, time: SystemTime) -> Self {
        self.expiry = Some(time);
        self
    }

    /// Has new connections use it for this long.
    pub fn expires_in(self, lifetime: Duration) -> Self {
        // Capped, so that `Duration::MAX` does not overflow the clock.
        self.expires_at(SystemTime::now() + lifetime.min(Duration::from_secs(u32::MAX.into())))
    }

    fn is_current(&self) -> bool {
        self.expiry.is_some_and(|expiry| SystemTime::now() < expiry)
    }
}

type Function = dyn Fn() -> BoxFuture<'static, Result<Credentials, BoxError>> + Send + Sync;
type Answer = Result<Arc<Credentials>, String>;

/// The service's function, with its last answer.
pub(crate) struct Provider {
    function: Arc<Function>,
    latest: Mutex<Option<Shared<BoxFuture<'static, Answer>>>>,
}

impl Provider {
    pub(super) fn new(function: Arc<Function>) -> Self {
        Self { function, latest: Mutex::default() }
    }

    /// The last answer, unless it has expired or is the one that a server has `refused`. Callers that race share a call.
    pub(super) async fn get(&self, refused: Option<&Arc<Credentials>>) -> Answer {
        let is_good = |held: Arc<Credentials>| held.is_current() && refused.is_none_or(|bad| !Arc::ptr_eq(bad, &held));
        let answer = {
            let mut latest = lock(&self.latest);
            latest.take_if(|answer| answer.clone().now_or_never().is_some_and(|done| !done.is_ok_and(is_good)));
            latest.get_or_insert_with(|| self.call()).clone()
        };
        answer.await
    }

    /// On a task of its own, so that callers with short deadlines cannot keep it from ever finishing.
    fn call(&self) -> Shared<BoxFuture<'static, Answer>> {
        let function = Arc::clone(&self.function);
        let call = AssertUnwindSafe(async move { function().await }).catch_unwind();
        let task = tokio::spawn(async move {
            let cause = match tokio::time::timeout(CALL_TIMEOUT, call).await {
                Ok(Ok(Ok(credentials))) => return Ok(Arc::new(credentials)),
                Ok(Ok(Err(error))) => format!("failed: {error}"),
                Ok(Err(_)) => "panicked".into(),
                Err(_) => format!("gave no answer within {}", humantime::format_duration(CALL_TIMEOUT)),
            };
            Err(format!("its `credentials` function {cause}"))
        });
        join(task).boxed().shared()
    }
}

impl PartialEq for Provider {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl fmt::Debug for Provider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Provider")
    }
}
