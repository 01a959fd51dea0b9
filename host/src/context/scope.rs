//! The context of a task at one moment, and which of two such contexts a query means.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::Context;

/// How many of the scopes around it a scope remembers. A task that spawns its own successor
/// nests without end.
const MAX_LINEAGE: usize = 64;

static SCOPES: AtomicU64 = AtomicU64::new(0);

tokio::task_local! {
    static SCOPE: Scope;
}

#[derive(Clone, Default)]
pub(crate) struct Scope {
    pub(super) context: Context,
    /// Its own number, then those of the scopes around it, newest first. Absent outside any scope.
    lineage: Option<Arc<[u64]>>,
}

impl Scope {
    pub(crate) fn current() -> Self {
        SCOPE.try_with(Self::clone).unwrap_or_default()
    }

    /// A new scope. The one that it runs in is not the one that it was made in, if it was spawned.
    pub(super) fn inside(runs_in: Self, made_in: Self, context: Context) -> Self {
        let own = SCOPES.fetch_add(1, Ordering::Relaxed);
        let mut lineage = [&[own], runs_in.lineage(), made_in.lineage()].concat();
        lineage.sort_unstable_by(|a, b| b.cmp(a));
        lineage.dedup();
        lineage.truncate(MAX_LINEAGE);
        Self { context, lineage: Some(lineage.into()) }
    }

    pub(super) fn run<F: Future>(self, future: F) -> impl Future<Output = F::Output> {
        SCOPE.scope(self, future)
    }

    /// Goes back into this scope for one call.
    #[cfg(any(feature = "tower", feature = "actix-web"))]
    pub(crate) fn enter<T>(&self, call: impl FnOnce() -> T) -> T {
        SCOPE.sync_scope(self.clone(), call)
    }

    /// The context of a query that was made in this scope and is first polled now.
    ///
    /// A future can be made first and then handed to [`Context::scope`], which is then the one
    /// meant. A stream can be made in one scope and read after it, or in another beside it.
    pub(crate) fn settle(self) -> Context {
        let inner = SCOPE.try_with(|now| now.is_inside(&self).then(|| now.context.clone().over(&self.context)));
        inner.ok().flatten().unwrap_or(self.context)
    }

    fn is_inside(&self, other: &Self) -> bool {
        other.lineage().first().is_none_or(|number| self.lineage().iter().skip(1).any(|around| around == number))
    }

    fn lineage(&self) -> &[u64] {
        self.lineage.as_deref().unwrap_or_default()
    }
}
