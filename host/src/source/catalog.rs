//! Sources that are opened on first use, one for each key.
//!
//! A key is looked up (`lookup`), its source is connected (`opening`), and one that came from a
//! template is checked not to reach another's data (`isolation`). An open source is confirmed again
//! every `refresh`, and closed when it has been idle. All share one budget of connections.

mod isolation;
mod lookup;
mod opening;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};

use self::isolation::{Isolation, KeyTarget};
use self::lookup::{Definition, NoSource};
use super::declared::Declared;
use super::group::{Group, Member};
use crate::clock::{AtomicMoment, Moment};
use crate::config::Catalog;
use crate::error::{RouteError, RouteErrorKind, quoted};
use crate::pool::Budget;
use crate::server::Servers;
use crate::sync::{join, lock};

/// How long, and for how many keys, it is remembered that a key is unknown.
const MISSES_KEPT_FOR: Duration = Duration::from_secs(1);
const MAX_MISSES: usize = 10_000;
/// How long an open source waits to be confirmed, and then how long it serves unconfirmed.
const REFRESH_TIMEOUT: Duration = Duration::from_secs(1);
const GRACE: Duration = Duration::from_secs(5);

/// Runs the service's hook on a source that is about to be used for the first time.
pub(crate) type OnOpen = Arc<dyn Fn(Arc<Group>) -> BoxFuture<'static, Result<(), RouteError>> + Send + Sync>;

type Resolved = Result<Option<Arc<Group>>, RouteError>;

pub(crate) struct OpenCatalog {
    pub(crate) config: Catalog,
    folder: PathBuf,
    budget: Arc<Budget>,
    servers: Arc<Servers>,
    isolation: Isolation,
    open: papaya::HashMap<Arc<str>, OpenSource>,
    /// Look-ups under way. Callers that race for a key share one.
    pending: Mutex<HashMap<Arc<str>, Shared<BoxFuture<'static, Resolved>>>>,
    /// When each key was last found to be unknown.
    misses: quick_cache::sync::Cache<Arc<str>, Moment>,
    is_closed: AtomicBool,
}

struct OpenSource {
    group: Arc<Group>,
    confirmed: AtomicMoment,
    /// When the catalog last failed to answer for it.
    unconfirmed: AtomicMoment,
    /// Present if its URL is the template's.
    target: Option<Arc<KeyTarget>>,
}

impl OpenSource {
    fn new(group: Arc<Group>, target: Option<Arc<KeyTarget>>) -> Self {
        let confirmed = AtomicMoment::default();
        confirmed.touch();
        Self { group, confirmed, unconfirmed: AtomicMoment::default(), target }
    }
}

impl OpenCatalog {
    pub(super) fn new(config: Catalog, folder: PathBuf, servers: Arc<Servers>) -> Self {
        Self {
            servers,
            budget: Arc::new(Budget::new(config.max_connections as usize)),
            config,
            folder,
            isolation: Isolation::default(),
            open: papaya::HashMap::new(),
            pending: Mutex::default(),
            misses: quick_cache::sync::Cache::new(MAX_MISSES),
            is_closed: AtomicBool::new(false),
        }
    }

    /// An open source, however long ago it was confirmed.
    pub(crate) fn peek(&self, key: &str) -> Option<Arc<Group>> {
        self.open.pin().get(key).map(|entry| Arc::clone(&entry.group))
    }

    pub(crate) fn groups(&self) -> Vec<Arc<Group>> {
        self.open.pin().values().map(|entry| Arc::clone(&entry.group)).collect()
    }

    fn is_fresh(&self, entry: &OpenSource, declared: &Declared) -> bool {
        let is_confirmed = (!self.config.has_look_up() || entry.confirmed.get().is_within(self.config.refresh))
            && entry.target.as_ref().is_none_or(|target| target.is_checked(declared));
        let may_serve = is_confirmed || entry.unconfirmed.get().is_within(GRACE);
        // A paused source is left as it is, since its row is probably being changed.
        (may_serve || entry.group.primary.gate.is_shut()) && !entry.group.primary.pool.is_retired()
    }

