//! Real database servers on free loopback ports. They stop when dropped, or when this process ends.

mod forwarder;
mod galera;
mod haproxy;
mod mariadb;
mod mysql;
mod patroni;
mod pgbouncer;
mod postgres;
mod process;
mod roles;

use std::process::Command;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering};

pub use self::forwarder::Forwarder;
pub use self::galera::Galera;
pub use self::haproxy::HaProxy;
pub use self::mysql::is_mysql;
pub use self::patroni::{Patroni, PatroniNode};
pub use self::pgbouncer::PgBouncer;
pub use self::process::{Process, Yard, free_port, program};

/// The password of the login `app`, which owns every database and has the probes' privileges.
pub const PASSWORD: &str = "marker-server-pw";

/// A kind of server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Engine {
    /// PostgreSQL, with streaming standbys.
    Postgres,
    /// MariaDB, with GTID replicas.
    MariaDb,
}

/// One server.
#[derive(Debug)]
pub struct Server {
    /// Its kind.
    pub engine: Engine,
    /// Its port on 127.0.0.1.
    pub port: u16,
    /// Its process, to kill, freeze and start again.
    pub process: Process,
    /// Whether MySQL stands in for MariaDB here.
    is_mysql: bool,
    /// Whether its commits wait for a replica while it is the primary.
    is_synchronous: bool,
}

/// A primary with its replicas.
#[derive(Debug)]
pub struct Cluster {
    /// The primary.
    pub primary: Server,
    /// Its replicas.
    pub replicas: Vec<Server>,
    /// The folder that holds their files.
    pub yard: Yard,
}

impl Cluster {
    /// Starts a cluster of its own, for a test that harms it.
    pub fn start(engine: Engine, replicas: usize) -> Self {
        Self::start_in(Yard::new(), engine, replicas, &[])
    }

    /// The same, with more arguments for each server.
    pub fn start_in(yard: Yard, engine: Engine, replicas: usize, arguments: &[String]) -> Self {
        let (primary, replicas) = match engine {
            Engine::Postgres => postgres::start(&yard, replicas, arguments),
            Engine::MariaDb if is_mysql() => mysql::start(&yard, replicas, arguments),
            Engine::MariaDb => mariadb::start(&yard, replicas, arguments),
        };
        let cluster = Self { primary, replicas, yard };
        cluster.catch_up();
        cluster
    }

    /// Starts a cluster in which no commit is acknowledged until a replica has received it,
    /// whichever server is the primary by then.
    pub fn synchronous(engine: Engine, replicas: usize) -> Self {
        assert!(replicas > 0, "with no replica, nothing would commit");
        let arguments = match engine {
            Engine::Postgres => "",
            Engine::MariaDb if is_mysql() => mysql::SEMI_SYNC,
            Engine::MariaDb => mariadb::SEMI_SYNC,
        };
        let arguments = Vec::from_iter(arguments.split_whitespace().map(str::to_owned));
        let mut cluster = Self::start_in(Yard::new(), engine, replicas, &arguments);
        for replica in &mut cluster.replicas {
            replica.make_synchronous(Some(&cluster.primary));
        }
        cluster.primary.make_synchronous(None);
        cluster
    }

    /// The cluster that tests share: two standbys for PostgreSQL, and one replica for MariaDB.
    pub fn shared(engine: Engine) -> &'static Self {
        static POSTGRES: LazyLock<Cluster> = LazyLock::new(|| Cluster::start(Engine::Postgres, 2));
        static MARIADB: LazyLock<Cluster> = LazyLock::new(|| Cluster::start(Engine::MariaDb, 1));
        if engine == Engine::Postgres { &POSTGRES } else { &MARIADB }
    }

    /// Makes a new database, runs `schema` in it as `app`, and waits for the replicas to have it.
    pub fn database(&self, schema: &str) -> String {
        let name = new_database(self.primary.engine, schema, |database, sql| self.primary.admin(database, sql));
        self.catch_up();
        name
    }

    /// Waits until each replica holds all that the primary has committed.
    pub fn catch_up(&self) {
        self.replicas.iter().for_each(|replica| replica.catch_up_with(&self.primary));
    }

    /// The server that began as the primary, and then the others.
    pub fn servers(&self) -> Vec<&Server> {
        std::iter::once(&self.primary).chain(&self.replicas).collect()
    }

    /// A builder with the primary as `main`, and the replicas as `r1`, `r2` and so on.
    pub fn builder(&self, database: &str) -> pointsman::Builder {
        let builder = pointsman::Router::builder().source("main", self.primary.url(database));
        self.replicas.iter().zip(1..).fold(builder, |builder, (replica, number)| {
            builder.source(format!("r{number}"), pointsman::Source::new(replica.url(database)).replica_of("main"))
        })
    }
}

impl Server {
    fn new(engine: Engine, port: u16, process: Process) -> Self {
        Self { engine, port, process, is_mysql: false, is_synchronous: false }
    }

