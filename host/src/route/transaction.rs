//! Keeps the later statements of a transaction, or of a held connection, where the first one went.
//!
//! They are judged by the snapshot that judged the first, so no change can fail one. Nothing here
//! waits: a look-up in the catalog, or a gate, could deadlock with a pause that waits for the transaction.

use std::cell::OnceCell;
use std::sync::Arc;

use super::snapshot::Snapshot;
use super::{guard, within};
use crate::context::Context;
use crate::error::{RouteError, RouteErrorKind, quoted};
use crate::policy::{CanarySide, Choice, Preferences};
use crate::source::MemberRef;
use crate::statement::{Parameters, Reach, Statement};

/// The reason of a statement that runs where it does only because its transaction is there.
pub(crate) const IN_TRANSACTION: &str = "transaction";

/// Where a transaction is, and all that put it there.
pub(crate) struct TransactionRoute {
    pub(crate) snapshot: Arc<Snapshot>,
    pub(super) share: CanarySide,
    /// The first statement, and its context.
    pub(super) first: Arc<Statement>,
    pub(super) context: Context,
    /// The primary of its group.
    pub(super) group: MemberRef,
    /// A key that was found to have no source, and so stands for the default.
    pub(super) unknown_key: Option<String>,
}

/// Asks a policy about one statement. It gives the choice, and the SHA-256 of the version.
pub(crate) type AskPolicy<'a> = &'a dyn Fn(&Arc<Statement>, &Parameters) -> Result<(Choice, Arc<str>), RouteError>;

/// What a policy said of a statement that may run in the transaction.
pub(super) struct Passed {
    pub(super) reason: String,
    pub(super) preferences: Option<Box<Preferences>>,
    /// The SHA-256 of the version.
    pub(super) policy: Arc<str>,
}

/// Why a statement may not run in a transaction.
pub(super) enum Objection {
    Error(RouteError),
    Elsewhere(Choice),
}

impl From<RouteError> for Objection {
    fn from(error: RouteError) -> Self {
        Self::Error(error)
    }
}

impl TransactionRoute {
    pub(crate) fn group_key(&self) -> &Arc<str> {
        &self.group.group.primary.key
    }

    pub(crate) fn ask_policy(
        &self,
        statement: &Arc<Statement>,
        parameters: &Parameters,
        context: &Context,
    ) -> Result<(Choice, Arc<str>), RouteError> {
        let (choice, policy) =
            self.snapshot.ask_policy(statement, parameters, context, self.share, Some(self.group_key()))?;
        Ok((choice, Arc::clone(policy)))
    }

    /// Checks each statement of a text. It gives what the policy said, if that was asked.
    pub(super) fn check(
        &self,
        text: &Arc<Statement>,
        parameters: &Parameters,
        context: &Context,
        ask: AskPolicy,
    ) -> Result<Option<Passed>, Objection> {
        let mut parts = self.snapshot.parts_of(text).peekable();
        if parts.peek().is_none() {
            return self.check_one(text, parameters, context, ask);
        }
        // Only so that it can refuse, as by a pattern that spans statements.
        let (mut preferences, mut last) = (ask(text, parameters)?.0.preferences, None);
        let parameters = if text.numbers_parameters() { parameters } else { Parameters::NONE };
        for part in parts {
            let passed = self.check_one(&part, parameters, context, ask)?;
            // They are sent together, so the earliest deadline holds for all.
            Preferences::limit_time(
                &mut preferences,
                passed.as_ref().and_then(|passed| passed.preferences.as_ref()?.timeout),
            );
            last = passed.or(last);
        }
        Ok(last.map(|passed| Passed { preferences, ..passed }))
    }

    fn check_one(
        &self,
        statement: &Arc<Statement>,
        parameters: &Parameters,
        context: &Context,
        ask: AskPolicy,
    ) -> Result<Option<Passed>, Objection> {
        let belongs_anywhere =
            (statement.facts.reach != Reach::Data || statement.text.is_empty()) && !context.adds_to(&self.context);
        // No policy may leave a caller with a transaction that it cannot end.
        if belongs_anywhere && (statement.only_ends_transaction() || statement.only_rolls_back()) {
            return Ok(None);
        }
        let (mut choice, policy) = ask(statement, parameters)?;
        match self.leads_here(&mut choice, statement, context) {
            Ok(true) => Ok(Some(Passed { reason: choice.reason, preferences: choice.preferences, policy })),
            _ if belongs_anywhere => {
                Ok(Some(Passed { reason: IN_TRANSACTION.into(), preferences: choice.preferences, policy }))
            }
            Ok(false) => Err(Objection::Elsewhere(choice)),
            Err(error) => Err(error.into()),
        }
    }

    /// Whether a choice names this group, or a member of it. If so, the guard has passed it.
    fn leads_here(&self, choice: &mut Choice, statement: &Statement, context: &Context) -> Result<bool, RouteError> {
        let (key, table) = (choice.target.key(), &self.snapshot.table);
        let (group, named) = (&self.group.group, OnceCell::new());
        let source = match (table.get(key), &table.catalog) {
            (Some(declared), _) => declared,
            (None, Some(catalog)) if group.own_members().any(|member| *member.key == *key) => {
                guard::check_catalog(self.group_key(), key, catalog.config.shared, context)?;
                named.get_or_init(|| MemberRef::named(Arc::clone(group), key))
            }
            (None, Some(_)) if self.unknown_key.as_deref() != Some(key) => return Ok(false),
            (None, _) => self.snapshot.fall_back(choice, context)?,
        };
        let is_here = match &group.parent {
            Some(parent) if parent.primary.key == source.group.primary.key => {
                within::candidates(source, context).any(|key| *key == **self.group_key())
            }
            _ if source.group.primary.key != *self.group_key() => false,
            // It would need settings that this connection does not have.
            _ => !within::may_gain_settings(source, context, &self.context, table),
        };
        if is_here {
            guard::check_choice(source, statement.facts.access, context)?;
        }
        Ok(is_here)
    }
}

impl Objection {
    /// `holder` is "transaction" or "connection", and `member` is the key of the source that it is on.
    #[cold]
    pub(super) fn into_error(self, holder: &str, member: &str, group: &str) -> RouteError {
        let choice = match self {
            Self::Error(error) => return error,
            Self::Elsewhere(choice) => choice,
        };
        let of_group = if member == group { String::new() } else { format!(", a replica of {}", quoted(group)) };
        RouteErrorKind::Forbidden.because(format!(
            "the {holder} is on {}{of_group}, and this statement belongs on {} ({}): run it outside the {holder}",
            quoted(member),
            quoted(choice.target.key()),
            choice.reason
        ))
    }
}
