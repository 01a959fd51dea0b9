//! The fleet's store is open to its hosts' logins, and to no other role.

use sqlx::{Connection, Executor};

use crate::support::*;

const TABLES: [&str; 4] = ["pointsman_state", "pointsman_modules", "pointsman_audit", "pointsman_hosts"];

/// A database with roles of its own. In SQL given to it, `@name` is the role `name`.
struct Store(String);

impl Store {
    /// `anon` is reached through `gateway`, as behind PostgREST. The other roles can log in.
    fn new(grants: &str) -> Self {
        let store = Self(Cluster::shared(Engine::Postgres).database(""));
        store.admin("create role @anon; create role @services");
        for role in
            ["gateway noinherit in role @anon", "reporter", "peer", "worker in role @services", "heir in role app"]
        {
            store.admin(&format!("create role @{role} login password '{PASSWORD}'"));
        }
        store.admin(&format!("set role app; {grants}"));
        store
    }

    fn admin(&self, sql: &str) -> String {
        Cluster::shared(Engine::Postgres).primary.admin(&self.0, &sql.replace('@', &format!("{}_", self.0)))
    }

    fn url(&self, login: &str) -> String {
        Cluster::shared(Engine::Postgres).primary.url_for(
            &login.replace('@', &format!("{}_", self.0)),
            PASSWORD,
            &self.0,
        )
    }

    async fn host(&self, login: &str) -> Result<Router, pointsman::ConfigError> {
        Router::builder().source("main", self.url(login)).fleet("main").build().await
    }

    /// Starts a host, and shows that it can change the store.
    async fn use_as(&self, login: &str) {
        let host = self.host(login).await.unwrap();
        host.sources().put("extra", Source::new("sqlite::memory:").password("marker-stored")).await.unwrap();
        host.close().await;
    }

    /// Makes the tables as the first release did, with whatever the default privileges give.
    async fn restore_released(&self) {
        let dump = std::fs::read_to_string(crate::releases::fixtures("bfb83d1").join("fleet.sql")).unwrap();
        let mut connection = sqlx::PgConnection::connect(&self.url("app")).await.unwrap();
        connection.execute(AssertSqlSafe(dump)).await.unwrap();
        connection.execute("update public.pointsman_state set revision = 0, ledger = '{}'").await.unwrap();
    }

    fn is_open_to(&self, role: &str) -> bool {
        let privileges = "select, insert, update, delete, truncate, references, trigger";
        let any = TABLES.map(|table| format!("has_table_privilege('{role}', '{table}', '{privileges}')"));
        self.admin(&format!("select {}", any.join(" or "))) == "t"
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn default_privileges_open_neither_a_new_store_nor_one_that_exists() {
    for exists in [false, true] {
        let store = Store::new(
            "alter default privileges in schema public grant all on tables to @anon, @peer;
             alter default privileges grant select on tables to public, @reporter; grant create on schema public to @peer",
        );
        if exists {
            store.restore_released().await;
            assert!(store.is_open_to("@anon") && store.is_open_to("@reporter"));
        }
        store.use_as("app").await;
        assert!(["@anon", "@gateway", "@reporter", "public"].iter().all(|role| !store.is_open_to(role)));
        let mut outsider = sqlx::PgConnection::connect(&store.url("@gateway")).await.unwrap();
        let read = format!("set role {}_anon; select ledger from pointsman_state", store.0);
        assert_has(outsider.execute(AssertSqlSafe(read)).await.unwrap_err(), "permission denied");

        // A member of the owner, and a login that could have made the tables itself.
        store.use_as("@heir").await;
        store.use_as("@peer").await;
        assert_has(
            store.host("@reporter").await.unwrap_err(),
            "grant it select, insert, update and delete on all four",
        );
        store.admin("grant all on all tables in schema public to @reporter, @services, @anon, public");
        store.use_as("app").await;
        assert!(!store.is_open_to("@anon") && !store.is_open_to("public"));
        store.use_as("@reporter").await;
        store.use_as("@worker").await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_running_host_that_has_only_default_privileges_is_not_locked_out() {
    log();
    let store = Store::new("alter default privileges grant all on tables to @anon, @reporter, @services");
    store.restore_released().await;
    // It cannot alter the tables, so it reports just as a host of the first release does.
    let running = store.host("@worker").await.unwrap();
    assert_has(log(), &format!("only its tables' owner can close it to: {}_anon", store.0));
    eventually("it has reported", || async { !running.policies().status().await.hosts.is_empty() }).await;

    store.use_as("app").await;
    assert!(["@anon", "@reporter", "@services"].iter().all(|role| !store.is_open_to(role)));
    running.sources().put("own", "sqlite::memory:").await.unwrap();
    running.close().await;
    store.admin("delete from pointsman_hosts");
    store.use_as("app").await;
    store.use_as("@worker").await;
}
