//! MySQL, which stands in for MariaDB when `POINTSMAN_TEST_MYSQL` names the folder of its programs.
//! `POINTSMAN_TEST_MYSQL_OPTIONS` holds more arguments for `mysqld`, with spaces between them.

use std::process::Command;

use super::process::wait_for;
use super::roles::{Replication, write_role};
use super::{Engine, PASSWORD, Server, Yard, free_port};

const SETTINGS: &str = "--bind-address=127.0.0.1 --skip-name-resolve --mysqlx=off --secure-file-priv=NULL --relay-log=relay \
    --gtid-mode=on --enforce-gtid-consistency --innodb-buffer-pool-size=32M --innodb-flush-log-at-trx-commit=2 --sync-binlog=0 \
    --max-connections=300 --log-bin-trust-function-creators";

/// It waits after the sync, and with no replica, by default.
pub(super) const SEMI_SYNC: &str = "--plugin-load-add=semisync_source.so --plugin-load-add=semisync_replica.so --rpl-semi-sync-source-timeout=1000000000";

/// Whether [`Engine::MariaDb`] is MySQL in this run.
pub fn is_mysql() -> bool {
    std::env::var_os("POINTSMAN_TEST_MYSQL").is_some()
}

fn program(name: &str) -> String {
    format!("{}/{name}", std::env::var("POINTSMAN_TEST_MYSQL").expect("it is set"))
}

pub(super) fn start(yard: &Yard, replicas: usize, arguments: &[String]) -> (Server, Vec<Server>) {
    let (mysqld, folder) = (program("mysqld"), |name: &str| yard.path.join(name).display().to_string());
    let datadir = format!("--datadir={}", folder("new"));
    let options = std::env::var("POINTSMAN_TEST_MYSQL_OPTIONS").unwrap_or_default();
    let arguments = Vec::from_iter(options.split_whitespace().chain(arguments.iter().map(String::as_str)));
    // MySQL fixes this one when it makes the folder.
    let case = arguments.iter().copied().filter(|argument| argument.starts_with("--lower-case-table-names"));
    yard.run(&Vec::from_iter([&mysqld, "--no-defaults", "--initialize-insecure", &datadir].into_iter().chain(case)));
    // Each copy makes a UUID of its own.
    yard.run(&["rm", "new/auto.cnf"]);
    let server = |id: usize| {
        let (name, port) = (format!("server{id}"), free_port());
        yard.run(&["cp", "-r", "new", &name]);
        let data = folder(&name);
        let words = format!(
            "{mysqld} --defaults-file={data}.cnf {SETTINGS} --datadir={data} --socket={data}.sock --port={port} --server-id={id}"
        );
        let words: Vec<&str> = words.split_whitespace().chain(arguments.iter().copied()).collect();
        let server = Server { is_mysql: true, ..Server::new(Engine::MariaDb, port, yard.process(&name, &words)) };
        write_role(&server, id == 1);
        server.start();
        server
    };
    let primary = server(1);
    primary.add_login("app", PASSWORD);
    primary.admin("mysql", "create user copier; grant replication slave on *.* to copier");
    let replica = |id| {
        let replica = server(id);
        replicate(&replica, primary.port);
        replica
    };
    let replicas = (2..2 + replicas).map(replica).collect();
    (primary, replicas)
}

/// By the socket, since `root` may not log in by address.
pub(super) fn client(server: &Server, database: &str) -> Command {
    let mut client = Command::new(program("mysql"));
    client.args(["--no-defaults", "-uroot", "--connect-timeout=5", "-S"]).arg(server.process.file("sock"));
    client.args(["-NB", database, "-e"]);
    client
}

pub(super) fn catch_up(primary: &Server, replica: &Server) {
    until_applied(replica, &primary.admin("mysql", "select @@global.gtid_executed"));
}

fn until_applied(replica: &Server, set: &str) {
    let question = format!("select wait_for_executed_gtid_set('{set}', 1)");
    wait_for(|| if replica.try_admin("mysql", &question)? == "0" { Ok(()) } else { Err(replica.process.log()) });
}

pub(super) fn replicate(replica: &Server, port: u16) {
    let source = format!("source_host = '127.0.0.1', source_port = {port}, source_user = 'copier'");
    // By default it would give up after ten tries.
    let retries = "source_connect_retry = 1, source_retry_count = 100000";
    replica.admin(
        "mysql",
        &format!("change replication source to {source}, source_auto_position = 1, {retries}; start replica"),
    );
}

/// Stops receiving, and applies what has been received.
pub(super) fn drain(replica: &Server, replication: &Replication) {
    if replication.get("SQL_Delay") != "0" {
        // A change while both threads are stopped would throw the relay log away.
        replica.admin("mysql", "start replica; stop replica sql_thread; change replication source to source_delay = 0");
    }
    replica.admin("mysql", "start replica sql_thread; stop replica io_thread");
    until_applied(replica, Replication::of(replica).get("Retrieved_Gtid_Set"));
}

/// How many transactions it has applied or has waiting.
pub(super) fn received(server: &Server) -> u64 {
    let (replication, applied) = (Replication::of(server), server.admin("mysql", "select @@global.gtid_executed"));
    let retrieved = replication.get("Retrieved_Gtid_Set");
    let waiting = server.admin("mysql", &format!("select gtid_subtract('{retrieved}', '{applied}')"));
    let ranges = applied.split(',').chain(waiting.split(',')).flat_map(|source| source.split(':').skip(1));
    let number = |text: &str| text.parse::<u64>().expect("a transaction's number");
    ranges.map(|range| range.split_once('-').map_or(1, |(first, last)| number(last) - number(first) + 1)).sum()
}

pub(super) fn rebuild(server: &Server, primary: &Server) {
    // It may be installed already. If it is missing, the next statement says so.
    let _ = primary.try_admin("mysql", "install plugin clone soname 'mysql_clone.so'");
    primary.admin("mysql", &format!("clone local data directory = '{}'", server.process.folder()));
    write_role(server, false);
    server.start();
}
