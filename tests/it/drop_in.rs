//! A handle does all that a sqlx pool does.

use futures_util::{StreamExt, TryStreamExt};
use sqlx::types::{Decimal, Json, Uuid};
use sqlx::{Acquire, Executor, QueryBuilder, Row, SqlSafeStr, Statement};

use crate::support::*;

/// The same service code on each engine. `$one` is its first placeholder.
macro_rules! service {
    ($engine:ident, $handle:ident, $database:ty, $one:literal, $router:expr) => {
        mod $engine {
            use super::*;

            async fn start() -> (Router, pointsman::Db<$database>, TempDir) {
                let folder = TempDir::new().unwrap();
                let router: Router = ($router)(folder.path()).build().await.unwrap();
                let db = router.$handle();
                sqlx::migrate!("it/migrations").run(&db).await.unwrap();
                (router, db, folder)
            }

            async fn ids(db: impl Executor<'_, Database = $database>) -> Vec<i32> {
                sqlx::query_scalar("select id from notes order by id").fetch_all(db).await.unwrap()
            }

            #[tokio::test]
            async fn every_way_to_query_works() {
                let (_router, db, _folder) = start().await;
                let mut insert = QueryBuilder::<$database>::new("insert into notes ");
                insert.push_values(1..=500, |mut row, id| {
                    row.push_bind(id).push_bind(format!("note {id}"));
                });
                assert_eq!(insert.build().execute(&db).await.unwrap().rows_affected(), 500);

                let by_id = concat!("select id, body from notes where id = ", $one);
                let found: (i32, String) = sqlx::query_as(by_id).bind(7).fetch_one(&db).await.unwrap();
                assert_eq!(found, (7, "note 7".into()));
                assert!(matches!(sqlx::query(by_id).bind(0).fetch_one(&db).await, Err(sqlx::Error::RowNotFound)));
                let prepared = db.prepare(by_id.into_sql_str()).await.unwrap();
                assert_eq!(prepared.query().bind(9).fetch_one(&db).await.unwrap().get::<String, _>("body"), "note 9");

                let first_of_many: i32 =
                    sqlx::query_scalar("select id from notes order by id").fetch_one(&db).await.unwrap();
                assert_eq!(first_of_many, 1);
                assert_eq!(sqlx::query("select * from notes").fetch(&db).take(3).count().await, 3);
                assert_eq!(
                    sqlx::query("select * from notes").fetch(&db).try_collect::<Vec<_>>().await.unwrap().len(),
                    500
                );

                sqlx::raw_sql("delete from notes where id > 2; insert into notes values (5, 'five')")
                    .execute(&db)
                    .await
                    .unwrap();
                assert_eq!(ids(&db).await, [1, 2, 5]);
                let duplicate = sqlx::query("insert into notes values (5, 'again')").execute(&db).await.unwrap_err();
                assert!(
                    duplicate.as_database_error().unwrap().is_unique_violation()
                        && RouteError::of(&duplicate).is_none()
                );
            }

            #[tokio::test]
            async fn transactions_and_savepoints_are_sqlx_s_own() {
                async fn add(db: impl Acquire<'_, Database = $database>, id: i32, keep: bool) {
                    let mut transaction = db.begin().await.unwrap();
                    sqlx::query(concat!("insert into notes (id) values (", $one, ")"))
                        .bind(id)
                        .execute(&mut *transaction)
                        .await
                        .unwrap();
                    if keep {
                        transaction.commit().await.unwrap();
                    }
                }

                let (_router, db, _folder) = start().await;
                add(&db, 1, true).await;
                add(&db, 2, false).await;
                let mut outer: sqlx::Transaction<'static, $database> = db.begin_with("BEGIN").await.unwrap();
                add(&mut outer, 3, true).await;
                add(&mut outer, 4, false).await;
                outer.commit().await.unwrap();
                let mut connection: sqlx::pool::PoolConnection<$database> = db.acquire().await.unwrap();
                assert_eq!(ids(&mut *connection).await, [1, 3]);

                let mut reading = db.begin_read_only().await.unwrap();
                assert_eq!(ids(&mut *reading).await, [1, 3]);
                assert!(reading.execute("delete from notes").await.is_err());
            }

            #[tokio::test(flavor = "multi_thread")]
            async fn cancelling_at_any_point_leaves_no_transaction_open() {
                let (router, db, _folder) = start().await;
                let mut random = fastrand::Rng::with_seed(1);
                for _ in 0..200 {
                    let work = async {
                        let mut transaction = db.begin().await?;
                        transaction.execute("insert into notes (id) values (1)").await?;
                        std::future::pending::<sqlx::Result<()>>().await
                    };
                    let (mut work, polls) = (std::pin::pin!(work), random.u8(..8));
                    for _ in 0..polls {
                        assert!(futures_util::FutureExt::now_or_never(work.as_mut()).is_none());
                        std::thread::sleep(Duration::from_micros(random.u64(..400)));
                    }
                }
                // If any of them were still open, this would wait on its lock, or be lost with it.
                db.execute("insert into notes (id) values (1)").await.unwrap();
                eventually("all are back", || async {
                    status(&router, "main").connections == status(&router, "main").idle
                })
                .await;
                let held: Vec<_> = futures_util::future::try_join_all((0..10).map(|_| db.acquire())).await.unwrap();
                for mut connection in held {
                    connection.execute("BEGIN; ROLLBACK").await.unwrap();
                    assert_eq!(ids(&mut *connection).await, [1]);
                }
            }
        }
    };
}

