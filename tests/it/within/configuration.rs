//! `within` in files, and through the command line.

use super::*;

on_both_servers!(the_command_line_serves_and_explains_tenants_within_a_source);

const SOURCES: &str = "default = 'main'\n[sources]\nmain.url = 'postgres://db1/shop'\n\
    r1 = { url = 'postgres://db2/shop', replica_of = 'main' }\nmaria.url = 'mysql://db3/shop'\nlite.url = 'sqlite::memory:'\n\
    ms.url = 'sqlserver://db4/shop'\nbolt = { within = 'main', tenant = 'bolt', schema = 'bolt' }\n\
    cork = { url = 'postgres://db1/cork', tenant = 'cork' }\nloose = { url = 'postgres://db5/shop', pool = { reset = false } }\n\
    pooled = { url = 'postgres://db6/shop', pooler = 'transaction' }\n";

#[track_caller]
fn refusal(rest: &str) -> String {
    let folder = TempDir::new().unwrap();
    save(&folder.path().join("pointsman.toml"), format!("{SOURCES}{rest}"));
    let checked = cli(folder.path(), "check");
    assert_eq!(checked.status, 2, "{rest}: {checked:?}");
    checked.err
}

#[test]
fn a_within_that_cannot_work_is_refused_with_its_place() {
    let long = format!("within = 'main'\nschema = '{}{{key}}'", "x".repeat(63));
    for (entry, cause) in [
        ("within = 'mian'", "`within` names \"mian\", which is not a source; did you mean \"main\"?"),
        ("within = 'r1'", "`within` names \"r1\", which is a replica"),
        ("within = 'bolt'", "which is itself within another source"),
        ("within = 'cork'", "which belongs to a tenant"),
        ("within = 'loose'", "has `pool.reset = false`"),
        ("within = 'pooled'", "pooler in transaction mode"),
        ("within = 'lite'\nschema = '{key}'", "`within` is for PostgreSQL, MariaDB and MySQL, and \"lite\" is sqlite"),
        ("within = 'ms'\nschema = '{key}'", "`within` is for PostgreSQL, MariaDB and MySQL"),
        ("within = 'maria'\nrole = '{key}'", "`role` is for PostgreSQL"),
        ("within = 'maria'\nset.app.tenant = '{key}'", "`set` is for PostgreSQL"),
        ("within = 'maria'\nschema = ['{key}', 'b']", "one database, and not a list"),
        ("within = 'main'\nschema = '{key}'\npassword = 'x'", "`password` cannot go with `within`"),
        ("within = 'main'\nschema = '{key}'\non_connect = 'x'", "`on_connect` cannot go with `within`"),
        ("within = 'main'\nschema = '{key}'\npool.reset = false", "`pool.reset` cannot go with `within`"),
        ("within = 'main'\nset.search_path = '{key}'", "use `schema`"),
        ("within = 'main'\nset.'a; b' = '{key}'", "is not the name of a setting"),
        (&long, "over the server's limit of 63 bytes"),
    ] {
        for (section, owner) in [("sources.acme", "source \"acme\""), ("catalog", "the catalog")] {
            let printed = refusal(&format!("[{section}]\n{entry}"));
            assert_has(&printed, &format!("pointsman.toml:13:10: {owner}: "));
            assert_has(printed, cause);
        }
    }
    for (rest, cause) in [
        ("[sources.acme]\nwithin = 'acme'", "pointsman.toml:13:10: source \"acme\": `within` names the source itself"),
        ("[sources.acme]\nwithin = 'main'\nurl = 'postgres://db/x'", "`url` cannot go with `within`"),
        ("[sources.acme]\nurl = 'sqlite::memory:'\nschema = 'a'", "`schema` goes with `within`"),
        ("[sources.acme]\nschema = 'a'", "it has no `within`"),
        ("[sources.acme]\nwithin = 'main'\ntenant = 'acme'", "it needs a `schema`, a `role` or `set`"),
        (
            "[sources.acme]\nwithin = 'main'\ntenant = 'acme'\nschema = ['bolt', 'x']",
            "do not keep it apart from \"acme\"",
        ),
        ("[sources.r2]\nurl = 'postgres://db/x'\nreplica_of = 'bolt'", "which is `within` another source"),
        ("[sources.r2]\nurl = 'postgres://db/x'\nreplica_of = 'main'\npool.reset = false", "whose replica \"r2\" has"),
        (
            "[catalog]\nwithin = 'main'\nschema = 'all'\nset.application_name = '{key}'",
            "all keys would share the same rows",
        ),
        ("[catalog]\nwithin = 'main'\nschema = '{key}'\nurl_template = 'postgres://db/{key}'", "not both"),
        ("[catalog]\nschema = '{key}'\nurl_template = 'postgres://db/{key}'", "`schema` goes with `within`"),
        (
            "[catalog]\nurl_template = 'postgres://db/{key}'\nreplica_url_template = 'db/{key}'",
            "`replica_url_template`: ",
        ),
        ("[catalog]\nsource = 'bolt'\nquery = 'select $1'", "which is `within` another source"),
    ] {
        assert_has(refusal(rest), cause);
    }
}

