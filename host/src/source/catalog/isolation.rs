//! Asks the server where a key from a template has landed, and refuses it if another could land there too.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use futures_util::future::{BoxFuture, Shared};
use futures_util::{FutureExt, StreamExt};

use crate::clock::Moment;
use crate::config::{Address, KeyedParts, Secret, Spec};
use crate::dialect::Dialect;
use crate::engine::Place;
use crate::error::{RouteError, RouteErrorKind, quoted};
use crate::pool::Pool;
use crate::source::{Member, Table};
use crate::sync::{join, lock};

/// How long a declared source's answer serves, so that a burst of new tenants asks it once.
const ANSWER_KEPT_FOR: Duration = Duration::from_secs(1);
const ASKED_AT_ONCE: usize = 16;

type Answer = Shared<BoxFuture<'static, (Moment, Result<Option<Place>, RouteError>)>>;

#[derive(Default)]
pub(super) struct Isolation {
    /// Where declared sources have lately said that they are.
    declared: Mutex<Vec<(Weak<Pool>, Answer)>>,
    /// Where a name that may be an alias sets keys apart: the source that is open on each server and database.
    servers: Mutex<HashMap<(String, String), Weak<Pool>>>,
}

/// Where a key's source landed when it opened.
pub(super) struct Landing {
    pub(super) parts: KeyedParts,
    pub(super) place: Option<Place>,
    /// The generation of the last table whose sources it was found apart from.
    checked: AtomicU64,
}

impl Landing {
    pub(super) fn new(parts: KeyedParts, place: Option<Place>) -> Self {
        Self { parts, place, checked: AtomicU64::new(0) }
    }

    pub(super) fn is_checked(&self, table: &Table) -> bool {
        self.checked.load(Relaxed) >= table.generation
    }
}

pub(super) fn refuse(key: &str, cause: &str) -> RouteError {
    RouteErrorKind::Forbidden.because(format!("the key {} is refused: {cause}", quoted(key)))
}

fn reaches(key: &str, declared: &Member) -> RouteError {
    let whose = if declared.tenant().is_some() { "another tenant" } else { "a declared source" };
    refuse(key, &format!("it would reach the data of {whose}"))
}

/// The part of the check that needs no connection, and so is made before a file is created.
pub(super) fn check_address(key: &str, address: &Address, parts: &KeyedParts, table: &Table) -> Result<(), RouteError> {
    let mut same = table.members().filter(|member| member.spec.address.is_same_database(address));
    same.next().filter(|_| !parts.shares_database()).map_or(Ok(()), |member| Err(reaches(key, member)))
}

impl Isolation {
    /// Checks where the source of `pool` has landed, against its key and against the sources of `table`.
    pub(super) async fn check(&self, pool: &Arc<Pool>, landing: &Landing, table: &Table) -> Result<(), RouteError> {
        match &landing.place {
            Some(place) => self.check_place(pool, place, &landing.parts, table).await?,
            None => check_file(&pool.key, &pool.spec.address, table)?,
        }
        landing.checked.fetch_max(table.generation, Relaxed);
        Ok(())
    }

    async fn check_place(
        &self,
        pool: &Arc<Pool>,
        place: &Place,
        parts: &KeyedParts,
        table: &Table,
    ) -> Result<(), RouteError> {
        check_arrival(&pool.key, &pool.spec, place, parts).map_err(|cause| refuse(&pool.key, cause))?;
        let neighbours: Vec<Member> = table.members().filter(|member| may_meet(member, pool, place)).cloned().collect();
        let check = |member: Member| async move { self.check_apart(&member, pool, place, parts).await };
        let mut checks = futures_util::stream::iter(neighbours).map(check).buffer_unordered(ASKED_AT_ONCE);
        while checks.next().await.transpose()?.is_some() {}
        let is_apart_by_name = parts.shares_database() || (parts.has_database && is_where_named(&pool.spec, place));
        if is_apart_by_name { Ok(()) } else { self.claim_database(pool, place) }
    }

