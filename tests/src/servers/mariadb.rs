use std::fs::File;
use std::process::Command;

use super::process::{output, wait_for, write};
use super::roles::{Replication, write_role};
use super::{Engine, PASSWORD, Server, Yard, free_port, program};

/// Commits reach the operating system, so they survive the process. Replicas log what they apply,
/// so that any of them can become the primary.
const SETTINGS: &str = "--bind-address=127.0.0.1 --skip-name-resolve --log-bin=binlog --relay-log=relay --binlog-format=row \
    --innodb-log-file-size=16M --innodb-buffer-pool-size=32M --innodb-flush-log-at-trx-commit=2 --debug-no-sync --max-connections=300 \
    --log-slave-updates --log-bin-trust-function-creators";

/// It waits with no replica by default.
pub(super) const SEMI_SYNC: &str = "--rpl-semi-sync-master-wait-point=AFTER_SYNC --rpl-semi-sync-master-timeout=1000000000 \
    --rpl-semi-sync-slave-kill-conn-timeout=1";

pub(super) fn start(yard: &Yard, replicas: usize, arguments: &[String]) -> (Server, Vec<Server>) {
    install(yard);
    let server = |id: usize| {
        let server = server(yard, id, arguments);
        write_role(&server, id == 1);
        server.start();
        server
    };
    let primary = server(1);
    primary.add_login("app", PASSWORD);
    let replica = |id| {
        let replica = server(id);
        replicate(&replica, primary.port);
        replica
    };
    let replicas = (2..2 + replicas).map(replica).collect();
    (primary, replicas)
}

/// Makes the folder `new`, of which each server gets a copy.
pub(super) fn install(yard: &Yard) {
    yard.run(&[
        "mariadb-install-db",
        "--no-defaults",
        &format!("--datadir={}/new", yard.path.display()),
        "--auth-root-authentication-method=normal",
        "--skip-test-db",
        "--innodb-log-file-size=16M",
        "--debug-no-sync",
    ]);
}

/// A server that can start once its option file is written.
pub(super) fn server(yard: &Yard, id: usize, arguments: &[String]) -> Server {
    let (name, port) = (format!("server{id}"), free_port());
    let data = yard.path.join(&name).display().to_string();
    yard.run(&["cp", "-r", "new", &name]);
    let own = [
        format!("--datadir={data}"),
        // The yard is not enough, since its servers restart while others are at work.
        format!("--tmpdir={data}"),
        format!("--socket={data}.sock"),
        format!("--port={port}"),
        format!("--server-id={id}"),
    ];
    let mut words = vec!["mariadbd".to_owned(), format!("--defaults-file={data}.cnf")];
    words.extend(SETTINGS.split_whitespace().map(str::to_owned).chain(own).chain(arguments.iter().cloned()));
    Server::new(Engine::MariaDb, port, yard.process(&name, &words))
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
    until_applied(replica, &primary.admin("mysql", "select @@gtid_binlog_pos"));
}

fn until_applied(replica: &Server, position: &str) {
    let question = format!("select master_gtid_wait('{position}', 1)");
    wait_for(|| if replica.try_admin("mysql", &question)? == "0" { Ok(()) } else { Err(replica.process.log()) });
}

pub(super) fn replicate(replica: &Server, port: u16) {
    let source = format!("master_host = '127.0.0.1', master_port = {port}, master_user = 'root', master_delay = 0");
    replica.admin(
        "mysql",
        &format!("change master to {source}, master_use_gtid = slave_pos, master_connect_retry = 1; start slave"),
    );
}

/// Stops receiving, and applies what has been received.
pub(super) fn drain(replica: &Server, replication: &Replication) {
    replica.admin("mysql", "stop slave io_thread");
    let received = Replication::of(replica);
    if replication.get("SQL_Delay") != "0" || replication.get("Slave_SQL_Running") != "Yes" {
        // With GTIDs, starting again would throw the relay log away.
        replica.admin("mysql", "stop slave");
        let stopped = Replication::of(replica);
        let (file, position) = (stopped.get("Relay_Log_File"), stopped.get("Relay_Log_Pos"));
        let place = format!("relay_log_file = '{file}', relay_log_pos = {position}");
        let change = format!("change master to master_use_gtid = no, master_delay = 0, {place}");
        replica.admin("mysql", &format!("{change}; start slave sql_thread"));
    }
    until_applied(replica, received.get("Gtid_IO_Pos"));
}

/// The highest sequence number that it has applied or has waiting.
pub(super) fn received(server: &Server) -> u64 {
    let (replication, applied) = (Replication::of(server), server.admin("mysql", "select @@gtid_current_pos"));
    let ids = applied.split(',').chain(replication.get("Gtid_IO_Pos").split(','));
    ids.filter_map(|id| id.rsplit('-').next()?.parse().ok()).max().unwrap_or(0)
}

/// From a dump, since replaying the primary's whole log would take longer each time.
pub(super) fn rebuild(server: &Server, primary: &Server) {
    let process = &server.process;
    process.run(&["cp", "-r", "new", process.folder()]);
    // No client may see it half loaded.
    write(&process.file("cnf"), "[mysqld]\nread-only\nskip-networking\n");
    process.start();

    let file = File::create(process.file("sql")).expect("the folder is ours");
    let dump = |arguments: &str| {
        let mut dump = Command::new(program("mariadb-dump"));
        dump.args(["--no-defaults", "-h127.0.0.1", "-uroot", "--single-transaction", "-P", &primary.port.to_string()]);
        dump.args(arguments.split_whitespace()).stdout(file.try_clone().expect("a descriptor is free"));
        output(&mut dump).unwrap_or_else(|error| panic!("{error}"));
    };
    dump("--no-create-info --replace mysql global_priv db tables_priv columns_priv procs_priv roles_mapping");
    dump("--master-data --gtid --routines --events --all-databases --ignore-database=mysql --ignore-database=sys");

    let client = || {
        let mut client = Command::new(program("mariadb"));
        client.args(["--no-defaults", "-uroot", "--init-command=set sql_log_bin = 0", "mysql", "-S"]);
        client.arg(process.file("sock"));
        client
    };
    wait_for(|| {
        output(client().args(["-e", "select 1"])).map(drop).map_err(|error| format!("{error}\n{}", process.log()))
    });
    // Its log begins where the dump ends, for the replicas that it may have one day. MariaDB
    // deadlocks if the one system variable is set straight from the other.
    let begin_log = "set @position = @@gtid_slave_pos; set global gtid_binlog_state = @position";
    output(client().stdin(File::open(process.file("sql")).expect("it was just written")))
        .and_then(|_| output(client().args(["-e", begin_log])))
        .unwrap_or_else(|error| panic!("{error}"));
    server.shut_down();
    write_role(server, false);
    server.start();
}
