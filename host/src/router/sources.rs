//! Shows and changes the table of sources.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::StreamExt;
use serde::Serialize;
use serde_json::Value;

use crate::config::Source;
use crate::control::{Control, DesiredState};
use crate::dialect::Dialect;
use crate::error::{BoxError, ConfigError, quoted};
use crate::handle::Direct;
use crate::pool::Usage;
use crate::server::{ServerStatus, report};
use crate::source::{Group, Member, MemberRef};
use crate::store::EventKind;

/// How many sources [`Sources::for_each`] works on at a time.
const AT_ONCE: usize = 4;

/// The table of sources, from [`Router::sources`](crate::Router::sources).
///
/// A change applies whole or not at all, and fails no query. It is stored before it returns, and
/// wins over the file until the file's own entry for that source changes.
#[derive(Clone)]
pub struct Sources(pub(super) Arc<Control>);

/// A source as it is at this moment. It holds no password.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct SourceStatus {
    /// Its key.
    pub key: String,
    /// The SQL that it speaks.
    pub dialect: Dialect,
    /// Its server.
    pub host: Option<String>,
    /// Its server's port.
    pub port: Option<u16>,
    /// Its database, or its file.
    pub database: Option<String>,
    /// Its login.
    pub username: Option<String>,
    /// The key of its primary, if it is a replica.
    pub replica_of: Option<String>,
    /// The key of the source whose connections it borrows. It then has no connections or servers of its own.
    pub within: Option<String>,
    /// Its search path there. On MariaDB and MySQL, its database.
    pub schema: Vec<String>,
    /// The role that it acts as there.
    pub role: Option<String>,
    /// How many connections it has borrowed, or is in the queue for.
    pub borrowed: usize,
    /// The tenant that it belongs to.
    pub tenant: Option<String>,
    /// Its share of its group's reads.
    pub weight: u32,
    /// Its labels.
    pub labels: BTreeMap<String, String>,
    /// Where its definition comes from: `configuration`, `run-time` or `catalog`.
    pub origin: &'static str,
    /// The most connections that its pool opens, or that it may borrow.
    pub pool_max: u32,
    /// Its open connections.
    pub connections: usize,
    /// How many of them are idle.
    pub idle: usize,
    /// How many callers wait for one.
    pub waiting: usize,
    /// How many queries its pool has served.
    pub queries: u64,
    /// Whether it takes queries, as far as was last seen. One that has never been reached is not ready.
    pub ready: bool,
    /// Whether it is paused.
    pub paused: bool,
    /// How far behind its primary a replica is.
    pub lag_ms: Option<u32>,
    /// Why it is not ready, or a caveat if it is.
    pub note: Option<String>,
    /// The servers that its address has led to.
    pub servers: Vec<ServerStatus>,
}

impl SourceStatus {
    pub(crate) fn of(group: &Group, member: &Member, origin: &'static str) -> Self {
        let (source, address) = (&member.spec.source, &member.spec.address);
        let (usage, queries) = match &member.borrower {
            Some(borrower) => (Usage { open: 0, idle: 0, waiting: borrower.waiting() }, &borrower.queries),
            None => (member.pool.usage(), &member.pool.queries),
        };
        let is_paused = |member: &Member| member.gate.is_shut();
        let found = report(&member.pool, member.health.as_deref(), source.max_lag);
        if !found.is_ready {
            group.monitor.recheck(&member.pool);
        }
        Self {
            key: member.key.to_string(),
            dialect: address.dialect,
            host: address.host.clone(),
            port: address.port,
            database: address.database.clone(),
            username: address.username.clone(),
            replica_of: source.replica_of.clone(),
            within: source.within.clone(),
            schema: source.tenancy.schemas.clone(),
            role: source.tenancy.role.clone(),
            borrowed: member.borrower.as_ref().map_or(0, |borrower| borrower.borrowed()),
            tenant: source.tenant.clone(),
            weight: source.weight,
            labels: source.labels.clone(),
            origin,
            pool_max: source.pool.max,
            connections: usage.open,
            idle: usage.idle,
            waiting: usage.waiting,
            queries: queries.load(Relaxed),
            ready: found.is_ready
                && !is_paused(member)
                && !group.parent.iter().any(|parent| is_paused(&parent.primary)),
            paused: is_paused(member),
            lag_ms: member.lag_ms(),
            note: found.note,
            servers: if member.borrower.is_some() { Vec::new() } else { found.servers },
        }
    }
}

