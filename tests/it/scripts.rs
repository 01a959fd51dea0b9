//! SQL with bytes that an editor does not show.

use pointsman::{Backend, Db};
use sqlx::Executor;

use crate::support::*;

fn urls(folder: &TempDir) -> [String; 3] {
    let url = |engine| Cluster::shared(engine).primary.url(&Cluster::shared(engine).database(""));
    [url(Engine::Postgres), url(Engine::MariaDb), format!("sqlite:{}/shop.db?mode=rwc", folder.path().display())]
}

async fn refuses_a_nul<DB: Backend>(db: Db<DB>) {
    for sql in ["select 1\0", "select 1;\0", "\0", "select 1 -- \0"] {
        assert_eq!(kind(db.execute(sql).await.map(drop)), Kind::BadRequest);
        assert_eq!(kind(db.fetch_optional(sql).await.map(drop)), Kind::BadRequest);
        assert_eq!(kind(db.prepare(sqlx::SqlStr::from_static(sql)).await.map(drop)), Kind::BadRequest);
        let mut transaction = db.transaction().await.unwrap();
        // As its first statement, and as a later one.
        for _ in 0..2 {
            assert_eq!(kind((&mut *transaction).execute(sql).await.map(drop)), Kind::BadRequest);
            (&mut *transaction).execute("select 1").await.unwrap();
        }
        transaction.commit().await.unwrap();
    }
    assert_eq!(kind(db.begin_with("begin\0").await.map(drop)), Kind::BadRequest);
    assert_eq!(kind(db.transaction_with("begin\0").await.map(drop)), Kind::BadRequest);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_nul_is_refused_on_every_handle() {
    let folder = TempDir::new().unwrap();
    for (index, url) in urls(&folder).into_iter().enumerate() {
        let builder = Router::builder().source("main", &url).on_open(async |source| {
            assert_eq!(kind(source.untyped().run("select 1\0").await), Kind::BadRequest);
            Ok(())
        });
        let router = builder.build().await.unwrap();
        match index {
            0 => refuses_a_nul(router.postgres()).await,
            1 => refuses_a_nul(router.mysql()).await,
            _ => refuses_a_nul(router.sqlite()).await,
        }
        if index == 2 {
            let refused = sea_orm::ConnectionTrait::execute_unprepared(&router.sqlite().sea_orm(), "select 1\0").await;
            assert_has(refused.unwrap_err(), "the SQL has a NUL");
        }
        let mut untyped = router.untyped();
        for before in ["select 1", "begin"] {
            untyped.run(before).await.unwrap();
            assert_has(untyped.run("select 1;\0").await.unwrap_err(), "the SQL has a NUL character, at byte 10");
        }
        // MariaDB has always taken one inside a string.
        let inside = run(&router, &fresh(), "select length('a\0b')").await;
        assert_eq!(inside.ok().map(|outcome| outcome.rows[0][0].clone()), (index == 1).then(|| json!(3)));
        let on_connect = Router::builder().source("main", Source::new(&url).on_connect("select 1\0")).build().await;
        assert_has(on_connect.unwrap_err(), "`on_connect`: the SQL has a NUL");

        save(&folder.path().join("pointsman.toml"), format!("sources.main.url = '{url}'"));
        let script = Finished::of(&mut pointsman(folder.path(), "sql"), "select 1;\0");
        assert_eq!(script.status, 1);
        assert_has(script.err, "line 1: bad-request: the SQL has a NUL");
        let answers =
            Finished::of(&mut pointsman(folder.path(), "sql --jsonl"), r#"{"sql": "select 1\u0000"}"#).lines();
        assert_eq!(answers[0]["error"]["kind"], "bad-request");
    }
}

#[test]
fn a_script_with_carriage_returns_runs_whole_and_keeps_its_strings() {
    let folder = TempDir::new().unwrap();
    for url in urls(&folder) {
        save(&folder.path().join("pointsman.toml"), format!("sources.main.url = '{url}'"));
        let sql = |arguments: &str, input: &str| Finished::of(&mut pointsman(folder.path(), arguments), input);
        let script =
            "-- it's the table\rcreate table t (note text); -- done\rinsert into t -- one row\rvalues ('a\r--b');\r";
        save(&folder.path().join("a.sql"), script);
        sql("sql a.sql", "").ok();
        let answers = sql("sql --jsonl", "{\"sql\": \"select 1\"}\r{\"sql\": \"select note from t\"}\r").lines();
        assert_eq!(answers[1]["rows"], json!([["a\r--b"]]), "{url}");
        assert_has(sql("sql", "select 1;\r-- next\rselect nothing;\n").err, "standard input, line 3");
    }
}
