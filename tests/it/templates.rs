//! Wherever a key lands in a catalog's URL, two keys never reach one place.

use pointsman::Catalog;
use pointsman_tests::servers::Yard;

use crate::support::*;

/// A PostgreSQL database in which each of these schemas has a table `me` with its name.
fn schemas(names: &[&str]) -> (&'static Cluster, String) {
    let schema = |name: &&str| {
        format!(r#"create schema if not exists "{name}"; create table "{name}".me as select '{name}'::text as name;"#)
    };
    let cluster = Cluster::shared(Engine::Postgres);
    (cluster, cluster.database(&String::from_iter(names.iter().map(schema))))
}

async fn host(declared: Source, template: impl Into<Source>) -> Router {
    Router::builder().source("shop", declared).catalog(Catalog::template(template)).build().await.unwrap()
}

/// What `sql` gives for this tenant, or the kind of the refusal.
async fn answer(router: &Router, key: &str, sql: &str) -> Result<String, Kind> {
    match run(router, &Context::tenant(key), sql).await {
        Ok(outcome) => Ok(outcome.rows[0][0].as_str().unwrap().to_owned()),
        refused => Err(kind(refused)),
    }
}

async fn reached(router: &Router, key: &str) -> Result<String, Kind> {
    answer(router, key, "select name from me").await
}

#[tokio::test(flavor = "multi_thread")]
async fn no_two_keys_reach_one_schema_of_the_default_source_s_database() {
    let longest = "k".repeat(63);
    let (cluster, database) = schemas(&["public", "acme", "Bolt", &longest]);
    let url = cluster.primary.url(&database);
    for (parameter, is_quoted) in [
        ("currentSchema={key}", false),
        ("currentSchema={key},public", false),
        ("options=-c%20search_path%3D{key}", false),
        ("options=-cwork_mem=8MB%20--Search-Path={key},%5C%20public", false),
        ("options[search_path]={key}", false),
        ("currentSchema=%22{key}%22,public", true),
    ] {
        let router = host(Source::new(&url), format!("{url}?{parameter}")).await;
        let no_such = if is_quoted { Kind::UnknownKey } else { Kind::Forbidden };
        for (key, wanted) in [
            ("ACME", Err(no_such)),
            ("acme", Ok("acme")),
            ("Bolt", if is_quoted { Ok("Bolt") } else { Err(no_such) }),
            (&longest, Ok(&longest)),
            (&format!("{longest}x"), Err(Kind::Forbidden)),
            ("ghost", Err(Kind::UnknownKey)),
            ("public", Err(Kind::Forbidden)),
            ("pg_temp", Err(Kind::Forbidden)),
            ("information_schema", Err(Kind::Forbidden)),
        ] {
            assert_eq!(reached(&router, key).await, wanted.map(str::to_owned), "{key} in {parameter}");
        }
        let write =
            async |key| execute(&router, Engine::Postgres, &Context::tenant(key), "update me set name = name").await;
        assert_eq!((write("acme").await.is_ok(), kind(write("ACME").await)), (true, no_such));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_reaches_no_schema_that_a_declared_source_or_another_key_has() {
    let (cluster, database) = schemas(&["public", "acme", "acme_old", "ours"]);
    let url = cluster.primary.url(&database);
    let template = format!("{url}?currentSchema={{key}}");
    for declared in [
        Source::new(format!("{url}?currentSchema=OURS")),
        Source::new(&url).on_connect("set search_path = ours"),
        Source::new(url.replace("127.0.0.1", "localhost")).on_connect("set search_path = ours").lazy(true),
    ] {
        let router = host(declared, &template).await;
        assert_eq!(
            (reached(&router, "ours").await, reached(&router, "acme").await),
            (Err(Kind::Forbidden), Ok("acme".into()))
        );
    }
    let router = host(Source::new(&url), format!("{template},{{key}}_old")).await;
    assert_eq!(
        (reached(&router, "acme_old").await, reached(&router, "acme").await),
        (Err(Kind::Forbidden), Ok("acme".into()))
    );
    let router = host(Source::new(&url), Source::new(&template).on_connect("set search_path = ours")).await;
    assert_eq!(reached(&router, "acme").await, Err(Kind::Forbidden));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hook_may_create_a_tenant_s_schema_and_never_migrates_the_next_one_instead() {
    let (cluster, database) = schemas(&[]);
    let template = format!("{}?currentSchema={{key}},public", cluster.primary.url(&database));
    let builder = Router::builder().catalog(Catalog::template(template)).on_open(async |source| {
        if source.key() == "acme" {
            source.untyped().run("create schema if not exists acme").await?;
        }
        Ok(source
            .untyped()
            .run("create table if not exists me as select current_schema::text as name")
            .await
            .map(drop)?)
    });
    let router = builder.build().await.unwrap();
    assert_eq!(
        (reached(&router, "ghost").await, reached(&router, "acme").await),
        (Err(Kind::Unavailable), Ok("acme".into()))
    );
    assert_eq!(cluster.primary.admin(&database, "select schemaname from pg_tables where tablename = 'me'"), "acme");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_login_a_role_or_a_setting_can_set_keys_apart() {
    let (cluster, database) = schemas(&[]);
    let (server, longest) = (&cluster.primary, "r".repeat(63));
    for role in ["by_key", &longest] {
        server.admin(&database, &format!("create role {role} login password '{PASSWORD}'; grant {role} to app"));
    }
    let url = server.url(&database);
    for template in [server.url_for("{key}", PASSWORD, &database), format!("{url}?options=-c%20role={{key}}")] {
        let router = host(Source::new(&url), &template).await;
        let role = async |key: &str| answer(&router, key, "select current_user").await;
        assert_eq!((role("by_key").await, role(&longest).await), (Ok("by_key".into()), Ok(longest.clone())));
        assert_eq!(
            (role(&format!("{longest}x")).await, role("app").await),
            (Err(Kind::Forbidden), Err(Kind::Forbidden))
        );
        assert!(role("BY_KEY").await.is_err());
    }
    // PostgreSQL takes the role `none` for no role at all.
    let router = host(Source::new("sqlite::memory:"), format!("{url}?options=-c%20role={{key}}")).await;
    assert_eq!(answer(&router, "none", "select current_user").await, Err(Kind::Forbidden));

    let setting = |value: &str| format!("{url}?options=-c%20app.tenant={value}");
    for declared in [Source::new(setting("ours")), Source::new(&url).on_connect("set app.tenant = 'ours'")] {
        let router = host(declared, setting("{key}")).await;
        let tenant = async |key| answer(&router, key, "show app.tenant").await;
        assert_eq!((tenant("Acme").await, tenant("ours").await), (Ok("Acme".into()), Err(Kind::Forbidden)));
    }
    let router = host(Source::new(&url), Source::new(setting("{key}")).on_connect("set app.tenant = 'acme'")).await;
    assert_eq!(answer(&router, "bolt", "show app.tenant").await, Err(Kind::Forbidden));

    // The default search path starts with the login's own schema.
    let declared = Source::new(format!("{url}?currentSchema=by_key"));
    let router = host(declared, server.url_for("{key}", PASSWORD, &database)).await;
    assert_eq!(answer(&router, "by_key", "select current_user").await, Err(Kind::Forbidden));
}

#[tokio::test(flavor = "multi_thread")]
async fn mariadb_is_asked_whether_its_names_ignore_case() {
    let folding = Cluster::start_in(Yard::new(), Engine::MariaDb, 0, &["--lower-case-table-names=1".into()]);
    for (cluster, upper) in [(&folding, Err(Kind::Forbidden)), (Cluster::shared(Engine::MariaDb), Ok("db_ACME".into()))]
    {
        let server = &cluster.primary;
        for name in ["acme", "ACME", "Main", "main"] {
            server.admin("mysql", &format!("create database if not exists db_{name}"));
        }
        for declared in [server.url("db_Main"), server.url("db_Main").replace("127.0.0.1", "localhost")] {
            let router = host(Source::new(declared), server.url("db_{key}")).await;
            let database = async |key| answer(&router, key, "select database()").await;
            assert_eq!((database("ACME").await, database("acme").await), (upper.clone(), Ok("db_acme".into())));
            assert_eq!(database("Main").await, Err(Kind::Forbidden));
            assert_eq!(database("main").await, upper.clone().map(|_| "db_main".into()));
            assert_eq!(database("MAIN").await, Err(upper.clone().err().unwrap_or(Kind::UnknownKey)));
            let typed = execute(&router, Engine::MariaDb, &Context::tenant("ACME"), "select 1").await;
            assert_eq!(typed.is_ok(), upper.is_ok());
        }
    }

    // The anonymous account takes every login that has no account of its own.
    folding.primary.admin("mysql", "create user ''@'%'; grant select on db_acme.* to ''@'%'");
    let router = host(Source::new("sqlite::memory:"), folding.primary.url_for("{key}", "", "db_acme")).await;
    assert_eq!(answer(&router, "anyone", "select database()").await, Err(Kind::Forbidden));
}

#[tokio::test(flavor = "multi_thread")]
async fn use_in_on_connect_brings_no_two_sources_to_one_database() {
    let cluster = Cluster::shared(Engine::MariaDb);
    let [main, used, acme] = [(); 3].map(|()| cluster.database(""));
    let (declared, template) = (Source::new(cluster.primary.url(&main)), Source::new(cluster.primary.url("{key}")));
    let router = host(declared.clone().on_connect(format!("use {used}")), template.clone()).await;
    let database = async |key| answer(&router, key, "select database()").await;
    assert_eq!((database(&used).await, database(&acme).await), (Err(Kind::Forbidden), Ok(acme.clone())));

    let router = host(declared, template.on_connect(format!("use {used}"))).await;
    assert_eq!(answer(&router, &acme, "select database()").await, Err(Kind::Forbidden));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_open_key_is_refused_once_a_declared_source_has_its_data() {
    let folder = TempDir::new().unwrap();
    let (postgres, database) = schemas(&["acme", "bolt"]);
    let in_database = |engine| {
        let cluster = Cluster::shared(engine);
        (cluster.primary.url("{key}"), [(); 2].map(|()| cluster.database("")))
    };
    for (template, [taken, kept]) in [
        (format!("{}?currentSchema={{key}}", postgres.primary.url(&database)), ["acme", "bolt"].map(String::from)),
        (format!("sqlite:{}/{{key}}.db?mode=rwc", folder.path().display()), ["acme", "bolt"].map(String::from)),
        in_database(Engine::Postgres),
        in_database(Engine::MariaDb),
    ] {
        let rows = Catalog::query("shop", "select 1 where $1 <> ''").with_template(&template);
        for catalog in [Catalog::template(&template), rows] {
            let router = Router::builder().source("shop", "sqlite::memory:").catalog(catalog).build().await.unwrap();
            let both =
                async || [answer(&router, &taken, "select 'a'").await, answer(&router, &kept, "select 'a'").await];
            assert_eq!(both().await, [Ok("a".into()), Ok("a".into())]);
            let url = template.replace("{key}", &taken).replace("127.0.0.1", "localhost");
            router.sources().put("big", Source::new(url).tenant("big")).await.unwrap();
            assert_eq!(both().await, [Err(Kind::Forbidden), Ok("a".into())], "{template}");
        }
    }
}

on_both_servers!(two_names_of_one_server_are_found_out);
async fn two_names_of_one_server_are_found_out(engine: Engine) {
    let cluster = Cluster::shared(engine);
    let url = cluster.primary.url(&cluster.database(""));
    let by_host = url.replace("127.0.0.1", "{key}");
    let router = host(Source::new("sqlite::memory:"), &by_host).await;
    assert_eq!(answer(&router, "localhost", "select 'here'").await, Ok("here".into()));
    // 127.0.0.1 as one number, and in hexadecimal.
    for key in ["LOCALHOST", "2130706433", "0x7f000001"] {
        assert_eq!(answer(&router, key, "select 'here'").await, Err(Kind::Forbidden), "{key}");
    }
    let router = host(Source::new(&url), &by_host).await;
    assert_eq!(answer(&router, "localhost", "select 'here'").await, Err(Kind::Forbidden));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_that_one_key_has_reached_is_refused_to_a_second() {
    let (cluster, database) = schemas(&["public"]);
    // As with a gateway that ignores the setting by which it should pick a server.
    let template = format!("{}?options=-c%20lock_timeout={{key}}", cluster.primary.url(&database));
    let router = host(Source::new("sqlite::memory:"), template).await;
    assert_eq!(
        (reached(&router, "1000").await, reached(&router, "2000").await),
        (Ok("public".into()), Err(Kind::Forbidden))
    );
}

#[tokio::test]
async fn no_two_keys_reach_one_sqlite_file() {
    let folder = TempDir::new().unwrap();
    let url = |name: &str| format!("sqlite:{}/{name}?mode=rwc", folder.path().display());
    // As on a file system that ignores case.
    std::os::unix::fs::symlink("acme", folder.path().join("ACME")).unwrap();
    std::os::unix::fs::symlink(".", folder.path().join("here")).unwrap();
    let builder = signed_on_open().source("shop", url("here/ours")).catalog(Catalog::template(url("{key}")));
    let router = builder.build().await.unwrap();
    assert_eq!(
        (reached(&router, "acme").await, reached(&router, "Bolt").await),
        (Ok("acme".into()), Ok("Bolt".into()))
    );
    for key in ["ACME", "ours", "acme-journal", "acme-wal"] {
        assert_eq!(reached(&router, key).await, Err(Kind::Forbidden), "{key}");
    }
}

#[test]
fn check_refuses_a_template_whose_key_makes_no_difference_and_explain_a_key_that_could_meet_another() {
    let folder = TempDir::new().unwrap();
    let with = |catalog: &str, command: &str| {
        save(
            &folder.path().join("pointsman.toml"),
            format!("sources.main.url = 'postgres://db/shop'\n[catalog]\n{catalog}"),
        );
        cli(folder.path(), command)
    };
    for catalog in [
        "url_template = 'postgres://db/shop?application_name={key}'",
        "url_template = 'postgres://db/shop?tenant={key}'",
        "url_template = 'postgres://db/app_{key}?dbname=shop'",
        "url_template = 'postgres://{key}@db/shop'\nusername = 'app'",
    ] {
        assert_has(with(catalog, "check").err, "all keys would share one database");
    }
    for (path, is_shared) in [("public,{key}", true), ("{key},public", false)] {
        let checked = with(&format!("url_template = 'postgres://db/shop?currentSchema={path}'"), "check --json");
        assert_eq!(checked.ok().contains("put `{key}` first"), is_shared);
    }
    for (template, key, cause) in [
        ("postgres://db/shop?currentSchema={key}", "ACME", "must be in lower case"),
        ("postgres://db/{key}", "template1", "keeps for itself"),
        ("mysql://db/{key}", "INFORMATION_SCHEMA", "keeps for itself"),
        ("sqlserver://db/app_{key}", "ACME", "must be in lower case"),
        ("postgres://10.0.0.{key}/shop", "010", "plainer spelling"),
    ] {
        assert_has(with(&format!("url_template = '{template}'"), &format!("explain --tenant {key} select")).err, cause);
    }
}
