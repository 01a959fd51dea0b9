//! The commands that talk to a running host's admin API.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::Args;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use pointsman::internals::{MAX_POLICY_BYTES, admin_in, text};
use serde_json::{Map, Value};
use ureq::http::Uri;

use crate::output::{cell, printable, say, table};
use crate::{input, usage};

/// Well over a real one's length, so that the host still says what is wrong with a damaged one.
const MAX_SIGNATURE_BYTES: usize = 1024;
/// A URL holds 64 KiB, and escaping can make a text three times as long.
const MAX_SETTINGS_IN_URL: usize = 20_000;

#[derive(Args)]
#[command(next_help_heading = "Host")]
pub(crate) struct Host {
    /// The host's admin API [default: http://127.0.0.1:7878]
    #[arg(long, env = "POINTSMAN_URL")]
    url: Option<String>,
    /// Its token
    #[arg(long, env = "POINTSMAN_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// A configuration whose [admin] gives both
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
}

#[derive(Args)]
pub(crate) struct Upload {
    /// The .wasm file, or a policy's folder. A signature in FILE.sig goes with it
    file: PathBuf,
    /// How it comes into use
    #[arg(long, default_value = "live", value_parser = ["live", "shadow", "canary"])]
    mode: String,
    /// A canary's share of the traffic
    #[arg(long, value_name = "N", required_if_eq("mode", "canary"), value_parser = clap::value_parser!(u8).range(0..=100))]
    percent: Option<u8>,
    /// Its settings, as a JSON object or @FILE; without this it keeps the live policy's
    #[arg(long, value_name = "JSON|@FILE")]
    settings: Option<String>,
    #[command(flatten)]
    host: Host,
}

/// The text of the settings that `--settings` gives.
fn read_settings(argument: &str) -> Result<String> {
    let (text, place) = match argument.strip_prefix('@') {
        Some("") => return Err(usage("--settings needs a file's name after the @")),
        Some(file) => (input::read_file(Path::new(file))?, file),
        None => (argument.to_owned(), "--settings"),
    };
    match serde_json::from_str::<Map<String, Value>>(&text) {
        Ok(_) => Ok(text),
        Err(error) => Err(usage(format!("{place} is not a JSON object: {error}"))),
    }
}

fn read_signature(file: &Path) -> Result<String> {
    let text = input::read_file(file)?.trim().to_owned();
    if text.len() > MAX_SIGNATURE_BYTES {
        return Err(usage(format!("{} is too long to be a signature: `policy sign` writes one", file.display())));
    }
    Ok(text)
}

/// ureq's own way to add a query panics if the URL grows too long.
fn with_query(url: &str, query: &[(&str, Option<String>)]) -> Result<Uri> {
    let pair = |(name, value): &(&str, Option<String>)| {
        Some(format!("{name}={}", utf8_percent_encode(value.as_ref()?, NON_ALPHANUMERIC)))
    };
    let query = query.iter().filter_map(pair).collect::<Vec<_>>().join("&");
    let url = if query.is_empty() { url.to_owned() } else { format!("{url}?{query}") };
    url.parse().map_err(|error| usage(format!("the host's URL cannot be used: {error}")))
}

impl Host {
    /// A POST if there is a body, and otherwise a GET.
    fn call(&self, path: &str, query: &[(&str, Option<String>)], body: Option<&[u8]>) -> Result<Value> {
        let (address, token) = self.config.as_deref().map(admin_in).transpose()?.unwrap_or_default();
        let base = self
            .url
            .clone()
            .or(address.map(|address| format!("http://{address}")))
            .unwrap_or("http://127.0.0.1:7878".into());
        let token = self
            .token
            .clone()
            .or(token)
            .ok_or_else(|| usage("the host's token is needed: set POINTSMAN_TOKEN, or give --token or --config"))?;
        let url = format!("{}{}{path}", if base.contains("://") { "" } else { "http://" }, base.trim_end_matches('/'));
        let config = ureq::Agent::config_builder()
            .http_status_as_error(false)
            .max_redirects(0)
            .timeout_connect(Some(Duration::from_secs(10)));
        let (agent, bearer) = (config.build().new_agent(), format!("Bearer {token}"));
        let url = with_query(&url, query)?;
        let sent = match body {
            // The host can then refuse a wrong token before the body is on its way.
            Some(body) => agent.post(&url).header("authorization", bearer).header("expect", "100-continue").send(body),
            None => agent.get(&url).header("authorization", bearer).call(),
        };
        let shown = base.rsplit('@').next().unwrap_or_default();
        let mut response = sent.with_context(|| format!("the host at {shown} cannot be reached"))?;
        let (status, reply) = (response.status(), serde_json::from_slice::<Value>(&response.body_mut().read_to_vec()?));
        match reply {
            Ok(reply) if status.is_success() => Ok(reply),
            Ok(_) if status == 401 => bail!("the host at {shown} does not accept this token"),
            Ok(reply) => bail!("the host refused: {}", cell(&reply["error"]["message"])),
            Err(_) => bail!("{shown} answered {status}, and does not seem to be a Pointsman admin API"),
        }
    }
}

