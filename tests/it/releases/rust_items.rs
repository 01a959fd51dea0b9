//! A program that uses every released Rust item, with its types. It is never run: an item that is
//! gone or has changed stops it compiling. Add to it for each release, and change nothing in it.

#![expect(dead_code, reason = "compiling is the test")]

use std::collections::BTreeMap;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::path::{Path, PathBuf};
use std::time::Duration;

use futures_util::stream::BoxStream;
use futures_util::{Stream, TryStreamExt};
use pointsman::tiberius::Row;
use pointsman::{
    Access, Backend, BoxError, Builder, Catalog, ConfigError, ConfigErrorKind, Context, ContextBody, ContextLayer,
    ContextService, Db, Dialect, Difference, Direct, Event, EventKind, HostStatus, MySql, NoReplica, OnFailure, Orm,
    OrmBackend, OrmTransaction, Outcome, Policies, Policy, PolicyStatus, Postgres, Rollout, Route, RouteError,
    RouteErrorKind, Router, Session, ShadowStatus, Source, SourceStatus, Sources, SqlServer, SqlServerTransaction,
    Sqlite, UnknownKey, Untyped, VersionStatus,
};
use sea_orm::{ConnectionTrait, DatabaseConnection, DbErr, StreamTrait, TransactionSession, TransactionTrait};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use sqlx::pool::PoolConnection;
use sqlx::postgres::{PgCopyIn, PgListener};
use sqlx::{Acquire, Executor, Transaction};

/// Each type has all of the traits before it.
macro_rules! implement {
    ($([$($bound:tt)*]: $($type:ty),+;)*) => {$({
        fn has<T: $($bound)*>() {}
        $(has::<$type>();)+
    })*};
}

/// Each field has this type.
macro_rules! fields {
    ($($struct:ty { $($field:ident: $type:ty),* })*) => {$(
        let _ = |value: $struct| { $(let _: $type = value.$field;)* };
    )*};
}

/// The output of a future that can be spawned.
async fn sent<T>(future: impl Future<Output = T> + Send) -> T {
    future.await
}

