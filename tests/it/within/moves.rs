//! A catalog's tenants with a database of their own: their replicas, and moves to and from a shared one.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use pointsman::Catalog;

use super::*;
use crate::failover::service::HOUR;

on_both_servers!(
    a_tenant_moves_out_and_back_under_load_with_no_overlap,
    a_tenant_that_has_moved_back_has_its_settings_on_its_parent_at_once,
    a_row_picks_the_shared_source,
    a_tenant_with_its_own_database_has_a_replica,
    a_resolver_can_answer_with_a_source_within_another,
);

const QUERY: &str = "select url, shared as `within`, replica_url from tenants where name = $1";

impl Estate<'_> {
    /// A catalog whose table has a row, with no URL, for each of these tenants.
    fn with_rows(&self, names: &[&str]) -> Catalog {
        let rows = String::from_iter(names.iter().map(|name| format!("insert into tenants (name) values ('{name}');")));
        self.admin(&format!("create table tenants (name varchar(9), url text, shared text, replica_url text); {rows}"));
        let query = if self.engine == Engine::Postgres { QUERY.replace('`', "\"") } else { QUERY.into() };
        Catalog::query("main", query).within("main").schema(self.schema("{key}"))
    }

    fn set_row(&self, name: &str, column: &str, value: &str) {
        self.admin(&format!("update tenants set {column} = '{value}' where name = '{name}'"));
    }

    /// A new database that says that it is this one.
    fn own_database(&self, name: &str) -> String {
        self.cluster.database(&estate::tables("", name).replace(" .", " "))
    }
}

async fn a_tenant_moves_out_and_back_under_load_with_no_overlap(engine: Engine) {
    let estate = Estate::new(engine);
    // So that only the pause can have the row read again.
    let catalog = estate.with_rows(&["acme", "bolt"]).refresh(HOUR);
    let service = Service::of(engine, Router::builder().source("main", estate.main(4)).catalog(catalog)).await;
    let (sources, worker) = (service.router.sources(), service.clone());
    let load = Load::start(6, move |task, id| {
        let (service, context) = (worker.clone(), of(if task == 0 { "bolt" } else { "acme" }));
        async move {
            on_handle!(service, &context, |db| {
                let mut transaction = db.transaction().await?;
                sqlx::query(service.note_sql()).bind(id as i32).execute(&mut *transaction).await?;
                transaction.commit().await
            })
        }
    });
    let (own, primary) = (estate.own_database("moved"), &estate.cluster.primary);
    let (shared_notes, own_notes) =
        ((&*estate.database, format!("{}.notes", estate.schema("acme"))), (&*own, "notes".to_owned()));
    for (from, to, url) in [(&shared_notes, &own_notes, primary.url(&own)), (&own_notes, &shared_notes, String::new())]
    {
        load.progress(50).await;
        sources.pause("acme").await.unwrap();
        let ids = primary.admin(from.0, &format!("select id from {}", from.1)).replace('\n', "), (");
        primary.admin(to.0, &format!("insert into {} values ({ids})", to.1));
        primary.admin(from.0, &format!("delete from {}", from.1));
        estate.set_row("acme", "url", &url);
        load.progress(10).await;
        sources.resume("acme").await.unwrap();
        assert_eq!(service.who(&of("acme")).await.unwrap(), if url.is_empty() { "acme" } else { "moved" });
        load.progress(50).await;
        assert_eq!(primary.admin(from.0, &format!("select count(*) from {}", from.1)), "0");
    }
    let writes = load.finish().await;
    let stored = ["acme", "bolt"].map(|name| estate.notes(&estate.schema(name)).split(' ').count() as u64);
    assert_eq!(stored.iter().sum::<u64>(), writes);
    eventually("its own connections are closed", || async { primary.connections(&own) == 0 }).await;
}

