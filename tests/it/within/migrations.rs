//! sqlx's migrator, once for each tenant.

use std::sync::{Arc, Mutex};

use pointsman::{BoxError, Catalog, Dialect, Direct};

use super::*;

on_both_servers!(each_tenant_is_migrated_in_its_own_schema, a_hook_can_create_the_schema_and_migrates_no_other);

async fn migrate(source: &Direct) -> Result<(), BoxError> {
    let migrator = sqlx::migrate!("it/migrations");
    match source.dialect() {
        Dialect::Postgres => Ok(migrator.run(&source.postgres()).await?),
        _ => Ok(migrator.run(&source.mysql()).await?),
    }
}

/// The schemas of the estate's tenants that have this table, and its own if that has it.
fn with_table(estate: &Estate, table: &str) -> Vec<String> {
    let listed = format!("select table_schema from information_schema.tables where table_name = '{table}' order by 1");
    let is_ours = |schema: &&str| *schema == estate.own_schema() || schema.starts_with(&estate.schema(""));
    estate.admin(&listed).lines().filter(is_ours).map(|schema| schema.replace(&estate.schema(""), "")).collect()
}

async fn each_tenant_is_migrated_in_its_own_schema(engine: Engine) {
    let estate = Estate::new(engine);
    let schemas = ["cork", "dock", "eels"].map(|key| format!("create schema {};", estate.schema(key))).concat();
    let tenants = "create table tenants (name varchar(9)); insert into tenants values ('dock'), ('eels'), ('ghost')";
    estate.admin(&(schemas + tenants));
    let mut catalog = Catalog::query("main", "select 1 from tenants where name = $1").list("select name from tenants");
    catalog = catalog.within("main").schema(estate.schema("{key}"));
    if engine == Engine::Postgres {
        // The next schema on the path has a table of each name already.
        estate.admin("create table _sqlx_migrations (version text)");
        catalog = catalog.schema("public");
    }
    let builder = || {
        Router::builder().source("main", estate.main(2)).source("cork", estate.tenant("cork")).catalog(catalog.clone())
    };
    let migrated = || Vec::from_iter(with_table(&estate, "_sqlx_migrations").into_iter().filter(|of| of != "public"));

    let hook = async |source: Direct| if source.within().is_some() { migrate(&source).await } else { Ok(()) };
    let router = builder().on_open(hook).build().await.unwrap();
    assert_eq!(migrated(), ["cork"]);
    run(&router, &of("dock"), "insert into notes values (1, 'body')").await.unwrap();
    assert_eq!(kind(run(&router, &of("ghost"), "select 1").await), Kind::UnknownKey);
    assert_eq!(migrated(), ["cork", "dock"]);

    let router = builder().build().await.unwrap();
    let outcomes = router.sources().for_each(hook).await.unwrap();
    let failed: Vec<&str> = outcomes.iter().filter(|(_, outcome)| outcome.is_err()).map(|(key, _)| &**key).collect();
    assert_eq!((outcomes.len(), failed), (5, vec!["ghost"]), "{outcomes:?}");
    assert_eq!(migrated(), ["cork", "dock", "eels"]);
    assert_eq!(estate.notes(&estate.schema("dock")), "1");
}

async fn a_hook_can_create_the_schema_and_migrates_no_other(engine: Engine) {
    let (estate, opened) = (Estate::new(engine), Arc::<Mutex<Vec<String>>>::default());
    estate.admin("drop table notes");
    let seen = Arc::clone(&opened);
    let hook = move |source: Direct| {
        seen.lock().unwrap().push(source.key().to_owned());
        async move {
            let Some(schema) = source.schema() else { return Ok(()) };
            if source.key() != "ghost" {
                source.untyped().run(&format!("create schema if not exists {schema}")).await?;
            }
            migrate(&source).await
        }
    };
    let builder = Router::builder().source("main", estate.main(1).lazy(true)).source("r1", estate.replica());
    let router =
        builder.source("cork", estate.tenant("cork")).catalog(estate.catalog()).on_open(hook).build().await.unwrap();
    assert_eq!(opened.lock().unwrap().len(), 0, "a source is as lazy as its parent");
    for name in ["dock", "cork"] {
        // At once, when no replica need have the table.
        assert_eq!(value(&router, &of(name), "select count(body) from notes").await, 0);
    }
    assert_eq!(kind(run(&router, &of("ghost"), "select 1").await), Kind::UnknownKey);
    assert_eq!(*opened.lock().unwrap(), ["main", "dock", "dock", "cork", "cork", "ghost"]);
    assert_eq!(with_table(&estate, "_sqlx_migrations"), ["cork", "dock"]);
}
