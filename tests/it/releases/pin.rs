//! Makes the fixtures of a release with the code that is checked out.

use std::path::Path;

use pointsman_tests::servers::program;

use crate::languages::{new_policy, turn_at_cargo};
use crate::support::*;

const CONFIGURATION: &str = r#"default = "main"
state_dir = "state"

[sources]
main.url = "sqlite::memory:"
audit.url = "sqlite::memory:"
reports.url = "sqlite::memory:"
old.url = "sqlite::memory:"
"#;

pub(super) async fn make(release: &Path) {
    std::fs::create_dir(release).expect("a release is pinned once");
    save(&release.join("pointsman.toml"), CONFIGURATION);
    save(
        &release.join("surface.txt"),
        String::from_iter(super::surface::list().await.iter().map(|line| line.clone() + "\n")),
    );
    built_policy(&release.join("policy"));
    state_folder(release).await;
    fleet_store(release).await;
    session_token(release).await;
}

/// The host that makes the stores, and later opens them. A stored change is tied to the entry that
/// it replaces, so one source is in the file and one in code.
pub(super) fn host(release: &Path, folder: &Path) -> Builder {
    std::fs::copy(release.join("pointsman.toml"), folder.join("pointsman.toml")).unwrap();
    Router::builder().file(folder.join("pointsman.toml")).source("coded", "sqlite::memory:")
}

/// One change of each kind that is stored.
pub(super) async fn change(release: &Path, router: Router) {
    let (sources, policies) = (router.sources(), router.policies());
    let vault = Source::new("sqlite:vault.db?mode=rwc");
    sources.put("vault", vault.clone().on_connect("pragma cache_size = 77").label("zone", "a")).await.unwrap();
    sources.put("vault_copy", vault.replica_of("vault")).await.unwrap();
    sources.put("reports", Source::new("sqlite::memory:").max_connections(3)).await.unwrap();
    sources.put("coded", Source::new("sqlite::memory:").max_connections(4)).await.unwrap();
    sources.remove("old").await.unwrap();
    sources.set_default("reports").await.unwrap();
    policies.upload(std::fs::read(release.join("policy/policy.wasm")).unwrap()).await.unwrap();
    policies.configure(json!({"audit": "vault"}), Rollout::Live).await.unwrap();
    router.close().await;
}

fn built_policy(pinned: &Path) {
    let _turn = turn_at_cargo();
    let folder = new_policy("rust");
    cli(folder.path(), "policy build").ok();
    std::fs::create_dir(pinned).unwrap();
    for file in ["policy.wasm", "cases.jsonl", "pointsman.toml", "wit/policy.wit"] {
        std::fs::copy(folder.path().join(file), pinned.join(file.trim_start_matches("wit/"))).unwrap();
    }
}

async fn state_folder(release: &Path) {
    let folder = TempDir::new().unwrap();
    change(release, host(release, folder.path()).build().await.unwrap()).await;
    std::fs::create_dir(release.join("state")).unwrap();
    std::fs::copy(folder.path().join("state/state.db"), release.join("state/state.db")).unwrap();
}

async fn fleet_store(release: &Path) {
    let (cluster, folder) = (Cluster::shared(Engine::Postgres), TempDir::new().unwrap());
    let url = cluster.primary.url(&cluster.database(""));
    change(release, host(release, folder.path()).source("store", &url).fleet("store").build().await.unwrap()).await;
    let mut dump = std::process::Command::new(program("pg_dump"));
    let dump = Finished::of(dump.args(["--inserts", "--no-owner", "--no-privileges", &url]), "").ok();
    // Without comments, and without the commands that only psql knows.
    let statements = dump.lines().filter(|line| !line.is_empty() && !line.starts_with(['-', '\\']));
    save(&release.join("fleet.sql"), String::from_iter(statements.map(|line| format!("{line}\n"))));
}

async fn session_token(release: &Path) {
    let cluster = Cluster::shared(Engine::Postgres);
    let (router, session) = (cluster.builder(&cluster.database("")).build().await.unwrap(), Session::new());
    run(&router, &Context::new().with_session(session.clone()), "create table t (n int)").await.unwrap();
    save(&release.join("session-token.txt"), router.save_session(&session).await + "\n");
}
