//! Ends a wait on a server that will not answer.

use std::future::poll_fn;
use std::io::ErrorKind;
use std::pin::{Pin, pin};
use std::task::Poll;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::decision::Decision;
use crate::error::{RouteError, RouteErrorKind, quoted};
use crate::server::{Connector, Session};

/// How often a statement that is still waiting looks at its server.
pub(super) const LOOK_EVERY: Duration = Duration::from_millis(200);
/// A wait of this length has the server probed, even if nothing else does.
const PROBE_AFTER: Duration = Duration::from_secs(2);
/// A wait for a connection to a silent server lasts this long, since its address may be about to move.
const CONNECTION_PATIENCE: Duration = Duration::from_secs(7);

/// How far a statement has got.
pub(super) trait Progress: Sync {
    /// How many items of its answer have gone to the caller.
    fn answers(&self) -> usize;

    /// Whether it could go to another member, and so should leave a replica at the first sign of trouble.
    fn can_move(&self) -> bool;
}

/// For a statement whose answer is read whole, and that stays where it is.
impl Progress for () {
    fn answers(&self) -> usize {
        0
    }

    fn can_move(&self) -> bool {
        false
    }
}

/// Runs `work` until it ends, or its server is lost.
pub(super) async fn unless_lost<T>(
    mut work: Pin<&mut impl Future<Output = Result<T, sqlx::Error>>>,
    decision: &Decision,
    session: &Session,
    progress: &impl Progress,
) -> Result<T, sqlx::Error> {
    let (mut timer, mut started) = (pin!(None::<tokio::time::Sleep>), None);
    poll_fn(|context| {
        let answers = progress.answers();
        let polled = work.as_mut().poll(context);
        // A stream stops after each row, and is polled again when its caller wants the next.
        if polled.is_ready() || progress.answers() != answers {
            return polled;
        }
        loop {
            if let Some(timer) = timer.as_mut().as_pin_mut() {
                std::task::ready!(timer.poll(context));
                let waited = started.get_or_insert_with(Instant::now).elapsed() + LOOK_EVERY;
                if let Some(cause) = look(decision, session, waited, progress.can_move() && answers == 0) {
                    session.cut();
                    decision.member().pool.note_silence();
                    return Poll::Ready(Err(lost(cause)));
                }
            }
            timer.set(Some(sleep(LOOK_EVERY)));
        }
    })
    .await
}

#[cold]
fn look(decision: &Decision, session: &Session, waited: Duration, can_move: bool) -> Option<String> {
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

fn probe_if_long(decision: &Decision, session: Option<&Session>, waited: Duration) {
    let pool = &decision.member().pool;
    if waited >= PROBE_AFTER && !pool.engine().quirks().is_file && !pool.is_adopted() {
        decision.group.monitor.note_wait(pool, session);
    }
}

pub(super) fn lost(cause: String) -> sqlx::Error {
    std::io::Error::new(ErrorKind::TimedOut, cause).into()
}
