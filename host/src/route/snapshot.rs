//! Everything that a decision depends on, at one moment.

use std::cmp::Reverse;
use std::sync::Arc;

use super::directory::directory;
use super::guard;
use super::record::Recorder;
use super::work::Work;
use crate::config::{Settings, UnknownKey};
use crate::context::{Context, Session};
use crate::dialect::Dialect;
use crate::error::{RouteError, RouteErrorKind, quoted, suggestion};
use crate::policy::{CanarySide, Choice, Deployment, Directory, Maps, Preferences, Question, Target};
use crate::source::{MemberRef, Table};
use crate::statement::{Parameters, Statement, Statements, split_script};

#[derive(Clone)]
pub(crate) struct Snapshot {
    pub(crate) statements: Arc<Statements>,
    pub(crate) deployment: Deployment,
    pub(crate) table: Arc<Table>,
    pub(crate) maps: Arc<Maps>,
    /// The table and the maps as policies see them.
    pub(crate) directory: Arc<dyn Directory>,
    pub(crate) settings: Settings,
    pub(crate) recorder: Option<Arc<Recorder>>,
    pub(crate) is_closed: bool,
}

impl Snapshot {
    pub(crate) fn new(
        deployment: Deployment,
        table: Arc<Table>,
        maps: Arc<Maps>,
        directory: Arc<dyn Directory>,
        settings: Settings,
    ) -> Self {
        let statements = Arc::new(Statements::new(&settings.read_functions).with_keys(&settings.keys));
        Self { statements, deployment, table, maps, directory, settings, recorder: None, is_closed: false }
    }

    pub(crate) fn with_maps(&self, maps: Maps) -> Self {
        let maps = Arc::new(maps);
        Self { directory: directory(&self.table, &maps, self.settings.sticky_window), maps, ..self.clone() }
    }

    /// The one that follows it when the router is closed. It has no sources, and refuses every query.
    pub(crate) fn closed(&self) -> Self {
        let table = Arc::new(Table::empty(self.table.mode, Arc::clone(&self.table.servers)));
        Self { table, recorder: None, is_closed: true, ..self.clone() }.with_maps(Maps::default())
    }

    #[inline]
    pub(crate) fn statement(&self, work: Work, dialect: Dialect) -> Arc<Statement> {
        match work {
            Work::Sql(text) => self.statements.get(text, dialect),
            Work::First(Some(text), _) => self.leading_statement(text, dialect),
            Work::Connection(access) | Work::First(None, access) => Statement::begin(access, dialect),
        }
    }

    /// The statement of a text that decides where a transaction goes: the first that reaches furthest.
    fn leading_statement(&self, text: &str, dialect: Dialect) -> Arc<Statement> {
        let whole = self.statements.get(text, dialect);
        let leading = self.parts_of(&whole).min_by_key(|part| Reverse(part.facts.reach));
        leading.unwrap_or(whole)
    }

    /// Nothing for a text of one statement.
    pub(super) fn parts_of<'a>(&'a self, whole: &'a Statement) -> impl Iterator<Item = Arc<Statement>> + use<'a> {
        let pieces = whole.has_several_parts().then(|| split_script(&whole.text, whole.dialect));
        pieces.into_iter().flatten().map(|piece| self.statements.get(piece.sql, whole.dialect))
    }

    /// Refuses a query that no policy should be asked about.
    #[inline]
    pub(crate) fn admit(&self, context: &Context) -> Result<(), RouteError> {
        if self.is_closed {
            return Err(RouteErrorKind::Unavailable.because("the router has been closed"));
        }
        guard::check_context(context, &self.table, self.settings.require_tenant)
    }

    /// The policy's choice, and the SHA-256 of the version that made it. `transaction` is the group that
    /// the statement's transaction is on.
    #[inline]
    pub(crate) fn ask_policy(
        &self,
        statement: &Arc<Statement>,
        parameters: &Parameters,
        context: &Context,
        share: CanarySide,
        transaction: Option<&Arc<str>>,
    ) -> Result<(Choice, &Arc<str>), RouteError> {
        self.admit(context)?;
        let directory = &self.directory;
        let ask = |statement| {
            self.deployment.decide(Question { statement, parameters, context, directory, transaction }, share)
        };
        let (choice, version) = ask(statement);
        let mut choice = choice?;
        for write in &statement.other_writes {
            Preferences::limit_time(&mut choice.preferences, ask(write).0?.preferences().timeout);
        }
        // A replica that is further behind could lack a write that the session has forgotten.
        if let Some(lag) = choice.preferences.as_mut().and_then(|asked| asked.max_lag.as_mut()) {
            *lag = context.get_session().and_then(Session::memory).map_or(*lag, |memory| memory.min(*lag));
        }
        Ok((choice, &version.program.sha256))
    }

    /// What becomes of a choice whose key no source has.
    pub(super) fn fall_back(&self, choice: &mut Choice, context: &Context) -> Result<&MemberRef, RouteError> {
        let key = choice.target.key();
        let default = self.table.declared.default.as_deref().and_then(|default| self.table.get(default));
        if let (Some(source), UnknownKey::Default, None) = (default, self.settings.unknown_key, context.get_tenant()) {
            choice.reason = format!("{}; no source is called {}, so the default", choice.reason, quoted(key));
            choice.target = Target::Group(source.member().key.to_string());
            return Ok(source);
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
        let keys = [context.get_hint(), context.get_tenant(), self.table.declared.default.as_deref()];
        let likely = keys.into_iter().flatten().find_map(|key| self.table.find(key));
        likely.map_or(Dialect::ASSUMED, |source| source.member().pool.dialect())
    }
}
