//! Time zones, as drivers spell them and as servers do.

use crate::config::node::is_among;
use crate::error::quoted;

const NO_ZONE: &str = "the URL's time zone is neither a name, such as Asia/Shanghai, nor an offset, such as +08:00";

pub(super) fn is_utc(zone: &str) -> bool {
    let name = zone.trim().to_ascii_uppercase();
    let name = name.strip_prefix("ETC/").unwrap_or(&name);
    matches!(name, "Z" | "ZULU" | "UTC" | "UCT" | "GMT" | "GMT0" | "UNIVERSAL" | "00:00")
        || minutes_east(zone) == Some(0)
}

/// Of `+08:00`, `+0800`, `GMT+8` and their like. A form's `+` may have become a space.
fn minutes_east(zone: &str) -> Option<i32> {
    let zone = zone.to_ascii_uppercase();
    let signed = ["GMT", "UTC"].iter().find_map(|prefix| zone.strip_prefix(prefix)).unwrap_or(&zone);
    let digits = signed.strip_prefix(['+', '-', ' ']).unwrap_or(signed).replace(':', "");
    let number: i32 =
        digits.parse().ok().filter(|_| digits.len() <= 4 && digits.bytes().all(|b| b.is_ascii_digit()))?;
    let (hours, minutes) = if digits.len() > 2 { (number / 100, number % 100) } else { (number, 0) };
    (hours <= 14 && minutes < 60).then_some((hours * 60 + minutes) * if signed.starts_with('-') { -1 } else { 1 })
}

fn is_name(zone: &str) -> bool {
    zone.len() <= 64
        && zone.starts_with(|c: char| c.is_ascii_alphabetic())
        && zone.chars().all(|c| c.is_ascii_alphanumeric() || "/_+-:,.".contains(c))
}

/// MySQL knows names, even `UTC`, only if its zone tables have been loaded, and offsets in one spelling.
pub(super) fn for_mysql(zone: &str) -> Result<String, String> {
    match minutes_east(zone).or(is_utc(zone).then_some(0)) {
        Some(east) => Ok(format!("{}{:02}:{:02}", if east < 0 { '-' } else { '+' }, east.abs() / 60, east.abs() % 60)),
        None if is_name(zone) => Ok(zone.to_owned()),
        None => Err(NO_ZONE.into()),
    }
}

/// An offset means what it does to the server, which counts `+08:00` to the west and `+8` to the east.
pub(super) fn for_postgres(zone: &str) -> Result<String, String> {
    match zone {
        _ if is_utc(zone) => Ok("UTC".into()),
        _ if is_name(zone) || minutes_east(zone).is_some() => Ok(zone.to_owned()),
        _ => Err(NO_ZONE.into()),
    }
}

/// Whether the word leaves the zone to the client's or the server's machine.
pub(super) fn is_local(zone: &str) -> bool {
    is_among("local auto server disable disabled", zone)
}

/// For a parameter that has Java's or Go's driver work in `zone`.
pub(super) fn warning(parameter: &str, zone: &str) -> String {
    let ours = if is_local(zone) { "SYSTEM".into() } else { for_mysql(zone).unwrap_or_else(|_| "+08:00".into()) };
    let theirs = if is_name(zone) || minutes_east(zone).is_some() { quoted(zone) } else { "another zone".into() };
    format!(
        "{parameter} is {theirs}, and sessions here are in UTC, which sqlx needs for its time types. So `now()` and \
         TIMESTAMP columns differ by that offset from what other clients see, and so do the DATETIME values that \
         `now()` writes. Add `timezone=UTC` to the URL to keep UTC. Or add `timezone={ours}` to match the others, and \
         then read times only into types that have no zone"
    )
}
