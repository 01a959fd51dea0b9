//! Whom a connection is set for, and whose prepared statements it has.

use std::sync::Arc;

use super::Leftovers;
use crate::config::Tenancy;
use crate::engine::Residue;

/// What a [`Driver`](super::Driver) is asked to do.
#[cfg_attr(not(all(feature = "postgres", feature = "mysql")), allow(dead_code, reason = "each engine reads some"))]
pub(crate) struct Switch<'a> {
    /// Nothing for callers with no tenant.
    pub(in crate::engine) to: Option<&'a Tenancy>,
    /// `None` only if the connection is as it was when it was new.
    pub(in crate::engine) residue: Residue,
    /// The statements that set a new connection up.
    pub(in crate::engine) setup: &'a [String],
    /// The database that it had then.
    pub(in crate::engine) database: Option<&'a str>,
    pub(in crate::engine) when_new: Option<&'a Leftovers>,
}

#[derive(Default)]
pub(super) struct TenantState {
    /// Nothing for callers with no tenant.
    set_for: Option<Arc<Tenancy>>,
    /// A switch has failed, or is under way.
    is_in_doubt: bool,
    /// Whom it was set for when a statement was last prepared, or taken from the cache.
    last_user: Option<Arc<Tenancy>>,
    /// Whether the driver may have cached a statement, or a type's id, under another search path than that one's.
    has_foreign_statements: bool,
    /// Whether the server has chosen the types of some statement's parameters.
    has_inferred_types: bool,
}

impl TenantState {
    #[inline]
    pub(super) fn is_set_for(&self, tenancy: Option<&Arc<Tenancy>>) -> bool {
        !self.is_in_doubt && is_same(self.set_for.as_ref(), tenancy)
    }

    /// Gives all that has to be removed, with what earlier switches have left.
    pub(super) fn start_switch(&mut self, residue: Residue) -> Residue {
        match (std::mem::replace(&mut self.is_in_doubt, true), self.set_for.take()) {
            (true, _) => Residue::OfWrites,
            (false, Some(_)) => residue.max(Residue::OfReads),
            (false, None) => residue,
        }
    }

    pub(super) fn finish_switch(&mut self, tenancy: Option<&Arc<Tenancy>>) {
        (self.set_for, self.is_in_doubt) = (tenancy.cloned(), false);
    }

    /// Call this before each use of the cache. True if it has to be cleared first. `can_share` says
    /// whether the statement could run as it was prepared for another tenant.
    #[inline]
    pub(super) fn must_clear(&mut self, can_share: impl FnOnce() -> bool) -> bool {
        if !is_same(self.set_for.as_ref(), self.last_user.as_ref()) {
            let last = std::mem::replace(&mut self.last_user, self.set_for.clone());
            self.has_foreign_statements |= !Tenancy::resolves_names_like(last.as_deref(), self.set_for.as_deref());
        }
        self.has_foreign_statements && (self.has_inferred_types || !can_share())
    }

    pub(super) fn note_cleared(&mut self) {
        (self.has_foreign_statements, self.has_inferred_types) = (false, false);
    }

    pub(super) fn note_inferred_types(&mut self) {
        self.has_inferred_types = true;
    }
}

#[inline]
fn is_same(one: Option<&Arc<Tenancy>>, other: Option<&Arc<Tenancy>>) -> bool {
    one.map(Arc::as_ptr) == other.map(Arc::as_ptr)
}
