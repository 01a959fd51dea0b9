//! Opens the source that a look-up has found: connects, checks what it reached, and runs `on_open`.

use std::sync::Arc;
use std::time::Duration;

use super::isolation::KeyTarget;
use super::lookup::{Definition, Placement};
use super::row::Row;
use super::{OpenCatalog, OpenSource, REPLICA_SUFFIX, Resolved};
use crate::config::{KeyedParts, Source, Spec};
use crate::engine::Failure;
use crate::error::{RouteError, RouteErrorKind, quoted};
use crate::pool::{Gate, Lease, Pool};
use crate::source::{Declared, Group, Member, OnOpen};
use crate::statement::{Access, StateChange};

impl OpenCatalog {
    /// `before` is the source that the key had until now.
    pub(super) async fn open(
        &self,
        key: &Arc<str>,
        Definition { spec, placement }: Definition,
        before: Option<&Group>,
        declared: &Declared,
        on_open: Option<&OnOpen>,
    ) -> Result<Option<OpenSource>, RouteError> {
        let gate = before.map(|before| Arc::clone(&before.primary.gate)).unwrap_or_default();
        let opened = match placement {
            Placement::Within(parent) => {
                let group = self.open_within(key, spec, &parent, gate, on_open).await?;
                group.map(|group| OpenSource::new(group, None, declared))
            }
            Placement::Own { keyed, replica } => {
                let mut group = self.group_with_pools(key, spec, replica, gate, before)?;
                group.monitor_replicas();
                self.connect(Arc::new(group), keyed, declared, on_open).await?
            }
        };
        // A tenant that has moved may just have had its data copied by another program, and replicas may lack it.
        opened.iter().filter(|_| before.is_some()).for_each(|opened| opened.group().note_change());
        Ok(opened)
    }

    /// A stand-in for the source that `key` would have, for an offline table.
    pub(crate) fn stand_in(&self, key: &str, declared: &Declared) -> Resolved {
        let config = &self.config;
        let Definition { spec, placement } = match &config.query {
            _ if config.prototype.within.is_some() && config.resolver.is_none() => {
                self.define_row(key, Row::default(), declared)?
            }
            None if config.has_template() => self.define_row(key, Row::default(), declared)?,
            query => {
                let asked = query.as_ref().and_then(|(source, _)| declared.get(source));
                let source =
                    asked.map_or_else(|| Source::new("sqlite::memory:"), |found| found.member().spec.source.clone());
                self.define(key, source, None, None, declared)?
            }
        };
        Ok(Some(Arc::new(match placement {
            Placement::Within(parent) => Group::within(key, Arc::new(spec), &parent, Arc::default(), None),
            Placement::Own { replica, .. } => {
                let mut group = self.group_with_pools(&key.into(), spec, replica, Arc::default(), None)?;
                group.assume_ready();
                group
            }
        })))
    }

    /// It connects to nothing yet.
    fn group_with_pools(
        &self,
        key: &Arc<str>,
        spec: Spec,
        replica: Option<Box<Spec>>,
        gate: Arc<Gate>,
        before: Option<&Group>,
    ) -> Result<Group, RouteError> {
        let replica_gate = before.and_then(|before| before.own_members().nth(1)).map(|old| Arc::clone(&old.gate));
        let before = before.filter(|before| !before.primary.is_retired()).and_then(|before| before.primary.own_pool());
        let member = |pool: Arc<Pool>, gate| Member::new(Arc::clone(&pool.spec), pool, gate);
        let mut group = Group::of_one(member(self.pool(key, spec, before.map(Arc::as_ref))?, gate));
        if let Some(replica) = replica {
            let pool = self.pool(&format!("{key}{REPLICA_SUFFIX}").into(), *replica, None)?;
            (group.replicas, group.changed) =
                (vec![member(pool, replica_gate.unwrap_or_default())], Some(Arc::default()));
        }
        Ok(group)
    }

