//! `pointsman policy`

mod bench;
mod build;
mod cases;
mod dev;
mod files;
mod keys;
#[cfg(feature = "native-dev")]
mod native;
mod new;
mod remote;
mod wrap;

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::{Subcommand, ValueEnum};

pub(crate) use self::build::wrap;
use crate::usage;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Make a folder with a working policy and its test cases
    New {
        /// The folder to make
        dir: PathBuf,
        /// The language to write it in
        #[arg(long, default_value = "rust")]
        lang: Language,
    },
    /// Build DIR into DIR/policy.wasm
    Build {
        /// The policy's folder
        #[arg(default_value = ".")]
        dir: PathBuf,
    },
    /// Make a policy of a core WebAssembly module, from a language that `build` does not know
    Wrap(wrap::Options),
    /// Run DIR/cases.jsonl on DIR/policy.wasm, in the real sandbox
    Test(cases::Options),
    /// Time DIR/policy.wasm on its cases
    Bench(bench::Options),
    /// On each save: rebuild, replay the cases, and show which decisions changed
    Dev(dev::Options),
    /// Send a policy to a running host
    Upload(remote::Upload),
    /// Show a running host's versions
    List {
        #[command(flatten)]
        host: remote::Host,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Make a running host's shadow or canary live
    Promote(remote::Host),
    /// Drop a running host's candidate, or else go back to the version before
    Rollback(remote::Host),
    /// Make a signing key, and print its public half for `trusted_keys`
    Keygen {
        /// The file to write the secret key to
        file: PathBuf,
    },
    /// Sign a policy, writing FILE.sig beside it
    Sign {
        /// The .wasm file
        file: PathBuf,
        /// The secret key that `keygen` wrote
        #[arg(long, value_name = "FILE")]
        key: PathBuf,
    },
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(crate) enum Language {
    Rust,
    Python,
    #[value(alias = "javascript")]
    Js,
    #[value(alias = "typescript")]
    Ts,
    C,
    Go,
}

impl Language {
    /// The file that shows a folder to be in this language.
    fn marker(self) -> &'static str {
        match self {
            Self::Rust => "Cargo.toml",
            Self::Python => "app.py",
            Self::Js => "policy.js",
            Self::Ts => "policy.ts",
            Self::C => "policy.c",
            Self::Go => "go.mod",
        }
    }

    fn of(dir: &Path) -> Result<Self> {
        let all = Self::value_variants();
        all.iter().copied().find(|language| dir.join(language.marker()).is_file()).ok_or_else(|| {
            let markers: Vec<_> = all.iter().map(|language| language.marker()).collect();
            usage(format!(
                "{} holds no policy: it has none of {}; `pointsman policy new` makes one",
                dir.display(),
                markers.join(", ")
            ))
        })
    }
}

pub(crate) async fn run(command: Command) -> Result<()> {
    match command {
        Command::New { dir, lang } => new::run(&dir, lang),
        Command::Build { dir } => say_built(&build::run(&dir)?),
        Command::Wrap(options) => say_built(&wrap::run(options)?),
        Command::Test(options) => cases::test(options).await,
        Command::Bench(options) => bench::run(options).await,
        Command::Dev(options) => dev::run(options).await,
        Command::Upload(upload) => remote::upload(&upload),
        Command::List { host, json } => remote::list(&host, json),
        Command::Promote(host) => remote::act(&host, "promote"),
        Command::Rollback(host) => remote::act(&host, "rollback"),
        Command::Keygen { file } => keys::generate(&file),
        Command::Sign { file, key } => keys::sign(&file, &key),
    }
}

fn say_built(file: &Path) -> Result<()> {
    crate::output::say(format!("built {} ({})", file.display(), bench::size(file.metadata()?.len())))
}