    /// The source with this key, looked up and opened if need be.
    pub(crate) async fn resolve(
        self: &Arc<Self>,
        key: &str,
        declared: &Arc<Declared>,
        on_open: Option<&OnOpen>,
        drain: Duration,
    ) -> Resolved {
        let fresh = || {
            self.open
                .pin()
                .get(key)
                .filter(|entry| self.is_fresh(entry, declared))
                .map(|entry| Arc::clone(&entry.group))
        };
        if let Some(group) = fresh() {
            return Ok(Some(group));
        }
        if crate::config::check_key(key).is_err()
            || self.misses.get(key).is_some_and(|when| when.elapsed() < MISSES_KEPT_FOR)
        {
            return Ok(None);
        }
        let key: Arc<str> = key.into();
        let start = || {
            let (catalog, key, declared, on_open) =
                (Arc::clone(self), Arc::clone(&key), Arc::clone(declared), on_open.cloned());
            // A task of its own, so that no caller's cancelling leaves a source half opened.
            let task = tokio::spawn(async move {
                let refreshed =
                    std::panic::AssertUnwindSafe(catalog.refresh(&key, &declared, on_open, drain)).catch_unwind().await;
                lock(&catalog.pending).remove(&key);
                refreshed.unwrap_or_else(|_| {
                    Err(RouteErrorKind::Unavailable.because(format!("opening source {} panicked", quoted(&key))))
                })
            });
            join(task).boxed().shared()
        };
        let lookup = {
            let mut pending = lock(&self.pending);
            // Another caller's look-up may have ended since the first check.
            if let Some(group) = fresh() {
                return Ok(Some(group));
            }
            pending.entry(Arc::clone(&key)).or_insert_with(start).clone()
        };
        lookup.await
    }

    async fn refresh(&self, key: &Arc<str>, declared: &Declared, on_open: Option<OnOpen>, drain: Duration) -> Resolved {
        let before = self.peek(key).filter(|group| !group.primary.pool.is_retired());
        let limit = if before.is_some() { REFRESH_TIMEOUT } else { self.config.prototype.pool.acquire_timeout };
        let found = tokio::time::timeout(limit, self.look_up(key, declared)).await.unwrap_or_else(|_| {
            let message = format!("the catalog did not answer for {} in time", quoted(key));
            Err(NoSource::Unanswered(RouteErrorKind::Unavailable.because(message)))
        });
        let found = self.check_again(key, &found, declared).await.and(found);
        let touch =
            |stamp: fn(&OpenSource) -> &AtomicMoment| self.open.pin().get(key).map(|entry| stamp(entry).touch());
        let opened = match (found, &before) {
            (_, Some(before)) if before.primary.gate.is_shut() => return Ok(Some(Arc::clone(before))),
            (Ok(found), Some(before)) if *before.primary.spec == found.spec => {
                touch(|entry| &entry.confirmed);
                return Ok(Some(Arc::clone(before)));
            }
            (Err(NoSource::Unanswered(error)), Some(before)) => {
                tracing::warn!("source {} is used as it was: {}", quoted(key), error.message());
                touch(|entry| &entry.unconfirmed);
                return Ok(Some(Arc::clone(before)));
            }
            // A tenant that has moved must not write to its old database, even if the new one is down
            // or its row cannot be used.
            (Ok(found), _) => self.open(key, found, before.as_deref(), declared, on_open).await,
            (Err(NoSource::Refused(error) | NoSource::Unanswered(error)), _) => Err(error),
            (Err(NoSource::Unknown), _) => Ok(None),
        };
        let group = opened.map(|entry| entry.map(|entry| self.keep(key, entry)));
        match &group {
            Ok(Some(group)) => {
                if self.is_closed.load(Ordering::SeqCst) {
                    tokio::spawn(group.primary.pool.retire(drain));
                }
            }
            outcome => {
                self.open.pin().remove(key);
                if outcome.is_ok() {
                    self.misses.insert(Arc::clone(key), Moment::now());
                }
                before.iter().for_each(|before| _ = before.primary.gate.set_shut(false));
            }
        }
        if let Some(before) = before {
            tokio::spawn(before.primary.pool.retire(drain));
        }
        group
    }

