//! Sources that are opened on first use, one for each key.
//!
//! A key is looked up (`lookup`), its source is connected (`opening`), and one that came from a
//! template is checked not to reach another's data (`isolation`). An open source is confirmed again
//! every `refresh`, and closed when it has been idle. All share one budget of connections.
//!
//! A source that is `within` a declared one has no connections of its own. `reserved` keeps it apart from the declared sources.

mod isolation;
mod lookup;
mod opening;
mod reserved;
mod row;
mod within;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use arc_swap::ArcSwap;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};

use self::isolation::{Isolation, KeyTarget};
use self::lookup::{Definition, NoSource};
use self::reserved::Reserved;
pub(crate) use self::within::Whereabouts;
use super::declared::Declared;
use super::group::{Group, Member};
use super::on_open::OnOpen;
use crate::clock::{AtomicMoment, Moment};
use crate::config::{Catalog, PasswordFiles};
use crate::error::{RouteError, RouteErrorKind, quoted};
use crate::pool::{Budget, Pool};
use crate::server::Servers;
use crate::sync::{join, lock};

/// How long, and for how many keys, it is remembered that a key is unknown.
const MISSES_KEPT_FOR: Duration = Duration::from_secs(1);
const MAX_MISSES: usize = 10_000;
/// How long an open source waits to be confirmed, and then how long it serves unconfirmed.
const REFRESH_TIMEOUT: Duration = Duration::from_secs(1);
const GRACE: Duration = Duration::from_secs(5);

/// What follows a source's key in that of its replica.
const REPLICA_SUFFIX: &str = "/replica";

type Resolved = Result<Option<Arc<Group>>, RouteError>;

pub(crate) struct OpenCatalog {
    pub(crate) config: Catalog,
    folder: PathBuf,
    password_files: PasswordFiles,
    budget: Arc<Budget>,
    servers: Arc<Servers>,
    isolation: Isolation,
    reserved: Reserved,
    open: papaya::HashMap<Arc<str>, OpenSource>,
    /// Look-ups under way. Callers that race for a key share one.
    pending: Mutex<HashMap<Arc<str>, Shared<BoxFuture<'static, Resolved>>>>,
    /// When each key was last found to be unknown.
    misses: quick_cache::sync::Cache<Arc<str>, Moment>,
    /// What each key was last found to be within, where that is all that was asked.
    parents: quick_cache::sync::Cache<Arc<str>, (Moment, Option<Arc<str>>)>,
    /// Held while a source is given a newer table's parent.
    following: Mutex<()>,
    is_closed: AtomicBool,
}

struct OpenSource {
    group: ArcSwap<Group>,
    /// That of the table whose group it is within, if it is.
    generation: AtomicU64,
    confirmed: AtomicMoment,
    /// When the catalog last failed to answer for it.
    unconfirmed: AtomicMoment,
    /// Present if its URL is the template's.
    target: Option<Arc<KeyTarget>>,
}

impl OpenSource {
    fn new(group: Arc<Group>, target: Option<Arc<KeyTarget>>, declared: &Declared) -> Self {
        let confirmed = AtomicMoment::default();
        confirmed.touch();
        let generation = if group.parent.is_some() { declared.generation } else { u64::MAX };
        Self {
            group: ArcSwap::new(group),
            generation: generation.into(),
            confirmed,
            unconfirmed: AtomicMoment::default(),
            target,
        }
    }

    fn group(&self) -> Arc<Group> {
        self.group.load_full()
    }

    /// Whether it is within a group of an earlier table.
    fn is_older_than(&self, declared: &Declared) -> bool {
        self.generation.load(Ordering::Acquire) < declared.generation
    }

    fn follow(&self, group: Group, declared: &Declared) {
        self.group.store(Arc::new(group));
        self.generation.store(declared.generation, Ordering::Release);
    }
}