    /// The URL of one of its databases, for the login `app`.
    pub fn url(&self, database: &str) -> String {
        self.url_for("app", PASSWORD, database)
    }

    /// The same for another login.
    pub fn url_for(&self, user: &str, password: &str, database: &str) -> String {
        url(self.engine, user, password, self.port, database)
    }

    /// Runs SQL as the superuser, through the server's own client, and returns what it printed.
    pub fn admin(&self, database: &str, sql: &str) -> String {
        self.try_admin(database, sql).unwrap_or_else(|error| panic!("{sql}: {error}"))
    }

    /// The same, where failing is an answer.
    pub fn try_admin(&self, database: &str, sql: &str) -> Result<String, String> {
        process::output(self.client(database).arg(sql))
    }

    fn client(&self, database: &str) -> Command {
        match self.engine {
            Engine::Postgres => postgres::client(self.port, database),
            Engine::MariaDb if self.is_mysql => mysql::client(self, database),
            Engine::MariaDb => mariadb::client(self.port, database),
        }
    }

    /// Makes a login that may do all that `app` may.
    pub fn add_login(&self, name: &str, password: &str) {
        if self.engine == Engine::Postgres {
            self.admin("postgres", &format!("create role {name} login password '{password}' in role app"));
        } else {
            let needed: &[&str] = match self.is_mysql {
                true => &["replication client on *.*", "select on performance_schema.user_variables_by_thread"],
                false => &["slave monitor on *.*"],
            };
            let grants = needed.iter().chain(&["all on `db%`.*"]).map(|grant| format!("; grant {grant} to {name}"));
            self.admin("mysql", &format!("create user {name} identified by '{password}'{}", String::from_iter(grants)));
        }
    }

    /// Starts it, if it is not running, and waits until it answers.
    pub fn start(&self) {
        self.process.start();
        let database = if self.engine == Engine::Postgres { "postgres" } else { "mysql" };
        process::wait_for(|| {
            self.try_admin(database, "select 1").map(drop).map_err(|error| format!("{error}\n{}", self.process.log()))
        });
    }

    /// Stops it as an operator would, ending its sessions with a word to each.
    pub fn shut_down(&self) {
        self.process.stop(if self.engine == Engine::Postgres { "INT" } else { "TERM" });
    }

    /// How many connections `app` has to the databases whose names are like `pattern`, by the server's own count.
    pub fn connections(&self, pattern: &str) -> usize {
        let count = match self.engine {
            Engine::Postgres => self.admin(
                "postgres",
                &format!("select count(*) from pg_stat_activity where usename = 'app' and datname like '{pattern}'"),
            ),
            Engine::MariaDb => self.admin(
                "mysql",
                &format!(
                    "select count(*) from information_schema.processlist where user = 'app' and db like '{pattern}'"
                ),
            ),
        };
        count.parse().expect("a count")
    }

    /// How many statements MariaDB or MySQL has been sent since it started, with those that asking takes.
    pub fn statements(&self) -> u64 {
        self.status("Questions").parse().expect("a count")
    }

    /// One of MariaDB's or MySQL's global status variables.
    fn status(&self, name: &str) -> String {
        let row = self.admin("mysql", &format!("show global status like '{name}'"));
        row.split_once('\t').unwrap_or_default().1.to_owned()
    }

    /// Ends, from the server's side, the connections to the databases whose names are like `pattern`.
    pub fn cut(&self, pattern: &str) {
        match self.engine {
            Engine::Postgres => drop(self.try_admin("postgres", &format!("select pg_terminate_backend(pid, 1000) from pg_stat_activity where usename <> 'postgres' and datname like '{pattern}'"))),
            Engine::MariaDb => {
                let listed = self.try_admin("mysql", &format!("select id from information_schema.processlist where user like 'app%' and db like '{pattern}'"));
                listed.iter().flat_map(|ids| ids.lines()).for_each(|id| drop(self.try_admin("mysql", &format!("kill {id}"))));
            }
        }
    }
}

fn url(engine: Engine, user: &str, password: &str, port: u16, database: &str) -> String {
    let scheme = if engine == Engine::Postgres { "postgres" } else { "mysql" };
    format!("{scheme}://{user}:{password}@127.0.0.1:{port}/{database}")
}

/// Makes a database through `admin`, which takes a database and SQL, and returns its name.
fn new_database(engine: Engine, schema: &str, admin: impl Fn(&str, &str) -> String) -> String {
    static COUNT: AtomicU32 = AtomicU32::new(0);
    let name = format!("db{}", COUNT.fetch_add(1, Ordering::Relaxed));
    match engine {
        Engine::Postgres => {
            admin("postgres", &format!("create database {name} owner app strategy file_copy"));
            admin(&name, &format!("set role app; {schema}"))
        }
        Engine::MariaDb => admin("mysql", &format!("create database {name}; use {name}; {schema}")),
    };
    name
}
