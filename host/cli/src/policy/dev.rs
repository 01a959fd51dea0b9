//! `pointsman policy dev`

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;
use clap::Args;
use pointsman::internals::{Replay, Request};
use serde_json::Value;

use super::cases::{self, Case};
use super::files::{is_code, saved, written};
use super::{Language, build};
use crate::output::{count, printable, printable_lines, say};

const LOOK_EVERY: Duration = Duration::from_millis(100);

#[derive(Args)]
#[group(skip)]
#[command(
    after_help = "With the `native-dev` feature, a Rust policy is built as a native library, so that a debugger and \
    prints work. That code has no sandbox."
)]
pub(crate) struct Options {
    #[command(flatten)]
    policy: cases::Options,
    /// Build WebAssembly and use the sandbox, even where a native build is possible
    #[arg(long)]
    wasm: bool,
}

/// How the policy is built and run.
enum Runner {
    Sandbox,
    #[cfg(feature = "native-dev")]
    Native(Box<super::native::Native>),
}

pub(super) async fn run(options: Options) -> Result<()> {
    let policy = &options.policy;
    let mut runner = match Language::of(&policy.dir)? {
        #[cfg(feature = "native-dev")]
        Language::Rust if !options.wasm => Runner::Native(Box::new(super::native::Native::new()?)),
        Language::Rust if !options.wasm => {
            eprintln!("note: for a faster loop, with a debugger, install pointsman-cli with `--features native-dev`");
            Runner::Sandbox
        }
        _ => Runner::Sandbox,
    };
    let look = || {
        let mut files = written(&policy.dir);
        files.extend(
            policy
                .config_file()
                .into_iter()
                .chain([policy.cases_file()])
                .filter_map(|file| Some((file.clone(), saved(&file)?))),
        );
        files
    };
    let code = |files: &BTreeMap<PathBuf, SystemTime>| {
        files.clone().into_iter().filter(|(file, _)| is_code(file)).collect::<Vec<_>>()
    };
    let (mut built, mut before) = (None, HashMap::new());
    loop {
        let (seen, start) = (look(), Instant::now());
        match runner.replay(policy, built.as_ref() != Some(&code(&seen))).await {
            Ok((cases, answers)) => {
                built = Some(code(&seen));
                report(&cases, &answers, &mut before, start.elapsed())?;
            }
            Err(error) => say(format!("error: {}\nWaiting for a change.", printable_lines(&format!("{error:#}"))))?,
        }
        while look() == seen {
            tokio::time::sleep(LOOK_EVERY).await;
        }
        // An editor may save in several steps.
        tokio::time::sleep(LOOK_EVERY).await;
    }
}

impl Runner {
    async fn replay(&mut self, policy: &cases::Options, rebuild: bool) -> Result<(Vec<Case>, Vec<Value>)> {
        let cases = policy.read_cases()?;
        let answers = match self {
            Self::Sandbox => {
                if rebuild {
                    build::run(&policy.dir)?;
                }
                cases::replay(Replay { offline: &policy.load_module(&cases).await?, native: None }, &cases).await
            }
            #[cfg(feature = "native-dev")]
            Self::Native(native) => {
                if rebuild {
                    native.rebuild(&policy.dir).await?;
                }
                native.replay(policy, &cases).await?
            }
        };
        Ok((cases, answers))
    }
}

/// `before` holds the last decision for each request, so that adding a case shifts nothing.
fn report(cases: &[Case], answers: &[Value], before: &mut HashMap<String, String>, took: Duration) -> Result<()> {
    let (mut changed, mut failed, mut after) = (0, 0, HashMap::new());
    for (case, answer) in cases.iter().zip(answers) {
        let text = |pointer| printable(answer.pointer(pointer).and_then(Value::as_str).unwrap_or_default());
        let now = match answer.get("error") {
            Some(_) => format!("{}: {}", text("/error/kind"), text("/error/message")),
            None => format!("{} ({})", text("/source"), text("/reason")),
        };
        let request = format!("{:?}", Request { expect: None, ..case.request.clone() });
        if let Some(was) = before.get(&request).filter(|was| **was != now) {
            changed += 1;
            say(format!("changed  {}\n           {was}  →  {now}", case.title()))?;
        }
        if !case.accepts(answer) {
            failed += 1;
            case.show_failure(answer)?;
        }
        after.insert(request, now);
    }
    *before = after;
    say(format!(
        "{} changed; {} passed, {failed} failed, in {took:.1?}. Waiting for a change.",
        count(changed, "decision"),
        cases.len() - failed
    ))
}
