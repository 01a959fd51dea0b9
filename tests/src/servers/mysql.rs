//! MySQL, which stands in for MariaDB when `POINTSMAN_TEST_MYSQL` names the folder of its programs.

use std::process::Command;

use super::process::wait_for;
use super::{Engine, PASSWORD, Server, Yard, free_port};

const SETTINGS: &str = "--bind-address=127.0.0.1 --skip-name-resolve --mysqlx=off --secure-file-priv=NULL --relay-log=relay \
    --gtid-mode=on --enforce-gtid-consistency --innodb-buffer-pool-size=32M --innodb-flush-log-at-trx-commit=2 --sync-binlog=0 \
    --max-connections=300 --log-bin-trust-function-creators";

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
    // MySQL fixes this one when it makes the folder.
    let case = arguments.iter().map(String::as_str).filter(|argument| argument.starts_with("--lower-case-table-names"));
    yard.run(&Vec::from_iter([&mysqld, "--no-defaults", "--initialize-insecure", &datadir].into_iter().chain(case)));
    // Each copy makes a UUID of its own.
    yard.run(&["rm", "new/auto.cnf"]);
    let server = |id: usize| {
        let (name, port) = (format!("server{id}"), free_port());
        yard.run(&["cp", "-r", "new", &name]);
        let data = folder(&name);
        let words = format!(
            "{mysqld} --no-defaults {SETTINGS} --datadir={data} --socket={data}.sock --port={port} --server-id={id}"
        );
        let mut words: Vec<&str> = words.split_whitespace().chain(arguments.iter().map(String::as_str)).collect();
        words.extend((id > 1).then_some("--read-only"));
        let server = Server { engine: Engine::MariaDb, port, process: yard.process(&name, &words) };
        server.start();
        server
    };
    let primary = server(1);
    primary.add_login("app", PASSWORD);
    primary.admin("mysql", "create user copier; grant replication slave on *.* to copier");
    let replica = |id| {
        let replica = server(id);
        let source = format!("source_host = '127.0.0.1', source_port = {}, source_user = 'copier'", primary.port);
        replica.admin(
            "mysql",
            &format!("change replication source to {source}, source_auto_position = 1, source_connect_retry = 1; start replica"),
        );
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
    let written = primary.admin("mysql", "select @@global.gtid_executed");
    let question = format!("select wait_for_executed_gtid_set('{written}', 1)");
    wait_for(|| if replica.try_admin("mysql", &question)? == "0" { Ok(()) } else { Err(replica.process.log()) });
}