impl Sources {
    /// Every declared source, each primary before its replicas, then the catalog's open ones.
    pub fn list(&self) -> Vec<SourceStatus> {
        let (table, state) = (Arc::clone(&self.0.data_plane.snapshot.load().table), self.0.state.load());
        let origin = |key: &str| {
            if state.unstored.contains_key(key) || state.base.is_overridden(&state.ledger, key) {
                "run-time"
            } else {
                "configuration"
            }
        };
        let declared =
            table.declared.groups.iter().flat_map(|group| {
                group.own_members().map(|member| SourceStatus::of(group, member, origin(&member.key)))
            });
        let mut open = table.catalog.iter().flat_map(|catalog| catalog.groups()).collect::<Vec<_>>();
        open.sort_by(|a, b| a.primary.key.cmp(&b.primary.key));
        let open =
            open.iter().flat_map(|group| group.own_members().map(|member| SourceStatus::of(group, member, "catalog")));
        declared.chain(open).collect()
    }

    /// The key of the default source.
    pub fn default_key(&self) -> Option<String> {
        self.0.data_plane.snapshot.load().table.declared.default.clone()
    }

    /// Adds a source, or replaces the one with this key.
    ///
    /// A primary is connected before it is published. Transactions and streams on the old one
    /// finish there, and then its connections are closed.
    pub async fn put(&self, key: &str, source: impl Into<Source>) -> Result<(), ConfigError> {
        let source = source.into();
        if source.can_be_stored() {
            return self.put_entry(key, source.to_entry()).await;
        }
        let key = key.to_owned();
        let put = move |state: &mut DesiredState, _: &_| {
            state.unstored.insert(key.clone(), source.clone());
            let how = if source.adopted.is_some() { "adopted" } else { "put, on this host only" };
            Ok(format!("source {} was {how}", quoted(&key)))
        };
        self.0.change(EventKind::Sources, put).await
    }

    /// The same for an entry as a file has it. Its variables are kept as they are written.
    pub(crate) async fn put_entry(&self, key: &str, entry: Value) -> Result<(), ConfigError> {
        let key = key.to_owned();
        let put = move |state: &mut DesiredState, _: &_| {
            let is_new = !state.config().is_ok_and(|config| config.sources.contains_key(&key));
            state.override_source(&key, Some(entry.clone()));
            Ok(format!("source {} was {}", quoted(&key), if is_new { "added" } else { "changed" }))
        };
        self.0.change(EventKind::Sources, put).await
    }

    /// Removes a source. Queries that were already routed to it finish.
    ///
    /// # Errors
    /// If it is the default, has replicas, or has sources within it.
    pub async fn remove(&self, key: &str) -> Result<(), ConfigError> {
        let (key, snapshot) = (key.to_owned(), self.0.data_plane.snapshot.load_full());
        let remove = move |state: &mut DesiredState, _: &_| {
            if state.config().is_ok_and(|config| !config.sources.contains_key(&key)) {
                return Err(snapshot.unknown_key(&key).into());
            }
            if snapshot.table.declared.default.as_ref() == Some(&key) {
                return Err(ConfigError::invalid(format!(
                    "source {} is the default: make another the default first",
                    quoted(&key)
                )));
            }
            state.override_source(&key, None);
            Ok(format!("source {} was removed", quoted(&key)))
        };
        self.0.change(EventKind::Sources, remove).await
    }

    /// Makes this primary the default source.
    pub async fn set_default(&self, key: &str) -> Result<(), ConfigError> {
        let key = key.to_owned();
        let switch = move |state: &mut DesiredState, _: &_| {
            state.ledger.default.set(state.base.config.default.as_ref(), key.clone());
            Ok(format!("source {} became the default", quoted(&key)))
        };
        self.0.change(EventKind::Sources, switch).await
    }