impl OpenCatalog {
    pub(super) fn new(config: Catalog, folder: PathBuf, servers: Arc<Servers>) -> Self {
        Self {
            servers,
            budget: Arc::new(Budget::new(config.max_connections as usize)),
            config,
            folder,
            password_files: PasswordFiles::default(),
            isolation: Isolation::default(),
            reserved: Reserved::default(),
            open: papaya::HashMap::new(),
            pending: Mutex::default(),
            misses: quick_cache::sync::Cache::new(MAX_MISSES),
            parents: quick_cache::sync::Cache::new(MAX_MISSES),
            following: Mutex::default(),
            is_closed: AtomicBool::new(false),
        }
    }

    /// An open source, however long ago it was confirmed.
    pub(crate) fn peek(&self, key: &str) -> Option<Arc<Group>> {
        self.open.pin().get(key).map(OpenSource::group)
    }

    pub(crate) fn groups(&self) -> Vec<Arc<Group>> {
        self.open.pin().values().map(OpenSource::group).collect()
    }

    /// The key of the source whose replica has this key, if that is open or is `tenant`'s. Else the key itself.
    pub(crate) fn owner_of<'k>(&self, key: &'k str, tenant: Option<&str>) -> &'k str {
        let has_it = |group: Arc<Group>| group.own_members().any(|member| *member.key == *key);
        let owner = key.strip_suffix(REPLICA_SUFFIX);
        owner.filter(|owner| tenant == Some(owner) || self.peek(owner).is_some_and(has_it)).unwrap_or(key)
    }

    /// An open source that can be used with no look-up.
    fn fresh(&self, key: &str, declared: &Declared) -> Option<Arc<Group>> {
        self.if_fresh(self.open.pin().get(key)?, declared)
    }

    fn if_fresh(&self, entry: &OpenSource, declared: &Declared) -> Option<Arc<Group>> {
        self.follow_parent(entry, declared);
        let is_confirmed = (!self.config.has_look_up() || entry.confirmed.get().is_within(self.config.refresh))
            && entry.target.as_ref().is_none_or(|target| target.is_checked(declared));
        let may_serve = is_confirmed || entry.unconfirmed.get().is_within(GRACE);
        // A paused source is left as it is, since its row is probably being changed.
        Some(entry.group()).filter(|group| (may_serve || group.primary.gate.is_shut()) && !group.primary.is_retired())
    }

    fn is_known_to_be_missing(&self, key: &str) -> bool {
        crate::config::check_key(key).is_err()
            || self.misses.get(key).is_some_and(|when| when.elapsed() < MISSES_KEPT_FOR)
    }

    /// The source with this key, looked up and opened if need be.
    pub(crate) async fn resolve(
        self: &Arc<Self>,
        key: &str,
        declared: &Arc<Declared>,
        on_open: Option<&OnOpen>,
        drain: Duration,
    ) -> Resolved {
        if let Some(group) = self.fresh(key, declared) {
            return Ok(Some(group));
        }
        if self.is_known_to_be_missing(key) {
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
            if let Some(group) = self.fresh(&key, declared) {
                return Ok(Some(group));
            }
            pending.entry(Arc::clone(&key)).or_insert_with(start).clone()
        };
        lookup.await
    }

    async fn refresh(&self, key: &Arc<str>, declared: &Declared, on_open: Option<OnOpen>, drain: Duration) -> Resolved {
        let last = self.peek(key);
        let before = last.clone().filter(|group| !group.primary.is_retired());
        let limit = if before.is_some() { REFRESH_TIMEOUT } else { self.config.prototype.pool.acquire_timeout };
        let found = self.look_up_in_time(key, declared, limit).await;
        let found = self.check_again(key, &found, declared).await.and(found);
        let touch =
            |stamp: fn(&OpenSource) -> &AtomicMoment| self.open.pin().get(key).map(|entry| stamp(entry).touch());
        let opened = match (found, &before) {
            (_, Some(before)) if before.primary.gate.is_shut() => return Ok(Some(Arc::clone(before))),
            (Ok(found), Some(before)) if found.confirms(before) => {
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
            (Ok(found), _) => self.open(key, found, last.as_deref(), declared, on_open.as_ref()).await,
            (Err(NoSource::Refused(error) | NoSource::Unanswered(error)), _) => Err(error),
            (Err(NoSource::Unknown), _) => Ok(None),
        };
        let group = opened.map(|entry| entry.map(|entry| self.keep(key, entry)));
        match &group {
            Ok(Some(group)) => {
                if self.is_closed.load(Ordering::SeqCst) {
                    group.retire(drain);
                }
            }
            outcome => {
                self.open.pin().remove(key);
                if outcome.is_ok() {
                    self.misses.insert(Arc::clone(key), Moment::now());
                }
            }
        }
        // Queries that wait at the pause of a key that is gone are routed afresh.
        let kept = group.iter().flatten().map(|group| group.own_members().count()).sum();
        last.iter().flat_map(|last| last.own_members().skip(kept)).for_each(|gone| _ = gone.gate.set_shut(false));
        if let Some(before) = before {
            before.retire(drain);
        }
        group
    }

    fn keep(&self, key: &Arc<str>, entry: OpenSource) -> Arc<Group> {
        let group = entry.group();
        self.parents.remove(key);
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
        let open = self.open.pin().get(key).and_then(|entry| Some((entry.group(), entry.target.clone()?)));
        let Some((group, target)) = open.filter(|(_, target)| !target.is_checked(declared)) else { return Ok(()) };
        let stays = match found {
            Ok(found) => found.confirms(&group),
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

    pub(super) fn paused_key(&self) -> Option<Arc<str>> {
        let paused =
            |group: Arc<Group>| Some(Arc::clone(&group.own_members().find(|member| member.gate.is_shut())?.key));
        self.groups().into_iter().find_map(paused)
    }

    /// Has one open source looked up and opened again on its next use.
    pub(crate) fn reopen(&self, group: &Group, drain: Duration) {
        self.parents.remove(&group.primary.key);
        group.retire(drain);
    }

    /// Has every key looked up again on its next use.
    pub(crate) fn forget(&self) {
        self.misses.clear();
        self.parents.clear();
        self.reserved.forget();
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
            // Also so that nothing keeps an old table's groups.
            self.follow_parent(entry, declared);
            let group = entry.group();
            let pools = || group.own_members().filter_map(Member::own_pool);
            if pools().any(|pool| pool.usage().open > 0) {
                pools().for_each(Pool::maintain);
                let is_due = entry.confirmed.get().elapsed() > GRACE && self.if_fresh(entry, declared).is_none();
                due.extend(is_due.then(|| Arc::clone(key)));
            } else if can_close(&group) && open.remove_if(key, |_, now| Arc::ptr_eq(&now.group(), &group)).is_ok() {
                group.retire(drain);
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
            .flat_map(|entry| Vec::from_iter(entry.group().own_members().cloned()))
            .collect()
    }

    pub(super) fn close(&self) -> Vec<Member> {
        self.is_closed.store(true, Ordering::SeqCst);
        self.take(|_| true)
    }
}

/// Whether a source that has no connections has been idle for long enough.
fn can_close(group: &Group) -> bool {
    let Member { spec, borrower, .. } = &group.primary;
    let timeout = spec.source.pool.idle_timeout;
    let is_idle = |member: &Member| match borrower {
        Some(borrower) => borrower.last_used.get().elapsed() > timeout && borrower.borrowed() == 0,
        None => member.pool.last_used.get().elapsed() > timeout && member.pool.in_flight() == 0,
    };
    !timeout.is_zero()
        && !group.primary.is_in_memory()
        && group.own_members().all(|member| is_idle(member) && !member.gate.is_shut())
}