fn on_cluster(engine: Engine) -> Builder {
    let cluster = Cluster::shared(engine);
    cluster.builder(&cluster.database(""))
}

service!(postgres, postgres, sqlx::Postgres, "$1", |_| on_cluster(Engine::Postgres));
service!(mariadb, mysql, sqlx::MySql, "?", |_| on_cluster(Engine::MariaDb));
service!(sqlite, sqlite, sqlx::Sqlite, "?", shop);

type Native = (Uuid, chrono::DateTime<chrono::Utc>, Json<Value>);

fn native() -> Native {
    (
        Uuid::from_u128(0x1234_5678 << 70),
        chrono::DateTime::from_timestamp(1_700_000_000, 0).unwrap(),
        Json(json!({"a": [1]})),
    )
}

#[tokio::test]
async fn native_types_come_back_as_they_went() {
    let ((id, at, doc), price) = (native(), Decimal::new(1999, 2));
    let expected = (id, at, doc.clone(), price);
    let db = on_cluster(Engine::Postgres).build().await.unwrap().postgres();
    assert_eq!(
        sqlx::query_as("select $1, $2, $3, $4").bind(id).bind(at).bind(&doc).bind(price).fetch_one(&db).await.ok(),
        Some(expected.clone())
    );

    let db = on_cluster(Engine::MariaDb).build().await.unwrap().mysql();
    db.execute("create table t (id binary(16), at timestamp, doc json, price decimal(6, 2))").await.unwrap();
    sqlx::query("insert into t values (?, ?, ?, ?)")
        .bind(id)
        .bind(at)
        .bind(&doc)
        .bind(price)
        .execute(&db)
        .await
        .unwrap();
    assert_eq!(sqlx::query_as("select * from t").fetch_one(&db).await.ok(), Some(expected));

    let db = Router::builder().build().await.unwrap().sqlite();
    assert_eq!(sqlx::query_as("select ?, ?, ?").bind(id).bind(at).bind(&doc).fetch_one(&db).await.ok(), Some(native()));
}