#[test]
fn a_schema_role_or_set_that_is_left_empty_is_refused() {
    let folder = TempDir::new().unwrap();
    for (key, other) in [("schema", "role"), ("role", "schema"), ("set", "schema")] {
        for (name, line, text) in [
            ("list.toml", 5, "sources.main.url = '@U'\n[catalog]\nwithin = 'main'\n@O = 't{key}'\n@K = []"),
            ("table.toml", 5, "sources.main.url = '@U'\n[sources.a]\nwithin = 'main'\n@O = 'a'\n@K = {}"),
            ("a.yml", 6, "sources:\n  main: {url: '@U'}\n  a:\n    within: main\n    @O: a\n    @K:"),
            ("a.json", 1, r#"{"sources": {"main": {"url": "@U"}, "a": {"within": "main", "@O": "a", "@K": null}}}"#),
            ("a.ini", 6, "[main]\nurl = @U\n[catalog]\nwithin = main\n@O = t{key}\n@K ="),
            (
                "a.properties",
                4,
                "spring.datasource.url=@U\npointsman.catalog.within=default\npointsman.catalog.@O=t{key}\npointsman.catalog.@K=",
            ),
        ] {
            let text = text.replace("@U", "postgres://db1/shop").replace("@O", other).replace("@K", key);
            save(&folder.path().join(name), text);
            let checked = cli(folder.path(), &format!("check -c {name}"));
            assert_eq!(checked.status, 2, "{key} in {name}: {checked:?}");
            assert_has(&checked.err, &format!("{name}:{line}:"));
            assert_has(checked.err, &format!(".{key} is empty: give it a value"));
        }
    }
}

#[test]
fn every_format_gives_the_same_schema_role_and_settings() {
    let (estate, folder) = (Estate::new(Engine::Postgres), TempDir::new().unwrap());
    for (name, text) in [
        (
            "a.toml",
            "sources.main.url = '@U'\n[catalog]\nwithin = 'main'\nschema = ['@S', 'public']\nrole = 'app'\nset = { 'app.tenant' = '{key}' }",
        ),
        (
            "a.yml",
            "sources:\n  main:\n    url: @U\ncatalog:\n  within: main\n  schema: ['@S', public]\n  role: app\n  set:\n    app.tenant: '{key}'",
        ),
        (
            "a.json",
            r#"{"sources": {"main": {"url": "@U"}}, "catalog": {"within": "main", "schema": ["@S", "public"], "role": "app", "set": {"app": {"tenant": "{key}"}}}}"#,
        ),
        (
            "a.ini",
            "[main]\nurl = @U\n[catalog]\nwithin = main\nschema = @S, public\nrole = app\nset.app.tenant = {key}",
        ),
        (
            "a.properties",
            "spring.datasource.url=@U\npointsman.catalog.within=default\npointsman.catalog.schema=@S,public\npointsman.catalog.role=app\npointsman.catalog.set.app.tenant={key}",
        ),
    ] {
        save(&folder.path().join(name), text.replace("@U", &estate.url()).replace("@S", &estate.schema("{key}")));
        let sql = "select current_schemas(false)::text, current_setting('role'), current_setting('app.tenant')";
        let request = json!({"sql": sql, "tenant": "acme"}).to_string();
        let answer =
            Finished::of(&mut pointsman(folder.path(), &format!("sql --jsonl -c {name}")), request).lines().remove(0);
        assert_eq!(
            answer["rows"],
            json!([[format!("{{{},public}}", estate.schema("acme")), "app", "acme"]]),
            "{name}: {answer}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_that_is_cut_short_does_not_take_a_tenant_s_role_away() {
    use futures_util::StreamExt;
    let (estate, folder) = (Estate::new(Engine::Postgres), TempDir::new().unwrap());
    let file = folder.path().join("pointsman.toml");
    for tenants in ["[sources.acme]\ntenant = 'acme'", "[catalog]"] {
        let start = format!(
            "[sources.main]\nurl = '{}'\n{tenants}\nwithin = 'main'\nset.app.tenant = '{{key}}'\n",
            estate.url()
        );
        save(&file, format!("{start}role = 'app'\n"));
        let router = Router::from_file(&file).await.unwrap();
        let mut events = router.subscribe();
        save(&file, start);
        assert_has(events.next().await.unwrap().summary, "this edit takes `role` off");
    }
}

async fn the_command_line_serves_and_explains_tenants_within_a_source(engine: Engine) {
    let (estate, folder) = (Estate::new(engine), TempDir::new().unwrap());
    let file = format!(
        "[sources.main]\nurl = '{}'\n[sources.r1]\nurl = '{}'\nreplica_of = 'main'\nmax_lag = '1h'\n\
         [sources.acme]\nwithin = 'main'\ntenant = 'acme'\nschema = '{}'\n[catalog]\nwithin = 'main'\nschema = '{}'\n",
        estate.url(),
        estate.cluster.replicas[0].url(&estate.database),
        estate.schema("acme"),
        estate.schema("{key}")
    );
    save(&folder.path().join("pointsman.toml"), &file);
    let checked = cli(folder.path(), "check --connect");
    assert_eq!(checked.err, "");
    assert_has(checked.ok(), "tenant within main");

    let (mut explain, mut sql) = (
        Running::start(&mut pointsman(folder.path(), "explain --jsonl")),
        Running::start(&mut pointsman(folder.path(), "sql --jsonl")),
    );
    for name in ["acme", "bolt"] {
        for (hint, reader) in [(None, "r1"), (Some("main"), name)] {
            let request = |sql| json!({"sql": sql, "tenant": name, "use": hint, "session": "one"});
            let (read, write) = (explain.ask(request("select 1")), explain.ask(request("delete from notes")));
            assert_eq!([&read["source"], &read["group"], &write["source"]], [reader, name, name]);
            assert_eq!(sql.ask(request("select name from me"))["rows"], json!([[name]]));
        }
    }
    assert_eq!(sql.ask(json!({"sql": "select 1", "tenant": "ghost"}))["error"]["kind"], "unknown-key");

    save(&folder.path().join("pointsman.toml"), file.replace(&estate.schema("acme"), &estate.schema("ghost")));
    let checked = cli(folder.path(), "check --connect");
    assert_eq!(checked.status, 1);
    assert_has(checked.err, "does not exist");
}
