//! Connection strings that are no URL: libpq's `host=db1 dbname=shop`, and ADO.NET's `Server=db1;Database=shop`.

use std::path::Path;

use super::parameter::Parameter;
use super::url::enclosed;
use super::{Address, Notes, Syntax};
use crate::dialect::Dialect;

/// ADO.NET's names for the host, or for SQLite's file.
const SERVER: [&str; 7] = ["server", "host", "datasource", "address", "addr", "networkaddress", "filename"];

/// Keywords that mean nothing here, and that are surely not the rest of a password that lacks its quotes.
const USUAL: &str = "commandtimeout connectiontimeout connecttimeout fallbackapplicationname includeerrordetail keepalives \
    minpoolsize multipleactiveresultsets multisubnetfailover persistsecurityinfo pooling targetsessionattrs timeout";

/// Whether `text` starts with a keyword and its `=`.
pub(super) fn is_keyword_string(text: &str) -> bool {
    let is_name = |name: &str| name.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '_' | ' '));
    text.split_once('=').is_some_and(|(name, _)| !name.is_empty() && is_name(name))
}

/// `dialect` is that of a scheme before the string.
pub(super) fn read(
    text: &str,
    dialect: Option<Dialect>,
    folder: &Path,
    notes: &mut Notes,
) -> Result<(Address, Vec<Parameter>, Syntax), String> {
    if is_libpq(text) {
        let parameters = checked(libpq_pairs(text)?)?;
        return Ok((Address::of(dialect.unwrap_or(Dialect::Postgres)), parameters, Syntax::Libpq));
    }
    let mut parameters = checked(ado_pairs(text)?)?;
    let mut address = Address::of(dialect.map_or_else(|| engine_of(&parameters, notes), Ok)?);
    parameters.retain(|parameter| !matches!(&*parameter.folded, "driver" | "provider"));
    let servers: Vec<_> = parameters.extract_if(.., |parameter| SERVER.contains(&&*parameter.folded)).collect();
    let Some(server) = servers.last() else {
        let has_socket = parameters.iter().any(|parameter| parameter.folded.contains("socket"));
        return has_socket
            .then_some((address, parameters, Syntax::Ado))
            .ok_or("the connection string has no `Server`".into());
    };
    match address.dialect {
        Dialect::Sqlite => address.use_file(&server.value, &mut parameters, folder)?,
        Dialect::SqlServer => parameters.extend(address.read_sql_server(&server.value)?),
        Dialect::Postgres | Dialect::MySql => address.read_hosts(&server.value)?,
    }
    Ok((address, parameters, Syntax::Ado))
}

/// Goes by what ends the first value, since a password can hold either separator.
fn is_libpq(text: &str) -> bool {
    let (name, value) = text.split_once('=').unwrap_or_default();
    let is_its_name = !name.trim().contains(|c: char| c.is_ascii_uppercase() || c == ' ') && name.trim() != "server";
    let first_word = value.split_whitespace().next().unwrap_or_default();
    is_its_name && (first_word.starts_with('\'') || !first_word.contains(['{', ';']))
}

fn libpq_pairs(mut text: &str) -> Result<Vec<Parameter>, String> {
    let mut pairs = Vec::new();
    while !text.is_empty() {
        let (name, rest) = (text.split_once('=').filter(|(name, _)| !name.trim().contains(char::is_whitespace)))
            .ok_or("expected keyword=value; put a value that holds a space in single quotes")?;
        let is_quoted = rest.trim_start().starts_with('\'');
        let (mut value, mut chars) = (String::new(), rest.trim_start()[usize::from(is_quoted)..].chars());
        loop {
            match chars.next() {
                Some('\\') => value.extend(chars.next()),
                Some('\'') if is_quoted => break,
                Some(c) if is_quoted || !c.is_whitespace() => value.push(c),
                None if is_quoted => return Err("a `'` in the connection string is not closed".into()),
                _ => break,
            }
        }
        pairs.push(Parameter::new(name, value));
        text = chars.as_str().trim_start();
    }
    Ok(pairs)
}

