//! `transactions = "each"`, in `Untyped`, the command line and SeaORM, and transactions as test cases.

use pointsman::Transactions;
use sea_orm::{ConnectionTrait, DbErr, RuntimeErr, TransactionSession, TransactionTrait};

use super::*;

fn from_orm<T>(result: Result<T, DbErr>) -> sqlx::Result<()> {
    result.map(drop).map_err(|error| match error {
        DbErr::Exec(RuntimeErr::SqlxError(error)) => std::sync::Arc::into_inner(error).unwrap(),
        other => panic!("{other}"),
    })
}

fn configuration(urls: &[String; 2], more: Value) -> String {
    let policy = json!({ "module": "builtin:rules", "settings": audit_rules(), "transactions": "each" });
    json!({ "default": "main", "sources": { "main": { "url": urls[0] }, "audit": { "url": urls[1] } }, "policy": policy, "sql": more })
        .to_string()
}

on_every_engine! {
    async fn sea_orm_asks_about_each_statement_only_when_told_to(site, handle) {
        for transactions in [Transactions::Once, Transactions::Each] {
            let (builder, urls) = audited(site).await;
            let orm = handle(&builder.transactions(transactions).build().await.unwrap()).sea_orm();
            let tx = orm.begin().await.unwrap();
            tx.execute_unprepared("insert into audit_log values (1)").await.unwrap();
            let savepoint = tx.begin().await.unwrap();
            let order = from_orm(savepoint.execute_unprepared("insert into orders values (1)").await);
            savepoint.commit().await.unwrap();
            let erasure = from_orm(tx.execute_unprepared("delete from audit_log").await);
            tx.commit().await.unwrap();
            if transactions == Transactions::Each {
                assert_eq!([kind(order), kind(erasure)], [Kind::Forbidden, Kind::Refused]);
                assert_eq!(contents(site, &urls).await, [vec![], vec![], vec![], vec![1]]);
            } else {
                assert_eq!(contents(site, &urls).await, [vec![1], vec![], vec![], vec![]]);
            }
        }
    }

    async fn the_command_line_asks_about_each_statement(site, _handle) {
        let (folder, urls) = (site.folder.path(), [site.database().await, site.database().await]);
        save(&folder.join("shop.json"), configuration(&urls, json!({})));
        let steps = [
            ("begin", ""),
            ("commit", ""),
            ("begin", ""),
            ("delete from audit_log", "refused"),
            ("insert into audit_log values (1)", "audit"),
            ("savepoint a", "audit"),
            ("insert into audit_log values (2)", "audit"),
            ("insert into orders values (2)", "forbidden"),
            ("delete from audit_log", "refused"),
            ("rollback to savepoint a", "audit"),
            ("commit; insert into orders values (2)", "forbidden"),
            ("commit", "audit"),
            ("insert into orders values (3)", "main"),
            // A text that has its own `BEGIN` is no way round.
            ("begin; insert into orders values (4); insert into audit_log values (4); commit", "forbidden"),
            ("begin; insert into audit_log values (5)", "audit"),
            ("insert into orders values (5)", "forbidden"),
            ("commit", "audit"),
            // A transaction runs on the connection that has the session's state.
            ("create temporary table scratch (n int)", "main"),
            ("begin", ""),
            ("insert into scratch values (1)", "main"),
            ("insert into orders values (6)", "main"),
            ("rollback", "main"),
            ("select * from scratch", "main"),
        ];
        let input = steps.map(|(sql, _)| format!("{}\n", json!({ "sql": sql }))).concat();
        let answers = Finished::of(&mut pointsman(folder, "sql -c shop.json --jsonl"), input).lines();
        assert_eq!(answers.len(), steps.len());
        for ((sql, expected), answer) in steps.iter().zip(&answers) {
            assert_eq!(answer.get("source").unwrap_or(&answer["error"]["kind"]), expected, "{sql}: {answer}");
        }
        assert_eq!(contents(site, &urls).await, [vec![3], vec![], vec![], vec![1, 5]]);

        let script = "begin;\ninsert into orders values (7);\ninsert into audit_log values (7);\ncommit;";
        let stopped = Finished::of(&mut pointsman(folder, "sql -c shop.json"), script);
        assert_has(stopped.err, r#"line 3: forbidden: the transaction is on "main""#);
        assert_eq!(site.ids(&urls[0], "orders").await, [3]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn each_statement_is_counted_and_recorded_and_the_recording_replays() {
    let site = Site::new(None);
    let (folder, urls, api) = (site.folder.path(), [site.database().await, site.database().await], Api(free_port()));
    let mut config: Value = configuration(&urls, json!({ "record": "traffic.jsonl" })).parse().unwrap();
    config["admin"] = json!({ "listen": format!("127.0.0.1:{}", api.0), "token": TOKEN });
    save(&folder.join("shop.json"), config.to_string());
    let router = Router::from_file(folder.join("shop.json")).await.unwrap();
    let mut tx = router.sqlite().transaction().await.unwrap();
    for sql in ["insert into audit_log values (1)", "select 1", "select * from audit_log"] {
        tx.execute(sql).await.unwrap();
    }
    message(tx.execute("select * from orders").await, Kind::Forbidden);
    tx.commit().await.unwrap();
    let metrics = api.try_call(TOKEN, "GET /metrics", "").unwrap().1;
    for line in
        [r#"{source="audit",access="read"} 2"#, r#"{source="audit",access="write"} 1"#, r#"{kind="forbidden"} 1"#]
    {
        assert_has(&metrics, line);
    }

    let recorded = || std::fs::read_to_string(folder.join("traffic.jsonl")).unwrap();
    eventually("all is recorded", || async { recorded().lines().count() == 3 }).await;
    std::fs::copy(root().join("host/builtins/rules.wasm"), folder.join("policy.wasm")).unwrap();
    assert_has(cli(folder, "policy test -c shop.json --cases traffic.jsonl").ok(), "3 passed, 0 failed");
}

#[test]
fn a_case_can_be_a_transaction() {
    let folder = TempDir::new().unwrap();
    let (folder, urls) = (folder.path(), ["postgres://db1/shop".to_owned(), "postgres://db2/audit".to_owned()]);
    save(&folder.join("shop.json"), configuration(&urls, json!({})));
    std::fs::copy(root().join("host/builtins/rules.wasm"), folder.join("policy.wasm")).unwrap();
    let test = |case: Value| {
        save(&folder.join("cases.jsonl"), case.to_string());
        cli(folder, "policy test -c shop.json")
    };
    let passes = test(json!({ "name": "logging", "transaction": [
        "insert into audit_log values (1)",
        { "sql": "select 1", "expect": { "source": "audit", "reason": "transaction" } },
        { "sql": "delete from orders", "expect": { "error": { "kind": "forbidden", "message": "belongs on \"main\"" } } },
    ] }));
    assert_has(passes.ok(), "line 1: logging: delete from orders\n\n3 passed");

    let fails = test(
        json!({ "use": "audit", "Transaction": ["delete from orders", { "sql": "delete from orders", "use": "main" }] }),
    );
    assert_eq!(fails.status, 1);
    assert_has(fails.out, "1 passed, 1 failed");
    for (case, cause) in [
        (json!({ "transaction": [] }), "line 1: a `transaction` is a list"),
        (json!({ "sql": "select 1", "transaction": ["select 1"] }), "line 1: a `transaction` is a list"),
        (json!({ "transaction": ["select 1", 7] }), "line 1: transaction[1]: expected a JSON object"),
        (
            json!({ "transaction": [{ "sql": "select 1", "expect": { "sorce": "main" } }] }),
            "transaction[0]: `expect` must",
        ),
    ] {
        let refused = test(case);
        assert_eq!(refused.status, 2);
        assert_has(refused.err, cause);
    }
}
