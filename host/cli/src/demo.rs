//! `pointsman demo`

mod steps;
mod traffic;

use std::net::SocketAddr;

use anyhow::Result;
use clap::Args;
use pointsman::Router;

use crate::output::say;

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

# The demo sends BEGIN as text. A service's `db.transaction()` needs no setting.
[policy]
transactions = "each"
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
    steps::reads_and_writes(&router).await?;
    steps::own_databases(&router).await?;
    steps::shared_database(&router).await?;
    steps::transaction(&router).await?;
    steps::runaway(&router).await?;
    let traffic = steps::live_change(&router).await?;
    if options.serve {
        say(format!(
            "\nThe console is at http://{}/#token={token}\nQueries keep flowing. Press Ctrl-C to stop.",
            options.listen
        ))?;
        crate::signals::Signals::listen()?.next().await;
    } else {
        say("\nNext: `pointsman demo --serve` stays up with its console, and `pointsman policy new` starts a policy.")?;
    }
    traffic.stop();
    router.close().await;
    Ok(())
}
