//! A sqlx connection, which can be lent to the service as sqlx's own type.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use async_trait::async_trait;
use futures_util::TryStreamExt;
use futures_util::stream::BoxStream;
use sqlx::pool::PoolConnection;
use sqlx::{AssertSqlSafe, Column, Connection as _, Database, Error, Execute, SqlSafeStr, SqlStr, Statement};
use sqlx_core::transaction::TransactionManager;

use super::pool_of_one::PoolOfOne;
use super::tenant::{Switch, TenantState};
use super::{Driver, Step, untyped};
use crate::config::Tenancy;
use crate::engine::failure::out_of_step;
use crate::engine::{
    CLEAN_UP_TIMEOUT, Connection, Greeting, Residue, Rows, Sharing, SwitchError, TakeRow, TransactionStatus,
};
use crate::statement::with_unique_comment;
use crate::sync::spawn_if_running;

pub(crate) struct SqlxConnection<DB: Database> {
    /// Absent while it is lent.
    connection: Option<PoolConnection<DB>>,
    owner: Owner<DB>,
    pub(super) greeting: Option<Greeting>,
    /// Whether a statement was left inside a transaction of our own. See [`Self::fetch_many`].
    must_roll_back: bool,
    /// Set by a cancelled look at a query's columns, which an open transaction would otherwise go on from.
    is_out_of_step: bool,
    tenant: TenantState,
}

/// The sqlx pool that a connection belongs to.
pub(super) enum Owner<DB: Database> {
    Ours(PoolOfOne<DB>),
    /// The service's own. The connection goes back there after each use.
    Adopted(#[cfg_attr(not(feature = "postgres"), allow(dead_code, reason = "only COPY asks for it"))] sqlx::Pool<DB>),
}

impl<DB: Driver> SqlxConnection<DB> {
    pub(super) fn new(connection: PoolConnection<DB>, owner: Owner<DB>) -> Self {
        Self {
            connection: Some(connection),
            owner,
            greeting: None,
            must_roll_back: false,
            is_out_of_step: false,
            tenant: TenantState::default(),
        }
    }

    pub(crate) fn of(connection: &mut dyn Connection) -> Result<&mut Self, Error> {
        (connection as &mut dyn Any).downcast_mut().ok_or(Error::PoolClosed)
    }

    pub(crate) fn get(&mut self) -> Result<&mut DB::Connection, Error> {
        if self.is_out_of_step {
            return Err(out_of_step());
        }
        self.connection.as_deref_mut().ok_or(Error::PoolClosed)
    }

    /// Whether a pooler can give each round trip to another session, and loses prepared statements.
    pub(crate) fn loses_statements(&self) -> bool {
        self.greeting.as_ref().is_some_and(|greeting| greeting.sharing == Sharing::TransactionUnprepared)
    }

    /// Call this before a statement. True if what was prepared for other tenants could fail or mislead
    /// it, so that it needs [`ready_cache`](Self::ready_cache).
    #[inline]
    pub(crate) fn has_unfit_cache(&mut self, arguments: Option<&DB::Arguments>, is_in_transaction: bool) -> bool {
        // Without arguments it is not prepared. In a transaction it cannot be prepared again after an error.
        arguments.is_some_and(|bound| self.tenant.must_clear(|| !is_in_transaction && DB::can_share_statement(bound)))
    }

    /// Drops whatever was prepared under another search path. Call this before statements that the host will not see.
    pub(crate) async fn ready_cache(&mut self) -> Result<&mut Self, Error> {
        if self.tenant.must_clear(|| false) {
            self.get()?.clear_cached_statements().await?;
            self.tenant.note_cleared();
        }
        Ok(self)
    }

    /// The connection, for preparing a statement without running it.
    pub(crate) async fn for_preparing(&mut self) -> Result<&mut DB::Connection, Error> {
        self.ready_cache().await?.tenant.note_inferred_types();
        self.get()
    }

