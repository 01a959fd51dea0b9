//! Maps from files and queries, and `rules` that go through them.

use futures_util::StreamExt;
use pointsman::{EventKind, Map, MapStatus};

use crate::engines::*;
use crate::support::*;

fn by_map(builder: Builder) -> Builder {
    let rules = json!({ "rules": [{ "map": "placement", "by": "customer", "name": "placed" }] });
    builder.policy(Policy::builtin("rules").settings(rules))
}

fn customer(name: &str) -> Context {
    fresh().with_attribute("customer", name)
}

async fn map(router: &Router) -> MapStatus {
    router.policies().status().await.maps.remove(0)
}

async fn until_placed(router: &Router, name: &str, group: &str) {
    let is_there =
        || async { router.explain(customer(name), "select 1").await.is_ok_and(|route| route.group == group) };
    eventually("the map is in force", is_there).await;
}

async fn until_failed(router: &Router, cause: &str) {
    eventually(cause, || async { map(router).await.error.is_some_and(|error| error.contains(cause)) }).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_is_swapped_whole_and_a_bad_one_leaves_the_last_good_one() {
    let folder = TempDir::new().unwrap();
    let file = folder.path().join("placement.csv");
    let router = by_map(shop(folder.path())).map("placement", Map::file(&file)).build().await.unwrap();
    assert_has(
        message(who(&router, &customer("ann")).await, Kind::Unavailable),
        "the map \"placement\" has not loaded",
    );
    assert_eq!(who(&router, &fresh()).await.unwrap(), "main", "a query that does not consult it goes on");
    assert_eq!((map(&router).await.entries, map(&router).await.age_ms), (None, None));

    let mut events = router.subscribe();
    save(&file, "customer,group\nann,reports\nbob,main\neve,acme\n");
    assert_eq!(events.next().await.unwrap().kind, EventKind::Map);
    assert_eq!(who(&router, &customer("ann")).await.unwrap(), "reports");
    assert_eq!(router.explain(customer("nobody"), "select 1").await.unwrap().reason, "default");
    assert_eq!(kind(who(&router, &customer("eve").with_tenant("bolt")).await), Kind::Forbidden, "the guard holds");

    let load = Load::start(2, {
        let router = router.clone();
        move |_, _| {
            let router = router.clone();
            async move { who(&router, &customer("ann")).await.map(|name| assert_eq!(name, "reports")) }
        }
    });
    save(&file, "customer,group\nann,main\nbob,main\nann,main\n");
    until_failed(&router, "placement.csv: line 4: duplicate key \"ann\", which is already at line 2").await;
    assert_eq!(events.next().await.unwrap().kind, EventKind::Rejected);
    assert_has(router.metrics(), "pointsman_map_failing{map=\"placement\"} 1");
    assert_has(router.metrics(), "pointsman_map_entries{map=\"placement\"} 3");
    std::fs::write(&file, "").unwrap();
    until_failed(&router, "it is empty").await;
    std::fs::remove_file(&file).unwrap();
    until_failed(&router, "cannot be read").await;
    std::fs::File::create(&file).unwrap().set_len(129 << 20).unwrap();
    until_failed(&router, "larger than the limit of 128 MiB").await;
    assert!(map(&router).await.age_ms > Some(600));

    // As Excel saves "Unicode text".
    let text = format!(
        "\u{feff}customer\tgroup\r\nann\treports\r\nBüro\treports\r\n{}",
        String::from_iter((0..50_000).map(|n| format!("c{n}\tmain\r\n")))
    );
    save(&file, Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes)));
    router.reload().await.unwrap();
    assert_eq!(who(&router, &customer("Büro")).await.unwrap(), "reports");
    let status = map(&router).await;
    assert_eq!((status.entries, status.error), (Some(50_002), None));
    load.progress(20).await;
    load.finish().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_map_and_the_policy_change_apart_and_a_new_map_has_to_load() {
    let folder = TempDir::new().unwrap();
    let (file, csv) = (folder.path().join("pointsman.toml"), folder.path().join("placement.csv"));
    save(&file, "");
    let router = shop(folder.path()).file(&file).build().await.unwrap();
    let rules = Policy::builtin("rules").settings(json!({ "rules": [{ "map": "placement", "by": "customer" }] }));
    router.policies().upload(rules).await.unwrap();
    assert_has(message(who(&router, &customer("ann")).await, Kind::Unavailable), "is not in [policy.maps]");

    save(&file, "policy.maps.placement.file = 'placement.csv'");
    assert_has(router.reload().await.unwrap_err(), "map \"placement\"");
    assert!(router.policies().status().await.maps.is_empty());
    save(&csv, "customer,group\nann,main\n");
    router.reload().await.unwrap();
    router.policies().configure(json!({}), Rollout::Live).await.unwrap();
    save(&csv, "customer,group\nann,reports\n");
    router.reload().await.unwrap();
    router.policies().rollback().await.unwrap();
    assert_eq!(who(&router, &customer("ann")).await.unwrap(), "reports");
    assert_eq!(router.policies().status().await.versions.len(), 3);

    let mut events = router.subscribe();
    save(&file, "# cut short");
    assert_has(events.next().await.unwrap().summary, "takes `maps` off the policy");
    assert_eq!(who(&router, &customer("ann")).await.unwrap(), "reports");
}