async fn a_tenant_that_has_moved_back_has_its_settings_on_its_parent_at_once(engine: Engine) {
    let estate = Estate::new(engine);
    let catalog = estate.with_rows(&["acme"]).refresh(Duration::from_secs(1));
    estate.set_row("acme", "url", &estate.cluster.primary.url(&estate.own_database("moved")));
    let service = Service::of(engine, Router::builder().source("main", estate.main(1)).catalog(catalog)).await;
    let (sources, on_main) = (service.router.sources(), of("acme").with_hint("main"));
    assert_eq!(service.who(&of("acme")).await.unwrap(), "moved");
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert_eq!(service.who(&on_main).await.unwrap(), "nobody");
    sources.pause("acme").await.unwrap();
    estate.set_row("acme", "url", "");
    sources.resume("acme").await.unwrap();
    assert_eq!(service.who(&on_main).await.unwrap(), "acme");
}

async fn a_row_picks_the_shared_source(engine: Engine) {
    let estate = Estate::new(engine);
    let other = Source::new(estate.url()).max_connections(1);
    let catalog = estate.with_rows(&["acme", "bolt"]).refresh(Duration::ZERO);
    let builder =
        Router::builder().source("main", estate.main(1)).source("r1", estate.replica()).source("other", other);
    let service = Service::of(engine, builder.default_source("main").catalog(catalog)).await;
    for parent in ["other", "main"] {
        estate.set_row("acme", "shared", parent);
        assert_eq!(service.who(&of("acme")).await.unwrap(), "acme");
        assert_eq!(status(&service.router, "acme").within.unwrap(), parent);
        for hint in ["main", "other"] {
            assert_eq!(
                service.who(&of("acme").with_hint(hint)).await.unwrap(),
                if hint == parent { "acme" } else { "nobody" }
            );
        }
    }
    for (parent, cause) in
        [("r1", "which is a replica"), ("nowhere", "which is not a source"), ("acme", "which is not a source")]
    {
        estate.set_row("acme", "shared", parent);
        assert_has(message(service.note(&of("acme"), 1).await, Kind::Unavailable), cause);
    }
    // A URL wins, and a query for the shared source does not depend on that database.
    estate.set_row("acme", "url", &estate.cluster.primary.url("db_missing"));
    assert_eq!(kind(service.who(&of("acme")).await), Kind::Unavailable);
    assert_eq!(service.who(&of("acme").with_hint("main")).await.unwrap(), "nobody");
    assert_eq!(estate.notes(&estate.schema("acme")), "");
}

