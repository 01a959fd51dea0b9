//! A real Patroni cluster, reached through HAProxy and by its nodes' own addresses.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use pointsman_tests::servers::{HaProxy, Patroni};

use super::following;
use crate::failover::service::*;
use crate::support::*;

/// Sessions that each insert rows and read them back. `taken` gets the ids that were acknowledged.
fn load(service: &Service, first_id: i64, taken: &Arc<Mutex<Vec<i64>>>) -> Load {
    let (db, taken) = (service.router.postgres(), Arc::clone(taken));
    Load::start(2, move |_, number| {
        let (db, taken, id) = (db.clone(), Arc::clone(&taken), first_id + number as i64);
        async move {
            tokio::time::sleep(Duration::from_millis(20)).await;
            if sqlx::query("insert into notes values ($1)").bind(id).execute(&db).await.is_ok() {
                taken.lock().unwrap().push(id);
                let read = sqlx::query_scalar("select count(*) from notes where id = $1").bind(id).fetch_one(&db).await;
                assert!(matches!(read, Ok(1_i64) | Err(_)), "row {id} was read as {read:?}");
            }
            Ok(())
        }
    })
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_follow_patroni_through_a_switchover_and_a_killed_leader() {
    let patroni = Patroni::start(3);
    let database = patroni.database(&format!("{COUNTER}; create table notes (id bigint)"));
    let nodes = Vec::from_iter(patroni.nodes.iter().map(|node| (node.port, node.api_port)));
    let proxies = ["/primary", "/replica"].map(|path| HaProxy::checking(&patroni.yard, &nodes, path));
    let [writer, reader] =
        [0, 1].map(|index| format!("postgres://app:{PASSWORD}@127.0.0.1:{}/{database}", proxies[index].port));
    let [first, second, third] = [0, 1, 2].map(|node| patroni.url(node, &database));
    let services = [
        Service::of(Engine::Postgres, group(writer, [reader])).await,
        Service::of(Engine::Postgres, following(first, [second, third])).await,
    ];
    let taken = [(); 2].map(|()| Arc::<Mutex<Vec<i64>>>::default());
    let loads = [0, 1].map(|index| load(&services[index], (index as i64) << 32, &taken[index]));
    let all_work_with = async |leader: usize| {
        for (service, taken) in services.iter().zip(&taken) {
            let goal = taken.lock().unwrap().len() + 20;
            eventually("writes are taken", || async { taken.lock().unwrap().len() >= goal }).await;
            service.until_role("main", nodes[leader].0, "primary").await;
            let _told = TellOnPanic(service);
            eventually("a standby answers reads", || async {
                let read = run(&service.router, &fresh(), "select inet_server_port()").await;
                read.is_ok_and(|read| read.rows[0][0] != nodes[leader].0)
            })
            .await;
        }
    };

    all_work_with(patroni.leader()).await;
    all_work_with(patroni.switch_over()).await;
    let leader = patroni.kill_leader();
    all_work_with(leader).await;
    for load in loads {
        load.finish().await;
    }

    let rows = patroni.admin(leader, &database, "select id from notes");
    let ids = BTreeSet::from_iter(rows.lines().map(|id| id.parse::<i64>().unwrap()));
    assert_eq!(ids.len(), rows.lines().count(), "a write was doubled");
    for (service, taken) in services.iter().zip(&taken) {
        let lost = Vec::from_iter(taken.lock().unwrap().iter().copied().filter(|id| !ids.contains(id)));
        assert!(lost.is_empty(), "these were acknowledged and lost: {lost:?}");
        assert_eq!(service.counted_moves(), 2, "{:?}", service.moves().await);
    }
}
