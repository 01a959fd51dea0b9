//! Orders, sharded by customer over three databases.
//!
//! `cargo run -p pointsman-examples --bin shards [SHARD SHARD SHARD]`

use pointsman::{Db, Policy, RouteError, Router};
use pointsman_examples::{Databases, Result, on_either_engine};
use serde_json::json;

on_either_engine! {
    async fn run() -> Result {
        let shards = ["s0", "s1", "s2"];
        let databases = Databases::new(&shards)?;
        let settings = json!({ "attribute": "customer", "tables": ["orders"], "hash": shards });
        let router = (shards.iter().zip(&databases.urls))
            .fold(Router::builder(), |builder, (key, url)| builder.source(*key, url))
            .default_source("s0")
            .policy(Policy::builtin("shard").settings(settings))
            .on_open(async |shard| Ok(shard.untyped().run("create table orders (customer int)").await.map(drop)?))
            .build()
            .await?;
        let db = handle(&router);

        for customer in 0..90 {
            place_order(&db, customer).await?;
        }
        let sources = router.sources();
        let counts = sources.for_each(async |shard| Ok(shard.untyped().run("select count(*) from orders").await?));
        for (shard, outcome) in counts.await? {
            println!("{shard} holds {} orders", outcome?.rows[0][0]);
        }
        println!("customer 7 has {} order", orders_of(&db, 7).await?);

        if let Some(error) = sqlx::query("select * from orders").execute(&db).await.err().as_ref().and_then(RouteError::of) {
            println!("without a customer: {error}");
        }
        Ok(())
    }

    // A policy never sees bound values, so the shard key travels in the context.
    #[pointsman::route(attrs(customer = customer))]
    async fn place_order(db: &Db<Engine>, customer: i32) -> sqlx::Result<()> {
        sqlx::query("insert into orders values ($1)").bind(customer).execute(db).await.map(drop)
    }

    #[pointsman::route(attrs(customer = customer))]
    async fn orders_of(db: &Db<Engine>, customer: i32) -> sqlx::Result<i64> {
        sqlx::query_scalar("select count(*) from orders where customer = $1").bind(customer).fetch_one(db).await
    }
}
