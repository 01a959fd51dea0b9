//! What `db.begin()` and `db.acquire()` cost, with and without their reset.

use pointsman_tests::servers::Forwarder;

use super::servers::{behind_forwarder, round_trips};
use super::*;
use crate::failover::service::*;

on_both_servers!(a_reset_is_one_round_trip_and_can_be_turned_off);

async fn a_reset_is_one_round_trip_and_can_be_turned_off(engine: Engine) {
    // `BEGIN`, the update and `COMMIT`, the reset, and sqlx's ping.
    for (reset, expected) in [(true, 5), (false, 4)] {
        let (service, forwarder) = behind_forwarder(engine, |source| source.reset(reset)).await;
        service.get(&fresh()).await.unwrap();
        let opened = forwarder.accepted();
        on_handle!(service, &fresh(), |db| {
            let work = async || {
                let mut tx = db.begin().await.unwrap();
                sqlx::query(ADD).execute(&mut *tx).await.unwrap();
                tx.commit().await.unwrap();
            };
            assert_eq!(round_trips(&service, &forwarder, work).await, expected);
        });
        assert_eq!(forwarder.accepted(), opened);
    }
}

/// PostgreSQL is demoted by a restart, which leaves no connection.
#[tokio::test(flavor = "multi_thread")]
async fn a_demotion_of_mariadb_is_noticed_with_no_reset() {
    let engine = Engine::MariaDb;
    let cluster = Cluster::start(engine, 1);
    let (old, new) = (&cluster.primary, &cluster.replicas[0]);
    let forwarder = Forwarder::to(&[old.port]);
    let source = Source::new(forwarder.url(old, &cluster.database(COUNTER))).reset(false);
    let service = Service::of(engine, Router::builder().source("main", source)).await;
    let write = async || {
        on_handle!(service, &fresh(), |db| {
            let mut tx = db.begin().await?;
            tx.execute(ADD).await?;
            tx.commit().await
        })
    };
    write().await.unwrap();
    cluster.catch_up();
    old.demote();
    new.promote();
    forwarder.lead_to(&[new.port]);
    eventually("writes return", || async { write().await.is_ok() }).await;
}

on_every_engine! {
    async fn without_the_reset_only_sqlx_s_own_types_keep_state(site, handle) {
        const STATE: &str = "create temporary table scratch (n int)";
        let (router, url) = site.one_connection(|source| source.reset(false)).await;
        let db = handle(&router);
        db.connection().await.unwrap().raw().await.unwrap().execute(STATE).await.unwrap();
        db.execute("select * from scratch").await.unwrap_err();

        // These are sqlx's to undo, or the host's own doing.
        db.begin().await.unwrap().execute(insert("orders", 1)).await.unwrap();
        db.begin_read_only().await.unwrap().commit().await.unwrap();
        for polls in 1..4 {
            has_ended_within(polls, db.begin());
            db.execute(insert("orders", 1 + polls as i32)).await.unwrap();
        }
        assert_eq!(site.ids(&url, "orders").await, [2, 3, 4]);

        db.acquire().await.unwrap().execute(STATE).await.unwrap();
        db.execute("select * from scratch").await.unwrap();
    }

    async fn tenants_that_share_connections_cannot_go_without_the_reset(site, handle) {
        let source = Source::new(site.database().await).reset(false);
        let router = Router::builder().source("main", source.clone()).source("acme", source.tenant("acme"));
        let db = handle(&router.build().await.unwrap());
        db.with(Context::tenant("acme")).begin().await.unwrap();
        let sharing = db.with(Context::tenant("acme").with_hint("main"));
        assert_has(message(sharing.begin().await, Kind::Forbidden), "`pool.reset = false`");
        message(sharing.acquire().await, Kind::Forbidden);
        sharing.transaction().await.unwrap().execute("select 1").await.unwrap();
    }
}
