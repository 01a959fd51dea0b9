use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

use super::process::wait_for;
use super::{Engine, PASSWORD, Server, Yard, free_port, program};

/// Nothing has to survive the machine, only the processes. MD5, since SCRAM is slow unoptimised.
pub(super) const SETTINGS: &str = "listen_addresses=127.0.0.1 unix_socket_directories= fsync=off full_page_writes=off max_connections=300 \
    shared_buffers=32MB wal_keep_size=1GB password_encryption=md5 wal_retrieve_retry_interval=100ms dynamic_shared_memory_type=mmap";

pub(super) const ACCESS: &str = "host all postgres 127.0.0.1/32 trust\nhost replication postgres 127.0.0.1/32 trust\nhost all all 127.0.0.1/32 md5\n";

/// How much WAL a server has, in either role. A standby forgets what it had received when it restarts.
pub(super) const POSITION: &str = "case when pg_is_in_recovery() \
    then greatest(pg_last_wal_receive_lsn(), pg_last_wal_replay_lsn()) else pg_current_wal_flush_lsn() end";

/// How many promotions a standby may miss, and still find the WAL that it needs.
const TIMELINES_KEPT: u32 = 6;

pub(super) fn start(yard: &Yard, replicas: usize, arguments: &[String]) -> (Server, Vec<Server>) {
    let server = |name: &str| {
        let port = free_port();
        let mut words = ["postgres", "-D", name, "-p", &port.to_string()].map(str::to_owned).to_vec();
        words
            .extend(SETTINGS.split_whitespace().map(|setting| format!("--{setting}")).chain(arguments.iter().cloned()));
        let server = Server::new(Engine::Postgres, port, yard.process(name, &words));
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
    let position = primary.admin("postgres", &format!("select {POSITION}"));
    let question =
        format!("select pg_last_wal_replay_lsn() >= '{position}' from pg_stat_wal_receiver where status = 'streaming'");
    until(standby, &question);
}

pub(super) fn make_synchronous(server: &Server) {
    // Standbys have it too, for when they are promoted, and a base backup copies it.
    server.admin("postgres", "alter system set synchronous_standby_names = 'any 1 (*)'");
    server.admin("postgres", "select pg_reload_conf()");
    until(server, "select pg_is_in_recovery() or exists (select from pg_stat_replication where sync_state = 'quorum')");
}

pub(super) fn promote(server: &Server) {
    // Its own wait looks only ten times a second.
    server.admin("postgres", "select pg_promote(wait => false) where pg_is_in_recovery()");
    until(server, "select not pg_is_in_recovery()");
}

pub(super) fn demote(server: &Server) {
    server.shut_down();
    start_as_standby(server);
}

pub(super) fn follow_at(standby: &Server, port: u16) {
    static COUNT: AtomicU32 = AtomicU32::new(0);
    assert!(!standby.is_writable(), "a primary has to be demoted before it follows another");
    remove_old_timelines(standby);
    // A new name makes it connect again even to the same port, and tells the new connection from the old.
    let name = format!("application_name=follower{}", COUNT.fetch_add(1, Ordering::Relaxed));
    let source = format!("host=127.0.0.1 port={port} user=postgres {name}");
    standby.admin("postgres", &format!("alter system set primary_conninfo = '{source}'"));
    standby.admin("postgres", "select pg_reload_conf()");
    // It first streams the rest of its old timeline, by when it has the history of the newest.
    let question = format!(
        "select status = 'streaming' and conninfo ~ '{name}( |$)' and lpad(upper(to_hex(receive_start_tli)), 8, '0') \
            >= all (select left(name, 8) from pg_ls_waldir() where name like '%.history') from pg_stat_wal_receiver"
    );
    until(standby, &question);
}

pub(super) fn rebuild(server: &Server, primary: &Server) {
    let (folder, port) = (server.process.folder(), primary.port.to_string());
    // If it streamed the WAL, the backup could acknowledge commits as if it were a standby.
    let options = ["--wal-method=fetch", "--checkpoint=fast", "--no-sync", "--no-manifest"];
    server
        .process
        .run(&[&["pg_basebackup", "-h127.0.0.1", "-Upostgres", "-p", &port, "-D", folder], &options[..]].concat());
    start_as_standby(server);
}

/// Starts a stopped server as a standby that follows nothing.
fn start_as_standby(server: &Server) {
    let folder = server.process.folder();
    server.process.run(&["sed", "-i", "/^primary_conninfo/d", &format!("{folder}/postgresql.auto.conf")]);
    server.process.run(&["touch", &format!("{folder}/standby.signal")]);
    server.start();
}

/// Each promotion copies a whole segment, and PostgreSQL keeps every copy until the WAL has moved far on.
fn remove_old_timelines(standby: &Server) {
    standby.admin("postgres", "checkpoint");
    let question = format!(
        "select name from pg_ls_waldir(), pg_control_checkpoint() where name ~ '^[0-9A-F]{{24}}$' \
            and ('x' || left(name, 8))::bit(32)::int < timeline_id - {TIMELINES_KEPT}"
    );
    for name in standby.admin("postgres", &question).lines() {
        let _ = std::fs::remove_file(Path::new(standby.process.folder()).join("pg_wal").join(name));
    }
}

fn until(server: &Server, question: &str) {
    wait_for(|| if server.try_admin("postgres", question)? == "t" { Ok(()) } else { Err(server.process.log()) });
}
