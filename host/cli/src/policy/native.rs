//! Runs a Rust policy as native code, for `policy dev` alone. It has no sandbox, and the library
//! that services embed has no way to load it.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use hot_lib_reloader::LibReloader;
use pointsman::Policy;
use pointsman::internals::{NativePolicy, Offline, Replay};
use serde_json::{Value, json};

use super::cases::{self, Case};

/// The one function that the SDK exports: bytes in and bytes out, since no signature is checked.
type Decide = unsafe extern "C" fn(*const u8, usize, *mut u8, usize) -> usize;

const MAX_ANSWER_BYTES: usize = 1 << 20;

pub(super) struct Native {
    reloader: Option<LibReloader>,
    /// The reloader watches a copy here, so that it never sees a library that is half linked.
    folder: tempfile::TempDir,
    loaded: Vec<u8>,
}

impl Native {
    pub(super) fn new() -> Result<Self> {
        Ok(Self { reloader: None, folder: tempfile::tempdir()?, loaded: Vec::new() })
    }

    pub(super) async fn rebuild(&mut self, dir: &Path) -> Result<()> {
        let library = std::fs::read(super::build::rust::native_library(dir)?)?;
        if library == self.loaded {
            return Ok(());
        }
        let name = format!("{}policy{}", std::env::consts::DLL_PREFIX, std::env::consts::DLL_SUFFIX);
        let partial = self.folder.path().join("partial");
        std::fs::write(&partial, &library)?;
        std::fs::rename(&partial, self.folder.path().join(name))?;
        self.loaded = library;
        let Some(reloader) = &mut self.reloader else {
            self.reloader =
                Some(LibReloader::new(self.folder.path(), "policy", Some(Duration::from_millis(20)), None)?);
            // Its watcher starts on another thread.
            tokio::time::sleep(Duration::from_millis(100)).await;
            return Ok(());
        };
        for _ in 0..1000 {
            if reloader.update()? {
                return Ok(());
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        bail!("the new library was not picked up")
    }

    #[allow(unsafe_code, reason = "calling into a library is what this command is for")]
    pub(super) async fn replay(&self, options: &cases::Options, cases: &[Case]) -> Result<Vec<Value>> {
        let reloader = self.reloader.as_ref().context("the policy has not been built")?;
        // SAFETY: the SDK's `export!` defines the symbol, with this type.
        let function = unsafe { reloader.get_symbol::<Decide>(b"pointsman_decide\0") }
            .context("the policy does not use the SDK's `export!`")?;
        let decide = |question: &Value| {
            let (input, mut output) = (question.to_string(), vec![0; MAX_ANSWER_BYTES]);
            // SAFETY: both pointers are valid for the lengths that go with them.
            let length = unsafe { function(input.as_ptr(), input.len(), output.as_mut_ptr(), output.len()) };
            output.get(..length).and_then(|answer| serde_json::from_slice(answer).ok()).unwrap_or_default()
        };
        let settings = options.config_file().map(|file| Offline::settings_in(&file)).transpose()?.unwrap_or(json!({}));
        let offline = options.load(Policy::default(), cases).await?;
        let native = Some(NativePolicy { settings: &settings, decide: &decide });
        Ok(cases::replay(Replay { offline: &offline, native }, cases).await)
    }
}