pub(super) fn read_module(file: &Path) -> Result<Vec<u8>> {
    text::read_bytes(file, MAX_POLICY_BYTES).map_err(|cause| usage(format!("{} {cause}", file.display())))
}

pub(super) fn upload(upload: &Upload) -> Result<()> {
    if upload.percent.is_some() && upload.mode != "canary" {
        return Err(usage("--percent goes with --mode canary"));
    }
    let file = if upload.file.is_dir() { upload.file.join("policy.wasm") } else { upload.file.clone() };
    let (module, settings) = (read_module(&file)?, upload.settings.as_deref().map(read_settings).transpose()?);
    let signature = Some(file.with_added_extension("sig")).filter(|file| file.exists());
    let signature = signature.map(|file| read_signature(&file)).transpose()?;
    let send = |settings: (&str, Option<String>), body: &[u8]| {
        let (mode, percent) = (Some(upload.mode.clone()), upload.percent.map(|percent| percent.to_string()));
        let query = [("mode", mode), ("percent", percent), ("signature", signature.clone()), settings];
        upload.host.call("/v1/policies", &query, Some(body))
    };
    if module.len() > 1 << 20 {
        eprintln!("The host is compiling {}, which can take some seconds.", super::bench::size(module.len() as u64));
    }
    let body = [settings.as_deref().unwrap_or_default().as_bytes(), &module].concat();
    let reply = match send(("settings_bytes", settings.as_ref().map(|text| text.len().to_string())), &body) {
        // An older host refuses a parameter that it does not know, and takes settings only in the URL.
        Err(error) if error.to_string().contains("unknown field `settings_bytes`") => {
            if settings.as_ref().is_some_and(|text| text.len() > MAX_SETTINGS_IN_URL) {
                bail!(
                    "the host is too old to take over {MAX_SETTINGS_IN_URL} bytes of settings with an upload: upgrade it"
                );
            }
            send(("settings", settings), &module)?
        }
        reply => reply?,
    };
    say(format!(
        "{} is now {}",
        printable(&cell(&reply["sha256"])),
        if upload.mode == "live" { "live".into() } else { format!("the {}", upload.mode) }
    ))
}

pub(super) fn list(host: &Host, json: bool) -> Result<()> {
    let status = host.call("/v1/policies", &[], None)?;
    if json { say(format!("{status:#}")) } else { show(&status) }
}

pub(super) fn act(host: &Host, action: &str) -> Result<()> {
    show(&host.call(&format!("/v1/policies/{action}"), &[], Some(&[]))?)
}

fn show(status: &Value) -> Result<()> {
    let list = |items: &Value, fields: &[&str]| {
        let text = |item: &Value, field: &str| match (field, &item[field]) {
            (_, Value::Null) => String::new(),
            ("sha256", value) => format!("{:.12}", cell(value)),
            (_, value) => cell(value),
        };
        table(
            fields,
            items.as_array().into_iter().flatten().map(|item| fields.iter().map(|field| text(item, field)).collect()),
        )
    };
    say(list(
        &status["versions"],
        &["version", "state", "percent", "sha256", "name", "decisions", "refusals", "failures", "note"],
    ))?;
    if status["origin"] == "run-time" {
        say("\nThe live version was chosen at run time. It wins until the file's own policy changes.")?;
    }
    if let Some(shadow) = status.get("shadow").filter(|shadow| !shadow.is_null()) {
        say(format!("\nThe shadow differs on {} of {} queries.", shadow["differed"], shadow["compared"]))?;
        say(list(&shadow["examples"], &["live", "candidate", "tenant", "caller", "sql"]))?;
    }
    if status["maps"].get(0).is_some() {
        say(format!("\n{}", list(&status["maps"], &["name", "origin", "entries", "age_ms", "error"])))?;
    }
    if status["hosts"].get(0).is_some() {
        say(format!("\n{}", list(&status["hosts"], &["host", "version", "sha256", "revision", "problem"])))?;
    }
    Ok(())
}
