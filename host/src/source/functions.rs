//! What a group's functions make of a statement that calls some.
//!
//! A group with replicas asks about them in the background, for as long as statements call any. Every
//! group asks before it sends such a statement to its primary a second time.

use super::group::Group;
use crate::clock::Moment;
use crate::statement::{Access, Statement, Verdict};

impl Group {
    /// Whether the statement seems to be a read, and its name for some built-in is also a volatile function's.
    #[inline]
    pub(crate) fn has_volatile_overload(&self, statement: &Statement) -> bool {
        let facts = &statement.facts;
        !facts.calls.is_empty()
            && facts.access == Access::Read
            && self.functions.last_verdict(&facts.calls) == Some(Verdict::NeedsPrimary)
    }

    /// What a statement that calls functions needs here, as far as is known without waiting.
    pub(crate) fn access_with_functions(&self, statement: &Statement) -> Access {
        if !self.replicas.is_empty() && self.functions.is_due(&self.primary.pool) {
            self.refresh_functions();
        }
        let facts = &statement.facts;
        let is_stable =
            || self.functions.current_verdict(&facts.calls).is_some_and(|verdict| verdict <= Verdict::Stable);
        // An adopted pool is not opened read-only, so nothing there would stop a write.
        let are_read_only =
            || !self.replicas.is_empty() && self.replicas.iter().all(|replica| !replica.pool.is_adopted());
        match facts.access {
            Access::Read if self.has_volatile_overload(statement) => Access::Unknown,
            Access::Unknown if is_stable() && are_read_only() => Access::Read,
            access => access,
        }
    }

    /// When its functions were last seen to have changed. A replica that is further behind may lack one.
    pub(crate) fn functions_changed(&self) -> Moment {
        self.functions.changed()
    }

    /// Says that a statement which can create, alter or drop a function has ended.
    pub(crate) fn note_redefinition(&self) {
        self.functions.note_redefinition();
        if !self.replicas.is_empty() {
            self.refresh_functions();
        }
    }

    /// Whether a read that its primary may have run can be sent there again. Nothing if that does not
    /// answer just now. It asks afresh, since a function can be newer than the last answer.
    pub(crate) async fn has_only_harmless_functions(&self, statement: &Statement) -> Option<bool> {
        Some(self.functions.fresh_verdict(&statement.facts.calls, &self.primary.pool).await? == Verdict::Harmless)
    }

    #[cold]
    fn refresh_functions(&self) {
        if !self.parent.as_deref().unwrap_or(self).primary.gate.is_shut() {
            self.functions.refresh(&self.primary.pool);
        }
    }
}
