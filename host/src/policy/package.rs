//! A policy's bytes before they are compiled: where they come from, and whether they may run.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use ed25519_dalek::{Signature, VerifyingKey};
use sha2::{Digest, Sha256};

use crate::config::{Module, Policy, text};
use crate::error::{quoted, suggestion};

pub(crate) const MAX_POLICY_BYTES: usize = 64 << 20;

const BUILTINS: [(&str, &[u8]); 3] = [
    ("standard", include_bytes!("../../builtins/standard.wasm")),
    ("rules", include_bytes!("../../builtins/rules.wasm")),
    ("shard", include_bytes!("../../builtins/shard.wasm")),
];

#[derive(Clone)]
pub(crate) struct Package {
    pub(crate) bytes: Arc<[u8]>,
    pub(crate) sha256: Arc<str>,
    pub(crate) signature: Option<String>,
}

pub(crate) fn signature_path(module: &Path) -> PathBuf {
    module.with_added_extension("sig")
}

impl Package {
    pub(crate) fn new(bytes: Arc<[u8]>, signature: Option<String>) -> Self {
        Self { sha256: hex::encode(Sha256::digest(&bytes)).into(), bytes, signature }
    }

    pub(crate) fn load(policy: &Policy) -> Result<Self, String> {
        let mut signature = policy.signature.clone();
        let bytes = match &policy.module {
            Module::Builtin(name) => match BUILTINS.iter().find(|(known, _)| known == name) {
                Some(&(_, bytes)) => bytes.into(),
                None => {
                    return Err(format!(
                        "no built-in policy is called {}{}",
                        quoted(name),
                        suggestion(name, BUILTINS.map(|(name, _)| name))
                    ));
                }
            },
            Module::File(path) => {
                signature = signature.or_else(|| Some(text::read_file(&signature_path(path)).ok()?.text));
                let explain = |cause| match BUILTINS.iter().find(|(name, _)| path.ends_with(name)) {
                    Some((name, _)) => format!("{cause}; did you mean \"builtin:{name}\"?"),
                    None => cause,
                };
                text::read_bytes(path, MAX_POLICY_BYTES).map_err(explain)?.into()
            }
            Module::Bytes(bytes) if bytes.len() > MAX_POLICY_BYTES => {
                return Err(format!("it is larger than the limit of {} MiB", MAX_POLICY_BYTES >> 20));
            }
            Module::Bytes(bytes) => Arc::clone(bytes),
        };
        Ok(Self::new(bytes, signature))
    }

    /// Checks all that can be checked without compiling.
    pub(crate) fn check(&self, trusted_keys: &[String]) -> Result<(), String> {
        match *self.bytes {
            [0, b'a', b's', b'm', _, _, 1, 0, ..] => self.check_signature(trusted_keys),
            [] => Err("it is empty".into()),
            [0, b'a', b's', b'm', 1, 0, 0, 0, ..] => {
                Err("it is a core WebAssembly module, not a component: `pointsman policy wrap` makes one of it".into())
            }
            [0x7f, b'E', b'L', b'F', ..] => {
                Err("it is native code, which is never accepted: give the .wasm component".into())
            }
            _ => Err("it is not a WebAssembly component".into()),
        }
    }

    fn check_signature(&self, trusted_keys: &[String]) -> Result<(), String> {
        let parse = |(index, key): (usize, &String)| {
            let key = from_hex(key).and_then(|bytes| VerifyingKey::from_bytes(&bytes).ok());
            key.ok_or_else(|| format!("trusted_keys[{index}] is not an Ed25519 public key in 64 hexadecimal digits"))
        };
        let keys: Vec<VerifyingKey> = trusted_keys.iter().enumerate().map(parse).collect::<Result<_, _>>()?;
        // The built-ins are as trusted as the program that holds them.
        if keys.is_empty() || BUILTINS.iter().any(|(_, bytes)| **bytes == *self.bytes) {
            return Ok(());
        }
        let signature = self
            .signature
            .as_deref()
            .ok_or("it has no signature, and this host requires one: see `pointsman policy sign`")?;
        let signature =
            Signature::from_bytes(&from_hex(signature).ok_or("its signature is not 128 hexadecimal digits")?);
        if keys.iter().any(|key| key.verify_strict(&self.bytes, &signature).is_ok()) {
            Ok(())
        } else {
            Err("its signature was not made for these bytes by a trusted key".into())
        }
    }
}

fn from_hex<const N: usize>(text: &str) -> Option<[u8; N]> {
    hex::decode(text.trim()).ok()?.try_into().ok()
}
