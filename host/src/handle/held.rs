//! A connection that one caller holds, with its transaction and savepoints, whichever the engine.
//!
//! Beginning and dropping only change what is wanted. The server is brought up to date just before
//! the next statement or commit, so that nothing is leased or sent until there is something to run.

use std::sync::Arc;

use sqlx::{Error, SqlStr};

use super::Handle;
use crate::config::Transactions;
use crate::context::{Context, Scope};
use crate::dialect::Dialect;
use crate::engine::{Connection, TransactionStatus};
use crate::error::RouteErrorKind;
use crate::route::{Operation, PinnedConnection, Query, TransactionCommand, Work, guard};
use crate::statement::{Access, Reach, StateChange, Statement};

pub(crate) struct HeldConnection {
    handle: Handle,
    dialect: Dialect,
    /// That of the scope where it was opened.
    opened_in: Context,
    /// `Read` if it is only for a transaction that cannot write.
    access: Access,
    /// Absent until the first statement.
    pinned: Option<PinnedConnection>,
    /// The transaction and then its savepoints, as the caller sees them.
    levels: Vec<Level>,
    /// How many of those are open on the server.
    levels_sent: usize,
    /// The outermost that the caller has dropped, and that may still be open there.
    dropped: Option<Level>,
    levels_begun: u64,
    /// The statement that begins the transaction, if it is not the usual one.
    begin: Option<(SqlStr, StateChange)>,
    /// Whether to go on after the server has ended the transaction, as sqlx does.
    is_lenient: bool,
}

/// A transaction, or a savepoint in it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Level {
    number: u64,
    /// How many are around it.
    depth: usize,
}

impl HeldConnection {
    /// Call this where the caller's future is first polled. `made_in` is where that was made.
    pub(super) fn new(handle: Handle, dialect: Dialect, made_in: Scope) -> Self {
        Self {
            handle,
            dialect,
            opened_in: made_in.settle(),
            access: Access::Write,
            pinned: None,
            levels: Vec::new(),
            levels_sent: 0,
            dropped: None,
            levels_begun: 0,
            begin: None,
            is_lenient: false,
        }
    }

    /// Begins the one transaction that a new connection is held for. If that cannot write, it may use a replica.
    #[cfg(feature = "_sqlx")]
    pub(crate) fn begin_alone(&mut self, statement: Option<SqlStr>, is_read_only: bool) -> Result<Level, Error> {
        let Some(statement) = statement else { return Ok(self.begin()) };
        let (level, access) = self.begin_with(statement)?;
        if is_read_only || access == Access::Read {
            self.access = Access::Read;
        }
        Ok(level)
    }

    /// Has the policy decide now, and once, unless `transactions` is "each". Call this after `begin`.
    #[cfg(any(feature = "sea-orm", feature = "sql-server"))]
    pub(crate) async fn route_as_configured(&mut self, is_lenient_if_once: bool) -> Result<(), Error> {
        if self.handle.routing.transactions() == Transactions::Once {
            let mut query = self.query(Scope::current());
            self.open(&mut query, Work::Connection(self.access)).await?;
            self.is_lenient = is_lenient_if_once;
        }
        Ok(())
    }

    /// Begins the transaction, or a savepoint if that is open.
    pub(crate) fn begin(&mut self) -> Level {
        if self.levels.is_empty() {
            self.begin = None;
        }
        self.levels_begun += 1;
        *self.levels.push_mut(Level { number: self.levels_begun, depth: self.levels.len() })
    }

    /// Begins the transaction with this statement, and gives the access that the statement asks for.
    #[cfg(feature = "_sqlx")]
    pub(super) fn begin_with(&mut self, sql: SqlStr) -> Result<(Level, Access), Error> {
        if !self.levels.is_empty() {
            return Err(Error::InvalidSavePointStatement);
        }
        let statement = self.handle.routing.read(sql.as_str(), self.dialect);
        guard::check_text(&statement)?;
        let facts = &statement.facts;
        // The policy is not asked about it.
        if facts.reach == Reach::Data {
            let message = "the statement that begins a transaction may only do that, and change settings: \
                           run anything else inside the transaction";
            return Err(RouteErrorKind::BadRequest.because(message).into());
        }
        let level = self.begin();
        self.begin = Some((sql, facts.lasting_change));
        Ok((level, facts.access))
    }

