//! The admin API, and what operators see of queries.

use std::io::{Read, Write};

use crate::support::*;

async fn host(more: &str) -> (Router, Api, TempDir) {
    let (folder, api) = (TempDir::new().unwrap(), Api(free_port()));
    save(
        &folder.path().join("pointsman.toml"),
        format!("[sources.main]\nurl = 'sqlite::memory:'\n{more}\n{}", api.section()),
    );
    (Router::from_file(folder.path().join("pointsman.toml")).await.unwrap(), api, folder)
}

#[tokio::test(flavor = "multi_thread")]
async fn every_documented_route_exists_and_needs_the_token() {
    let (_router, api, _folder) = host("").await;
    let document = api.ok("GET /openapi.json", "");
    let source = std::fs::read_to_string(root().join("host/src/admin.rs")).unwrap();
    assert_eq!(
        document["paths"].as_object().unwrap().len(),
        source.matches(".route(").count(),
        "every route is documented"
    );
    for (path, methods) in document["paths"].as_object().unwrap() {
        for (method, operation) in methods.as_object().unwrap().iter().filter(|(method, _)| *method != "parameters") {
            let route = format!("{} {}", method.to_uppercase(), path.replace("{key}", "main"));
            for wrong in ["", "x", &TOKEN[1..], &format!("{TOKEN}x")] {
                assert_eq!(
                    api.try_call(wrong, &route, "").unwrap().0,
                    if path == "/healthz" { 200 } else { 401 },
                    "{route}"
                );
            }
            let (status, reply) = api.call(&route, "");
            assert!(status == 200 || (status == 400 && reply["error"]["kind"] == "bad-request"), "{route}: {reply}");
            let name = operation
                .pointer("/responses/200/content/application~1json/schema/$ref")
                .and_then(Value::as_str)
                .filter(|_| status == 200);
            if let Some(schema) = name.map(|name| document.pointer(&name[1..]).unwrap()) {
                let fields = |object: &Value| {
                    object.as_object().unwrap().keys().cloned().collect::<std::collections::BTreeSet<_>>()
                };
                assert_eq!(fields(&reply), fields(&schema["properties"]), "{route}");
            }
        }
    }
    assert_eq!(
        (api.try_call("", "GET /", "").unwrap().0, api.try_call("", "GET /v2/other", "").unwrap().0),
        (200, 401)
    );
    assert_eq!((api.call("GET /v2/other", "").0, api.call("DELETE /v1/reload", "").0), (404, 405));
}