/// Checked at compile time against `tests/.sqlx`.
#[tokio::test]
async fn the_query_macros_work() {
    let cluster = Cluster::shared(Engine::Postgres);
    let db = on_cluster(Engine::Postgres).build().await.unwrap().postgres();
    let row = sqlx::query!(r#"select $1::int + 1 as "next!", inet_server_port() as "port!""#, 41)
        .fetch_one(&db.with(Context::using("r2")))
        .await
        .unwrap();
    assert_eq!((row.next, row.port), (42, cluster.replicas[1].port.into()));
}

#[tokio::test]
async fn copy_and_listen_have_counterparts() {
    let cluster = Cluster::shared(Engine::Postgres);
    let source = Source::new(cluster.primary.url(&cluster.database("create schema shop; create table shop.t (n int)")));
    let router = Router::builder()
        .source("main", source.on_connect("set search_path = shop").max_connections(1))
        .build()
        .await
        .unwrap();
    let db = router.postgres();
    let pid = value(&router, &fresh(), "select pg_backend_pid()").await;

    let mut copy = db.copy_in_raw("copy t from stdin").await.unwrap();
    copy.send(&b"1\n2\n"[..]).await.unwrap();
    assert_eq!(copy.finish().await.unwrap(), 2);
    let chunks: Vec<_> = db.copy_out_raw("copy t to stdout").await.unwrap().try_collect().await.unwrap();
    assert_eq!(chunks.concat(), b"1\n2\n");
    assert_eq!(value(&router, &fresh(), "select pg_backend_pid()").await, pid);

    // Each of these leaves sqlx one answer behind the server.
    let fails_midway = "copy (select 1 / (2 - n) from t order by n) to stdout";
    for mishap in 0..5 {
        match mishap {
            0 => assert!(db.copy_in_raw("copy nowhere from stdin").await.is_err()),
            1 => assert!(db.copy_out_raw("copy nowhere to stdout").await.is_err()),
            2 => assert!(db.copy_out_raw(fails_midway).await.unwrap().try_collect::<Vec<_>>().await.is_err()),
            3 => drop(db.copy_out_raw("copy t to stdout").await.unwrap()),
            _ => assert!(db.acquire().await.unwrap().copy_out_raw("copy nowhere to stdout").await.is_err()),
        }
        for number in 0..3 {
            let answer = run(&router, &fresh(), &format!("select {number}")).await.unwrap();
            assert_eq!(answer.rows, [[number]], "after mishap {mishap}");
        }
    }

    let mut listener = db.listener().await.unwrap();
    listener.listen("jobs").await.unwrap();
    db.execute("select pg_notify('jobs', 'one')").await.unwrap();
    assert_eq!(listener.recv().await.unwrap().payload(), "one");
}

#[tokio::test]
async fn one_router_reaches_three_engines_and_a_handle_only_its_own() {
    let (postgres, mariadb) = (Cluster::shared(Engine::Postgres), Cluster::shared(Engine::MariaDb));
    let router = (Router::builder().default_source("pg").source("lite", "sqlite::memory:"))
        .source("pg", postgres.primary.url(&postgres.database("")))
        .source("my", mariadb.primary.url(&mariadb.database("")));
    let router = router.build().await.unwrap();
    assert_has(value(&router, &fresh(), "select version()").await, "PostgreSQL");
    assert_eq!(
        value(&router, &Context::using("my"), "select @@port # a comment only here").await,
        mariadb.primary.port
    );
    assert_eq!(value(&router, &Context::using("lite"), "select typeof(1.5)").await, "real");

    let error = router.postgres().with(Context::using("my")).execute("select 1").await.unwrap_err();
    assert_has(&error, r#"this is a postgres handle, and the policy chose "my" (hint), which is mysql"#);
    assert_eq!(kind(router.sqlite().begin().await), Kind::BadRequest);
}

#[tokio::test]
async fn the_database_in_memory_outlives_its_connections() {
    let router = Router::builder().build().await.unwrap();
    run(&router, &fresh(), "create table t as select 7").await.unwrap();
    for connection in futures_util::future::try_join_all((0..10).map(|_| router.sqlite().acquire())).await.unwrap() {
        connection.close().await.unwrap();
    }
    eventually("no connection is left", || async { status(&router, "main").connections == 0 }).await;
    assert_eq!(value(&router, &fresh(), "select * from t").await, 7);
}

#[tokio::test]
async fn start_up_fails_early_with_the_source_and_the_cause() {
    let url = format!("postgres://app@127.0.0.1:{}/shop", free_port());
    let error = Router::builder().source("orders", &url).build().await.unwrap_err();
    assert_eq!(error.kind(), pointsman::ConfigErrorKind::Unavailable);
    assert_has(&error, r#"source "orders" cannot be reached at 127.0.0.1:"#);
    assert_has(&error, "refused");

    let router = Router::builder().source("orders", Source::new(url).lazy(true)).build().await.unwrap();
    assert_eq!(kind(router.postgres().execute("select 1").await), Kind::Unavailable);
}

#[test]
fn a_router_can_be_dropped_after_its_runtime() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let router = runtime.block_on(Router::builder().build()).unwrap();
    assert_eq!(runtime.block_on(value(&router, &fresh(), "select 1")), 1);
    drop(runtime);
    drop(router);
}

#[tokio::test]
async fn a_failing_on_connect_is_named() {
    let source = Source::new("sqlite::memory:").on_connect("bogus");
    assert_has(Router::builder().source("main", source).build().await.unwrap_err(), "`on_connect` failed: near");
}
