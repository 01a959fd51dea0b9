//! One limit on the connections of many pools.

use std::collections::{HashMap, VecDeque};
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::Duration;

use futures_util::future::Either;
use tokio::sync::{Semaphore, oneshot};

use super::connections::{Pool, Pooled};
use crate::sync::lock;

/// A connection can turn idle just as a caller starts to wait, unseen by either.
const LOOK_AGAIN: Duration = Duration::from_millis(50);

pub(crate) struct Budget {
    pub(crate) size: usize,
    free: Semaphore,
    waiting: AtomicUsize,
    /// The pool of each open connection.
    holders: Mutex<HashMap<u64, Weak<Pool>>>,
    next_id: AtomicU64,
}

/// One connection's place in the budget.
pub(crate) struct Share {
    budget: Arc<Budget>,
    id: u64,
}

/// The callers of one pool who wait for a share, and would as soon have a connection that has one.
#[derive(Default)]
pub(crate) struct Heirs(Mutex<VecDeque<oneshot::Sender<Pooled>>>);

struct Waiting<'a>(&'a AtomicUsize);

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
    pub(crate) fn is_wanted(&self) -> bool {
        self.waiting.load(Relaxed) > 0
    }

    /// Waits in turn for a place, and makes room by closing an idle connection if there is one.
    pub(crate) async fn share(self: &Arc<Self>, pool: Weak<Pool>) -> Share {
        let permit = match self.free.try_acquire() {
            Ok(permit) => Ok(permit),
            Err(_) => {
                self.waiting.fetch_add(1, Relaxed);
                let _waiting = Waiting(&self.waiting);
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
        Share { budget: Arc::clone(self), id }
    }

    async fn make_room(&self) -> std::convert::Infallible {
        loop {
            let mut pools: Vec<Arc<Pool>> = lock(&self.holders).values().filter_map(Weak::upgrade).collect();
            pools.sort_by_cached_key(|pool| pool.last_used.get());
            let mut is_first = true;
            let evicted = pools.into_iter().find_map(|pool| pool.take_idle(|_| std::mem::take(&mut is_first)).pop());
            if let Some(mut evicted) = evicted {
                tokio::spawn(async move { evicted.close().await });
            }
            // The more that wait, the less often each needs to look.
            tokio::time::sleep(LOOK_AGAIN * (1 + self.waiting.load(Relaxed) / 16).min(100) as u32).await;
        }
    }
}

impl Heirs {
    pub(crate) async fn wait(&self, share: impl Future<Output = Share>) -> Either<Share, Pooled> {
        let (heir, inheritance) = oneshot::channel();
        self.living().push_back(heir);
        tokio::select! {
            biased;
            Ok(pooled) = inheritance => Either::Right(pooled),
            share = share => Either::Left(share),
        }
    }

    /// The one who has waited longest.
    pub(crate) fn next(&self) -> Option<oneshot::Sender<Pooled>> {
        self.living().pop_front()
    }

    /// The queue, with someone at its front who still waits.
    fn living(&self) -> MutexGuard<'_, VecDeque<oneshot::Sender<Pooled>>> {
        let mut heirs = lock(&self.0);
        while heirs.pop_front_if(|heir| heir.is_closed()).is_some() {}
        heirs
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        lock(&self.budget.holders).remove(&self.id);
        self.budget.free.add_permits(1);
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}
