//! Connections of an adopted pool that have been lent out.
//!
//! Such a pool does not say which connection came back. So a loan counts as open until the pool is
//! seen with all of its connections idle, which errs on the side of the primary.

use std::sync::{Arc, Mutex};

use super::connections::Pool;
use super::lease::Claims;
use crate::engine::LOAN_POLL;
use crate::sync::lock;

#[derive(Default)]
pub(super) struct Loans(Mutex<Vec<Claims>>);

/// Keeps `claims` until the loan has surely ended. One call at a time does the waiting for all.
pub(super) async fn watch(pool: Arc<Pool>, claims: Claims) {
    {
        let mut loans = lock(&pool.loans.0);
        let is_watched = !loans.is_empty();
        // All end together, so a busy pool needs only one for each session that still lives.
        loans.retain(|old| old.hold.as_ref().is_some_and(|hold| !hold.is_redundant_beside(claims.hold.as_ref())));
        loans.push(claims);
        if is_watched {
            return;
        }
    }
    loop {
        tokio::time::sleep(LOAN_POLL / 5).await;
        let mut loans = lock(&pool.loans.0);
        if pool.engine().has_nothing_out() {
            return loans.clear();
        }
    }
}
