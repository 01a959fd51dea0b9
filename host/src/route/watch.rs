//! Ends a wait on a server that will not answer, or not in time.

use std::future::poll_fn;
use std::io::ErrorKind;
use std::pin::{Pin, pin};
use std::task::Poll;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::deadline::Deadline;
use super::decision::Decision;
use super::operation::Attempt;
use crate::error::{RouteError, RouteErrorKind, quoted};
use crate::server::{Connector, ServerSession};

/// How often a statement that is still waiting looks at its server.
pub(super) const LOOK_EVERY: Duration = Duration::from_millis(200);
/// A wait of this length has the server probed, even if nothing else does.
const PROBE_AFTER: Duration = Duration::from_secs(2);
/// A wait for a connection to a silent server lasts this long, since its address may be about to move.
const CONNECTION_PATIENCE: Duration = Duration::from_secs(7);

/// Runs `work` until it ends, or its server is lost. Nothing if its deadline passes first.
pub(super) async fn watch<T>(
    mut work: Pin<&mut impl Future<Output = Result<T, sqlx::Error>>>,
    attempt: &Attempt<'_>,
    session: &ServerSession,
    deadline: &Deadline,
) -> Option<Result<T, sqlx::Error>> {
    let (mut timer, mut started) = (pin!(None::<tokio::time::Sleep>), None);
    poll_fn(|context| {
        let answers = attempt.answers();
        // A stream whose rows are always ready never waits for the timer.
        if answers > 0 && deadline.has_passed() {
            return Poll::Ready(None);
        }
        let polled = work.as_mut().poll(context);
        // A stream stops after each row, and is polled again when its caller wants the next.
        if polled.is_ready() || attempt.answers() != answers {
            return polled.map(Some);
        }
        loop {
            if deadline.has_passed() {
                return Poll::Ready(None);
            }
            if let Some(timer) = timer.as_mut().as_pin_mut() {
                std::task::ready!(timer.poll(context));
                let waited = started.get_or_insert_with(Instant::now).elapsed() + LOOK_EVERY;
                if let Some(cause) = look(attempt.decision, session, waited, attempt.can_move && answers == 0) {
                    session.cut();
                    attempt.decision.member().pool.note_silence();
                    return Poll::Ready(Some(Err(lost(cause))));
                }
            }
            let next_look = Instant::now() + LOOK_EVERY;
            match deadline.instant().map(Instant::from).filter(|due| *due < next_look) {
                Some(due) if due <= Instant::now() => return Poll::Ready(None),
                due => timer.set(Some(sleep_until(due.unwrap_or(next_look)))),
            }
        }
    })
    .await
}

#[cold]
fn look(decision: &Decision, session: &ServerSession, waited: Duration, can_move: bool) -> Option<String> {
    probe_if_long(decision, Some(session), waited);
    session.loss().or_else(|| (can_move && session.is_down()).then(|| "the replica stopped answering".into()))
}

/// Why a wait for a connection should end now. One that is only slow to open, as to a serverless
/// database that is waking, is no sign of silence: that takes a connection which was open.
pub(super) fn look_while_leasing(decision: &Decision, waited: Duration) -> Option<RouteError> {
    let pool = &decision.member().pool;
    let has_met_silence = pool.has_met_silence();
    if has_met_silence || pool.is_exhausted() {
        probe_if_long(decision, None, waited);
    }
    let name = (has_met_silence && waited >= CONNECTION_PATIENCE).then(|| Connector::of(pool).silent_server())??;
    let key = quoted(&pool.key);
    Some(RouteErrorKind::Unavailable.because(format!("source {key}: the server {name} stopped answering")))
}

fn probe_if_long(decision: &Decision, session: Option<&ServerSession>, waited: Duration) {
    let pool = &decision.member().pool;
    if waited >= PROBE_AFTER && !pool.engine().quirks().is_file && !pool.is_adopted() {
        decision.group.monitor.note_wait(pool, session);
    }
}

pub(super) fn lost(cause: String) -> sqlx::Error {
    std::io::Error::new(ErrorKind::TimedOut, cause).into()
}
