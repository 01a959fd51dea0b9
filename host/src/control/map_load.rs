//! Reads one map from its file or its query, away from the threads that run queries where that is slow.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;

use super::watch::Watchlist;
use crate::config::{Map, MapOrigin, text};
use crate::engine::text_of;
use crate::error::quoted;
use crate::policy::{Entries, EntriesBuilder, MAX_MAP_BYTES};
use crate::pool::Lease;
use crate::source::{Member, Table};
use crate::statement::{Access, StateChange};
use crate::sync::join;

const QUERY_TIMEOUT: Duration = Duration::from_secs(60);

/// A map's file, as it stood before it was read.
#[derive(Clone, Default)]
pub(crate) struct Seen {
    pub(super) file: Watchlist,
    /// Its contents were got, so another try would give the same until it changes.
    pub(super) was_read: bool,
}

pub(crate) async fn load(map: &Map, table: &Table) -> (Result<Entries, String>, Seen) {
    let (loaded, seen) = match map.origin.clone() {
        MapOrigin::File(path) => {
            let sources = table.members().map(|member| Arc::clone(&member.key)).collect();
            join(tokio::task::spawn_blocking(move || from_file(&path, &sources))).await
        }
        MapOrigin::Query { source, sql } => {
            let loaded = tokio::time::timeout(QUERY_TIMEOUT, from_query(&source, &sql, table)).await;
            (loaded.unwrap_or_else(|_| Err(format!("it took over {} s", QUERY_TIMEOUT.as_secs()))), Seen::default())
        }
    };
    (loaded.map_err(|cause| format!("{}: {cause}", map.describe())), seen)
}

fn from_file(path: &Path, sources: &HashSet<Arc<str>>) -> (Result<Entries, String>, Seen) {
    let mut file = Watchlist::default();
    file.add(path);
    let bytes = text::read_bytes(path, MAX_MAP_BYTES);
    let bytes =
        bytes.and_then(
            |bytes| if file.again() == file { Ok(bytes) } else { Err("it changed while it was being read".into()) },
        );
    let seen = Seen { file, was_read: bytes.is_ok() };
    let loaded = bytes.and_then(|bytes| text::decode(&bytes)).and_then(|decoded| {
        decoded.warning.inspect(|warning| tracing::warn!("{}: {warning}", path.display()));
        Entries::from_csv(&decoded.text, |value| sources.contains(value))
    });
    (loaded, seen)
}

async fn from_query(source: &str, sql: &str, table: &Table) -> Result<Entries, String> {
    let found = table.get(source).ok_or_else(|| format!("no source is called {}", quoted(source)))?;
    let Member { pool, borrower, .. } = found.member();
    let mut may_retry = true;
    loop {
        let leased = Lease::acquire_for(pool, pool.enter_anyway(), borrower.as_ref(), &|_| true).await;
        let mut lease = leased.map_err(|cause| crate::error::RouteError::from(cause).message().to_owned())?;
        let scrub = |error: sqlx::Error| pool.spec.address.scrub(&error.to_string());
        let mut connection = lease.start(Access::Read, StateChange::None).map_err(scrub)?;
        let (mut entries, mut number) = (EntriesBuilder::new("row"), 0);
        let mut add = |row: Vec<Value>| {
            number += 1;
            let [key, value] = &row[..] else {
                return Err("it must give two columns, which are a key and its value".into());
            };
            entries.add(number, &text_of(key).unwrap_or_default(), &text_of(value).unwrap_or_default())
        };
        let reading = async {
            connection.refresh_schema().await?;
            connection.for_each_row(sql, &mut add).await
        };
        match reading.await {
            Ok(Ok(())) => {
                connection.finish();
                return join(tokio::task::spawn_blocking(move || entries.finish())).await;
            }
            Ok(Err(cause)) => return Err(cause),
            Err(error) if std::mem::take(&mut may_retry) && pool.engine().classify(&error).ends_connection() => {
                pool.note_loss()
            }
            Err(error) => return Err(scrub(error)),
        }
    }
}
