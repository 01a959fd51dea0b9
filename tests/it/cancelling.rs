//! A call that is cancelled between any two of its round trips leaves no answer for the next caller to read.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use futures_util::FutureExt;
use pointsman::Pooler;
use sqlx::{Connection, Executor, SqlSafeStr, SqlStr};

use crate::failover::service::*;
use crate::support::*;

on_both_servers!(
    a_lent_transaction_that_is_dropped_while_it_prepares_frees_its_connection,
    a_cancelled_acquire_leaves_no_answer_behind,
    a_cancelled_prepare_leaves_no_answer_behind,
    a_cancelled_role_check_leaves_no_answer_behind,
    a_cancelled_ping_of_the_caller_s_own_leaves_no_answer_behind,
    a_cancelled_call_leaves_no_answer_in_an_adopted_pool,
    a_transaction_reads_no_answer_of_a_call_that_was_cancelled_in_it,
);

const DUPLICATE: &str = "insert into counter values (0, 0)";

/// Polls `work` this often, with time for an answer in between, and drops it.
pub(crate) fn has_ended_within(polls: u32, work: impl Future) -> bool {
    let mut work = Box::pin(work);
    (0..polls).any(|_| {
        let has_ended = work.as_mut().now_or_never().is_some();
        std::thread::sleep(Duration::from_millis(3));
        has_ended
    })
}

/// sqlx queues the rollback behind the answer to the prepare, and on MariaDB then waits for more than is coming.
async fn a_lent_transaction_that_is_dropped_while_it_prepares_frees_its_connection(engine: Engine) {
    let service = with_one_connection(engine, Source::new).await;
    for polls in 1.. {
        let never_prepared = format!("update counter set n = {polls} where id = {}", service.by_engine("$1", "?"));
        let has_ended = on_handle!(service, &fresh(), |db| has_ended_within(polls, async {
            sqlx::query(AssertSqlSafe(never_prepared)).bind(0).execute(&mut *db.begin().await?).await
        }));
        assert_eq!(service.get(&fresh()).await.unwrap(), 0, "after {polls} polls");
        if has_ended {
            break;
        }
    }
}

async fn with_one_connection(engine: Engine, source: impl Fn(String) -> Source) -> Service {
    let cluster = Cluster::shared(engine);
    let source = source(cluster.primary.url(&cluster.database(COUNTER))).max_connections(1);
    Service::of(engine, Router::builder().source("main", source)).await
}

/// Runs `call` again and again, and drops it one round trip later each time, until it has ended.
async fn cancel_at_each_step<F: Future>(service: &Service, call: impl Fn() -> F) {
    // A server can answer before its caller has had to wait, so that a step is missed.
    for _ in 0..10 {
        cancel_ever_later(service, &call).await;
    }
}

async fn cancel_ever_later<F: Future>(service: &Service, call: &impl Fn() -> F) {
    for polls in 1.. {
        service.run(&fresh(), "select 1").await.unwrap();
        let has_ended = has_ended_within(polls, call());
        let duplicate = service.run(&fresh(), DUPLICATE).await;
        let error = duplicate.expect_err("a write that failed was acknowledged");
        assert!(error.as_database_error().is_some(), "after {polls} polls: {error}");
        assert_eq!(value(&service.router, &fresh(), &format!("select {polls}")).await, polls);
        if has_ended {
            return;
        }
    }
}

async fn a_cancelled_acquire_leaves_no_answer_behind(engine: Engine) {
    let service = with_one_connection(engine, Source::new).await;
    on_handle!(service, &fresh(), |db| cancel_at_each_step(&service, || db.acquire()).await);
}

async fn a_cancelled_prepare_leaves_no_answer_behind(engine: Engine) {
    let service = with_one_connection(engine, Source::new).await;
    on_handle!(service, &fresh(), |db| {
        cancel_at_each_step(&service, || db.prepare(uncached())).await;
        cancel_at_each_step(&service, || db.describe(uncached())).await;
    });
}

async fn a_cancelled_role_check_leaves_no_answer_behind(engine: Engine) {
    let read_only = match engine {
        Engine::Postgres => "set default_transaction_read_only = on",
        Engine::MariaDb => "set session transaction read only",
    };
    let service = with_one_connection(engine, |url| Source::new(url).on_connect(read_only)).await;
    cancel_at_each_step(&service, async || assert_read_only(service.set(&fresh(), 1).await)).await;
}

async fn a_cancelled_ping_of_the_caller_s_own_leaves_no_answer_behind(engine: Engine) {
    for pooler in [Pooler::Session, Pooler::Transaction] {
        let service = with_one_connection(engine, |url| Source::new(url).pooler(pooler)).await;
        on_handle!(service, &fresh(), |db| {
            cancel_at_each_step(&service, async || db.acquire().await.unwrap().ping().await).await;
        });
    }
}

async fn a_cancelled_call_leaves_no_answer_in_an_adopted_pool(engine: Engine) {
    let cluster = Cluster::shared(engine);
    let url = cluster.primary.url(&cluster.database(COUNTER));
    let source = match engine {
        Engine::Postgres => Source::adopt(pool_of_one::<sqlx::Postgres>(&url)),
        Engine::MariaDb => Source::adopt(pool_of_one::<sqlx::MySql>(&url)),
    };
    let service = Service::of(engine, Router::builder().source("main", source)).await;
    on_handle!(service, &fresh(), |db| cancel_at_each_step(&service, || db.prepare(uncached())).await);
}

async fn a_transaction_reads_no_answer_of_a_call_that_was_cancelled_in_it(engine: Engine) {
    let service = with_one_connection(engine, Source::new).await;
    for round in 0..30 {
        let mut untyped = service.router.untyped();
        untyped.run("begin").await.unwrap();
        // With no rows, it takes a second call to learn the columns.
        let empty = format!("select n from counter where id = {}", round + 1);
        has_ended_within(1 + round % 3, untyped.run(&empty));
        untyped.run(DUPLICATE).await.expect_err("a write that failed was acknowledged");
    }
}

fn uncached() -> SqlStr {
    static COUNT: AtomicU32 = AtomicU32::new(1);
    AssertSqlSafe(format!("delete from counter where id = {}", COUNT.fetch_add(1, Relaxed))).into_sql_str()
}

fn pool_of_one<DB: sqlx::Database>(url: &str) -> sqlx::Pool<DB> {
    sqlx::pool::PoolOptions::new().max_connections(1).connect_lazy(url).unwrap()
}
