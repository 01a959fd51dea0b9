//! The `pointsman` command.

mod check;
mod demo;
mod explain;
mod input;
mod output;
mod policy;
mod signals;
mod sql;

use std::io::IsTerminal;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, CommandFactory, Parser, Subcommand};
use pointsman::internals::Request;
use pointsman::{ConfigError, ConfigErrorKind, Router};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use self::signals::{Signal, Signals};

/// Routes each database query to a source chosen by a sandboxed WebAssembly policy.
#[derive(Parser)]
#[command(name = "pointsman", version, max_term_width = 100)]
#[command(
    after_help = "Start with `pointsman demo`.\n\nExit status: 0 done, 1 failed, 2 wrong usage or configuration.\n\
    Logs go to standard error. POINTSMAN_LOG sets their level, as in POINTSMAN_LOG=debug."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Tell the whole story on SQLite files in a temporary folder, with no set-up
    Demo(demo::Options),
    /// Read a configuration, and show its sources
    Check(check::Options),
    /// Show where a statement would run and why, without connecting to anything
    Explain(explain::Options),
    /// Run statements through the router, from a script, a pipe or a prompt
    Sql(sql::Options),
    /// Run a host with only the admin API and console
    Serve(ConfigFile),
    /// Write, build, test and upload policies
    #[command(subcommand)]
    Policy(policy::Command),
    /// Print a shell's completions
    Completions {
        /// The shell to print them for
        shell: clap_complete::Shell,
    },
}

#[derive(Args)]
struct ConfigFile {
    /// The configuration: TOML, YAML, JSON, INI or .properties
    #[arg(short, long = "config", value_name = "FILE", default_value = "pointsman.toml")]
    config: PathBuf,
}

#[derive(Args)]
#[command(next_help_heading = "Context")]
struct ContextFlags {
    /// The tenant to work for
    #[arg(long, value_name = "T")]
    tenant: Option<String>,
    /// Ask for the source with this key
    #[arg(long = "use", value_name = "KEY")]
    hint: Option<String>,
    /// The name of the calling code
    #[arg(long, value_name = "NAME")]
    caller: Option<String>,
    /// An attribute that the policy can read; may be repeated
    #[arg(long = "attr", value_name = "K=V", value_parser = attribute)]
    attributes: Vec<(String, String)>,
}

fn attribute(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(name, value)| (name.into(), value.into())).ok_or("expected NAME=VALUE")
}

impl ContextFlags {
    /// The request's context, with these flags for whatever it does not set.
    fn under(&self, request: &Request) -> pointsman::Context {
        let mut request = request.clone();
        request.tenant = request.tenant.or(self.tenant.clone());
        request.hint = request.hint.or(self.hint.clone());
        request.caller = request.caller.or(self.caller.clone());
        for (name, value) in &self.attributes {
            request.attrs.get_or_insert_default().entry(name.clone()).or_insert(value.clone().into());
        }
        request.context()
    }
}

/// An error in how the command was used, which makes the exit status 2.
#[derive(Debug)]
struct Usage(String);

impl std::fmt::Display for Usage {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Usage {}

fn usage(message: impl Into<String>) -> anyhow::Error {
    Usage(message.into()).into()
}

#[tokio::main]
async fn main() -> ExitCode {
    let command = Cli::parse().command;
    start_log(if matches!(command, Command::Demo(_)) { LevelFilter::ERROR } else { LevelFilter::INFO });
    let Err(error) = run(command).await else { return ExitCode::SUCCESS };
    // Whoever was reading has had enough, as `head` does.
    if error.downcast_ref::<std::io::Error>().is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    eprintln!("error: {}", output::printable_lines(&format!("{error:#}")));
    if let Some(&signal) = error.downcast_ref::<Signal>() {
        return ExitCode::from(128 + signal as u8);
    }
    let is_configuration =
        error.downcast_ref::<ConfigError>().is_some_and(|error| error.kind() == ConfigErrorKind::Invalid);
    ExitCode::from(if is_configuration || error.is::<Usage>() { 2 } else { 1 })
}

async fn run(command: Command) -> Result<()> {
    match command {
        Command::Demo(options) => demo::run(options).await,
        Command::Check(options) => check::run(options).await,
        Command::Explain(options) => explain::run(options).await,
        Command::Sql(options) => sql::run(options).await,
        Command::Serve(file) => serve(file).await,
        Command::Policy(command) => policy::run(command).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "pointsman", &mut script);
            output::say(String::from_utf8_lossy(&script))
        }
    }
}

async fn serve(file: ConfigFile) -> Result<()> {
    let router = Router::from_file(&file.config).await?;
    if !pointsman::internals::serves_admin(&router) {
        return Err(usage(format!(
            "{}: there is nothing to serve: add [admin] with `listen` and `token`",
            file.config.display()
        )));
    }
    Signals::listen()?.next().await;
    router.close().await;
    Ok(())
}

fn start_log(level: LevelFilter) {
    let level = std::env::var("POINTSMAN_LOG").ok().and_then(|text| text.parse().ok()).unwrap_or(level);
    // Drivers can log passwords, and whoever waits at a prompt needs no word that a statement was slow.
    let targets = Targets::new().with_target("pointsman", level).with_target("pointsman::slow", LevelFilter::OFF);
    let format = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .with_target(false);
    let events_only = tracing_subscriber::filter::filter_fn(|metadata| metadata.is_event());
    tracing_subscriber::registry().with(format.without_time().with_filter(targets).with_filter(events_only)).init();
}

#[test]
fn the_flags_are_consistent() {
    Cli::command().debug_assert();
}