    pub(crate) fn is_open(&self, level: Level) -> bool {
        self.levels.get(level.depth) == Some(&level)
    }

    /// Gives up a level and all inside it. They are rolled back before anything else is sent.
    pub(crate) fn drop_level(&mut self, level: Level) {
        if self.is_open(level) {
            self.levels.truncate(level.depth);
            if self.levels_sent > level.depth {
                (self.levels_sent, self.dropped) = (level.depth, Some(level));
                // SQLite's lock is on the whole database, and its owner may be about to need it elsewhere.
                self.pinned.iter_mut().filter(|_| level.depth == 0).for_each(PinnedConnection::start_rollback);
            }
        }
    }

    /// Runs one text that was made in this scope.
    pub(super) async fn run<O: Operation>(
        &mut self,
        made_in: Scope,
        sql: &str,
        operation: &mut O,
    ) -> Result<O::Output, Error> {
        let mut query = self.query(made_in);
        query.bind(self.pinned.as_ref(), sql, operation);
        // Nothing depends on a connection yet, so its first read can go again if that turns out dead.
        let mut may_repeat = self.pinned.is_none() && self.levels.is_empty();
        loop {
            let statement = match &self.pinned {
                Some(pinned) => query.admit(pinned, Some(sql))?,
                None => Box::pin(self.open_for(&mut query, sql)).await?,
            };
            if !self.is_up_to_date() {
                Box::pin(self.catch_up(&mut query)).await?;
            }
            let pinned = self.pinned.as_mut().ok_or(Error::PoolClosed)?;
            let is_repeatable = std::mem::take(&mut may_repeat) && statement.facts.access == Access::Read;
            let boundary = statement.facts.boundary.filter(|_| O::RUNS_STATEMENT);
            boundary.inspect(|boundary| pinned.expect_boundary(*boundary));
            let result = query.run_on(pinned, &statement, is_repeatable, operation).await;
            // In any other case the server is asked, before the next statement.
            if boundary.is_some() && result.is_ok() && self.levels.is_empty() {
                Box::pin(pinned.follow_transaction(&statement, None)).await;
            }
            if !(is_repeatable && result.is_err() && pinned.was_dead_on_arrival()) {
                return result;
            }
            let (group, was_on_primary) = (Arc::clone(&pinned.decision.group), pinned.decision.replica.is_none());
            self.pinned = None;
            if was_on_primary && !Box::pin(query.may_run_twice(&group, &statement)).await {
                return result;
            }
            query = query.again();
        }
    }

    /// The connection itself, if the policy lets the caller have it.
    pub(super) async fn raw(&mut self, made_in: Scope) -> Result<&mut dyn Connection, Error> {
        let mut query = self.query(made_in);
        match &self.pinned {
            Some(pinned) => drop(query.admit(pinned, None)?),
            None => self.open(&mut query, Work::First(None, self.access)).await?,
        }
        self.catch_up(&mut query).await?;
        let pinned = self.pinned.as_mut().ok_or(Error::PoolClosed)?;
        query.settle(pinned).await?;
        pinned.note_writer(query.context());
        pinned.raw()
    }

    /// The same with no wait, and so only once it has been taken.
    #[cfg(feature = "sql-server")]
    pub(super) fn raw_now(&mut self) -> Result<&mut dyn Connection, Error> {
        let mut query = self.query(Scope::current());
        let message = "with `transactions = \"each\"` there is no client before the first statement: use `raw`";
        let pinned = self.pinned.as_mut().ok_or_else(|| RouteErrorKind::BadRequest.because(message))?;
        query.admit(pinned, None)?;
        pinned.note_writer(query.context());
        pinned.raw()
    }

    /// If it fails, the level is still open, for its owner to drop.
    pub(crate) async fn commit(&mut self, level: Level) -> Result<(), Error> {
        if !self.is_open(level) {
            return Err(ended());
        } else if self.levels.len() > level.depth + 1 {
            return Err(Error::InvalidArgument("a savepoint inside this transaction is still open".into()));
        }
        if self.levels_sent > level.depth {
            let mut query = Query::untraced(self.handle.routing.clone(), self.context(Scope::current()));
            if !self.is_up_to_date() && Box::pin(self.catch_up(&mut query)).await? == TransactionStatus::Aborted {
                let message = "a statement of this transaction failed, so it can only be rolled back";
                return Err(RouteErrorKind::BadRequest.because(message).into());
            }
            let control =
                if level.depth == 0 { TransactionCommand::Commit } else { TransactionCommand::Release(level.number) };
            query.control(self.pinned.as_mut().ok_or(Error::PoolClosed)?, control).await?;
            self.levels_sent = level.depth;
        }
        self.levels.pop();
        Ok(())
    }

