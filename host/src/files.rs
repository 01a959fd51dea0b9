//! Files that only their owner may read or write.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::path::Path;

/// Opens a file for appending, and makes it and its folders if need be.
pub(crate) fn open_private(path: &Path) -> io::Result<File> {
    let (mut folders, mut options) = (DirBuilder::new(), OpenOptions::new());
    #[cfg(unix)]
    {
        use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
        folders.mode(0o700);
        options.mode(0o600);
    }
    folders.recursive(true).create(path.with_file_name(""))?;
    options.create(true).append(true).open(path)
}

/// Writes by rename, so that no reader sees half of it.
pub(crate) fn write_private(path: &Path, contents: &[u8]) -> io::Result<()> {
    let partial = path.with_added_extension(format!("{:016x}", fastrand::u64(..)));
    let written = open_private(&partial)?.write_all(contents).and_then(|()| fs::rename(&partial, path));
    written.inspect_err(|_| drop(fs::remove_file(&partial)))
}

/// Whether this user owns it, and nobody else can change it.
pub(crate) fn is_private(path: &Path) -> bool {
    #[cfg(unix)]
    let is_ours = |metadata: fs::Metadata| {
        use std::os::unix::fs::MetadataExt;
        metadata.uid() == rustix::process::geteuid().as_raw() && metadata.mode() & 0o022 == 0
    };
    // Ownership is not checked elsewhere, so nothing there is trusted.
    #[cfg(not(unix))]
    let is_ours = |_| false;
    fs::symlink_metadata(path).is_ok_and(is_ours)
}

/// Whether both paths lead to one file. It opens neither, since closing a file drops SQLite's locks on it.
pub(crate) fn is_same(one: &Path, other: &Path) -> bool {
    #[cfg(unix)]
    let identity = |path: &Path| {
        use std::os::unix::fs::MetadataExt;
        path.metadata().ok().map(|file| (file.dev(), file.ino()))
    };
    #[cfg(not(unix))]
    let identity = |path: &Path| path.canonicalize().ok();
    identity(one).is_some_and(|found| Some(found) == identity(other))
}
