//! Keeps asking one server about itself, for as long as anyone wants to know.
//!
//! A probe cannot connect, since no address is sure to lead to its server. It is given a connection
//! that has reached it.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::BoxFuture;
use sqlx::Error;
use tokio::time::{sleep, timeout};

use super::backoff::Backoff;
use super::endpoint::Endpoint;
use super::state::{ANSWER_TIMEOUT, INTERVAL, Probe, Problem, Server};
use crate::clock::Moment;
use crate::engine::{Ask, Connection, Engine, Observation, Rows, Wants};
use crate::pool::close;
use crate::sync::{Task, lock};

/// A server is probed for this long after it was last wanted.
const WANTED_FOR: Duration = Duration::from_secs(2);
/// Sessions that are being saved ask for probes sooner, but no closer together than this.
const MIN_INTERVAL: Duration = Duration::from_millis(2);
/// How long a probe waits for one of an adopted pool's connections, which may all be at work.
const BORROW_TIMEOUT: Duration = Duration::from_secs(5);

type ProbeQuery<A, T> = for<'a> fn(&'a dyn Engine, &'a mut dyn Connection, &'a A) -> BoxFuture<'a, Result<T, Error>>;

impl Server {
    pub(super) fn is_probed(&self) -> bool {
        lock(&self.demand).is_probed
    }

    /// Whether it would take a connection with this login: to have any, or in the hope of being told more.
    pub(super) fn would_take(&self, endpoint: &Endpoint) -> bool {
        let is_limited = lock(&self.heard).latest.as_ref().is_some_and(|(_, latest)| latest.is_limited);
        let demand = lock(&self.demand);
        let is_due = |logins: &HashMap<u64, Backoff>| logins.get(&endpoint.login).is_none_or(Backoff::is_due);
        is_due(&demand.refused) && (!demand.is_probed || (is_limited && is_due(&demand.limited)))
    }

    /// Takes a connection for its probe, and probes once. One that it has no use for is closed.
    pub(super) async fn offer(self: &Arc<Self>, endpoint: &Arc<Endpoint>, connection: Box<dyn Connection>) {
        let connection = Some(connection).filter(|_| !endpoint.is_adopted());
        let mut slot = self.probe.lock().await;
        let spare = if self.would_take(endpoint) {
            let mut demand = lock(&self.demand);
            (demand.any, demand.is_probed) = (Moment::now(), true);
            slot.replace(Probe { endpoint: Arc::clone(endpoint), connection, previous: None, since: Moment::now() })
                .and_then(|old| old.connection)
        } else {
            connection
        };
        let is_new = slot.as_ref().is_some_and(|probe| probe.previous.is_none());
        drop(slot);
        if let Some(spare) = spare {
            close(spare).await;
        }
        if is_new && self.observe().await {
            let mut demand = lock(&self.demand);
            demand.task.get_or_insert_with(|| Task::spawn(keep_probing(Arc::downgrade(self))));
            drop(demand);
            self.tell_watchers();
        }
    }

    /// False if it has no connection left.
    async fn observe(&self) -> bool {
        let mut slot = self.probe.lock().await;
        let Some(probe) = &*slot else { return false };
        let (endpoint, previous, since) = (Arc::clone(&probe.endpoint), probe.previous.clone(), probe.since);
        let greeting = probe.connection.as_ref().and_then(|connection| connection.greeting());
        let (is_identified, is_own) =
            (greeting.is_some(), greeting.is_some_and(|greeting| !greeting.sharing.shares_sessions()));
        let wants = {
            let demand = lock(&self.demand);
            Wants {
                is_own,
                position: demand.position.is_within(WANTED_FOR),
                markers: demand.markers.is_within(WANTED_FOR),
            }
        };
        let (asked, is_first) = (Moment::now(), previous.is_none());
        let observe: ProbeQuery<(Option<Arc<Observation>>, Wants), Observation> =
            |engine, connection, (previous, wants)| engine.observe(connection, previous.as_deref(), *wants);
        match self.put(&mut slot, &(previous, wants), observe).await {
            Ok(observation) if is_identified && observation.run != self.run => {
                self.is_gone.store(true, Relaxed);
                self.give_up(&mut slot, Some(Problem::Down("a pooler now leads to another server".into())));
            }
            Ok(observation) => {
                if is_first && observation.is_limited {
                    lock(&self.demand).limited.entry(endpoint.login).or_default().after_refusal();
                }
                let observation = Arc::new(observation);
                slot.iter_mut().for_each(|probe| probe.previous = Some(Arc::clone(&observation)));
                self.record(since, asked, observation);
            }
            Err(error) if slot.is_some() => {
                lock(&self.demand).refused.entry(endpoint.login).or_default().after_refusal();
                let cause = format!("its probe is refused: {}", endpoint.describe(&error));
                self.give_up(&mut slot, Some(Problem::Refused(cause)));
            }
            Err(_) => {}
        }
        slot.is_some()
    }

