//! Runs SQL on a sqlx connection, with its rows as JSON.

use futures_util::TryStreamExt;
use futures_util::stream::BoxStream;
use sqlx::{AssertSqlSafe, Column, Either, Error, Row};

use super::{Driver, Step};
use crate::engine::rows::{Rows, TakeRow};
use crate::statement::check_for_nul;

pub(in crate::engine) async fn run<DB: Driver>(
    connection: &mut DB::Connection,
    sql: &str,
    key: Option<&str>,
) -> Result<Rows, Error> {
    check_for_nul(sql, DB::DIALECT).map_err(Error::InvalidArgument)?;
    let (sql, arguments) = match key {
        Some(key) => DB::bind(sql, key).map(|(sql, arguments)| (sql, Some(arguments)))?,
        None => (sql.to_owned(), None),
    };
    collect::<DB>(DB::fetch_many(connection, (AssertSqlSafe(sql), arguments))).await
}

pub(super) async fn for_each_row<DB: Driver>(
    connection: &mut DB::Connection,
    sql: &str,
    take: TakeRow<'_>,
) -> Result<Result<(), String>, Error> {
    check_for_nul(sql, DB::DIALECT).map_err(Error::InvalidArgument)?;
    let mut steps = DB::fetch_many(connection, (AssertSqlSafe(sql.to_owned()), None));
    while let Some(step) = steps.try_next().await? {
        let Either::Right(row) = step else { continue };
        if let Err(cause) = take((0..row.len()).map(|index| DB::value(&row, index)).collect()) {
            return Ok(Err(cause));
        }
        tokio::task::coop::consume_budget().await;
    }
    Ok(Ok(()))
}

/// Of several results, the last with rows is kept.
pub(super) async fn collect<DB: Driver>(mut steps: BoxStream<'_, Step<DB>>) -> Result<Rows, Error> {
    let mut result = Rows::default();
    let mut is_first_row = true;
    while let Some(step) = steps.try_next().await? {
        match step {
            Either::Left(done) => {
                result.affected.push(DB::affected(&done));
                is_first_row = true;
            }
            Either::Right(row) => {
                if std::mem::take(&mut is_first_row) {
                    result.columns = row.columns().iter().map(|column| column.name().to_owned()).collect();
                    result.rows.clear();
                }
                result.rows.push((0..row.len()).map(|index| DB::value(&row, index)).collect());
                // sqlx does not yield while rows keep arriving, and the deadline has to be seen.
                tokio::task::coop::consume_budget().await;
            }
        }
    }
    Ok(result)
}
