//! Connections of an adopted pool that have been lent out.
//!
//! Such a pool does not say which connection came back. So a loan counts as open until the pool is
//! seen with all of its connections idle, which errs on the side of the primary.

use std::sync::Mutex;

use super::claims::Claims;
use crate::config::Adopted;
use crate::engine::LOAN_POLL;
use crate::sync::lock;

#[derive(Default)]
pub(super) struct Loans(Mutex<Vec<Claims>>);

impl Loans {
    /// Keeps `claims` until the loan has surely ended. One call at a time does the waiting for all.
    pub(super) async fn watch(&self, claims: Claims, adopted: &Adopted) {
        {
            let mut loans = lock(&self.0);
            let is_watched = !loans.is_empty();
            // All loans end together, so one write guard for each live session is enough. That bounds the list.
            loans.retain(|old| old.write.as_ref().is_some_and(|old| !old.is_redundant_beside(claims.write.as_ref())));
            loans.push(claims);
            if is_watched {
                return;
            }
        }
        loop {
            tokio::time::sleep(LOAN_POLL / 5).await;
            let mut loans = lock(&self.0);
            let (size, idle) = adopted.size_and_idle();
            if idle >= size {
                return loans.clear();
            }
        }
    }
}