    pub(crate) async fn rollback(&mut self, level: Level) -> Result<(), Error> {
        self.drop_level(level);
        let mut query = Query::untraced(self.handle.routing.clone(), self.context(Scope::current()));
        let rolled_back = self.roll_back_dropped(&mut query).await;
        // If a cancel is slow to land or has cost the connection, the transaction is over all the same.
        let is_over = level.depth == 0 && self.pinned.as_ref().is_some_and(PinnedConnection::has_timed_out);
        if is_over { Ok(()) } else { rolled_back }
    }

    fn context(&self, made_in: Scope) -> Context {
        self.handle.context.clone().over(&made_in.settle().inside(&self.opened_in))
    }

    fn query(&self, made_in: Scope) -> Query {
        let (routing, context) = (self.handle.routing.clone(), self.context(made_in));
        match &self.pinned {
            Some(pinned) if pinned.decision.transaction.is_none() => Query::untraced(routing, context),
            _ => Query::new(routing, Some(self.dialect), context),
        }
    }

    async fn open_for(&mut self, query: &mut Query, sql: &str) -> Result<Arc<Statement>, Error> {
        self.open(query, Work::First(Some(sql), self.access)).await?;
        let admitted = query.admit_first(self.pinned.as_ref().ok_or(Error::PoolClosed)?, sql);
        admitted.inspect_err(|_| (self.pinned, self.levels_sent) = (None, 0))
    }

    /// Takes the connection. A `BEGIN` is sent as part of that, and so goes again if the connection is dead.
    async fn open(&mut self, query: &mut Query, work: Work<'_>) -> Result<(), Error> {
        let opened = self.handle.context.clone().over(&self.opened_in);
        guard::check_first_tenant(&opened, query.context()).map_err(|error| query.refuse(error))?;
        let mut begin = (!self.levels.is_empty()).then(|| TransactionCommand::Begin(self.begin.clone()));
        let ((), mut pinned) = query.pin(work, &mut begin).await?;
        pinned.set_transaction(begin.is_some());
        (self.pinned, self.levels_sent) = (Some(pinned), begin.is_some().into());
        Ok(())
    }

    fn is_up_to_date(&self) -> bool {
        let is_sure = |pinned: &PinnedConnection| match self.levels.is_empty() {
            true => !pinned.is_in_doubt(),
            false => pinned.is_surely_in_transaction(),
        };
        self.dropped.is_none() && self.levels_sent == self.levels.len() && self.pinned.as_ref().is_some_and(is_sure)
    }

    /// Makes the server's levels the caller's, and gives what it says of the transaction.
    async fn catch_up(&mut self, query: &mut Query) -> Result<TransactionStatus, Error> {
        self.roll_back_dropped(query).await?;
        let pinned = self.pinned.as_mut().ok_or(Error::PoolClosed)?;
        let status = if self.is_lenient { TransactionStatus::Open } else { query.transaction_status(pinned).await? };
        // Each statement after a rollback by the server would otherwise commit alone.
        if self.levels_sent > 0 && status == TransactionStatus::None {
            return Err(ended());
        }
        while let Some(&level) = self.levels.get(self.levels_sent) {
            if level.depth == 0 {
                // In case this call is dropped, with the `BEGIN` sent.
                self.dropped = Some(level);
                query.control(pinned, TransactionCommand::Begin(self.begin.clone())).await?;
                self.dropped = None;
            } else {
                query.control(pinned, TransactionCommand::Savepoint(level.number)).await?;
            }
            self.levels_sent += 1;
        }
        Ok(status)
    }

    async fn roll_back_dropped(&mut self, query: &mut Query) -> Result<(), Error> {
        if let (Some(level), Some(pinned)) = (self.dropped, &mut self.pinned) {
            let control = if level.depth == 0 {
                TransactionCommand::Rollback
            } else {
                TransactionCommand::RollbackTo(level.number)
            };
            query.control(pinned, control).await?;
            self.dropped = None;
        }
        Ok(())
    }
}

fn ended() -> Error {
    Error::InvalidArgument("this transaction has already ended, as the server ends one after some errors".into())
}
