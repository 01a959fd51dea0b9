//! A primary and two replicas, chosen automatically and by attribute, and a transaction that stays put.
//!
//! `cargo run -p pointsman-examples --bin replicas [PRIMARY REPLICA REPLICA]`

use pointsman::{Context, Db, Router, Source};
use pointsman_examples::{Databases, Result, on_either_engine};

on_either_engine! {
    async fn run() -> Result {
        // With SQLite, a replica can be the primary's own file, opened read-only.
        let databases = Databases::new(&["shop", "shop", "shop"])?;
        let router = Router::builder()
            .source("main", &databases.urls[0])
            .source("r1", Source::new(&databases.urls[1]).replica_of("main"))
            .source("r2", Source::new(&databases.urls[2]).replica_of("main"))
            .build()
            .await?;
        let db = handle(&router);

        let write = sqlx::query("create table orders as select 1 as id").execute(&db);
        println!("a write went to {:?}", sources_used(&router, write).await?);
        // Until the replicas have that write, this session's reads would go to the primary too.
        tokio::time::sleep(std::time::Duration::from_millis(2500)).await;

        let reads = futures_util::future::try_join_all((0..100).map(|_| count(&db)));
        println!("100 reads went to {:?}", sources_used(&router, reads).await?);
        println!("the report went to {:?}", sources_used(&router, report(&db)).await?);

        let mut seen = 0;
        let in_transaction = async {
            let mut transaction = db.transaction().await?;
            sqlx::query("insert into orders values (2)").execute(&mut *transaction).await?;
            // Neither being a read, nor a hint, moves a statement out of its transaction.
            seen = Context::using("r1").scope(count(&mut *transaction)).await?;
            transaction.commit().await
        };
        let used = sources_used(&router, in_transaction).await?;
        println!("a transaction saw {seen} orders, and went to {used:?}");
        Ok(())
    }

    async fn count(db: impl sqlx::Executor<'_, Database = Engine>) -> sqlx::Result<i64> {
        sqlx::query_scalar("select count(*) from orders").fetch_one(db).await
    }

    #[pointsman::route(using = "r2")]
    async fn report(db: &Db<Engine>) -> sqlx::Result<i64> {
        count(db).await
    }
}

/// The keys of the sources that served queries while `work` ran.
async fn sources_used<T>(router: &Router, work: impl Future<Output = sqlx::Result<T>>) -> Result<Vec<String>> {
    let before = router.sources().list();
    work.await?;
    let after = router.sources().list().into_iter().zip(before);
    Ok(after.filter(|(now, then)| now.queries > then.queries).map(|(now, _)| now.key).collect())
}
