//! Parsers on their own, for fuzzers.

use std::path::Path;

use crate::config::{Address, Catalog, Config, Format, Notes, Plan, source_from_json};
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

/// What a catalog's URL template gives for a tenant's key: its database, and then its hosts and its parameters' names.
pub fn fill_template(template: &str, key: &str) -> Result<(Option<String>, Vec<String>), String> {
    let (source, _) = Catalog::template(template).instantiate(key, None)?;
    let address = Address::parse(source.url.expose(), Path::new(""), &mut Notes::default())?;
    let hosts = address.hosts().into_iter().map(|host| host.to_string());
    Ok((address.database, hosts.chain(address.parameters.into_keys()).collect()))
}

/// Reads JSON as a source's entry, as the admin API and the store have it.
pub fn read_source(json: &str) -> Result<(), String> {
    source_from_json(json).map(drop).map_err(|error| error.to_string())
}
