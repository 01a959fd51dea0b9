//! The console, in headless Chromium.

use crate::support::*;

/// Runs one of the scenarios in `tests/browser/console.js`.
fn browse(scenario: &str, api: Api, policies: &[std::path::PathBuf]) {
    let mut browser = std::process::Command::new("node");
    browser
        .arg(root().join("tests/browser/console.js"))
        .args([scenario, &format!("http://127.0.0.1:{}/", api.0), TOKEN])
        .args(policies);
    assert_has(Finished::of(&mut browser, "").ok(), "the console works");
}

#[tokio::test(flavor = "multi_thread")]
async fn it_works_by_keyboard_and_shows_markup_as_text() {
    const MARKUP: &str = "<img src=x onerror=alert(1)>";
    let (folder, api) = (TempDir::new().unwrap(), Api(free_port()));
    let (file, policy) = (folder.path().join("pointsman.toml"), folder.path().join("policy.wasm"));
    let cluster = Cluster::shared(Engine::Postgres);
    let database = cluster.database("");
    let [primary, replica] = [&cluster.primary, &cluster.replicas[0]].map(|server| server.url(&database));
    let sources = format!(
        "default = 'main'
        [sources]
        main = {{ url = 'sqlite::memory:' }}
        archive = {{ url = 'sqlite::memory:', lazy = true }}
        shop = {{ url = '{primary}' }}
        readers = {{ url = '{replica}', replica_of = 'shop' }}
        [policy.maps]
        placement.file = 'placement.csv'
        broken.file = 'broken.csv'\n"
    );
    save(&folder.path().join("placement.csv"), "tenant,group\na,main\nb,shop\n");
    save(&folder.path().join("broken.csv"), format!("tenant,group\n{MARKUP},main\n{MARKUP},shop\n"));
    save(&file, sources + &api.section());
    save(
        &policy,
        Guest {
            reason: MARKUP,
            with_caller: "(return (call $source (i32.const 64) (i32.const 4)))",
            ..Guest::default()
        }
        .build(),
    );
    let router = Router::from_file(file).await.unwrap();
    let load = Load::start(1, move |_, _| {
        let router = router.clone();
        async move {
            tokio::time::sleep(Duration::from_millis(20)).await;
            run(&router, &fresh().with_caller("x"), &format!("select 1 as \"{MARKUP}\"")).await.map(drop)
        }
    });
    browse("keyboard", api, &[policy]);
    load.finish().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn it_searches_500_sources_and_fits_a_phone() {
    let (folder, api) = (TempDir::new().unwrap(), Api(free_port()));
    let long = |start: &str| format!("{start}_{}", "x".repeat(80));
    let [key, database, reason, map, column] =
        ["long_key_beside_main", "long_file", "long_reason", "long_map", "long_column"].map(long);
    let warehouse = Cluster::shared(Engine::Postgres).primary.url("warehouse");
    let tenants: String = (1..=496)
        .map(|n| format!("shop-{n:03} = {{ url = 'sqlite::memory:', tenant = 'shop-{n:03}', lazy = true }}\n"))
        .collect();
    let sources = format!(
        "default = 'main'
        [sources]
        main = {{ url = 'sqlite::memory:' }}
        {key} = {{ url = 'sqlite:{database}.db?mode=rwc' }}
        warehouse = {{ url = '{warehouse}', lazy = true }}
        copy = {{ url = 'sqlite::memory:', replica_of = 'shop-021', lazy = true }}
        {tenants}
        [policy.maps]
        {map}.file = 'broken.csv'\n"
    );
    let [file, live, shadow] = ["pointsman.toml", "live.wasm", "shadow.wasm"].map(|name| folder.path().join(name));
    save(&folder.path().join("broken.csv"), format!("tenant,group\n{key},main\n{key},main\n"));
    save(&file, sources + &api.section());
    let items = format!(r#"(data (i32.const 2048) "{key}")"#);
    let with_caller = format!("(return (call $group (i32.const 2048) (i32.const {})))", key.len());
    save(&live, Guest { reason: &reason, items: &items, with_caller: &with_caller, ..Guest::default() }.build());
    save(&shadow, Guest::named("all to main"));

    let router = Router::from_file(file).await.unwrap();
    let load = Load::start(1, move |_, _| {
        let (router, sql) = (router.clone(), format!("select 1 as {column}"));
        async move {
            tokio::time::sleep(Duration::from_millis(20)).await;
            run(&router, &fresh().with_caller("x"), &sql).await.map(drop)
        }
    });
    browse("crowded", api, &[live, shadow]);
    load.finish().await;
}
