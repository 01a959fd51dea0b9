//! `pointsman explain`

use std::time::Duration;

use anyhow::Result;
use clap::Args;
use pointsman::Route;
use pointsman::internals::{Offline, Request};

use crate::output::{answer, printable, say};
use crate::{ConfigFile, ContextFlags, input};

#[derive(Args)]
#[command(after_help = "Example:\n  pointsman explain -c shop.toml --tenant acme 'select * from orders'")]
pub(crate) struct Options {
    #[command(flatten)]
    file: ConfigFile,
    /// Read one JSON request a line from standard input, and answer each with one line
    #[arg(long, conflicts_with = "sql")]
    jsonl: bool,
    /// The statement
    #[arg(required_unless_present = "jsonl", allow_hyphen_values = true, value_parser = statement)]
    sql: Option<String>,
    /// The value of the statement's next parameter, as JSON or plain text; may be repeated
    #[arg(long = "param", value_name = "VALUE", conflicts_with = "jsonl", allow_negative_numbers = true)]
    parameters: Vec<String>,
    #[command(flatten)]
    context: ContextFlags,
}

/// A statement may start with a comment, but a lone `--word` is a mistyped flag.
fn statement(text: &str) -> Result<String, &'static str> {
    if text.starts_with('-') && !text.contains('\n') { Err("there is no such flag") } else { Ok(text.to_owned()) }
}

pub(crate) async fn run(options: Options) -> Result<()> {
    let offline = Offline::from_file(&options.file.config).await?;
    let explain = async |request: &Request| offline.explain(&options.context.under(request), request).await;
    if let Some(sql) = options.sql.clone() {
        let value = |text: &String| serde_json::from_str(text).unwrap_or_else(|_| text.as_str().into());
        let params = Some(options.parameters.iter().map(value).collect());
        let (route, why_unknown) = explain(&Request { sql, params, ..Request::default() }).await?;
        return say(for_people(&route, why_unknown, &offline));
    }
    let mut lines = input::json_lines(None)?;
    while let Some(line) = lines.recv().await {
        match input::request(line) {
            Some(Ok(request)) => {
                let explained = explain(&request).await;
                let why_unknown = explained.as_ref().ok().and_then(|(_, why)| why.clone());
                let route = explained.map(|(route, _)| route);
                let stored = route.as_ref().map(|route| stored_parts(route, &offline)).unwrap_or_default();
                let mut line = answer(route);
                if !stored.is_empty() {
                    line["stored"] = stored.into();
                }
                if let Some(why) = why_unknown {
                    line["why_unknown"] = why.into();
                }
                say(line)?;
            }
            Some(Err(refusal)) => say(refusal)?,
            None => {}
        }
    }
    Ok(())
}

/// Which parts of the answer come from stored run-time changes, and not from the file.
fn stored_parts(route: &Route, offline: &Offline) -> Vec<&'static str> {
    let is_source_stored =
        offline.sources.iter().any(|source| source.key == route.source && source.origin == "run-time");
    [is_source_stored.then_some("source"), offline.is_policy_stored.then_some("policy")].into_iter().flatten().collect()
}

fn for_people(route: &Route, why_unknown: Option<String>, offline: &Offline) -> String {
    let stored = stored_parts(route, offline);
    let place = match offline.sources.iter().find(|source| source.key == route.source) {
        Some(source) if source.replica_of.is_some() => format!(", a replica of {}", route.group),
        Some(_) => String::new(),
        None => ", if the catalog has it".into(),
    };
    let lines = [
        ("source", format!("{}{place}", route.source)),
        ("reason", route.reason.clone()),
        ("access", why_unknown.map_or(route.access.to_string(), |why| format!("{}: {why}", route.access))),
        ("tables", if route.tables.is_empty() { "none".into() } else { route.tables.join(", ") }),
        ("policy", format!("{} ({:.12})", offline.policy_name, route.policy)),
    ];
    let time = |ms| humantime::format_duration(Duration::from_millis(ms));
    let preferences = [
        ("prefer", (!route.prefer.is_empty()).then(|| route.prefer.join(", "))),
        ("lag   ", route.max_lag_ms.map(|ms| format!("a replica may be {} behind", time(ms)))),
        ("time  ", route.timeout_ms.map(|ms| format!("it may take {}", time(ms)))),
    ];
    let lines = lines.into_iter().chain(preferences.into_iter().filter_map(|(name, value)| Some((name, value?))));
    let line = |(name, value): (&str, String)| {
        format!(
            "{name}  {}{}",
            printable(&value),
            if stored.contains(&name) { " [stored run-time change]" } else { "" }
        )
    };
    lines.map(line).collect::<Vec<_>>().join("\n")
}
