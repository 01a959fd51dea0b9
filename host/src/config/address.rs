//! Database URLs, native and JDBC. No message quotes one, since it may hold a password.

mod hosts;
mod parameters;
mod settings;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use percent_encoding::percent_decode_str;

pub(crate) use self::hosts::{Host, WantedRole};
pub(super) use self::parameters::mentions_tls;
pub(crate) use self::settings::schemas_in;
use super::Secret;
use super::login::Login;
use crate::dialect::Dialect;

const ENGINES: &str = "postgres, mysql, mariadb, sqlite or sqlserver";

/// Where a database is, and how to log in.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Address {
    pub(crate) dialect: Dialect,
    pub(crate) host: Option<String>,
    pub(crate) port: Option<u16>,
    /// Those after the first, in a URL with several.
    pub(crate) more_hosts: Vec<Host>,
    pub(crate) wanted_role: WantedRole,
    /// Whether its hosts are tried in a random order.
    pub(crate) is_balanced: bool,
    /// For SQLite, the file's path, or nothing for a database in memory.
    pub(crate) database: Option<String>,
    pub(crate) username: Option<String>,
    pub(crate) password: Option<Secret>,
    /// In place of `password`, for one that can change.
    pub(crate) login: Option<Arc<Login>>,
    /// Under the names that the driver knows.
    pub(crate) parameters: BTreeMap<String, Secret>,
}

impl Address {
    pub(crate) fn of(dialect: Dialect) -> Self {
        Self {
            dialect,
            host: None,
            port: None,
            more_hosts: Vec::new(),
            wanted_role: WantedRole::Any,
            is_balanced: false,
            database: None,
            username: None,
            password: None,
            login: None,
            parameters: BTreeMap::new(),
        }
    }

    /// Paths are relative to `folder`. Names of parameters that mean nothing here go to `ignored`.
    pub(crate) fn parse(url: &str, folder: &Path, ignored: &mut Vec<String>) -> Result<Self, String> {
        let url = url.trim();
        let jdbc = url.get(..5).filter(|start| start.eq_ignore_ascii_case("jdbc:"));
        // A .properties file has no comments after a value, and this would become part of a name.
        if url.rsplit(['@', '=']).next().is_some_and(|end| end.contains(" #")) {
            return Err("the URL seems to end in a comment: put that on a line of its own".into());
        }
        let (scheme, rest) = url[jdbc.map_or(0, str::len)..]
            .split_once(':')
            .ok_or_else(|| format!("the URL must start with its engine: {ENGINES}"))?;
        let mut address = Self::of(dialect_of(scheme, jdbc.is_some() || rest.starts_with("//"))?);
        // Connector/J and MariaDB's driver put their way with several hosts after the scheme.
        let rest = match rest.split_once(':').filter(|_| address.dialect == Dialect::MySql) {
            Some((mode @ ("loadbalance" | "sequential" | "failover" | "replication"), rest)) => {
                address.is_balanced = mode == "loadbalance";
                rest
            }
            _ => rest,
        };
        let parameters = match (address.dialect, rest.strip_prefix("//")) {
            (Dialect::Sqlite, path) => address.file(path.unwrap_or(rest), folder)?,
            (Dialect::SqlServer, Some(rest)) if is_property_list(rest) => address.property_list(rest)?,
            (_, Some(rest)) => address.server(rest)?,
            // `jdbc:postgresql:shop` is that database on this machine.
            (Dialect::Postgres, None) if jdbc.is_some() && !rest.contains(['@', ':']) => {
                address.server(&format!("localhost/{rest}"))?
            }
            (_, None) => return Err(format!("expected `//` and a host after `{scheme}:`")),
        };
        parameters::apply(&mut address, parameters, folder, ignored)?;
        let usual_port = match address.dialect {
            Dialect::Postgres => Some(5432),
            Dialect::MySql => Some(3306),
            Dialect::SqlServer => Some(1433),
            Dialect::Sqlite => None,
        };
        address.port = address.port.or(usual_port);
        address.more_hosts.iter_mut().for_each(|host| host.port = host.port.or(usual_port));
        Ok(address)
    }

    pub(super) fn use_login(&mut self, login: Arc<Login>) {
        (self.password, self.login) = (None, Some(login));
    }

    pub(crate) fn parameter(&self, name: &str) -> Option<&str> {
        self.parameters.get(name).map(Secret::expose)
    }

    /// Whether both reach one database, whoever logs in.
    pub(crate) fn is_same_database(&self, other: &Self) -> bool {
        self.database.is_some() && self.database == other.database && self.is_same_server(other)
    }

