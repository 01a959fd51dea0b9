//! What follows a URL's scheme.

use std::path::{Path, PathBuf};

use percent_encoding::percent_decode_str;

use super::parameter::Parameter;
use super::scheme::Scheme;
use super::{Address, Syntax};
use crate::config::Secret;
use crate::dialect::Dialect;

pub(super) fn read(scheme: &Scheme, folder: &Path) -> Result<(Address, Vec<Parameter>, Syntax), String> {
    let (mut address, rest) = (Address { is_balanced: scheme.is_balanced, ..Address::of(scheme.dialect) }, scheme.rest);
    let (mut parameters, syntax) = match (scheme.dialect, rest.strip_prefix("//")) {
        // SQLAlchemy's absolute paths have a fourth slash.
        (Dialect::Sqlite, Some(path)) if scheme.is_sqlalchemy => {
            address.file(path.strip_prefix('/').unwrap_or(path), folder)?
        }
        (Dialect::Sqlite, path) => address.file(path.unwrap_or(rest), folder)?,
        (Dialect::SqlServer, Some(rest)) if is_property_list(rest) => {
            (address.property_list(rest)?, Syntax::Properties)
        }
        (_, Some(rest)) => address.server(rest)?,
        // `jdbc:postgresql:shop` is that database on this machine.
        (Dialect::Postgres, None) if scheme.is_jdbc && !rest.contains(['@', ':']) => {
            address.server(&format!("localhost/{rest}"))?
        }
        (_, None) => return Err(format!("expected `//` and a host after `{}:`", scheme.name)),
    };
    if scheme.needs_tls {
        parameters.insert(0, Parameter::new("ssl", "true"));
    }
    Ok((address, parameters, syntax))
}

impl Address {
    fn file(&mut self, rest: &str, folder: &Path) -> Result<(Vec<Parameter>, Syntax), String> {
        let (path, query) = rest.split_once('?').unwrap_or((rest, ""));
        let mut parameters = query_pairs(query)?;
        self.use_file(&decode(path.strip_prefix("file:").unwrap_or(path))?, &mut parameters, folder)?;
        Ok((parameters, Syntax::Url { has_query: rest.contains('?') }))
    }

    pub(super) fn use_file(
        &mut self,
        path: &str,
        parameters: &mut Vec<Parameter>,
        folder: &Path,
    ) -> Result<(), String> {
        let is_memory = |mode: &mut Parameter| mode.folded == "mode" && mode.value.eq_ignore_ascii_case("memory");
        if parameters.extract_if(.., is_memory).count() > 0 || path == ":memory:" {
            return Ok(());
        } else if path.is_empty() {
            return Err("the URL names no file: write sqlite:FILE, or sqlite::memory:".into());
        }
        self.database = Some(folder.join(path).components().collect::<PathBuf>().to_string_lossy().into_owned());
        Ok(())
    }

    /// `user:password@host:port/database?parameters`. The password need not be escaped: it ends
    /// at the last `@` before the parameters.
    fn server(&mut self, rest: &str) -> Result<(Vec<Parameter>, Syntax), String> {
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
        let holds_properties = [";password=", ";user=", ";pwd=", ";uid="]
            .iter()
            .any(|property| login.to_ascii_lowercase().contains(property));
        if holds_properties || username.contains(['/', ';']) {
            return Err("parameters must follow a `?`, and be separated by `&`".into());
        }
        let is_login = |pair: &str| is_login(pair.split('=').next().unwrap_or_default());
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
        // Go's driver for MySQL writes the host as `tcp(db1:3306)`.
        self.read_hosts(host.strip_prefix("tcp(").and_then(|host| host.strip_suffix(')')).unwrap_or(host))?;
        Ok((query_pairs(query)?, Syntax::Url { has_query: main.len() < rest.len() }))
    }

