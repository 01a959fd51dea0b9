//! The sources that the configuration names, by key.

use std::sync::Arc;

use compact_str::CompactString;
use foldhash::HashMap;

use super::group::{Group, Member};
use crate::config::check_parent;
use crate::error::quoted;

#[derive(Default)]
pub(crate) struct Declared {
    by_key: HashMap<CompactString, MemberRef>,
    /// In the order of their keys.
    pub(crate) groups: Vec<Arc<Group>>,
    pub(crate) default: Option<String>,
    /// Whether any group is within another.
    pub(crate) has_borrowers: bool,
    /// One more than that of the table before.
    pub(super) generation: u64,
}

impl Declared {
    pub(super) fn new(groups: Vec<Arc<Group>>, default: Option<String>, generation: u64) -> Self {
        let mut by_key = HashMap::default();
        for group in &groups {
            for (index, member) in group.own_members().enumerate() {
                by_key.insert((*member.key).into(), MemberRef::new(Arc::clone(group), index.checked_sub(1)));
            }
        }
        let has_borrowers = groups.iter().any(|group| group.parent.is_some());
        Self { by_key, groups, default, has_borrowers, generation }
    }

    #[inline]
    pub(crate) fn get(&self, key: &str) -> Option<&MemberRef> {
        self.by_key.get(key)
    }

    /// The group that a `within` names, or why it cannot be shared.
    pub(super) fn parent(&self, key: &str) -> Result<&Arc<Group>, String> {
        let found = self.get(key).ok_or_else(|| format!("`within` names {}, which is not a source", quoted(key)))?;
        let replicas = found.group.replicas.iter().map(|replica| (&*replica.key, &*replica.spec));
        check_parent(key, &found.member().spec, replicas).map(|()| &found.group)
    }

    pub(crate) fn members(&self) -> impl Iterator<Item = &Member> {
        self.groups.iter().flat_map(|group| group.own_members())
    }
}

/// One member of a group. It has its own copy of what a decision asks first, since with thousands
/// of sources each pointer that is followed is a cache miss.
#[derive(Clone)]
pub(crate) struct MemberRef {
    pub(crate) group: Arc<Group>,
    /// Its index among the replicas, or nothing for the primary.
    pub(crate) replica: Option<usize>,
    tenant: Option<CompactString>,
    has_replicas: bool,
}

impl MemberRef {
    fn new(group: Arc<Group>, replica: Option<usize>) -> Self {
        let tenant = group.primary.tenant().map(CompactString::from);
        let has_replicas = replica.is_none() && !group.replicas.is_empty();
        Self { group, replica, tenant, has_replicas }
    }

    pub(crate) fn primary_of(group: Arc<Group>) -> Self {
        Self::new(group, None)
    }

    /// The member of `group` that has this key, or else its primary.
    pub(crate) fn named(group: Arc<Group>, key: &str) -> Self {
        let replica = group.replicas.iter().position(|replica| *replica.key == *key);
        Self::new(group, replica)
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

    /// Whether its group has replicas.
    #[inline]
    pub(crate) fn is_replicated(&self) -> bool {
        self.has_replicas || self.replica.is_some()
    }

    pub(crate) fn member(&self) -> &Member {
        self.group.member(self.replica)
    }
}
