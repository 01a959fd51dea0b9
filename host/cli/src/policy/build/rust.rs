//! Builds a Rust policy, with or without a WebAssembly target installed.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, anyhow, ensure};
use serde_json::Value;

use super::tools::missing;

const TARGET: &str = "wasm32-unknown-unknown";

struct Toolchain {
    rustc: PathBuf,
    sysroot: PathBuf,
}

impl Toolchain {
    /// Every compiler on the PATH, in order.
    fn all(dir: &Path) -> Vec<Self> {
        let inspect = |rustc: PathBuf| {
            let output = Command::new(&rustc).args(["--print", "sysroot"]).current_dir(dir).output().ok()?;
            output
                .status
                .success()
                .then(|| Self { rustc, sysroot: String::from_utf8_lossy(&output.stdout).trim().into() })
        };
        which::which_all("rustc").into_iter().flatten().filter_map(inspect).collect()
    }

    fn has(&self, path: &str) -> bool {
        self.sysroot.join("lib/rustlib").join(path).exists()
    }

    fn cargo(&self, dir: &Path) -> Command {
        let mut cargo = Command::new(self.rustc.with_file_name(format!("cargo{}", std::env::consts::EXE_SUFFIX)));
        cargo.current_dir(dir).env("RUSTC", &self.rustc);
        cargo
    }

    /// `cargo build`, into the workspace's own `target` whatever the user has set. In a shared
    /// folder, cargo takes two policies of one name for the same, and may hand back the other.
    fn build(&self, dir: &Path) -> Result<Command> {
        let manifest = output(self.cargo(dir).args(["locate-project", "--workspace", "--message-format=plain"]))?;
        let target = Path::new(manifest.trim_end()).with_file_name("target");
        let mut cargo = self.cargo(dir);
        cargo.arg("build").env("CARGO_TARGET_DIR", &target).env("CARGO_BUILD_BUILD_DIR", &target);
        Ok(cargo)
    }

    fn linker(&self) -> Option<PathBuf> {
        let hosts = self.sysroot.join("lib/rustlib").read_dir().ok()?;
        hosts.flatten().map(|host| host.path().join("bin/rust-lld")).find(|linker| linker.exists())
    }
}

/// The core module of the crate in `dir`.
pub(super) fn module(dir: &Path) -> Result<Vec<u8>> {
    let toolchains = Toolchain::all(dir);
    ensure!(
        !toolchains.is_empty(),
        missing("Rust", &format!("see https://rustup.rs, and then: rustup target add {TARGET}"))
    );
    let with_target = toolchains.iter().find(|toolchain| toolchain.has(TARGET));
    let toolchain = with_target.or_else(|| toolchains.iter().find(|toolchain| toolchain.has("src/rust/library/std"))).ok_or_else(|| {
        anyhow!(
            "Rust has no WebAssembly target here, and no source to build one from. Install one of:\n\n  rustup target add {TARGET}\n  \
             rustup component add rust-src\n  apt-get install rustc-web cargo-web rust-web-src"
        )
    })?;
    let mut cargo = toolchain.build(dir)?;
    cargo
        .args(["--release", "--target", TARGET])
        .env("CARGO_ENCODED_RUSTFLAGS", path_remapping(toolchain).join("\x1f"));
    if with_target.is_none() {
        eprintln!(
            "Rust has no {TARGET} target here, so its standard library is built too. The first time takes a minute or two."
        );
        let linker = toolchain
            .linker()
            .or_else(|| toolchains.iter().find_map(Toolchain::linker))
            .or_else(|| which::which("wasm-ld").ok());
        let linker = linker.ok_or_else(|| missing("A WebAssembly linker", "apt-get install lld"))?;
        cargo
            .arg("-Zbuild-std=std,panic_abort")
            .env("RUSTC_BOOTSTRAP", "1")
            .env("CARGO_TARGET_WASM32_UNKNOWN_UNKNOWN_LINKER", linker);
    }
    Ok(std::fs::read(library(&mut cargo, "wasm")?)?)
}

/// Builds the crate in `dir` for this machine, and returns the path of the library.
#[cfg(feature = "native-dev")]
pub(in crate::policy) fn native_library(dir: &Path) -> Result<PathBuf> {
    let toolchain = Toolchain::all(dir).into_iter().next().ok_or_else(|| missing("Rust", "see https://rustup.rs"))?;
    library(&mut toolchain.build(dir)?, std::env::consts::DLL_EXTENSION)
}

/// Panic messages name source files, and would put this machine's folders into the policy.
fn path_remapping(toolchain: &Toolchain) -> Vec<String> {
    let cargo_home =
        std::env::var_os("CARGO_HOME").map(PathBuf::from).or_else(|| Some(std::env::home_dir()?.join(".cargo")));
    let mut flags: Vec<String> =
        std::env::var("RUSTFLAGS").unwrap_or_default().split_whitespace().map(str::to_owned).collect();
    let mut remap = |from: &Path, to: &str| flags.push(format!("--remap-path-prefix={}={to}", from.display()));
    let library = toolchain.sysroot.join("lib/rustlib/src/rust");
    remap(&library, "rust");
    library.canonicalize().iter().for_each(|real| remap(real, "rust"));
    if let Some(home) = cargo_home {
        // Later flags win. A registry that is first used by this very build has no folder yet.
        remap(&home, "cargo");
        home.join("registry/src")
            .read_dir()
            .into_iter()
            .flatten()
            .flatten()
            .for_each(|registry| remap(&registry.path(), "crates"));
    }
    flags
}

/// Runs cargo, and returns its standard output.
fn output(cargo: &mut Command) -> Result<String> {
    let output = cargo.stderr(Stdio::inherit()).output().context("cargo cannot be run")?;
    ensure!(output.status.success(), "cargo failed: see above");
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// Runs a build, and returns the last dynamic library that it made.
fn library(build: &mut Command, extension: &str) -> Result<PathBuf> {
    let printed = output(build.arg("--message-format=json-render-diagnostics"))?;
    let messages = printed.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
    let libraries = messages
        .filter(|message| message["target"]["kind"].as_array().is_some_and(|kinds| kinds.contains(&"cdylib".into())));
    let files = libraries
        .flat_map(|message| serde_json::from_value::<Vec<PathBuf>>(message["filenames"].clone()).unwrap_or_default());
    (files.rev().find(|file| file.extension().is_some_and(|found| found == extension)))
        .context("cargo built no library: Cargo.toml needs `crate-type = [\"cdylib\"]` under [lib]")
}
