//! `prefer`, `allow-lag` and `limit-time`: a policy qualifies a group, and keeps the host's guarantees.

use sqlx::Executor;

use crate::engines::*;
use crate::support::*;

fn rules(builder: Builder, rules: Value) -> Builder {
    builder.policy(Policy::builtin("rules").settings(json!({ "rules": rules })))
}

fn caller(name: &str) -> Context {
    fresh().with_caller(name)
}

on_both_servers!(a_preferred_replica_fails_over_and_a_stale_one_still_has_the_session_s_writes);

async fn a_preferred_replica_fails_over_and_a_stale_one_still_has_the_session_s_writes(engine: Engine) {
    let cluster = Cluster::start(engine, 2);
    let database = cluster.database("create table t (n int)");
    let [primary, near, far] = [&cluster.primary, &cluster.replicas[0], &cluster.replicas[1]];
    let replica = |url, zone| Source::new(url).replica_of("main").label("zone", zone).max_lag(Duration::from_secs(1));
    let builder = Router::builder().source("main", primary.url(&database));
    let builder = builder
        .source("near", replica(near.url(&database), "a"))
        .source("far", replica(far.url(&database), "b").weight(100));
    let builder = rules(
        builder,
        json!([
            { "caller": "web", "group": "main", "prefer": { "zone": "a" } },
            { "caller": "reports", "group": "main", "prefer": { "zone": "a" }, "max_lag": "5m" },
            { "caller": "checkout", "group": "main", "max_lag": "100ms" },
        ]),
    );
    let router = builder.build().await.unwrap();
    let answers_on = async |name: &str, wanted: u16| {
        eventually(name, || async { port(&router, engine, &caller(name)).await == wanted }).await;
    };
    until_ready(&router).await;
    for _ in 0..30 {
        assert_eq!(port(&router, engine, &caller("web")).await, near.port);
    }

    near.pause_replay(true);
    let writer = caller("reports");
    execute(&router, engine, &writer, "insert into t values (1)").await.unwrap();
    eventually("it lags", || async { status(&router, "near").lag_ms > Some(1000) }).await;
    answers_on("web", far.port).await;
    assert_eq!(value(&router, &caller("reports"), "select count(*) from t").await, 0, "a report may be stale");
    assert_eq!(value(&router, &writer, "select count(*) from t").await, 1, "but not to its own session");
    let stale = caller("reports");
    let typed = match engine {
        Engine::Postgres => router.postgres().with(stale).fetch_all("select n from t").await.unwrap().len(),
        Engine::MariaDb => router.mysql().with(stale).fetch_all("select n from t").await.unwrap().len(),
    };
    assert_eq!(typed, 0);

    let lenient = replica(far.url(&database), "b").max_lag(Duration::from_secs(300));
    router.sources().put("far", lenient).await.unwrap();
    answers_on("other", far.port).await;
    far.pause_replay(true);
    execute(&router, engine, &fresh(), "insert into t values (2)").await.unwrap();
    answers_on("checkout", primary.port).await;
    assert_eq!(port(&router, engine, &fresh()).await, far.port);

    near.process.kill();
    for _ in 0..10 {
        assert_ne!(port(&router, engine, &caller("reports")).await, near.port);
    }
}

