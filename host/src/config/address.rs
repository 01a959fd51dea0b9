//! Database URLs and connection strings, as any driver writes them. No message quotes one, since it may
//! hold a password.
//!
//! One is first cut into an [`Address`] and its parameters (`scheme` and `url`, or `keywords`). Those are
//! then translated into the driver's (`parameters`, with `tls` and `session`).

mod extend;
mod hosts;
mod keywords;
mod parameter;
mod parameters;
mod scheme;
mod session;
mod settings;
#[cfg(test)]
mod tests;
mod time_zone;
mod tls;
mod url;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

pub(super) use self::extend::with_parameter;
pub(crate) use self::hosts::{Host, WantedRole};
use self::parameter::Parameter;
use self::scheme::Scheme;
pub(crate) use self::settings::schemas_in;
pub(super) use self::tls::mentions_tls;
use super::login::Login;
use super::{DriverOptions, Secret};
use crate::dialect::Dialect;

/// What an operator should know of how a URL was read.
#[derive(Default)]
pub(crate) struct Notes {
    /// The names of parameters that mean nothing here.
    pub(super) ignored: Vec<String>,
    pub(super) warnings: Vec<String>,
}

impl Notes {
    fn not_applied(&mut self, parameter: &Parameter, advice: &str) {
        self.warnings.push(format!("the parameter {} is not applied: {advice}", parameter.shown));
    }
}

/// How a URL writes its parameters.
#[derive(Clone, Copy)]
enum Syntax {
    Url {
        has_query: bool,
    },
    /// SQL Server's, in JDBC.
    Properties,
    Libpq,
    Ado,
}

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
    /// A PostgreSQL session's. It has to be set after connecting, since sqlx asks for UTC.
    pub(crate) time_zone: Option<String>,
    /// Whether it names the schema `public` alone. That is set after connecting too, since many such URLs
    /// lead to poolers that refuse `options`.
    pub(crate) asks_for_public: bool,
    /// The size that it gives to a pool.
    pub(crate) pool_max: Option<u32>,
    /// What it was read from, if that was not a URL. Connections start from these.
    pub(crate) options: Option<DriverOptions>,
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
            time_zone: None,
            asks_for_public: false,
            pool_max: None,
            options: None,
        }
    }

    /// Paths are relative to `folder`.
    pub(crate) fn parse(url: &str, folder: &Path, notes: &mut Notes) -> Result<Self, String> {
        let (mut address, parameters, _) = Self::split(url, folder, notes)?;
        parameters::apply(&mut address, &parameters, folder, notes)?;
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

    fn split(url: &str, folder: &Path, notes: &mut Notes) -> Result<(Self, Vec<Parameter>, Syntax), String> {
        let url = url.trim();
        let has_keywords = keywords::is_keyword_string(url);
        // A .properties file has no comments after a value, and this would become part of a name.
        let ends_a_value = has_keywords && url.ends_with(['\'', '"', ';']);
        if url.rsplit(['@', '=']).next().is_some_and(|end| end.contains(" #")) && !ends_a_value {
            return Err("the URL seems to end in a comment: put that on a line of its own".into());
        } else if has_keywords {
            return keywords::read(url, None, folder, notes);
        }
        match Scheme::of(url)? {
            Scheme { dialect, rest, .. } if dialect != Dialect::Sqlite && keywords::is_keyword_string(rest) => {
                keywords::read(rest, Some(dialect), folder, notes)
            }
            scheme => url::read(&scheme, folder),
        }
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
}
