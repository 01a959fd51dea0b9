//! The way of a query: statement, policy, guard, source, pool.
//!
//! [`Snapshot::decide`] takes the first four steps, and waits for nothing. [`Core::route`] adds the
//! catalog, and a [`Trip`] takes the last step, again if need be.

mod directory;
mod guard;
pub(crate) mod metrics;
mod recent;
mod record;
mod snapshot;
mod trip;

use std::sync::Arc;

use arc_swap::ArcSwap;
use serde::Serialize;

pub(crate) use self::directory::directory;
use self::metrics::Metrics;
use self::recent::Recent;
pub(crate) use self::record::Recorder;
pub(crate) use self::snapshot::{Decision, Snapshot};
pub(crate) use self::trip::{Origin, Subject, Trip};
use crate::context::Context;
use crate::dialect::Dialect;
use crate::error::{RouteError, RouteErrorKind};
use crate::policy::{Choice, Target};
use crate::source::{Found, Group, Member, Opener};
use crate::statement::{Access, Statement};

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
}

/// All that queries share.
pub(crate) struct Core {
    pub(crate) snapshot: ArcSwap<Snapshot>,
    pub(crate) opener: Option<Opener>,
    pub(crate) recent: Recent,
    pub(crate) metrics: Metrics,
}

/// A decision that no longer borrows its snapshot.
#[derive(Clone)]
pub(crate) struct Routed {
    pub(crate) statement: Arc<Statement>,
    pub(crate) group: Arc<Group>,
    pub(crate) replica: Option<usize>,
    /// The host chose the member, and may choose another.
    pub(crate) is_by_group: bool,
    /// The statement's own, or `Write` once a replica has refused it.
    pub(crate) access: Access,
    pub(crate) reason: String,
    pub(crate) policy: Arc<str>,
}

impl Routed {
    pub(crate) fn new(
        statement: Arc<Statement>,
        found: &Found,
        placement: snapshot::Placement,
        choice: Choice,
        policy: &Arc<str>,
    ) -> Self {
        Self {
            statement,
            group: Arc::clone(&found.group),
            replica: placement.replica,
            is_by_group: matches!(choice.target, Target::Group(_)) && found.replica.is_none(),
            access: placement.access,
            reason: choice.reason,
            policy: Arc::clone(policy),
        }
    }

    pub(crate) fn member(&self) -> &Member {
        self.group.member(self.replica)
    }

    pub(crate) fn describe(&self) -> Route {
        Route {
            source: self.member().key.to_string(),
            group: self.group.primary.key.to_string(),
            reason: self.reason.clone(),
            access: self.statement.facts.access,
            tables: self.statement.facts.tables.clone(),
            policy: self.policy.to_string(),
        }
    }
}

impl Core {
    pub(crate) fn new(snapshot: Snapshot, opener: Option<Opener>) -> Self {
        Self {
            snapshot: ArcSwap::from_pointee(snapshot),
            opener,
            recent: Recent::default(),
            metrics: Metrics::default(),
        }
    }

    /// Routes on the current snapshot. `avoid` names replicas that have just failed this query.
    pub(crate) async fn route(
        &self,
        subject: Subject<'_>,
        dialect: Option<Dialect>,
        context: &Context,
        avoid: &[Arc<str>],
    ) -> Result<Routed, RouteError> {
        let snapshot = self.snapshot.load();
        let mut reading = dialect.unwrap_or_else(|| snapshot.likely_dialect(context));
        for _ in 0..Dialect::COUNT {
            let statement = snapshot.statement(subject, reading);
            self.recent.note(&statement, context);
            let decision = snapshot.decide(&statement, context, avoid);
            if decision.as_ref().is_err_and(|error| error.kind() == RouteErrorKind::PolicyFailed) {
                // It may have used its whole time, and a caller that tries again would never yield.
                tokio::task::yield_now().await;
            }
            let routed = match decision? {
                Decision { choice, policy, placed: Some((found, placement)) } => {
                    Routed::new(statement, found, placement, choice, policy)
                }
                // Boxed, so that queries on declared sources do not carry the look-up's state.
                Decision { choice, policy, placed: None } => {
                    Box::pin(self.route_undeclared(&snapshot, statement, choice, policy, context)).await?
                }
            };
            let member = routed.member();
            match (member.pool.dialect(), dialect) {
                (actual, _) if actual == reading => return Ok(routed),
                (actual, None) => reading = actual,
                (actual, Some(_)) => {
                    let (key, reason) = (crate::error::quoted(&member.key), &routed.reason);
                    return Err(RouteErrorKind::BadRequest.because(format!(
                        "this is a {reading} handle, and the policy chose {key} ({reason}), which is {actual}"
                    )));
                }
            }
        }
        Err(RouteErrorKind::BadRequest
            .because("the policy chooses another engine each time that this statement is read for one"))
    }

    pub(crate) async fn route_undeclared(
        &self,
        snapshot: &Snapshot,
        statement: Arc<Statement>,
        mut choice: Choice,
        policy: &Arc<str>,
        context: &Context,
    ) -> Result<Routed, RouteError> {
        let key = choice.target.key();
        let mut group = None;
        if let Some(catalog) = &snapshot.table.catalog {
            // Before the look-up, so that a forbidden query opens nothing and learns nothing.
            guard::check_catalog(key, catalog.config.shared, context)?;
            group = match snapshot.is_imagined {
                true => catalog.imagine(key, &snapshot.table)?,
                false => {
                    catalog.resolve(key, &snapshot.table, self.opener.as_ref(), snapshot.settings.drain_timeout).await?
                }
            };
        }
        let found = match group {
            Some(group) => Found::primary_of(group),
            None => snapshot.fall_back(&mut choice, context)?.clone(),
        };
        let placement = snapshot.place(&found, &choice.target, &statement, context, &[])?;
        Ok(Routed::new(statement, &found, placement, choice, policy))
    }
}
