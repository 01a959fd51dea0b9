//! All sources at one moment, and how the next table is built from the last.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use futures_util::{StreamExt, TryStreamExt};

use super::catalog::OpenCatalog;
use super::declared::{Declared, MemberRef};
use super::group::{Group, Member};
use crate::config::{Plan, Source, Spec};
use crate::error::{ConfigError, quoted};
use crate::server::{Connector, Health, Lift, Monitor, Servers};

/// How many new sources are checked at a time.
const CHECKS_AT_ONCE: usize = 16;
/// How long a change waits to hear of its new replicas. Until then they would get no reads.
const FIRST_PROBE_TIMEOUT: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(crate) struct Table {
    pub(crate) declared: Arc<Declared>,
    pub(crate) catalog: Option<Arc<OpenCatalog>>,
    pub(crate) mode: Mode,
    /// The same in each table of a router.
    pub(crate) servers: Arc<Servers>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Mode {
    #[default]
    Live,
    /// It only explains: it connects to nothing, and takes every replica as ready.
    Offline,
}

impl Table {
    /// A table with no sources, from which to build the first.
    pub(crate) fn empty(mode: Mode, servers: Arc<Servers>) -> Self {
        Self { mode, servers, ..Self::default() }
    }

    /// A declared source.
    #[inline]
    pub(crate) fn get(&self, key: &str) -> Option<&MemberRef> {
        self.declared.get(key)
    }

    /// A source that is declared, or open in the catalog.
    pub(crate) fn find(&self, key: &str) -> Option<MemberRef> {
        self.get(key).cloned().or_else(|| self.catalog.as_ref()?.peek(key).map(MemberRef::primary_of))
    }

    pub(crate) fn members(&self) -> impl Iterator<Item = &Member> {
        self.declared.members()
    }

    /// The table that `plan` describes, with the pools and probes of this one wherever they fit.
    pub(crate) fn next(&self, plan: &Plan) -> Result<Self, ConfigError> {
        let mut replicas: HashMap<&str, Vec<Member>> = HashMap::default();
        for (key, spec) in &plan.specs {
            if let Some(primary) = &spec.source.replica_of {
                replicas.entry(primary).or_default().push(self.member(key, spec)?);
            }
        }
        if let Some(key) = self
            .catalog
            .iter()
            .filter(|open| Some(&open.config) != plan.catalog.as_ref())
            .find_map(|open| open.paused_key())
        {
            return Err(ConfigError::invalid(format!(
                "the catalog cannot be changed while its source {} is paused",
                quoted(&key)
            )));
        }
        let catalog = plan.catalog.as_ref().map(|config| match &self.catalog {
            Some(open) if open.config == *config => Arc::clone(open),
            _ => Arc::new(OpenCatalog::new(config.clone(), plan.folder.clone(), Arc::clone(&self.servers))),
        });
        let mut groups = Vec::new();
        for (key, spec) in plan.specs.iter().filter(|(_, spec)| !spec.is_replica()) {
            let before = self.get(key).filter(|found| found.replica.is_none()).map(|found| &*found.group);
            let mut group = Group::of_one(self.member(key, spec)?);
            group.replicas = replicas.remove(key.as_str()).unwrap_or_default();
            if let Some(before) = before {
                group.state = Arc::clone(&before.state);
            }
            if self.declared.generation == 0 {
                let hosts = group.replicas.iter().flat_map(|replica| replica.spec.address.hosts());
                Connector::of(&group.primary.pool).note_first_replicas(hosts.collect());
            }
            match self.mode {
                Mode::Live => monitor(&mut group, before),
                Mode::Offline => {
                    group
                        .replicas
                        .iter_mut()
                        .for_each(|replica| replica.health = Some(Arc::new(Health::assumed_ready())));
                }
            }
            groups.push(Arc::new(group));
        }
        let declared = Declared::new(groups, plan.default.clone(), self.declared.generation + 1);
        Ok(Self { declared: Arc::new(declared), catalog, mode: self.mode, servers: Arc::clone(&self.servers) })
    }

    fn member(&self, key: &str, spec: &Arc<Spec>) -> Result<Member, ConfigError> {
        let pool = match self.get(key).map(|found| &found.member().pool) {
            Some(pool) if pool.spec.connects_like(spec) => Arc::clone(pool),
            before => (self.servers.pool(key.into(), Arc::clone(spec), None, before.map(|pool| &**pool)))
                .map_err(|cause| ConfigError::invalid(cause).at(format_args!("source {}", quoted(key))))?,
        };
        // A pause holds through a change, also when a catalog's source becomes a declared one.
        let gate = self.find(key).map(|found| Arc::clone(&found.member().gate)).unwrap_or_default();
        Ok(Member::new(Arc::clone(spec), pool, gate))
    }

    /// Whether `member`'s pool is also in this table.
    pub(crate) fn shares_pool(&self, member: &Member) -> bool {
        self.get(&member.key).is_some_and(|found| Arc::ptr_eq(&found.member().pool, &member.pool))
    }

    /// The keys that were added, changed or removed since `before`.
    pub(crate) fn differences(&self, before: &Self) -> Vec<String> {
        let differs = |member: &&Member| before.get(&member.key).is_none_or(|old| old.member().spec != member.spec);
        let removed = before.members().filter(|member| self.get(&member.key).is_none());
        self.members().filter(differs).chain(removed).map(|member| member.key.to_string()).collect()
    }

    /// The groups whose primary is new since `before`, and is to be connected at once.
    pub(crate) fn opened_since(&self, before: &Self) -> Vec<Arc<Group>> {
        let is_opened = |group: &&Arc<Group>| !group.primary.spec.source.lazy && !before.shares_pool(&group.primary);
        self.declared.groups.iter().filter(is_opened).cloned().collect()
    }

    /// Connects to each new primary, and gives new replicas a moment to be found ready.
    pub(crate) async fn check(&self, before: &Self) -> Result<(), ConfigError> {
        let check = |group: Arc<Group>| async move { group.primary.pool.check().await };
        futures_util::stream::iter(self.opened_since(before))
            .map(check)
            .buffered(CHECKS_AT_ONCE)
            .try_collect::<()>()
            .await?;
        let probed = async {
            for group in &self.declared.groups {
                group.monitor.settled().await;
            }
        };
        let _ = tokio::time::timeout(FIRST_PROBE_TIMEOUT, probed).await;
        Ok(())
    }

    /// Lets writes go back to replaced primaries: those of every source, or of those that an operator
    /// has changed since `before` in more than their pool, login and timeout.
    pub(crate) fn lift_replacements(&self, before: Option<&Self>) {
        let essence = |source: &Source| Source {
            url: Source::new("").url,
            username: None,
            password: None,
            pool: Default::default(),
            timeout: None,
            lazy: false,
            ..source.clone()
        };
        let is_changed = |member: &Member| {
            let old = before.map(|before| before.get(&member.key).map(|old| &old.member().spec));
            old.is_none_or(|old| {
                old.is_some_and(|old| {
                    !old.leads_like(&member.spec) || essence(&old.source) != essence(&member.spec.source)
                })
            })
        };
        let open = self.catalog.iter().filter(|_| before.is_none()).flat_map(|catalog| catalog.groups());
        for group in self.declared.groups.iter().cloned().chain(open).filter(|group| is_changed(&group.primary)) {
            Connector::of(&group.primary.pool).lift(if before.is_some() { Lift::Source } else { Lift::Address });
        }
    }

    /// Shuts the pools that `next` does not have. The future ends when they have drained.
    pub(crate) fn retire(&self, next: &Self, limit: Duration) -> impl Future<Output = ()> + use<> {
        let mut gone: Vec<Member> = self.members().filter(|member| !next.shares_pool(member)).cloned().collect();
        if let Some(catalog) = &self.catalog {
            let is_kept = next.catalog.as_ref().is_some_and(|next| Arc::ptr_eq(next, catalog));
            gone.extend(if is_kept { catalog.take(|key| next.get(key).is_some()) } else { catalog.close() });
        }
        let drains: Vec<_> = gone.iter().map(|member| member.pool.retire(limit)).collect();
        // Queries that wait at the pause of a key that is gone are routed afresh.
        for member in gone.iter().filter(|member| next.get(&member.key).is_none()) {
            member.gate.set_shut(false);
        }
        async move { drop(futures_util::future::join_all(drains).await) }
    }
}

/// Gives a group its monitor. What is known of its servers is not the monitor's, and so outlasts it.
fn monitor(group: &mut Group, before: Option<&Group>) {
    let is_same = |(new, old): (&Member, &Member)| Arc::ptr_eq(&new.pool, &old.pool) && new.spec == old.spec;
    let is_unchanged = |before: &&Group| {
        before.replicas.len() == group.replicas.len() && group.members().zip(before.members()).all(is_same)
    };
    if let Some(before) = before.filter(is_unchanged) {
        (group.replicas, group.monitor) = (before.replicas.clone(), Arc::clone(&before.monitor));
    } else if !group.replicas.is_empty() {
        let replicas = group.replicas.iter_mut().map(|replica| {
            (Arc::clone(&replica.pool), Arc::clone(&replica.spec), Arc::clone(replica.health.insert(Arc::default())))
        });
        group.monitor = Monitor::new(Arc::clone(&group.primary.pool), replicas);
        let is_lazy = |member: &Member| member.spec.source.lazy;
        if before.is_some_and(|before| before.monitor.is_awake())
            || !(is_lazy(&group.primary) || group.replicas.iter().all(is_lazy))
        {
            group.monitor.start();
        }
    }
}
