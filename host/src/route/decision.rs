//! Where a query goes.
//!
//! A policy gives a `Choice`: a key and a reason. The host turns that into a [`Decision`], which
//! has the member itself. A service sees a decision as a [`Route`].

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

use super::transaction::{AskPolicy, IN_TRANSACTION, Passed, TransactionRoute};
use super::work::Work;
use crate::context::{Context, Freshness};
use crate::dialect::Dialect;
use crate::error::{RouteError, RouteErrorKind, quoted};
use crate::policy::Preferences;
use crate::source::{Group, Member};
use crate::statement::{Access, Parameters, Statement};

#[derive(Clone)]
pub(crate) struct Decision {
    pub(crate) statement: Arc<Statement>,
    pub(crate) group: Arc<Group>,
    /// The index of the replica, or nothing for the primary.
    pub(crate) replica: Option<usize>,
    /// The host chose the member, and may choose another.
    pub(crate) is_by_group: bool,
    /// The statement's own, or what the group's functions make of it, or `Write` once a replica has refused it.
    pub(crate) access: Access,
    /// What the replica's server must hold, and `sticky_window`. Nothing if any of its servers will do.
    pub(super) need: Option<(Freshness, Duration)>,
    pub(crate) reason: String,
    pub(super) preferences: Option<Box<Preferences>>,
    pub(crate) policy: Arc<str>,
    /// For a transaction or a held connection whose statements the policy sees.
    pub(crate) transaction: Option<Arc<TransactionRoute>>,
}

impl Decision {
    /// For a handle that asks no policy. `wanted` is its dialect, if it has one.
    pub(super) fn direct(group: &Arc<Group>, work: Work, wanted: Option<Dialect>) -> Result<Self, RouteError> {
        let dialect = group.primary.pool.dialect();
        if let Some(wanted) = wanted.filter(|wanted| *wanted != dialect) {
            let key = quoted(&group.primary.key);
            return Err(
                RouteErrorKind::BadRequest.because(format!("this is a {wanted} handle, and source {key} is {dialect}"))
            );
        }
        let statement = match work {
            Work::Sql(text) => Arc::new(Statement::unread(text, dialect)),
            Work::Connection(access) | Work::First(_, access) => Statement::begin(access, dialect),
        };
        Ok(Self {
            access: statement.facts.access,
            statement,
            group: Arc::clone(group),
            replica: None,
            is_by_group: false,
            need: None,
            reason: "pinned".into(),
            preferences: None,
            policy: Arc::default(),
            transaction: None,
        })
    }

    /// The decision for a later statement on the connection that this one took. `holder` is what an
    /// error calls that: "transaction" or "connection".
    pub(crate) fn next(
        &self,
        route: &TransactionRoute,
        statement: Arc<Statement>,
        parameters: &Parameters,
        context: &Context,
        holder: &str,
        ask: AskPolicy,
    ) -> Result<Self, RouteError> {
        let checked = route.check(&statement, parameters, context, ask);
        let checked = checked.map_err(|cause| cause.into_error(holder, &self.member().key, route.group_key()))?;
        let unasked = || Passed { reason: IN_TRANSACTION.into(), preferences: None, policy: Arc::clone(&self.policy) };
        Ok(self.for_statement(statement, checked.unwrap_or_else(unasked)))
    }

    /// The decision for the text that a connection was taken for, if the policy was asked about all of it.
    pub(crate) fn for_first_statement(&self, sql: &str) -> Option<Self> {
        let first = &self.transaction.as_ref().filter(|route| *route.first.text == *sql)?.first;
        let (reason, preferences) = (self.reason.clone(), self.preferences.clone());
        Some(self.for_statement(Arc::clone(first), Passed { reason, preferences, policy: Arc::clone(&self.policy) }))
    }

    fn for_statement(&self, statement: Arc<Statement>, Passed { reason, preferences, policy }: Passed) -> Self {
        Self {
            access: statement.facts.access,
            statement,
            group: Arc::clone(&self.group),
            replica: self.replica,
            is_by_group: self.is_by_group,
            need: None,
            reason,
            preferences,
            policy,
            transaction: self.transaction.clone(),
        }
    }

    pub(crate) fn member(&self) -> &Member {
        self.group.member(self.replica)
    }

    #[inline]
    pub(crate) fn preferences(&self) -> &Preferences {
        self.preferences.as_deref().unwrap_or(Preferences::NONE)
    }

    /// Whether its source, or the pool that it borrows from, has left the table.
    #[inline]
    pub(super) fn is_outdated(&self) -> bool {
        self.member().pool.is_retired() || self.group.primary.borrower.as_ref().is_some_and(|its| its.is_retired())
    }

    /// Whether a connection that was taken for `other` is one that this could have been given.
    pub(crate) fn leases_like(&self, other: &Self) -> bool {
        let borrower = |decision: &Self| decision.group.primary.borrower.as_ref().map(Arc::as_ptr);
        Arc::ptr_eq(&self.member().pool, &other.member().pool) && borrower(self) == borrower(other)
    }

    pub(crate) fn route(&self) -> Route {
        let (preferences, millis) = (self.preferences(), |time: Duration| time.as_millis() as u64);
        Route {
            source: self.member().key.to_string(),
            group: self.group.primary.key.to_string(),
            reason: self.reason.clone(),
            access: self.statement.facts.access,
            tables: self.statement.facts.tables.clone(),
            policy: self.policy.to_string(),
            prefer: preferences.label_pairs(),
            max_lag_ms: preferences.max_lag.map(millis),
            timeout_ms: preferences.timeout.map(millis),
        }
    }
}

/// Where a statement runs, and why.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Route {
    /// The key of the source.
    pub source: String,
    /// The key of that source's primary, which is its own if it is one.
    pub group: String,
    /// The policy's reason.
    pub reason: String,
    /// What the statement needs.
    pub access: Access,
    /// The tables that it names.
    pub tables: Vec<String>,
    /// The SHA-256 of the policy that decided.
    pub policy: String,
    /// The labels that the policy prefers a replica to have, each as `name=value`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub prefer: Vec<String>,
    /// The lag that it allows a replica, in place of `max_lag`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_lag_ms: Option<u64>,
    /// The deadline that it sets.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeout_ms: Option<u64>,
}
