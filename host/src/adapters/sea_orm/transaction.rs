//! SeaORM's transactions and savepoints, on a connection of the typed handle.

use std::fmt::{self, Debug, Display};
use std::sync::Arc;

use async_trait::async_trait;
use futures_util::future::BoxFuture;
use sea_orm::{
    AccessMode, ConnectionTrait, DbBackend, DbErr, ExecResult, IsolationLevel, QueryResult, Statement,
    TransactionError, TransactionOptions, TransactionSession, TransactionTrait,
};
use sqlx::{AssertSqlSafe, Executor, SqlSafeStr, SqlStr};
use tokio::sync::{MappedMutexGuard, Mutex, MutexGuard};

use super::backend::OrmBackend;
use super::values::showing;
use super::{Orm, failed, prepared};
use crate::handle::{Connection, Level};
use crate::sync::lock;

/// A transaction of an [`Orm`], or a savepoint inside one. Dropping it rolls it back.
pub struct OrmTransaction<DB: OrmBackend> {
    shared: Arc<Shared<DB>>,
    level: Level,
    is_savepoint: bool,
}

struct Shared<DB> {
    /// Absent once the transaction has ended.
    connection: Mutex<Option<Connection<DB>>>,
    /// `Drop` cannot wait for the lock, so these are given up by whoever takes it next.
    dropped: std::sync::Mutex<Vec<Level>>,
}

impl<DB: OrmBackend> OrmTransaction<DB> {
    async fn connection(&self) -> Result<MappedMutexGuard<'_, Connection<DB>>, sqlx::Error> {
        let connection = MutexGuard::try_map(self.shared.connection.lock().await, |connection| {
            let connection = connection.as_mut()?;
            lock(&self.shared.dropped).drain(..).for_each(|level| connection.held.drop_level(level));
            connection.held.is_open(self.level).then_some(connection)
        });
        connection.map_err(|_| sqlx::Error::InvalidArgument("this transaction has already ended".into()))
    }

    async fn end(self, commit: bool) -> Result<(), DbErr> {
        let end = async {
            let held = &mut self.connection().await?.held;
            if commit { held.commit(self.level).await } else { held.rollback(self.level).await }
        };
        end.await.map_err(failed(DbErr::Exec))?;
        if !self.is_savepoint {
            self.shared.connection.lock().await.take();
        }
        Ok(())
    }
}

impl<DB: OrmBackend> Drop for OrmTransaction<DB> {
    fn drop(&mut self) {
        lock(&self.shared.dropped).push(self.level);
    }
}

#[async_trait]
impl<DB: OrmBackend> ConnectionTrait for OrmTransaction<DB> {
    fn get_database_backend(&self) -> DbBackend {
        DB::SEA_ORM_BACKEND
    }

    async fn execute_raw(&self, statement: Statement) -> Result<ExecResult, DbErr> {
        let done = async {
            showing::<DB, _>(&mut *self.connection().await?, &statement).execute(prepared::<DB>(statement)).await
        };
        done.await.map(Into::into).map_err(failed(DbErr::Exec))
    }

    async fn execute_unprepared(&self, sql: &str) -> Result<ExecResult, DbErr> {
        let done = async { self.connection().await?.execute(AssertSqlSafe(sql)).await };
        done.await.map(Into::into).map_err(failed(DbErr::Exec))
    }

    async fn query_one_raw(&self, statement: Statement) -> Result<Option<QueryResult>, DbErr> {
        let row = async {
            showing::<DB, _>(&mut *self.connection().await?, &statement).fetch_optional(prepared::<DB>(statement)).await
        };
        Ok(row.await.map_err(failed(DbErr::Query))?.map(Into::into))
    }

    async fn query_all_raw(&self, statement: Statement) -> Result<Vec<QueryResult>, DbErr> {
        let rows = async {
            showing::<DB, _>(&mut *self.connection().await?, &statement).fetch_all(prepared::<DB>(statement)).await
        };
        Ok(rows.await.map_err(failed(DbErr::Query))?.into_iter().map(Into::into).collect())
    }
}

