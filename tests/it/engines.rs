//! Runs one test on each of sqlx's three engines, through its typed handle.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::support::*;

/// Makes a test for each engine. In the body, `$handle` gives a router's typed handle for it.
macro_rules! on_every_engine {
    ($(async fn $name:ident($site:ident, $handle:ident) $body:block)*) => {$(
        mod $name {
            use super::*;

            on_every_engine!(@one postgres, postgres, Some(Engine::Postgres), $site, $handle, $body);
            on_every_engine!(@one mariadb, mysql, Some(Engine::MariaDb), $site, $handle, $body);
            on_every_engine!(@one sqlite, sqlite, None, $site, $handle, $body);
        }
    )*};
    (@one $test:ident, $method:ident, $engine:expr, $site:ident, $handle:ident, $body:block) => {
        #[tokio::test(flavor = "multi_thread")]
        async fn $test() {
            let ($site, $handle) = (&crate::engines::Site::new($engine), Router::$method);
            $body
        }
    };
}
pub(crate) use on_every_engine;

/// Where a test's databases are: on a shared server, or with no server, in SQLite's files.
pub(crate) struct Site {
    pub(crate) server: Option<Engine>,
    pub(crate) folder: TempDir,
}

impl Site {
    pub(crate) fn new(server: Option<Engine>) -> Self {
        Self { server, folder: TempDir::new().unwrap() }
    }

    pub(crate) fn pick<T>(&self, postgres: T, mariadb: T, sqlite: T) -> T {
        match self.server {
            Some(Engine::Postgres) => postgres,
            Some(Engine::MariaDb) => mariadb,
            None => sqlite,
        }
    }

    /// The URL of a new database with the tables `orders` and `audit_log`, each of one column, `id`.
    pub(crate) async fn database(&self) -> String {
        const SCHEMA: &str = "create table orders (id int primary key); create table audit_log (id int primary key)";
        static FILES: AtomicU32 = AtomicU32::new(0);
        if let Some(cluster) = self.server.map(Cluster::shared) {
            return cluster.primary.url(&cluster.database(SCHEMA));
        }
        let url = format!("sqlite:{}/{}.db?mode=rwc", self.folder.path().display(), FILES.fetch_add(1, Relaxed));
        sqlx::raw_sql(SCHEMA).execute(&sqlx::SqlitePool::connect(&url).await.unwrap()).await.unwrap();
        url
    }

    /// A router whose one source has one connection, with that source's URL.
    pub(crate) async fn one_connection(&self, tune: impl FnOnce(Source) -> Source) -> (Router, String) {
        let url = self.database().await;
        let source = Source::new(&url).max_connections(1).acquire_timeout(Duration::from_secs(10));
        (Router::builder().source("main", tune(source)).build().await.unwrap(), url)
    }

    /// What a table holds, read with no router.
    pub(crate) async fn ids(&self, url: &str, table: &str) -> Vec<i32> {
        use sqlx::Connection;
        let sql = AssertSqlSafe(format!("select id from {table} order by id"));
        macro_rules! read {
            ($connection:ty) => {
                sqlx::query_scalar(sql).fetch_all(&mut <$connection>::connect(url).await.unwrap()).await.unwrap()
            };
        }
        match self.server {
            Some(Engine::Postgres) => read!(sqlx::PgConnection),
            Some(Engine::MariaDb) => read!(sqlx::MySqlConnection),
            None => read!(sqlx::SqliteConnection),
        }
    }

    /// Tells a pool's only connection from its successor. On SQLite that takes a write before it.
    pub(crate) async fn connection_id(&self, router: &Router) -> Value {
        let sql = self.pick("select pg_backend_pid()", "select connection_id()", "select total_changes() > 0");
        value(router, &fresh(), sql).await
    }
}

pub(crate) fn insert(table: &str, id: i32) -> AssertSqlSafe<String> {
    AssertSqlSafe(format!("insert into {table} values ({id})"))
}

/// The message of a routing error of this kind.
#[track_caller]
pub(crate) fn message<T>(result: sqlx::Result<T>, expected: Kind) -> String {
    let error = result.map(drop).unwrap_err();
    let error = RouteError::of(&error).unwrap_or_else(|| panic!("not a routing error: {error}"));
    assert_eq!(error.kind(), expected, "{error}");
    error.message().to_owned()
}
