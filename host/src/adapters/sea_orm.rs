//! SeaORM's traits on a typed handle: its connection here, and its transactions in `transaction`.

mod backend;
mod transaction;
mod values;

use std::pin::Pin;
use std::sync::Arc;

use async_trait::async_trait;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use sea_orm::{
    ConnectionTrait, DatabaseConnection, DbBackend, DbErr, ExecResult, QueryResult, RuntimeErr, Statement, StreamTrait,
};
use sea_query_sqlx::SqlxValues;
use sqlx::{AssertSqlSafe, Execute, Executor};

pub use self::backend::OrmBackend;
pub use self::transaction::OrmTransaction;
use self::values::showing;
use crate::context::Context;
use crate::handle::Db;

/// Stands where SeaORM's `DatabaseConnection` stood, and routes each query. From [`Db::sea_orm`].
pub struct Orm<DB>(Db<DB>);

impl<DB: OrmBackend> Db<DB> {
    /// This handle, for SeaORM.
    pub fn sea_orm(&self) -> Orm<DB> {
        Orm(self.clone())
    }
}

impl<DB: OrmBackend> Orm<DB> {
    /// A handle whose queries have this context, over that of the scope where they run.
    #[must_use]
    pub fn with(&self, context: Context) -> Self {
        Self(self.0.with(context))
    }

    /// Runs `work` with SeaORM's own connection type, on the primary that a write would go to.
    ///
    /// Migrations need this, since a `Migrator` takes no other type:
    /// `orm.on_primary(async |db| Migrator::up(&db, None).await)`.
    pub async fn on_primary<T, F: Future<Output = Result<T, DbErr>>>(
        &self,
        work: impl FnOnce(DatabaseConnection) -> F,
    ) -> Result<T, DbErr> {
        let (_claims, pool) = self.0.dedicated(false).await.map_err(failed(DbErr::Conn))?;
        work(DB::connection(pool)).await
    }
}

fn failed(kind: fn(RuntimeErr) -> DbErr) -> impl Fn(sqlx::Error) -> DbErr {
    move |error| kind(RuntimeErr::SqlxError(Arc::new(error)))
}

fn prepared<DB: OrmBackend>(statement: Statement) -> impl Execute<'static, DB> + 'static {
    let values = statement.values.unwrap_or(sea_orm::Values(Vec::new()));
    (AssertSqlSafe(statement.sql), Some(DB::arguments(SqlxValues(values))))
}

#[async_trait]
impl<DB: OrmBackend> ConnectionTrait for Orm<DB> {
    fn get_database_backend(&self) -> DbBackend {
        DB::SEA_ORM_BACKEND
    }

    async fn execute_raw(&self, statement: Statement) -> Result<ExecResult, DbErr> {
        showing::<DB, _>(&self.0, &statement)
            .execute(prepared::<DB>(statement))
            .await
            .map(Into::into)
            .map_err(failed(DbErr::Exec))
    }

    async fn execute_unprepared(&self, sql: &str) -> Result<ExecResult, DbErr> {
        self.0.execute(AssertSqlSafe(sql)).await.map(Into::into).map_err(failed(DbErr::Exec))
    }

    async fn query_one_raw(&self, statement: Statement) -> Result<Option<QueryResult>, DbErr> {
        Ok(showing::<DB, _>(&self.0, &statement)
            .fetch_optional(prepared::<DB>(statement))
            .await
            .map_err(failed(DbErr::Query))?
            .map(Into::into))
    }

    async fn query_all_raw(&self, statement: Statement) -> Result<Vec<QueryResult>, DbErr> {
        Ok(showing::<DB, _>(&self.0, &statement)
            .fetch_all(prepared::<DB>(statement))
            .await
            .map_err(failed(DbErr::Query))?
            .into_iter()
            .map(Into::into)
            .collect())
    }
}

impl<DB: OrmBackend> StreamTrait for Orm<DB> {
    type Stream<'a> = BoxStream<'a, Result<QueryResult, DbErr>>;

    fn get_database_backend(&self) -> DbBackend {
        DB::SEA_ORM_BACKEND
    }

    fn stream_raw<'a>(
        &'a self,
        statement: Statement,
    ) -> Pin<Box<dyn Future<Output = Result<Self::Stream<'a>, DbErr>> + Send + 'a>> {
        let rows = showing::<DB, _>(&self.0, &statement)
            .fetch(prepared::<DB>(statement))
            .map_ok(Into::into)
            .map_err(failed(DbErr::Query));
        Box::pin(std::future::ready(Ok(rows.boxed())))
    }
}

impl<DB> Clone for Orm<DB> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}
