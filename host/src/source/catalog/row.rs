//! Reads the answer to a catalog's `query`.

use crate::engine::{Rows, text_of};
use crate::error::{RouteError, RouteErrorKind, quoted};

const NAMES: [&str; 5] = ["url", "username", "password", "replica_url", "within"];

/// A null and an empty text are both absent.
#[derive(Default)]
pub(super) struct Row {
    pub(super) url: Option<String>,
    pub(super) username: Option<String>,
    pub(super) password: Option<String>,
    pub(super) replica_url: Option<String>,
    pub(super) within: Option<String>,
}

/// Nothing if the key is unknown.
pub(super) fn read(key: &str, found: &Rows) -> Result<Option<Row>, RouteError> {
    let row = match &found.rows[..] {
        [] => return Ok(None),
        [row] => row,
        _ => return Err(RouteErrorKind::Forbidden.because(format!("the catalog has several rows for {}", quoted(key)))),
    };
    // By name where the columns have our names. The first three count in order, if the URL comes first.
    let position = |name: &str| found.columns.iter().position(|column| column.eq_ignore_ascii_case(name));
    let column = |name: &str, index: Option<usize>| {
        let is_free = position("url").unwrap_or(0) == 0 && NAMES.iter().all(|name| position(name) != index);
        row.get(position(name).or(index.filter(|_| is_free))?).and_then(text_of).filter(|text| !text.is_empty())
    };
    // `select 1` and `select name` only say that the tenant exists. Anything else that is no URL is a fault.
    let url = match column("url", Some(0)) {
        Some(url) if position("url").is_some() => Some(url),
        Some(text) if text.trim_end() == key => None,
        // What `count(*)` and `exists` give for a stranger.
        Some(text) if text == "0" || text == "false" => return Ok(None),
        text => text.filter(|text| text != "true" && text.parse::<i64>().is_err()),
    };
    Ok(Some(Row {
        url,
        username: column("username", Some(1)),
        password: column("password", Some(2)),
        replica_url: column("replica_url", None),
        within: column("within", None),
    }))
}
