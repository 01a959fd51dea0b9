use std::process::Command;

use super::process::wait_for;
use super::{Engine, PASSWORD, Server, Yard, free_port, program};

/// Nothing has to survive the machine, only the processes. MD5, since SCRAM is slow unoptimised.
const SETTINGS: &str = "listen_addresses=127.0.0.1 unix_socket_directories= fsync=off full_page_writes=off max_connections=300 \
    shared_buffers=32MB wal_keep_size=1GB password_encryption=md5 wal_retrieve_retry_interval=100ms dynamic_shared_memory_type=mmap";

const ACCESS: &str = "host all postgres 127.0.0.1/32 trust\nhost replication postgres 127.0.0.1/32 trust\nhost all all 127.0.0.1/32 md5\n";

pub(super) fn start(yard: &Yard, replicas: usize, arguments: &[String]) -> (Server, Vec<Server>) {
    let server = |name: &str| {
        let port = free_port();
        let mut words = ["postgres", "-D", name, "-p", &port.to_string()].map(str::to_owned).to_vec();
        words
            .extend(SETTINGS.split_whitespace().map(|setting| format!("--{setting}")).chain(arguments.iter().cloned()));
        let server = Server { engine: Engine::Postgres, port, process: yard.process(name, &words) };
        server.start();
        server
    };
    yard.run(&["initdb", "--username=postgres", "--auth=trust", "--no-sync", "--encoding=UTF8", "primary"]);
    std::fs::write(yard.path.join("primary/pg_hba.conf"), ACCESS).unwrap();
    let primary = server("primary");
    primary.admin("postgres", &format!("create role app login password '{PASSWORD}' in role pg_monitor"));
    let standby = |number| {
        let (name, port) = (format!("standby{number}"), primary.port.to_string());
        yard.run(&[
            "pg_basebackup",
            "-h127.0.0.1",
            "-Upostgres",
            "-p",
            &port,
            "--write-recovery-conf",
            "--checkpoint=fast",
            "--no-sync",
            "-D",
            &name,
        ]);
        server(&name)
    };
    let replicas = (1..=replicas).map(standby).collect();
    (primary, replicas)
}

pub(super) fn client(port: u16, database: &str) -> Command {
    let mut psql = Command::new(program("psql"));
    psql.args(["-XAtq", "-h127.0.0.1", "-Upostgres", "-p", &port.to_string(), "-d", database, "-c"])
        .env("PGCONNECT_TIMEOUT", "5");
    psql
}

pub(super) fn catch_up(primary: &Server, standby: &Server) {
    let position = primary.admin("postgres", "select pg_current_wal_flush_lsn()");
    let question =
        format!("select pg_last_wal_replay_lsn() >= '{position}' from pg_stat_wal_receiver where status = 'streaming'");
    wait_for(|| if standby.try_admin("postgres", &question)? == "t" { Ok(()) } else { Err(standby.process.log()) });
}