    async fn check_apart(
        &self,
        declared: &Member,
        pool: &Pool,
        ours: &Place,
        parts: &KeyedParts,
    ) -> Result<(), RouteError> {
        let is_same_address = declared.spec.address.is_same_server(&pool.spec.address);
        let theirs = match self.ask(&declared.pool, parts).await {
            Ok(Some(theirs)) => theirs,
            // In doubt, refuse. A replica that cannot be asked is no doubt, since its primary is asked too.
            Err(error) if is_same_address && !declared.spec.is_replica() => {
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
            true => Err(reaches(&pool.key, declared)),
            false => Ok(()),
        }
    }

    async fn ask(&self, pool: &Arc<Pool>, parts: &KeyedParts) -> Result<Option<Place>, RouteError> {
        let answer = {
            let mut declared = lock(&self.declared);
            declared.retain(|(_, answer)| answer.peek().is_none_or(|(when, _)| when.elapsed() < ANSWER_KEPT_FOR));
            match declared.iter().find(|(asked, _)| asked.as_ptr() == Arc::as_ptr(pool)) {
                Some((_, answer)) => answer.clone(),
                None => {
                    let (asked, settings) = (Arc::clone(pool), parts.setting_names());
                    let task = tokio::spawn(async move {
                        let place = asked.place(&settings).await;
                        (Moment::now(), place)
                    });
                    let answer = join(task).boxed().shared();
                    declared.push((Arc::downgrade(pool), answer.clone()));
                    answer
                }
            }
        };
        answer.await.1
    }

    /// Two names can lead to one database, as under a wildcard in DNS or in a pooler. The first key to arrive keeps it.
    fn claim_database(&self, pool: &Arc<Pool>, place: &Place) -> Result<(), RouteError> {
        let mut servers = lock(&self.servers);
        servers.retain(|_, held| held.upgrade().is_some_and(|held| !held.is_retired() && held.key != pool.key));
        match servers.entry((place.server.clone(), place.database.clone())).or_insert(Arc::downgrade(pool)) {
            holder if holder.ptr_eq(&Arc::downgrade(pool)) => Ok(()),
            _ => Err(refuse(&pool.key, "it leads to the database of another key")),
        }
    }
}

/// Fails unless the server has taken each of the key's parts as it was written.
fn check_arrival(key: &str, spec: &Spec, place: &Place, parts: &KeyedParts) -> Result<(), &'static str> {
    Err(if parts.has_database && place.ignores_case && key.contains(|c: char| c.is_ascii_uppercase()) {
        "it must be in lower case, since this server's database names ignore case"
    } else if parts.has_database && !is_where_named(spec, place) && may_switch_to(spec, place) {
        "`on_connect` leaves its database for another"
    } else if !parts.logins.iter().all(|login| place.has_login(login)) {
        "the server takes its login for another"
    } else if !parts.schemas.iter().all(|schema| place.search_path.contains(schema)) {
        "its schema is not on the search path, which `on_connect` or a pooler has replaced"
    } else if parts.settings != place.settings {
        "its setting has another value, which `on_connect` or a pooler has put there"
    } else {
        return Ok(());
    })
}

fn is_where_named(spec: &Spec, place: &Place) -> bool {
    spec.address.database.as_ref().is_some_and(|name| place.is_in(name))
}

/// Whether `on_connect` could take a connection to the database of `place`, as MySQL's `USE` does.
fn may_switch_to(spec: &Spec, place: &Place) -> bool {
    let names_it = |sql: &Secret| sql.expose().to_lowercase().contains(&place.database.to_lowercase());
    spec.address.dialect == Dialect::MySql && spec.source.setup_statements().iter().any(names_it)
}

/// Whether `declared` names a database of the same name, so that its server has to be asked.
fn may_meet(declared: &Member, pool: &Pool, place: &Place) -> bool {
    let (theirs, ours) = (&declared.spec.address, &pool.spec.address);
    let named = theirs.database.as_ref().or(theirs.username.as_ref());
    let is_named = named.is_some_and(|name| place.is_in(name) || Some(name) == ours.database.as_ref());
    theirs.dialect == ours.dialect
        && (is_named || may_switch_to(&declared.spec, place))
        && (!declared.spec.is_replica() || theirs.is_same_server(ours))
}

/// SQLite has no server, so the file system is asked. It may ignore case, and have links.
fn check_file(key: &str, address: &Address, table: &Table) -> Result<(), RouteError> {
    let file = |address: &Address| address.database.clone().filter(|_| address.dialect == Dialect::Sqlite);
    let Some(path) = file(address) else { return Ok(()) };
    let is_ours = |other: &str| crate::files::is_same(path.as_ref(), other.as_ref());
    let folded = path.replace(key, &key.to_ascii_lowercase());
    if folded != path && is_ours(&folded) {
        return Err(refuse(key, "it must be in lower case, since its file is also that of the key in lower case"));
    }
    let mut declared = table.members().filter(|member| file(&member.spec.address).is_some_and(|other| is_ours(&other)));
    declared.next().map_or(Ok(()), |member| Err(reaches(key, member)))
}
