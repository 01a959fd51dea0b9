//! The schemas, roles and settings that a catalog's key may not take within a parent, since they are another's.

use std::collections::HashSet;
use std::sync::{Arc, Mutex, Weak};

use super::isolation::refuse;
use crate::config::{Spec, Tenancy, schemas_in};
use crate::error::RouteError;
use crate::pool::{Lease, Pool};
use crate::source::{Declared, Group};
use crate::statement::{Access, StateChange};
use crate::sync::lock;

#[derive(PartialEq, Eq, Hash)]
enum Name {
    Schema(String),
    Role(String),
    Setting(String, String),
}

type Names = Arc<HashSet<Name>>;

/// Each parent's are worked out once.
#[derive(Default)]
pub(super) struct Reserved {
    /// What the declared sources name in its database.
    declared: Mutex<Vec<(Weak<Group>, Names)>>,
    /// Its own search path and login, which its server may have set.
    own: Mutex<Vec<(Weak<Pool>, Names)>>,
}

impl Reserved {
    /// `keyed` has the parts that `key` has a hand in.
    pub(super) fn check_declared(
        &self,
        key: &str,
        keyed: &Tenancy,
        parent: &Arc<Group>,
        declared: &Declared,
    ) -> Result<(), RouteError> {
        let reserved = find(&self.declared, parent).unwrap_or_else(|| {
            let names = declared.members().flat_map(|member| names_beside(&member.spec, parent));
            keep(&self.declared, parent, names.collect())
        });
        check(key, keyed, &reserved)
    }

    pub(super) async fn check_parent(&self, key: &str, keyed: &Tenancy, pool: &Arc<Pool>) -> Result<(), RouteError> {
        if keyed.schemas.is_empty() && keyed.role.is_none() {
            return Ok(());
        }
        let reserved = match find(&self.own, pool) {
            Some(reserved) => reserved,
            None => keep(&self.own, pool, ask(pool).await?),
        };
        check(key, keyed, &reserved)
    }

    pub(super) fn forget(&self) {
        lock(&self.own).clear();
    }
}

fn check(key: &str, keyed: &Tenancy, reserved: &HashSet<Name>) -> Result<(), RouteError> {
    match names_in(keyed).any(|name| reserved.contains(&name)) {
        true => Err(refuse(key, "it would reach the data of a declared source")),
        false => Ok(()),
    }
}

fn find<T>(cache: &Mutex<Vec<(Weak<T>, Names)>>, owner: &Arc<T>) -> Option<Names> {
    lock(cache).iter().find(|(other, _)| other.as_ptr() == Arc::as_ptr(owner)).map(|(_, names)| Arc::clone(names))
}

fn keep<T>(cache: &Mutex<Vec<(Weak<T>, Names)>>, owner: &Arc<T>, names: HashSet<Name>) -> Names {
    let mut cache = lock(cache);
    cache.retain(|(other, _)| other.strong_count() > 0 && other.as_ptr() != Arc::as_ptr(owner));
    Arc::clone(&cache.push_mut((Arc::downgrade(owner), Arc::new(names))).1)
}

fn names_in(tenancy: &Tenancy) -> impl Iterator<Item = Name> {
    let schemas = tenancy.schemas.iter().cloned().map(Name::Schema);
    let settings = tenancy.custom_settings().map(|(name, value)| Name::Setting(name.into(), value.into()));
    schemas.chain(tenancy.role.clone().map(Name::Role)).chain(settings)
}

/// What a declared source names, if a connection of `parent` could reach it.
fn names_beside(spec: &Spec, parent: &Group) -> Vec<Name> {
    let (address, pool) = (&spec.address, &parent.primary.pool);
    if pool.engine().quirks().can_switch_database {
        let database = address.database.clone().filter(|_| address.is_same_server(&pool.spec.address));
        return Vec::from_iter(database.map(Name::Schema));
    } else if !address.is_same_server(&pool.spec.address) || address.database != pool.spec.address.database {
        return Vec::new();
    }
    let mut names = Vec::from_iter(names_in(&spec.source.tenancy).chain(address.username.clone().map(Name::Role)));
    for (name, value) in address.settings() {
        match &*name {
            "search_path" => names.extend(schemas_in(&value).into_iter().map(Name::Schema)),
            "role" => names.push(Name::Role(value)),
            _ => names.push(Name::Setting(name, value)),
        }
    }
    names
}

async fn ask(pool: &Arc<Pool>) -> Result<HashSet<Name>, RouteError> {
    let mut lease = Lease::acquire(pool, pool.enter_anyway()).await?;
    let mut connection = lease.start(Access::Read, StateChange::None).map_err(|error| pool.unreachable(&error))?;
    let identity = pool.identify_on(&mut *connection, &[]).await?.unwrap_or_default();
    connection.finish();
    let database = pool.engine().quirks().can_switch_database.then_some(identity.database);
    let schemas = identity.search_path.into_iter().chain(database).map(Name::Schema);
    Ok(schemas.chain(identity.logins.into_iter().map(Name::Role)).collect())
}