on_every_engine! {
    async fn a_query_is_refreshed_and_a_transaction_keeps_the_map_that_it_began_with(site, handle) {
        use sqlx::Executor;
        let urls = [site.database().await, site.database().await, site.database().await];
        let sources = Router::builder().source("main", &urls[0]).source("old", &urls[1]).source("new", &urls[2]);
        let query = Map::query("main", "select id, home from placement").refresh(Duration::from_millis(100));
        let router = by_map(sources.default_source("main")).map("placement", query).build().await.unwrap();
        assert_has(message(run(&router, &customer("7"), "select 1").await, Kind::Unavailable), "a query on main");
        let change = async |sql: &str| drop(run(&router, &fresh(), sql).await.unwrap());
        change("create table placement as select 7 as id, 'old' as home").await;
        until_placed(&router, "7", "old").await;

        let db = handle(&router).with(customer("7"));
        let mut transaction = db.transaction().await.unwrap();
        transaction.execute(insert("orders", 1)).await.unwrap();
        change("update placement set home = 'new'").await;
        until_placed(&router, "7", "new").await;
        transaction.execute(insert("orders", 2)).await.unwrap();
        transaction.commit().await.unwrap();

        change("insert into placement values (7, 'old')").await;
        until_failed(&router, "row 2: duplicate key \"7\", which is already at row 1").await;
        db.execute(insert("orders", 3)).await.unwrap();
        assert_eq!([site.ids(&urls[1], "orders").await, site.ids(&urls[2], "orders").await], [vec![1, 2], vec![3]]);
        change("delete from placement where home = 'old'").await;
        eventually("the error is over", || async { map(&router).await.error.is_none() }).await;
    }

    async fn a_query_that_is_no_map_is_refused_and_costs_its_source_nothing(site, _handle) {
        let source = Source::new(site.database().await).max_connections(1);
        let long = format!("select 'a', 'b' union all select 'c', '{}'", "x".repeat(1025));
        for (sql, cause) in [("select 1, 2, 3", "two columns"), ("select 'a', null", "row 1: \"a\" has no value"), (&long, "row 2: a key or a value is longer")] {
            let router = Router::builder().source("main", source.clone()).map("m", Map::query("main", sql)).build().await.unwrap();
            assert_has(map(&router).await.error.unwrap(), cause);
            assert_eq!(value(&router, &fresh(), "select 7").await, 7);
        }
    }
}

#[test]
fn a_map_of_too_many_entries_is_refused_at_its_line() {
    let text = String::from_iter((0..2_000_002).map(|n| format!("{n},{}\n", if n == 0 { "group" } else { "a" })));
    assert_eq!(
        pointsman::internals::read_map(&text).unwrap_err(),
        "line 2000002: the map has more than the limit of 2 million entries"
    );
}

#[test]
fn the_command_line_checks_maps_and_a_case_can_give_its_own() {
    let folder = TempDir::new().unwrap();
    let write = |name: &str, text: &str| save(&folder.path().join(name), text);
    write(
        "pointsman.toml",
        "default = 'main'
        sources = { main.url = 'sqlite::memory:', s1.url = 'sqlite::memory:' }
        [policy]
        module = 'builtin:rules'
        settings.rules = [{ map = 'placement', by = 'tenant' }, { map = 'plans', by = 'plan' }]
        maps.placement.file = 'placement.csv'
        maps.plans = { source = 'main', query = \"select 'gold', 's1'\", refresh = '1h' }",
    );
    write("placement.csv", "tenant;shard\nacme;s1\nacme;s1\n");
    let checked = cli(folder.path(), "check");
    assert_eq!(checked.status, 2);
    assert_has(checked.err, "placement.csv: line 3: duplicate key \"acme\"");
    write("placement.csv", "tenant;shard\nacme;s1\nbolt;s9\n");
    let checked = cli(folder.path(), "check --connect");
    assert_has(&checked.err, "rules[0] can get \"s9\" from the map \"placement\", which is not a source");
    assert_has(checked.ok(), "placement.csv, 2 keys\nMap plans: a query on main, 1 key");
    assert_eq!(
        Finished::of(&mut pointsman(folder.path(), "sql --jsonl --attr plan=gold"), r#"{"sql": "select 1"}"#).lines()
            [0]["source"],
        "s1"
    );

    std::fs::copy(root().join("host/builtins/rules.wasm"), folder.path().join("policy.wasm")).unwrap();
    let cases = [
        json!({ "sql": "select 1", "tenant": "acme", "maps": { "placement": { "acme": "main" } }, "expect": { "source": "main" } }),
        json!({ "sql": "select 1", "tenant": "acme", "expect": { "source": "s1" } }),
        json!({ "sql": "select 1", "attrs": { "plan": 1 }, "expect": { "error": { "kind": "unavailable", "message": "its own `maps`" } } }),
        json!({ "transaction": [{ "sql": "delete from t", "expect": { "source": "s1" } }], "attrs": { "plan": 1 }, "maps": { "plans": { "1": "s1" } } }),
    ];
    write("cases.jsonl", &cases.map(|case| case.to_string()).join("\n"));
    assert_has(cli(folder.path(), "policy test").ok(), "4 passed");

    for (entry, cause) in [
        ("{ file = 'a.csv', source = 'main' }", "pointsman.toml:2:17: policy.maps.m: give either a `file`"),
        ("{ source = 'mian', query = 'select 1, 2' }", "no source is called that; did you mean \"main\"?"),
        ("{ flie = 'a.csv' }", "unknown key \"flie\""),
    ] {
        write("pointsman.toml", &format!("sources.main.url = 'sqlite::memory:'\npolicy.maps.m = {entry}"));
        assert_has(cli(folder.path(), "check").err, cause);
    }
}
