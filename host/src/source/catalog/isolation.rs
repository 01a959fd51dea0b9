//! Asks the server what a key from a template has reached, and refuses the key if another could reach it too.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use futures_util::future::{BoxFuture, Shared};
use futures_util::{FutureExt, StreamExt};

use crate::clock::Moment;
use crate::config::{Address, KeyedParts, Secret, Spec};
use crate::engine::Identity;
use crate::error::{RouteError, RouteErrorKind, quoted};
use crate::pool::Pool;
use crate::source::{Declared, Member};
use crate::sync::{join, lock};

/// How long a declared source's answer serves, so that a burst of new tenants asks it once.
const ANSWER_KEPT_FOR: Duration = Duration::from_secs(1);
const ASKED_AT_ONCE: usize = 16;

type PendingIdentity = Shared<BoxFuture<'static, (Moment, Result<Option<Identity>, RouteError>)>>;

#[derive(Default)]
pub(super) struct Isolation {
    /// What declared sources have lately said that they reach.
    identities: Mutex<Vec<(Weak<Pool>, PendingIdentity)>>,
    /// Where a name that may be an alias sets keys apart: the source that is open on each server and database.
    servers: Mutex<HashMap<(String, String), Weak<Pool>>>,
}

/// What a key's source reached when it opened.
pub(super) struct KeyTarget {
    pub(super) parts: KeyedParts,
    pub(super) identity: Option<Identity>,
    /// The generation of the last table whose sources it was found apart from.
    checked: AtomicU64,
}

impl KeyTarget {
    pub(super) fn new(parts: KeyedParts, identity: Option<Identity>) -> Self {
        Self { parts, identity, checked: AtomicU64::new(0) }
    }

    pub(super) fn is_checked(&self, declared: &Declared) -> bool {
        self.checked.load(Relaxed) >= declared.generation
    }
}

pub(super) fn refuse(key: &str, cause: &str) -> RouteError {
    RouteErrorKind::Forbidden.because(format!("the key {} is refused: {cause}", quoted(key)))
}

fn reaches(key: &str, other: &Member) -> RouteError {
    let whose = if other.tenant().is_some() { "another tenant" } else { "a declared source" };
    refuse(key, &format!("it would reach the data of {whose}"))
}

/// The part of the check that needs no connection, and so is made before a file is created.
pub(super) fn check_address(
    key: &str,
    address: &Address,
    parts: &KeyedParts,
    declared: &Declared,
) -> Result<(), RouteError> {
    let mut same = declared.members().filter(|member| member.spec.address.is_same_database(address));
    same.next().filter(|_| !parts.shares_database()).map_or(Ok(()), |member| Err(reaches(key, member)))
}

impl Isolation {
    /// Checks what the source of `pool` has reached, against its key and against the declared sources.
    pub(super) async fn check(
        &self,
        pool: &Arc<Pool>,
        target: &KeyTarget,
        declared: &Declared,
    ) -> Result<(), RouteError> {
        match &target.identity {
            Some(identity) => self.check_identity(pool, identity, &target.parts, declared).await?,
            None => check_file(pool, declared)?,
        }
        target.checked.fetch_max(declared.generation, Relaxed);
        Ok(())
    }

    async fn check_identity(
        &self,
        pool: &Arc<Pool>,
        identity: &Identity,
        parts: &KeyedParts,
        declared: &Declared,
    ) -> Result<(), RouteError> {
        check_parts(pool, identity, parts).map_err(|cause| refuse(&pool.key, cause))?;
        let candidates: Vec<Member> =
            declared.members().filter(|member| may_share_database(member, pool, identity)).cloned().collect();
        let check = |member: Member| async move { self.check_apart(&member, pool, identity, parts).await };
        let mut checks = futures_util::stream::iter(candidates).map(check).buffer_unordered(ASKED_AT_ONCE);
        while checks.next().await.transpose()?.is_some() {}
        let is_apart_by_name = parts.shares_database() || (parts.has_database && is_where_named(&pool.spec, identity));
        if is_apart_by_name { Ok(()) } else { self.claim_database(pool, identity) }
    }

    async fn check_apart(
        &self,
        other: &Member,
        pool: &Pool,
        ours: &Identity,
        parts: &KeyedParts,
    ) -> Result<(), RouteError> {
        let is_same_address = other.spec.address.is_same_server(&pool.spec.address);
        let theirs = match self.ask(&other.pool, parts).await {
            Ok(Some(theirs)) => theirs.within(&other.spec),
            // In doubt, refuse. A replica that cannot be asked is no doubt, since its primary is asked too.
            Err(error) if is_same_address && !other.spec.is_replica() => {
                return Err(
                    error.at(format_args!("the key {} cannot be told from a declared source", quoted(&pool.key)))
                );
            }
            _ => return Ok(()),
        };
        // By way of `$user`, a login has a schema too.
        let mut own_schemas =
            ours.search_path.iter().filter(|name| parts.schemas.contains(name) || parts.logins.contains(name));
        let overlaps = !parts.shares_database()
            || own_schemas.any(|schema| theirs.search_path.contains(schema))
            || parts.logins.iter().any(|login| theirs.has_login(login))
            || parts.settings.iter().any(|(name, value)| theirs.settings.get(name) == Some(value));
        match overlaps && ours.is_in(&theirs.database) && (is_same_address || theirs.server == ours.server) {
            true => Err(reaches(&pool.key, other)),
            false => Ok(()),
        }
    }

