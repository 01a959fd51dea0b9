//! The files in a policy's folder.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

pub(super) fn is_code(file: &Path) -> bool {
    let is_data =
        file.extension().is_some_and(|extension| ["jsonl", "csv", "lock", "md"].iter().any(|data| extension == *data));
    !is_data && file.file_name().is_some_and(|name| name != "pointsman.toml")
}

pub(super) fn saved(file: &Path) -> Option<SystemTime> {
    file.metadata().ok()?.modified().ok()
}

/// The files in a policy's folder that people write, with when each was saved.
pub(super) fn written(dir: &Path) -> BTreeMap<PathBuf, SystemTime> {
    let mut files = BTreeMap::new();
    for entry in dir.read_dir().into_iter().flatten().flatten() {
        let name = entry.file_name().to_string_lossy().into_owned();
        let is_made =
            ["build", "target", "node_modules", "__pycache__", "policy.wasm", "policy.wasm.sig", "Cargo.lock"]
                .contains(&&*name);
        if is_made || name.starts_with('.') || name.ends_with('~') {
            continue;
        } else if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            files.extend(written(&entry.path()));
        } else if let Some(saved) = saved(&entry.path()) {
            files.insert(entry.path(), saved);
        }
    }
    files
}
