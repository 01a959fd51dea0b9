//! The console, in headless Chromium.

use crate::support::*;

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
    let mut browser = std::process::Command::new("node");
    browser
        .arg(root().join("tests/browser/console.js"))
        .args([&format!("http://127.0.0.1:{}/", api.0), TOKEN])
        .arg(policy);
    assert_has(Finished::of(&mut browser, "").ok(), "the console works");
    load.finish().await;
}
