//! What only PostgreSQL has: roles, row-level security, a search path, types of one's own, and poolers.

use pointsman::Catalog;
use pointsman_tests::servers::PgBouncer;

use super::*;

const ROWS: &str = "create table orders (tenant text default current_setting('app.tenant'), id int); \
    insert into orders values ('acme', 1), ('bolt', 2), (E'o''\\\\; --', 3); alter table orders enable row level security; \
    create policy own on orders using (tenant = current_setting('app.tenant', true)); grant all on orders to public";

/// Makes a role that the service's login may take, and returns its name.
fn role(estate: &Estate, key: &str) -> String {
    let name = estate.schema(key);
    estate.cluster.primary.admin("postgres", &format!("create role {name}; grant {name} to app"));
    name
}

#[tokio::test(flavor = "multi_thread")]
async fn row_level_security_shows_each_tenant_its_own_rows() {
    let estate = Estate::new(Engine::Postgres);
    estate.admin(ROWS);
    let guarded = Source::within("main").role(role(&estate, "guarded"));
    let builder = Router::builder()
        .source("main", estate.main(1).on_connect("set app.region = 'north'"))
        .source("acme", guarded.clone().tenant("acme").set("app.tenant", "acme").set("app.plan", "gold"))
        .catalog(Catalog::template(guarded.set("App.Tenant", "{key}")));
    let router = builder.build().await.unwrap();
    let state =
        "select current_user = 'app', nullif(current_setting('app.plan', true), ''), current_setting('app.region')";
    for _ in 0..2 {
        for (name, ids) in
            [("acme", &[1][..]), ("bolt", &[2]), ("o'\\; --", &[3]), ("nobody", &[1, 2, 3]), ("cork", &[])]
        {
            let db = router.postgres().with(of(name));
            let read = || sqlx::query_scalar::<_, i32>("select id from orders where id > $1 order by id").bind(0);
            assert_eq!(read().fetch_all(&db).await.unwrap(), ids);
            assert_eq!(read().fetch_all(&mut *db.transaction().await.unwrap()).await.unwrap(), ids);
            let plan = (name == "acme").then_some("gold");
            assert_eq!(
                json!(run(&router, &of(name), state).await.unwrap().rows),
                json!([[name == "nobody", plan, "north"]])
            );
            assert_eq!(read().fetch_all(&mut *db.begin().await.unwrap()).await.unwrap(), ids);
        }
    }
    assert_has(
        run(&router, &of("bolt"), "insert into orders values ('acme', 4)").await.unwrap_err(),
        "row-level security",
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_role_of_its_own_keeps_a_tenant_out_of_other_schemas() {
    let estate = Estate::new(Engine::Postgres);
    for name in ["acme", "bolt"].map(|key| role(&estate, key)) {
        estate.admin(&format!("grant usage on schema {name} to {name}; grant all on {name}.me to {name}"));
    }
    estate.admin(&(estate.creating("cork") + &estate.creating("dock") + &estate.creating("eels")));
    estate.cluster.primary.admin("postgres", &format!("create role {}", estate.schema("dock")));
    role(&estate, "eels");
    let catalog = estate.catalog().role(estate.schema("{key}"));
    let service =
        Service::of(Engine::Postgres, Router::builder().source("main", estate.main(1)).catalog(catalog)).await;
    for name in NAMES {
        assert_eq!(service.who(&of(name)).await.unwrap(), name);
    }
    let theirs = format!("select name from {}.me", estate.schema("acme"));
    assert_has(service.run(&of("bolt"), &theirs).await.unwrap_err(), "permission denied");
    // No role, a role that the login may not take, and a schema that the role may not use.
    for name in ["cork", "dock", "eels"] {
        assert_eq!(kind(service.who(&of(name)).await), Kind::UnknownKey, "{name}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_search_path_is_only_what_schema_names_and_never_falls_through() {
    let estate = Estate::new(Engine::Postgres);
    estate.admin(
        "create table countries (id int); create schema \"Odd\"\", name\" create view me as select 'odd' as name",
    );
    let odd = Source::within("main").schema("Odd\", name");
    let builder = estate.builder(estate.main(1)).source("odd", odd).catalog(estate.catalog().schema("public"));
    let service = Service::of(Engine::Postgres, builder).await;
    assert_has(service.run(&of("acme"), "table countries").await.unwrap_err(), "does not exist");
    service.run(&of("bolt"), "table countries").await.unwrap();
    assert_eq!(value(&service.router, &Context::using("odd"), "table me").await, "odd");

    estate.admin(&format!("drop schema {} cascade", estate.schema("bolt")));
    assert_has(message(service.note(&of("bolt"), 1).await, Kind::UnknownKey), &estate.schema("bolt"));
    assert_eq!(estate.notes("public"), "");
}

#[derive(Clone, Copy, Debug, PartialEq, sqlx::Type)]
#[sqlx(type_name = "mood", rename_all = "lowercase")]
enum Mood {
    Calm,
    Glad,
}

#[tokio::test(flavor = "multi_thread")]
async fn types_of_one_name_in_several_schemas_are_not_mixed_up() {
    let estate = Estate::new(Engine::Postgres);
    let schemas = [estate.schema("acme"), estate.schema("bolt"), "public".into()];
    for (schema, labels) in schemas.iter().zip(["'calm', 'glad'", "'glad', 'calm'", "'calm', 'glad'"]) {
        estate.admin(&format!(
            "set search_path = {schema}; create type mood as enum ({labels}); create table days (mood mood)"
        ));
    }
    let router = estate.service(1).await.router;
    for way in ["plain", "transaction", "begin", "read", "prepared"] {
        for name in NAMES {
            let db = router.postgres().with(of(name));
            macro_rules! on {
                ($executor:expr) => {{
                    // With the last tenant's type this would not fail, and would go by that one's order.
                    let order = sqlx::query_scalar::<_, bool>("select $1 < $2").bind(Mood::Calm).bind(Mood::Glad);
                    assert_eq!(order.fetch_one($executor).await.unwrap(), name != "bolt", "{way}, {name}");
                    let insert = sqlx::query_scalar::<_, Mood>("insert into days select unnest($1) returning mood");
                    assert_eq!(insert.bind([Mood::Glad]).fetch_one($executor).await.unwrap(), Mood::Glad);
                }};
            }
            match way {
                "plain" => on!(&db),
                "transaction" => {
                    let mut transaction = db.transaction().await.unwrap();
                    on!(&mut *transaction);
                }
                "begin" => {
                    let mut transaction = db.begin().await.unwrap();
                    on!(&mut *transaction);
                }
                "read" => {
                    assert_eq!(sqlx::query_scalar::<_, Mood>("table days").fetch_one(&db).await.unwrap(), Mood::Glad)
                }
                _ => {
                    // Here the server chooses the parameter's type, and the bound value does not show that.
                    const COUNT: &str = "select count(*) from days where mood = $1";
                    if name == "acme" {
                        db.prepare(COUNT.into_sql_str()).await.unwrap();
                    } else {
                        let as_text = sqlx::query(COUNT).bind("glad").fetch_one(&db).await;
                        assert_has(as_text.unwrap_err(), "mood = text");
                    }
                }
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_copy_and_a_listener_have_the_tenant_s_schema() {
    let estate = Estate::new(Engine::Postgres);
    let router = estate.service(1).await.router;
    for (id, name) in (1..).zip(NAMES) {
        let db = router.postgres().with(of(name));
        let mut copy = db.copy_in_raw("copy notes from stdin").await.unwrap();
        copy.send(format!("{id}\n").into_bytes()).await.unwrap();
        copy.finish().await.unwrap();
        let chunks: Vec<_> = db.copy_out_raw("copy me (name) to stdout").await.unwrap().try_collect().await.unwrap();
        assert_eq!(chunks.concat(), format!("{name}\n").into_bytes());
        let mut listener = db.listener().await.unwrap();
        assert_eq!(
            sqlx::query_scalar::<_, String>("select name from me").fetch_one(&mut listener).await.unwrap(),
            name
        );
    }
    assert_eq!(
        [estate.schema("acme"), estate.schema("bolt"), "public".into()].map(|of| estate.notes(&of)),
        ["1", "2", "3"]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_on_connect_that_cannot_run_twice_costs_connections_and_no_query() {
    let estate = Estate::new(Engine::Postgres);
    let service =
        Service::of(Engine::Postgres, estate.builder(estate.main(1).on_connect("prepare one as select 1"))).await;
    for name in NAMES {
        assert_eq!(service.who(&of(name)).await.unwrap(), name);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pooler_must_be_in_session_mode() {
    let estate = Estate::new(Engine::Postgres);
    let before =
        |mode| PgBouncer::before(&estate.cluster.yard, &estate.cluster.primary, mode, &["default_pool_size = 3"]);
    let pooler = before("session");
    let main = Source::new(pooler.url(&estate.database)).max_connections(1);
    let service = Service::of(Engine::Postgres, estate.builder(main)).await;
    for name in NAMES {
        assert_eq!(service.who(&of(name)).await.unwrap(), name);
    }

    let pooler = before("transaction");
    let main = Source::new(pooler.url(&estate.database));
    assert_has(estate.builder(main.clone()).build().await.unwrap_err(), "pooler in transaction mode");
    let service = Service::of(Engine::Postgres, Router::builder().source("main", main).catalog(estate.catalog())).await;
    assert_has(message(service.who(&of("bolt")).await, Kind::Forbidden), "pooler in transaction mode");
    assert_eq!(service.who(&fresh()).await.unwrap(), "nobody");
}

#[test]
fn check_warns_when_row_level_security_would_not_hold() {
    let (estate, folder) = (Estate::new(Engine::Postgres), TempDir::new().unwrap());
    let (primary, bypasser, guarded) = (&estate.cluster.primary, estate.schema("bypasser"), role(&estate, "guarded"));
    primary.admin("postgres", &format!("create role {bypasser} login bypassrls password 'x'"));
    estate.admin(ROWS);
    let warnings = |url: &str, rest: &str| {
        save(&folder.path().join("pointsman.toml"), format!("[sources.main]\nurl = '{url}'\n{rest}"));
        let checked = cli(folder.path(), "check --connect --json");
        let printed = checked.err.clone();
        let warnings = serde_json::from_str::<Value>(&checked.ok()).unwrap()["warnings"].clone();
        assert_eq!(printed.matches("warning: ").count(), warnings.as_array().unwrap().len());
        printed
    };
    for tenants in [
        "[sources.acme]\nwithin = 'main'\ntenant = 'acme'\nset = { 'app.tenant' = 'acme' }\n",
        "[catalog]\nwithin = 'main'\nset = { 'app.tenant' = '{key}' }\n",
    ] {
        let superuser = primary.url_for("postgres", "", &estate.database);
        assert_has(
            warnings(&superuser, tenants),
            "the login \"postgres\" bypasses row-level security: it is a superuser",
        );
        assert_has(warnings(&primary.url_for(&bypasser, "x", &estate.database), tenants), "it has BYPASSRLS");
        assert_has(warnings(&estate.url(), tenants), "it owns the table \"orders\"");
        assert_eq!(warnings(&superuser, &format!("{tenants}role = '{guarded}'")), "");
        estate.admin("alter table orders force row level security");
        assert_eq!(warnings(&estate.url(), tenants), "");
        let replica = estate.cluster.replicas[0].url_for("postgres", "", &estate.database);
        estate.cluster.catch_up();
        let with_replica = format!("[sources.r1]\nurl = '{replica}'\nreplica_of = 'main'\n{tenants}");
        assert_has(warnings(&estate.url(), &with_replica), "it is a superuser");
        estate.admin("alter table orders no force row level security");
    }
}
