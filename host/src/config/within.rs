//! The rules for a source that is within another, its *parent*.

use std::collections::HashMap;

use super::{Address, Pooler, Source, Spec};
use crate::dialect::Dialect;
use crate::error::quoted;

pub(super) fn nested(parent: &str) -> String {
    format!("`within` names {}, which is itself within another source: name that one", quoted(parent))
}

/// Fails unless the connections of a primary and of its replicas can be shared among tenants.
pub(crate) fn check_parent<'a>(
    key: &'a str,
    parent: &'a Spec,
    replicas: impl IntoIterator<Item = (&'a str, &'a Spec)>,
) -> Result<(), String> {
    let (name, dialect) = (quoted(key), parent.address.dialect);
    if parent.source.within.is_some() {
        return Err(nested(key));
    } else if parent.is_replica() {
        return Err(format!("`within` names {name}, which is a replica"));
    } else if !matches!(dialect, Dialect::Postgres | Dialect::MySql) {
        return Err(format!("`within` is for PostgreSQL, MariaDB and MySQL, and {name} is {dialect}"));
    } else if parent.source.tenant.is_some() {
        return Err(format!("`within` names {name}, which belongs to a tenant"));
    }
    for (member, Spec { source, .. }) in std::iter::once((key, parent)).chain(replicas) {
        let fault = if !source.pool.reset {
            "has `pool.reset = false`, so what one tenant left on a connection would reach the next"
        } else if source.pooler == Some(Pooler::Transaction) {
            "is behind a pooler in transaction mode, where a tenant's settings would reach other clients"
        } else if source.adopted.is_some() {
            "is an adopted pool, where a tenant's settings would reach its other users"
        } else {
            continue;
        };
        let which = if member == key { "which".to_owned() } else { format!("whose replica {}", quoted(member)) };
        return Err(format!("`within` names {name}, {which} {fault}"));
    }
    Ok(())
}

impl Spec {
    /// `parent` has passed [`check_parent`]. The address says only where the data is: it is never connected to.
    pub(crate) fn within(source: Source, parent: &Self) -> Result<Self, String> {
        source.pool.check()?;
        let unusable = [
            ("url", !source.url.expose().is_empty() || source.is_from_sqlx()),
            ("username", source.username.is_some()),
            ("password", source.password.is_some()),
            ("on_connect", !source.setup_statements().is_empty()),
            ("replica_of", source.replica_of.is_some()),
            ("assume_lag", source.assume_lag.is_some()),
            ("follow_primary", source.follow_primary),
            ("pooler", source.pooler.is_some()),
            ("driver_log", source.driver_log),
            ("pool.min", source.pool.min > 0),
            ("pool.always_ping", source.pool.always_ping),
            ("pool.reset", !source.pool.reset),
        ];
        if let Some((key, _)) = unusable.into_iter().find(|(_, is_given)| *is_given) {
            return Err(format!("`{key}` cannot go with `within`, since the connections are another source's"));
        }
        let theirs = &parent.address;
        source.tenancy.check(theirs.dialect)?;
        if source.tenant.is_some() && source.tenancy.first_key().is_none() {
            return Err("it needs a `schema`, a `role` or `set`, or its tenant would share all rows with others".into());
        }
        let own_database = source.tenancy.schemas.first().filter(|_| theirs.dialect == Dialect::MySql);
        let address = Address {
            host: theirs.host.clone(),
            port: theirs.port,
            more_hosts: theirs.more_hosts.clone(),
            database: own_database.or(theirs.database.as_ref()).cloned(),
            username: theirs.username.clone(),
            ..Address::of(theirs.dialect)
        };
        Ok(Self { source, address, inherits_on_connect: false, other_hosts: Vec::new() })
    }
}

/// The declared tenants that are within a source, by all that sets each apart there.
#[derive(Default)]
pub(super) struct Tenants<'a>(HashMap<Distinction<'a>, &'a str>);

/// The parent, the schema where tables are made, the role, and the service's own settings.
type Distinction<'a> = (Option<&'a String>, Option<&'a String>, Option<&'a String>, Vec<(&'a str, &'a str)>);

impl<'a> Tenants<'a> {
    /// Fails if nothing sets it apart from another.
    pub(super) fn add(&mut self, key: &'a str, source: &'a Source) -> Result<(), String> {
        let Source { within, tenancy, tenant, .. } = source;
        let distinction =
            (within.as_ref(), tenancy.schemas.first(), tenancy.role.as_ref(), tenancy.custom_settings().collect());
        match tenant.as_ref().and_then(|_| self.0.insert(distinction, key)) {
            Some(other) => Err(format!("its `schema`, `role` and `set` do not keep it apart from {}", quoted(other))),
            None => Ok(()),
        }
    }
}
