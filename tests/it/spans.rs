//! Spans follow OpenTelemetry's conventions, however a query ends.

use std::sync::{Arc, Mutex};

use sqlx::Executor;
use tracing::field::Field;
use tracing::span::{Attributes, Id, Record};
use tracing_subscriber::layer::{self, SubscriberExt};

use crate::support::*;

/// The fields of each query's span, as text.
#[derive(Clone, Default)]
struct Spans(Arc<Mutex<Vec<(Id, Value)>>>);

impl<S: tracing::Subscriber> tracing_subscriber::Layer<S> for Spans {
    fn on_new_span(&self, attributes: &Attributes<'_>, id: &Id, context: layer::Context<'_, S>) {
        if attributes.metadata().name() == "db.query" {
            self.0.lock().unwrap().push((id.clone(), json!({})));
            self.on_record(id, &Record::new(attributes.values()), context);
        }
    }

    fn on_record(&self, id: &Id, values: &Record<'_>, _: layer::Context<'_, S>) {
        if let Some((_, fields)) = self.0.lock().unwrap().iter_mut().rfind(|(own, _)| own == id) {
            values.record(&mut |field: &Field, value: &dyn std::fmt::Debug| {
                let before = std::mem::replace(&mut fields[field.name()], format!("{value:?}").replace('"', "").into());
                assert!(before.is_null(), "{field} is recorded twice");
            });
        }
    }
}

impl Spans {
    /// A field that is expected to be null must be absent.
    #[track_caller]
    fn assert_last(&self, expected: Value) {
        let last = self.0.lock().unwrap().last().unwrap().1.clone();
        for (name, value) in expected.as_object().unwrap() {
            assert_eq!(&last[name], value, "{name} in {last:#}");
        }
        assert!(!last.to_string().contains("private"), "{last:#}");
    }
}

macro_rules! check {
    ($spans:expr, $db:expr, $system:expr, $port:expr, $duplicate:expr) => {{
        let (spans, db, port): (&Spans, _, Option<u16>) = ($spans, $db, $port);
        let server = json!({
            "otel.kind": "client", "db.system.name": $system, "pointsman.source": "main",
            "server.address": port.map(|_| "127.0.0.1"), "server.port": port.map(|port| port.to_string()),
        });
        db.execute("create table notes (body varchar(20) primary key)").await.unwrap();
        db.execute("insert into notes values ('private')").await.unwrap();
        spans.assert_last(server.clone());
        spans.assert_last(json!({
            "otel.name": "INSERT notes", "db.collection.name": "notes", "otel.status_code": null, "error.type": null,
        }));

        let failed = json!({
            "otel.name": "INSERT notes", "otel.status_code": "ERROR", "db.query.text": "insert into notes values ('?')",
            "db.response.status_code": $duplicate, "error.type": $duplicate,
        });
        db.execute("insert into notes values ('private')").await.unwrap_err();
        spans.assert_last(server.clone());
        spans.assert_last(failed.clone());

        let mut transaction = db.transaction().await.unwrap();
        transaction.execute("select * from notes").await.unwrap();
        transaction.execute("insert into notes values ('private')").await.unwrap_err();
        spans.assert_last(server.clone());
        spans.assert_last(failed);

        // The one connection is taken.
        db.with(Context::new().with_timeout(Duration::from_millis(20))).execute("delete from notes").await.unwrap_err();
        spans.assert_last(server.clone());
        spans.assert_last(json!({
            "otel.name": "DELETE notes", "otel.status_code": "ERROR", "error.type": "timed-out", "db.response.status_code": null,
        }));
        drop(transaction);

        db.with(Context::using("nowhere")).execute("select * from notes where body = 'private'").await.unwrap_err();
        spans.assert_last(json!({
            "otel.name": "SELECT notes", "otel.status_code": "ERROR", "error.type": "unknown-key",
            "db.query.text": "select * from notes where body = '?'", "server.address": null,
        }));

        let mut transaction = db.transaction().await.unwrap();
        transaction.execute("delete from notes").await.unwrap();
        transaction.commit().await.unwrap();
        spans.assert_last(server);
        spans.assert_last(json!({ "otel.name": "COMMIT", "otel.status_code": null }));
    }};
}

#[tokio::test]
async fn a_span_says_what_ran_where_and_how_it_failed() {
    // If another test's thread meets the span first, `tracing` notes for all that nobody listens to it.
    if !alone("a_span_says_what_ran", &[]) {
        return;
    }
    let spans = Spans::default();
    tracing::subscriber::set_global_default(tracing_subscriber::registry().with(spans.clone())).unwrap();
    let one = |url: String| Source::new(url).max_connections(1);

    let cluster = Cluster::start(Engine::Postgres, 0);
    let database = cluster.database("create table late (n int unique deferrable initially deferred)");
    let db = pointsman::Postgres::connect_with(one(cluster.primary.url(&database))).await.unwrap();
    check!(&spans, &db, "postgresql", Some(cluster.primary.port), "23505");
    let mut transaction = db.transaction().await.unwrap();
    transaction.execute("insert into late values (1), (1)").await.unwrap();
    transaction.commit().await.unwrap_err();
    spans.assert_last(json!({
        "otel.name": "COMMIT", "otel.status_code": "ERROR", "db.response.status_code": "23505", "db.namespace": database,
    }));

    let cluster = Cluster::start(Engine::MariaDb, 0);
    let db = pointsman::MySql::connect_with(one(cluster.primary.url(&cluster.database("")))).await.unwrap();
    check!(&spans, &db, if is_mysql() { "mysql" } else { "mariadb" }, Some(cluster.primary.port), "1062");

    let db = pointsman::Sqlite::connect_with(one("sqlite::memory:".into())).await.unwrap();
    check!(&spans, &db, "sqlite", None, "1555");

    let port = free_port();
    let down = Source::new(format!("postgres://app@127.0.0.1:{port}/shop")).acquire_timeout(Duration::from_millis(200));
    pointsman::Postgres::connect_lazy_with(down).unwrap().execute("select 1").await.unwrap_err();
    spans.assert_last(json!({
        "otel.name": "SELECT", "otel.status_code": "ERROR", "error.type": "unavailable", "db.namespace": "shop",
        "server.address": "127.0.0.1", "server.port": port.to_string(),
    }));
}