    fn keep(&self, key: &Arc<str>, entry: OpenSource) -> Arc<Group> {
        let group = Arc::clone(&entry.group);
        self.open.pin().insert(Arc::clone(key), entry);
        group
    }

    /// Checks an open source that is to stay where it is against the sources declared since it opened.
    async fn check_again(
        &self,
        key: &str,
        found: &Result<Definition, NoSource>,
        declared: &Declared,
    ) -> Result<(), NoSource> {
        let open = self.open.pin().get(key).and_then(|entry| Some((Arc::clone(&entry.group), entry.target.clone()?)));
        let Some((group, target)) = open.filter(|(_, target)| !target.is_checked(declared)) else { return Ok(()) };
        let stays = match found {
            Ok(found) => found.spec == *group.primary.spec,
            Err(cause) => matches!(cause, NoSource::Unanswered(_)),
        };
        if !stays {
            return Ok(());
        }
        self.isolation.check(&group.primary.pool, &target, declared).await.map_err(|error| match error.kind() {
            RouteErrorKind::Forbidden => NoSource::Refused(error),
            _ => NoSource::Unanswered(error),
        })
    }

    /// A stand-in for the source that `key` would have, for an offline table.
    pub(crate) fn stand_in(&self, key: &str, declared: &Declared) -> Resolved {
        let source = match self.config.query {
            None if self.config.has_template() => self.instantiate(key, None)?.0,
            _ => {
                let asked = self.config.query.as_ref().and_then(|(source, _)| declared.get(source));
                asked.map_or_else(
                    || crate::config::Source::new("sqlite::memory:"),
                    |found| found.member().spec.source.clone(),
                )
            }
        };
        let spec = Arc::new(self.spec(key, source)?);
        let pool = (self.servers.pool(key.into(), Arc::clone(&spec), None, None))
            .map_err(|cause| RouteErrorKind::Unavailable.because(cause))?;
        Ok(Some(Arc::new(Group::of_one(Member::new(spec, pool, Arc::default())))))
    }

    pub(super) fn paused_key(&self) -> Option<Arc<str>> {
        self.open.pin().iter().find(|(_, entry)| entry.group.primary.gate.is_shut()).map(|(key, _)| Arc::clone(key))
    }

    /// Has every key looked up again on its next use.
    pub(crate) fn forget(&self) {
        self.misses.clear();
        for entry in self.open.pin().values() {
            entry.confirmed.set(Moment::NEVER);
            entry.unconfirmed.set(Moment::NEVER);
        }
    }

    /// Closes idle connections, and then sources that have none left. Returns the keys of those
    /// that hold connections and are due to be confirmed.
    pub(crate) fn maintain(&self, declared: &Declared, drain: Duration) -> Vec<Arc<str>> {
        self.misses.retain(|_, when| when.elapsed() < MISSES_KEPT_FOR);
        let mut due = Vec::new();
        let open = self.open.pin();
        for (key, entry) in &open {
            let Member { pool, gate, spec, .. } = &entry.group.primary;
            let idle_timeout = spec.source.pool.idle_timeout;
            if pool.usage().open > 0 {
                pool.maintain();
                due.extend(
                    (!self.is_fresh(entry, declared) && entry.confirmed.get().elapsed() > GRACE)
                        .then(|| Arc::clone(key)),
                );
            } else if !idle_timeout.is_zero()
                && pool.last_used.get().elapsed() > idle_timeout
                && pool.in_flight() == 0
                && !gate.is_shut()
            {
                // A database in memory would be lost.
                if spec.address.database.is_some()
                    && open.remove_if(key, |_, now| Arc::ptr_eq(&now.group, &entry.group)).is_ok()
                {
                    tokio::spawn(pool.retire(drain));
                }
            }
        }
        due
    }

    /// Takes out the sources whose keys match.
    pub(super) fn take(&self, is_taken: impl Fn(&str) -> bool) -> Vec<Member> {
        let open = self.open.pin();
        open.keys()
            .filter(|key| is_taken(key))
            .filter_map(|key| open.remove(key))
            .map(|entry| entry.group.primary.clone())
            .collect()
    }

    pub(super) fn close(&self) -> Vec<Member> {
        self.is_closed.store(true, Ordering::SeqCst);
        self.take(|_| true)
    }
}
