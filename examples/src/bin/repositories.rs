//! Two databases, chosen by which repository type is calling. No key appears in the repositories.
//!
//! `cargo run -p pointsman-examples --bin repositories [MEMBERS BILLING]`

use pointsman::{Db, Policy, Router};
use pointsman_examples::{Databases, Result, on_either_engine};
use serde_json::json;
use sqlx::Executor;

on_either_engine! {
    struct Members(Db<Engine>);

    #[pointsman::route]
    impl Members {
        async fn join(&self) -> sqlx::Result<i64> {
            let mut transaction = self.0.transaction().await?;
            transaction.execute("create table members (name text); insert into members values ('Ada')").await?;
            transaction.commit().await?;
            sqlx::query_scalar("select count(*) from members").fetch_one(&self.0).await
        }
    }

    struct Billing(Db<Engine>);

    #[pointsman::route]
    impl Billing {
        async fn charge(&self) -> sqlx::Result<i64> {
            let mut transaction = self.0.transaction().await?;
            transaction.execute("create table entries (cents int); insert into entries values (500), (-500)").await?;
            transaction.commit().await?;
            sqlx::query_scalar("select count(*) from entries").fetch_one(&self.0).await
        }

        async fn can_see_members(&self) -> bool {
            self.0.execute("select * from members").await.is_ok()
        }
    }

    async fn run() -> Result {
        let databases = Databases::new(&["members", "billing"])?;
        let rules = json!({ "rules": [{ "caller": "*::Billing", "group": "billing" }] });
        let router = Router::builder()
            .source("members", &databases.urls[0])
            .source("billing", &databases.urls[1])
            .default_source("members")
            .policy(Policy::builtin("rules").settings(rules))
            .build()
            .await?;
        let (members, billing) = (Members(handle(&router)), Billing(handle(&router)));

        let (joined, charged) = tokio::try_join!(members.join(), billing.charge())?;
        println!("members: {joined} row\nbilling: {charged} rows");
        println!("billing cannot see members: {}", !billing.can_see_members().await);
        Ok(())
    }
}
