//! Adds parameters to a URL, for files that keep some beside it.

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::{Address, Notes, Syntax};
use crate::config::node::Precedence;
use crate::dialect::Dialect;

pub(in crate::config) fn with_parameter(
    url: &str,
    name: &str,
    value: &str,
    precedence: Precedence,
) -> Result<String, String> {
    let parse = |url: &str| Address::parse(url, "".as_ref(), &mut Notes::default());
    let (before, (.., syntax)) = (parse(url)?, Address::split(url, "".as_ref(), &mut Notes::default())?);
    let is_postgres = before.dialect == Dialect::Postgres;
    if precedence == Precedence::FirstSchema && is_postgres {
        return Ok(append(url, "search_path", &before.search_path_after(&value.replace('`', "\"")), syntax));
    }
    let extended = append(url, name, value, syntax);
    let gives_way = precedence == Precedence::Below || (precedence == Precedence::OfDriver && is_postgres);
    let after = parse(&extended)?;
    Ok(if gives_way && !after.keeps_all_of(&before) { url.to_owned() } else { extended })
}

fn append(url: &str, name: &str, value: &str, syntax: Syntax) -> String {
    match syntax {
        Syntax::Url { has_query } => {
            format!("{url}{}{name}={}", if has_query { '&' } else { '?' }, utf8_percent_encode(value, NON_ALPHANUMERIC))
        }
        Syntax::Properties | Syntax::Ado => format!("{url};{name}={{{}}}", value.replace('}', "}}")),
        Syntax::Libpq => format!("{url} {name}='{}'", value.replace('\\', "\\\\").replace('\'', "\\'")),
    }
}

impl Address {
    /// Whether it only adds to `other`.
    fn keeps_all_of(&self, other: &Self) -> bool {
        fn keeps<T: PartialEq>(ours: &Option<T>, theirs: &Option<T>) -> bool {
            theirs.is_none() || ours == theirs
        }
        let settings = self.settings();
        (other.host.is_none() || self.hosts() == other.hosts())
            && (self.asks_for_public || !other.asks_for_public)
            && keeps(&self.database, &other.database)
            && keeps(&self.username, &other.username)
            && keeps(&self.password, &other.password)
            && keeps(&self.time_zone, &other.time_zone)
            && other.parameters.iter().all(|(name, value)| self.parameters.get(name) == Some(value))
            && other.settings().iter().all(|(name, value)| settings.get(name) == Some(value))
    }
}
