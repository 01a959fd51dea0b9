//! Tables of text to text, which the host holds once for all instances of all versions.

mod csv;
mod entries;

use std::collections::BTreeMap;
use std::sync::Arc;

pub(crate) use self::entries::{Entries, EntriesBuilder, MAX_MAP_BYTES};
use crate::error::quoted;

/// Each declared map: its entries, or why it has never loaded.
#[derive(Clone, Default)]
pub(crate) struct Maps(pub(crate) BTreeMap<String, Result<Arc<Entries>, Arc<str>>>);

impl Maps {
    /// An error says why the map cannot be consulted.
    #[inline]
    pub(crate) fn lookup(&self, map: &str, key: &str) -> Result<Option<&str>, String> {
        match self.0.get(map) {
            Some(Ok(entries)) => Ok(entries.get(key)),
            Some(Err(cause)) => Err(format!("the map {} has not loaded: {cause}", quoted(map))),
            None => Err(format!("the policy consults the map {}, which is not in [policy.maps]", quoted(map))),
        }
    }
}
