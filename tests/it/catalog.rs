//! Sources that are looked up by key.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use pointsman::Catalog;

use crate::support::*;

on_both_servers!(
    only_a_column_after_the_url_or_with_that_name_is_the_login,
    rows_are_looked_up_by_a_bound_key_and_followed,
    callers_that_race_open_one_pool,
    only_a_row_with_no_url_uses_the_template,
    a_tenant_whose_row_cannot_be_used_leaves_its_old_database,
);

async fn rows_are_looked_up_by_a_bound_key_and_followed(engine: Engine) {
    let cluster = Cluster::shared(engine);
    let main = cluster.database("create table tenants (name varchar(40), url text, username text, password text)");
    let [one, two] = [(); 2].map(|()| cluster.database(""));
    let admin = |sql: &str| cluster.primary.admin(&main, sql);
    let url = |database| cluster.primary.url_for("nobody", "wrong", database);
    admin(&format!(
        "insert into tenants values ('acme', '{}', 'app', '{PASSWORD}'), ('{two}', null, 'app', '{PASSWORD}')",
        url(&one)
    ));
    let catalog = Catalog::query("main", "select url, username, password from tenants where name = $1")
        .with_template(url("{key}"));
    let router = Router::builder()
        .source("main", cluster.primary.url(&main))
        .catalog(catalog.list("select name from tenants order by name"))
        .build()
        .await
        .unwrap();
    let current = if engine == Engine::Postgres { "select current_database()" } else { "select database()" };
    let database = async |tenant: &str| {
        Ok::<_, sqlx::Error>(run(&router, &Context::tenant(tenant), current).await?.rows[0][0].clone())
    };

    let visited = router
        .sources()
        .for_each(async |source| Ok(source.untyped().run(current).await?.rows[0][0].clone()))
        .await
        .unwrap();
    let visited: Vec<_> = visited.into_iter().map(|(key, database)| (key, database.unwrap())).collect();
    assert_eq!(visited, [("main".to_owned(), json!(main)), ("acme".to_owned(), json!(one)), (two.clone(), json!(two))]);
    for stranger in ["ACME", "acme ", "' or '1' = '1", "acme'; drop table tenants; --", "a\0b", "late"] {
        assert_eq!(kind(database(stranger).await), Kind::UnknownKey, "{stranger}");
    }
    assert_eq!(kind(run(&router, &Context::tenant(&two).with_hint("acme"), current).await), Kind::Forbidden);

    admin(&format!(
        "update tenants set url = '{}' where name = 'acme'; update tenants set name = 'late', url = '{0}' where url is null",
        url(&two)
    ));
    eventually("the changed row is noticed", || async { database("acme").await.unwrap() == two }).await;
    eventually("the new row is noticed", || async { database("late").await.is_ok() }).await;
    admin("delete from tenants");
    eventually("the deleted row is noticed", || async { database("acme").await.is_err() }).await;
    eventually("their connections close", || async {
        cluster.primary.connections(&one) + cluster.primary.connections(&two) == 0
    })
    .await;
}

async fn callers_that_race_open_one_pool(engine: Engine) {
    let cluster = Cluster::shared(engine);
    let database = cluster.database("");
    let (url, asked, opened) =
        (cluster.primary.url(&database), Arc::new(AtomicUsize::new(0)), Arc::new(AtomicUsize::new(0)));
    let (asks, opens) = (Arc::clone(&asked), Arc::clone(&opened));
    let catalog = Catalog::resolver(move |key| {
        asks.fetch_add(1, SeqCst);
        std::future::ready(Ok((key == "acme").then(|| Source::new(&url).max_connections(3))))
    });
    let router = Router::builder().catalog(catalog).on_open(move |source| {
        opens.fetch_add(1, SeqCst);
        async move { Ok(source.untyped().run("create table migrated (n int)").await.map(drop)?) }
    });
    let router = router.build().await.unwrap();
    let callers = (0..500).map(|_| {
        let router = router.clone();
        tokio::spawn(async move { run(&router, &Context::tenant("acme"), "select * from migrated").await.unwrap() })
    });
    futures_util::future::try_join_all(callers).await.unwrap();
    assert_eq!((asked.load(SeqCst), opened.load(SeqCst)), (1, 1));
    assert!(cluster.primary.connections(&database) <= 3);

    for _ in 0..50 {
        assert_eq!(kind(run(&router, &Context::tenant("nobody"), "select 1").await), Kind::UnknownKey);
    }
    assert!(asked.load(SeqCst) < 10, "an unknown key is remembered");
}

