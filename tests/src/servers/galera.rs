use super::process::{wait_for, write};
use super::{Engine, PASSWORD, Server, Yard, free_port, mariadb, new_database};

const SETTINGS: &str = "--wsrep-on --wsrep-provider=/usr/lib/galera/libgalera_smm.so --wsrep-node-address=127.0.0.1 \
    --wsrep-sst-method=rsync --innodb-autoinc-lock-mode=2";

/// The others give up on a node that has been silent for three seconds.
const PROVIDER: &str = "gcache.size=16M;gcache.page_size=16M;evs.keepalive_period=PT0.3S;evs.inactive_check_period=PT0.3S;\
    evs.suspect_timeout=PT3S;evs.inactive_timeout=PT6S;evs.install_timeout=PT3S;gmcast.time_wait=PT1S";

/// A MariaDB Galera cluster, also in a run where MySQL stands in for MariaDB.
#[derive(Debug)]
pub struct Galera {
    /// Its nodes, which are all writable. One that is started again joins those that still run.
    pub nodes: Vec<Server>,
    /// The folder that holds their files.
    pub yard: Yard,
}

impl Galera {
    /// Starts one.
    pub fn start(nodes: usize) -> Self {
        let yard = Yard::new();
        mariadb::install(&yard);
        let addresses = Vec::from_iter((0..nodes).map(|_| format!("127.0.0.1:{}", free_port())));
        let node = |(address, id): (&String, usize)| {
            let increments = format!("ist.recv_addr=127.0.0.1:{}", free_port());
            let own = [
                // So that a node never joins another test's cluster, on a port that was used again.
                format!("--wsrep-cluster-name={}", yard.path.file_name().unwrap().display()),
                format!("--wsrep-cluster-address=gcomm://{}", addresses.join(",")),
                format!("--wsrep-node-name=node{id}"),
                format!("--wsrep-provider-options={PROVIDER};gmcast.listen_addr=tcp://{address};{increments}"),
                format!("--wsrep-sst-receive-address=127.0.0.1:{}", free_port()),
            ];
            let arguments = Vec::from_iter(SETTINGS.split_whitespace().map(str::to_owned).chain(own));
            let node = mariadb::server(&yard, id, &arguments);
            write(&node.process.file("cnf"), if id == 1 { "[mysqld]\nwsrep-new-cluster\n" } else { "" });
            node.start();
            wait_for(|| {
                if node.status("wsrep_local_state_comment") == "Synced" { Ok(()) } else { Err(node.process.log()) }
            });
            // Started again, the first node must not found a second cluster.
            write(&node.process.file("cnf"), "");
            node
        };
        let galera = Self { nodes: addresses.iter().zip(1..).map(node).collect(), yard };
        galera.nodes[0].add_login("app", PASSWORD);
        galera.catch_up();
        galera
    }

    /// Makes a new database, runs `schema` in it, and waits for every running node to have it.
    pub fn database(&self, schema: &str) -> String {
        let node = self.running().next().expect("some node runs");
        let name = new_database(Engine::MariaDb, schema, |database, sql| node.admin(database, sql));
        self.catch_up();
        name
    }

    fn running(&self) -> impl Iterator<Item = &Server> {
        self.nodes.iter().filter(|node| node.process.is_started())
    }

    fn catch_up(&self) {
        for node in self.running() {
            node.admin("mysql", "set wsrep_sync_wait = 1; select count(*) from db");
        }
    }
}
