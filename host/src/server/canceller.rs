//! The connection on which a server is asked to stop another's statement. It is in no pool.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::{sleep, timeout};

use super::endpoint::Endpoint;
use super::state::Server;
use crate::clock::Moment;
use crate::engine::{Ask, Connection};
use crate::pool::close;
use crate::sync::lock;

/// Timeouts come in bursts, so the connection is kept for this long after its last use.
const LINGER: Duration = Duration::from_secs(1);
/// Leaves time for another way, within the two seconds that a cancel has.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// An address can lead to several servers, so a new connection may reach another.
const MAX_TRIES: usize = 8;

/// For one login on one server, since a login may only stop its own statements.
#[derive(Default)]
pub(super) struct Canceller(Mutex<Option<(Box<dyn Connection>, Moment)>>);

impl Server {
    /// Runs `sql` here, logged in as `endpoint` is. False if it was sent and not answered.
    pub(super) async fn cancel(&self, endpoint: &Endpoint, sql: &str) -> bool {
        let canceller = self.canceller(endpoint.login);
        let mut slot = canceller.0.lock().await;
        let connection = match slot.take() {
            Some((connection, _)) => Some(connection),
            None => {
                let connection = timeout(CONNECT_TIMEOUT, self.reach(endpoint)).await.ok().flatten();
                connection.inspect(|_| drop(tokio::spawn(close_when_idle(Arc::clone(&canceller)))))
            }
        };
        let is_answer = |error: &sqlx::Error| !endpoint.engine.classify(error).ends_connection();
        let Some(mut connection) = connection else {
            // The address has moved, or the server is full. The probe's connection is there already.
            drop(slot);
            return !self.is_probed() || self.ask(sql).await.err().is_none_or(|error| is_answer(&error));
        };
        let is_answered = connection.run(sql, None).await.err().is_none_or(|error| is_answer(&error));
        *slot = is_answered.then(|| (connection, Moment::now()));
        is_answered
    }

    fn canceller(&self, login: u64) -> Arc<Canceller> {
        let mut cancellers = lock(&self.cancellers);
        cancellers.get(&login).and_then(std::sync::Weak::upgrade).unwrap_or_else(|| {
            let canceller = Arc::default();
            cancellers.retain(|_, other| other.strong_count() > 0);
            cancellers.insert(login, Arc::downgrade(&canceller));
            canceller
        })
    }

    async fn reach(&self, endpoint: &Endpoint) -> Option<Box<dyn Connection>> {
        for _ in 0..MAX_TRIES {
            let connection = endpoint.engine.open(CONNECT_TIMEOUT / 10).await.ok()?;
            if connection.greeting().is_some_and(|greeting| greeting.run == self.run) {
                return Some(connection);
            }
        }
        None
    }
}

async fn close_when_idle(canceller: Arc<Canceller>) {
    loop {
        sleep(LINGER).await;
        let mut slot = canceller.0.lock().await;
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
