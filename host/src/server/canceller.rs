//! The connection on which a server is asked to stop another's statement. It is in no pool.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use sqlx::Error;
use tokio::sync::Mutex;
use tokio::time::{sleep, timeout};

use super::endpoint::Endpoint;
use crate::clock::Moment;
use crate::engine::{Connection, Rows};
use crate::pool::close;
use crate::sync::lock;

/// Timeouts come in bursts, so the connection is kept for this long after its last use.
const LINGER: Duration = Duration::from_secs(1);
/// Leaves time for another way, within the two seconds that a cancel has.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// An address can lead to several servers, so a new connection may reach another.
const MAX_TRIES: usize = 8;

/// One server's, by login, since a login may only stop its own statements.
#[derive(Default)]
pub(super) struct Cancellers(std::sync::Mutex<HashMap<u64, Weak<Canceller>>>);

/// The connection, and when it was last used.
type Canceller = Mutex<Option<(Box<dyn Connection>, Moment)>>;

impl Cancellers {
    /// Runs `sql` on the server whose greeting has this `run`, logged in as `endpoint` is. Nothing if it
    /// cannot be reached that way.
    pub(super) async fn run(&self, run: &str, endpoint: &Endpoint, sql: &str) -> Option<Result<Rows, Error>> {
        let canceller = self.of(endpoint.login);
        let mut slot = canceller.lock().await;
        let mut connection = match slot.take() {
            Some((connection, _)) => connection,
            None => {
                let connection = timeout(CONNECT_TIMEOUT, reach(run, endpoint)).await.ok()??;
                tokio::spawn(close_when_idle(Arc::clone(&canceller)));
                connection
            }
        };
        let result = connection.run(sql, None).await;
        if !result.as_ref().is_err_and(|error| endpoint.engine.classify(error).ends_connection()) {
            *slot = Some((connection, Moment::now()));
        }
        Some(result)
    }

    fn of(&self, login: u64) -> Arc<Canceller> {
        let mut all = lock(&self.0);
        all.get(&login).and_then(Weak::upgrade).unwrap_or_else(|| {
            let canceller = Arc::default();
            all.retain(|_, other| other.strong_count() > 0);
            all.insert(login, Arc::downgrade(&canceller));
            canceller
        })
    }
}

async fn reach(run: &str, endpoint: &Endpoint) -> Option<Box<dyn Connection>> {
    for _ in 0..MAX_TRIES {
        let connection = endpoint.open(CONNECT_TIMEOUT / 10).await.ok()?;
        if connection.greeting().is_some_and(|greeting| greeting.run == run) {
            return Some(connection);
        }
    }
    None
}

async fn close_when_idle(canceller: Arc<Canceller>) {
    loop {
        sleep(LINGER).await;
        let mut slot = canceller.lock().await;
        if slot.as_ref().is_none_or(|(_, used)| !used.is_within(LINGER)) {
            let idle = slot.take();
            drop(slot);
            if let Some((connection, _)) = idle {
                close(connection).await;
            }
            return;
        }
    }
}
