//! All sources at one moment. A table never changes: the next one is built from it.

use std::sync::Arc;
use std::time::Duration;

use compact_str::CompactString;
use foldhash::HashMap;
use futures_util::{StreamExt, TryStreamExt};

use super::catalog::OpenCatalog;
use super::group::{Group, Member};
use crate::config::{Plan, Spec};
use crate::error::{ConfigError, quoted};
use crate::pool::Pool;
use crate::server::{Health, Sampler};

/// How many new sources are checked at a time.
const CHECKS_AT_ONCE: usize = 16;
/// How long a change waits to hear of its new replicas. Until then they would get no reads.
const FIRST_PROBE_TIMEOUT: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(crate) struct Table {
    by_key: HashMap<CompactString, Found>,
    /// In the order of their keys.
    pub(crate) groups: Vec<Arc<Group>>,
    pub(crate) default: Option<String>,
    pub(crate) catalog: Option<Arc<OpenCatalog>>,
    /// One more than that of the table before.
    pub(super) generation: u64,
}

/// Where a key is. It has its own copy of what a decision asks first, since with thousands of
/// sources each pointer that is followed is a cache miss.
#[derive(Clone)]
pub(crate) struct Found {
    pub(crate) group: Arc<Group>,
    pub(crate) replica: Option<usize>,
    tenant: Option<CompactString>,
    has_replicas: bool,
}

impl Found {
    fn new(group: Arc<Group>, replica: Option<usize>) -> Self {
        let tenant = group.member(replica).tenant().map(CompactString::from);
        let has_replicas = replica.is_none() && !group.replicas.is_empty();
        Self { group, replica, tenant, has_replicas }
    }

    pub(crate) fn primary_of(group: Arc<Group>) -> Self {
        Self::new(group, None)
    }

    #[inline]
    pub(crate) fn tenant(&self) -> Option<&str> {
        self.tenant.as_deref()
    }

    /// Whether it is a primary with replicas.
    #[inline]
    pub(crate) fn has_replicas(&self) -> bool {
        self.has_replicas
    }

    pub(crate) fn member(&self) -> &Member {
        self.group.member(self.replica)
    }
}

impl Table {
    /// A declared source.
    #[inline]
    pub(crate) fn get(&self, key: &str) -> Option<&Found> {
        self.by_key.get(key)
    }

    /// A source that is declared, or open in the catalog.
    pub(crate) fn find(&self, key: &str) -> Option<Found> {
        self.get(key).cloned().or_else(|| self.catalog.as_ref()?.peek(key).map(Found::primary_of))
    }

    pub(crate) fn members(&self) -> impl Iterator<Item = &Member> {
        self.groups.iter().flat_map(|group| group.members())
    }

    /// The table that `plan` describes, with the pools and probes of this one wherever they fit.
    pub(crate) fn next(&self, plan: &Plan) -> Result<Self, ConfigError> {
        self.build(plan, true)
    }

    /// A table that will connect to nothing, and takes every replica as ready.
    pub(crate) fn imagined(plan: &Plan) -> Result<Self, ConfigError> {
        Self::default().build(plan, false)
    }

    fn build(&self, plan: &Plan, is_real: bool) -> Result<Self, ConfigError> {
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
            _ => Arc::new(OpenCatalog::new(config.clone(), plan.folder.clone())),
        });
        let generation = self.generation + 1;
        let mut table = Self { default: plan.default.clone(), catalog, generation, ..Self::default() };
        for (key, spec) in plan.specs.iter().filter(|(_, spec)| !spec.is_replica()) {
            let before = self.get(key).filter(|found| found.replica.is_none()).map(|found| &*found.group);
            let mut group = Group::of_one(self.member(key, spec)?);
            group.replicas = replicas.remove(key.as_str()).unwrap_or_default();
            if let Some(before) = before {
                group.memory = Arc::clone(&before.memory);
            }
            if is_real {
                start_probes(&mut group, before);
            } else {
                group.replicas.iter_mut().for_each(|replica| replica.health = Some(Arc::new(Health::perfect())));
            }
            let group = Arc::new(group);
            for (index, member) in group.members().enumerate() {
                table.by_key.insert((*member.key).into(), Found::new(Arc::clone(&group), index.checked_sub(1)));
            }
            table.groups.push(group);
        }
        Ok(table)
    }

    fn member(&self, key: &str, spec: &Arc<Spec>) -> Result<Member, ConfigError> {
        let pool = match self.get(key).map(|found| &found.member().pool) {
            Some(pool) if pool.spec.connects_like(spec) => Arc::clone(pool),
            _ => Pool::new(key.into(), Arc::clone(spec))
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
        self.groups.iter().filter(is_opened).cloned().collect()
    }

    /// Connects to each new primary, and gives new replicas a moment to be found ready.
    pub(crate) async fn check(&self, before: &Self) -> Result<(), ConfigError> {
        let check = |group: Arc<Group>| async move { group.primary.pool.check().await.map_err(|cause| cause.error) };
        futures_util::stream::iter(self.opened_since(before))
            .map(check)
            .buffered(CHECKS_AT_ONCE)
            .try_collect::<()>()
            .await?;
        let probed = async {
            for group in &self.groups {
                group.probed().await;
            }
        };
        let _ = tokio::time::timeout(FIRST_PROBE_TIMEOUT, probed).await;
        Ok(())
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

/// A replica keeps its health only while both its own pool and its primary's stay the same.
fn start_probes(group: &mut Group, before: Option<&Group>) {
    if group.replicas.is_empty() {
        return;
    }
    let before = before.filter(|before| Arc::ptr_eq(&before.primary.pool, &group.primary.pool));
    let kept = before.and_then(|before| before.sampler.clone());
    let sampler = kept.unwrap_or_else(|| Arc::new(Sampler::start(Arc::clone(&group.primary.pool))));
    for replica in &mut group.replicas {
        match before.iter().flat_map(|before| &before.replicas).find(|old| Arc::ptr_eq(&old.pool, &replica.pool)) {
            Some(old) => (replica.health, replica.probe) = (old.health.clone(), old.probe.clone()),
            None => {
                let health = Arc::<Health>::default();
                replica.probe = Some(Arc::new(sampler.watch(Arc::clone(&replica.pool), Arc::clone(&health))));
                replica.health = Some(health);
            }
        }
    }
    group.sampler = Some(sampler);
}
