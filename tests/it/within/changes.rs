//! Changes to a parent, and to the sources within it, while they are in use.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::*;

on_both_servers!(
    tenants_follow_each_change_to_their_parent,
    pausing_a_parent_holds_its_tenants_and_their_migrations,
    tenants_follow_a_failover_and_do_not_undo_it,
    a_source_that_is_put_within_another_is_stored,
);

/// Counts the calls for tenants.
fn counting(builder: Builder) -> (Builder, Arc<AtomicU32>) {
    let calls = Arc::<AtomicU32>::default();
    let counter = Arc::clone(&calls);
    let hook = move |source: pointsman::Direct| {
        counter.fetch_add(source.tenant().is_some().into(), Relaxed);
        async move { Ok(source.untyped().run("select 1").await.map(drop)?) }
    };
    (builder.on_open(hook), calls)
}

async fn tenants_follow_each_change_to_their_parent(engine: Engine) {
    let estate = Estate::new(engine);
    let (builder, opened) = counting(estate.builder(estate.main(3)));
    let service = Service::of(engine, builder).await;
    let (sources, worker) = (service.router.sources(), service.clone());
    let load = Load::start(6, move |task, id| {
        let (service, name) = (worker.clone(), NAMES[task as usize % 3]);
        async move {
            service.note(&of(name), id as i32).await?;
            service.who(&of(name)).await.map(|seen| assert_eq!(seen, name))
        }
    });
    for size in 1..5 {
        load.progress(30).await;
        sources.put("main", estate.main(size)).await.unwrap();
        load.progress(30).await;
        if size % 2 == 1 { sources.put("r1", estate.replica()).await } else { sources.remove("r1").await }.unwrap();
    }
    assert_eq!(opened.load(Relaxed), 2, "none of that has moved any data");
    assert_has(sources.put("main", estate.main(1).reset(false)).await.unwrap_err(), "`pool.reset = false`");

    // The catalog's tenant becomes a declared one, and then has a pool of its own.
    let own = match engine {
        Engine::Postgres => format!("{}?currentSchema={}", estate.url(), estate.schema("bolt")),
        Engine::MariaDb => estate.cluster.primary.url(&estate.schema("bolt")),
    };
    for source in [estate.tenant("bolt"), Source::new(own).tenant("bolt"), estate.tenant("bolt")] {
        sources.put("bolt", source).await.unwrap();
        load.progress(30).await;
    }
    sources.remove("bolt").await.unwrap();
    load.progress(30).await;
    let writes = load.finish().await;
    let mut stored = 0;
    for (task, schema) in [&estate.schema("acme"), &estate.schema("bolt"), estate.own_schema()].into_iter().enumerate()
    {
        let ids: Vec<usize> = estate.notes(schema).split(' ').map(|id| id.parse().unwrap()).collect();
        assert!(ids.iter().all(|id| id % 3 == task), "{schema}: {ids:?}");
        stored += ids.len() as u64;
    }
    assert_eq!(stored, writes);
}

async fn pausing_a_parent_holds_its_tenants_and_their_migrations(engine: Engine) {
    let (old, new) = (Estate::new(engine), Estate::new(engine));
    old.admin(&old.creating("cork"));
    if engine == Engine::Postgres {
        new.admin(&["acme", "bolt", "cork"].map(|key| old.creating(key)).concat());
    }
    let (builder, opened) = counting(old.builder(old.main(2)));
    let service = Service::of(engine, builder).await;
    let sources = service.router.sources();
    let pause = on_handle!(service, &of("bolt"), |db| {
        let transaction = db.begin().await.unwrap();
        let mut pause = Box::pin(sources.pause("main"));
        assert!(tokio::time::timeout(Duration::from_millis(100), &mut pause).await.is_err(), "it waits for the tenant");
        drop(transaction);
        pause
    });
    pause.await.unwrap();

    let write = |name| {
        let service = service.clone();
        tokio::spawn(async move { service.note(&of(name), 1).await })
    };
    let writes = ["acme", "bolt", "cork"].map(write);
    tokio::time::sleep(Duration::from_millis(300)).await;
    assert!(writes.iter().all(|write| !write.is_finished()) && !status(&service.router, "acme").ready);
    assert_eq!(opened.load(Relaxed), 2, "the new tenant's hook waits too");
    sources.put("main", new.main(2)).await.unwrap();
    sources.resume("main").await.unwrap();
    for (write, name) in writes.into_iter().zip(["acme", "bolt", "cork"]) {
        write.await.unwrap().unwrap();
        assert_eq!(new.notes(&old.schema(name)), "1");
    }
    assert_eq!(opened.load(Relaxed), 5, "each has been opened in its new place");
}