    async fn connect(
        &self,
        group: Arc<Group>,
        keyed: Option<KeyedParts>,
        declared: &Declared,
        on_open: Option<&OnOpen>,
    ) -> Result<Option<OpenSource>, RouteError> {
        let Member { key, pool, .. } = &group.primary;
        let lease = match Lease::acquire(pool, pool.enter_anyway()).await {
            Ok(lease) => lease,
            // With only a template, the database itself is the record of who exists.
            Err(cause) if cause.failure == Some(Failure::NoSuchDatabase) && !self.config.has_look_up() => {
                return Ok(None);
            }
            Err(cause) => return Err(cause.error),
        };
        let target = match keyed {
            Some(keyed) => Some(Arc::new(key_target(pool, lease, keyed).await?)),
            None => {
                drop(lease);
                None
            }
        };
        if let Some(target) = &target {
            self.isolation.check(pool, target, declared).await?;
            if let Some(schema) = missing_schema(target)
                && !self.let_hook_create(schema, &target.parts, pool, on_open).await?
            {
                let message = format!("source {}: its schema does not exist, or its login may not use it", quoted(key));
                return if self.config.has_look_up() {
                    Err(RouteErrorKind::Unavailable.because(message))
                } else {
                    Ok(None)
                };
            }
        }
        pool.last_used.touch();
        if let Some(on_open) = on_open {
            on_open.run(&group).await?;
        }
        Ok(Some(OpenSource::new(group, target, declared)))
    }

    fn pool(&self, key: &Arc<str>, spec: Spec, before: Option<&Pool>) -> Result<Arc<Pool>, RouteError> {
        (self.servers.pool(Arc::clone(key), Arc::new(spec), Some(Arc::clone(&self.budget)), before))
            .map_err(|cause| RouteErrorKind::Unavailable.because(format!("source {}: {cause}", quoted(key))))
    }

    /// Runs the service's hook, and returns whether the schema then exists. The hook has only that
    /// schema on its path, or it would migrate the next one in its place.
    async fn let_hook_create(
        &self,
        schema: &str,
        keyed: &KeyedParts,
        pool: &Arc<Pool>,
        on_open: Option<&OnOpen>,
    ) -> Result<bool, RouteError> {
        let Some((on_open, sql)) = on_open.zip(pool.engine().use_only_schema(schema)) else { return Ok(false) };
        let mut spec = Spec::clone(&pool.spec);
        spec.source = spec.source.on_connect(sql);
        let narrow = self.pool(&pool.key, spec, Some(pool))?;
        let member = Member::new(Arc::clone(&narrow.spec), Arc::clone(&narrow), Arc::default());
        let outcome = on_open.run(&Arc::new(Group::of_one(member))).await;
        narrow.retire(Duration::from_secs(1)).await;
        let lease = Lease::acquire(pool, pool.enter_anyway()).await?;
        match missing_schema(&key_target(pool, lease, keyed.clone()).await?) {
            // It may have failed after that, for want of the rest of the path. It is about to run again.
            None => Ok(true),
            Some(_) => outcome.map(|()| false),
        }
    }
}

/// Asks on a connection of the pool, so that it counts against the catalog's budget.
async fn key_target(pool: &Pool, mut lease: Lease, parts: KeyedParts) -> Result<KeyTarget, RouteError> {
    let mut connection = lease.start(Access::Read, StateChange::None).map_err(|error| pool.unreachable(&error))?;
    let identity = pool.identify_on(&mut *connection, &parts.setting_names()).await?;
    connection.finish();
    Ok(KeyTarget::new(parts, identity))
}

/// The key's own schema, if the server would pass over it to the next one on the path.
fn missing_schema(KeyTarget { parts, identity, .. }: &KeyTarget) -> Option<&String> {
    parts
        .schemas
        .first()
        .filter(|schema| identity.as_ref().is_some_and(|identity| !identity.usable_schemas.contains(schema)))
}
