//! Opens the source that a look-up has found: connects, checks where it landed, and runs the hook.

use std::sync::Arc;
use std::time::Duration;

use super::isolation::Landing;
use super::lookup::Definition;
use super::{Entry, OpenCatalog, Opener};
use crate::config::{KeyedParts, Spec};
use crate::engine::Failure;
use crate::error::{RouteError, RouteErrorKind, quoted};
use crate::pool::{Care, Lease, Pool};
use crate::source::{Group, Member, Table};

impl OpenCatalog {
    pub(super) async fn open(
        &self,
        key: &Arc<str>,
        Definition { spec, keyed }: Definition,
        before: Option<&Group>,
        table: &Table,
        opener: Option<Opener>,
    ) -> Result<Option<Entry>, RouteError> {
        let pool = self.pool(key, spec)?;
        let lease = match pool.lease(pool.gate.enter_anyway()).await {
            Ok(lease) => lease,
            // With only a template, the database itself is the record of who exists.
            Err(cause) if cause.failure == Some(Failure::NoSuchDatabase) && !self.config.has_look_up() => {
                return Ok(None);
            }
            Err(cause) => return Err(cause.error),
        };
        let landing = match keyed {
            Some(keyed) => Some(Arc::new(land(&pool, lease, keyed).await?)),
            None => {
                drop(lease);
                None
            }
        };
        if let Some(landing) = &landing {
            self.isolation.check(&pool, landing, table).await?;
            if let Some(schema) = missing_schema(landing)
                && !self.let_hook_create(schema, &landing.parts, &pool, opener.as_ref()).await?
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
        let gate = before.map(|before| Arc::clone(&before.primary.gate)).unwrap_or_default();
        let group = Arc::new(Group::of_one(Member::new(Arc::clone(&pool.spec), pool, gate)));
        if let Some(opener) = opener {
            opener(Arc::clone(&group)).await?;
        }
        Ok(Some(Entry::new(group, landing)))
    }

    fn pool(&self, key: &Arc<str>, spec: Spec) -> Result<Arc<Pool>, RouteError> {
        Pool::within(Some(Arc::clone(&self.budget)), Arc::clone(key), Arc::new(spec))
            .map_err(|cause| RouteErrorKind::Unavailable.because(format!("source {}: {cause}", quoted(key))))
    }

    /// Runs the service's hook, and returns whether the schema then exists. The hook has only that
    /// schema on its path, or it would migrate the next one in its place.
    async fn let_hook_create(
        &self,
        schema: &str,
        keyed: &KeyedParts,
        pool: &Arc<Pool>,
        opener: Option<&Opener>,
    ) -> Result<bool, RouteError> {
        let Some(opener) = opener else { return Ok(false) };
        let mut spec = Spec::clone(&pool.spec);
        spec.source = spec.source.on_connect(format!("SET search_path = \"{}\"", schema.replace('"', "\"\"")));
        let narrow = self.pool(&pool.key, spec)?;
        let member = Member::new(Arc::clone(&narrow.spec), Arc::clone(&narrow), Arc::default());
        let outcome = opener(Arc::new(Group::of_one(member))).await;
        narrow.retire(Duration::from_secs(1)).await;
        let lease = pool.lease(pool.gate.enter_anyway()).await.map_err(|cause| cause.error)?;
        match missing_schema(&land(pool, lease, keyed.clone()).await?) {
            // It may have failed after that, for want of the rest of the path. It is about to run again.
            None => Ok(true),
            Some(_) => outcome.map(|()| false),
        }
    }
}

/// Asks on a connection of the pool, so that it counts against the catalog's budget.
async fn land(pool: &Pool, mut lease: Lease, parts: KeyedParts) -> Result<Landing, RouteError> {
    lease.care = Care::Ping;
    let connection = lease.connection().map_err(|error| pool.unreachable(&error).error)?;
    let place = pool.place_of(connection, &parts.setting_names()).await?;
    lease.care = Care::None;
    Ok(Landing::new(parts, place))
}

/// The key's own schema, if the server would pass over it to the next one on the path.
fn missing_schema(Landing { parts, place, .. }: &Landing) -> Option<&String> {
    parts.schemas.first().filter(|schema| place.as_ref().is_some_and(|place| !place.usable_schemas.contains(schema)))
}
