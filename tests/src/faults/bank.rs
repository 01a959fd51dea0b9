//! The servers and databases of a fault run.

use std::time::Duration;

use pointsman::{Catalog, Router, Source};

use crate::servers::{Cluster, Engine, PASSWORD};

pub(super) const ACCOUNTS: u32 = 50;
/// The first tenants are declared, and have replicas. The rest come from a catalog.
pub(super) const DECLARED: usize = 4;
const TENANTS: usize = 12;
/// Passwords rotate between two logins, so that the one in use is always valid.
pub(super) const LOGINS: [&str; 2] = ["app_a", "app_b"];

pub(super) struct Bank {
    pub(super) cluster: Cluster,
    /// The fleet's store, on a server of its own.
    pub(super) store: Cluster,
    store_url: String,
    /// Each tenant's name, which is also its database's.
    pub(super) tenants: Vec<String>,
}

impl Bank {
    pub(super) fn open(engine: Engine) -> Self {
        let (cluster, store) = (Cluster::start(engine, 2), Cluster::start(Engine::Postgres, 0));
        LOGINS.iter().for_each(|login| cluster.primary.add_login(login, PASSWORD));
        let accounts: Vec<String> = (0..ACCOUNTS).map(|id| format!("({id}, 0)")).collect();
        // No unique key on a transfer's id, so that a write that was sent twice would show.
        let schema = format!(
            "create table accounts (id int primary key, balance bigint); insert into accounts values {};
             create table transfers (id bigint, payer int, payee int, amount int); create index by_id on transfers (id)",
            accounts.join(", ")
        );
        let tenants = (0..TENANTS).map(|_| cluster.database(&schema)).collect();
        Self { store_url: store.primary.url(&store.database("")), cluster, store, tenants }
    }

    pub(super) fn engine(&self) -> Engine {
        self.cluster.primary.engine
    }

    /// A declared tenant's sources, by key.
    pub(super) fn sources(&self, tenant: &str, login: &str, password: &str) -> Vec<(String, Source)> {
        let source =
            |server: &crate::servers::Server| Source::new(server.url_for(login, password, tenant)).max_connections(6);
        // A long `max_lag`, so that paused replicas stay in use, and only a session's mark protects it.
        let replica = |(index, server)| {
            (format!("{tenant}_r{index}"), source(server).replica_of(tenant).max_lag(Duration::from_secs(60)))
        };
        std::iter::once((tenant.to_owned(), source(&self.cluster.primary).tenant(tenant)))
            .chain(self.cluster.replicas.iter().enumerate().map(replica))
            .collect()
    }

    pub(super) async fn router(&self, is_sabotaged: bool) -> Router {
        let catalog = Catalog::template(self.cluster.primary.url("{key}")).max_connections(16);
        let builder = Router::builder()
            .source("store", &self.store_url)
            .fleet("store")
            .state_dir(self.store.yard.path.join("state"));
        let builder = builder
            .require_tenant(true)
            .drain_timeout(Duration::from_secs(5))
            .catalog(catalog)
            .cpu_limit(Duration::from_millis(if is_sabotaged { 2500 } else { 10 }));
        let sources = self.tenants[..DECLARED].iter().flat_map(|tenant| self.sources(tenant, LOGINS[0], PASSWORD));
        sources.fold(builder, |builder, (key, source)| builder.source(key, source)).build().await.expect("it builds")
    }
}
