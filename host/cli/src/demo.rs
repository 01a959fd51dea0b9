//! `pointsman demo`

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Args;
use pointsman::{Context, Policy, Router, Session, Source};
use serde_json::json;

use crate::output::{cell, describe, say};

const CONFIGURATION: &str = r#"
[sources.main]
url = "sqlite:main.db?mode=rwc"

# With SQLite, a replica can be the primary's own file, opened read-only.
[sources.replica]
url = "sqlite:main.db"
replica_of = "main"

[sources.acme]
url = "sqlite:acme.db?mode=rwc"
tenant = "acme"

[sources.bolt]
url = "sqlite:bolt.db?mode=rwc"
tenant = "bolt"
"#;

#[derive(Args)]
pub(crate) struct Options {
    /// Stay up afterwards, with queries flowing, and serve the console
    #[arg(long)]
    serve: bool,
    /// Where to serve the console
    #[arg(long, default_value = "127.0.0.1:7878", requires = "serve", value_name = "ADDRESS")]
    listen: SocketAddr,
}

pub(crate) async fn run(options: Options) -> Result<()> {
    let folder = tempfile::Builder::new().prefix("pointsman-demo").tempdir()?;
    let file = folder.path().join("pointsman.toml");
    let token = format!("{:016x}{:016x}", getrandom::u64()?, getrandom::u64()?);
    let admin = format!("[admin]\nlisten = \"{}\"\ntoken = \"{token}\"", options.listen);
    std::fs::write(&file, format!("{CONFIGURATION}{}", if options.serve { &admin } else { "" }))?;
    let router = Router::builder()
        .file(&file)
        .on_open(async |source| {
            let seed = format!(
                "pragma journal_mode = wal; create table if not exists orders as select 'order of {}' as item",
                source.key().replace('\'', "''")
            );
            source.untyped().run(&seed).await?;
            Ok(())
        })
        .build()
        .await?;

    say("Four SQLite sources: main, its replica, and one each for the tenants acme and bolt.")?;
    reads_and_writes(&router).await?;
    tenants(&router).await?;
    runaway(&router).await?;
    let traffic = live_change(&router).await?;
    if options.serve {
        say(format!(
            "\nThe console is at http://{}/#token={token}\nQueries keep flowing. Press Ctrl-C to stop.",
            options.listen
        ))?;
        crate::signals::Signals::listen()?.next().await;
    } else {
        say("\nNext: `pointsman demo --serve` stays up with its console, and `pointsman policy new` starts a policy.")?;
    }
    traffic.stop.store(true, Relaxed);
    router.close().await;
    Ok(())
}

/// Runs a statement, and shows where it went and what came of it.
async fn show(router: &Router, context: &Context, sql: &str) -> Result<()> {
    let parts = [("tenant", context.get_tenant()), ("use", context.get_hint()), ("caller", context.get_caller())];
    let who: String = parts.iter().filter_map(|(name, value)| Some(format!("[{name} {}] ", (*value)?))).collect();
    let result = match router.untyped().run_with(context.clone(), sql).await {
        Ok(outcome) => {
            let rows: Vec<String> = outcome.rows.iter().flatten().map(cell).collect();
            let rows = if rows.is_empty() { format!("{} row written", outcome.rows_affected) } else { rows.join(", ") };
            format!("→ {} ({}, {}): {rows}", outcome.route.source, outcome.route.access, outcome.route.reason)
        }
        Err(error) => format!("✗ {}: {}", describe(&error).0, describe(&error).1),
    };
    say(format!("  {who}{sql}\n      {result}"))
}

fn visitor() -> Context {
    Context::new().with_session(Session::new())
}

async fn reads_and_writes(router: &Router) -> Result<()> {
    say("\n1. A read goes to the replica, and a write to the primary. The writer then reads its own write.")?;
    let session = visitor();
    show(router, &session, "select item from orders").await?;
    show(router, &session, "insert into orders values ('teapot')").await?;
    show(router, &session, "select item from orders").await?;
    show(router, &visitor().with_hint("replica"), "delete from orders").await
}

async fn tenants(router: &Router) -> Result<()> {
    say("\n2. Each tenant gets its own database, and cannot ask for another's.")?;
    show(router, &Context::tenant("acme"), "select item from orders").await?;
    show(router, &Context::tenant("bolt"), "select item from orders").await?;
    show(router, &Context::tenant("bolt").with_hint("acme"), "select item from orders").await
}

async fn runaway(router: &Router) -> Result<()> {
    say("\n3. A runaway policy is uploaded. The sandbox stops its loop, and only that query fails.")?;
    let component = crate::policy::wrap(wat::parse_str(include_str!("runaway.wat"))?, None)?;
    router.policies().upload(component).await?;
    let start = Instant::now();
    show(router, &visitor().with_caller("shop::export"), "select item from orders").await?;
    say(format!("      stopped after {} ms", start.elapsed().as_millis()))?;
    show(router, &visitor(), "select item from orders").await?;
    Ok(router.policies().rollback().await?)
}

#[derive(Default)]
struct Traffic {
    answered: AtomicU64,
    failed: AtomicU64,
    stop: AtomicBool,
}

async fn live_change(router: &Router) -> Result<Arc<Traffic>> {
    say("\n4. While queries flow, a source is added, and the policy is swapped for one that uses it.")?;
    let traffic = Arc::<Traffic>::default();
    let monthly = Context::new().with_caller("shop::reports::monthly");
    let (read, write) = ("select count(*) from orders", "update orders set item = item");
    let callers = [
        (visitor(), read, 3),
        (visitor(), write, 40),
        (Context::tenant("acme"), read, 8),
        (Context::tenant("bolt"), read, 16),
        (monthly.clone(), read, 24),
    ];
    for (context, sql, pause_ms) in callers {
        tokio::spawn(keep_asking(router.clone(), context, sql, pause_ms, Arc::clone(&traffic)));
    }
    show(router, &monthly, "select item from orders").await?;
    tokio::time::sleep(Duration::from_millis(150)).await;
    router.sources().put("reports", Source::new("sqlite:reports.db?mode=rwc")).await?;
    let rules = json!({ "rules": [{ "name": "reports run apart", "caller": "shop::reports", "group": "reports" }] });
    router.policies().upload(Policy::builtin("rules").settings(rules)).await?;
    tokio::time::sleep(Duration::from_millis(150)).await;
    show(router, &monthly, "select item from orders").await?;
    let (answered, failed) = (traffic.answered.load(Relaxed), traffic.failed.load(Relaxed));
    say(format!("  Meanwhile {answered} queries were answered, and {failed} failed."))?;
    ensure!(failed == 0, "a query failed during the change");
    Ok(traffic)
}

async fn keep_asking(router: Router, context: Context, sql: &'static str, pause_ms: u64, traffic: Arc<Traffic>) {
    while !traffic.stop.load(Relaxed) {
        let is_answered = router.untyped().run_with(context.clone(), sql).await.is_ok();
        (if is_answered { &traffic.answered } else { &traffic.failed }).fetch_add(1, Relaxed);
        tokio::time::sleep(Duration::from_millis(pause_ms)).await;
    }
}