    /// Whether both spell some host in the same way.
    pub(crate) fn is_same_server(&self, other: &Self) -> bool {
        self.dialect == other.dialect && self.hosts().iter().any(|host| other.hosts().contains(host))
    }

    /// A driver's message, with the password taken out in case it quotes it.
    pub(crate) fn scrub(&self, message: &str) -> String {
        let recent = self.login.as_ref().map(|login| login.recent()).unwrap_or_default();
        let passwords = self.password.iter().chain(recent.iter().map(|recent| &recent.password)).map(Secret::expose);
        // Blanking a shorter one would give it away, by the words that it is cut from.
        let hidden = passwords.filter(|password| password.len() >= 6 && Some(*password) != self.username.as_deref());
        hidden.fold(message.to_owned(), |message, password| message.replace(password, "<hidden>"))
    }

    /// What went wrong, without sqlx's preamble or the password.
    pub(crate) fn cause(&self, error: &sqlx::Error) -> String {
        self.scrub(&match error {
            sqlx::Error::Database(error) => error.message().to_owned(),
            sqlx::Error::Io(error) => error.to_string(),
            sqlx::Error::Configuration(error) => error.to_string(),
            other => other.to_string(),
        })
    }

    fn file(&mut self, rest: &str, folder: &Path) -> Result<Vec<(String, String)>, String> {
        let (path, query) = rest.split_once('?').unwrap_or((rest, ""));
        let parameters = query_pairs(query)?;
        let path = decode(path.strip_prefix("file:").unwrap_or(path))?;
        if path != ":memory:" && !parameters.iter().any(|(name, value)| name == "mode" && value == "memory") {
            if path.is_empty() {
                return Err("the URL names no file: write sqlite:FILE, or sqlite::memory:".into());
            }
            self.database =
                Some(folder.join(path).components().collect::<std::path::PathBuf>().to_string_lossy().into_owned());
        }
        Ok(parameters)
    }

    /// `user:password@host:port/database?parameters`. The password need not be escaped: it ends
    /// at the last `@` before the parameters.
    fn server(&mut self, rest: &str) -> Result<Vec<(String, String)>, String> {
        let starts_parameters = |&(index, _): &(usize, &str)| {
            let after =
                rest[index + 1..].trim_start_matches(|c: char| c.is_ascii_alphanumeric() || "_-.[]".contains(c));
            after.is_empty() || after.starts_with(['=', '&'])
        };
        let (main, query) = match rest.match_indices('?').find(starts_parameters) {
            Some((index, _)) => (&rest[..index], &rest[index + 1..]),
            None => (rest, ""),
        };
        let (login, place) = main.rsplit_once('@').unwrap_or(("", main));
        let (username, password) =
            login.split_once(':').map_or((login, None), |(name, password)| (name, Some(password)));
        // Read wrongly, part of a password would be shown as a host or a login.
        let holds_properties =
            [";password=", ";user="].iter().any(|property| login.to_ascii_lowercase().contains(property));
        if holds_properties || username.contains(['/', ';']) {
            return Err("parameters must follow a `?`, and be separated by `&`".into());
        }
        let is_login = |pair: &str| {
            ["user", "username", "password"]
                .iter()
                .any(|name| pair.to_ascii_lowercase().starts_with(&format!("{name}=")))
        };
        if query.split('&').any(|pair| pair.contains('@') && !is_login(pair)) {
            return Err("it is not clear where the password ends: write `%40` for an `@` in a parameter, and `%3F` for a `?` in a password".into());
        }
        self.username = some_text(decode(username)?);
        self.password = password.map(decode).transpose()?.map(Secret::new);
        let (host, database) = place.split_once('/').unwrap_or((place, ""));
        if database.contains([';', '?', '=']) {
            return Err("parameters must follow a `?`, and be separated by `&`".into());
        }
        self.database = some_text(decode(database)?);
        self.read_hosts(host)?;
        query_pairs(query)
    }

