//! `cargo run -p pointsman-tests --bin fault-run -- postgres|mariadb SEED SECONDS [--sabotage]`
//!
//! With `--failovers`, the last number counts moves of the primary.

use std::process::ExitCode;
use std::time::Duration;

use pointsman_tests::faults::{Plan, Run};
use pointsman_tests::servers::Engine;

fn parse(arguments: &[&str]) -> Option<Run> {
    let (&[engine, seed, number], flags) = arguments.split_first_chunk()?;
    let plan = match flags {
        [] | ["--sabotage"] => Plan::Faults(Duration::from_secs(number.parse().ok()?)),
        ["--failovers"] | ["--failovers", "--sabotage"] | ["--sabotage", "--failovers"] => {
            Plan::Failovers(number.parse().ok()?)
        }
        _ => return None,
    };
    let engine =
        [("postgres", Engine::Postgres), ("mariadb", Engine::MariaDb)].into_iter().find(|(name, _)| *name == engine)?.1;
    Some(Run { engine, seed: seed.parse().ok()?, plan, is_sabotaged: flags.contains(&"--sabotage") })
}

#[tokio::main]
async fn main() -> std::io::Result<ExitCode> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let Some(run) = parse(&arguments.iter().map(String::as_str).collect::<Vec<_>>()) else {
        eprintln!("usage: fault-run postgres|mariadb SEED SECONDS [--sabotage]");
        eprintln!("       fault-run postgres|mariadb SEED MOVES --failovers [--sabotage]");
        return Ok(ExitCode::from(2));
    };
    // In a file, so that the log does not count as memory.
    let log = tempfile::NamedTempFile::new()?;
    tracing_subscriber::fmt().with_ansi(false).with_writer(log.reopen()?).init();
    let report = run.go(|| std::fs::read_to_string(log.path()).expect("the log is ours")).await;
    println!("{report}");
    Ok(ExitCode::from(u8::from(!report.violations.is_empty())))
}
