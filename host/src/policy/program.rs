//! Compiles a component, unless this process or an earlier one has done that already.

use std::collections::HashMap;
use std::path::Path;
use std::sync::{Arc, LazyLock, Mutex, Weak};
use std::time::{Duration, Instant};

use wasmtime::Engine;
use wasmtime::component::{Component, HasSelf, Linker};

use super::bindings::{InstanceState, World, WorldPre};
use super::code_cache::{self, CachedCode, Code};
use super::{Package, checkpoints, runtime, sanitize, wasi};
use crate::sync::lock;

/// In a release build, smaller policies compile in a moment, and are not worth a file or a word of progress.
const LARGE_BYTES: usize = 512 << 10;
const PROGRESS_EVERY: Duration = Duration::from_secs(3);
/// Smaller ones compile in a moment even in a debug build.
const TINY_BYTES: usize = 16 << 10;

/// Programs that some version in this process still uses, by their SHA-256.
static IN_USE: LazyLock<Mutex<HashMap<Arc<str>, Weak<Program>>>> = LazyLock::new(Mutex::default);
/// Held while a small program compiles, so that routers which start together compile it once.
static COMPILING_SMALL: Mutex<()> = Mutex::new(());

pub(crate) struct Program {
    pub(super) world: WorldPre<InstanceState>,
    pub(crate) sha256: Arc<str>,
}

impl Program {
    pub(crate) fn in_use(sha256: &str) -> Option<Arc<Self>> {
        lock(&IN_USE).get(sha256)?.upgrade()
    }

    /// Blocks for as long as compiling takes. `cache` is the configured folder for compiled code.
    pub(crate) fn compile(package: &Package, cache: Option<&Path>) -> Result<Arc<Self>, String> {
        let is_small = package.bytes.len() < LARGE_BYTES;
        let _turn = is_small.then(|| lock(&COMPILING_SMALL));
        if let Some(program) = Self::in_use(&package.sha256) {
            return Ok(program);
        }
        let (engine, cache) = (runtime::engine()?, cache.filter(|_| !is_small));
        let folder =
            cache.map(Path::to_owned).or_else(|| (package.bytes.len() > TINY_BYTES).then(code_cache::build_folder)?);
        let file = folder.map(|folder| CachedCode::new(&folder, engine, &package.sha256));
        let recalled = code_cache::recall(engine, &package.sha256);
        let should_remember = is_small && recalled.is_none();
        let cached = recalled.or_else(|| file.as_ref()?.load(engine));
        let missing_file = file.filter(|_| cached.is_none());
        let component = cached.map_or_else(|| compile_with_progress(engine, &package.bytes), Ok)?;
        let world = link(&component)
            .map_err(|error| brief("it does not fit the `policy` world of pointsman:policy@1.0.0", &error))?;
        if (should_remember || missing_file.is_some())
            && let Some(code) = Code::of(&component)
        {
            if let Some(file) = missing_file
                && let Err(error) = file.save(&code)
                && cache.is_some()
            {
                tracing::warn!("compiled code cannot be cached in {}: {error}", file.0.display());
            }
            if should_remember {
                code_cache::remember(&package.sha256, code);
            }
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Policy;

    #[test]
    fn a_small_program_s_code_outlives_its_last_user() {
        let package = Package::load(&Policy::builtin("standard")).unwrap();
        drop(Program::compile(&package, None).unwrap());
        assert!(code_cache::recall(runtime::engine().unwrap(), &package.sha256).is_some());
    }
}
