//! What takes a server to show: round trips, replicas, lost connections and isolation levels.

use pointsman_tests::servers::Forwarder;

use super::*;
use crate::failover::service::*;

on_both_servers!(
    only_the_statements_and_their_boundaries_are_sent,
    a_session_has_written_only_if_a_statement_wrote,
    a_first_statement_survives_a_dead_connection,
    a_statement_on_a_silent_primary_ends,
    an_isolation_level_lasts_for_its_transaction,
);

pub(super) async fn behind_forwarder(engine: Engine, tune: impl FnOnce(Source) -> Source) -> (Service, Forwarder) {
    let cluster = Cluster::shared(engine);
    let forwarder = Forwarder::to(&[cluster.primary.port]);
    let source = Source::new(forwarder.url(&cluster.primary, &cluster.database(COUNTER))).max_connections(1);
    (Service::of(engine, Router::builder().source("main", tune(source))).await, forwarder)
}

/// The fewest that `work` takes, with those after it has returned. An idle connection costs a ping more.
pub(super) async fn round_trips(service: &Service, forwarder: &Forwarder, work: impl AsyncFn()) -> usize {
    let mut fewest = usize::MAX;
    for _ in 0..10 {
        let before = forwarder.round_trips();
        work().await;
        // It needs the only connection, so it waits for any clean-up.
        service.run(&fresh(), "select 1").await.unwrap();
        fewest = fewest.min(forwarder.round_trips() - before - 1);
    }
    fewest
}

async fn only_the_statements_and_their_boundaries_are_sent(engine: Engine) {
    let (service, forwarder) = behind_forwarder(engine, |source| source).await;
    let isolated = service.by_engine(
        "begin isolation level repeatable read; set local lock_timeout = 1000",
        "set transaction isolation level read committed; start transaction",
    );
    on_handle!(service, &fresh(), |db| {
        for (way, expected) in
            [("empty", 0), ("commit", 3), ("isolated", 3), ("rollback", 3), ("drop", 3), ("connection", 1)]
        {
            let work = async || {
                let mut tx =
                    if way == "isolated" { db.transaction_with(isolated).await } else { db.transaction().await }
                        .unwrap();
                match way {
                    "empty" => {}
                    "connection" => drop(
                        sqlx::query("select n from counter")
                            .fetch_one(&mut *db.connection().await.unwrap())
                            .await
                            .unwrap(),
                    ),
                    _ => drop(sqlx::query(ADD).execute(&mut *tx).await.unwrap()),
                }
                match way {
                    "rollback" => tx.rollback().await.unwrap(),
                    "drop" => {}
                    _ => tx.commit().await.unwrap(),
                }
            };
            assert_eq!(round_trips(&service, &forwarder, work).await, expected, "{way}");
        }
    });
    assert_eq!(service.get(&fresh()).await.unwrap(), 20);
}

async fn a_session_has_written_only_if_a_statement_wrote(engine: Engine) {
    let cluster = Cluster::shared(engine);
    let service = Service::of(engine, cluster.builder(&cluster.database(COUNTER))).await;
    let (router, session) = (&service.router, fresh());
    let port = service.by_engine("select inet_server_port()", "select cast(@@port as signed)");
    let is_on_replica = async || router.explain(session.clone(), "select 1").await.unwrap().source != "main";
    eventually("a replica is ready", is_on_replica).await;
    let unwritten = router.save_session(session.get_session().unwrap()).await;
    on_handle!(service, &session, |db| {
        let mut reader = db.transaction_read_only().await.unwrap();
        assert_ne!(
            sqlx::query_scalar::<_, i32>(port).fetch_one(&mut *reader).await.unwrap(),
            i32::from(cluster.primary.port)
        );
        assert_has(message(reader.execute(ADD).await, Kind::Forbidden), "a replica");
        reader.commit().await.unwrap();

        let mut tx = db.transaction().await.unwrap();
        assert_eq!(
            sqlx::query_scalar::<_, i32>(port).fetch_one(&mut *tx).await.unwrap(),
            i32::from(cluster.primary.port)
        );
        tx.execute("savepoint a").await.unwrap();
        tx.commit().await.unwrap();
        assert_eq!(router.save_session(session.get_session().unwrap()).await, unwritten);

        for n in 1..20 {
            let mut tx = db.transaction().await.unwrap();
            tx.execute("select 1").await.unwrap();
            tx.execute(ADD).await.unwrap();
            assert!(!is_on_replica().await);
            tx.commit().await.unwrap();
            assert_eq!(service.get(&session).await.unwrap(), n);
        }
        assert_ne!(router.save_session(session.get_session().unwrap()).await, unwritten);
    });
}

async fn a_first_statement_survives_a_dead_connection(engine: Engine) {
    let (service, forwarder) = behind_forwarder(engine, |source| source).await;
    on_handle!(service, &fresh(), |db| {
        for n in 1..5 {
            service.get(&fresh()).await.unwrap();
            forwarder.cut();
            let mut tx = db.transaction().await.unwrap();
            tx.execute(ADD).await.unwrap();
            tx.commit().await.unwrap();
            forwarder.cut();
            let read = sqlx::query_scalar::<_, i32>(
                service.by_engine("select n from counter where id = $1", "select n from counter where id = ?"),
            );
            assert_eq!(read.bind(0).fetch_one(&mut *db.connection().await.unwrap()).await.unwrap(), n);
        }
    });
}

async fn a_statement_on_a_silent_primary_ends(engine: Engine) {
    let (service, forwarder) = behind_forwarder(engine, |source| source).await;
    on_handle!(service, &fresh(), |db| {
        let mut tx = db.transaction().await.unwrap();
        tx.execute(ADD).await.unwrap();
        forwarder.silence();
        let ended = tokio::time::timeout(Duration::from_secs(60), tx.execute(ADD)).await.unwrap();
        assert_has(ended.unwrap_err(), "stopped answering");
        tx.commit().await.unwrap_err();
    });
}

async fn an_isolation_level_lasts_for_its_transaction(engine: Engine) {
    let cluster = Cluster::shared(engine);
    let url = cluster.primary.url(&cluster.database(COUNTER));
    let service = Service::of(engine, Router::builder().source("main", Source::new(&url).max_connections(1))).await;
    let other = Service::of(engine, Router::builder().source("main", &url)).await;
    // Each engine's default is the other's choice here.
    let (begin, sees_others_by_default) = match engine {
        Engine::Postgres => ("begin isolation level repeatable read", true),
        Engine::MariaDb => ("set transaction isolation level read committed; start transaction", false),
    };
    on_handle!(service, &fresh(), |db| {
        for is_default in [false, true] {
            let mut tx = if is_default { db.transaction().await } else { db.transaction_with(begin).await }.unwrap();
            let read = || sqlx::query_scalar::<_, i32>("select n from counter");
            let before = read().fetch_one(&mut *tx).await.unwrap();
            other.run(&fresh(), ADD).await.unwrap();
            assert_eq!(read().fetch_one(&mut *tx).await.unwrap() > before, is_default == sees_others_by_default);
            tx.commit().await.unwrap();
        }
    });
}
