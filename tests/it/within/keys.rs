//! Keys that have no schema, or that could reach another's.

use pointsman::Catalog;
use pointsman_tests::servers::Yard;

use super::*;

on_both_servers!(a_tenant_with_no_schema_is_unknown_until_it_has_one, a_key_that_could_reach_other_data_is_refused);

async fn a_tenant_with_no_schema_is_unknown_until_it_has_one(engine: Engine) {
    let estate = Estate::new(engine);
    let service = Service::of(engine, estate.builder(estate.main(1)).source("cork", estate.tenant("cork"))).await;
    assert_has(message(service.note(&of("cork"), 1).await, Kind::UnknownKey), &estate.schema("cork"));
    for name in ["dock", "ACME", "Bolt"] {
        assert_eq!(kind(service.note(&of(name), 1).await), Kind::UnknownKey, "{name}");
    }
    assert_eq!(service.router.sources().list().len(), 3, "a stranger is not kept");
    assert_eq!(estate.notes(estate.own_schema()), "");
    estate.admin(&(estate.creating("cork") + &estate.creating("dock")));
    for name in ["cork", "dock"] {
        eventually("it is found", || async { service.who(&of(name)).await.is_ok_and(|seen| seen == name) }).await;
    }
}

async fn a_key_that_could_reach_other_data_is_refused(engine: Engine) {
    let estate = Estate::new(engine);
    let (acme, bolt, limit) =
        (estate.schema("acme"), estate.schema("bolt"), if engine == Engine::Postgres { 63 } else { 64 });
    let longest = format!("{:x<limit$}", estate.schema(""));
    estate.admin(&format!("create schema {longest}; {}", estate::tables(&longest, "longest")));
    let catalog = Catalog::template(Source::within("main").schema("{key}"));
    let service = Service::of(engine, estate.builder(estate.main(1)).catalog(catalog)).await;
    assert_eq!(service.who(&of(&bolt)).await.unwrap(), "bolt");
    assert_eq!(service.who(&of(&longest)).await.unwrap(), "longest");
    let of_the_server = if engine == Engine::Postgres { "pg_catalog" } else { "MySQL" };
    for (key, cause) in [
        (&*format!("{longest}y"), "over the server's limit"),
        (&format!("{bolt} "), "only letters"),
        (&format!("x\", \"{bolt}"), "only letters"),
        (&format!("{bolt}`; --"), "only letters"),
        ("$user", "only letters"),
        ("information_schema", "a meaning of its own"),
        (of_the_server, "a meaning of its own"),
        (&acme, "a declared source"),
        (estate.own_schema(), "a declared source"),
    ] {
        for context in [of(key), of(key).with_hint("main")] {
            assert_has(message(service.who(&context).await, Kind::Forbidden), cause);
        }
    }
    // An open key is checked again when a source is declared over its schema.
    service.router.sources().put("bolt", estate.tenant("bolt")).await.unwrap();
    assert_eq!(kind(service.who(&of(&bolt)).await), Kind::Forbidden);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_cannot_take_a_role_or_a_setting_that_is_not_its_own() {
    let estate = Estate::new(Engine::Postgres);
    let within = || Source::within("main");
    for (template, key, cause) in [
        (within().role("{key}"), "none", "a meaning of its own"),
        (within().role("{key}"), "pg_monitor", "a meaning of its own"),
        (within().role("{key}"), "app", "a declared source"),
        (within().set("app.tenant", "{key}"), "7", "a declared source"),
        (within().schema("{key}").schema("common"), "common", "on their search path"),
        (within().schema("{key}").schema("{key}_old"), "bolt_old", "on their search path"),
    ] {
        let builder = Router::builder().source("main", estate.main(1)).catalog(Catalog::template(template));
        let router = builder.source("acme", within().tenant("acme").set("app.tenant", "7")).build().await.unwrap();
        assert_has(message(run(&router, &of(key), "select 1").await, Kind::Forbidden), cause);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_url_template_s_key_cannot_reach_the_schema_of_a_source_that_is_within_another() {
    let estate = Estate::new(Engine::Postgres);
    let catalog = Catalog::template(format!("{}?currentSchema={{key}}", estate.url()));
    let service = Service::of(Engine::Postgres, estate.builder(estate.main(1)).catalog(catalog)).await;
    assert_eq!(service.who(&of(&estate.schema("bolt"))).await.unwrap(), "bolt");
    assert_has(message(service.who(&of(&estate.schema("acme"))).await, Kind::Forbidden), "another tenant");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_capital_is_refused_where_mariadb_ignores_case() {
    let cluster = Cluster::start_in(Yard::new(), Engine::MariaDb, 0, &["--lower-case-table-names=1".into()]);
    let service = Estate::on(&cluster).service(1).await;
    assert_eq!(service.who(&of("bolt")).await.unwrap(), "bolt");
    for name in ["Bolt", "ACME"] {
        assert_has(message(service.who(&of(name)).await, Kind::Forbidden), "lower case");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_mariadb_parent_with_no_database_never_has_a_tenant_s() {
    let estate = Estate::new(Engine::MariaDb);
    let main = Source::new(estate.cluster.primary.url("")).max_connections(1);
    let service = Service::of(Engine::MariaDb, estate.builder(main)).await;
    for name in ["acme", "bolt"] {
        assert_eq!(service.who(&of(name)).await.unwrap(), name);
        assert_has(service.who(&fresh()).await.unwrap_err(), "No database selected");
    }
}
