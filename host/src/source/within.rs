//! Groups that are within another, their *parent*.
//!
//! Such a group has a key, a gate and a [`Borrower`] of its own. Its pools, its replicas and its
//! monitor are the parent's, and so it is made again for each table.

use std::sync::Arc;

use super::group::{Group, Member};
use crate::config::Spec;
use crate::engine::Failure;
use crate::error::{RouteError, RouteErrorKind};
use crate::pool::{Borrower, Gate, Lease, Unreachable};
use crate::statement::{Access, StateChange};

impl Group {
    /// If `before` had the same data, set apart in the same way, its borrower is kept, and `on_open` need not run again.
    pub(super) fn within(
        key: &str,
        spec: Arc<Spec>,
        parent: &Arc<Self>,
        gate: Arc<Gate>,
        before: Option<&Self>,
    ) -> Self {
        let before = before.filter(|before| before.borrows_like(&spec, parent));
        let borrower = (before.and_then(|before| before.primary.borrower.clone()))
            .unwrap_or_else(|| Borrower::new(key.into(), spec.source.tenancy.clone(), &spec.source.pool));
        let changed = before.and_then(|before| before.changed.clone()).unwrap_or_default();
        Self { changed: Some(changed), ..Self::borrowing(borrower, spec, parent, gate) }
    }

    fn borrowing(borrower: Arc<Borrower>, spec: Arc<Spec>, parent: &Arc<Self>, gate: Arc<Gate>) -> Self {
        let (key, pool) = (Arc::clone(&borrower.key), Arc::clone(&parent.primary.pool));
        Self {
            primary: Member { key, spec, pool, gate, health: None, borrower: Some(borrower) },
            replicas: parent.replicas.clone(),
            monitor: Arc::clone(&parent.monitor),
            state: Arc::clone(&parent.state),
            functions: Arc::clone(&parent.functions),
            parent: Some(Arc::clone(parent)),
            changed: None,
        }
    }

    pub(crate) fn is_within(&self, parent: &str) -> bool {
        self.parent.as_ref().is_some_and(|its| *its.primary.key == *parent)
    }

    pub(super) fn borrows_like(&self, spec: &Spec, parent: &Self) -> bool {
        let (ours, theirs) = (&self.primary.spec.source, &spec.source);
        (&ours.within, &ours.tenancy, &ours.pool) == (&theirs.within, &theirs.tenancy, &theirs.pool)
            && self.parent.as_ref().is_some_and(|old| old.primary.spec.leads_like(&parent.primary.spec))
            && !self.primary.is_retired()
    }

    /// A stand-in for it, on which `on_open` can create its schema. Nothing if it has none.
    pub(super) fn for_creating_schema(&self) -> Option<Self> {
        let Member { key, spec, .. } = &self.primary;
        let parent = self.parent.as_ref().filter(|_| !spec.source.tenancy.schemas.is_empty())?;
        let borrower = Borrower::new(Arc::clone(key), spec.source.tenancy.for_creating_schema(), &spec.source.pool);
        Some(Self::borrowing(borrower, Arc::clone(spec), parent, Arc::default()))
    }

    /// A connection of this member that is set for it, for the host's own questions.
    async fn borrow(&self, member: &Member) -> Result<Lease, Unreachable> {
        Lease::acquire_for(&member.pool, member.pool.enter_anyway(), self.primary.borrower.as_ref(), &|_| true).await
    }

    /// Fails if the primary says that a connection cannot be set for it: as `UnknownKey` if it has no
    /// such schema or role. A primary that does not answer is no failure, since each query checks too.
    pub(super) async fn check_tenancy(&self) -> Result<(), RouteError> {
        match self.borrow(&self.primary).await {
            Err(cause) if cause.failure == Some(Failure::Tenancy) => Err(cause.error),
            _ => Ok(()),
        }
    }

    /// For `check --connect`: sets a connection of each member for it, and warns where row-level security would not hold.
    pub(crate) async fn audit_tenancy(&self) -> Result<Vec<String>, RouteError> {
        let mut warnings = Vec::new();
        for (index, member) in self.members().enumerate() {
            let mut lease = match self.borrow(member).await {
                // That replica's own check says why.
                Err(cause) if index > 0 && cause.failure != Some(Failure::Tenancy) => continue,
                lease => lease?,
            };
            let (pool, tenancy) = (&member.pool, &self.primary.spec.source.tenancy);
            let failed = |error| RouteErrorKind::Unavailable.because(pool.spec.address.cause(&error));
            let mut connection = lease.start(Access::Read, StateChange::None).map_err(failed)?;
            let bypass = pool.engine().bypasses_row_security(&mut *connection, tenancy).await.map_err(failed)?;
            connection.finish();
            warnings.extend(bypass.filter(|bypass| !warnings.contains(bypass)));
        }
        Ok(warnings)
    }
}
