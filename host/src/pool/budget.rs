//! One limit on the connections of many pools.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use tokio::sync::Semaphore;

use crate::clock::Moment;
use crate::sync::{Waiting, lock};

/// A connection can turn idle just as a caller starts to wait, unseen by either.
const LOOK_AGAIN: Duration = Duration::from_millis(50);

/// A pool, as the budget sees it.
pub(super) trait Evict: Send + Sync {
    fn last_used(&self) -> Moment;

    /// Starts to close one idle connection. False if it has none.
    fn evict_one(&self) -> bool;
}

pub(crate) struct Budget {
    pub(super) size: usize,
    free: Semaphore,
    waiting: AtomicUsize,
    /// The pool of each open connection.
    holders: Mutex<HashMap<u64, Weak<dyn Evict>>>,
    next_id: AtomicU64,
}

/// One connection's place in the budget.
pub(super) struct Permit {
    budget: Arc<Budget>,
    id: u64,
}

impl Budget {
    pub(crate) fn new(size: usize) -> Self {
        Self {
            size,
            free: Semaphore::new(size),
            waiting: AtomicUsize::new(0),
            holders: Mutex::default(),
            next_id: AtomicU64::new(0),
        }
    }

    /// While callers wait, connections are closed as they come back.
    pub(super) fn has_waiters(&self) -> bool {
        self.waiting.load(Relaxed) > 0
    }

    /// Waits in turn for a place, and makes room by closing an idle connection if there is one.
    pub(super) async fn acquire(self: &Arc<Self>, pool: Weak<dyn Evict>) -> Permit {
        let permit = match self.free.try_acquire() {
            Ok(permit) => Ok(permit),
            Err(_) => {
                let _waiting = Waiting::on(&self.waiting);
                tokio::select! {
                    biased;
                    permit = self.free.acquire() => permit,
                    never = self.make_room() => match never {},
                }
            }
        };
        permit.expect("the semaphore is never closed").forget();
        let id = self.next_id.fetch_add(1, Relaxed);
        lock(&self.holders).insert(id, pool);
        Permit { budget: Arc::clone(self), id }
    }

    async fn make_room(&self) -> std::convert::Infallible {
        loop {
            let mut pools: Vec<_> = lock(&self.holders).values().filter_map(Weak::upgrade).collect();
            pools.sort_by_cached_key(|pool| pool.last_used());
            pools.into_iter().find(|pool| pool.evict_one());
            // The more that wait, the less often each needs to look.
            tokio::time::sleep(LOOK_AGAIN * (1 + self.waiting.load(Relaxed) / 16).min(100) as u32).await;
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        lock(&self.budget.holders).remove(&self.id);
        self.budget.free.add_permits(1);
    }
}
