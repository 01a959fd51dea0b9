//! A catalog's URL template: where the key goes in it, and which keys could reach another's data.
//!
//! These rules need no server. Those that do are in the catalog's `isolation`.

use std::collections::BTreeMap;

use super::address::schemas_in;
use super::key::{PLACEHOLDER, check_characters, is_shared_schema};
use super::{Address, Notes, Source};
use crate::dialect::Dialect;

/// Stands for the key while the template is parsed. It is valid in every part of a URL.
const MARK: &str = "pointsmankey";

const UPPER_CASE: &str = "the key must be in lower case, since this URL template cannot tell cases apart";

/// The parts of an address that a key has a hand in. They are all that sets it apart from other keys.
#[derive(Clone, Debug, Default)]
pub(crate) struct KeyedParts {
    pub(crate) has_server: bool,
    pub(crate) has_database: bool,
    /// The rest matter only where keys share a database, and are empty otherwise.
    pub(crate) schemas: Vec<String>,
    pub(crate) logins: Vec<String>,
    /// The service's own settings, such as `app.tenant`, with their values.
    pub(crate) settings: BTreeMap<String, String>,
}

impl KeyedParts {
    /// Whether the key picks a part of a database, and not a whole one.
    pub(crate) fn shares_database(&self) -> bool {
        !(self.schemas.is_empty() && self.logins.is_empty() && self.settings.is_empty())
    }

    pub(crate) fn setting_names(&self) -> Vec<String> {
        self.settings.keys().cloned().collect()
    }
}

pub(super) struct Template<'a> {
    source: &'a Source,
    /// With [`MARK`] for the key.
    marked: Address,
}

impl<'a> Template<'a> {
    /// `source` has the template for its URL.
    pub(super) fn parse(source: &'a Source) -> Result<Self, String> {
        if !source.url.expose().contains(PLACEHOLDER) {
            return Err("it must have `{key}` in it, or all keys would share one database".into());
        }
        Ok(Self { source, marked: address(source, MARK)? })
    }

    /// Fails if the key goes only where it makes no difference, as in `application_name`.
    pub(super) fn check_separates(&self) -> Result<(), &'static str> {
        let parts = self.parts(MARK);
        if parts.has_server || parts.has_database || parts.shares_database() {
            return Ok(());
        }
        Err("all keys would share one database: put `{key}` in the host, the database, the login or `currentSchema`")
    }

    /// A schema that all keys have on their path before their own.
    pub(super) fn shared_first_schema(&self) -> Option<String> {
        let (path, parts) = (search_path(&self.marked), self.parts(MARK));
        let has_only_schemas = !(parts.has_server || parts.has_database || parts.schemas.is_empty());
        path.into_iter().next().filter(|first| has_only_schemas && !first.contains(MARK) && first != "$user")
    }

    /// The URL for `key`, or why that key cannot go into the template. `login` is from the key's row.
    pub(super) fn instantiate(&self, key: &str, login: Option<&str>) -> Result<(String, KeyedParts), &'static str> {
        check_characters(key)?;
        let address = address(self.source, key).map_err(|_| "the key does not fit the URL template")?;
        let mut parts = self.parts(key);
        match login {
            Some(login) if self.check_separates().is_err() || self.has_keyed_login() => {
                parts.logins = vec![login.into()]
            }
            _ => self.check_separates()?,
        }
        check_names(key, &address, &parts)?;
        if parts.has_database {
            parts = KeyedParts { has_server: parts.has_server, has_database: true, ..KeyedParts::default() };
        } else {
            self.check_schemas(key, &address, &parts.schemas)?;
        }
        Ok((url(self.source, key), parts))
    }

    fn has_keyed_login(&self) -> bool {
        self.marked.username.as_ref().is_some_and(|name| name.contains(MARK))
    }

    fn parts(&self, key: &str) -> KeyedParts {
        let fill = |text: &str| text.contains(MARK).then(|| text.replace(MARK, key));
        let address = &self.marked;
        let servers = ["hostaddr", "socket", "tls-sni-servername"].map(|name| address.parameter(name));
        let hosts = address.hosts();
        let hosts = hosts.iter().map(|host| host.name.as_deref());
        let mut parts = KeyedParts {
            has_server: servers.into_iter().chain(hosts).flatten().any(|text| text.contains(MARK)),
            has_database: address.database.as_deref().and_then(fill).is_some(),
            logins: address.username.as_deref().and_then(fill).into_iter().collect(),
            ..KeyedParts::default()
        };
        for (name, value) in address.settings().into_iter().filter(|(_, value)| value.contains(MARK)) {
            match &*name {
                "search_path" => parts.schemas = schemas_in(&value).iter().filter_map(|schema| fill(schema)).collect(),
                "role" => parts.logins.extend(fill(&value)),
                "application_name" => {}
                _ if name.contains('.') => drop(parts.settings.insert(name, value.replace(MARK, key))),
                // A gateway's way to pick a server, such as `endpoint`.
                _ => parts.has_server = true,
            }
        }
        // Each key has a database in memory to itself.
        parts.has_database |= address.dialect == Dialect::Sqlite && address.database.is_none();
        parts
    }

    fn check_schemas(&self, key: &str, address: &Address, own: &[String]) -> Result<(), &'static str> {
        let (read, patterns) = (search_path(address), search_path(&self.marked));
        for schema in own {
            if !read.contains(schema) {
                return Err(UPPER_CASE);
            }
            if schema.starts_with("pg_") || schema == "information_schema" {
                return Err("the key names one of the server's own schemas");
            }
            if is_shared_schema(schema, key, &patterns, MARK) {
                return Err("the key names a schema that other keys have on their search path");
            }
        }
        Ok(())
    }
}