fn traits() {
    implement! {
        [Debug + Send + Sync + Unpin + 'static]: Builder, Untyped, SqlServerTransaction, OrmTransaction<sqlx::Postgres>;
        [Clone + Debug + Send + Sync + Unpin + 'static]: Router, Sources, Policies, Postgres, MySql, Sqlite, SqlServer,
            Direct, Context, Session, ContextLayer, ContextService<()>, Orm<sqlx::Postgres>;
        [Clone + Debug + PartialEq + Send + Sync]: Source, Catalog, Policy;
        [Clone + Debug + Serialize + Send + Sync]: PolicyStatus, VersionStatus, ShadowStatus;
        [Clone + Debug + PartialEq + Serialize + Send + Sync]: SourceStatus, Outcome, Difference;
        [Clone + Debug + Eq + Serialize + Send + Sync]: Route, RouteError;
        [Clone + Debug + Eq + Serialize + DeserializeOwned + Send + Sync]: Event, HostStatus;
        [Copy + Debug + Eq + Serialize + DeserializeOwned]: EventKind, Rollout;
        [Copy + Debug + Display + Eq + Hash + Serialize + DeserializeOwned]: Access, Dialect;
        [Copy + Debug + Eq + Hash + Serialize]: RouteErrorKind;
        [Copy + Debug + Eq + Hash]: ConfigErrorKind;
        [Copy + Debug + Eq + Default]: UnknownKey, NoReplica, OnFailure;
        [Default]: Builder, Context, Session, Policy;
        [std::error::Error + Clone + Eq + Send + Sync + 'static]: RouteError, ConfigError;
        [From<RouteError>]: ConfigError, sqlx::Error;
        [for<'a> From<&'a str> + for<'a> From<&'a String> + From<String>]: Source;
        [for<'a> From<&'a [u8]> + From<Vec<u8>>]: Policy;
        [Backend + OrmBackend]: sqlx::Postgres, sqlx::MySql, sqlx::Sqlite;
        [Executor<'static, Database = sqlx::MySql> + Acquire<'static, Connection = PoolConnection<sqlx::MySql>>]: &MySql;
        [ConnectionTrait + StreamTrait + TransactionTrait<Transaction = OrmTransaction<sqlx::Sqlite>>]: Orm<sqlx::Sqlite>;
        [ConnectionTrait + TransactionSession + TransactionTrait]: OrmTransaction<sqlx::Sqlite>;
        [axum::body::HttpBody + Debug + Default + Send]: ContextBody<axum::body::Body>;
    }
}

fn data() {
    fields! {
        Route { source: String, group: String, reason: String, access: Access, tables: Vec<String>, policy: String }
        Outcome { route: Route, columns: Vec<String>, rows: Vec<Vec<Value>>, rows_affected: u64 }
        Event { at_ms: u64, kind: EventKind, keys: Vec<String>, summary: String, host: String }
        Difference { sql: String, tenant: Option<String>, caller: Option<String>, live: String, candidate: String }
        ShadowStatus { compared: u64, differed: u64, skipped: u64, examples: Vec<Difference> }
        HostStatus { host: String, sha256: String, version: u64, revision: u64, problem: Option<String>, seen_ms: u64 }
        PolicyStatus {
            live: String, origin: &'static str, configured: String, versions: Vec<VersionStatus>,
            shadow: Option<ShadowStatus>, hosts: Vec<HostStatus>, problem: Option<String>
        }
        VersionStatus {
            version: u64, sha256: String, name: String, state: &'static str, percent: Option<u8>, settings: Value,
            at_ms: u64, note: Option<String>, decisions: u64, refusals: u64, failures: u64
        }
        SourceStatus {
            key: String, dialect: Dialect, host: Option<String>, port: Option<u16>, database: Option<String>,
            username: Option<String>, replica_of: Option<String>, tenant: Option<String>, weight: u32,
            labels: BTreeMap<String, String>, origin: &'static str, pool_max: u32, connections: usize, idle: usize,
            waiting: usize, queries: u64, ready: bool, paused: bool, lag_ms: Option<u32>, note: Option<String>
        }
    }
    let _: [&'static str; 3] = [Access::Read, Access::Write, Access::Unknown].map(Access::as_str);
    let _: [&'static str; 4] =
        [Dialect::Postgres, Dialect::MySql, Dialect::Sqlite, Dialect::SqlServer].map(Dialect::as_str);
    let _ = [Rollout::Live, Rollout::Shadow, Rollout::Canary(1_u8)];
    let _ = [UnknownKey::Error, UnknownKey::Default];
    let _ = [NoReplica::Primary, NoReplica::Error];
    let _ = [OnFailure::Error, OnFailure::Previous];
    let _ = [ConfigErrorKind::Invalid, ConfigErrorKind::UnknownKey, ConfigErrorKind::Unavailable];
    {
        use RouteErrorKind::{BadRequest, Forbidden, PolicyFailed, Refused, Unavailable, UnknownKey};
        let kinds = [BadRequest, UnknownKey, Refused, Forbidden, PolicyFailed, Unavailable];
        let _: [&'static str; 6] = kinds.map(RouteErrorKind::as_str);
    }
    {
        use EventKind::{Other, Paused, Policy, PolicyFailed, Rejected, Reloaded, Resumed, Sources, Synced};
        let _ = [Sources, Policy, PolicyFailed, Reloaded, Synced, Paused, Resumed, Rejected, Other];
    }
}

fn errors(error: BoxError) -> Box<dyn std::error::Error + Send + Sync> {
    let _: fn(&sqlx::Error) -> Option<&RouteError> = RouteError::of;
    let _: fn(&RouteError) -> RouteErrorKind = RouteError::kind;
    let _: fn(&RouteError) -> &str = RouteError::message;
    let _: fn(&ConfigError) -> ConfigErrorKind = ConfigError::kind;
    error
}

async fn building(text: &str, time: Duration, pool: sqlx::PgPool) -> Result<Router, ConfigError> {
    let source: Source = (Source::new(text).username(text).password(text).password_file(text))
        .password_variable(text)
        .on_connect(text)
        .replica_of(text)
        .weight(1_u32)
        .max_lag(time)
        .label(text, text)
        .tenant(text)
        .lazy(true)
        .max_connections(1_u32)
        .min_connections(1_u32)
        .acquire_timeout(time)
        .idle_timeout(time)
        .max_lifetime(time)
        .always_ping(true);
    let _: [Catalog; 2] = [Catalog::template(text), Catalog::resolver(async |_: String| Ok(None::<Source>))];
    let catalog: Catalog =
        Catalog::query(text, text).with_template(source).list(text).max_connections(1_u32).shared(true).refresh(time);
    let _: [Policy; 3] = [Policy::file(PathBuf::new()), Policy::bytes(vec![0_u8]), Policy::bytes(&b""[..])];
    let policy: Policy = Policy::builtin(text).settings(Value::Null).signature(text);
    let builder: Builder = (Router::builder().file(Path::new(text)).source(text, Source::adopt(pool)))
        .source(text.to_owned(), text)
        .default_source(text)
        .catalog(catalog)
        .policy(policy)
        .cpu_limit(time)
        .memory_limit(1_usize)
        .on_failure(OnFailure::Error)
        .trusted_key(text)
        .unknown_key(UnknownKey::Error)
        .require_tenant(true)
        .no_replica(NoReplica::Error)
        .sticky_window(time)
        .drain_timeout(time)
        .read_function(text)
        .log_sql(true)
        .state_dir(text)
        .fleet(text)
        .on_open(async |_: Direct| Ok::<(), BoxError>(()));
    let _: Router = sent(Router::from_file(text)).await?;
    sent(builder.build()).await
}

async fn contexts(router: Router, text: &str) {
    let _: [Context; 3] = [Context::tenant(text), Context::using(text), Context::current()];
    let context: Context = Context::new().with_tenant(text).with_hint(text).with_caller(text).with_attribute(text, 1);
    let context: Context = context.with_session(Session::new());
    let _: [Option<&str>; 4] =
        [context.get_tenant(), context.get_hint(), context.get_caller(), context.get_attribute(text)];
    let _: Option<&Session> = context.get_session();
    let _: u8 = sent(context.scope(async { 1_u8 })).await;
    let _: String = sent(router.save_session(&Session::restore(text))).await;

    let layer: ContextLayer = (ContextLayer::new(&router).tenant(|_: &axum::http::request::Parts| None::<String>))
        .tenant_from_subdomain(text)
        .tenant_from_header(axum::http::header::HOST);
    let _: axum::Router = axum::Router::new().layer(layer);
}

struct Repository;

#[pointsman::route(using = "reports")]
impl Repository {
    #[pointsman::route(using = "main", tenant = name, attrs(customer = id))]
    async fn find(&self, name: &str, id: u64) {}
}

async fn changing(router: Router, key: &str) -> Result<(), ConfigError> {
    fn events(_: impl Stream<Item = Event> + Send + Unpin + 'static) {}
    let (sources, policies): (Sources, Policies) = (router.sources(), router.policies());
    let _: (Vec<SourceStatus>, Option<String>) = (sources.list(), sources.default_key());
    let _: [Result<(), ConfigError>; 9] = [
        sent(sources.put(key, key)).await,
        sent(sources.remove(key)).await,
        sent(sources.set_default(key)).await,
        sent(sources.pause(key)).await,
        sent(sources.resume(key)).await,
        sent(policies.configure(Value::Null, Rollout::Live)).await,
        sent(policies.promote()).await,
        sent(policies.rollback()).await,
        sent(router.reload()).await,
    ];
    let _: Vec<(String, Result<u8, BoxError>)> = sources.for_each(async |_: Direct| Ok(1_u8)).await?;
    let _: String = sent(policies.upload(vec![0_u8])).await?;
    let _: String = sent(policies.roll_out(Policy::default(), Rollout::Shadow)).await?;
    let _: (PolicyStatus, Vec<Event>) = (sent(policies.status()).await, sent(router.audit()).await);
    let _: Result<Route, RouteError> = sent(router.explain(Context::new(), key)).await;
    let _: (axum::Router, String) = (router.admin(key)?, router.metrics());
    events(router.subscribe());
    let () = sent(router.close()).await;
    Ok(())
}

fn handles(router: Router, direct: Direct) {
    type All = (Db<sqlx::Postgres>, Db<sqlx::MySql>, Db<sqlx::Sqlite>, SqlServer, Untyped);
    let _: All = (router.postgres(), router.mysql(), router.sqlite(), router.sql_server(), router.untyped());
    let _: All = (direct.postgres(), direct.mysql(), direct.sqlite(), direct.sql_server(), direct.untyped());
    let _: (&str, Option<&str>, Dialect) = (direct.key(), direct.tenant(), direct.dialect());
}

async fn typed<DB: Backend>(db: Db<DB>) -> sqlx::Result<()> {
    async fn spawned<T>(future: impl Future<Output = T> + Send + 'static) -> T {
        future.await
    }
    let _: Dialect = DB::DIALECT;
    let db: Db<DB> = db.with(Context::new());
    let _: PoolConnection<DB> = spawned(db.acquire()).await?;
    let _: [Transaction<'static, DB>; 3] =
        [spawned(db.begin()).await?, spawned(db.begin_with("begin")).await?, spawned(db.begin_read_only()).await?];
    Ok(())
}

async fn postgres(db: Postgres, sql: &str) -> sqlx::Result<()> {
    let _: PgListener = sent(db.listener()).await?;
    let _: PgCopyIn<PoolConnection<sqlx::Postgres>> = sent(db.copy_in_raw(sql)).await?;
    let _: BoxStream<'static, sqlx::Result<axum::body::Bytes>> = sent(db.copy_out_raw(sql)).await?;
    Ok(())
}

async fn untyped(mut db: Untyped, sql: &str) -> sqlx::Result<bool> {
    let _: [Outcome; 2] = [sent(db.run(sql)).await?, sent(db.run_with(Context::new(), sql)).await?];
    Ok(db.is_in_transaction())
}

async fn orm<DB: OrmBackend>(db: Db<DB>) -> Result<u8, DbErr> {
    let orm: Orm<DB> = db.sea_orm().with(Context::new());
    orm.on_primary(async |_: DatabaseConnection| Ok(1_u8)).await
}

async fn sql_server(db: SqlServer, sql: &str) -> Result<(), BoxError> {
    let db: SqlServer = db.with(Context::new());
    let _: [Vec<Row>; 2] = [sent(db.query(sql, &[&1])).await?, sent(db.call(sql, &[(sql, &1)])).await?];
    let _: u64 = sent(db.execute(sql, &[&1])).await?;
    let mut open: SqlServerTransaction = sent(db.begin()).await?;
    let _: [Vec<Row>; 2] = [sent(open.query(sql, &[&1])).await?, sent(open.call(sql, &[(sql, &1)])).await?];
    let _: u64 = sent(open.execute(sql, &[&1])).await?;
    open.client()?.simple_query(sql).await?.try_next().await?;
    let _: [sqlx::Result<()>; 2] = [sent(open.commit()).await, sent(db.begin().await?.rollback()).await];
    Ok(())
}
