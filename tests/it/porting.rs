//! A service that changes only the type of its pool keeps what the pool had.

use sqlx::mysql::MySqlConnectOptions;
use sqlx::postgres::PgConnectOptions;
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{ConnectOptions, Executor};

use crate::support::*;

fn server_url(engine: Engine) -> String {
    let cluster = Cluster::shared(engine);
    cluster.primary.url(&cluster.database(""))
}

macro_rules! pool {
    ($engine:ident, $database:ty, $url:expr, $other_engine:literal) => {
        mod $engine {
            use super::*;

            type Handle = pointsman::Db<$database>;

            fn url() -> (String, TempDir) {
                let folder = TempDir::new().unwrap();
                (($url)(folder.path()), folder)
            }

            async fn until_idle(db: &Handle, count: usize) {
                eventually("its connections are back", || async { db.num_idle() == count }).await;
            }

            #[tokio::test]
            async fn it_connects_counts_and_closes() {
                let (url, _folder) = url();
                let db = Context::tenant("elsewhere").scope(Handle::connect(&url)).await.unwrap();
                assert_eq!((db.size(), db.num_idle(), db.is_closed()), (1, 1, false));
                let held = (db.acquire().await.unwrap(), db.begin().await.unwrap());
                assert_eq!((db.size(), db.num_idle()), (2, 0));
                drop(held);
                until_idle(&db, 2).await;

                db.clone().close().await;
                assert_eq!((db.size(), db.is_closed()), (0, true));
                assert_eq!(kind(db.execute("select 1").await), Kind::Unavailable);
                assert!(db.try_acquire().is_none() && db.try_begin().await.is_err());
                assert_has(Handle::connect($other_engine).await.unwrap_err(), "handle, and the source is");
                assert!(matches!(Handle::connect_lazy("nonsense"), Err(sqlx::Error::Configuration(_))));
            }

            #[tokio::test]
            async fn a_try_takes_only_what_is_idle() {
                let (url, _folder) = url();
                let lazy = Handle::connect_lazy(&url).unwrap();
                let adopted = Handle::adopt(sqlx::Pool::<$database>::connect_lazy(&url).unwrap()).unwrap();
                let setup = Handle::connect(&url).await.unwrap();
                for (db, table) in [(lazy, "a"), (adopted, "b")] {
                    assert!(db.try_acquire().is_none() && db.try_begin().await.unwrap().is_none());
                    assert_eq!(db.size(), 0);
                    setup.execute(AssertSqlSafe(format!("create table {table} (n int)"))).await.unwrap();
                    db.execute("select 1").await.unwrap();
                    until_idle(&db, 1).await;
                    // Long enough that `acquire` would ping it.
                    tokio::time::sleep(Duration::from_millis(150)).await;

                    let insert = || AssertSqlSafe(format!("insert into {table} values (1)"));
                    let mut connection = db.try_acquire().expect("one is idle");
                    connection.execute(insert()).await.unwrap();
                    assert!(db.try_acquire().is_none() && db.try_begin().await.unwrap().is_none());
                    drop(connection);
                    until_idle(&db, 1).await;

                    let mut transaction = db.try_begin().await.unwrap().expect("one is idle");
                    transaction.execute(insert()).await.unwrap();
                    transaction.rollback().await.unwrap();
                    let rows = db.fetch_all(AssertSqlSafe(format!("select * from {table}"))).await.unwrap();
                    assert_eq!(rows.len(), 1);
                }
            }

            #[tokio::test]
            async fn running_out_of_connections_reads_right_and_can_be_recognised() {
                let ((url, _folder), wait) = (url(), Duration::from_secs(1));
                let own = Handle::connect_with(Source::new(&url).max_connections(1).acquire_timeout(wait)).await;
                let options = sqlx::pool::PoolOptions::<$database>::new().max_connections(1).acquire_timeout(wait);
                let adopted = Handle::adopt(options.connect(&url).await.unwrap());
                let check = async |db: Handle| {
                    let mut held = db.acquire().await.unwrap();
                    assert!(!RouteError::is_pool_timeout(&held.execute("nonsense").await.unwrap_err()));
                    let error = db.execute("select 1").await.unwrap_err();
                    assert!(RouteError::is_pool_timeout(&error), "{error}");
                    assert!(!error.to_string().contains("configuration"), "{error}");
                    assert_has(&error, r#"source "main""#);
                    let mut chain =
                        std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
                    assert!(chain.any(|cause| cause.is::<RouteError>()));
                    assert_eq!(RouteError::of(&error).unwrap().kind(), Kind::Unavailable);
                    drop(held);
                    db.close().await;
                    assert!(!RouteError::is_pool_timeout(&db.execute("select 1").await.unwrap_err()));
                };
                tokio::join!(check(own.unwrap()), check(adopted.unwrap()));
            }
        }
    };
}

pool!(postgres, sqlx::Postgres, |_| server_url(Engine::Postgres), "sqlite::memory:");
pool!(mariadb, sqlx::MySql, |_| server_url(Engine::MariaDb), "sqlite::memory:");
pool!(
    sqlite,
    sqlx::Sqlite,
    |folder: &std::path::Path| format!("sqlite:{}/a.db?mode=rwc", folder.display()),
    "postgres://127.0.0.1:1/shop"
);

#[test]
fn a_handle_outside_a_runtime_is_an_error() {
    assert_has(pointsman::Sqlite::connect_lazy("sqlite::memory:").unwrap_err(), "Tokio runtime");
}

#[sqlx::test(migrations = "it/migrations")]
async fn a_test_s_pool_becomes_a_handle(pool: sqlx::SqlitePool) -> sqlx::Result<()> {
    let db = pointsman::Sqlite::adopt(pool.clone())?;
    let mut transaction = db.transaction().await?;
    transaction.execute("insert into notes (id) values (1)").await?;
    transaction.commit().await?;
    assert_eq!(pool.fetch_all("select * from notes").await?.len(), 1);
    Ok(())
}

#[tokio::test]
async fn a_try_keeps_to_its_tenant_and_does_not_wait_for_a_pause() {
    let folder = TempDir::new().unwrap();
    let router = shop(folder.path()).build().await.unwrap();
    let acme = router.sqlite().with(Context::tenant("acme"));
    eventually("one is idle", || async { status(&router, "acme").idle > 0 }).await;
    let name: String =
        sqlx::query_scalar("select name from me").fetch_one(&mut *acme.try_acquire().unwrap()).await.unwrap();
    assert_eq!(name, "acme");
    assert!(acme.with(Context::using("bolt")).try_acquire().is_none());
    assert_eq!(kind(acme.with(Context::using("bolt")).try_begin().await), Kind::Forbidden);

    router.sources().pause("acme").await.unwrap();
    assert!(acme.try_acquire().is_none() && acme.try_begin().await.unwrap().is_none());
}

/// None of these settings is in the URL that sqlx makes of its options.
#[tokio::test(flavor = "multi_thread")]
async fn postgres_options_are_kept_whole_and_reach_a_replica() {
    let cluster = Cluster::shared(Engine::Postgres);
    let database = cluster.database("create schema shop; create table shop.items as select 1 as n");
    let options = |url: String| url.parse::<PgConnectOptions>().unwrap().disable_statement_logging();
    let primary = options(cluster.primary.url(&database))
        .application_name("till")
        .extra_float_digits(1)
        .options([("search_path", "shop, public")]);
    assert!(!format!("{:?}", Source::from(primary.clone())).contains(PASSWORD));
    let router = Router::builder()
        .source("main", primary.clone())
        .source("r1", Source::from(options(cluster.replicas[0].url(&database))).replica_of("main"))
        .source("r2", Source::new(cluster.replicas[1].url(&database)).replica_of("main"));
    let router = router.build().await.unwrap();
    let settings = "select current_setting('application_name') || current_setting('extra_float_digits') for update";
    for _ in 0..2 {
        assert_eq!(value(&router, &fresh(), settings).await, "till1");
        router.postgres().acquire().await.unwrap().execute("set application_name = other").await.unwrap();
    }
    for replica in ["r1", "r2"] {
        assert_eq!(value(&router, &Context::using(replica), "select n from items").await, 1);
    }
    let following = Router::builder().source("main", Source::from(primary.clone()).follow_primary(true));
    assert_has(following.build().await.unwrap_err(), "`follow_primary` needs a URL");

    let wrong = primary.password("not-the-password");
    let error = pointsman::Postgres::connect_with(wrong.clone()).await.unwrap_err();
    assert_has(error, "password authentication failed");
    assert!(router.sources().put("main", wrong.clone()).await.is_err(), "other options need another pool");
    router.sources().put("main", Source::from(wrong).password(PASSWORD)).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_catalog_takes_options_from_a_resolver_and_never_as_its_template() {
    let cluster = Cluster::shared(Engine::Postgres);
    let database = cluster.database("");
    let options = cluster.primary.url(&database).parse::<PgConnectOptions>().unwrap();
    let rows = pointsman::Catalog::query("main", "select 'postgres://db/' || $1").with_template(options.clone());
    assert_has(cluster.builder(&database).catalog(rows).build().await.unwrap_err(), "its template needs a URL");

    let resolver = pointsman::Catalog::resolver(move |_| std::future::ready(Ok(Some(options.clone().into()))));
    let catalog = resolver.refresh(Duration::ZERO).replica_url_template(cluster.replicas[0].url("{key}"));
    let router = Router::builder().catalog(catalog).build().await.unwrap();
    let tenant = || fresh().with_tenant(&database);
    let session = async || value(&router, &tenant(), "select pg_backend_pid() for update").await;
    assert_eq!(session().await, session().await, "the same options keep their pool");
    eventually("it reads from its replica", || async {
        port(&router, Engine::Postgres, &tenant()).await == cluster.replicas[0].port
    })
    .await;
}

#[tokio::test]
async fn mariadb_options_are_kept_whole() {
    let options = server_url(Engine::MariaDb).parse::<MySqlConnectOptions>().unwrap();
    let db =
        pointsman::MySql::connect_with(options.timezone(Some("+08:00".into())).pipes_as_concat(false)).await.unwrap();
    for _ in 0..2 {
        let (zone, mode): (String, String) =
            sqlx::query_as("select @@time_zone, @@sql_mode").fetch_one(&db).await.unwrap();
        assert!(zone == "+08:00" && !mode.contains("PIPES_AS_CONCAT"), "{zone} {mode}");
        db.acquire().await.unwrap().execute("set time_zone = '+01:00'").await.unwrap();
    }
}

#[tokio::test]
async fn sqlite_options_are_kept_whole() {
    let folder = TempDir::new().unwrap();
    let options = SqliteConnectOptions::new().filename(folder.path().join("a b?.db")).create_if_missing(true);
    let options = options.foreign_keys(false).collation("backwards", |one, other| other.cmp(one));
    let builder =
        Router::builder().source("main", options.clone()).source("r1", Source::from(options).replica_of("main"));
    let router = builder.build().await.unwrap();
    assert_eq!(value(&router, &fresh(), "pragma foreign_keys").await, 0);
    assert_eq!(value(&router, &Context::using("r1"), "select 'a' > 'b' collate backwards").await, 1);

    // Its database must outlive a connection that is closed for having state.
    let db = pointsman::Sqlite::connect_with("sqlite::memory:".parse::<SqliteConnectOptions>().unwrap()).await.unwrap();
    db.execute("create table kept (n); create temp table state (n)").await.unwrap();
    eventually("it is closed", || async { db.size() == 0 }).await;
    db.execute("select * from kept").await.unwrap();
}

#[test]
fn a_debug_build_in_a_target_folder_compiles_a_policy_once() {
    use std::os::unix::fs::MetadataExt;

    let folder = TempDir::new_in(programs()).unwrap();
    let (program, cache) = (folder.path().join("pointsman"), folder.path().join("pointsman-cache"));
    std::fs::hard_link(programs().join("pointsman"), &program).unwrap();
    save(&folder.path().join(".cargo-lock"), "");
    save(&folder.path().join("pointsman.toml"), "[sources.main]\nurl = 'sqlite::memory:'");
    // Compiling again would write a new file.
    let files_after_a_start = || {
        Finished::of(std::process::Command::new(&program).args(["explain", "select 1"]).current_dir(&folder), "").ok();
        Vec::from_iter(
            cache
                .read_dir()
                .unwrap()
                .map(|file| file.unwrap())
                .map(|file| (file.path(), file.metadata().unwrap().ino())),
        )
    };
    let first = files_after_a_start();
    assert_eq!((first.len(), &first), (1, &files_after_a_start()));

    std::fs::write(&first[0].0, "damaged").unwrap();
    assert_ne!(first, files_after_a_start());
}
