//! What users stored with each release opens, and what they wrote against it still works.
//!
//! Each folder of `cases/releases` that is named after a commit was made by [`pin`], at that commit.

mod pin;
mod rust_items;
mod surface;

use std::path::{Path, PathBuf};

use base64::Engine as _;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use crate::support::*;

const RELEASES: [&str; 1] = ["bfb83d1"];

pub(crate) fn fixtures(name: &str) -> PathBuf {
    root().join("tests/it/cases/releases").join(name)
}

fn read(folder: &Path, file: &str) -> String {
    std::fs::read_to_string(folder.join(file)).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn all_that_each_release_made_opens_whole() {
    for release in RELEASES {
        open_all(&fixtures(release)).await;
    }
}

/// With `POINTSMAN_PIN` set to a name, the fixtures are kept under that name.
#[tokio::test(flavor = "multi_thread")]
async fn this_version_can_be_pinned() {
    let scratch = TempDir::new().unwrap();
    let folder = std::env::var("POINTSMAN_PIN").map_or(scratch.path().join("pinned"), |name| fixtures(&name));
    pin::make(&folder).await;
    open_all(&folder).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn no_released_flag_route_json_field_or_metric_is_gone() {
    let now = surface::list().await;
    for release in RELEASES {
        let pinned = read(&fixtures(release), "surface.txt");
        let gone: Vec<&str> = pinned.lines().filter(|line| !now.contains(*line)).collect();
        assert!(gone.is_empty(), "{release} had:\n{}", gone.join("\n"));
    }
}

/// A key that is gone is an error, and one that is no longer read from a URL or from Spring is a warning.
#[test]
fn no_released_configuration_key_is_gone() {
    let files: Vec<_> = fixtures("keys").read_dir().unwrap().map(|entry| entry.unwrap().file_name()).collect();
    assert!(files.len() >= 4);
    let folder = TempDir::new().unwrap();
    save(&folder.path().join("password.txt"), "secret");
    for file in files {
        std::fs::copy(fixtures("keys").join(&file), folder.path().join(&file)).unwrap();
        let checked = cli(folder.path(), &format!("check -c {}", file.display()));
        assert_eq!((checked.status, &*checked.err), (0, ""), "{}", file.display());
    }
}

async fn open_all(release: &Path) {
    open_state_folder(release).await;
    open_fleet_store(release).await;
    open_session_token(release).await;
    load_policies(release).await;
}

async fn open_state_folder(release: &Path) {
    let folder = TempDir::new().unwrap();
    std::fs::create_dir(folder.path().join("state")).unwrap();
    std::fs::copy(release.join("state/state.db"), folder.path().join("state/state.db")).unwrap();
    assert_whole(&pin::host(release, folder.path()).build().await.unwrap()).await;
}

async fn open_fleet_store(release: &Path) {
    let (cluster, folder) = (Cluster::shared(Engine::Postgres), TempDir::new().unwrap());
    let url = cluster.primary.url(&cluster.database(""));
    let restorer = Router::builder().source("main", &url).build().await.unwrap();
    run(&restorer, &fresh(), &read(release, "fleet.sql")).await.unwrap();
    assert_whole(&pin::host(release, folder.path()).source("store", url).fleet("store").build().await.unwrap()).await;
}

/// Each of [`pin::change`]'s changes is in force, and more can be made.
async fn assert_whole(router: &Router) {
    let logged = router.explain(fresh(), "insert into audit_log values (1)").await.unwrap();
    assert_eq!((&*logged.source, &*logged.reason), ("vault", "audit log"));
    assert_eq!(value(router, &Context::using("vault"), "select * from pragma_cache_size").await, 77);
    // It gave no `on_connect`, which is stored as an empty list. That is no opting out.
    assert_eq!(value(router, &Context::using("vault_copy"), "select * from pragma_cache_size").await, 77);
    assert_eq!(status(router, "vault").labels["zone"], "a");
    assert_eq!(status(router, "vault_copy").replica_of.as_deref(), Some("vault"));
    assert_eq!((status(router, "reports").pool_max, status(router, "coded").pool_max), (3, 4));
    assert!(router.sources().list().iter().all(|source| source.key != "old"));
    assert_eq!(router.sources().default_key().as_deref(), Some("reports"));
    assert_eq!((router.policies().status().await.versions.len(), router.audit().await.len()), (3, 8));

    router.policies().rollback().await.unwrap();
    assert_eq!(router.explain(fresh(), "insert into audit_log values (1)").await.unwrap().source, "audit");
    router.close().await;
}

async fn open_session_token(release: &Path) {
    let entries = |token: &str| -> Value {
        serde_json::from_slice(&URL_SAFE_NO_PAD.decode(token.trim().strip_prefix("v1.").unwrap()).unwrap()).unwrap()
    };
    // A token lasts ten minutes, so the time of its write is moved to now.
    let mut pinned = entries(&read(release, "session-token.txt"));
    pinned[0][1] = json!(std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64);
    let session = Session::restore(&format!("v1.{}", URL_SAFE_NO_PAD.encode(pinned.to_string())));

    let folder = TempDir::new().unwrap();
    let router = shop(folder.path()).sticky_window(Duration::from_secs(600)).build().await.unwrap();
    until_ready(&router).await;
    let source = async |context| router.explain(context, "select 1").await.unwrap().source;
    assert_eq!(source(fresh()).await, "r1");
    assert_eq!(source(Context::new().with_session(session.clone())).await, "main");
    // One that could not be read would come back as a write to every group, with no position.
    assert_eq!(entries(&router.save_session(&session).await), pinned);
}

async fn load_policies(release: &Path) {
    let folder = TempDir::new().unwrap();
    for file in ["policy.wasm", "cases.jsonl", "pointsman.toml"] {
        std::fs::copy(release.join("policy").join(file), folder.path().join(file)).unwrap();
    }
    assert_has(cli(folder.path(), "policy test").ok(), " passed, 0 failed");

    // The built policy calls two of the host's functions. This one imports them all.
    let imports = [
        r#""sql" (func (param i32))"#,
        r#""tables" (func (param i32))"#,
        r#""attribute" (func (param i32 i32 i32))"#,
        r#""members" (func (param i32 i32 i32))"#,
        r#""label" (func (param i32 i32 i32 i32 i32))"#,
        r#""default-key" (func (param i32))"#,
        r#""now-ms" (func (result i64))"#,
        r#""log" (func (param i32 i32))"#,
    ];
    let imports = imports.map(|import| format!(r#"(import "pointsman:policy/host@1.0.0" {import})"#)).concat();
    let policy = Guest { imports: &imports, reason: "pinned", ..Guest::default() };
    let router = Router::builder().policy(policy.build_for(&read(release, "policy/policy.wit"))).build().await.unwrap();
    assert_eq!(router.explain(fresh(), "select 1").await.unwrap().reason, "pinned");
}
