//! Parsers on their own, for fuzzers.

use std::path::Path;

use crate::config::{Address, Config, Format, Notes, Plan};
use crate::dialect::Dialect;
use crate::policy::Entries;

/// Reads text as a configuration file with this extension, and checks its table.
pub fn read_config(text: &str, extension: &str) -> Result<(), String> {
    let format = Format::of(&Path::new("file").with_extension(extension), text);
    let mut config = Config::parse(text, format, Path::new("")).map_err(|problem| problem.to_string())?;
    // Generated text must not have files read.
    config.sources.values_mut().for_each(|source| source.password = None);
    Plan::new(&config).map(drop).map_err(|error| error.to_string())
}

/// Reads a database URL.
pub fn read_url(url: &str) -> Result<Dialect, String> {
    Address::parse(url, Path::new(""), &mut Notes::default()).map(|address| address.dialect)
}

/// Reads text as a map's file, and gives its entries in order.
pub fn read_map(text: &str) -> Result<Vec<(String, String)>, String> {
    let mut entries: Vec<_> =
        Entries::from_csv(text, |_| false)?.iter().map(|(key, value)| (key.into(), value.into())).collect();
    entries.sort();
    Ok(entries)
}
