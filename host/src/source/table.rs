//! All sources at one moment, and how the next table is built from the last.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use futures_util::{StreamExt, TryStreamExt};

use super::catalog::OpenCatalog;
use super::declared::{Declared, MemberRef};
use super::group::{Group, Member};
use super::on_open::OnOpen;
use crate::config::{Plan, Source, Spec};
use crate::error::{ConfigError, RouteError, RouteErrorKind, quoted};
use crate::pool::Gate;
use crate::server::{Connector, Reinstatement, Servers};

/// How many new sources are checked at a time.
const CHECKS_AT_ONCE: usize = 16;
const LOOK_UPS_AT_ONCE: usize = 4;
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
        self.get(key).cloned().or_else(|| {
            let catalog = self.catalog.as_ref()?;
            Some(MemberRef::named(catalog.peek(catalog.owner_of(key, None))?, key))
        })
    }

    /// Whether any source is, or may be, within another.
    #[inline]
    pub(crate) fn has_borrowers(&self) -> bool {
        self.declared.has_borrowers || self.catalog.as_ref().is_some_and(|catalog| catalog.config.may_borrow())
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
        for (key, spec) in plan.specs.iter().filter(|(_, spec)| !spec.is_replica() && spec.source.within.is_none()) {
            let before = self.get(key).filter(|found| found.replica.is_none()).map(|found| &*found.group);
            let before = before.filter(|before| before.parent.is_none());
            let mut group = Group::of_one(self.member(key, spec)?);
            group.replicas = replicas.remove(key.as_str()).unwrap_or_default();
            if let Some(before) = before {
                group.state = Arc::clone(&before.state);
                if Arc::ptr_eq(&before.primary.pool, &group.primary.pool) {
                    group.functions = Arc::clone(&before.functions);
                }
            }
            if self.declared.generation == 0 {
                let hosts = group.replicas.iter().flat_map(|replica| replica.spec.address.hosts());
                Connector::of(&group.primary.pool).note_first_replicas(hosts.collect());
            }
            match self.mode {
                Mode::Live => monitor(&mut group, before),
                Mode::Offline => group.assume_ready(),
            }
            groups.push(Arc::new(group));
        }
        groups.extend(self.groups_within(plan, &groups));
        groups.sort_by(|one, other| one.primary.key.cmp(&other.primary.key));
        let declared = Declared::new(groups, plan.default.clone(), self.declared.generation + 1);
        Ok(Self { declared: Arc::new(declared), catalog, mode: self.mode, servers: Arc::clone(&self.servers) })
    }

    /// The group that a source within one of this table's would have, only to try it.
    pub(crate) fn trial_within(&self, key: &str, source: Source) -> Result<Group, String> {
        let parent = self.declared.parent(source.within.as_deref().unwrap_or_default())?;
        Ok(Group::within(key, Arc::new(Spec::within(source, &parent.primary.spec)?), parent, Arc::default(), None))
    }

    /// `parents` are in the order of their keys.
    fn groups_within(&self, plan: &Plan, parents: &[Arc<Group>]) -> Vec<Arc<Group>> {
        let group = |(key, spec): (&String, &Arc<Spec>)| {
            let parent = spec.source.within.as_deref()?;
            let parent = &parents[parents.binary_search_by(|group| (*group.primary.key).cmp(parent)).ok()?];
            let before = self.get(key).map(|found| &*found.group);
            Some(Arc::new(Group::within(key, Arc::clone(spec), parent, self.gate(key), before)))
        };
        plan.specs.iter().filter_map(group).collect()
    }

    /// A pause holds through a change, also when a catalog's source becomes a declared one.
    fn gate(&self, key: &str) -> Arc<Gate> {
        self.find(key).map(|found| Arc::clone(&found.member().gate)).unwrap_or_default()
    }

    fn member(&self, key: &str, spec: &Arc<Spec>) -> Result<Member, ConfigError> {
        let pool = match self.get(key).and_then(|found| found.member().own_pool()) {
            Some(pool) if pool.spec.connects_like(spec) => Arc::clone(pool),
            before => (self.servers.pool(key.into(), Arc::clone(spec), None, before.map(|pool| &**pool)))
                .map_err(|cause| ConfigError::invalid(cause).at(format_args!("source {}", quoted(key))))?,
        };
        Ok(Member::new(Arc::clone(spec), pool, self.gate(key)))
    }

    /// Whether `member`'s pool, or its borrower if it has one, is also in this table.
    fn shares_pool(&self, member: &Member) -> bool {
        self.get(&member.key).is_some_and(|found| match (&found.member().borrower, &member.borrower) {
            (None, None) => Arc::ptr_eq(&found.member().pool, &member.pool),
            (ours, theirs) => ours.as_ref().map(Arc::as_ptr) == theirs.as_ref().map(Arc::as_ptr),
        })
    }

    /// The keys that were added, changed or removed since `before`.
    pub(crate) fn differences(&self, before: &Self) -> Vec<String> {
        let differs =
            |member: &&Member| before.get(&member.key).is_none_or(|old| !old.member().spec.was_read_like(&member.spec));
        let removed = before.members().filter(|member| self.get(&member.key).is_none());
        self.members().filter(differs).chain(removed).map(|member| member.key.to_string()).collect()
    }

    /// The groups whose primary is new since `before`, and is to be connected at once.
    fn opened_since(&self, before: &Self) -> Vec<Arc<Group>> {
        let is_lazy = |group: &Arc<Group>| group.primary.spec.source.lazy;
        let is_opened = |group: &&Arc<Group>| {
            !is_lazy(group) && !group.parent.as_ref().is_some_and(is_lazy) && !before.shares_pool(&group.primary)
        };
        self.declared.groups.iter().filter(is_opened).cloned().collect()
    }

    /// Connects to each new primary, gives new replicas a moment to be found ready, and runs `on_open`.
    pub(crate) async fn connect(&self, before: &Self, on_open: Option<&OnOpen>) -> Result<(), ConfigError> {
        let check = |group: Arc<Group>| async move {
            match group.parent {
                // The hook checks it too.
                Some(_) if on_open.is_some() => Ok(()),
                Some(_) => group.check_tenancy().await.or_else(warn_if_unknown),
                None => group.primary.pool.check().await,
            }
        };
        let (within, others) = self.opened_since(before).into_iter().partition(|group| group.parent.is_some());
        // One at a time, the former need only one of their parent's connections.
        for (groups, at_once) in [(others, CHECKS_AT_ONCE), (within, 1)] {
            futures_util::stream::iter::<Vec<_>>(groups).map(check).buffered(at_once).try_collect::<()>().await?;
        }
        let probed = async {
            for group in self.declared.groups.iter().filter(|group| group.parent.is_none()) {
                group.monitor.settled().await;
            }
        };
        let _ = tokio::time::timeout(FIRST_PROBE_TIMEOUT, probed).await;
        if let Some(on_open) = on_open {
            for group in self.opened_since(before) {
                on_open.run(&group).await.or_else(warn_if_unknown)?;
            }
        }
        Ok(())
    }

    /// Gives the groups that are in use a moment to learn their functions, so that first queries can use replicas.
    pub(crate) async fn learn_functions(&self) {
        let groups = self
            .declared
            .groups
            .iter()
            .filter(|group| group.parent.is_none() && group.monitor.is_awake() && !group.primary.gate.is_shut());
        let learning = futures_util::stream::iter::<Vec<_>>(groups.cloned().collect())
            .for_each_concurrent(LOOK_UPS_AT_ONCE, |group: Arc<Group>| async move {
                group.functions.learn(&group.primary.pool).await
            });
        let _ = tokio::time::timeout(FIRST_PROBE_TIMEOUT, learning).await;
    }

    /// Lets writes go back to replaced primaries: those of every source, or of those that an operator
    /// has changed since `before` in more than their pool, login and timeout.
    pub(crate) fn reinstate_primaries(&self, before: Option<&Self>) {
        let essence = |source: &Source| Source {
            url: Source::new("").url,
            address: None,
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
        let groups = self.declared.groups.iter().cloned().chain(open);
        for group in groups.filter(|group| group.parent.is_none() && is_changed(&group.primary)) {
            Connector::of(&group.primary.pool).reinstate_all(if before.is_some() {
                Reinstatement::Source
            } else {
                Reinstatement::Address
            });
        }
    }

    /// Shuts the pools that `next` does not have. The future ends when they have drained.
    pub(crate) fn retire(&self, next: &Self, limit: Duration) -> impl Future<Output = ()> + use<> {
        let mut gone: Vec<Member> = self.members().filter(|member| !next.shares_pool(member)).cloned().collect();
        if let Some(catalog) = &self.catalog {
            let is_kept = next.catalog.as_ref().is_some_and(|next| Arc::ptr_eq(next, catalog));
            gone.extend(if is_kept { catalog.take(|key| next.get(key).is_some()) } else { catalog.close() });
        }
        let drains: Vec<_> = gone.iter().map(|member| member.retire(limit)).collect();
        // Queries that wait at the pause of a key that is gone are routed afresh.
        for member in gone.iter().filter(|member| next.get(&member.key).is_none()) {
            member.gate.set_shut(false);
        }
        async move { drop(futures_util::future::join_all(drains).await) }
    }
}

