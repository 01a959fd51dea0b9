//! `policy upload`, with settings.

use std::collections::HashMap;

use axum::extract::Query;

use crate::support::*;

fn folder_for(api: Api) -> TempDir {
    let folder = TempDir::new().unwrap();
    save(&folder.path().join("pointsman.toml"), format!("[sources.main]\nurl = 'sqlite::memory:'\n{}", api.section()));
    save(&folder.path().join("p.wasm"), Guest::named("uploaded"));
    save(&folder.path().join("large.json"), format!("\u{feff}{}", large()));
    folder
}

fn large() -> Value {
    json!({ "rules": [{ "tenant": Vec::from_iter((0..12_000).map(|n| format!("tü&{n}"))), "group": "main" }] })
}

fn upload(folder: &TempDir, flags: &str) -> Finished {
    cli(folder.path(), &format!("policy upload p.wasm -c pointsman.toml {flags}"))
}

#[tokio::test(flavor = "multi_thread")]
async fn large_settings_are_uploaded_and_nothing_too_long_for_a_url_panics() {
    let api = Api(free_port());
    let folder = folder_for(api);
    let router = Router::from_file(folder.path().join("pointsman.toml")).await.unwrap();
    let is_known = async |settings: Value| {
        router.policies().status().await.versions.iter().any(|version| version.settings == settings)
    };
    std::fs::copy(root().join("host/builtins/rules.wasm"), folder.path().join("p.wasm")).unwrap();
    upload(&folder, "--settings @large.json").ok();
    assert!(is_known(large()).await);
    api.ok("POST /v1/policies?settings=%7B%22in%22:%22url%22%7D", Guest::named("other"));
    assert!(is_known(json!({ "in": "url" })).await);
    for (query, status, message) in [
        ("settings_bytes=2&settings=1", 400, "not both"),
        ("settings_bytes=9", 400, "shorter than"),
        ("settings_bytes=0", 400, "is not JSON"),
        ("settings_bytes=18446744073709551615", 413, "limit of 1 MiB"),
    ] {
        let (found, reply) = api.call(&format!("POST /v1/policies?{query}"), "{}");
        assert_eq!(found, status, "{reply}");
        assert_has(reply, message);
    }

    let refused = |flags: &str, message| {
        let ran = upload(&folder, flags);
        assert_eq!(ran.status, 2, "{ran:?}");
        assert_has(ran.err, message);
    };
    refused("--settings @missing.json", "missing.json cannot be read");
    refused("--settings @pointsman.toml", "pointsman.toml is not a JSON object");
    refused(&format!("--url 127.0.0.1:{}/{}", api.0, "x".repeat(65_490)), "URL cannot be used");
    save(&folder.path().join("p.wasm.sig"), "0".repeat(100_000));
    refused("", "p.wasm.sig is too long to be a signature");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_host_that_takes_settings_only_in_the_url_gets_them_there_or_gets_no_upload() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let folder = folder_for(Api(listener.local_addr().unwrap().port()));
    let (sender, taken) = std::sync::mpsc::channel();
    let older = async move |Query(mut query): Query<HashMap<String, String>>, body: axum::body::Bytes| {
        if query.contains_key("settings_bytes") {
            let message = "Failed to deserialize query string: settings_bytes: unknown field `settings_bytes`";
            return (axum::http::StatusCode::BAD_REQUEST, axum::Json(json!({ "error": { "message": message } })));
        }
        sender.send((query.remove("settings"), body.to_vec())).unwrap();
        (axum::http::StatusCode::OK, axum::Json(json!({ "sha256": "0" })))
    };
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(older)).into_future());
    upload(&folder, r#"--settings {"a":"ü&+%"}"#).ok();
    assert_has(upload(&folder, "--settings @large.json").err, "the host is too old");
    assert_eq!(Vec::from_iter(taken.try_iter()), [(Some(r#"{"a":"ü&+%"}"#.to_owned()), Guest::named("uploaded"))]);
}