#[async_trait]
impl<DB: OrmBackend> TransactionSession for OrmTransaction<DB> {
    async fn commit(self) -> Result<(), DbErr> {
        self.end(true).await
    }

    async fn rollback(self) -> Result<(), DbErr> {
        self.end(false).await
    }
}

impl<DB: OrmBackend> Orm<DB> {
    async fn start(&self, options: TransactionOptions) -> Result<OrmTransaction<DB>, DbErr> {
        let statement = DB::sea_orm_begin(&options).map(|sql| AssertSqlSafe(sql).into_sql_str());
        let is_read_only = statement.is_none();
        let statement = statement.unwrap_or(SqlStr::from_static(DB::BEGIN_READ_ONLY));
        let mut connection = self.0.hold()();
        let level = connection.held.begin_alone(Some(statement), is_read_only).map_err(failed(DbErr::Conn))?;
        connection.held.route_as_configured(true).await.map_err(failed(DbErr::Conn))?;
        let shared = Arc::new(Shared { connection: Mutex::new(Some(connection)), dropped: Default::default() });
        Ok(OrmTransaction { shared, level, is_savepoint: false })
    }
}

impl<DB: OrmBackend> OrmTransaction<DB> {
    async fn start(&self, options: TransactionOptions) -> Result<Self, DbErr> {
        if options.isolation_level.is_some() || options.access_mode.is_some() {
            return Err(DbErr::Custom(
                "a savepoint keeps the isolation level and access mode of its transaction".into(),
            ));
        }
        let level = self.connection().await.map_err(failed(DbErr::Exec))?.held.begin();
        Ok(Self { shared: Arc::clone(&self.shared), level, is_savepoint: true })
    }
}

/// Both types begin by their own `start`, and the rest of the trait follows from that.
macro_rules! transaction_trait {
    ($type:ident) => {
        #[async_trait]
        impl<DB: OrmBackend> TransactionTrait for $type<DB> {
            type Transaction = OrmTransaction<DB>;

            async fn begin(&self) -> Result<Self::Transaction, DbErr> {
                self.start(TransactionOptions::default()).await
            }

            async fn begin_with_config(
                &self,
                isolation_level: Option<IsolationLevel>,
                access_mode: Option<AccessMode>,
            ) -> Result<Self::Transaction, DbErr> {
                self.start(TransactionOptions { isolation_level, access_mode, ..Default::default() }).await
            }

            async fn begin_with_options(&self, options: TransactionOptions) -> Result<Self::Transaction, DbErr> {
                self.start(options).await
            }

            async fn transaction<F, T, E>(&self, work: F) -> Result<T, TransactionError<E>>
            where
                F: for<'c> FnOnce(&'c Self::Transaction) -> BoxFuture<'c, Result<T, E>> + Send,
                T: Send,
                E: Display + Debug + Send,
            {
                self.transaction_with_config(work, None, None).await
            }

            async fn transaction_with_config<F, T, E>(
                &self,
                work: F,
                isolation: Option<IsolationLevel>,
                access: Option<AccessMode>,
            ) -> Result<T, TransactionError<E>>
            where
                F: for<'c> FnOnce(&'c Self::Transaction) -> BoxFuture<'c, Result<T, E>> + Send,
                T: Send,
                E: Display + Debug + Send,
            {
                let transaction = self.begin_with_config(isolation, access).await?;
                let outcome = work(&transaction).await;
                transaction.end(outcome.is_ok()).await?;
                outcome.map_err(TransactionError::Transaction)
            }
        }

        impl<DB: OrmBackend> Debug for $type<DB> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($type)).finish_non_exhaustive()
            }
        }
    };
}

transaction_trait!(Orm);
transaction_trait!(OrmTransaction);
