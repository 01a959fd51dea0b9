//! A sample of recent queries, on which a new policy is rehearsed.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use crate::context::Context;
use crate::statement::Statement;
use crate::sync::lock;

const CAPACITY: usize = 256;
const MAX_TEXT_BYTES: usize = 16 << 10;
/// A text's first uses are all kept, and after that one in so many, so that rare ones stay in.
const FIRST_USES: u32 = 16;
const THEN_EVERY: u32 = 251;

#[derive(Default)]
pub(crate) struct Recent(Mutex<VecDeque<(Arc<Statement>, Context)>>);

impl Recent {
    #[inline]
    pub(super) fn note(&self, statement: &Arc<Statement>, context: &Context) {
        let uses = statement.uses.load(Relaxed);
        statement.uses.store(uses.wrapping_add(1), Relaxed);
        // Every `begin` is the same statement, so its count says nothing of its context.
        let is_due = if statement.text.is_empty() {
            fastrand::u32(..FIRST_USES) == 0
        } else {
            uses < FIRST_USES || uses.is_multiple_of(THEN_EVERY)
        };
        if is_due
            && statement.text.len() <= MAX_TEXT_BYTES
            && let Ok(mut recent) = self.0.try_lock()
        {
            recent.truncate(CAPACITY - 1);
            recent.push_front((Arc::clone(statement), context.clone()));
        }
    }

    pub(crate) fn all(&self) -> Vec<(Arc<Statement>, Context)> {
        lock(&self.0).iter().cloned().collect()
    }
}