fn url(template: &Source, key: &str) -> String {
    template.url.expose().replace(PLACEHOLDER, key)
}

fn address(template: &Source, key: &str) -> Result<Address, String> {
    let address = Address::parse(&url(template, key), "".as_ref(), &mut Notes::default())?;
    Ok(Address { username: template.username.clone().or(address.username), ..address })
}

fn search_path(address: &Address) -> Vec<String> {
    address.settings().get("search_path").map_or(Vec::new(), |path| schemas_in(path))
}

/// Refuses a key that a resolver or a server would take for another.
fn check_names(key: &str, address: &Address, parts: &KeyedParts) -> Result<(), &'static str> {
    let ignores_case = parts.has_server
        || address.dialect == Dialect::SqlServer
        || (address.dialect == Dialect::Sqlite && !cfg!(target_os = "linux"));
    if ignores_case && key.contains(|c: char| c.is_ascii_uppercase()) {
        return Err(UPPER_CASE);
    }
    let hosts = address.hosts();
    let hosts = hosts.iter().map(|host| host.name.as_deref()).chain([address.parameter("hostaddr")]);
    if parts.has_server && hosts.flatten().any(is_unusual_ip_address) {
        return Err("the key makes an IP address that has another, plainer spelling");
    }
    let mut names = [&address.database, &address.username].into_iter().flatten().chain(&parts.logins);
    let is_long = |name: &String| name.len() > 63;
    if address.dialect == Dialect::Postgres
        && (names.any(is_long) || (!parts.has_database && parts.schemas.iter().any(is_long)))
    {
        return Err("the key makes a name of over 63 bytes, which PostgreSQL would cut short");
    }
    let database = address.database.as_deref().filter(|_| parts.has_database).unwrap_or_default().to_ascii_lowercase();
    let is_reserved = match address.dialect {
        Dialect::Postgres => matches!(&*database, "postgres" | "template0" | "template1"),
        Dialect::MySql => matches!(&*database, "mysql" | "sys" | "information_schema" | "performance_schema"),
        Dialect::SqlServer => matches!(&*database, "master" | "model" | "msdb" | "tempdb"),
        Dialect::Sqlite => ["-journal", "-wal", "-shm"].iter().any(|ending| database.ends_with(ending)),
    };
    if is_reserved { Err("the key names a database or a file that the engine keeps for itself") } else { Ok(()) }
}

/// Such as `10.0.0.010` or `10.0.0.0x8`, which are both `10.0.0.8`.
fn is_unusual_ip_address(host: &str) -> bool {
    match (url::Host::parse(host), host.parse::<std::net::Ipv6Addr>()) {
        (Ok(url::Host::Ipv4(address)), _) => address.to_string() != host,
        (_, Ok(address)) => !address.to_string().eq_ignore_ascii_case(host),
        _ => false,
    }
}
