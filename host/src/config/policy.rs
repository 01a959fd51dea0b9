//! The definition of a policy, and the rules that every version runs under.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;

/// A WebAssembly component that decides where queries run, with its settings.
///
/// ```
/// # use pointsman::Policy;
/// let policy = Policy::builtin("rules").settings(serde_json::json!({
///     "rules": [{ "caller": "shop::reports", "group": "reports" }],
/// }));
/// ```
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct Policy {
    pub(crate) module: Module,
    pub(crate) settings: Option<Value>,
    /// A digest of the file's settings as written, if they have variables and so can differ by host.
    pub(crate) template: Option<String>,
    pub(crate) signature: Option<String>,
}

#[derive(Clone, PartialEq)]
pub(crate) enum Module {
    Builtin(String),
    File(PathBuf),
    Bytes(Arc<[u8]>),
}

impl Policy {
    fn of(module: Module) -> Self {
        Self { module, settings: None, template: None, signature: None }
    }

    /// One of the policies that come with Pointsman: `standard`, `rules` or `shard`.
    pub fn builtin(name: impl Into<String>) -> Self {
        Self::of(Module::Builtin(name.into()))
    }

    /// The `.wasm` file at this path. Its signature, if one is needed, is in `PATH.sig`.
    pub fn file(path: impl Into<PathBuf>) -> Self {
        Self::of(Module::File(path.into()))
    }

    /// The contents of a `.wasm` file.
    pub fn bytes(bytes: impl Into<Arc<[u8]>>) -> Self {
        Self::of(Module::Bytes(bytes.into()))
    }

    /// The JSON object that its `configure` receives. An upload without one keeps the live
    /// policy's settings.
    pub fn settings(mut self, settings: Value) -> Self {
        self.settings = Some(settings);
        self
    }

    /// Its Ed25519 signature in hexadecimal, as `pointsman policy sign` writes it.
    pub fn signature(mut self, signature: impl Into<String>) -> Self {
        self.signature = Some(signature.into());
        self
    }
}

impl Default for Policy {
    fn default() -> Self {
        Self::builtin("standard")
    }
}

impl From<Vec<u8>> for Policy {
    fn from(bytes: Vec<u8>) -> Self {
        Self::bytes(bytes)
    }
}

impl From<&[u8]> for Policy {
    fn from(bytes: &[u8]) -> Self {
        Self::bytes(bytes)
    }
}

impl fmt::Display for Module {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Builtin(name) => write!(f, "builtin:{name}"),
            Self::File(path) => path.display().fmt(f),
            Self::Bytes(_) => f.write_str("upload"),
        }
    }
}

impl fmt::Debug for Module {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// What happens to a query when the live policy traps or reaches a limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnFailure {
    /// The query fails.
    #[default]
    Error,
    /// The policy that was live before decides instead.
    Previous,
}

/// What one instance of a policy may use.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Limits {
    /// For one decision.
    pub(crate) cpu: Duration,
    pub(crate) memory: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { cpu: Duration::from_millis(10), memory: 64 << 20 }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct PolicyRules {
    pub(crate) limits: Limits,
    pub(crate) on_failure: OnFailure,
    /// Ed25519 public keys in hexadecimal. If there are any, one must have signed each policy.
    pub(crate) trusted_keys: Vec<String>,
}