async fn a_tenant_with_its_own_database_has_a_replica(engine: Engine) {
    let cluster = Cluster::start(engine, 1);
    let (estate, replica) = (Estate::on(&cluster), &cluster.replicas[0]);
    let (by_template, by_row) = (estate.own_database("first"), estate.own_database("second"));
    let catalog = estate.with_rows(&[&by_template, "bolt"]).with_template(Source::new("").max_lag(HOUR));
    estate.set_row(&by_template, "url", &cluster.primary.url(&by_template));
    estate.set_row("bolt", "url", &cluster.primary.url(&by_row));
    estate.set_row("bolt", "replica_url", &replica.url(&by_row));
    let builder =
        Router::builder().source("main", estate.main(1)).catalog(catalog.replica_url_template(replica.url("{key}")));
    let service = Service::of(engine, builder).await;
    let router = &service.router;
    let source = async |context: &Context| run(router, context, "select name from me").await.unwrap().route.source;
    for (key, name) in [(&*by_template, "first"), ("bolt", "second")] {
        let replica_key = format!("{key}/replica");
        assert_eq!(source(&of(key).with_hint(&replica_key)).await, replica_key, "before the tenant is open, too");
        eventually("it reads from its replica", || async { source(&of(key)).await == replica_key }).await;
        assert_eq!(service.who(&of(key)).await.unwrap(), name);
        assert_eq!(status(router, &replica_key).replica_of.unwrap(), key);
        assert_eq!(kind(service.note(&of(key).with_hint(&replica_key), 1).await), Kind::Forbidden);
        assert_eq!(kind(service.who(&of("acme").with_hint(&replica_key)).await), Kind::Forbidden);

        replica.pause_replay(true);
        let session = Session::new();
        service.note(&Context::tenant(key).with_session(session.clone()), 1).await.unwrap();
        let sessions = [Session::restore(&router.save_session(&session).await), session];
        let writers = sessions.map(|session| Context::tenant(key).with_session(session));
        for writer in &writers {
            assert_eq!(value(router, writer, "select count(*) from notes").await, 1);
        }
        assert_eq!(value(router, &of(key), "select count(*) from notes").await, 0);
        replica.pause_replay(false);
        eventually("it is back on the replica", || async { source(&writers[0]).await == replica_key }).await;
    }
    let sources = router.sources();
    sources.pause("bolt/replica").await.unwrap();
    sources.pause("bolt").await.unwrap();
    sources.resume("bolt").await.unwrap();
    assert_eq!((source(&of("bolt")).await, status(router, "bolt/replica").paused), ("bolt".into(), true));
    sources.resume("bolt/replica").await.unwrap();
    replica.process.kill();
    assert_eq!(source(&of("bolt")).await, "bolt");
    router.close().await;
    eventually("all is closed", || async { cluster.primary.connections("db%") == 0 }).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replica_does_not_drop_the_login_that_sets_its_tenant_apart() {
    let estate = Estate::new(Engine::Postgres);
    let (cluster, login) = (estate.cluster, estate.schema("login"));
    cluster.primary.add_login(&login, PASSWORD);
    cluster.catch_up();
    let read = async |replica: String| {
        let catalog = Catalog::template(cluster.primary.url_for("{key}", PASSWORD, &estate.database));
        let router = Router::builder().catalog(catalog.replica_url_template(replica)).build().await.unwrap();
        run(&router, &of(&login).with_hint(format!("{login}/replica")), "select user").await
    };
    let bare = format!("postgres://127.0.0.1:{}/{}", cluster.replicas[0].port, estate.database);
    assert_eq!(read(bare).await.unwrap().rows, [[&*login]]);
    assert_has(read(cluster.replicas[0].url(&estate.database)).await.unwrap_err(), "would have every key's login");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_tenant_keeps_its_settings_in_a_postgres_database_of_its_own() {
    let estate = Estate::new(Engine::Postgres);
    let (catalog, own) = (estate.with_rows(&["acme"]).set("app.tenant", "{key}"), estate.own_database("moved"));
    estate.set_row("acme", "url", &estate.cluster.primary.url(&own));
    let router = Router::builder().source("main", estate.main(1)).catalog(catalog).build().await.unwrap();
    let found = run(&router, &of("acme"), "select name, current_setting('app.tenant') from me").await.unwrap();
    assert_eq!(found.rows, [["moved", "acme"]]);
}

async fn a_resolver_can_answer_with_a_source_within_another(engine: Engine) {
    let (estate, has_left) = (Estate::new(engine), Arc::<AtomicBool>::default());
    let (source, is_gone) = (estate.tenant("bolt"), Arc::clone(&has_left));
    let catalog = Catalog::resolver(move |_| std::future::ready(Ok((!is_gone.load(Relaxed)).then(|| source.clone()))));
    let service =
        async |catalog| Service::of(engine, Router::builder().source("main", estate.main(1)).catalog(catalog)).await;
    assert_has(service(catalog.clone()).await.who(&of("bolt")).await.unwrap_err(), "the catalog has no `within`");
    let ignored =
        Router::builder().source("main", estate.main(1)).catalog(catalog.clone().within("main").schema("{key}"));
    assert_has(ignored.build().await.unwrap_err(), "put `schema` on each answer");
    let service = service(catalog.within("main").refresh(Duration::ZERO)).await;
    assert_eq!(service.who(&of("bolt").with_hint("main")).await.unwrap(), "bolt");
    has_left.store(true, Relaxed);
    assert_eq!(kind(service.who(&of("bolt").with_hint("main")).await), Kind::UnknownKey);
}