    async fn ask(&self, pool: &Arc<Pool>, parts: &KeyedParts) -> Result<Option<Identity>, RouteError> {
        let answer = {
            let mut identities = lock(&self.identities);
            identities.retain(|(_, answer)| answer.peek().is_none_or(|(when, _)| when.elapsed() < ANSWER_KEPT_FOR));
            match identities.iter().find(|(asked, _)| asked.as_ptr() == Arc::as_ptr(pool)) {
                Some((_, answer)) => answer.clone(),
                None => {
                    let (asked, settings) = (Arc::clone(pool), parts.setting_names());
                    let task = tokio::spawn(async move {
                        let identity = asked.identify(&settings).await;
                        (Moment::now(), identity)
                    });
                    let answer = join(task).boxed().shared();
                    identities.push((Arc::downgrade(pool), answer.clone()));
                    answer
                }
            }
        };
        answer.await.1
    }

    /// Two names can lead to one database, as under a wildcard in DNS or in a pooler. The first key to arrive keeps it.
    fn claim_database(&self, pool: &Arc<Pool>, identity: &Identity) -> Result<(), RouteError> {
        let mut servers = lock(&self.servers);
        servers.retain(|_, held| held.upgrade().is_some_and(|held| !held.is_retired() && held.key != pool.key));
        match servers.entry((identity.server.clone(), identity.database.clone())).or_insert(Arc::downgrade(pool)) {
            holder if holder.ptr_eq(&Arc::downgrade(pool)) => Ok(()),
            _ => Err(refuse(&pool.key, "it leads to the database of another key")),
        }
    }
}

/// Fails unless the server has taken each of the key's parts as it was written.
fn check_parts(pool: &Pool, identity: &Identity, parts: &KeyedParts) -> Result<(), &'static str> {
    Err(if parts.has_database && identity.ignores_case && pool.key.contains(|c: char| c.is_ascii_uppercase()) {
        "it must be in lower case, since this server's database names ignore case"
    } else if parts.has_database && !is_where_named(&pool.spec, identity) && may_switch_to(pool, identity) {
        "`on_connect` leaves its database for another"
    } else if !parts.logins.iter().all(|login| identity.has_login(login)) {
        "the server takes its login for another"
    } else if !parts.schemas.iter().all(|schema| identity.search_path.contains(schema)) {
        "its schema is not on the search path, which `on_connect` or a pooler has replaced"
    } else if parts.settings != identity.settings {
        "its setting has another value, which `on_connect` or a pooler has put there"
    } else {
        return Ok(());
    })
}

fn is_where_named(spec: &Spec, identity: &Identity) -> bool {
    spec.address.database.as_ref().is_some_and(|name| identity.is_in(name))
}

/// Whether `on_connect` could take a connection to the database of `identity`, as MySQL's `USE` does.
fn may_switch_to(pool: &Pool, identity: &Identity) -> bool {
    let names_it = |sql: &Secret| sql.expose().to_lowercase().contains(&identity.database.to_lowercase());
    pool.engine().quirks().can_switch_database && pool.spec.source.setup_statements().iter().any(names_it)
}

/// Whether `other` names a database of the same name, so that its server has to be asked.
fn may_share_database(other: &Member, pool: &Pool, identity: &Identity) -> bool {
    let (theirs, ours) = (&other.spec.address, &pool.spec.address);
    let named = theirs.database.as_ref().or(theirs.username.as_ref());
    let is_named = named.is_some_and(|name| identity.is_in(name) || Some(name) == ours.database.as_ref());
    theirs.dialect == ours.dialect
        && (is_named || may_switch_to(&other.pool, identity))
        && (!other.spec.is_replica() || theirs.is_same_server(ours))
}

/// Where there is no server, the file system is asked. It may ignore case, and have links.
fn check_file(pool: &Pool, declared: &Declared) -> Result<(), RouteError> {
    let file = |pool: &Pool| pool.spec.address.database.clone().filter(|_| pool.engine().quirks().is_file);
    let (key, Some(path)) = (&*pool.key, file(pool)) else { return Ok(()) };
    let is_ours = |other: &str| crate::files::is_same(path.as_ref(), other.as_ref());
    let folded = path.replace(key, &key.to_ascii_lowercase());
    if folded != path && is_ours(&folded) {
        return Err(refuse(key, "it must be in lower case, since its file is also that of the key in lower case"));
    }
    let mut same = declared.members().filter(|member| file(&member.pool).is_some_and(|other| is_ours(&other)));
    same.next().map_or(Ok(()), |member| Err(reaches(key, member)))
}
