//! Reads which of a database's functions need the primary.

use std::sync::{Arc, LazyLock};

use quick_cache::sync::Cache;
use serde_json::Value;
use sqlx::Error;

use crate::engine::{Connection, Rows};
use crate::statement::{FunctionNames, ServerFunctions};

/// By the server's `version()`. Every database of such a server has the same.
static BUILT_IN_BY_VERSION: LazyLock<Cache<String, Arc<FunctionNames>>> = LazyLock::new(|| Cache::new(64));

/// Ids below 16384 are PostgreSQL's own. A stable built-in that reports on a connection or a server
/// shows that by its name, or by being kept from parallel workers.
const BUILT_IN: &str = "SELECT proname::text, pg_catalog.bool_or(provolatile = 'v' OR proname ~ '^pg_walfile_' \
        OR (provolatile = 's' AND (proparallel <> 's' OR proname ~ '^(pg_|txid_|mxid_|inet_|current_|system_|aurora_)'))) \
    FROM pg_catalog.pg_proc WHERE oid < 16384 GROUP BY 1";

/// An aggregate always calls itself immutable, so the functions that it is made of count too. Those
/// in C (languages 12 and 13) do not, since extensions seldom declare anything for them.
const ADDED: &str = "SELECT proname::text, pg_catalog.bool_or(provolatile = 'v' OR (prokind = 'a' AND EXISTS ( \
        SELECT FROM pg_catalog.pg_aggregate JOIN pg_catalog.pg_proc part \
            ON part.oid IN (aggtransfn, aggfinalfn, aggcombinefn, aggmtransfn, aggminvtransfn, aggmfinalfn) \
        WHERE aggfnoid = p.oid AND part.provolatile = 'v' AND part.prolang > 13))) \
    FROM pg_catalog.pg_proc p WHERE oid >= 16384 AND prokind <> 'p' GROUP BY 1 \
    UNION ALL SELECT pg_catalog.version(), NULL";

pub(super) async fn read(connection: &mut dyn Connection) -> Result<ServerFunctions, Error> {
    let added = connection.run(ADDED, None).await?;
    let version = added.rows.iter().find_map(|row| match &row[..] {
        [Value::String(version), Value::Null] => Some(version),
        _ => None,
    });
    let version = version.ok_or_else(crate::engine::failure::out_of_step)?;
    let built_in = if let Some(known) = BUILT_IN_BY_VERSION.get(version) {
        known
    } else {
        let built_in = Arc::new(names(&connection.run(BUILT_IN, None).await?));
        BUILT_IN_BY_VERSION.insert(version.clone(), Arc::clone(&built_in));
        built_in
    };
    Ok(ServerFunctions { built_in, added: names(&added) })
}

fn names(found: &Rows) -> FunctionNames {
    found.rows.iter().filter_map(|row| Some((row.first()?.as_str()?.into(), row.get(1)?.as_bool()?))).collect()
}
