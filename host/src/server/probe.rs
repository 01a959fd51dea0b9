//! Asks a server about itself, on a connection that queries do not share.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::time::timeout;

use crate::engine::{Connection, Engine, Replication, Sample};
use crate::pool::Pool;

pub(super) const INTERVAL: Duration = Duration::from_millis(100);
/// With the interval, this takes a hung replica out of its group in well under two seconds.
pub(super) const ANSWER_TIMEOUT: Duration = Duration::from_secs(1);

type Ask<A, T> = for<'a> fn(&'a dyn Engine, &'a mut dyn Connection, &'a A) -> BoxFuture<'a, Result<T, sqlx::Error>>;

pub(super) struct Probe {
    pub(super) pool: Arc<Pool>,
    connection: Option<Box<dyn Connection>>,
}

enum NoAnswer {
    /// The server is there, and gave an error.
    Refused(String),
    Down(String),
}

impl Probe {
    pub(super) fn new(pool: Arc<Pool>) -> Self {
        Self { pool, connection: None }
    }

    pub(super) async fn sample(&mut self, previous: Option<Arc<Sample>>) -> Result<Sample, String> {
        let sample = self.ask(&previous, |engine, primary, previous| engine.sample(primary, previous.as_deref())).await;
        sample.map_err(|(NoAnswer::Refused(cause) | NoAnswer::Down(cause))| cause)
    }

    /// An error means that the replica is down.
    pub(super) async fn inspect(&mut self, primary: &Sample) -> Result<Replication, String> {
        match self.ask(primary, |engine, replica, primary| engine.inspect(replica, primary)).await {
            Ok(replication) => Ok(replication),
            Err(NoAnswer::Refused(cause)) => Ok(Replication::Broken(format!("its probe is refused: {cause}"))),
            Err(NoAnswer::Down(cause)) => Err(cause),
        }
    }

    async fn ask<A: Sync, T>(&mut self, about: &A, ask: Ask<A, T>) -> Result<T, NoAnswer> {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => self.pool.connect().await.map_err(|cause| NoAnswer::Down(cause.error.message().to_owned()))?,
        };
        let answer = timeout(ANSWER_TIMEOUT, ask(self.pool.engine(), &mut *connection, about)).await;
        let answer = answer.map_err(|_| NoAnswer::Down(format!("it did not answer within {ANSWER_TIMEOUT:?}")))?;
        let is_alive = answer.as_ref().err().is_none_or(|error| !self.pool.engine().classify(error).ends_connection());
        // An adopted pool's connection is not ours to keep.
        if is_alive && !self.pool.is_adopted() {
            self.connection = Some(connection);
        }
        let no_answer = if is_alive { NoAnswer::Refused } else { NoAnswer::Down };
        answer.map_err(|error| no_answer(self.pool.spec.address.scrub(&error.to_string())))
    }
}