#[tokio::test(flavor = "multi_thread")]
async fn sources_and_policies_are_changed_over_http_and_from_the_command_line() {
    let (router, api, folder) = host("").await;
    api.ok("PUT /v1/sources/B%C3%BCro", r#"{"url": "sqlite:b.db?mode=rwc", "pool": {"max": 3}}"#);
    assert_eq!((status(&router, "Büro").pool_max, router.sources().default_key()), (3, Some("main".into())));
    for (route, body, status, message) in [
        ("PUT /v1/sources/x", r#"{"url": "sqlite:x", "tennant": "x"}"#, 400, r#"did you mean "tenant""#),
        ("PUT /v1/sources/x", r#"{"url": "sqlite:missing.db"}"#, 503, "cannot be reached"),
        ("DELETE /v1/sources/x", "", 404, "no source is called"),
        ("DELETE /v1/sources/main", "", 400, "is the default"),
        ("POST /v1/policies?mode=canary", "", 400, "needs `percent`"),
        ("POST /v1/explain", r#"{"sql": "select 1", "tenant": "main"}"#, 403, "does not own"),
    ] {
        let (found, reply) = api.call(route, body);
        assert_eq!(found, status, "{reply}");
        assert_has(reply["error"]["message"].as_str().unwrap(), message);
    }
    save(&folder.path().join("p.wasm"), Guest::named("uploaded"));
    let run = |command: &str| cli(folder.path(), &format!("policy {command} -c pointsman.toml"));
    assert_has(run("upload p.wasm --mode canary --percent 0").ok(), "is now the canary");
    assert_has(run("list").ok(), "canary");
    run("promote").ok();
    assert_eq!(api.ok("POST /v1/explain", r#"{"sql": "select 1"}"#)["reason"], "uploaded");
    assert_has(cli(folder.path(), "explain select").ok(), "[stored run-time change]");
    run("rollback").ok();
    assert_has(run("rollback").err, "no earlier version");
    assert_has(run("list --token wrong").err, "does not accept this token");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_body_over_the_limit_is_refused_before_it_is_sent() {
    let (_router, api, _folder) = host("").await;
    for (route, length) in [("POST /v1/policies", (64 << 20) + 1), ("PUT /v1/sources/x", (1 << 20) + 1)] {
        let mut socket = std::net::TcpStream::connect(("127.0.0.1", api.0)).unwrap();
        write!(
            socket,
            "{route} HTTP/1.1\r\nhost: x\r\nauthorization: Bearer {TOKEN}\r\ncontent-length: {length}\r\n\r\n"
        )
        .unwrap();
        let mut start = [0; 12];
        socket.read_exact(&mut start).unwrap();
        assert_eq!(&start, b"HTTP/1.1 413");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn it_can_be_mounted_in_a_service() {
    let router = Router::builder().build().await.unwrap();
    assert!(router.admin(" ").is_err());
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let api = Api(listener.local_addr().unwrap().port());
    tokio::spawn(axum::serve(listener, axum::Router::new().nest("/db/", router.admin(TOKEN).unwrap())).into_future());
    assert_eq!(api.ok("POST /db/v1/sources/main/resume", "")["default"], "main");
    assert_has(api.ok("GET /db/", ""), "<title>Pointsman");
}

#[tokio::test]
async fn metrics_count_queries_under_a_bounded_number_of_labels() {
    let source = || Source::new("sqlite::memory:").lazy(true);
    let tenants = (0..10_000)
        .fold(Router::builder(), |builder, n| builder.source(format!("t{n}"), source().tenant(format!("t{n}"))));
    let router = (0..100)
        .fold(tenants, |builder, n| builder.source(format!("s\"{n}"), source()))
        .default_source("s\"0")
        .build()
        .await
        .unwrap();
    for n in 0..100 {
        for context in [Context::tenant(format!("t{n}")), Context::using(format!("s\"{n}"))] {
            run(&router, &context, "select 1").await.unwrap();
        }
    }
    assert!(
        run(&router, &Context::tenant("nobody"), "select 1").await.is_err()
            && run(&router, &fresh(), "delete from t").await.is_err()
    );
    let page = router.metrics();
    for line in [
        r#"pointsman_queries_total{source="(tenants)",access="read"} 100"#,
        r#"pointsman_database_errors_total{source="s\"0"} 1"#,
        r#"pointsman_query_duration_seconds_bucket{source="s\"0",le="+Inf"} 2"#,
        r#"pointsman_routing_errors_total{kind="unknown-key"} 1"#,
        r#"pointsman_sources{source="(tenants)"} 10000"#,
    ] {
        assert_has(&page, &format!("{line}\n"));
    }
    let (by_reason, others): (Vec<_>, Vec<_>) =
        page.lines().partition(|line| line.starts_with("pointsman_queries_by_reason_total{"));
    assert!(others.len() < 1600, "{}", others.len());
    // One for each of 64 labels and `(others)`, and the default source's second reason.
    assert_eq!(by_reason.len(), 66);
}

#[tokio::test]
async fn a_query_has_a_span_with_opentelemetry_s_names() {
    use tracing_subscriber::fmt::format::FmtSpan;
    // If another test's thread meets the span first, `tracing` notes for all that nobody listens to it.
    if !alone("a_query_has_a_span", &[]) {
        return;
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    let subscriber = tracing_subscriber::fmt()
        .with_ansi(false)
        .with_span_events(FmtSpan::CLOSE)
        .with_writer(file.reopen().unwrap())
        .finish();
    let _guard = tracing::subscriber::set_default(subscriber);
    let router = Router::builder().log_sql(true).build().await.unwrap();
    let policy = run(&router, &fresh(), "select 'private'").await.unwrap().route.policy;
    let written = std::fs::read_to_string(file.path()).unwrap();
    for part in [
        r#"db.system.name="sqlite""#,
        r#"db.operation.name="select""#,
        r#"db.query.text="select '?'""#,
        r#"pointsman.source="main""#,
        r#"pointsman.reason="default""#,
        &policy,
    ] {
        assert_has(&written, part);
    }
    assert_has(&written, r#"pointsman::sql: source="main" reason="default" sql="select '?'""#);
}

#[tokio::test(flavor = "multi_thread")]
async fn recorded_traffic_replays_as_test_cases() {
    let (router, _, folder) =
        host("[sources.acme]\nurl = 'sqlite::memory:'\ntenant = 'acme'\n[sql]\nrecord = 'cases.jsonl'").await;
    run(&router, &Context::tenant("acme").with_attribute("k", 1), "select 'private', 4242").await.unwrap();
    router.sqlite().begin().await.unwrap();
    let recorded = || std::fs::read_to_string(folder.path().join("cases.jsonl")).unwrap();
    eventually("both are written", || async { recorded().lines().count() == 2 }).await;
    assert_has(recorded(), r#"{"sql":"select '?', 0","tenant":"acme","attrs":{"k":"1"},"expect":{"group":"acme"}}"#);
    std::fs::copy(root().join("host/builtins/standard.wasm"), folder.path().join("policy.wasm")).unwrap();
    assert_has(cli(folder.path(), "policy test").ok(), "2 passed, 0 failed");
}
