//! Remembers what was worked out from recent texts. Each thread has its own, so none waits for another.
//!
//! A hit is one look-up in a hash set, with nothing to reorder or count. Caches that evict entry by
//! entry, such as `quick_cache` and `hashlink`, make each hit slower, and nearly every query is one.

use std::borrow::Borrow;
use std::cell::RefCell;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use foldhash::HashSet;
use thread_local::ThreadLocal;

use crate::dialect::Dialect;

/// The bounds of one generation. A thread holds two.
pub(super) const GENERATION_ENTRIES: usize = 2048;
pub(super) const GENERATION_BYTES: usize = 2 << 20;

/// An entry holds the text that it is found by.
pub(super) trait Cached: Send + Sync {
    fn text(&self) -> &str;
}

pub(super) struct Cache<T: Cached>(ThreadLocal<PerThread<T>>);

/// Aligned so that two threads never share a cache line.
#[repr(align(128))]
struct PerThread<T>(RefCell<Generations<T>>);

/// A text that is used moves to `young`. When that is full, `old` is dropped and `young` replaces it.
struct Generations<T> {
    young: Generation<T>,
    old: Generation<T>,
}

struct Generation<T> {
    by_dialect: [HashSet<ByText<T>>; Dialect::COUNT],
    entries: usize,
    bytes: usize,
}

impl<T> Generation<T> {
    fn new() -> Self {
        Self { by_dialect: Default::default(), entries: 0, bytes: 0 }
    }
}

impl<T: Cached> Cache<T> {
    pub(super) fn new() -> Self {
        Self(ThreadLocal::new())
    }

    fn generations(&self) -> &RefCell<Generations<T>> {
        &self.0.get_or(|| PerThread(RefCell::new(Generations { young: Generation::new(), old: Generation::new() }))).0
    }

    #[inline]
    pub(super) fn get_or(&self, text: &str, dialect: Dialect, make: impl FnOnce() -> T) -> Arc<T> {
        if text.len() > GENERATION_BYTES / 8 {
            return Arc::new(make());
        }
        let Generations { young, old } = &mut *self.generations().borrow_mut();
        if let Some(known) = young.by_dialect[dialect as usize].get(text) {
            return Arc::clone(&known.0);
        }
        let entry = old.by_dialect[dialect as usize].take(text).map_or_else(|| Arc::new(make()), |known| known.0);
        if young.entries == GENERATION_ENTRIES || young.bytes + text.len() > GENERATION_BYTES {
            *old = std::mem::replace(young, Generation::new());
        }
        young.entries += 1;
        young.bytes += text.len();
        young.by_dialect[dialect as usize].insert(ByText(Arc::clone(&entry)));
        entry
    }

    /// How many texts this thread holds, and their bytes.
    #[cfg(test)]
    pub(super) fn held(&self) -> (usize, usize) {
        let Generations { young, old } = &*self.generations().borrow();
        let all = young.by_dialect.iter().chain(&old.by_dialect).flatten();
        all.fold((0, 0), |(count, bytes), known| (count + 1, bytes + known.0.text().len()))
    }
}

struct ByText<T>(Arc<T>);

impl<T: Cached> Borrow<str> for ByText<T> {
    fn borrow(&self) -> &str {
        self.0.text()
    }
}

impl<T: Cached> Hash for ByText<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.text().hash(state);
    }
}

impl<T: Cached> PartialEq for ByText<T> {
    fn eq(&self, other: &Self) -> bool {
        self.0.text() == other.0.text()
    }
}

impl<T: Cached> Eq for ByText<T> {}
