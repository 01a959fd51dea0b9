//! One task of a fault run, and what it remembers.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use pointsman::{Context, RouteError, RouteErrorKind, Router, Session};
use sqlx::{AssertSqlSafe, Executor};

use super::bank::{ACCOUNTS, SHARED};
use super::{Plan, TELLERS, World};
use crate::servers::Engine;

#[derive(Default)]
pub(super) struct History {
    /// For each transfer in order: its tenant, and whether it was acknowledged.
    pub(super) transfers: Vec<(u8, bool)>,
    pub(super) errors: Vec<(Instant, Instant, String)>,
    /// The source that answered each stale read.
    pub(super) stale_reads: Vec<String>,
    /// By tenant.
    pub(super) reads_on_replicas: HashMap<usize, u64>,
    pub(super) cancelled: u64,
    /// Queries that a hostile policy failed, or tried to send where the guard would not have them.
    pub(super) turned_away: u64,
}

pub(super) fn transfer_id(teller: u64, index: usize) -> u64 {
    index as u64 * TELLERS + teller
}

pub(super) async fn work(world: Arc<World>, teller: u64) -> History {
    let (mut history, mut random) = (History::default(), fastrand::Rng::with_seed(world.run.seed ^ (teller << 32)));
    let tenants = &world.bank.tenants;
    let is_saboteur = world.run.is_sabotaged && matches!(world.run.plan, Plan::Faults(_));
    while !world.is_over.load(Ordering::Relaxed) {
        tokio::time::sleep(Duration::from_millis(random.u64(..400))).await;
        let (id, tenant) = (transfer_id(teller, history.transfers.len()), random.usize(..tenants.len()));
        let sabotage = if is_saboteur { random.u8(..8) } else { u8::MAX };
        let mut context = Context::tenant(&tenants[if sabotage == 0 { (tenant + 1) % tenants.len() } else { tenant }])
            .with_session(Session::new());
        // The hostile policies act on a query with a caller: they loop, or use it as a key.
        let is_bait = random.u8(..50) == 0;
        if is_bait {
            context = context.with_caller(format!(
                "={}{}",
                random.choice(tenants).expect("there are tenants"),
                random.choice(["", "_r0"]).unwrap_or("")
            ));
        } else if !is_saboteur && world.bank.is_within(&tenants[tenant]) && random.u8(..10) == 0 {
            // It has to keep its own schema there.
            context = context.with_hint(SHARED);
        }
        let patience = if random.u8(..10) == 0 { Duration::from_micros(random.u64(..6000)) } else { Duration::MAX };
        let (start, mut is_acknowledged) = (Instant::now(), false);
        let round = context.scope(async {
            transfer(world.router(tenant), world.run.engine, id, random.fork(), sabotage == 1).await?;
            is_acknowledged = true;
            world.last_served.lock().unwrap()[tenant] = start;
            // Some reads race the replicas, and some come when a replica may just have caught up.
            if random.bool() {
                tokio::time::sleep(Duration::from_millis(random.u64(..300))).await;
            }
            let context = if sabotage == 2 { Context::new().with_session(Session::new()) } else { Context::new() };
            let read = world
                .router(tenant)
                .untyped()
                .run_with(context, &format!("select count(*) from transfers where id = {id}"))
                .await?;
            if read.rows.first().is_none_or(|row| row[0] == 0) {
                history.stale_reads.push(read.route.source.to_string());
            }
            *history.reads_on_replicas.entry(tenant).or_default() += u64::from(read.route.source != read.route.group);
            Ok(())
        });
        let outcome: Result<sqlx::Result<()>, _> = tokio::time::timeout(patience, round).await;
        let is_hostile = |error: &RouteError| {
            matches!(
                error.kind(),
                RouteErrorKind::Forbidden | RouteErrorKind::PolicyFailed | RouteErrorKind::UnknownKey
            )
        };
        match outcome {
            Ok(Ok(())) => {}
            Ok(Err(error)) if is_bait && RouteError::of(&error).is_some_and(is_hostile) => history.turned_away += 1,
            Ok(Err(error)) => history.errors.push((start, Instant::now(), format!("{}: {error}", tenants[tenant]))),
            Err(_) => history.cancelled += 1,
        }
        history.transfers.push((tenant as u8, is_acknowledged));
    }
    history
}

/// Moves money in a transaction of any of the three kinds, or writes a transfer of nothing in one statement.
async fn transfer(
    router: &Router,
    engine: Engine,
    id: u64,
    mut random: fastrand::Rng,
    strays: bool,
) -> sqlx::Result<()> {
    // The lower account first, so that transfers cannot deadlock.
    let (payer, payee) = (random.u32(..ACCOUNTS / 2), random.u32(ACCOUNTS / 2..ACCOUNTS));
    let amount = if random.bool() { random.i32(1..100) } else { 0 };
    let record =
        AssertSqlSafe(format!("insert into transfers values ({id}, {payer}, {payee}, {amount}, localtimestamp(6))"));
    let change =
        |account, by| AssertSqlSafe(format!("update accounts set balance = balance + {by} where id = {account}"));
    macro_rules! on {
        ($db:expr) => {{
            if amount == 0 {
                return $db.execute(record).await.map(drop);
            }
            match random.u8(..3) {
                0 => on!(@in $db, $db.begin()),
                1 => on!(@in $db, $db.transaction()),
                _ => {
                    let mut connection = $db.connection().await?;
                    on!(@in $db, connection.begin())
                }
            }
        }};
        (@in $db:expr, $begin:expr) => {{
            let mut transaction = $begin.await?;
            transaction.execute(change(payer, -amount)).await?;
            transaction.execute(change(payee, amount)).await?;
            if strays {
                // Half of the transaction goes elsewhere, and the other half is lost.
                transaction.rollback().await?;
                return $db.execute(record).await.map(drop);
            }
            transaction.execute(record).await?;
            transaction.commit().await
        }};
    }
    if engine == Engine::Postgres { on!(router.postgres()) } else { on!(router.mysql()) }
}
