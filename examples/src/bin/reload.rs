//! An INI file is edited to swap the primary under load. A bad edit leaves the old one in place.
//!
//! `cargo run -p pointsman-examples --bin reload [OLD NEW]`

use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::StreamExt;
use pointsman::{EventKind, Router};
use pointsman_examples::{Databases, Result};

#[tokio::main]
async fn main() -> Result {
    let databases = Databases::new(&["old", "new"])?;
    for (url, name) in databases.urls.iter().zip(["old", "new"]) {
        let one = Router::builder().source(name, url).build().await?;
        one.untyped().run(&format!("create table server as select '{name}' as name")).await?;
    }

    let file = databases.folder.path().join("databases.ini");
    // Saved by rename, so that the router never reads half of it.
    let point_at = |url: &str| {
        std::fs::write(file.with_extension("new"), format!("[main]\nurl = {url}\n"))?;
        std::fs::rename(file.with_extension("new"), &file)
    };
    point_at(&databases.urls[0])?;
    let router = Router::from_file(&file).await?;
    let server = async || -> Result<String> {
        let outcome = router.untyped().run("select name from server").await?;
        Ok(outcome.rows[0][0].as_str().unwrap_or_default().to_owned())
    };

    let is_done = AtomicBool::new(false);
    let load = futures_util::future::try_join_all((0..8).map(async |_| {
        while !is_done.load(Ordering::Relaxed) {
            server().await?;
        }
        Result::Ok(())
    }));
    let edits = async {
        let mut events = router.subscribe();
        println!("serving from {}", server().await?);
        for url in [&databases.urls[1], "sqlite:/no/such/folder/shop.db"] {
            point_at(url)?;
            let is_rejected = events.next().await.is_some_and(|event| event.kind == EventKind::Rejected);
            let what = if is_rejected { "a bad edit was rejected" } else { "the file was edited" };
            println!("{what}: serving from {}", server().await?);
        }
        is_done.store(true, Ordering::Relaxed);
        Ok(())
    };
    tokio::try_join!(load, edits)?;
    println!("no query failed");
    Ok(())
}