    /// Puts one question on the probe's connection, and gives that up if there is no answer.
    async fn put<A: Sync, T>(
        &self,
        slot: &mut Option<Probe>,
        about: &A,
        question: ProbeQuery<A, T>,
    ) -> Result<T, Error> {
        let probe = slot.as_mut().ok_or(Error::PoolClosed)?;
        let (endpoint, began) = (Arc::clone(&probe.endpoint), Moment::now());
        let answer = async {
            let mut borrowed;
            let connection = match &mut probe.connection {
                Some(connection) => connection,
                None => {
                    borrowed = within(BORROW_TIMEOUT, endpoint.open(INTERVAL)).await?;
                    &mut borrowed
                }
            };
            within(ANSWER_TIMEOUT, question(&*endpoint.engine, &mut **connection, about)).await
        };
        let answer = answer.await;
        if let Some(error) = answer.as_ref().err().filter(|error| endpoint.engine.classify(error).ends_connection()) {
            // An adopted pool that is only busy gives no answer either.
            if !endpoint.is_adopted() {
                self.note_no_answer(began);
            }
            self.give_up(slot, Some(Problem::Down(endpoint.describe(error))));
        }
        answer
    }

    fn give_up(&self, slot: &mut Option<Probe>, problem: Option<Problem>) {
        *slot = None;
        lock(&self.demand).is_probed = false;
        lock(&self.heard).problem = problem;
        self.tell_watchers();
    }

    /// Lets go of a connection that nobody wants, or whose source has left the table and may be about
    /// to lose its database. True if the task is to end.
    async fn stop_if_unwanted(&self) -> bool {
        let mut slot = self.probe.lock().await;
        let is_unwanted = {
            let demand = lock(&self.demand);
            let is_retired = |probe: &Probe| probe.endpoint.is_retired() && !demand.waited.is_within(WANTED_FOR);
            !demand.any.is_within(WANTED_FOR) || slot.as_ref().is_some_and(is_retired)
        };
        if is_unwanted && slot.is_some() {
            self.give_up(&mut slot, None);
        }
        if slot.is_none() {
            lock(&self.demand).task = None;
        }
        slot.is_none()
    }
}

#[async_trait]
impl Ask for Server {
    async fn ask(&self, sql: &str) -> Result<Rows, Error> {
        let run: ProbeQuery<String, Rows> = |_, connection, sql| connection.run(sql, None);
        self.put(&mut *self.probe.lock().await, &sql.to_owned(), run).await
    }
}

async fn within<T>(limit: Duration, work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    let silence = || std::io::Error::new(ErrorKind::TimedOut, format!("it did not answer within {limit:?}"));
    timeout(limit, work).await.unwrap_or_else(|_| Err(silence().into()))
}

async fn keep_probing(server: Weak<Server>) {
    let mut round = 0_usize;
    while let Some(server) = server.upgrade() {
        // A replica's answer tells the most just after its primary's.
        let is_primary = lock(&server.demand).position.is_within(WANTED_FOR);
        let pause = Moment::now().until_next(INTERVAL, if is_primary { Duration::ZERO } else { INTERVAL / 4 });
        sleep(MIN_INTERVAL).await;
        let is_hurried = timeout(pause.saturating_sub(MIN_INTERVAL), server.hurry.notified()).await.is_ok();
        if server.stop_if_unwanted().await {
            return;
        }
        let role = || server.facts().map(|facts| (facts.is_read_only, facts.upstream, facts.timeline));
        let before = role();
        if server.observe().await && role() != before {
            server.tell_watchers();
        } else if !is_hurried {
            round = round.wrapping_add(1);
            server.tell_some_watchers(round);
        }
    }
}