    /// SQL Server's `host\instance:port;name=value;name={va;lue}`.
    fn property_list(&mut self, rest: &str) -> Result<Vec<(String, String)>, String> {
        let (host, mut rest) = rest.split_once(';').unwrap_or((rest, ""));
        let mut pairs = Vec::new();
        match host.split_once('\\') {
            // Finding an instance's port takes the browser service, which is not asked.
            Some((host, instance)) => {
                let (instance, port) =
                    instance.split_once(':').map_or((instance, None), |(name, port)| (name, Some(port)));
                pairs.push(("instanceName".to_owned(), instance.to_owned()));
                self.read_hosts(&port.map_or(host.to_owned(), |port| format!("{host}:{port}")))?;
            }
            None => self.read_hosts(host)?,
        }
        loop {
            rest = rest.trim_start_matches([';', ' ']);
            if rest.is_empty() {
                return Ok(pairs);
            }
            let (name, after) = (rest.split_once('=').filter(|(name, _)| !name.contains(';')))
                .ok_or("expected name=value after each `;`; put a value that holds `;` in braces")?;
            let value;
            (value, rest) = match after.trim_start().strip_prefix('{') {
                Some(inside) => braced(inside).ok_or("a `{` in the URL is not closed")?,
                None => after
                    .split_once(';')
                    .map_or((after.trim().to_owned(), ""), |(value, rest)| (value.trim().to_owned(), rest)),
            };
            let is_braced = after.trim_start().starts_with('{');
            // As in `sa:2024;a=b@db`, where the port and the property are a password.
            let is_login = matches!(&*name.trim().to_ascii_lowercase(), "user" | "username" | "password");
            if host.contains(':') && pairs.is_empty() && value.contains('@') && !is_login && !is_braced {
                return Err("it is not clear where the password ends: write `%3B` for a `;` in a password, \
                    or put a value that holds `@` in braces"
                    .into());
            }
            pairs.push((name.trim().to_owned(), value));
        }
    }
}

fn dialect_of(scheme: &str, is_surely_a_scheme: bool) -> Result<Dialect, String> {
    let scheme = scheme.to_ascii_lowercase();
    let name = match &*scheme {
        "postgres" | "postgresql" => return Ok(Dialect::Postgres),
        "mysql" | "mariadb" => return Ok(Dialect::MySql),
        "sqlite" | "sqlite3" => return Ok(Dialect::Sqlite),
        "sqlserver" | "mssql" => return Ok(Dialect::SqlServer),
        "oracle" => "Oracle",
        "h2" => "H2",
        "db2" => "Db2",
        other if is_surely_a_scheme && other.len() <= 20 && other.chars().all(|c| c.is_ascii_alphanumeric()) => other,
        _ => return Err(format!("the URL must start with its engine: {ENGINES}")),
    };
    Err(format!("{name} (`{scheme}:`) is not an engine that Pointsman has: use {ENGINES}"))
}

/// Tells SQL Server's JDBC form from `user:password@host/database`, whose password may hold `;`.
fn is_property_list(rest: &str) -> bool {
    let Some((host, properties)) = rest.split_once(';') else { return rest.contains('\\') && !rest.contains('@') };
    let has_plain_port = host.rsplit_once(':').is_none_or(|(_, port)| port.ends_with(']') || parse_port(port).is_ok());
    let name = properties.split('=').next().unwrap_or_default();
    has_plain_port && !host.contains(['@', '/']) && !name.contains('@')
}

/// The text up to the closing brace, in which `}}` stands for `}`; and what follows.
fn braced(mut inside: &str) -> Option<(String, &str)> {
    let mut value = String::new();
    loop {
        let (part, rest) = inside.split_once('}')?;
        value.push_str(part);
        let Some(rest) = rest.strip_prefix('}') else { return Some((value, rest)) };
        value.push('}');
        inside = rest;
    }
}

fn parse_port(text: &str) -> Result<u16, String> {
    text.parse().ok().filter(|&port| port > 0).ok_or_else(|| "the URL's port is not a number from 1 to 65535".into())
}

fn query_pairs(query: &str) -> Result<Vec<(String, String)>, String> {
    // `&amp;` is left over in URLs that were copied out of XML.
    (query.replace("&amp;", "&").split('&').filter(|pair| !pair.is_empty()))
        .map(|pair| match pair.split_once('=') {
            Some((name, value)) => Ok((decode(name)?, decode(value)?)),
            None if pair == "ssl" => Ok((pair.to_owned(), "true".to_owned())),
            None => Err("a parameter of the URL has no `=`; write `%26` for an `&` in a value".to_owned()),
        })
        .collect()
}

fn decode(text: &str) -> Result<String, String> {
    match percent_decode_str(text).decode_utf8() {
        Ok(decoded) if !decoded.contains('\0') => Ok(decoded.into_owned()),
        _ => Err("a `%` in the URL does not start a valid escape: write `%25` for the sign itself".into()),
    }
}

fn some_text(text: String) -> Option<String> {
    Some(text).filter(|text| !text.is_empty())
}
