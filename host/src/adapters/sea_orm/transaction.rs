//! SeaORM's transactions and savepoints, on a transaction of the typed handle.

use std::fmt::{self, Debug, Display};
use std::sync::Arc;

use async_trait::async_trait;
use futures_util::TryStreamExt;
use futures_util::future::BoxFuture;
use sea_orm::{
    AccessMode, ConnectionTrait, DbBackend, DbErr, ExecResult, IsolationLevel, QueryResult, Statement,
    TransactionError, TransactionOptions, TransactionSession, TransactionTrait,
};
use sqlx::{AssertSqlSafe, Execute, Transaction};
use sqlx_core::transaction::TransactionManager;
use tokio::sync::Mutex;

use super::backend::OrmBackend;
use super::{Orm, failed, prepared};
use crate::handle::Backend;

/// A transaction of an [`Orm`], or a savepoint inside one. Dropping it rolls it back.
pub struct OrmTransaction<DB: OrmBackend> {
    shared: Arc<Shared<DB>>,
    /// 1 for the transaction itself, and one more for each savepoint. 0 once it has ended.
    depth: usize,
}

struct Shared<DB: OrmBackend> {
    /// Absent once it has ended.
    transaction: Mutex<Option<Transaction<'static, DB>>>,
    /// The depths of savepoints that were dropped. `Drop` cannot wait for the lock, so they are
    /// rolled back by whoever takes it next.
    abandoned: std::sync::Mutex<Vec<usize>>,
}

impl<DB: OrmBackend> OrmTransaction<DB> {
    async fn with_connection<T>(
        &self,
        work: impl for<'c> FnOnce(&'c mut DB::Connection) -> BoxFuture<'c, Result<T, sqlx::Error>>,
    ) -> Result<T, sqlx::Error> {
        let mut transaction = self.shared.transaction.lock().await;
        let ended = || sqlx::Error::InvalidArgument("this transaction has already ended".into());
        let connection = &mut **transaction.as_mut().ok_or_else(ended)?;
        let shallowest = crate::sync::lock(&self.shared.abandoned).drain(..).min();
        let deepest = DB::TransactionManager::get_transaction_depth(connection);
        for _ in shallowest.unwrap_or(usize::MAX)..=deepest {
            DB::TransactionManager::start_rollback(connection);
            // SQLite's worker thread counts the depth, so wait for it.
            sqlx::Connection::ping(connection).await?;
        }
        let depth = DB::TransactionManager::get_transaction_depth(connection);
        if let Some(stuck) = shallowest.filter(|&shallowest| depth >= shallowest) {
            crate::sync::lock(&self.shared.abandoned).push(stuck);
            return Err(sqlx::Error::InvalidArgument("a savepoint that was dropped cannot be rolled back".into()));
        }
        if depth < self.depth {
            return Err(ended());
        }
        work(connection).await
    }

    async fn steps(
        &self,
        query: impl Execute<'static, DB> + 'static,
    ) -> Result<(DB::QueryResult, Vec<QueryResult>), sqlx::Error> {
        let steps = self
            .with_connection(|connection| Box::pin(DB::fetch_many(connection, Owned(query)).try_collect::<Vec<_>>()))
            .await?;
        let (mut done, mut rows) = (DB::QueryResult::default(), Vec::new());
        for step in steps {
            step.either(|result| done.extend([result]), |row| rows.push(row.into()));
        }
        Ok((done, rows))
    }

    async fn end(mut self, commit: bool) -> Result<(), DbErr> {
        let depth = self.depth;
        if !commit {
            crate::sync::lock(&self.shared.abandoned).push(depth + 1);
        }
        let end = self.with_connection(|connection| {
            Box::pin(async move {
                match commit {
                    // sqlx would only release that savepoint.
                    _ if DB::TransactionManager::get_transaction_depth(connection) > depth => {
                        Err(sqlx::Error::InvalidArgument("a savepoint inside this transaction is still open".into()))
                    }
                    _ if depth == 1 => Ok(()),
                    true => DB::TransactionManager::commit(connection).await,
                    false => DB::TransactionManager::rollback(connection).await,
                }
            })
        });
        end.await.map_err(failed(DbErr::Exec))?;
        self.depth = 0;
        match self.shared.transaction.lock().await.take_if(|_| depth == 1) {
            Some(transaction) if commit => transaction.commit().await,
            Some(transaction) => transaction.rollback().await,
            None => Ok(()),
        }
        .map_err(failed(DbErr::Exec))
    }
}

/// Lets a query that borrows nothing be run for any lifetime.
struct Owned<E>(E);

impl<DB: Backend, E: Execute<'static, DB>> Execute<'_, DB> for Owned<E> {
    fn sql(self) -> sqlx::SqlStr {
        self.0.sql()
    }

    fn statement(&self) -> Option<&DB::Statement> {
        None
    }

    fn take_arguments(&mut self) -> Result<Option<DB::Arguments>, sqlx::error::BoxDynError> {
        self.0.take_arguments()
    }

    fn persistent(&self) -> bool {
        true
    }
}

impl<DB: OrmBackend> Drop for OrmTransaction<DB> {
    fn drop(&mut self) {
        if self.depth > 0 {
            crate::sync::lock(&self.shared.abandoned).push(self.depth);
        }
    }
}

#[async_trait]
impl<DB: OrmBackend> ConnectionTrait for OrmTransaction<DB> {
    fn get_database_backend(&self) -> DbBackend {
        DB::SEA_ORM_BACKEND
    }

    async fn execute_raw(&self, statement: Statement) -> Result<ExecResult, DbErr> {
        Ok(self.steps(prepared::<DB>(statement)).await.map_err(failed(DbErr::Exec))?.0.into())
    }

    async fn execute_unprepared(&self, sql: &str) -> Result<ExecResult, DbErr> {
        Ok(self.steps(AssertSqlSafe(sql.to_owned())).await.map_err(failed(DbErr::Exec))?.0.into())
    }

    async fn query_one_raw(&self, statement: Statement) -> Result<Option<QueryResult>, DbErr> {
        Ok(self.query_all_raw(statement).await?.into_iter().next())
    }

    async fn query_all_raw(&self, statement: Statement) -> Result<Vec<QueryResult>, DbErr> {
        Ok(self.steps(prepared::<DB>(statement)).await.map_err(failed(DbErr::Query))?.1)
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
        let begun = match DB::sea_orm_begin(&options) {
            Some(statement) => self.0.begin_with(AssertSqlSafe(statement)).await,
            None => self.0.begin_read_only().await,
        };
        let transaction = Mutex::new(Some(begun.map_err(failed(DbErr::Conn))?));
        Ok(OrmTransaction { shared: Arc::new(Shared { transaction, abandoned: Default::default() }), depth: 1 })
    }
}

impl<DB: OrmBackend> OrmTransaction<DB> {
    async fn start(&self, options: TransactionOptions) -> Result<Self, DbErr> {
        if options.isolation_level.is_some() || options.access_mode.is_some() {
            return Err(DbErr::Custom(
                "a savepoint keeps the isolation level and access mode of its transaction".into(),
            ));
        }
        let begin = self.with_connection(|connection| {
            Box::pin(async move {
                DB::TransactionManager::begin(connection, None).await?;
                Ok(DB::TransactionManager::get_transaction_depth(connection))
            })
        });
        Ok(Self { depth: begin.await.map_err(failed(DbErr::Exec))?, shared: Arc::clone(&self.shared) })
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
