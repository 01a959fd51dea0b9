use std::process::Command;

use super::process::wait_for;
use super::{Engine, PASSWORD, Server, Yard, free_port, program};

/// Commits reach the operating system, so they survive the process.
const SETTINGS: &str = "--bind-address=127.0.0.1 --skip-name-resolve --log-bin=binlog --relay-log=relay --binlog-format=row \
    --innodb-log-file-size=16M --innodb-buffer-pool-size=32M --innodb-flush-log-at-trx-commit=2 --debug-no-sync --max-connections=300";

pub(super) fn start(yard: &Yard, replicas: usize, arguments: &[String]) -> (Server, Vec<Server>) {
    let folder = |name: &str| yard.path.join(name).display().to_string();
    let datadir = format!("--datadir={}", folder("new"));
    yard.run(&[
        "mariadb-install-db",
        "--no-defaults",
        &datadir,
        "--auth-root-authentication-method=normal",
        "--skip-test-db",
        "--innodb-log-file-size=16M",
        "--debug-no-sync",
    ]);
    let server = |id: usize| {
        let (name, port) = (format!("server{id}"), free_port());
        yard.run(&["cp", "-r", "new", &name]);
        let own = [
            format!("--datadir={}", folder(&name)),
            format!("--socket={}.sock", folder(&name)),
            format!("--port={port}"),
            format!("--server-id={id}"),
        ];
        let mut words = vec!["mariadbd".to_owned(), "--no-defaults".to_owned()];
        words.extend(SETTINGS.split_whitespace().map(str::to_owned).chain(own).chain(arguments.iter().cloned()));
        words.extend((id > 1).then(|| "--read-only".to_owned()));
        let server = Server { engine: Engine::MariaDb, port, process: yard.process(&name, &words) };
        server.start();
        server
    };
    let primary = server(1);
    primary.admin("mysql", "set global log_bin_trust_function_creators = 1");
    primary.add_login("app", PASSWORD);
    let replica = |id| {
        let replica = server(id);
        let source = format!("master_host = '127.0.0.1', master_port = {}, master_user = 'root'", primary.port);
        replica.admin(
            "mysql",
            &format!("change master to {source}, master_use_gtid = slave_pos, master_connect_retry = 1; start slave"),
        );
        replica
    };
    let replicas = (2..2 + replicas).map(replica).collect();
    (primary, replicas)
}

pub(super) fn client(port: u16, database: &str) -> Command {
    let mut client = Command::new(program("mariadb"));
    client.args([
        "--no-defaults",
        "-h127.0.0.1",
        "-uroot",
        "--connect-timeout=5",
        "-P",
        &port.to_string(),
        "-NB",
        database,
        "-e",
    ]);
    client
}

pub(super) fn catch_up(primary: &Server, replica: &Server) {
    let question = format!("select master_gtid_wait('{}', 1)", primary.admin("mysql", "select @@gtid_binlog_pos"));
    wait_for(|| if replica.try_admin("mysql", &question)? == "0" { Ok(()) } else { Err(replica.process.log()) });
}
