//! The servers and databases of a fault run.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use pointsman::{Catalog, Router, Source};

use super::{Plan, Run};
use crate::servers::{Cluster, Engine, PASSWORD, Server};

pub(super) const ACCOUNTS: u32 = 50;
/// The first tenants are declared, and have replicas. The next come from a catalog, up to `OWN`.
pub(super) const DECLARED: usize = 4;
pub(super) const OWN: usize = 12;
/// The rest are within [`SHARED`]: first declared ones, and then the catalog's.
pub(super) const DECLARED_WITHIN: usize = 2;
const WITHIN: usize = 6;
/// Fewer, since each failover copies them all. Each of the three routers has one, and two that are within another.
const OWN_IN_FAILOVERS: usize = 3;
/// The key of the source that tenants are within.
pub(super) const SHARED: &str = "shared";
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
    /// Each tenant's name, which is also that of its database or its schema.
    pub(super) tenants: Vec<String>,
    /// How many of them, at the start, have a database of their own.
    pub(super) own: usize,
    /// The database that the others share.
    pub(super) shared: String,
}

impl Bank {
    pub(super) fn open(Run { engine, plan, is_sabotaged, .. }: Run) -> Self {
        let (cluster, store, own, within) = match plan {
            Plan::Faults(_) => (Cluster::start(engine, 2), Some(Cluster::start(Engine::Postgres, 0)), OWN, WITHIN),
            // No source can be within an adopted pool.
            Plan::Failovers(_) if is_sabotaged => (Cluster::synchronous(engine, 2), None, 2 * OWN_IN_FAILOVERS, 0),
            Plan::Failovers(_) => (Cluster::synchronous(engine, 2), None, OWN_IN_FAILOVERS, WITHIN),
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
        let mut tenants: Vec<String> = (0..own).map(|_| cluster.database(&schema)).collect();
        tenants.extend((0..within).map(|number| format!("db_within_{number}")));
        let row = |(index, name)| format!("('{name}', '{}')", if index < own { "" } else { SHARED });
        let mut shared = format!(
            "create table tenants (name varchar(20), parent varchar(20)); insert into tenants values {};",
            Vec::from_iter(tenants.iter().enumerate().map(row)).join(", ")
        );
        let enter = if engine == Engine::Postgres { "set search_path =" } else { "use" };
        shared.extend(tenants[own..].iter().map(|name| format!("create schema {name}; {enter} {name}; {schema};")));
        Self { shared: cluster.database(&shared), cluster, primary: AtomicUsize::new(0), store, tenants, own }
    }

    /// Runs SQL on one server, among a tenant's tables.
    pub(super) fn ask(&self, server: &Server, tenant: &str, sql: &str) -> String {
        match self.engine() == Engine::Postgres && self.is_within(tenant) {
            true => server.admin(&self.shared, &format!("set search_path = {tenant}; {sql}")),
            false => server.admin(tenant, sql),
        }
    }

    pub(super) fn is_within(&self, tenant: &str) -> bool {
        self.tenants[self.own..].iter().any(|name| name == tenant)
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

    /// The declared sources that have a URL, by key. Each primary comes before its replicas.
    pub(super) fn sources(&self, login: &str, password: &str) -> Vec<(String, Source)> {
        let mut sources = Vec::new();
        let own = self.tenants[..DECLARED].iter().map(|tenant| (&**tenant, tenant));
        for (key, database) in own.chain([(SHARED, &self.shared)]) {
            let source = |server: &Server| Source::new(server.url_for(login, password, database)).max_connections(6);
            let primary = source(&self.cluster.primary);
            sources.push((key.to_owned(), if key == SHARED { primary } else { primary.tenant(key) }));
            for (index, server) in self.cluster.replicas.iter().enumerate() {
                sources.push((format!("{key}_r{index}"), source(server).replica_of(key).max_lag(MAX_LAG)));
            }
        }
        sources
    }

    pub(super) async fn router(&self, is_sabotaged: bool) -> Router {
        let store = self.store();
        let quote = if self.engine() == Engine::Postgres { '"' } else { '`' };
        let catalog =
            Catalog::query(SHARED, format!("select parent as {quote}within{quote} from tenants where name = $1"))
                .with_template(self.cluster.primary.url("{key}"))
                .schema("{key}")
                .max_connections(16);
        let builder = Router::builder()
            .source("store", store.primary.url(&store.database("")))
            .fleet("store")
            .state_dir(store.yard.path.join("state"));
        let builder = builder
            .default_source("store")
            .require_tenant(true)
            .drain_timeout(Duration::from_secs(5))
            .catalog(catalog)
            .cpu_limit(Duration::from_millis(if is_sabotaged { 2500 } else { 10 }));
        let declared_within = self.tenants[OWN..][..DECLARED_WITHIN].iter().map(|name| (name.clone(), within(name)));
        let sources = self.sources(LOGINS[0], PASSWORD).into_iter().chain(declared_within);
        sources.fold(builder, |builder, (key, source)| builder.source(key, source)).build().await.expect("it builds")
    }
}

/// The source of a tenant that is within [`SHARED`].
pub(super) fn within(tenant: &str) -> Source {
    Source::within(SHARED).tenant(tenant).schema(tenant).max_connections(4)
}