    fn note_reset(&mut self) {
        if DB::RESET_REMOVES_TENANCY {
            self.tenant.finish_switch(None);
        }
    }

    /// Runs a query. sqlx prepares and executes in two round trips, so where statements are lost,
    /// it takes a transaction to keep both on one session.
    pub(crate) fn fetch_many<'e, E: Execute<'e, DB> + 'e>(
        &'e mut self,
        query: E,
        is_in_transaction: bool,
    ) -> Result<BoxStream<'e, Step<DB>>, Error> {
        if is_in_transaction || !self.loses_statements() {
            return Ok(DB::fetch_many(self.get()?, query));
        }
        Ok(Box::pin(async_stream::try_stream! {
            let mut query = query;
            let arguments = query.take_arguments().map_err(Error::Encode)?;
            let arguments = arguments.filter(|arguments| sqlx::Arguments::len(arguments) > 0);
            let is_prepared = arguments.is_some();
            if is_prepared {
                self.must_roll_back = true;
                untyped::run::<DB>(self.get()?, "BEGIN", None).await?;
            }
            let mut steps = DB::fetch_many(self.get()?, (query.sql(), arguments));
            while let Some(step) = steps.try_next().await? {
                yield step;
            }
            drop(steps);
            if is_prepared {
                untyped::run::<DB>(self.get()?, "COMMIT", None).await?;
                self.must_roll_back = false;
            }
        }))
    }

    pub(crate) fn lend(&mut self) -> Result<PoolConnection<DB>, Error> {
        self.connection.take().ok_or(Error::PoolClosed)
    }

    /// Lets the present loan end with no more cleaning than sqlx's own.
    pub(crate) fn skip_reset(&self) {
        if let Owner::Ours(pool) = &self.owner {
            pool.skip_next_reset();
        }
    }

    /// Lends the connection inside its pool, for what only a sqlx pool can start.
    #[cfg(feature = "postgres")]
    pub(crate) async fn lend_in_pool(&mut self) -> Result<sqlx::Pool<DB>, Error> {
        // It is clean, and a reset would take its tenant's settings off it.
        self.skip_reset();
        self.lend()?.return_to_pool().await;
        match &mut self.owner {
            Owner::Ours(pool) => pool.when_idle(),
            Owner::Adopted(pool) => Ok(pool.clone()),
        }
    }

    /// Records what the connection is like now that it has been set up.
    pub(super) async fn take_baseline(&mut self) -> Result<(), Error> {
        if let (Owner::Ours(pool), Some(connection)) = (&self.owner, &mut self.connection) {
            let baseline = pool.baseline();
            DB::obey(connection, &baseline.interrupt).await?;
            if self.greeting.as_ref().is_some_and(|greeting| greeting.sharing.shares_sessions()) {
                baseline.is_shared.store(true, Relaxed);
            } else {
                let _ = baseline.leftovers.set(DB::leftovers_when_new(connection, &baseline.setup).await?);
            }
        }
        Ok(())
    }
}

#[async_trait]
impl<DB: Driver> Connection for SqlxConnection<DB> {
    fn greeting(&self) -> Option<&Greeting> {
        self.greeting.as_ref()
    }

    fn has_seen_demotion(&self) -> bool {
        let is_read_only = matches!(&self.owner, Owner::Ours(pool) if pool.baseline().is_read_only.load(Relaxed));
        is_read_only && self.greeting.as_ref().is_some_and(|greeting| greeting.is_writable)
    }

    async fn ping(&mut self) -> Result<(), Error> {
        self.get()?.ping().await?;
        if self.must_roll_back {
            self.run("ROLLBACK", None).await?;
            self.must_roll_back = false;
        }
        Ok(())
    }

    async fn recover(&mut self, _has_transaction: bool) -> Result<(), Error> {
        self.ping().await?;
        if DB::CAN_FALL_OUT_OF_STEP {
            let number = fastrand::u32(..).to_string();
            let answer = self.run(&format!("SELECT {number} AS echo"), None).await?;
            answer.text("echo").filter(|echo| *echo == number).ok_or_else(out_of_step)?;
        }
        Ok(())
    }

