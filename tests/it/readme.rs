//! The README's example policy does what the README says. It is the Rust template, as `manual.rs` checks.

use std::sync::LazyLock;

use pointsman::OnFailure;
use sea_orm::TransactionTrait;
use sqlx::Executor;

use crate::engines::*;
use crate::languages::{new_policy, turn_at_cargo};
use crate::support::*;

fn append_only() -> Policy {
    static BUILT: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let _turn = turn_at_cargo();
        let folder = new_policy("rust");
        cli(folder.path(), "policy build").ok();
        std::fs::read(folder.path().join("policy.wasm")).unwrap()
    });
    Policy::bytes(BUILT.clone()).settings(json!({ "audit": "main" }))
}

/// Statements that would each lose or replace the row 1 of `audit_log`.
fn mistakes(site: &Site, url: &str) -> Vec<String> {
    let schema = site.pick("public", url.rsplit('/').next().unwrap(), "main");
    let everywhere = [
        "delete from audit_log",
        "update audit_log set id = id + 10",
        "drop table audit_log",
        "alter table audit_log rename to gone",
        &format!("/* tidy */ DELETE\nFROM {} -- old rows", site.pick("Audit_Log", "audit_log", "Audit_Log")),
        &format!("delete from {schema}.audit_log"),
        "select 1; delete from audit_log",
        "insert into orders values (7); update audit_log set id = id + 10; select 1",
    ];
    let own: &[&str] = site.pick(
        &[
            "truncate orders, audit_log",
            r#"delete from only "public"."audit_log" as a"#,
            "insert into audit_log values (1) on conflict (id) do update set id = 11",
            "with gone as (delete from audit_log returning id) select * from gone",
            "merge into audit_log using (select 1 as id) s on audit_log.id = s.id when matched then delete",
            "explain analyze delete from audit_log",
            "do $$ begin delete from audit_log; end $$",
            "drop schema public cascade",
        ][..],
        &[
            "truncate audit_log",
            "delete a from `audit_log` a",
            "insert into audit_log values (1) on duplicate key update id = 11",
            "replace into audit_log values (1)",
            "update audit_log a left join orders o on true set a.id = a.id + 10",
            "create or replace table audit_log (id int)",
            "rename table audit_log to gone",
        ],
        &[
            r#"delete from "AUDIT_LOG""#,
            "delete from [audit_log]",
            "insert into audit_log values (1) on conflict (id) do update set id = 11",
            "replace into audit_log values (1)",
            "insert or replace into audit_log values (1)",
            "with old as (select 1 as id) delete from audit_log where id in (select id from old)",
        ],
    );
    everywhere.iter().chain(own).map(|&sql| sql.to_owned()).collect()
}

#[track_caller]
fn assert_refused<T>(result: sqlx::Result<T>, what: &str) {
    let error = result.map(drop).expect_err(what);
    let error = RouteError::of(&error).unwrap_or_else(|| panic!("{what}: {error}"));
    assert_eq!((error.kind(), error.message()), (Kind::Refused, "the audit log is append-only"), "{what}");
}

on_every_engine! {
    async fn no_statement_or_handle_gets_around_the_example_policy(site, handle) {
        let [main, acme] = [site.database().await, site.database().await];
        let builder = Router::builder().source("main", &main).source("acme", Source::new(&acme).tenant("acme"));
        // The policy before it allows everything, and must not be asked after a refusal.
        let router = builder.on_failure(OnFailure::Previous).build().await.unwrap();
        router.policies().upload(append_only()).await.unwrap();

        for (url, context) in [(&main, fresh()), (&main, Context::using("main")), (&acme, Context::tenant("acme"))] {
            let db = handle(&router).with(context.clone());
            if site.ids(url, "audit_log").await.is_empty() {
                db.execute(insert("audit_log", 1)).await.unwrap();
            }
            let (mut open, mut held) = (db.transaction().await.unwrap(), db.connection().await.unwrap());
            open.execute("select id from audit_log").await.unwrap();
            held.execute("select id from audit_log").await.unwrap();
            for sql in &mistakes(site, url) {
                let text = || AssertSqlSafe(sql.as_str());
                assert_refused(db.execute(text()).await, sql);
                assert_refused(sqlx::query(text()).fetch_all(&db).await, sql);
                assert_refused(db.transaction().await.unwrap().execute(text()).await, sql);
                assert_refused(open.execute(text()).await, sql);
                assert_refused(held.execute(text()).await, sql);
                assert_refused(run(&router, &context, sql).await, sql);
            }
            assert_refused(open.begin().await.unwrap().execute("delete from audit_log").await, "a savepoint");
            assert_refused(open.raw().await, "raw");
            open.commit().await.unwrap();

            assert_refused(db.begin().await, "begin");
            assert_refused(db.begin_with("begin").await, "begin_with");
            assert_refused(db.acquire().await, "acquire");
            assert_refused(run(&router, &context, "begin").await, "BEGIN as text");
            assert_has(sqlx::migrate::Migrator::DEFAULT.run(&db).await.unwrap_err(), "append-only");
            assert_has(db.sea_orm().begin().await.map(drop).unwrap_err(), "append-only");
            let mut reading = db.transaction_read_only().await.unwrap();
            assert!(reading.execute("drop table audit_log").await.is_err());
            assert_eq!(site.ids(url, "audit_log").await, [1]);
        }
    }

    // So that none is refused only for being bad SQL.
    async fn each_mistake_runs_without_the_policy(site, handle) {
        let url = site.database().await;
        let db = handle(&Router::builder().source("main", &url).build().await.unwrap());
        let again = "drop table if exists gone; drop table if exists audit_log; \
            create table audit_log (id int primary key); insert into audit_log values (1)";
        for sql in mistakes(site, &url) {
            db.execute(again).await.unwrap();
            db.execute(AssertSqlSafe(&*sql)).await.expect(&sql);
        }
    }

    async fn the_example_policy_has_the_limits_that_the_readme_gives(site, handle) {
        let url = site.database().await;
        let router = Router::builder().source("main", &url).policy(append_only()).build().await.unwrap();
        let db = handle(&router);
        let schema = "drop table audit_log; insert into orders values (1), (2); \
            create table audit_log (id int, foreign key (id) references orders (id) on delete cascade)";
        let migrated = router.sources().for_each(async |source| Ok(source.untyped().run(schema).await?)).await;
        migrated.unwrap().remove(0).1.expect("the policy is not asked");

        let mut transaction = db.transaction().await.unwrap();
        transaction.execute("insert into audit_log select id from orders").await.unwrap();
        transaction.commit().await.unwrap();
        db.execute("delete from orders where id = 1").await.unwrap();
        assert_eq!(site.ids(&url, "audit_log").await, [2], "it does not know of the foreign key");

        // The policy does not see into `begin_read_only`, so it allows that only where the database refuses DDL in it.
        if site.server == Some(Engine::MariaDb) {
            return assert_refused(db.begin_read_only().await.map(drop), "begin_read_only");
        }
        for sql in ["delete from audit_log", site.pick("truncate audit_log", "", "drop table orders"), "drop table audit_log"] {
            let error = db.begin_read_only().await.unwrap().execute(sql).await.unwrap_err();
            assert!(error.as_database_error().is_some(), "{sql}: {error}");
        }
    }
}
