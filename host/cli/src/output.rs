//! Writes results for people, and for programs.

use std::fmt::Display;
use std::io::Write;

use anyhow::Result;
use comfy_table::{Table, TableComponent, presets};
use pointsman::RouteError;
use pointsman::internals::error_json;
use serde_json::{Value, json};

/// Writes a line and flushes it. Unlike `println!`, it does not panic when the pipe is closed.
pub(crate) fn say(line: impl Display) -> Result<()> {
    let mut out = std::io::stdout().lock();
    writeln!(out, "{line}")?;
    Ok(out.flush()?)
}

/// Text from a database or a policy, with nothing in it that a terminal would act on.
pub(crate) fn printable(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { c.escape_debug().to_string() } else { c.to_string() }).collect()
}

pub(crate) fn printable_lines(text: &str) -> String {
    text.lines().map(printable).collect::<Vec<_>>().join("\n")
}

pub(crate) fn table(header: &[impl AsRef<str>], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut table = Table::new();
    table
        .load_preset(presets::NOTHING)
        .set_style(TableComponent::HeaderLines, '─')
        .set_header(header.iter().map(|name| printable(name.as_ref())));
    for row in rows {
        table.add_row(row.iter().map(|cell| printable(cell)));
    }
    table.trim_fmt()
}

pub(crate) fn cell(value: &Value) -> String {
    match value {
        Value::Null => "NULL".into(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

pub(crate) fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// The kind and message of a query's error.
pub(crate) fn describe(error: &sqlx::Error) -> (&'static str, String) {
    match (RouteError::of(error), error) {
        (Some(error), _) => (error.kind().as_str(), error.message().to_owned()),
        (_, sqlx::Error::Database(error)) => ("database", error.message().to_owned()),
        (_, sqlx::Error::Io(error)) => ("unavailable", format!("the connection was lost: {error}")),
        (_, other) => ("database", other.to_string()),
    }
}

/// The line that answers a request.
pub(crate) fn answer(result: Result<impl serde::Serialize, impl Into<sqlx::Error>>) -> Value {
    result.map(|answer| json!(answer)).unwrap_or_else(|error| {
        let (kind, message) = describe(&error.into());
        error_json(kind, &message)
    })
}
