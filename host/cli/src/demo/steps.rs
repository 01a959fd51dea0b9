//! The demo's steps. Each runs real statements, and prints what came of them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use pointsman::{Context, Outcome, Policy, Router, Session, Source, Untyped};
use serde_json::{Value, json};

use super::traffic::Traffic;
use crate::output::{cell, count, describe, say};

pub(super) async fn reads_and_writes(router: &Router) -> Result<()> {
    say("\n1. A read goes to the replica, and a write to the primary. The writer then reads its own write.")?;
    let (db, session) = (&mut router.untyped(), visitor());
    show(db, &session, "select item from orders").await?;
    show(db, &session, "insert into orders values ('teapot')").await?;
    show(db, &session, "select item from orders").await?;
    show(db, &visitor().with_hint("replica"), "delete from orders").await
}

pub(super) async fn own_databases(router: &Router) -> Result<()> {
    say("\n2. Each tenant gets its own database, and cannot ask for another's.")?;
    let db = &mut router.untyped();
    show(db, &Context::tenant("acme"), "select item from orders").await?;
    show(db, &Context::tenant("bolt"), "select item from orders").await?;
    show(db, &Context::tenant("bolt").with_hint("acme"), "select item from orders").await
}

pub(super) async fn shared_database(router: &Router) -> Result<()> {
    say("\n3. The tenants cork and dove share main's database. Each has its own pool, with a view of only its rows.")?;
    let db = &mut router.untyped();
    db.run_with(visitor(), "create table all_orders (tenant, item)").await?;
    for tenant in ["cork", "dove"] {
        db.run_with(visitor(), &format!("insert into all_orders values ('{tenant}', 'order of {tenant}')")).await?;
        let view = format!("create temp view orders as select item from all_orders where tenant = '{tenant}'");
        router.sources().put(tenant, Source::new("sqlite:main.db").tenant(tenant).on_connect(view)).await?;
        show(db, &Context::tenant(tenant), "select item from orders").await?;
    }
    say("   That is as far as SQLite goes. It has no privileges, so SQL that goes around the view sees every row:")?;
    show(db, &Context::tenant("cork"), "select item from all_orders").await?;
    say("   On a server, tenants can share one pool too, with a schema each or row-level security. Not on SQLite:")?;
    let added = router.sources().put("echo", Source::within("main").tenant("echo").schema("echo")).await;
    let result = added.map_or_else(|error| format!("✗ {error}"), |()| "→ added".into());
    say(format!("  add the tenant echo, within main\n      {result}"))
}

pub(super) async fn transaction(router: &Router) -> Result<()> {
    say("\n4. A rule makes the audit log append-only. In a transaction, each statement is checked before it is sent.")?;
    let (db, session) = (&mut router.untyped(), visitor());
    db.run_with(session.clone(), "create table audit_log (note)").await?;
    router.policies().upload(Policy::builtin("rules").settings(json!({ "rules": [append_only()] }))).await?;
    show(db, &session, "begin").await?;
    show(db, &session, "insert into audit_log values ('sold a teapot')").await?;
    show(db, &session, "delete from audit_log").await?;
    show(db, &session.clone().with_tenant("acme"), "delete from orders").await?;
    show(db, &session, "commit").await?;
    show(db, &session, "select note from audit_log").await
}

pub(super) async fn runaway(router: &Router) -> Result<()> {
    say("\n5. A runaway policy is uploaded. The sandbox stops its loop, and only that query fails.")?;
    let component = crate::policy::wrap(wat::parse_str(include_str!("runaway.wat"))?, None)?;
    router.policies().upload(component).await?;
    let (db, start) = (&mut router.untyped(), Instant::now());
    show(db, &visitor().with_caller("shop::export"), "select item from orders").await?;
    say(format!("      stopped after {} ms", start.elapsed().as_millis()))?;
    show(db, &visitor(), "select item from orders").await?;
    Ok(router.policies().rollback().await?)
}

/// Returns the traffic, which is still flowing.
pub(super) async fn live_change(router: &Router) -> Result<Arc<Traffic>> {
    say("\n6. While queries flow, a source is added, and the policy is swapped for one that uses it.")?;
    let (db, monthly) = (&mut router.untyped(), Context::new().with_caller("shop::reports::monthly"));
    let (read, write) = ("select count(*) from orders", "update orders set item = item");
    let callers = [
        (visitor(), read, 3),
        (visitor(), write, 40),
        (Context::tenant("acme"), read, 8),
        (Context::tenant("bolt"), read, 16),
        (monthly.clone(), read, 24),
    ];
    let traffic = Traffic::start(router, callers);
    show(db, &monthly, "select item from orders").await?;
    tokio::time::sleep(Duration::from_millis(150)).await;
    router.sources().put("reports", Source::new("sqlite:reports.db?mode=rwc")).await?;
    let reports = json!({ "name": "reports run apart", "caller": "shop::reports", "group": "reports" });
    router.policies().upload(Policy::builtin("rules").settings(json!({ "rules": [append_only(), reports] }))).await?;
    tokio::time::sleep(Duration::from_millis(150)).await;
    show(db, &monthly, "select item from orders").await?;
    let (answered, failed) = traffic.counts();
    say(format!("  Meanwhile {answered} queries were answered, and {failed} failed."))?;
    ensure!(failed == 0, "a query failed during the change");
    Ok(traffic)
}

fn append_only() -> Value {
    json!({ "may_rewrite": "audit_log", "refuse": "the audit log is append-only" })
}

fn visitor() -> Context {
    Context::new().with_session(Session::new())
}

/// Runs a statement, and shows where it went and what came of it.
async fn show(db: &mut Untyped, context: &Context, sql: &str) -> Result<()> {
    let parts = [("tenant", context.get_tenant()), ("use", context.get_hint()), ("caller", context.get_caller())];
    let who: String = parts.iter().filter_map(|(name, value)| Some(format!("[{name} {}] ", (*value)?))).collect();
    let result = match db.run_with(context.clone(), sql).await.map_err(|error| describe(&error)) {
        Ok(outcome) => format!("→ {}", summary(&outcome)),
        Err((kind, message)) => format!("✗ {kind}: {message}"),
    };
    say(format!("  {who}{sql}\n      {result}"))
}

fn summary(Outcome { route, columns, rows, rows_affected, .. }: &Outcome) -> String {
    if route.source.is_empty() {
        return format!("not sent yet: {}", route.reason);
    }
    let result = match (columns.is_empty(), *rows_affected) {
        (true, 0) => "done".into(),
        (true, affected) => format!("{} written", count(affected, "row")),
        (false, _) => Vec::from_iter(rows.iter().flatten().map(cell)).join(", "),
    };
    format!("{} ({}, {}): {result}", route.source, route.access, route.reason)
}
