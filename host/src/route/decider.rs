//! The four steps that make a decision: statement, policy, guard and member.

use std::borrow::Cow;
use std::sync::Arc;

use super::data_plane::DataPlane;
use super::decision::Decision;
use super::snapshot::Snapshot;
use super::transaction::TransactionRoute;
use super::work::Work;
use super::{guard, member, within};
use crate::context::Context;
use crate::dialect::Dialect;
use crate::error::{RouteError, RouteErrorKind, quoted};
use crate::policy::{CanarySide, Choice, Target};
use crate::source::{MemberRef, Mode};
use crate::statement::{Access, Parameters, Statement};

/// Takes all four steps on one snapshot. Drop it before waiting for a connection, since it keeps
/// that snapshot's pools open.
pub(crate) struct Decider<'a> {
    data_plane: &'a DataPlane,
    pub(crate) snapshot: arc_swap::Guard<Arc<Snapshot>>,
    context: &'a Context,
    share: CanarySide,
}

/// A source that the guard has passed. Nothing else can be made into a [`Decision`].
pub(crate) struct Allowed<'s> {
    source: Cow<'s, MemberRef>,
    choice: Choice,
    /// The key that the policy chose, if no source has it and `unknown_key` gave the default.
    unknown_key: Option<String>,
}

impl<'a> Decider<'a> {
    #[inline]
    pub(crate) fn new(data_plane: &'a DataPlane, context: &'a Context) -> Self {
        let snapshot = data_plane.snapshot.load();
        Self { data_plane, share: snapshot.deployment.share_of(context), snapshot, context }
    }

    /// Reads the statement in `dialect`, or in that of the source where it is likely to go.
    #[inline]
    pub(crate) fn statement(&self, work: Work, dialect: Option<Dialect>) -> Arc<Statement> {
        let dialect = dialect.unwrap_or_else(|| self.snapshot.likely_dialect(self.context));
        let statement = self.snapshot.statement(work, dialect);
        self.data_plane.recent.note(&statement, self.context);
        statement
    }

    #[inline]
    pub(crate) fn policy(
        &self,
        statement: &Arc<Statement>,
        parameters: &Parameters,
    ) -> Result<(Choice, &Arc<str>), RouteError> {
        self.snapshot.ask_policy(statement, parameters, self.context, self.share, None)
    }

    /// Finds the source that was chosen, and checks that the query may use it.
    pub(crate) async fn guard(&self, statement: &Statement, mut choice: Choice) -> Result<Allowed<'_>, RouteError> {
        let mut unknown_key = None;
        let mut source = match self.snapshot.table.get(choice.target.key()) {
            Some(declared) => Cow::Borrowed(declared),
            // Boxed, so that queries on declared sources do not carry the look-up's state.
            None => Cow::Owned(Box::pin(self.find_undeclared(&mut choice, &mut unknown_key)).await?),
        };
        guard::check_choice(&source, statement.facts.access, self.context)?;
        if self.snapshot.table.has_borrowers() && within::candidates(&source, self.context).next().is_some() {
            let own = Box::pin(within::find(&source, self.context, &self.snapshot, self.data_plane)).await?;
            source = own.map_or(source, Cow::Owned);
        }
        if source.is_replicated() && !source.group.monitor.touch() {
            Box::pin(source.group.monitor.wake(statement.facts.is_read_apart_from_calls())).await;
        }
        Ok(Allowed { source, choice, unknown_key })
    }

    /// `avoid` names replicas that have just failed this query.
    #[inline]
    pub(crate) fn member(
        &self,
        work: Work,
        mut statement: Arc<Statement>,
        Allowed { mut source, choice, unknown_key }: Allowed,
        policy: &Arc<str>,
        avoid: &[Arc<str>],
    ) -> Result<Decision, RouteError> {
        let mut transaction = None;
        // The first statement has chosen the group. The member has to suit all that may follow.
        if let Work::First(_, access) = work {
            let (snapshot, context) = (Arc::clone(&self.snapshot), self.context.clone());
            let whole = Statement::begin(access, statement.dialect);
            let (first, group) =
                (std::mem::replace(&mut statement, whole), MemberRef::primary_of(source.group.clone()));
            if access != Access::Read && source.replica.is_some() {
                source = Cow::Owned(group.clone());
            }
            let route = TransactionRoute { snapshot, share: self.share, context, first, group, unknown_key };
            transaction = Some(Arc::new(route));
        }
        let member::Chosen { replica, access, freshness } =
            member::choose(&self.snapshot, &source, &choice, &statement, self.context, avoid)?;
        Ok(Decision {
            statement,
            group: Arc::clone(&source.group),
            replica,
            is_by_group: matches!(choice.target, Target::Group(_)) && source.replica.is_none(),
            access,
            need: freshness.map(|freshness| (freshness, self.snapshot.settings.sticky_window)),
            reason: choice.reason,
            preferences: choice.preferences,
            policy: Arc::clone(policy),
            transaction,
        })
    }

    async fn find_undeclared(
        &self,
        choice: &mut Choice,
        unknown_key: &mut Option<String>,
    ) -> Result<MemberRef, RouteError> {
        let (key, table) = (choice.target.key(), &self.snapshot.table);
        let mut group = None;
        if let Some(catalog) = &table.catalog {
            // Before the look-up, so that a forbidden query opens nothing and learns nothing.
            let owner = catalog.owner_of(key, self.context.get_tenant());
            guard::check_catalog(owner, key, catalog.config.shared, self.context)?;
            let (on_open, drain) = (self.data_plane.on_open.as_ref(), self.snapshot.settings.drain_timeout);
            group = match table.mode {
                Mode::Live => catalog.resolve(owner, &table.declared, on_open, drain).await?,
                Mode::Offline => catalog.stand_in(owner, &table.declared)?,
            };
        }
        match group.map(|group| MemberRef::named(group, key)).filter(|found| *found.member().key == *key) {
            Some(found) => Ok(found),
            None => {
                *unknown_key = Some(key.to_owned());
                self.snapshot.fall_back(choice, self.context).cloned()
            }
        }
    }
}

