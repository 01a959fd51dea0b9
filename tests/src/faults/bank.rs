//! The servers and databases of a fault run.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use pointsman::{Catalog, Router, Source};

use super::Plan;
use crate::servers::{Cluster, Engine, PASSWORD, Server};

pub(super) const ACCOUNTS: u32 = 50;
/// The first tenants are declared, and have replicas. The rest come from a catalog.
pub(super) const DECLARED: usize = 4;
const TENANTS: usize = 12;
/// Fewer, since each failover copies them all.
const TENANTS_IN_FAILOVERS: usize = 6;
/// Long, so that paused replicas stay in use, and only a session's mark protects it.
pub(super) const MAX_LAG: Duration = Duration::from_secs(60);
/// Passwords rotate between two logins, so that the one in use is always valid.
pub(super) const LOGINS: [&str; 2] = ["app_a", "app_b"];

pub(super) struct Bank {
    pub(super) cluster: Cluster,
    /// Which of the cluster's servers is the primary now.
    primary: AtomicUsize,
    /// The fleet's store, on a server of its own. A run of failovers has none.
    pub(super) store: Option<Cluster>,
    /// Each tenant's name, which is also its database's.
    pub(super) tenants: Vec<String>,
}

impl Bank {
    pub(super) fn open(engine: Engine, plan: Plan) -> Self {
        let (cluster, store, tenants) = match plan {
            Plan::Faults(_) => (Cluster::start(engine, 2), Some(Cluster::start(Engine::Postgres, 0)), TENANTS),
            Plan::Failovers(_) => (Cluster::synchronous(engine, 2), None, TENANTS_IN_FAILOVERS),
        };
        LOGINS.iter().for_each(|login| cluster.primary.add_login(login, PASSWORD));
        let accounts: Vec<String> = (0..ACCOUNTS).map(|id| format!("({id}, 0)")).collect();
        // No unique key on a transfer's id, so that a write that was sent twice would show.
        let schema = format!(
            "create table accounts (id int primary key, balance bigint); insert into accounts values {};
             create table transfers (id bigint, payer int, payee int, amount int, written timestamp(6));
             create index by_id on transfers (id)",
            accounts.join(", ")
        );
        let tenants = (0..tenants).map(|_| cluster.database(&schema)).collect();
        Self { cluster, primary: AtomicUsize::new(0), store, tenants }
    }

    pub(super) fn primary(&self) -> &Server {
        self.cluster.servers()[self.primary.load(Ordering::Relaxed)]
    }

    pub(super) fn set_primary(&self, primary: &Server) {
        let index = self.cluster.servers().iter().position(|server| server.port == primary.port);
        self.primary.store(index.expect("it is one of ours"), Ordering::Relaxed);
    }

    pub(super) fn replicas(&self) -> [&Server; 2] {
        let (servers, primary) = (self.cluster.servers(), self.primary.load(Ordering::Relaxed));
        [1, 2].map(|step| servers[(primary + step) % servers.len()])
    }

    pub(super) fn catch_up(&self) {
        self.replicas().iter().for_each(|replica| replica.catch_up_with(self.primary()));
    }

    pub(super) fn store(&self) -> &Cluster {
        self.store.as_ref().expect("this run has a fleet")
    }

    pub(super) fn engine(&self) -> Engine {
        self.cluster.primary.engine
    }

    /// A declared tenant's sources, by key.
    pub(super) fn sources(&self, tenant: &str, login: &str, password: &str) -> Vec<(String, Source)> {
        let source = |server: &Server| Source::new(server.url_for(login, password, tenant)).max_connections(6);
        let replica =
            |(index, server)| (format!("{tenant}_r{index}"), source(server).replica_of(tenant).max_lag(MAX_LAG));
        std::iter::once((tenant.to_owned(), source(&self.cluster.primary).tenant(tenant)))
            .chain(self.cluster.replicas.iter().enumerate().map(replica))
            .collect()
    }

    pub(super) async fn router(&self, is_sabotaged: bool) -> Router {
        let store = self.store();
        let catalog = Catalog::template(self.cluster.primary.url("{key}")).max_connections(16);
        let builder = Router::builder()
            .source("store", store.primary.url(&store.database("")))
            .fleet("store")
            .state_dir(store.yard.path.join("state"));
        let builder = builder
            .require_tenant(true)
            .drain_timeout(Duration::from_secs(5))
            .catalog(catalog)
            .cpu_limit(Duration::from_millis(if is_sabotaged { 2500 } else { 10 }));
        let sources = self.tenants[..DECLARED].iter().flat_map(|tenant| self.sources(tenant, LOGINS[0], PASSWORD));
        sources.fold(builder, |builder, (key, source)| builder.source(key, source)).build().await.expect("it builds")
    }
}
