//! A catalog's sources that are within a declared one.

use std::sync::Arc;
use std::time::Duration;

use super::lookup::{Definition, NoSource, Placement, wrong};
use super::{OpenCatalog, OpenSource, Resolved};
use crate::clock::Moment;
use crate::config::{Source, Spec};
use crate::error::{RouteError, RouteErrorKind};
use crate::pool::Gate;
use crate::source::{Declared, Group, OnOpen};

/// Where a key is, as seen from one parent.
pub(crate) enum Whereabouts {
    Within(Arc<Group>),
    Elsewhere,
    Unknown,
}

impl Whereabouts {
    pub(crate) fn of(found: Option<Arc<Group>>, parent: &str) -> Self {
        found.map_or(Self::Unknown, |group| if group.is_within(parent) { Self::Within(group) } else { Self::Elsewhere })
    }
}

impl OpenCatalog {
    /// The group that `key` has within `parent`. A key that is elsewhere is looked up and not opened,
    /// so that the state of its own database makes no difference.
    pub(crate) async fn find_within(
        self: &Arc<Self>,
        key: &str,
        parent: &str,
        declared: &Arc<Declared>,
        on_open: Option<&OnOpen>,
        drain: Duration,
    ) -> Result<Whereabouts, RouteError> {
        let fresh = self.fresh(key, declared);
        if fresh.is_none()
            && !self.peek(key).is_some_and(|group| group.is_within(parent))
            && !self.is_known_to_be_missing(key)
        {
            let last = self.parents.get(key);
            let theirs = match last.clone().filter(|(when, _)| when.is_within(self.config.refresh)) {
                Some((_, theirs)) => theirs,
                None => match self.look_up_parent(key, declared).await {
                    Ok(theirs) => theirs,
                    Err(NoSource::Unknown) => return Ok(Whereabouts::Unknown),
                    Err(NoSource::Unanswered(error)) => last.ok_or(error)?.1,
                    Err(NoSource::Refused(error)) => return Err(error),
                },
            };
            if theirs.as_deref() != Some(parent) {
                return Ok(Whereabouts::Elsewhere);
            }
        }
        let found = if fresh.is_some() { fresh } else { self.resolve(key, declared, on_open, drain).await? };
        Ok(Whereabouts::of(found, parent))
    }

    async fn look_up_parent(&self, key: &str, declared: &Declared) -> Result<Option<Arc<str>>, NoSource> {
        let parent = match self.look_up_in_time(key, declared, self.config.prototype.pool.acquire_timeout).await {
            Ok(found) => match found.placement {
                Placement::Within(parent) => Some(Arc::clone(&parent.primary.key)),
                Placement::Own { .. } => None,
            },
            Err(cause) => {
                if matches!(cause, NoSource::Unknown) {
                    self.misses.insert(key.into(), Moment::now());
                }
                return Err(cause);
            }
        };
        self.parents.insert(key.into(), (Moment::now(), parent.clone()));
        Ok(parent)
    }

    /// Checks a source that is within another against that one, and against the other declared sources.
    pub(super) fn place_within<'d>(
        &self,
        key: &str,
        source: Source,
        declared: &'d Declared,
    ) -> Result<(Spec, &'d Arc<Group>), RouteError> {
        let wrong = |cause: String| wrong(key, &cause);
        let parent = self.parent(source.within.as_deref().unwrap_or_default(), declared).map_err(wrong)?;
        let tenant = (!self.config.shared).then(|| key.to_owned());
        let spec = Spec::within(Source { tenant, ..source }, &parent.primary.spec).map_err(wrong)?;
        self.reserved.check_declared(key, &self.config.keyed_parts(key), parent, declared)?;
        Ok((spec, parent))
    }

    pub(super) fn parent<'d>(&self, key: &str, declared: &'d Declared) -> Result<&'d Arc<Group>, String> {
        if !self.config.may_borrow() {
            return Err("it is `within` another, and the catalog has no `within`, `schema`, `role` or `set`".into());
        }
        declared.parent(key)
    }

    pub(super) async fn open_within(
        &self,
        key: &str,
        spec: Spec,
        parent: &Arc<Group>,
        gate: Arc<Gate>,
        on_open: Option<&OnOpen>,
    ) -> Resolved {
        self.reserved.check_parent(key, &self.config.keyed_parts(key), &parent.primary.pool).await?;
        let group = Arc::new(Group::within(key, Arc::new(spec), parent, gate, None));
        // While the parent is paused or being replaced, `on_open` is left to the first query that gets through.
        let opened = match (on_open, parent.primary.gate.enter()) {
            (Some(on_open), Some(_pass)) => on_open.run(&group).await,
            (Some(_), None) => Ok(()),
            (None, _) => group.check_tenancy().await,
        };
        match opened {
            // With only a template, the database itself is the record of who exists.
            Err(error) if error.kind() == RouteErrorKind::UnknownKey && !self.config.has_look_up() => Ok(None),
            Err(error) if !parent.primary.is_retired() => Err(error),
            _ => Ok(Some(group)),
        }
    }

    /// As [`Group::audit_tenancy`], for its keys in general.
    #[cfg(feature = "internals")]
    pub(crate) async fn audit_tenancy(&self, declared: &Declared) -> Result<Vec<String>, RouteError> {
        /// How many of the keys that `list` gives are tried, in search of one that is within a source.
        const SAMPLE: usize = 16;

        let sample = match (&self.config.prototype.within, self.config.tenancy_of_any_key()) {
            (Some(parent), Some(tenancy)) => {
                let source = Source { tenancy, ..Source::within(parent) };
                let parent = self.parent(parent, declared).map_err(|cause| wrong("", &cause))?;
                let spec = Spec::within(source, &parent.primary.spec).map_err(|cause| wrong("", &cause))?;
                Some(("{key}".to_owned(), spec, Arc::clone(parent)))
            }
            _ if self.config.may_borrow() => {
                let mut found = None;
                for key in self.keys(declared).await?.into_iter().take(SAMPLE) {
                    if let Ok(Definition { spec, placement: Placement::Within(parent) }) =
                        self.look_up(&key, declared).await
                    {
                        found = Some((key, spec, parent));
                        break;
                    }
                }
                found
            }
            _ => None,
        };
        let Some((key, spec, parent)) = sample else { return Ok(Vec::new()) };
        Group::within(&key, Arc::new(spec), &parent, Arc::default(), None).audit_tenancy().await
    }

    /// Gives an open source the parent that a newer table has. If it cannot have that one, it is retired.
    pub(super) fn follow_parent(&self, entry: &OpenSource, declared: &Declared) {
        let old = entry.group();
        if old.parent.is_none() || old.primary.is_retired() || !entry.is_older_than(declared) {
            return;
        }
        let (primary, _turn) = (&old.primary, crate::sync::lock(&self.following));
        match self.place_within(&primary.key, primary.spec.source.clone(), declared) {
            _ if !entry.is_older_than(declared) => {}
            Ok((spec, parent)) if old.borrows_like(&spec, parent) => {
                let group = Group::within(&primary.key, Arc::new(spec), parent, Arc::clone(&primary.gate), Some(&old));
                entry.follow(group, declared);
            }
            // It is looked up afresh when it is resumed.
            _ if primary.gate.is_shut() => {}
            _ => primary.borrower.iter().for_each(|borrower| borrower.retire()),
        }
    }
}
