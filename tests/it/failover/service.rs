//! A service with one counter, and the steps that the tests of failovers share.

use pointsman::{Event, EventKind};
use pointsman_tests::servers::Server;

use crate::support::*;

pub(crate) const COUNTER: &str = "create table counter (id int primary key, n int); insert into counter values (0, 0)";
pub(crate) const ADD: &str = "update counter set n = n + 1";
pub(crate) const HOUR: Duration = Duration::from_secs(3600);

/// Evaluates an expression with the typed handle of a service's engine.
macro_rules! on_handle {
    ($service:expr, $context:expr, |$db:ident| $body:expr) => {
        if $service.engine == Engine::Postgres {
            let $db = $service.router.postgres().with(Context::clone($context));
            $body
        } else {
            let $db = $service.router.mysql().with(Context::clone($context));
            $body
        }
    };
}
pub(crate) use on_handle;

#[derive(Clone)]
pub(crate) struct Service {
    pub(crate) router: Router,
    pub(crate) engine: Engine,
}

impl Service {
    pub(crate) async fn of(engine: Engine, builder: Builder) -> Self {
        Self { router: builder.build().await.unwrap(), engine }
    }

    pub(crate) fn by_engine(&self, postgres: &'static str, mariadb: &'static str) -> &'static str {
        if self.engine == Engine::Postgres { postgres } else { mariadb }
    }

    pub(crate) async fn run(&self, context: &Context, sql: &str) -> sqlx::Result<()> {
        execute(&self.router, self.engine, context, sql).await
    }

    pub(crate) async fn set(&self, context: &Context, n: i32) -> sqlx::Result<()> {
        let sql = self.by_engine("update counter set n = $1", "update counter set n = ?");
        on_handle!(self, context, |db| sqlx::query(sql).bind(n).execute(&db).await.map(drop))
    }

    pub(crate) async fn get(&self, context: &Context) -> sqlx::Result<i32> {
        let sql = self.by_engine("select n from counter where id = $1", "select n from counter where id = ?");
        on_handle!(self, context, |db| sqlx::query_scalar(sql).bind(0).fetch_one(&db).await)
    }

    /// A write that meets a cut connection is not sent again, so a service tries again itself.
    pub(crate) async fn until_set(&self, context: &Context, n: i32) {
        let is_set = || async { self.set(context, n).await.inspect_err(|error| self.tell(error)).is_ok() };
        eventually("writes return", is_set).await;
    }

    pub(crate) async fn until_refused(&self, n: i32) {
        eventually("writes are refused", || async {
            let error = self.set(&fresh(), n).await.expect_err("no write is taken");
            RouteError::of(&error).is_some_and(|error| error.kind() == Kind::Unavailable)
        })
        .await;
    }

    /// Why a write is unavailable.
    pub(crate) async fn refusal(&self) -> String {
        let error = self.set(&fresh(), -1).await.expect_err("no write is taken");
        let text = error.to_string();
        assert_eq!(kind::<()>(Err(error)), Kind::Unavailable, "{text}");
        text
    }

    pub(crate) async fn reads_its_writes(&self, session: &Context, values: std::ops::Range<i32>) {
        for n in values {
            self.set(session, n).await.unwrap();
            // Some reads come after the next probe.
            tokio::time::sleep(Duration::from_millis(if n % 8 == 0 { 250 } else { 0 })).await;
            assert_eq!(self.get(session).await.unwrap(), n, "a stale read");
        }
    }

    /// Waits until a replica's key answers a read, from the server at this port.
    pub(crate) async fn until_read_from(&self, context: &Context, port: u16) -> String {
        let sql = self.by_engine("select inet_server_port()", "select @@port");
        let key = std::sync::Mutex::new(String::new());
        let _told = TellOnPanic(self);
        eventually("the replica answers reads", || async {
            let Ok(read) = run(&self.router, context, sql).await else { return false };
            *key.lock().unwrap() = read.route.source.to_string();
            read.rows[0][0] == port && read.route.source != "main"
        })
        .await;
        key.into_inner().unwrap()
    }

    /// The role that a source's status gives the server at this port.
    pub(crate) fn role(&self, key: &str, port: u16) -> Option<&'static str> {
        let servers = status(&self.router, key).servers;
        servers.iter().find(|server| server.name.ends_with(&format!(":{port}"))).map(|server| server.role)
    }

    pub(crate) async fn until_role(&self, key: &str, port: u16, role: &str) {
        let _told = TellOnPanic(self);
        eventually(&format!("the role of {port} is {role}"), || async {
            // A group with no queries is not probed.
            let _ = self.router.explain(fresh(), "select 1").await;
            self.role(key, port) == Some(role)
        })
        .await;
    }

    pub(crate) async fn moves(&self) -> Vec<Event> {
        self.router.audit().await.into_iter().filter(|event| event.kind == EventKind::PrimaryMoved).collect()
    }

    pub(crate) fn counted_moves(&self) -> u64 {
        let page = self.router.metrics();
        let lines = page.lines().filter(|line| line.starts_with("pointsman_primary_moves_total"));
        lines.map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).sum()
    }

    fn tell(&self, what: impl std::fmt::Display) {
        println!("{what}: {}", json!(self.router.sources().list()));
    }
}

/// Prints the status if the test fails while this is held.
pub(crate) struct TellOnPanic<'a>(pub(crate) &'a Service);

impl Drop for TellOnPanic<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.0.tell("at the end");
        }
    }
}

/// A primary whose refusals do not take long.
pub(crate) fn impatient(url: String) -> Source {
    Source::new(url).acquire_timeout(Duration::from_secs(3))
}

/// `main`, with replicas `r1`, `r2` and so on that stay however far behind they are.
pub(crate) fn group_of(primary: Source, replicas: impl IntoIterator<Item = String>) -> Builder {
    replicas.into_iter().zip(1..).fold(Router::builder().source("main", primary), |builder, (url, number)| {
        builder.source(format!("r{number}"), Source::new(url).replica_of("main").max_lag(HOUR))
    })
}

pub(crate) fn group(primary: String, replicas: impl IntoIterator<Item = String>) -> Builder {
    group_of(impatient(primary), replicas)
}

/// The counter, by a server's own word.
pub(crate) fn held(server: &Server, database: &str) -> i32 {
    server.admin(database, "select n from counter").parse().unwrap()
}

pub(crate) fn switch_over(old: &Server, new: &Server) {
    old.demote();
    new.catch_up_with(old);
    new.promote();
    old.follow(new);
}

/// Stops or allows writes, and leaves the connections open.
pub(crate) async fn set_read_only(server: &Server, is_on: bool) {
    let value = if is_on { "on" } else { "off" };
    if server.engine == Engine::MariaDb {
        server.admin("mysql", &format!("set global read_only = {value}"));
        return;
    }
    server.admin("postgres", &format!("alter system set default_transaction_read_only = {value}"));
    server.admin("postgres", "select pg_reload_conf()");
    let is_taken = || async { server.admin("postgres", "show default_transaction_read_only") == value };
    eventually("the setting is taken", is_taken).await;
}

/// Asserts that the server itself refused a write.
#[track_caller]
pub(crate) fn assert_read_only<T: std::fmt::Debug>(result: sqlx::Result<T>) {
    let error = result.unwrap_err();
    assert!(error.as_database_error().is_some(), "{error}");
    assert_has(error.to_string().to_lowercase().replace('-', " "), "read only");
}