/// Where `work` would run, on whichever engine. It leases nothing.
pub(crate) async fn decide(
    data_plane: &DataPlane,
    work: Work<'_>,
    parameters: &Parameters,
    context: &Context,
) -> Result<Decision, RouteError> {
    let (decider, mut dialect) = (Decider::new(data_plane, context), DialectCheck::new(None));
    loop {
        let statement = decider.statement(work, dialect.to_read_in());
        let chosen = decider.policy(&statement, work.parameters_of(&statement, parameters));
        if let Err(error) = &chosen {
            yield_if_policy_failed(error).await;
        }
        let (choice, policy) = chosen?;
        let allowed = decider.guard(&statement, choice).await?;
        let decision = decider.member(work, statement, allowed, policy, &[])?;
        if dialect.fits(&decision)? {
            return Ok(decision);
        }
    }
}

/// The policy may have used its whole time, and a caller that tries again would never yield.
pub(super) async fn yield_if_policy_failed(error: &RouteError) {
    if error.kind() == RouteErrorKind::PolicyFailed {
        tokio::task::yield_now().await;
    }
}

/// Makes sure that a statement is read in the dialect of the source that runs it. With no typed
/// handle to say which that is, it can take more than one decision to find out.
pub(super) struct DialectCheck {
    pub(super) of_handle: Option<Dialect>,
    /// That of the source in the last decision, if it did not fit.
    found: Option<Dialect>,
    misses: u8,
}

impl DialectCheck {
    pub(super) fn new(of_handle: Option<Dialect>) -> Self {
        Self { of_handle, found: None, misses: 0 }
    }

    pub(super) fn to_read_in(&self) -> Option<Dialect> {
        self.of_handle.or(self.found)
    }

    /// False if the statement has to be read and decided again. An error if its engine must not get it.
    #[inline]
    pub(super) fn fits(&mut self, decision: &Decision) -> Result<bool, RouteError> {
        let (read_in, actual) = (decision.statement.dialect, decision.member().pool.dialect());
        if read_in == actual {
            *self = Self::new(self.of_handle);
            guard::check_text(decision.transaction.as_ref().map_or(&decision.statement, |route| &route.first))?;
            return Ok(true);
        }
        (self.found, self.misses) = (Some(actual), self.misses + 1);
        if self.of_handle.is_some() {
            let (key, reason) = (quoted(&decision.member().key), &decision.reason);
            Err(RouteErrorKind::BadRequest.because(format!(
                "this is a {read_in} handle, and the policy chose {key} ({reason}), which is {actual}"
            )))
        } else if usize::from(self.misses) == Dialect::COUNT {
            Err(RouteErrorKind::BadRequest
                .because("the policy chooses another engine each time that this statement is read for one"))
        } else {
            Ok(false)
        }
    }
}