    fn can_interrupt(&self) -> bool {
        DB::IS_IN_PROCESS && matches!(self.owner, Owner::Ours(_))
    }

    async fn interrupt(&mut self) -> Result<(), Error> {
        let Owner::Ours(pool) = &self.owner else { return Ok(()) };
        let interrupt = pool.baseline().interrupt.clone();
        interrupt.set_raised(true);
        self.ping().await?;
        interrupt.set_raised(false);
        Ok(())
    }

    async fn begin(&mut self, statement: Option<SqlStr>) -> Result<(), Error> {
        // An adopted pool's connection is not reset, so nothing may be left on it.
        let is_ours = matches!(self.owner, Owner::Ours(_));
        let statement = statement.filter(|sql| is_ours || !DB::outlasts_transaction(sql.as_str()));
        // Through sqlx, whose count of transactions makes its own next `begin` a savepoint.
        DB::TransactionManager::begin(self.get()?, statement).await
    }

    async fn commit(&mut self) -> Result<(), Error> {
        let mut ending = Ending::<DB>(Some(self.get()?));
        DB::TransactionManager::commit(ending.connection()?).await.inspect(|()| ending.0 = None)
    }

    async fn rollback(&mut self) -> Result<(), Error> {
        // SQLite's count is kept by its thread, which may have work still to do.
        if DB::IS_IN_PROCESS {
            self.ping().await?;
        }
        if !self.get()?.is_in_transaction() {
            let is_open = self.transaction_status().await? != TransactionStatus::None;
            return if is_open { self.run("ROLLBACK", None).await.map(drop) } else { Ok(()) };
        }
        while self.get()?.is_in_transaction() {
            let mut ending = Ending::<DB>(Some(self.get()?));
            DB::TransactionManager::rollback(ending.connection()?).await.inspect(|()| ending.0 = None)?;
        }
        Ok(())
    }

    fn start_rollback(&mut self) {
        if DB::IS_IN_PROCESS {
            self.connection.as_deref_mut().into_iter().for_each(DB::TransactionManager::start_rollback);
        }
    }

    async fn transaction_status(&mut self) -> Result<TransactionStatus, Error> {
        DB::transaction_status(self.get()?).await
    }

    async fn reset(&mut self) -> bool {
        self.note_reset();
        match (&self.owner, &mut self.connection) {
            _ if self.is_out_of_step => false,
            (Owner::Ours(pool), Some(connection)) => pool.baseline().restore::<DB>(connection).await,
            (Owner::Adopted(_), Some(connection)) => DB::may_return_to_adopted(connection).await,
            (_, None) => false,
        }
    }

    #[inline]
    fn is_set_for(&self, tenancy: Option<&Arc<Tenancy>>) -> bool {
        self.tenant.is_set_for(tenancy)
    }

    async fn switch(&mut self, to: Option<&Arc<Tenancy>>, residue: Residue) -> Result<(), SwitchError> {
        let (Owner::Ours(pool), Some(connection)) = (&self.owner, &mut self.connection) else {
            return Err(SwitchError::Refused("an adopted pool cannot be shared among tenants".into()));
        };
        let baseline = pool.baseline();
        if baseline.is_shared.load(Relaxed) {
            let cause = "it is behind a pooler in transaction mode, where a tenant's settings would reach other \
                         clients: connect directly, or in session mode";
            return Err(SwitchError::Refused(cause.into()));
        }
        let switch = Switch {
            to: to.map(Arc::as_ref),
            residue: self.tenant.start_switch(residue),
            setup: &baseline.setup,
            database: self.greeting.as_ref().and_then(|greeting| greeting.database.as_deref()),
            when_new: baseline.leftovers.get(),
        };
        baseline.switches.fetch_add(1, Relaxed);
        DB::switch(connection, switch).await?;
        self.tenant.finish_switch(to);
        Ok(())
    }

