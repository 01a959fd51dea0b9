//! The ways in which tenants reach a cluster whose primary moves.

use std::sync::Mutex;

use futures_util::future::{BoxFuture, join_all};
use pointsman::{Router, Source};
use sqlx::pool::PoolOptions;
use sqlx::{Database, MySql, Pool, Postgres};

use super::bank::{Bank, MAX_LAG, SHARED, within};
use crate::servers::{Cluster, Engine, Forwarder, PASSWORD};

const CONNECTIONS: u32 = 6;

#[derive(Clone, Copy)]
enum Way {
    /// A writer address and a balanced reader address.
    Forwarded,
    /// Each server's own address, with `follow_primary`.
    Followed,
    /// URLs that list every server.
    Listed,
    /// The writer address alone, through sqlx's own pool.
    Adopted,
}

pub(super) struct Addresses {
    pub(super) writer: Forwarder,
    pub(super) reader: Forwarder,
    /// Each closes a pool that was adopted, which its router does not do.
    closers: Mutex<Vec<BoxFuture<'static, ()>>>,
}

impl Addresses {
    pub(super) fn of(cluster: &Cluster) -> Self {
        Self {
            writer: Forwarder::to(&[cluster.primary.port]),
            reader: Forwarder::to(&Vec::from_iter(cluster.replicas.iter().map(|replica| replica.port))),
            closers: Mutex::default(),
        }
    }

    /// A router for each way, so that none learns of a move through another's addresses.
    pub(super) async fn routers(&self, bank: &Bank, is_sabotaged: bool) -> Vec<Router> {
        let ways: &[Way] = if is_sabotaged { &[Way::Adopted] } else { &[Way::Forwarded, Way::Followed, Way::Listed] };
        let mut routers = Vec::new();
        for (first, &way) in ways.iter().enumerate() {
            let mut builder = Router::builder().require_tenant(true);
            for tenant in bank.tenants.iter().skip(first).step_by(ways.len()) {
                let (key, database) = if bank.is_within(tenant) { (SHARED, &bank.shared) } else { (&**tenant, tenant) };
                let (primary, replicas) = self.sources(&bank.cluster, way, database);
                builder = match key {
                    SHARED => builder.source(SHARED, primary).source(tenant, within(tenant)),
                    _ => builder.source(tenant, primary.tenant(tenant)),
                };
                for (index, replica) in replicas.into_iter().enumerate() {
                    builder = builder.source(format!("{key}_r{index}"), replica.replica_of(key).max_lag(MAX_LAG));
                }
            }
            routers.push(builder.build().await.expect("it builds"));
        }
        routers
    }

    /// A database's primary and replicas.
    fn sources(&self, cluster: &Cluster, way: Way, database: &str) -> (Source, Vec<Source>) {
        let source = |url: String| Source::new(url).max_connections(CONNECTIONS);
        let [writer, reader] = [&self.writer, &self.reader].map(|address| address.url(&cluster.primary, database));
        let hosts = Vec::from_iter(cluster.servers().iter().map(|server| format!("127.0.0.1:{}", server.port)));
        let listed = format!("//app:{PASSWORD}@{}/{database}", hosts.join(","));
        match (way, cluster.primary.engine) {
            (Way::Forwarded, _) => (source(writer), vec![source(reader)]),
            (Way::Followed, _) => (
                source(cluster.primary.url(database)).follow_primary(true),
                cluster.replicas.iter().map(|replica| source(replica.url(database))).collect(),
            ),
            (Way::Listed, Engine::Postgres) => (
                source(format!("postgres:{listed}?target_session_attrs=read-write")),
                vec![source(format!(
                    "postgres:{listed}?target_session_attrs=prefer-standby&load_balance_hosts=random"
                ))],
            ),
            (Way::Listed, Engine::MariaDb) => {
                (source(format!("mysql:{listed}")), vec![source(format!("jdbc:mysql:loadbalance:{listed}"))])
            }
            (Way::Adopted, Engine::Postgres) => (Source::adopt(self.pool::<Postgres>(&writer)), Vec::new()),
            (Way::Adopted, Engine::MariaDb) => (Source::adopt(self.pool::<MySql>(&writer)), Vec::new()),
        }
    }

    fn pool<DB: Database>(&self, url: &str) -> Pool<DB> {
        let pool = PoolOptions::new().max_connections(CONNECTIONS).connect_lazy(url).expect("the URL is valid");
        let kept = pool.clone();
        self.closers.lock().unwrap().push(Box::pin(async move { kept.close().await }));
        pool
    }

    pub(super) async fn close_pools(&self) {
        let closers = std::mem::take(&mut *self.closers.lock().unwrap());
        join_all(closers).await;
    }
}