#[tokio::test(flavor = "multi_thread")]
async fn tenants_wait_for_the_budget_and_never_exceed_it() {
    let cluster = Cluster::shared(Engine::Postgres);
    // The server enforces the budget too, with room for backends that have yet to notice a close.
    cluster.primary.admin("postgres", &format!("create role budgeted login password '{PASSWORD}' connection limit 8"));
    let databases: Vec<String> = (0..12).map(|_| cluster.database("")).collect();
    let template =
        Source::new(cluster.primary.url_for("budgeted", PASSWORD, "{key}")).idle_timeout(Duration::from_millis(500));
    let router = Router::builder().catalog(Catalog::template(template).max_connections(4)).build().await.unwrap();
    let worker = router.clone();
    let load = Load::start(48, move |_, call| {
        let (router, name) = (worker.clone(), databases[(call * 7 / 3) as usize % 12].clone());
        async move {
            assert_eq!(value(&router, &Context::tenant(&name), "select current_database()").await, name);
            assert!(router.sources().list().iter().map(|source| source.connections).sum::<usize>() <= 6);
            Ok(())
        }
    });
    load.progress(300).await;
    load.finish().await;
    assert!(!cluster.primary.process.log().contains("too many connections"));
    eventually("idle sources close", || async { router.sources().list().is_empty() }).await;
    assert_eq!(kind(run(&router, &Context::tenant("db_none"), "select 1").await), Kind::UnknownKey);
    assert_eq!(kind(run(&router, &Context::tenant("d".repeat(64)), "select 1").await), Kind::Forbidden);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_busy_tenant_on_a_spent_budget_neither_connects_for_each_query_nor_starves_another() {
    let cluster = Cluster::shared(Engine::Postgres);
    let (busy, quiet) = (cluster.database(""), cluster.database(""));
    let catalog = Catalog::template(cluster.primary.url("{key}")).max_connections(2);
    let router = Router::builder().catalog(catalog).build().await.unwrap();
    // With this held, the busy tenant's pool has room for a connection that the budget has not.
    let _held = router.postgres().with(Context::tenant(&quiet)).acquire().await.unwrap();
    let backends = Arc::new(std::sync::Mutex::new(std::collections::HashSet::new()));
    let (worker, seen) = (router.clone(), Arc::clone(&backends));
    let load = Load::start(8, move |_, _| {
        let (router, seen, context) = (worker.clone(), Arc::clone(&seen), Context::tenant(&busy));
        async move {
            let backend = value(&router, &context, "select pg_backend_pid()").await;
            seen.lock().unwrap().insert(backend.as_u64());
            Ok(())
        }
    });
    load.progress(300).await;
    assert_eq!(value(&router, &Context::tenant(&quiet), "select current_database()").await, quiet);
    let (calls, opened) = (load.finish().await, backends.lock().unwrap().len() as u64);
    assert!(opened < calls / 2, "{opened} connections for {calls} queries");
}

#[tokio::test]
async fn a_key_cannot_reshape_a_template_or_reach_a_declared_source() {
    let folder = TempDir::new().unwrap();
    let template = format!("sqlite:{}/{{key}}.db?mode=rwc", folder.path().display());
    let router = signed_on_open()
        .source("shop", template.replace("{key}", "secret"))
        .catalog(Catalog::template(&template))
        .build()
        .await
        .unwrap();
    for key in ["../x", "a/b", "a?mode=ro", "a#b", "a%2Fb", ".", "a b", "a\\b", "x@y", "-a", "secret"] {
        assert_eq!(kind(who(&router, &Context::tenant(key)).await), Kind::Forbidden, "{key}");
    }
    assert_eq!(folder.path().read_dir().unwrap().count(), 1);

    let shared = signed_on_open().catalog(Catalog::template(&template).shared(true)).build().await.unwrap();
    assert_eq!(who(&shared, &Context::tenant("acme").with_hint("shard1")).await.unwrap(), "shard1");
    assert_eq!(kind(who(&shared, &Context::tenant("shard1")).await), Kind::Forbidden);
}

#[tokio::test]
async fn an_open_source_outlasts_a_resolver_that_fails() {
    let calls = Arc::new(AtomicUsize::new(0));
    let catalog = Catalog::resolver(move |_| {
        std::future::ready(if calls.fetch_add(1, SeqCst) == 0 {
            Ok(Some("sqlite::memory:".into()))
        } else {
            Err("the vault is sealed".into())
        })
    });
    let router = signed_on_open().catalog(catalog.refresh(Duration::ZERO)).build().await.unwrap();
    for _ in 0..3 {
        assert_eq!(who(&router, &Context::tenant("acme")).await.unwrap(), "acme");
    }
    assert_has(
        who(&router, &Context::tenant("bolt")).await.unwrap_err(),
        "unavailable: the catalog cannot look up \"bolt\": the vault is sealed",
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_paused_tenant_waits_whatever_its_row_says_and_resumes_on_the_latest() {
    let folder = TempDir::new().unwrap();
    let file = |name: &str| Source::new(format!("sqlite:{}/{name}.db?mode=rwc", folder.path().display()));
    let row = Arc::new(std::sync::Mutex::new(file("old")));
    let read = Arc::clone(&row);
    let catalog = Catalog::resolver(move |_| std::future::ready(Ok(Some(read.lock().unwrap().clone()))));
    let router = Router::builder().catalog(catalog.refresh(Duration::ZERO)).build().await.unwrap();
    router.sources().pause("acme").await.unwrap();
    *row.lock().unwrap() = file("no/such/folder");
    let waiting = tokio::spawn(router.sqlite().with(Context::tenant("acme")).begin());
    tokio::time::sleep(Duration::from_millis(300)).await;
    assert!(!waiting.is_finished());
    *row.lock().unwrap() = file("new");
    router.sources().resume("acme").await.unwrap();
    let file: String = sqlx::query_scalar("select file from pragma_database_list")
        .fetch_one(&mut *waiting.await.unwrap().unwrap())
        .await
        .unwrap();
    assert!(file.ends_with("new.db"));
}

#[tokio::test]
async fn only_a_sqlite_row_with_no_url_uses_the_template() {
    rows_use_the_template("sqlite::memory:", &[]).await;
}

async fn only_a_row_with_no_url_uses_the_template(engine: Engine) {
    let cluster = Cluster::shared(engine);
    let typed: &[&str] = match engine {
        Engine::Postgres => &["200::int2", "-200::int8", "123456789::numeric", "'acme'::char(9)", "'acme'::name"],
        Engine::MariaDb => &["cast(200 as unsigned)", "-200", "cast(123456789 as decimal)"],
    };
    rows_use_the_template(&cluster.primary.url(&cluster.database("")), typed).await;
}

/// `main` is the URL of the catalog's source. `typed` has more ways to say that the tenant exists.
async fn rows_use_the_template(main: &str, typed: &[&str]) {
    let folder = TempDir::new().unwrap();
    let template = format!("sqlite:{}/{{key}}.db?mode=rwc", folder.path().display());
    let host = async |query: String| {
        let catalog = Catalog::query("main", query).with_template(&template);
        signed_on_open().source("main", main).catalog(catalog).build().await.unwrap()
    };
    for (columns, is_templated) in [
        ("true", true),
        ("1 as one, null as username", true),
        ("null as url", true),
        ("'' as url", true),
        ("1", true),
        ("'acme' as name", true),
        ("'other.db' as url", false),
        ("'acme' as url", false),
        ("'other' as database_name", false),
    ]
    .into_iter()
    .chain(typed.iter().map(|&columns| (columns, true)))
    {
        let router = host(format!("select {columns} from (select 'acme' as name) tenants where name = $1")).await;
        match who(&router, &Context::tenant("acme")).await {
            Ok(name) => assert!(is_templated && name == "acme", "{columns}"),
            Err(error) => assert!(!is_templated && error.to_string().contains("must start with its engine"), "{error}"),
        }
    }
    for query in ["select 1 from @", "select count(*) from @", "select exists (select 1 from @)"] {
        let router = host(query.replace('@', "(select 'acme' as name) tenants where name = $1")).await;
        assert_eq!(who(&router, &Context::tenant("acme")).await.unwrap(), "acme");
        assert_eq!(kind(who(&router, &Context::tenant("stranger")).await), Kind::UnknownKey, "{query}");
    }
}

async fn only_a_column_after_the_url_or_with_that_name_is_the_login(engine: Engine) {
    let cluster = Cluster::shared(engine);
    let (main, own) = (cluster.database(""), cluster.database("create table me as select 'acme' as name"));
    let (url, stranger) = (cluster.primary.url(&own), cluster.primary.url_for("stranger", "wrong", &own));
    for columns in [
        format!("name, '{url}' as url"),
        format!("name, 'eu' as region, '{url}' as URL"),
        format!("'{stranger}' as url, 'app' as login, '{PASSWORD}' as secret"),
        format!("'{PASSWORD}' as password, '{stranger}' as url, 'app' as username"),
    ] {
        let query = format!("select {columns} from (select 'acme' as name) tenants where name = $1");
        let host = Router::builder().source("main", cluster.primary.url(&main)).catalog(Catalog::query("main", query));
        assert_eq!(value(&host.build().await.unwrap(), &Context::tenant("acme"), "select name from me").await, "acme");
    }
}

async fn a_tenant_whose_row_cannot_be_used_leaves_its_old_database(engine: Engine) {
    let cluster = Cluster::shared(engine);
    let (main, old) =
        (cluster.database("create table tenants (name text, url text)"), cluster.database("create table t (n int)"));
    let url = cluster.primary.url(&old);
    let catalog = Catalog::query("main", "select url from tenants where name = $1").refresh(Duration::ZERO);
    let router = Router::builder().source("main", cluster.primary.url(&main)).catalog(catalog).build().await.unwrap();
    let write_with = async |row: &str| {
        cluster.primary.admin(&main, &format!("delete from tenants; insert into tenants values ('acme', {row})"));
        execute(&router, engine, &Context::tenant("acme"), "insert into t values (1)").await
    };
    let unusable =
        [format!("'{url}?sslmode=sometimes'"), "'oracle://db/x'".into(), "'postgres://a,,b/x'".into(), "null".into()];
    for row in &unusable {
        write_with(&format!("'{url}'")).await.unwrap();
        assert_eq!(kind(write_with(row).await), Kind::Unavailable, "{row}");
    }
    assert_eq!(cluster.primary.admin(&old, "select count(*) from t"), unusable.len().to_string());
}
