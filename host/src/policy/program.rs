//! Compiles a component, and keeps the result in memory and on disk.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;
use std::sync::{Arc, LazyLock, Mutex, Weak};
use std::time::{Duration, Instant};

use sha2::{Digest, Sha256};
use wasmtime::Engine;
use wasmtime::component::{Component, HasSelf, Linker};

use super::bindings::{InstanceState, World, WorldPre};
use super::{Package, checkpoints, runtime, sanitize, wasi};
use crate::files;
use crate::sync::lock;

/// Smaller policies compile in a moment, and are not worth a file or a word of progress.
const LARGE_BYTES: usize = 512 << 10;
const PROGRESS_EVERY: Duration = Duration::from_secs(3);
const MAX_CACHED_FILES: usize = 8;

/// Programs that some version in this process still uses, by their SHA-256.
static IN_USE: LazyLock<Mutex<HashMap<Arc<str>, Weak<Program>>>> = LazyLock::new(Mutex::default);

pub(crate) struct Program {
    pub(super) world: WorldPre<InstanceState>,
    pub(crate) sha256: Arc<str>,
}

impl Program {
    pub(crate) fn in_use(sha256: &str) -> Option<Arc<Self>> {
        lock(&IN_USE).get(sha256)?.upgrade()
    }

    /// Blocks for as long as compiling takes. `cache` is a folder for compiled code.
    pub(crate) fn compile(package: &Package, cache: Option<&Path>) -> Result<Arc<Self>, String> {
        if let Some(program) = Self::in_use(&package.sha256) {
            return Ok(program);
        }
        let engine = runtime::engine()?;
        let file = cache.filter(|_| package.bytes.len() >= LARGE_BYTES).map(|folder| {
            let mut compiler = DefaultHasher::new();
            (engine.precompile_compatibility_hash(), checkpoints::SPACING).hash(&mut compiler);
            folder.join(format!("{}-{:016x}.cwasm", package.sha256, compiler.finish()))
        });
        let cached = file.as_deref().and_then(|file| load(engine, file));
        let is_new = cached.is_none();
        let component = cached.map_or_else(|| compile_with_progress(engine, &package.bytes), Ok)?;
        let world = link(&component)
            .map_err(|error| brief("it does not fit the `policy` world of pointsman:policy@1.0.0", &error))?;
        if let Some(file) = file.filter(|_| is_new)
            && let Err(error) = save(&component, &file)
        {
            tracing::warn!("compiled code cannot be cached in {}: {error}", file.display());
        }
        let program = Arc::new(Self { world, sha256: Arc::clone(&package.sha256) });
        let mut in_use = lock(&IN_USE);
        in_use.retain(|_, program| program.strong_count() > 0);
        in_use.insert(Arc::clone(&package.sha256), Arc::downgrade(&program));
        Ok(program)
    }
}

fn link(component: &Component) -> wasmtime::Result<WorldPre<InstanceState>> {
    let mut linker = Linker::new(component.engine());
    World::add_to_linker::<_, HasSelf<_>>(&mut linker, |state| state)?;
    wasi::add_stubs(&mut linker, component)?;
    WorldPre::new(linker.instantiate_pre(component)?)
}

fn brief(what: &str, error: &wasmtime::Error) -> String {
    let mut message = format!("{what}: {error:#}");
    sanitize(&mut message);
    message
}

fn compile_with_progress(engine: &Engine, bytes: &[u8]) -> Result<Component, String> {
    let compile = || {
        (checkpoints::add(bytes).and_then(|bytes| Component::from_binary(engine, &bytes)))
            .map_err(|error| brief("it is not a valid component", &error))
    };
    if bytes.len() < LARGE_BYTES {
        return compile();
    }
    tracing::info!("compiling a policy of {:.1} MB", bytes.len() as f64 / 1e6);
    let (finished, is_finished) = std::sync::mpsc::channel::<()>();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            let start = Instant::now();
            while is_finished.recv_timeout(PROGRESS_EVERY) == Err(std::sync::mpsc::RecvTimeoutError::Timeout) {
                tracing::info!("still compiling, after {} s", start.elapsed().as_secs());
            }
        });
        let _finished = finished;
        compile()
    })
}

/// A cached file is the code, followed by its SHA-256.
#[allow(unsafe_code, reason = "loading compiled code trusts it, which no type can check")]
fn load(engine: &Engine, file: &Path) -> Option<Component> {
    if !files::is_private(file.parent()?) || !files::is_private(file) {
        return None;
    }
    let contents = std::fs::read(file).ok()?;
    let (code, digest) = contents.split_last_chunk::<32>()?;
    if Sha256::digest(code)[..] != digest[..] {
        return None;
    }
    // SAFETY: only this user can write to the file and its folder, so `save` wrote it, and the
    // digest shows that it is whole. Wasmtime refuses code from another version or configuration.
    unsafe { Component::deserialize(engine, code) }.ok()
}

fn save(component: &Component, file: &Path) -> std::io::Result<()> {
    let mut contents = component.serialize().map_err(|error| std::io::Error::other(error.to_string()))?;
    contents.extend_from_slice(&Sha256::digest(&contents));
    files::write_private(file, &contents)?;

    let entries = std::fs::read_dir(file.with_file_name(""))?.flatten();
    let mut by_age: Vec<_> =
        entries.filter_map(|entry| Some((entry.metadata().ok()?.modified().ok()?, entry.path()))).collect();
    by_age.sort();
    by_age.iter().rev().skip(MAX_CACHED_FILES).try_for_each(|(_, old)| std::fs::remove_file(old))
}
