//! The definition of a map.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use super::key::check_key;
use super::source::Source;
use crate::error::{ConfigError, quoted, suggestion};

const MAX_MAPS: usize = 64;
const SHORTEST_REFRESH: Duration = Duration::from_millis(100);

/// A table of text to text that policies can consult, such as each tenant's shard.
///
/// The host holds it once, and reloads it apart from the policy. A bad one leaves the last good one in force.
///
/// ```
/// # use pointsman::{Map, Router};
/// let builder = Router::builder()
///     .map("placement", Map::file("placement.csv"))
///     .map("plans", Map::query("main", "select name, plan from tenants"));
/// ```
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct Map {
    pub(crate) origin: MapOrigin,
    pub(crate) refresh: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum MapOrigin {
    File(PathBuf),
    Query { source: String, sql: String },
}

impl Map {
    fn of(origin: MapOrigin) -> Self {
        Self { origin, refresh: Duration::from_secs(60) }
    }

    /// A CSV file with two columns under a header. It is watched.
    pub fn file(path: impl Into<PathBuf>) -> Self {
        Self::of(MapOrigin::File(path.into()))
    }

    /// The rows of a query with two columns, which runs on the source with this key.
    pub fn query(source: impl Into<String>, sql: impl Into<String>) -> Self {
        Self::of(MapOrigin::Query { source: source.into(), sql: sql.into() })
    }

    /// How often a query is run again. The default is a minute.
    pub fn refresh(self, refresh: Duration) -> Self {
        Self { refresh, ..self }
    }

    /// Where it comes from, for a person.
    pub(crate) fn describe(&self) -> String {
        match &self.origin {
            MapOrigin::File(path) => path.display().to_string(),
            MapOrigin::Query { source, .. } => format!("a query on {source}"),
        }
    }
}

pub(super) fn check_maps(maps: &BTreeMap<String, Map>, sources: &BTreeMap<String, Source>) -> Result<(), ConfigError> {
    if maps.len() > MAX_MAPS {
        return Err(ConfigError::invalid(format!("policy.maps: there are more than the limit of {MAX_MAPS}")));
    }
    maps.iter().try_for_each(|(name, map)| {
        let checked = check_key(name).map_err(|cause| cause.to_string()).and_then(|()| match &map.origin {
            MapOrigin::Query { source, .. } if !sources.contains_key(source) => {
                let nearest = suggestion(source, sources.keys().map(String::as_str));
                Err(format!("its query runs on {}, and no source is called that{nearest}", quoted(source)))
            }
            _ if map.refresh < SHORTEST_REFRESH => Err("`refresh` must be at least 100ms".into()),
            _ => Ok(()),
        });
        checked.map_err(|cause| ConfigError::invalid(cause).at(format_args!("map {}", quoted(name))))
    })
}