async fn tenants_follow_a_failover_and_do_not_undo_it(engine: Engine) {
    let cluster = Cluster::start(engine, 1);
    let (estate, address) = (Estate::on(&cluster), Forwarder::to(&[cluster.primary.port]));
    let main = Source::new(address.url(&cluster.primary, &estate.database)).acquire_timeout(Duration::from_secs(1));
    let service = Service::of(engine, estate.builder(main).source("r1", estate.replica())).await;
    until_ready(&service.router).await;
    service.note(&of("bolt"), 1).await.unwrap();
    cluster.catch_up();

    let successor = &cluster.replicas[0];
    successor.promote();
    address.lead_to(&[successor.port]);
    address.cut();
    for name in ["acme", "bolt"] {
        eventually("writes return", || async { service.note(&of(name), 2).await.is_ok() }).await;
        let sql = format!("select count(*) from {}.notes where id = 2", estate.schema(name));
        assert_eq!(successor.admin(&estate.database, &sql), "1");
    }
    // A change to a source lets it go back to a replaced primary. A tenant's must not do that for its parent.
    address.lead_to(&[cluster.primary.port]);
    address.cut();
    service.router.sources().put("acme", estate.tenant("acme").label("plan", "gold")).await.unwrap();
    for name in ["acme", "bolt"] {
        assert!(service.note(&of(name), 3).await.is_err());
    }
    assert_eq!([estate.notes(&estate.schema("acme")), estate.notes(&estate.schema("bolt"))], ["", "1"]);
}

async fn a_source_that_is_put_within_another_is_stored(engine: Engine) {
    let (estate, folder, api) = (Estate::new(engine), TempDir::new().unwrap(), Api(free_port()));
    let file = folder.path().join("pointsman.toml");
    save(&file, format!("[sources.main]\nurl = '{}'\n{}", estate.url(), api.section()));
    let router = Router::from_file(&file).await.unwrap();
    let acme = estate.tenant("acme");
    let acme = if engine == Engine::Postgres { acme.set("app.note", "${not a variable}").role("app") } else { acme };
    router.sources().put("acme", acme).await.unwrap();
    let entry = |key: &str| json!({"within": "main", "tenant": key, "schema": estate.schema(key)}).to_string();
    api.ok("POST /v1/sources/bolt/test", entry("bolt"));
    assert_has(api.call("POST /v1/sources/ghost/test", entry("ghost")).1, "does not exist");
    let listed = api.ok("PUT /v1/sources/bolt", entry("bolt"));
    assert_eq!((&listed["sources"][1]["within"], &listed["default"]), (&json!("main"), &json!("main")));
    router.close().await;

    let requests =
        NAMES.map(|name| json!({"sql": "select name from me", "tenant": (name != "nobody").then_some(name)}));
    let answers =
        Finished::of(&mut pointsman(folder.path(), "sql --jsonl"), requests.map(|line| format!("{line}\n")).concat());
    assert_eq!(Vec::from_iter(answers.lines().iter().map(|answer| answer["rows"][0][0].clone())), NAMES);
}