on_every_engine! {
    async fn a_policy_s_deadline_holds_for_its_own_statement_and_the_earliest_wins(site, handle) {
        let endless = "with recursive n(i) as (select 1 union all select i + 1 from n) select count(*) from n";
        let slow = site.pick("select pg_sleep(30)", "select sleep(30)", endless);
        let builder = rules(Router::builder().source("main", site.database().await), json!([
            { "caller": "hurried", "group": "main", "timeout": "700ms" },
            { "caller": "patient", "group": "main", "timeout": "1h" },
        ]));
        let router = builder.build().await.unwrap();
        let db = handle(&router);
        assert_has(message(db.with(caller("hurried")).execute(slow).await, Kind::TimedOut), "timeout of 700ms");
        assert_has(message(run(&router, &caller("hurried"), slow).await, Kind::TimedOut), "timeout of 700ms");
        let sooner = caller("patient").with_timeout(Duration::from_millis(200));
        assert_has(message(db.with(sooner).execute(slow).await, Kind::TimedOut), "timeout of 200ms");

        for (first, second, limit) in [("patient", "hurried", "700ms"), ("hurried", "patient", "1s")] {
            let mut transaction = db.with(Context::new().with_timeout(Duration::from_secs(1))).transaction().await.unwrap();
            caller(first).scope(async { transaction.execute(insert("orders", 1)).await.unwrap() }).await;
            let second = caller(second).scope(async { transaction.execute(slow).await }).await;
            assert_has(message(second, Kind::TimedOut), &format!("timeout of {limit}"));
            transaction.rollback().await.unwrap();
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn no_part_of_a_text_loses_its_deadline_and_no_token_outlives_its_lag() {
    let folder = TempDir::new().unwrap();
    let rule = json!([{ "verb": "update", "group": "main", "timeout": "5s" }, { "group": "main", "max_lag": "1h" }]);
    let router = rules(shop(folder.path()), rule).transactions(pointsman::Transactions::Each).build().await.unwrap();
    let (mut db, both) = (router.untyped(), "update me set name = name; delete from me where false");
    assert_eq!(db.run(both).await.unwrap().route.timeout_ms, Some(5000));
    db.run("begin").await.unwrap();
    db.run("select 1").await.unwrap();
    assert_eq!(db.run(both).await.unwrap().route.timeout_ms, Some(5000));

    let restored = Session::restore(&router.save_session(&Session::new()).await);
    for (session, minutes) in [(Session::new(), 60), (restored, 10)] {
        let route = router.explain(Context::new().with_session(session), "select 1").await.unwrap();
        assert_eq!(route.max_lag_ms, Some(minutes * 60_000));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_trace_shows_them() {
    if !alone("preferences::a_trace_shows_them", &[]) {
        return;
    }
    use tracing_subscriber::fmt::format::FmtSpan;
    let folder = TempDir::new().unwrap();
    let file = std::fs::File::create(folder.path().join("log")).unwrap();
    tracing_subscriber::fmt().with_ansi(false).with_span_events(FmtSpan::CLOSE).with_writer(file).init();
    let rule = json!([{ "group": "main", "prefer": { "zone": "a" }, "max_lag": "30s", "timeout": "5s" }]);
    who(&rules(shop(folder.path()), rule).build().await.unwrap(), &fresh()).await.unwrap();
    let log = std::fs::read_to_string(folder.path().join("log")).unwrap();
    assert_has(log, r#"pointsman.prefer="zone=a" pointsman.max_lag_ms=30000 pointsman.timeout_ms=5000"#);
}

#[test]
fn explain_shows_them_and_a_case_can_mark_a_replica_down_or_lagging() {
    let folder = TempDir::new().unwrap();
    let write = |name: &str, text: &str| save(&folder.path().join(name), text);
    write(
        "pointsman.toml",
        "[sources]
        main.url = 'postgres://db1/shop'
        far = { url = 'postgres://db2/shop', replica_of = 'main', weight = 9, labels = { zone = 'b', disk = 'fast' } }
        near = { url = 'postgres://db3/shop', replica_of = 'main', weight = 2, labels = { zone = 'a' } }
        best = { url = 'postgres://db4/shop', replica_of = 'main', labels = { zone = 'a', disk = 'fast' } }
        [policy]
        module = 'builtin:rules'
        settings.rules = [
            { caller = 'reports', group = 'main', prefer = { zone = 'a' }, max_lag = '30s', timeout = '500ms' },
            { caller = 'search', group = 'main', prefer = { zone = 'a', disk = 'fast' } },
        ]",
    );
    let explained = cli(folder.path(), "explain --caller reports select").ok();
    assert_has(explained, "prefer  zone=a\nlag     a replica may be 30s behind\ntime    it may take 500ms");

    std::fs::copy(root().join("host/builtins/rules.wasm"), folder.path().join("policy.wasm")).unwrap();
    let case = |caller: &str, mut fields: Value, expect: Value| {
        (fields["sql"], fields["caller"], fields["expect"]) = ("select 1".into(), caller.into(), expect);
        fields.to_string()
    };
    let cases = [
        case(
            "reports",
            json!({}),
            json!({ "source": "near", "prefer": ["zone=a"], "max_lag_ms": 30_000, "timeout_ms": 500 }),
        ),
        case("reports", json!({ "lag": { "near": "29s" } }), json!({ "source": "near" })),
        case("reports", json!({ "lag": { "near": "31s" } }), json!({ "source": "best" })),
        case("reports", json!({ "down": ["near", "best"] }), json!({ "source": "far" })),
        case("reports", json!({ "down": ["near", "best"], "lag": { "far": "1h" } }), json!({ "source": "main" })),
        case("search", json!({}), json!({ "source": "best" })),
        case("search", json!({ "lag": { "best": "29s" } }), json!({ "source": "far" })),
        case("other", json!({}), json!({ "source": "far", "prefer": [], "max_lag_ms": null })),
        case(
            "other",
            json!({ "down": "naer" }),
            json!({ "error": { "kind": "bad-request", "message": "did you mean \"near\"" } }),
        ),
    ];
    write("cases.jsonl", &cases.join("\n"));
    assert_has(cli(folder.path(), "policy test").ok(), "9 passed");
}
