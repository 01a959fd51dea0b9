//! Notices edits to files.
//!
//! It compares what each path leads to, rather than subscribing to the file system. That treats
//! a save in place, a save by rename, a swapped symlink and a network mount all alike.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use crate::config::Config;

/// A file is read once it has been still for this long.
pub(super) const STILL_FOR: Duration = Duration::from_millis(200);

/// Paths, each with what stood there when it was last read.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Watchlist(BTreeMap<PathBuf, Option<Stamp>>);

#[derive(Clone, PartialEq)]
struct Stamp {
    length: u64,
    modified: Option<SystemTime>,
    /// A copy can keep its length and time, but not its inode and change time.
    #[cfg(unix)]
    identity: (u64, i64, i64),
}

fn stamp(path: &Path) -> Option<Stamp> {
    let metadata = std::fs::metadata(path).ok().filter(std::fs::Metadata::is_file)?;
    Some(Stamp {
        length: metadata.len(),
        modified: metadata.modified().ok(),
        #[cfg(unix)]
        identity: {
            use std::os::unix::fs::MetadataExt;
            (metadata.ino(), metadata.ctime(), metadata.ctime_nsec())
        },
    })
}

impl Watchlist {
    pub(crate) fn add(&mut self, path: &Path) {
        self.0.entry(path.to_owned()).or_insert_with(|| stamp(path));
    }

    pub(super) fn add_password_files(&mut self, config: &Config) {
        for file in config.sources.values().filter_map(|source| source.password_path()) {
            self.add(&config.folder.join(file));
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The same paths as they stand now.
    pub(super) fn again(&self) -> Self {
        Self(self.0.keys().map(|path| (path.clone(), stamp(path))).collect())
    }

    /// Adds the paths of `other` that this lacks, as they stand now.
    pub(super) fn keep_watching(&mut self, other: &Self) {
        other.0.keys().for_each(|path| self.add(path));
    }
}
