//! Reading one's own writes with no token: through the attribute, and by a key.

use crate::support::*;

on_both_servers!(own_writes_are_read_while_a_replica_is_behind);

const SCHEMA: &str = "create table counter (n int); insert into counter values (0)";

/// A router whose replica has stopped at `n = 0`, and is still in its group.
struct Behind {
    router: Router,
    engine: Option<Engine>,
}

impl Behind {
    async fn read(&self) -> i32 {
        let sql = "select n from counter";
        match self.engine {
            Some(Engine::Postgres) => sqlx::query_scalar(sql).fetch_one(&self.router.postgres()).await,
            Some(Engine::MariaDb) => sqlx::query_scalar(sql).fetch_one(&self.router.mysql()).await,
            None => sqlx::query_scalar(sql).fetch_one(&self.router.sqlite()).await,
        }
        .unwrap()
    }

    /// In each of the ways that a service can.
    async fn write(&self, n: i32) {
        let update = || AssertSqlSafe(format!("update counter set n = {n}"));
        macro_rules! on {
            ($db:expr) => {{
                use sqlx::Executor;
                match n % 4 {
                    0 => drop($db.acquire().await.unwrap().execute(update()).await.unwrap()),
                    1 => drop($db.execute(update()).await.unwrap()),
                    2 => {
                        let mut transaction = $db.begin().await.unwrap();
                        transaction.execute(update()).await.unwrap();
                        transaction.commit().await.unwrap();
                    }
                    _ => {
                        let mut transaction = $db.transaction().await.unwrap();
                        transaction.execute(update()).await.unwrap();
                        transaction.commit().await.unwrap();
                    }
                }
            }};
        }
        match self.engine {
            Some(Engine::Postgres) => on!(self.router.postgres()),
            Some(Engine::MariaDb) => on!(self.router.mysql()),
            None => on!(self.router.sqlite()),
        }
    }

    #[pointsman::route]
    async fn routed_read(&self) -> i32 {
        self.read().await
    }

    #[pointsman::route]
    async fn routed_write(&self, n: i32) -> Session {
        self.write(n).await;
        Context::current().get_session().expect("it can still be saved").clone()
    }

    #[pointsman::route]
    async fn routed_read_after_keyed_write(&self, n: i32) -> i32 {
        key("writer").scope(self.write(n)).await;
        self.read().await
    }

    /// Each key is a new one, and one in 65,536 shares its tracker with another.
    async fn strangers_read_from_the_replica(&self) {
        let stranger = || key(&fastrand::u64(..).to_string());
        eventually("a stranger reads from the replica", || async { stranger().scope(self.read()).await == 0 }).await;
    }

    async fn check(&self) {
        self.strangers_read_from_the_replica().await;
        for n in 1..=4 {
            let user = key(&format!("user:{n}"));
            user.clone().scope(self.write(n)).await;
            assert_eq!(user.clone().scope(self.read()).await, n, "a later request with the same key");
            assert_eq!(user.scope(self.routed_read()).await, n);
        }
        self.strangers_read_from_the_replica().await;
        eventually("keyed writes hold no other read back", || async { self.routed_read().await == 0 }).await;

        assert_eq!(self.routed_read_after_keyed_write(6).await, 6);
        let session = self.routed_write(5).await;
        assert_eq!(self.read().await, 5, "after a write in a routed function");
        assert_eq!(self.routed_read().await, 5, "in another routed function");
        let token = self.router.save_session(&session).await;
        assert_eq!(Context::new().with_session(Session::restore(&token)).scope(self.read()).await, 5);
        eventually("a scope has its own session", || async { Context::new().scope(self.routed_read()).await == 0 })
            .await;
    }
}

fn key(name: &str) -> Context {
    Context::new().with_session_key(name)
}

async fn own_writes_are_read_while_a_replica_is_behind(engine: Engine) {
    let cluster = Cluster::start(engine, 1);
    let database = cluster.database(SCHEMA);
    let start = async || {
        let replica = Source::new(cluster.replicas[0].url(&database)).replica_of("main");
        let builder = cluster.builder(&database).source("r1", replica.max_lag(Duration::from_secs(3600)));
        let router = builder.build().await.unwrap();
        Behind { router, engine: Some(engine) }
    };
    let (first, second) = (start().await, start().await);
    for host in [&first, &second] {
        eventually("a key can use the replica", || async {
            port(&host.router, engine, &key("anyone")).await == cluster.replicas[0].port
        })
        .await;
    }
    cluster.replicas[0].pause_replay(true);
    first.check().await;

    second.write(9).await;
    assert_eq!(second.routed_read().await, 9, "a routed function after a write outside any scope");

    // It cannot know what the key wrote before it started.
    assert_eq!(key("user:1").scope(start().await.read()).await, 9);

    // A browser whose user has since written from elsewhere.
    let session = Session::new();
    key("user:1").with_session(session.clone()).scope(first.write(13)).await;
    let token = first.router.save_session(&session).await;
    tokio::time::sleep(Duration::from_millis(20)).await;
    key("user:1").scope(first.write(17)).await;
    let browser = || key("user:1").with_session(Session::restore(&token));
    assert_eq!(browser().scope(first.read()).await, 17);

    cluster.replicas[0].pause_replay(false);
    eventually("a key returns to the replica", || async {
        port(&first.router, engine, &browser()).await == cluster.replicas[0].port
    })
    .await;
}

/// The replica is a copy that nothing updates.
async fn on_sqlite(folder: &TempDir, sticky_window: Duration) -> Behind {
    let url = |name: &str| format!("sqlite:{}/{name}.db?mode=rwc", folder.path().display());
    for name in ["main", "copy"] {
        sqlx::raw_sql(SCHEMA).execute(&sqlx::SqlitePool::connect(&url(name)).await.unwrap()).await.unwrap();
    }
    let builder =
        Router::builder().source("main", url("main")).source("r1", Source::new(url("copy")).replica_of("main"));
    let router = builder.sticky_window(sticky_window).build().await.unwrap();
    until_ready(&router).await;
    Behind { router, engine: None }
}

#[tokio::test(flavor = "multi_thread")]
async fn own_writes_are_read_on_sqlite() {
    let folder = TempDir::new().unwrap();
    on_sqlite(&folder, Duration::from_secs(300)).await.check().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_is_not_forgotten_among_many_and_its_write_expires() {
    let folder = TempDir::new().unwrap();
    let shop = on_sqlite(&folder, Duration::from_secs(300)).await;
    let first = shop.router.sqlite().with(key("first"));
    sqlx::query("update counter set n = 1").execute(&first).await.unwrap();
    for user in 0..2000 {
        key(&user.to_string())
            .scope(sqlx::query("delete from counter where 0").execute(&shop.router.sqlite()))
            .await
            .unwrap();
    }
    assert_eq!(key("first").scope(shop.read()).await, 1);
    assert!(!format!("{:?}", key("a-secret-token")).contains("secret"));

    let folder = TempDir::new().unwrap();
    let shop = on_sqlite(&folder, Duration::from_millis(200)).await;
    key("first").scope(shop.write(1)).await;
    eventually("it expires", || async { key("first").scope(shop.read()).await == 0 }).await;
}