    /// SQL Server's `host\instance:port;name=value;name={va;lue}`.
    fn property_list(&mut self, rest: &str) -> Result<Vec<Parameter>, String> {
        let (host, mut rest) = rest.split_once(';').unwrap_or((rest, ""));
        let mut pairs = Vec::new();
        // jTDS puts the database after the host.
        let (host, database) = host.split_once('/').unwrap_or((host, ""));
        self.database = some_text(decode(database)?);
        match host.split_once('\\') {
            // Finding an instance's port takes the browser service, which is not asked.
            Some((host, instance)) => {
                let (instance, port) =
                    instance.split_once(':').map_or((instance, None), |(name, port)| (name, Some(port)));
                pairs.push(Parameter::new("instanceName", instance));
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
                Some(inside) => enclosed(inside, '}').ok_or("a `{` in the URL is not closed")?,
                None => after
                    .split_once(';')
                    .map_or((after.trim().to_owned(), ""), |(value, rest)| (value.trim().to_owned(), rest)),
            };
            let is_braced = after.trim_start().starts_with('{');
            // As in `sa:2024;a=b@db`, where the port and the property are a password.
            if host.contains(':') && pairs.is_empty() && value.contains('@') && !is_login(name) && !is_braced {
                return Err("it is not clear where the password ends: write `%3B` for a `;` in a password, \
                    or put a value that holds `@` in braces"
                    .into());
            }
            pairs.push(Parameter::new(name, value));
        }
    }
}

/// Tells SQL Server's JDBC form from `user:password@host/database`, whose password may hold `;`.
fn is_property_list(rest: &str) -> bool {
    let Some((host, properties)) = rest.split_once(';') else { return rest.contains('\\') && !rest.contains('@') };
    let has_plain_port = host
        .split('/')
        .next()
        .unwrap_or(host)
        .rsplit_once(':')
        .is_none_or(|(_, port)| port.ends_with(']') || parse_port(port).is_ok());
    let name = properties.split('=').next().unwrap_or_default();
    let has_login_after = host.contains('/')
        && properties
            .split(';')
            .any(|pair| pair.contains('@') && !is_login(pair.split('=').next().unwrap_or_default()));
    has_plain_port && !has_login_after && !host.contains(['@', '?']) && !name.contains('@')
}

/// Whether a parameter's value may well hold an `@`.
fn is_login(name: &str) -> bool {
    let parameter = Parameter::new(name, "");
    parameter.is_user() || parameter.is_password()
}

/// The text up to `close`, in which that character is written twice; and what follows.
pub(super) fn enclosed(mut inside: &str, close: char) -> Option<(String, &str)> {
    let mut value = String::new();
    loop {
        let (part, rest) = inside.split_once(close)?;
        value.push_str(part);
        let Some(rest) = rest.strip_prefix(close) else { return Some((value, rest)) };
        value.push(close);
        inside = rest;
    }
}

pub(super) fn parse_port(text: &str) -> Result<u16, String> {
    text.parse().ok().filter(|&port| port > 0).ok_or_else(|| "the URL's port is not a number from 1 to 65535".into())
}

fn query_pairs(query: &str) -> Result<Vec<Parameter>, String> {
    // `&amp;` is left over in URLs that were copied out of XML.
    (query.replace("&amp;", "&").split('&').filter(|pair| !pair.is_empty()))
        .map(|pair| match pair.split_once('=') {
            Some((name, value)) => Ok(Parameter::new(&decode(name)?, decode(value)?)),
            None if pair == "ssl" => Ok(Parameter::new(pair, "true")),
            None => Err("a parameter of the URL has no `=`; write `%26` for an `&` in a value".to_owned()),
        })
        .collect()
}

pub(super) fn decode(text: &str) -> Result<String, String> {
    match percent_decode_str(text).decode_utf8() {
        Ok(decoded) if !decoded.contains('\0') => Ok(decoded.into_owned()),
        _ => Err("a `%` in the URL does not start a valid escape: write `%25` for the sign itself".into()),
    }
}

fn some_text(text: String) -> Option<String> {
    Some(text).filter(|text| !text.is_empty())
}
