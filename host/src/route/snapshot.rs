//! Everything that a decision depends on, at one moment.

use std::sync::Arc;

use super::{Recorder, Subject, guard};
use crate::config::{NoReplica, Settings, UnknownKey};
use crate::context::Context;
use crate::dialect::Dialect;
use crate::error::{RouteError, RouteErrorKind, quoted, suggestion};
use crate::policy::{Choice, Directory, Fault, Lineup, Question, Target};
use crate::source::{Found, Pick, Table};
use crate::statement::{Access, Statement, Statements};

#[derive(Clone)]
pub(crate) struct Snapshot {
    pub(crate) statements: Arc<Statements>,
    pub(crate) lineup: Lineup,
    pub(crate) table: Arc<Table>,
    /// The table as policies see it.
    pub(crate) directory: Arc<dyn Directory>,
    pub(crate) settings: Settings,
    pub(crate) recorder: Option<Arc<Recorder>>,
    /// It only explains, and connects to nothing.
    pub(crate) is_imagined: bool,
    pub(crate) is_closed: bool,
}

pub(crate) struct Decision<'s> {
    pub(crate) choice: Choice,
    pub(crate) policy: &'s Arc<str>,
    /// Absent if no declared source has the key.
    pub(crate) placed: Option<(&'s Found, Placement)>,
}

#[derive(Clone, Copy)]
pub(crate) struct Placement {
    pub(crate) replica: Option<usize>,
    pub(super) access: Access,
}

impl Snapshot {
    #[inline]
    pub(crate) fn statement(&self, subject: Subject, dialect: Dialect) -> Arc<Statement> {
        match subject {
            Subject::Sql(text) => self.statements.get(text, dialect),
            Subject::Connection(access) => Arc::new(Statement::begin(access, dialect)),
        }
    }

    #[inline]
    pub(crate) fn decide(
        &self,
        statement: &Arc<Statement>,
        context: &Context,
        avoid: &[Arc<str>],
    ) -> Result<Decision<'_>, RouteError> {
        self.admit(context)?;
        let ask = |statement| self.lineup.decide(Question { statement, context, directory: &self.directory });
        let (answer, version) = ask(statement);
        let choice = answer.map_err(RouteError::from)?;
        for write in &statement.other_writes {
            ask(write).0?;
        }
        let placed = match self.table.get(choice.target.key()) {
            Some(found) => Some((found, self.place(found, &choice.target, statement, context, avoid)?)),
            None => None,
        };
        Ok(Decision { choice, policy: &version.program.sha256, placed })
    }

    #[inline]
    pub(crate) fn admit(&self, context: &Context) -> Result<(), RouteError> {
        if self.is_closed {
            return Err(RouteErrorKind::Unavailable.because("the router has been closed"));
        }
        guard::check_context(context, &self.table, self.settings.require_tenant)
    }

    /// Guards the policy's choice, and picks the member that will run the statement.
    #[inline]
    pub(crate) fn place(
        &self,
        found: &Found,
        target: &Target,
        statement: &Statement,
        context: &Context,
        avoid: &[Arc<str>],
    ) -> Result<Placement, RouteError> {
        let (group, access) = (&found.group, statement.facts.access);
        guard::check_choice(found, access, context)?;
        let is_free = matches!(target, Target::Group(_)) && found.has_replicas();
        if !is_free || access != Access::Read {
            return Ok(Placement { replica: found.replica, access });
        }
        if group.has_refused(&statement.text) {
            return Ok(Placement { replica: None, access: Access::Write });
        }
        let (need, window) = (group.need(context), self.settings.sticky_window);
        let replica = match (group.pick(&need, window, avoid), self.settings.no_replica) {
            (Pick::Replica(index), _) if self.is_imagined => Some(group.heaviest().unwrap_or(index)),
            (Pick::Replica(index), _) => Some(index),
            (Pick::AwaitsOwnWrites, _) | (Pick::NoneFit, NoReplica::Primary) => None,
            // One lost connection is no proof that the replica is down.
            (Pick::NoneFit, _) if !avoid.is_empty() => return self.place(found, target, statement, context, &[]),
            (Pick::NoneFit, _) => {
                let key = quoted(&group.primary.key);
                return Err(RouteErrorKind::Unavailable
                    .because(format!("no replica of {key} is ready, and `no_replica` is \"error\"")));
            }
        };
        Ok(Placement { replica, access })
    }

    /// What becomes of a choice whose key no source has.
    pub(crate) fn fall_back(&self, choice: &mut Choice, context: &Context) -> Result<&Found, RouteError> {
        let key = choice.target.key();
        let default = self.table.default.as_deref().and_then(|default| self.table.get(default));
        if let (Some(found), UnknownKey::Default, None) = (default, self.settings.unknown_key, context.get_tenant()) {
            choice.reason = format!("{}; no source is called {}, so the default", choice.reason, quoted(key));
            choice.target = Target::Group(found.member().key.to_string());
            return Ok(found);
        }
        Err(if key.is_empty() && default.is_none() {
            RouteErrorKind::UnknownKey.because("there is no default source: give the query a tenant or a hint")
        } else {
            self.unknown_key(key)
        })
    }

    pub(crate) fn unknown_key(&self, key: &str) -> RouteError {
        let nearest = suggestion(key, self.table.members().map(|member| &*member.key));
        RouteErrorKind::UnknownKey.because(format!("no source is called {}{nearest}", quoted(key)))
    }

    /// The dialect in which to read a statement first, when no handle says.
    pub(crate) fn likely_dialect(&self, context: &Context) -> Dialect {
        let keys = [context.get_hint(), context.get_tenant(), self.table.default.as_deref()];
        let likely = keys.into_iter().flatten().find_map(|key| self.table.find(key));
        likely.map_or(Dialect::Postgres, |found| found.member().pool.dialect())
    }
}

impl From<Fault> for RouteError {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Refused(reason) => RouteErrorKind::Refused.because(reason),
            Fault::Failed(cause) => RouteErrorKind::PolicyFailed.because(cause),
        }
    }
}
