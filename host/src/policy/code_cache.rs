//! Keeps compiled code: in memory for the next router, and on disk for the next process.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use sha2::{Digest, Sha256};
use wasmtime::Engine;
use wasmtime::component::Component;

use super::checkpoints;
use crate::files;
use crate::sync::lock;

const MAX_FILES: usize = 8;
const MAX_RECENT: usize = 4;

/// The latest code, by its policy's SHA-256. It is kept as bytes, since a component that has run holds a file open.
static RECENT: Mutex<VecDeque<(Arc<str>, Code)>> = Mutex::new(VecDeque::new());

/// A component as wasmtime serializes it.
pub(super) struct Code(Vec<u8>);

/// The place for one policy's code. The file is the code, followed by its SHA-256.
pub(super) struct CachedCode(pub(super) PathBuf);

impl Code {
    pub(super) fn of(component: &Component) -> Option<Self> {
        component.serialize().ok().map(Self)
    }
}

pub(super) fn remember(sha256: &Arc<str>, code: Code) {
    let mut recent = lock(&RECENT);
    recent.push_back((Arc::clone(sha256), code));
    if recent.len() > MAX_RECENT {
        recent.pop_front();
    }
}

#[allow(unsafe_code, reason = "loading compiled code trusts it, which no type can check")]
pub(super) fn recall(engine: &Engine, sha256: &str) -> Option<Component> {
    let mut recent = lock(&RECENT);
    let index = recent.iter().position(|(other, _)| **other == *sha256)?;
    let (sha256, code) = recent.remove(index)?;
    // SAFETY: `Code::of` had these bytes from wasmtime, and they have not left this process.
    let component = unsafe { Component::deserialize(engine, &code.0) }.ok()?;
    recent.push_back((sha256, code));
    Some(component)
}

/// A folder beside a debug build that runs from cargo's target folder.
///
/// There the compiler itself is not optimised, so even a small policy takes seconds, and each test
/// may be a process of its own. Whoever can write to this folder could as well replace the program.
pub(super) fn build_folder() -> Option<PathBuf> {
    let program = cfg!(debug_assertions).then(std::env::current_exe)?.ok()?;
    let profile = program.ancestors().skip(1).find(|folder| folder.join(".cargo-lock").exists())?;
    Some(profile.join("pointsman-cache"))
}

impl CachedCode {
    pub(super) fn new(folder: &Path, engine: &Engine, sha256: &str) -> Self {
        let mut compiler = DefaultHasher::new();
        (engine.precompile_compatibility_hash(), checkpoints::SPACING).hash(&mut compiler);
        Self(folder.join(format!("{sha256}-{:016x}.cwasm", compiler.finish())))
    }

    #[allow(unsafe_code, reason = "loading compiled code trusts it, which no type can check")]
    pub(super) fn load(&self, engine: &Engine) -> Option<Component> {
        if !files::is_private(self.0.parent()?) || !files::is_private(&self.0) {
            return None;
        }
        let contents = fs::read(&self.0).ok()?;
        let (code, digest) = contents.split_last_chunk::<32>()?;
        if Sha256::digest(code)[..] != digest[..] {
            return None;
        }
        // So that the files in use are the last to be removed.
        let _ = File::open(&self.0).and_then(|file| file.set_modified(SystemTime::now()));
        // SAFETY: only this user can write to the file and its folder, so `save` wrote it, and the
        // digest shows that it is whole. Wasmtime refuses code from another version or configuration.
        unsafe { Component::deserialize(engine, code) }.ok()
    }

    pub(super) fn save(&self, Code(code): &Code) -> io::Result<()> {
        files::write_private(&self.0, &[&code[..], &Sha256::digest(code)].concat())?;

        let entries = fs::read_dir(self.0.with_file_name(""))?.flatten();
        let mut by_age: Vec<_> =
            entries.filter_map(|entry| Some((entry.metadata().ok()?.modified().ok()?, entry.path()))).collect();
        by_age.sort();
        by_age.iter().rev().skip(MAX_FILES).try_for_each(|(_, old)| fs::remove_file(old))
    }
}
