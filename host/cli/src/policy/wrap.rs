//! `pointsman policy wrap`

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use pointsman::internals::{MAX_POLICY_BYTES, text};

use crate::usage;

#[derive(Args)]
#[group(skip)]
#[command(after_help = "docs/other-languages.md says what the module has to export.")]
pub(crate) struct Options {
    /// The core module, as .wasm or .wat
    module: PathBuf,
    /// Where to write the policy
    #[arg(short, long, value_name = "FILE", default_value = "policy.wasm")]
    output: PathBuf,
}

/// Returns the path of the component.
pub(super) fn run(Options { module, output }: Options) -> Result<PathBuf> {
    let refuse = |cause: String| usage(format!("{} {cause}", module.display()));
    let bytes = text::read_bytes(&module, MAX_POLICY_BYTES).map_err(refuse)?;
    let bytes = wat::parse_bytes(&bytes).map_err(|error| refuse(format!("is not WebAssembly: {error}")))?;
    if bytes.get(6..8) == Some(&[1, 0]) {
        return Err(refuse("is a component already, and needs no wrapping".into()));
    }
    let component = super::build::wrap(bytes.into_owned(), None);
    let component = component.map_err(|error| {
        refuse(format!("cannot be a policy: {:#}\n\nSee docs/other-languages.md.", error.root_cause()))
    })?;
    // By rename, since a host may be watching the file.
    let partial = output.with_added_extension("partial");
    let written = std::fs::write(&partial, component).and_then(|()| std::fs::rename(&partial, &output));
    written.with_context(|| format!("{} cannot be written", output.display()))?;
    Ok(output)
}
