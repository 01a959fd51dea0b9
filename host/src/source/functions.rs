//! What a group's primary has said of its functions, and when it is asked again.
//!
//! A group with replicas asks in the background, for as long as statements call functions. Any group
//! asks before it sends such a statement to its primary a second time.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use tokio::sync::Mutex;
use tokio::time::{sleep, timeout};

use super::group::Group;
use crate::clock::{AtomicMoment, Moment};
use crate::engine::Failure;
use crate::pool::Pool;
use crate::statement::{Access, ServerFunctions, Statement, Verdict};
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
        self.answer_after(moment).is_some() || self.ask(pool).await
    }

    fn answer_after(&self, moment: Moment) -> Option<Arc<Answer>> {
        self.answer.load_full().filter(|answer| answer.asked > moment)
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
}

impl Group {
    /// Whether the statement seems to be a read, and its name for some built-in is also a volatile function's.
    #[inline]
    pub(crate) fn has_volatile_overload(&self, statement: &Statement) -> bool {
        let facts = &statement.facts;
        let needs_primary = |answer: &Arc<Answer>| answer.functions.judge(&facts.calls) == Verdict::NeedsPrimary;
        !facts.calls.is_empty()
            && facts.access == Access::Read
            && self.functions.answer.load().as_ref().is_some_and(needs_primary)
    }

    /// What a statement that calls functions needs here, as far as is known without waiting.
    pub(crate) fn access_with_functions(&self, statement: &Statement) -> Access {
        let (lookup, facts) = (&self.functions, &statement.facts);
        if !self.replicas.is_empty() && !lookup.tried.get().is_within(ASK_EVERY) {
            self.refresh_functions_if_due();
        }
        if facts.access == Access::Read {
            return if self.has_volatile_overload(statement) { Access::Unknown } else { Access::Read };
        }
        let is_stable =
            |answer: &Arc<Answer>| lookup.is_current(answer) && answer.functions.judge(&facts.calls) <= Verdict::Stable;
        // An adopted pool is not opened read-only, so nothing there would stop a write.
        let are_read_only = || self.replicas.iter().all(|replica| !replica.pool.is_adopted());
        if lookup.answer.load().as_ref().is_some_and(is_stable) && are_read_only() {
            Access::Read
        } else {
            facts.access
        }
    }

    /// When its functions were last seen to have changed. A replica that is further behind may lack one.
    pub(crate) fn functions_changed(&self) -> Moment {
        self.functions.changed.get()
    }

    /// Says that a statement which can create, alter or drop a function has ended.
    pub(crate) fn note_redefinition(&self) {
        self.functions.redefined.touch();
        if !self.replicas.is_empty() {
            self.refresh_functions();
        }
    }

    /// Whether a read that its primary may have run can be sent there again. Nothing if that does not
    /// answer just now. It asks afresh, since a function can be newer than the last answer.
    pub(crate) async fn has_only_harmless_functions(&self, statement: &Statement) -> Option<bool> {
        let (lookup, now) = (&self.functions, Moment::now());
        let is_harmless = |answer: Arc<Answer>| answer.functions.judge(&statement.facts.calls) == Verdict::Harmless;
        lookup.ask_after(now, &self.primary.pool).await.then(|| lookup.answer_after(now).is_some_and(is_harmless))
    }

    /// Asks for the first time, and waits for the answer.
    pub(super) async fn learn_functions(&self) {
        if self.functions.tried.get() == Moment::NEVER {
            self.functions.ask_after(Moment::NEVER, &self.primary.pool).await;
        }
    }

    #[cold]
    fn refresh_functions_if_due(&self) {
        let is_pressing = self.functions.answer.load().as_ref().is_none_or(|answer| !self.functions.is_current(answer));
        if is_pressing || self.primary.pool.usage().idle > 0 || !self.functions.tried.get().is_within(CONNECT_EVERY) {
            self.refresh_functions();
        }
    }

    fn refresh_functions(&self) {
        let is_paused = self.parent.as_deref().unwrap_or(self).primary.gate.is_shut();
        let Some(turn) = Arc::clone(&self.functions.turn).try_lock_owned().ok().filter(|_| !is_paused) else { return };
        let (lookup, pool) = (Arc::clone(&self.functions), Arc::clone(&self.primary.pool));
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