    async fn run(&mut self, sql: &str, key: Option<&str>) -> Result<Rows, Error> {
        match key {
            Some(key) => {
                crate::statement::check_for_nul(sql, DB::DIALECT).map_err(Error::InvalidArgument)?;
                let (sql, arguments) = DB::bind(sql, key)?;
                let sql = if DB::REFRESH_SCHEMA.is_some() { with_unique_comment(&sql) } else { sql };
                if self.has_unfit_cache(Some(&arguments), false) {
                    self.ready_cache().await?;
                }
                untyped::collect::<DB>(self.fetch_many((AssertSqlSafe(sql), Some(arguments)), false)?).await
            }
            None => untyped::run::<DB>(self.get()?, sql, None).await,
        }
    }

    async fn for_each_row(&mut self, sql: &str, take: TakeRow<'_>) -> Result<Result<(), String>, Error> {
        untyped::for_each_row::<DB>(self.get()?, sql, take).await
    }

    async fn refresh_schema(&mut self) -> Result<(), Error> {
        let Some(sql) = DB::REFRESH_SCHEMA else { return Ok(()) };
        self.run(sql, None).await.map(drop)
    }

    async fn columns(&mut self, sql: &str) -> Vec<String> {
        let (Ok(()), Some(connection)) = (self.ready_cache().await.map(drop), &mut self.connection) else {
            return Vec::new();
        };
        self.is_out_of_step = DB::CAN_FALL_OUT_OF_STEP;
        let prepared = DB::prepare(connection, AssertSqlSafe(with_unique_comment(sql)).into_sql_str(), &[]).await;
        self.is_out_of_step = false;
        prepared.iter().flat_map(Statement::columns).map(|column| column.name().to_owned()).collect()
    }

    fn hides_variables(&self) -> bool {
        let Owner::Ours(pool) = &self.owner else { return false };
        pool.baseline().leftovers.get().is_some_and(|when_new| when_new.hides_variables)
    }

    fn is_lent(&self) -> bool {
        self.connection.is_none()
    }

    fn given_back(&self) -> Option<Arc<AtomicBool>> {
        let Owner::Ours(pool) = &self.owner else { return None };
        self.is_lent().then(|| pool.given_back())
    }

    async fn reclaim(&mut self, is_awaited: &(dyn Fn() -> bool + Sync)) -> bool {
        self.note_reset();
        let Owner::Ours(pool) = &mut self.owner else { return false };
        self.connection = pool.reclaim(is_awaited).await;
        self.connection.is_some() && !pool.has_reconnected()
    }

    async fn close(mut self: Box<Self>) {
        if let Ok(connection) = self.lend() {
            let _ = connection.detach().close().await;
        }
    }
}

/// A commit or rollback under way. sqlx expects one that fails or is cancelled to be followed by `start_rollback`.
struct Ending<'c, DB: Database>(Option<&'c mut DB::Connection>);

impl<DB: Database> Ending<'_, DB> {
    fn connection(&mut self) -> Result<&mut DB::Connection, Error> {
        self.0.as_deref_mut().ok_or(Error::PoolClosed)
    }
}

impl<DB: Database> Drop for Ending<'_, DB> {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(DB::TransactionManager::start_rollback);
    }
}

impl<DB: Database> Drop for SqlxConnection<DB> {
    fn drop(&mut self) {
        // Dropping a `PoolConnection` spawns a task, and panics where there is no runtime.
        match (self.connection.take(), &self.owner) {
            (Some(connection), Owner::Adopted(_)) if tokio::runtime::Handle::try_current().is_ok() => drop(connection),
            (Some(connection), _) => {
                let connection = connection.detach();
                spawn_if_running(async { drop(tokio::time::timeout(CLEAN_UP_TIMEOUT, connection.close()).await) });
            }
            (None, _) => {}
        }
    }
}
