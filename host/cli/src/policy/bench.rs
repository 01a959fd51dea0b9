//! `pointsman policy bench`

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Args;
use pointsman::internals::{Offline, Request};
use pointsman::{Context, RouteErrorKind};
use serde_json::json;

use super::cases;
use crate::output::say;

const BATCH: u64 = 100;

#[derive(Args)]
#[group(skip)]
pub(crate) struct Options {
    #[command(flatten)]
    policy: cases::Options,
    /// How many decisions to make; without this, as many as fit in two seconds
    #[arg(long, value_name = "N")]
    decisions: Option<u64>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Default)]
struct Run {
    /// The time of one decision in each batch.
    times: Vec<Duration>,
    /// The instance's memory after each batch.
    memory: Vec<usize>,
    failures: u64,
}

pub(super) async fn run(mut options: Options) -> Result<()> {
    let cases = options.policy.read_cases()?;
    // Compiling is one of the figures, so it must not come from the cache.
    let empty = tempfile::tempdir()?;
    options.policy.state_dir = Some(empty.path().to_owned());
    let start = Instant::now();
    let offline = options.policy.load_module(&cases).await?;
    let compile = start.elapsed();

    let queries: Vec<_> = cases.iter().map(|case| (case.request.context(), &case.request)).collect();
    let Run { mut times, memory, failures } = measure(&offline, &queries, options.decisions);
    times.sort();
    let (median, decisions, bytes) =
        (times[times.len() / 2], times.len() as u64 * BATCH, options.policy.module().metadata()?.len());
    let peak = |memory: &[usize]| memory.iter().max().copied().unwrap_or(0) as u64;
    if options.json {
        say(json!({
            "bytes": bytes,
            "compile_ms": compile.as_millis() as u64,
            "decision_ns": median.as_nanos() as u64,
            "decisions": decisions,
            "failures": failures,
            "memory_bytes": peak(&memory),
            "memory_bytes_first_half": peak(&memory[..memory.len().div_ceil(2)]),
        }))?;
    } else {
        say(format!("size      {}\ncompile   {compile:.1?}", size(bytes)))?;
        say(format!("decision  {median:.2?}, the median over {decisions} decisions on {} cases", cases.len()))?;
        say(format!("memory    {} for each thread, at most", size(peak(&memory))))?;
    }
    ensure!(failures == 0, "{failures} decisions trapped or reached a limit");
    Ok(())
}

fn measure(offline: &Offline, queries: &[(Context, &Request)], decisions: Option<u64>) -> Run {
    let (mut run, mut queries, start) = (Run::default(), queries.iter().cycle(), Instant::now());
    loop {
        let batch = Instant::now();
        for (context, request) in queries.by_ref().take(BATCH as usize) {
            run.failures += u64::from(
                offline.decide(context, request).is_err_and(|error| error.kind() == RouteErrorKind::PolicyFailed),
            );
        }
        run.times.push(batch.elapsed() / BATCH as u32);
        run.memory.push(offline.policy_memory());
        if decisions.map_or(start.elapsed().as_secs() >= 2, |wanted| run.times.len() as u64 * BATCH >= wanted) {
            return run;
        }
    }
}

pub(super) fn size(bytes: u64) -> String {
    if bytes < 1_000_000 { format!("{} KB", bytes.div_ceil(1000)) } else { format!("{:.1} MB", bytes as f64 / 1e6) }
}
