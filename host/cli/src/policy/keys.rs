//! `pointsman policy keygen` and `sign`: Ed25519 over the bytes of the file, all in hexadecimal.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result};
use ed25519_dalek::{Signer, SigningKey};

use crate::output::say;
use crate::{input, usage};

pub(super) fn generate(file: &Path) -> Result<()> {
    let mut seed = [0; 32];
    getrandom::fill(&mut seed)?;
    let mut options = std::fs::OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    let mut secret = options
        .write(true)
        .create_new(true)
        .open(file)
        .with_context(|| format!("{} cannot be made", file.display()))?;
    writeln!(secret, "{}", hex::encode(seed))?;
    eprintln!("The secret key is in {}. Put this public key in `trusted_keys`, under [policy]:", file.display());
    say(hex::encode(SigningKey::from_bytes(&seed).verifying_key().as_bytes()))
}

pub(super) fn sign(file: &Path, key: &Path) -> Result<()> {
    let seed = hex::decode(input::read_file(key)?.trim()).ok().and_then(|bytes| <[u8; 32]>::try_from(bytes).ok());
    let seed = seed.ok_or_else(|| usage(format!("{} is not a key from `pointsman policy keygen`", key.display())))?;
    let signature = SigningKey::from_bytes(&seed).sign(&super::remote::read_module(file)?);
    let written = file.with_added_extension("sig");
    std::fs::write(&written, hex::encode(signature.to_bytes()) + "\n")
        .with_context(|| format!("{} cannot be written", written.display()))?;
    say(format!("wrote {}", written.display()))
}
