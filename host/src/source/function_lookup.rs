//! What a group's primary has said of its functions, and when it is asked again.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use tokio::sync::Mutex;
use tokio::time::{sleep, timeout};

use crate::clock::{AtomicMoment, Moment};
use crate::engine::Failure;
use crate::pool::Pool;
use crate::statement::{Call, ServerFunctions, Verdict};
use crate::sync::spawn_if_running;

/// How often a group asks. The longer time is for when that takes a new connection.
const ASK_EVERY: Duration = Duration::from_secs(2);
const CONNECT_EVERY: Duration = Duration::from_secs(10);
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
/// An older answer sends nothing to a replica.
const TRUSTED_FOR: Duration = Duration::from_secs(60);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct FunctionLookup {
    answer: ArcSwapOption<Answer>,
    /// When the last attempt began, whatever came of it.
    tried: AtomicMoment,
    /// When a statement that may have changed the functions last ended.
    redefined: AtomicMoment,
    /// When an answer last differed from the one before it.
    changed: AtomicMoment,
    /// Held while asking.
    turn: Arc<Mutex<()>>,
    has_warned: AtomicBool,
}

struct Answer {
    functions: ServerFunctions,
    asked: Moment,
}

impl FunctionLookup {
    fn is_current(&self, answer: &Answer) -> bool {
        answer.asked > self.redefined.get() && answer.asked.is_within(TRUSTED_FOR)
    }

    /// Asks, unless that has been done since `moment`. False if the server may yet come to answer.
    async fn ask_after(&self, moment: Moment, pool: &Arc<Pool>) -> bool {
        let _turn = self.turn.lock().await;
        self.judge_if(&[], |answer| answer.asked > moment).is_some() || self.ask(pool).await
    }

    /// Call this with the turn.
    async fn ask(&self, pool: &Arc<Pool>) -> bool {
        let asked = Moment::now();
        self.tried.set(asked);
        match timeout(ANSWER_TIMEOUT, pool.functions()).await {
            Ok(Ok(Some(functions))) => {
                if self.answer.load().as_ref().is_some_and(|before| before.functions != functions) {
                    self.changed.touch();
                }
                self.answer.store(Some(Arc::new(Answer { functions, asked })));
                true
            }
            Ok(Ok(None)) => !pool.is_retired(),
            Ok(Err(error @ sqlx::Error::Database(_))) if pool.engine().classify(&error) == Failure::Other => {
                if !self.has_warned.swap(true, Relaxed) {
                    let (source, cause) = (&*pool.key, pool.spec.address.cause(&error));
                    tracing::warn!(source, cause, "a source's functions cannot be read");
                }
                true
            }
            _ => false,
        }
    }

    fn judge_if(&self, calls: &[Call], is_usable: impl Fn(&Answer) -> bool) -> Option<Verdict> {
        self.answer.load().as_ref().filter(|answer| is_usable(answer)).map(|answer| answer.functions.judge(calls))
    }

    /// By the last answer, however old.
    #[inline]
    pub(super) fn last_verdict(&self, calls: &[Call]) -> Option<Verdict> {
        self.judge_if(calls, |_| true)
    }

    pub(super) fn current_verdict(&self, calls: &[Call]) -> Option<Verdict> {
        self.judge_if(calls, |answer| self.is_current(answer))
    }

    /// By a new answer. A refusal counts as `Missing`, and nothing means that the server is away.
    pub(super) async fn fresh_verdict(&self, calls: &[Call], pool: &Arc<Pool>) -> Option<Verdict> {
        let now = Moment::now();
        let verdict = || self.judge_if(calls, |answer| answer.asked > now).unwrap_or(Verdict::Missing);
        self.ask_after(now, pool).await.then(verdict)
    }

    pub(super) fn changed(&self) -> Moment {
        self.changed.get()
    }

    pub(super) fn note_redefinition(&self) {
        self.redefined.touch();
    }

    /// Asks if that has never been tried, and waits for the answer.
    pub(super) async fn learn(&self, pool: &Arc<Pool>) {
        if self.tried.get() == Moment::NEVER {
            self.ask_after(Moment::NEVER, pool).await;
        }
    }

    #[inline]
    pub(super) fn is_due(&self, pool: &Pool) -> bool {
        let tried = self.tried.get();
        !tried.is_within(ASK_EVERY) && (pool.usage().idle > 0 || !tried.is_within(CONNECT_EVERY))
    }

    /// Asks in the background, unless that is under way.
    pub(super) fn refresh(self: &Arc<Self>, pool: &Arc<Pool>) {
        let Ok(turn) = Arc::clone(&self.turn).try_lock_owned() else { return };
        let (lookup, pool) = (Arc::clone(self), Arc::clone(pool));
        spawn_if_running(async move {
            lookup.ask(&pool).await;
            while lookup.redefined.get() > lookup.tried.get() {
                sleep(SHORTEST_PAUSE).await;
                lookup.ask(&pool).await;
            }
            drop(turn);
        });
    }
}
