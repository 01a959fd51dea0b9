//! Asks the server where a key from a template has landed, and refuses it if another could land there too.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use futures_util::future::{BoxFuture, Shared};
use futures_util::{FutureExt, StreamExt};

use crate::clock::Moment;
use crate::config::{Address, KeyedParts};
use crate::error::quoted;
use crate::source::engine::Place;
use crate::source::{Member, Pool, Table};
use crate::sync::{join, lock};
use crate::{Dialect, RouteError, RouteErrorKind};

/// How long a declared source's answer serves, so that a burst of new tenants asks it once.
const ANSWER_KEPT_FOR: Duration = Duration::from_secs(1);
const ASKED_AT_ONCE: usize = 16;

type Answer = Shared<BoxFuture<'static, (Moment, Result<Option<Place>, RouteError>)>>;

#[derive(Default)]
pub(super) struct Isolation {
    /// Where declared sources have lately said that they are.
    declared: Mutex<Vec<(Weak<Pool>, Answer)>>,
    /// Where only the host's name sets keys apart: the source that is open on each server and database.
    servers: Mutex<HashMap<(String, String), Weak<Pool>>>,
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
    /// Checks the source of `pool`, whose connection has found itself at `place`.
    pub(super) async fn check(
        &self,
        pool: &Arc<Pool>,
        place: Option<&Place>,
        parts: &KeyedParts,
        table: &Table,
    ) -> Result<(), RouteError> {
        let key = &*pool.key;
        let Some(place) = place else { return check_file(key, &pool.spec.address, table) };
        if parts.has_database && place.ignores_case && key.contains(|c: char| c.is_ascii_uppercase()) {
            return Err(refuse(key, "it must be in lower case, since this server's database names ignore case"));
        }
        if !parts.logins.iter().all(|login| place.has_login(login)) {
            return Err(refuse(key, "the server takes its login for another"));
        }
        if !parts.schemas.iter().all(|schema| place.search_path.contains(schema)) {
            return Err(refuse(
                key,
                "its schema is not on the search path, which `on_connect` or a pooler has replaced",
            ));
        }
        let neighbours: Vec<Member> = table.members().filter(|member| may_meet(member, pool, place)).cloned().collect();
        let check = |member: Member| async move { self.check_apart(&member, pool, place, parts).await };
        let mut checks = futures_util::stream::iter(neighbours).map(check).buffer_unordered(ASKED_AT_ONCE);
        while checks.next().await.transpose()?.is_some() {}
        if parts.has_database || parts.shares_database() { Ok(()) } else { self.claim_server(pool, place) }
    }

    async fn check_apart(
        &self,
        declared: &Member,
        pool: &Pool,
        ours: &Place,
        parts: &KeyedParts,
    ) -> Result<(), RouteError> {
        let is_same_address = declared.spec.address.is_same_server(&pool.spec.address);
        let theirs = match self.ask(&declared.pool).await {
            Ok(Some(theirs)) => theirs,
            // In doubt, refuse. A replica that cannot be asked is no doubt, since its primary is asked too.
            Err(error) if is_same_address && !declared.spec.is_replica() => {
                return Err(
                    error.at(format_args!("the key {} cannot be told from a declared source", quoted(&pool.key)))
                );
            }
            _ => return Ok(()),
        };
        let settings = declared.spec.address.settings();
        let overlaps = !parts.shares_database()
            || parts.schemas.iter().any(|schema| theirs.search_path.contains(schema))
            || parts.logins.iter().any(|login| theirs.has_login(login))
            || parts.settings.iter().any(|(name, value)| settings.get(name) == Some(value));
        match overlaps && (is_same_address || theirs.server == ours.server) {
            true => Err(reaches(&pool.key, declared)),
            false => Ok(()),
        }
    }

    async fn ask(&self, pool: &Arc<Pool>) -> Result<Option<Place>, RouteError> {
        let answer = {
            let mut declared = lock(&self.declared);
            declared.retain(|(_, answer)| answer.peek().is_none_or(|(when, _)| when.elapsed() < ANSWER_KEPT_FOR));
            match declared.iter().find(|(asked, _)| asked.as_ptr() == Arc::as_ptr(pool)) {
                Some((_, answer)) => answer.clone(),
                None => {
                    let asked = Arc::clone(pool);
                    let task = tokio::spawn(async move {
                        let place = asked.place().await;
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

    /// Two names can lead to one server, as under a wildcard in DNS. The first key to arrive keeps it.
    fn claim_server(&self, pool: &Arc<Pool>, place: &Place) -> Result<(), RouteError> {
        let mut servers = lock(&self.servers);
        servers.retain(|_, held| held.upgrade().is_some_and(|held| !held.is_retired() && held.key != pool.key));
        match servers.entry((place.server.clone(), place.database.clone())).or_insert(Arc::downgrade(pool)) {
            holder if holder.ptr_eq(&Arc::downgrade(pool)) => Ok(()),
            _ => Err(refuse(&pool.key, "its host is the server of another key")),
        }
    }
}

/// Whether `declared` names a database of the same name, so that its server has to be asked.
fn may_meet(declared: &Member, pool: &Pool, place: &Place) -> bool {
    let (theirs, ours) = (&declared.spec.address, &pool.spec.address);
    let is_named = |name: &str| match theirs.database.as_deref().or(theirs.username.as_deref()) {
        Some(database) if place.ignores_case => database.eq_ignore_ascii_case(name),
        database => database == Some(name),
    };
    theirs.dialect == ours.dialect
        && (is_named(&place.database) || ours.database.as_deref().is_some_and(is_named))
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
