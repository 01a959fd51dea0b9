//! What a URL's parameters say holds on the server.

use pointsman_tests::servers::PgBouncer;
use sqlx::Executor;

use crate::support::*;

async fn on(url: String) -> Router {
    Router::builder().source("main", Source::new(url).max_connections(1)).build().await.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_lands_in_the_schema_that_the_file_names() {
    let (folder, cluster) = (TempDir::new().unwrap(), Cluster::shared(Engine::Postgres));
    let tables = ["app", "shop", "\"Shop\""].map(|schema| format!("create schema {schema} create table t (n int);"));
    let database = cluster.database(&format!("{} create table public.t (n int)", tables.concat()));
    let url = format!("spring.datasource.url=jdbc:{}", cluster.primary.url(&database));
    for (number, (rest, schema)) in (1..).zip([
        ("", "app"),
        ("?schema=public", "public"),
        ("?schema=Shop", "\"Shop\""),
        ("?search_path=shop,public", "shop"),
        ("?options=-c+search_path%3Dshop,+public", "shop"),
        ("\nspring.datasource.hikari.schema=shop", "shop"),
        ("\nspring.datasource.hikari.data-source-properties.currentSchema=shop", "shop"),
        ("\nspring.jpa.properties.hibernate.default_schema=shop", "shop"),
    ]) {
        save(&folder.path().join("a.properties"), format!("{url}{rest}\nspring.datasource.max-active=1"));
        let router = Router::from_file(folder.path().join("a.properties")).await.unwrap();
        // It has to outlast a reset.
        router.postgres().acquire().await.unwrap().execute("set search_path = pg_catalog").await.unwrap();
        execute(&router, Engine::Postgres, &fresh(), &format!("insert into t values ({number})")).await.unwrap();
        assert_eq!(
            cluster.primary.admin(&database, &format!("select max(n) from {schema}.t")),
            number.to_string(),
            "{rest}"
        );
        router.close().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_postgres_time_zone_holds_after_a_reset_on_a_replica_and_for_a_tenant() {
    let cluster = Cluster::shared(Engine::Postgres);
    let database = cluster.database("create schema acme");
    let router = (Router::builder())
        .source(
            "main",
            Source::new(cluster.primary.url(&database) + "?options=-c%20TimeZone%3DAsia/Tokyo").max_connections(1),
        )
        .source("r1", Source::new(cluster.replicas[0].url(&database)).replica_of("main"))
        .source("acme", Source::within("main").tenant("acme").schema("acme"));
    let router = router.build().await.unwrap();
    let midnight = "select to_timestamp(0)::text where pg_backend_pid() > 0";
    for context in [fresh(), Context::using("r1"), Context::tenant("acme"), fresh()] {
        assert_eq!(value(&router, &context, midnight).await, "1970-01-01 09:00:00+09");
        router.postgres().acquire().await.unwrap().execute("set timezone = 'UTC'").await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn behind_a_transaction_pooler_the_schema_public_is_accepted_and_a_time_zone_is_not() {
    let cluster = Cluster::shared(Engine::Postgres);
    let pooler = PgBouncer::before(&cluster.yard, &cluster.primary, "transaction", &[]);
    let url = pooler.url(&cluster.database(""));
    let router = on(format!("{url}?schema=public&options=-c TimeZone=UTC")).await;
    assert_eq!(value(&router, &fresh(), "select current_schema()").await, "public");
    let zoned = Router::builder().source("main", format!("{url}?timezone=Asia/Tokyo")).build().await;
    assert_has(zoned.unwrap_err(), "its URL's time zone would reach other clients");
}

#[tokio::test(flavor = "multi_thread")]
async fn mysql_takes_each_spelling_that_check_does() {
    let cluster = Cluster::shared(Engine::MariaDb);
    let (server, database) = (&cluster.primary, cluster.database(""));
    for (parameters, variable, expected) in [
        ("timezone=Z", "time_zone", "+00:00"),
        ("timeZone=UTC", "time_zone", "+00:00"),
        ("timezone=GMT+8", "time_zone", "+08:00"),
        ("serverTimezone=Asia/Shanghai", "time_zone", "+00:00"),
        ("charset=utf8mb4,utf8", "character_set_client", "utf8mb4"),
        ("charset=UTF-8", "character_set_client", "utf8mb4"),
        ("collation=latin1_bin", "collation_connection", "latin1_bin"),
    ] {
        let router = on(format!("{}?{parameters}", server.url(&database))).await;
        assert_eq!(value(&router, &fresh(), &format!("select @@{variable}")).await, expected, "{parameters}");
    }
    let socket = server.admin(&database, "select @@socket");
    let by_socket = format!("mysql+pymysql://app:{PASSWORD}@127.0.0.1:{}/{database}?unix_socket={socket}", free_port());
    assert_eq!(value(&on(by_socket).await, &fresh(), "select database()").await, database);
}

#[tokio::test(flavor = "multi_thread")]
async fn keyword_strings_reach_their_databases() {
    let (postgres, mariadb) = (Cluster::shared(Engine::Postgres), Cluster::shared(Engine::MariaDb));
    let (port, database) = (postgres.primary.port, postgres.database(""));
    for url in [
        format!("host=127.0.0.1 port={port} dbname={database} user=app password='{PASSWORD}' channel_binding=prefer"),
        format!(
            "Host=127.0.0.1;Port={port};Database={database};Username=app;Password=\"{PASSWORD}\";Maximum Pool Size=3"
        ),
    ] {
        let router = Router::builder().source("main", &url).build().await.unwrap();
        let found: String =
            sqlx::query_scalar("select current_database()::text").fetch_one(&router.postgres()).await.unwrap();
        assert_eq!((&found, status(&router, "main").pool_max), (&database, if url.contains("Pool") { 3 } else { 10 }));
    }
    let (port, database) = (mariadb.primary.port, mariadb.database(""));
    let url = format!("Server=127.0.0.1;Port={port};Database={database};Uid=app;Pwd=\"{PASSWORD}\";SslMode=Preferred");
    assert_eq!(value(&on(url).await, &fresh(), "select database()").await, database);
}
