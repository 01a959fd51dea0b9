//! Where a file has each `within`, which can only be checked once all sources are known.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::node::Place;
use super::{Catalog, Source};
use crate::error::ConfigError;

#[derive(Clone, Debug, Default)]
pub(crate) struct Places {
    pub(super) files: Vec<PathBuf>,
    /// With the source as it stood there, since the builder or a run-time change may have replaced it.
    pub(super) sources: BTreeMap<String, (Place, Source)>,
    pub(super) catalog: Option<(Place, Catalog)>,
}

impl Places {
    pub(super) fn of_source(&self, key: &str, source: &Source, error: ConfigError) -> ConfigError {
        self.add_to(error, self.sources.get(key).filter(|(_, written)| written == source).map(|(place, _)| place))
    }

    pub(super) fn of_catalog(&self, catalog: &Catalog, error: ConfigError) -> ConfigError {
        self.add_to(error, self.catalog.as_ref().filter(|(_, written)| written == catalog).map(|(place, _)| place))
    }

    fn add_to(&self, error: ConfigError, place: Option<&Place>) -> ConfigError {
        match place {
            Some(place) => place.problem(error.to_string()).in_files(&self.files),
            None => error,
        }
    }
}
