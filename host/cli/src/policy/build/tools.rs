//! Finds and runs a language's own toolchain.

use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, anyhow, ensure};

/// Where toolchains write, within the policy's folder.
pub(super) const OUTPUT: &str = "build/output.wasm";

/// A command that runs in `dir`, if its program is on the PATH.
pub(super) fn tool(dir: &Path, words: &[&str]) -> Option<Command> {
    let mut command = Command::new(which::which(words[0]).ok()?);
    command.args(&words[1..]).current_dir(dir).stdin(Stdio::null());
    Some(command)
}

/// Runs a toolchain. What it prints goes to standard error.
pub(super) fn execute(command: &mut Command) -> Result<()> {
    let program = Path::new(command.get_program()).file_name().unwrap_or_default().to_string_lossy().into_owned();
    let status = command.stdout(std::io::stderr()).status().with_context(|| format!("{program} cannot be run"))?;
    ensure!(status.success(), "{program} failed: see above");
    Ok(())
}

pub(super) fn missing(what: &str, install: &str) -> anyhow::Error {
    anyhow!("{what} is not on the PATH. Install it with:\n\n  {install}")
}