fn ado_pairs(mut text: &str) -> Result<Vec<Parameter>, String> {
    let mut pairs = Vec::new();
    loop {
        text = text.trim_start_matches(|c: char| c == ';' || c.is_whitespace());
        if text.is_empty() {
            return Ok(pairs);
        }
        let (name, rest) = (text.split_once('=').filter(|(name, _)| !name.contains(';')))
            .ok_or("expected name=value after each `;`; put a value that holds `;` in double quotes")?;
        let (rest, value) = (rest.trim_start(), |text: &str| text.trim().to_owned());
        let close = [('"', '"'), ('\'', '\''), ('{', '}')].into_iter().find(|(open, _)| rest.starts_with(*open));
        let (value, rest) = match close {
            Some((_, close)) => enclosed(&rest[1..], close)
                .filter(|(_, after)| after.trim_start().chars().next().is_none_or(|next| next == ';'))
                .ok_or("a quoted value in the connection string is not closed just before its `;`")?,
            None => rest.split_once(';').map_or_else(|| (value(rest), ""), |(first, rest)| (value(first), rest)),
        };
        pairs.push(Parameter::new(name, value));
        text = rest;
    }
}

/// Empty values say nothing.
fn checked(mut pairs: Vec<Parameter>) -> Result<Vec<Parameter>, String> {
    if pairs.iter().any(|pair| pair.value.contains('\0')) {
        return Err("the connection string has a NUL character".into());
    }
    for pair in pairs.iter_mut().skip_while(|pair| !pair.is_password()) {
        pair.may_be_secret = !USUAL.split_whitespace().any(|name| name == pair.folded);
    }
    pairs.retain(|pair| !pair.value.is_empty() || pair.is_password());
    Ok(pairs)
}

/// Nothing in such a string has to name the engine, so the first sign of one decides. A wrong guess
/// cannot reach another database, since no server speaks two protocols.
fn engine_of(pairs: &[Parameter], notes: &mut Notes) -> Result<Dialect, String> {
    use Dialect::{MySql, Postgres, SqlServer, Sqlite};
    let value = |names: &[&str]| {
        let pair = pairs.iter().rfind(|pair| names.contains(&&*pair.folded));
        pair.map(|pair| pair.value.to_ascii_lowercase()).unwrap_or_default()
    };
    let has = |names: &str| pairs.iter().any(|pair| names.split(' ').any(|name| name == pair.folded));
    let first = |signs: &[(bool, Dialect)]| signs.iter().find(|(holds, _)| *holds).map(|&(_, dialect)| dialect);
    let (driver, server, port) = (value(&["driver", "provider"]), value(&SERVER), value(&["port"]));
    let has_login = has("user userid uid username password pwd integratedsecurity trustedconnection");
    let named = |text: &str| {
        let has = |words: &[&str]| words.iter().any(|word| text.contains(word));
        first(&[
            (has(&["sql server", "oledb", "sqlncli", ".database.windows.net"]), SqlServer),
            (has(&["postgres", "npgsql"]), Postgres),
            (has(&["mysql", "mariadb"]), MySql),
            (has(&["sqlite", ":memory:"]) && !has_login, Sqlite),
        ])
    };
    if !driver.is_empty() {
        return named(&driver).ok_or_else(|| "its `Driver` is for an engine that Pointsman does not have".into());
    }
    let is_file = has("filename") || (!has_login && [".db", ".db3", ".s3db"].iter().any(|end| server.ends_with(end)));
    let has_sql_server_port = server.rsplit_once(',').is_some_and(|(_, port)| port.trim().parse::<u16>().is_ok());
    let sign = first(&[
        (is_file, Sqlite),
        (port == "5432" || has("searchpath"), Postgres),
        (port == "3306" || has("charset characterset allowuservariables allowpublickeyretrieval"), MySql),
        (port == "1433" || server.starts_with("tcp:") || has_sql_server_port, SqlServer),
        (has("initialcatalog encrypt multipleactiveresultsets applicationintent") && !has("port sslmode"), SqlServer),
    ]);
    let weak_sign = first(&[
        (matches!(&*value(&["sslmode"]), "none" | "preferred" | "required" | "disabled"), MySql),
        (has("host username") || matches!(&*value(&["sslmode"]), "disable" | "allow" | "prefer" | "require"), Postgres),
        (!has("port sslmode"), SqlServer),
    ]);
    let advice = "start it with `postgres:`, `mysql:` or `sqlserver:`";
    let dialect = sign.or_else(|| named(&server)).or_else(|| {
        // MySQL's driver has these as its usual names, and SQL Server's takes them too.
        if weak_sign == Some(SqlServer) && has("uid pwd user") {
            notes
                .warnings
                .push(format!("its connection string is taken for SQL Server's. To choose the engine, {advice}"));
        }
        weak_sign
    });
    dialect.ok_or_else(|| format!("nothing in the connection string shows its engine: {advice}"))
}
