//! A database whose tenants each have a schema in it, and can say who they are.

use pointsman::Catalog;

use crate::failover::service::{HOUR, Service, on_handle};
use crate::support::*;

/// The tables of each tenant, and of the database itself, whose `me` says "nobody".
pub(crate) fn tables(schema: &str, name: &str) -> String {
    format!(
        "create table {schema}.me (id int, name varchar(20)); insert into {schema}.me values (0, '{name}'); \
         create table {schema}.notes (id int primary key);"
    )
}

pub(crate) struct Estate<'c> {
    pub(crate) cluster: &'c Cluster,
    pub(crate) engine: Engine,
    pub(crate) database: String,
}

impl Estate<'static> {
    /// On the shared servers, with the tenants `acme` and `bolt`.
    pub(crate) fn new(engine: Engine) -> Self {
        Self::on(Cluster::shared(engine))
    }
}

impl<'c> Estate<'c> {
    pub(crate) fn on(cluster: &'c Cluster) -> Self {
        let estate = Self { cluster, engine: cluster.primary.engine, database: cluster.database("") };
        estate.admin(&(tables(estate.own_schema(), "nobody") + &estate.creating("acme") + &estate.creating("bolt")));
        cluster.catch_up();
        estate
    }

    pub(crate) fn own_schema(&self) -> &str {
        if self.engine == Engine::Postgres { "public" } else { &self.database }
    }

    /// On MariaDB it is a database, so its name has to be unique on the server.
    pub(crate) fn schema(&self, key: &str) -> String {
        format!("{}_{key}", self.database)
    }

    pub(crate) fn creating(&self, key: &str) -> String {
        format!("create schema {}; {}", self.schema(key), tables(&self.schema(key), key))
    }

    /// Runs SQL on the primary, round the router. What it makes belongs to the service's login.
    pub(crate) fn admin(&self, sql: &str) -> String {
        let as_app = if self.engine == Engine::Postgres { "set role app; " } else { "" };
        self.cluster.primary.admin(&self.database, &format!("{as_app}{sql}"))
    }

    /// The ids in a schema's `notes`.
    pub(crate) fn notes(&self, schema: &str) -> String {
        self.admin(&format!("select id from {schema}.notes order by id")).replace('\n', " ")
    }

    pub(crate) fn url(&self) -> String {
        self.cluster.primary.url(&self.database)
    }

    pub(crate) fn main(&self, connections: u32) -> Source {
        Source::new(self.url()).max_connections(connections)
    }

    pub(crate) fn replica(&self) -> Source {
        Source::new(self.cluster.replicas[0].url(&self.database)).replica_of("main").max_lag(HOUR).max_connections(1)
    }

    pub(crate) fn tenant(&self, key: &str) -> Source {
        Source::within("main").tenant(key).schema(self.schema(key))
    }

    pub(crate) fn catalog(&self) -> Catalog {
        Catalog::template(Source::within("main").schema(self.schema("{key}")))
    }

    /// `acme` is declared, and every other tenant comes from the catalog.
    pub(crate) fn builder(&self, main: Source) -> Builder {
        Router::builder().source("main", main).source("acme", self.tenant("acme")).catalog(self.catalog())
    }

    pub(crate) async fn service(&self, connections: u32) -> Service {
        Service::of(self.engine, self.builder(self.main(connections))).await
    }
}

/// A new session of this tenant, or of none.
pub(crate) fn of(name: &str) -> Context {
    if name == "nobody" { fresh() } else { Context::tenant(name).with_session(Session::new()) }
}

impl Service {
    pub(crate) fn who_sql(&self) -> &'static str {
        self.by_engine("select name from me where id = $1", "select name from me where id = ?")
    }

    pub(crate) fn note_sql(&self) -> &'static str {
        self.by_engine("insert into notes values ($1)", "insert into notes values (?)")
    }

    /// Whose table `me` a prepared statement reads.
    pub(crate) async fn who(&self, context: &Context) -> sqlx::Result<String> {
        on_handle!(self, context, |db| sqlx::query_scalar(self.who_sql()).bind(0).fetch_one(&db).await)
    }

    pub(crate) async fn note(&self, context: &Context, id: i32) -> sqlx::Result<()> {
        on_handle!(self, context, |db| sqlx::query(self.note_sql()).bind(id).execute(&db).await.map(drop))
    }

    pub(crate) async fn connection_id(&self) -> Value {
        value(&self.router, &fresh(), self.by_engine("select pg_backend_pid()", "select connection_id()")).await
    }
}