    /// Makes new queries for this key wait, on this host, and returns when the old ones have ended.
    ///
    /// They wait until [`resume`](Self::resume). Pausing a primary holds its whole group, and the sources
    /// within it. A paused replica's share of reads goes to the other members.
    ///
    /// # Errors
    /// If the old ones have not ended within `drain_timeout`. Then the key is resumed.
    pub async fn pause(&self, key: &str) -> Result<(), ConfigError> {
        let (found, limit) = (self.find(key).await?, self.0.data_plane.snapshot.load().settings.drain_timeout);
        let gate = &found.member().gate;
        let was_paused = gate.set_shut(true);
        let undo = ResumeOnDrop((!was_paused).then_some(found.member()));
        if tokio::time::timeout(limit, gate.emptied()).await.is_err() || !gate.is_shut() {
            let (held, limit) = (gate.inside(), humantime::format_duration(limit));
            return Err(ConfigError::unavailable(format!(
                "source {} was not paused: {held} of its queries or transactions did not end within {limit}",
                quoted(key)
            )));
        }
        std::mem::forget(undo);
        self.0.journal.announce(self.0.journal.event(
            EventKind::Paused,
            vec![key.to_owned()],
            format!("source {} was paused", quoted(key)),
        ));
        Ok(())
    }

    /// Lets the queries of a paused key go, to whatever source has that key now.
    pub async fn resume(&self, key: &str) -> Result<(), ConfigError> {
        let snapshot = self.0.data_plane.snapshot.load();
        let found = snapshot.table.find(key).ok_or_else(|| snapshot.unknown_key(key))?;
        let (member, gate) = (found.member(), &found.member().gate);
        // A catalog's row may have changed a moment ago, so its source has to be looked up afresh.
        if gate.is_shut() && snapshot.table.get(key).is_none() && found.replica.is_none() && !member.is_in_memory() {
            snapshot
                .table
                .catalog
                .iter()
                .for_each(|catalog| catalog.reopen(&found.group, snapshot.settings.drain_timeout));
        }
        if gate.set_shut(false) {
            self.0.journal.announce(self.0.journal.event(
                EventKind::Resumed,
                vec![key.to_owned()],
                format!("source {} was resumed", quoted(key)),
            ));
        }
        Ok(())
    }

    /// Runs `work` on every primary, a few at a time, and returns each key with its result.
    ///
    /// That covers the declared ones, and those of the catalog that its `list` query names, or
    /// without one, those that are open.
    pub async fn for_each<T, F, Fut>(&self, work: F) -> Result<Vec<(String, Result<T, BoxError>)>, ConfigError>
    where
        F: Fn(Direct) -> Fut,
        Fut: Future<Output = Result<T, BoxError>>,
    {
        let table = Arc::clone(&self.0.data_plane.snapshot.load().table);
        let mut keys: Vec<String> = table.declared.groups.iter().map(|group| group.primary.key.to_string()).collect();
        if let Some(catalog) = &table.catalog {
            keys.extend(catalog.keys(&table.declared).await?.into_iter().filter(|key| table.get(key).is_none()));
        }
        let work = &work;
        let visit = |key: String| async move {
            let outcome = async {
                let group = self.find(&key).await?.group;
                match &self.0.data_plane.on_open {
                    Some(on_open) => on_open.run(&group).await?,
                    None => drop(group.primary.prepared().set(())),
                }
                work(Direct::new(group)).await
            };
            let outcome = outcome.await;
            (key, outcome)
        };
        Ok(futures_util::stream::iter(keys).map(visit).buffered(AT_ONCE).collect().await)
    }

    /// A source that is declared, or that the catalog has.
    async fn find(&self, key: &str) -> Result<MemberRef, ConfigError> {
        let snapshot = self.0.data_plane.snapshot.load_full();
        let (table, on_open) = (&snapshot.table, self.0.data_plane.on_open.as_ref());
        let found = match (table.get(key), &table.catalog) {
            (None, Some(catalog)) => catalog
                .resolve(catalog.owner_of(key, None), &table.declared, on_open, snapshot.settings.drain_timeout)
                .await?
                .map(|group| MemberRef::named(group, key)),
            (found, _) => found.cloned(),
        };
        Ok(found.ok_or_else(|| snapshot.unknown_key(key))?)
    }
}

/// Resumes a key whose pause failed or was cancelled.
struct ResumeOnDrop<'a>(Option<&'a Member>);

impl Drop for ResumeOnDrop<'_> {
    fn drop(&mut self) {
        self.0.inspect(|member| _ = member.gate.set_shut(false));
    }
}

impl std::fmt::Debug for Sources {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_list().entries(self.list()).finish()
    }
}
