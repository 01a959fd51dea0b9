//! A queue of callers who would take what another caller has finished with.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard};

use futures_util::future::Either;
use tokio::sync::oneshot;

use crate::sync::lock;

pub(super) struct Handoff<T>(Mutex<VecDeque<oneshot::Sender<T>>>);

impl<T> Handoff<T> {
    pub(super) fn new() -> Self {
        Self(Mutex::default())
    }

    /// Waits for `other` to finish, or to be handed a `T`, whichever comes first.
    pub(super) async fn receive_or<U>(&self, other: impl Future<Output = U>) -> Either<T, U> {
        let (sender, receiver) = oneshot::channel();
        self.waiters().push_back(sender);
        tokio::select! {
            biased;
            Ok(handed) = receiver => Either::Left(handed),
            other = other => Either::Right(other),
        }
    }

    /// The caller who has waited longest.
    pub(super) fn next_waiter(&self) -> Option<oneshot::Sender<T>> {
        self.waiters().pop_front()
    }

    /// The queue, less those at its front who have stopped waiting.
    fn waiters(&self) -> MutexGuard<'_, VecDeque<oneshot::Sender<T>>> {
        let mut waiters = lock(&self.0);
        while waiters.pop_front_if(|waiter| waiter.is_closed()).is_some() {}
        waiters
    }
}