/// A tenant whose schema is still to be made holds up no change. Its queries fail until then.
fn warn_if_unknown(error: RouteError) -> Result<(), RouteError> {
    if error.kind() != RouteErrorKind::UnknownKey {
        return Err(error);
    }
    tracing::warn!("{}", error.message());
    Ok(())
}

/// Gives a group its monitor. What is known of its servers is not the monitor's, and so outlasts it.
fn monitor(group: &mut Group, before: Option<&Group>) {
    let is_same =
        |(new, old): (&Member, &Member)| Arc::ptr_eq(&new.pool, &old.pool) && new.spec.was_read_like(&old.spec);
    let is_unchanged = |before: &&Group| {
        before.replicas.len() == group.replicas.len() && group.members().zip(before.members()).all(is_same)
    };
    if let Some(before) = before.filter(is_unchanged) {
        (group.replicas, group.monitor) = (before.replicas.clone(), Arc::clone(&before.monitor));
    } else if !group.replicas.is_empty() {
        group.monitor_replicas();
        let is_lazy = |member: &Member| member.spec.source.lazy;
        if before.is_some_and(|before| before.monitor.is_awake())
            || !(is_lazy(&group.primary) || group.replicas.iter().all(is_lazy))
        {
            group.monitor.start();
        }
    }
}
