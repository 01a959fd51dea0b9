use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::time::Duration;

use super::process::{output, signal, wait_for, write};
use super::{Engine, PASSWORD, Process, Yard, free_port, new_database, postgres, program, url};

/// The least for which `loop_wait + 2 * retry_timeout <= ttl`. Newer versions raise `ttl` to 20.
const TIMINGS: &str = "loop_wait: 1, retry_timeout: 3, ttl: 7";

/// PostgreSQL under Patroni in synchronous mode, with one etcd.
#[derive(Debug)]
pub struct Patroni {
    /// Its nodes.
    pub nodes: Vec<PatroniNode>,
    _etcd: Process,
    /// The folder that holds their files.
    pub yard: Yard,
}

/// One Patroni with its PostgreSQL.
#[derive(Debug)]
pub struct PatroniNode {
    /// PostgreSQL's port on 127.0.0.1.
    pub port: u16,
    /// The port of Patroni's HTTP API, which has checks such as `/primary`.
    pub api_port: u16,
    process: Process,
}

impl Patroni {
    /// Starts one, and waits until it is whole.
    pub fn start(nodes: usize) -> Self {
        let (yard, etcd_port) = (Yard::new(), free_port());
        let etcd = start_etcd(&yard, etcd_port);
        let nodes = (0..nodes).map(|number| PatroniNode::new(&yard, number, etcd_port)).collect();
        let patroni = Self { nodes, _etcd: etcd, yard };
        patroni.nodes[0].process.start();
        patroni.admin(
            patroni.leader(),
            "postgres",
            &format!("create role app login password '{PASSWORD}' in role pg_monitor"),
        );
        patroni.nodes.iter().for_each(|node| node.process.start());
        patroni.until_whole();
        patroni
    }

    /// The index of the leader, once there is one that is writable.
    pub fn leader(&self) -> usize {
        self.leader_other_than(None)
    }

    /// Makes a new database, runs `schema` in it as `app`, and waits for every running node to have it.
    pub fn database(&self, schema: &str) -> String {
        let leader = &self.nodes[self.leader()];
        let name = new_database(Engine::Postgres, schema, |database, sql| leader.admin(database, sql));
        let position = leader.admin("postgres", "select pg_current_wal_flush_lsn()");
        let question = format!("select not pg_is_in_recovery() or pg_last_wal_replay_lsn() >= '{position}'");
        self.until(|| self.running().all(|node| node.says(&question)));
        name
    }

    /// The URL of a database on one node, for the login `app`.
    pub fn url(&self, node: usize, database: &str) -> String {
        url(Engine::Postgres, "app", PASSWORD, self.nodes[node].port, database)
    }

    /// Runs SQL on one node as the superuser, and returns what it printed.
    pub fn admin(&self, node: usize, database: &str, sql: &str) -> String {
        self.nodes[node].admin(database, sql)
    }

    /// Has Patroni hand over to the synchronous standby, and returns the new leader once it is writable.
    pub fn switch_over(&self) -> usize {
        self.until_whole();
        let old = self.leader();
        let node = &self.nodes[old];
        let answer = request(node.api_port, "POST /switchover", &format!(r#"{{"leader": "node{old}"}}"#));
        // It stops watching after two rounds, and then says only that it does not know.
        let is_under_way = matches!(&answer, Some((code, text)) if *code == 200 || text.contains("status unknown"));
        assert!(is_under_way, "{answer:?}\n{}", node.process.log());
        self.leader_other_than(Some(old))
    }

    /// Kills the leader's Patroni and PostgreSQL, and returns the new leader once it is writable.
    ///
    /// A standby that is not synchronous is left with WAL that the new leader lacks, so Patroni has to rebuild it.
    /// Under load that happens by chance. Here it happens every time.
    pub fn kill_leader(&self) -> usize {
        // With no synchronous standby, Patroni would promote nothing.
        self.until_whole();
        let old = self.leader();
        let process = &self.nodes[old].process;
        let file = Path::new(process.folder()).join("postmaster.pid");
        let text = std::fs::read_to_string(&file).expect("its PostgreSQL runs");
        // Frozen, it cannot start PostgreSQL again.
        process.signal("STOP");
        self.outrun_synchronous_standby(&self.nodes[old]);
        signal(text.lines().next().and_then(|id| id.parse().ok()).expect("the first line is an id"), "KILL");
        process.kill();
        self.leader_other_than(Some(old))
    }

    /// Waits until every running node streams from the leader, and one of them, if there are any, is synchronous.
    pub fn until_whole(&self) {
        let standbys = self.running().count() - 1;
        let question = format!(
            "select count(*) = {standbys} and coalesce(bool_or(sync_state = 'sync'), true) from pg_stat_replication \
                where state = 'streaming' and application_name like 'node%'"
        );
        self.until(|| {
            let leader = &self.nodes[self.leader()];
            // Patroni goes by what etcd says, which is a round behind PostgreSQL.
            let is_known = |node: &PatroniNode| node.port == leader.port || node.passes("/replica");
            leader.says(&question)
                && self.running().all(is_known)
                && (standbys == 0 || self.running().any(|node| node.passes("/synchronous")))
        });
    }

    fn outrun_synchronous_standby(&self, leader: &PatroniNode) {
        let sender = leader.admin("postgres", "select pid from pg_stat_replication where sync_state = 'sync'");
        signal(sender.parse().expect("one standby is synchronous"), "STOP");
        let write = "set synchronous_commit = local; select pg_logical_emit_message(true, 'test', '')";
        let position = leader.admin("postgres", write);
        let question =
            format!("select bool_and(replay_lsn >= '{position}') from pg_stat_replication where pid <> {sender}");
        self.until(|| leader.says(&question));
    }

    fn leader_other_than(&self, old: Option<usize>) -> usize {
        let mut leader = None;
        self.until(|| {
            let leads = |node: &PatroniNode| node.passes("/primary") && node.says("select not pg_is_in_recovery()");
            leader = (0..self.nodes.len()).find(|&index| Some(index) != old && leads(&self.nodes[index]));
            leader.is_some()
        });
        leader.expect("it was waited for")
    }

    fn running(&self) -> impl Iterator<Item = &PatroniNode> {
        self.nodes.iter().filter(|node| node.process.is_started())
    }

    fn until(&self, mut condition: impl FnMut() -> bool) {
        wait_for(|| {
            if condition() { Ok(()) } else { Err(self.running().map(|node| node.process.log() + "\n").collect()) }
        });
    }
}

impl PatroniNode {
    fn new(yard: &Yard, number: usize, etcd_port: u16) -> Self {
        let (name, port, api_port) = (format!("node{number}"), free_port(), free_port());
        let process = yard.process(&name, &["/usr/bin/patroni", &format!("{name}.yml")]);
        let (data, programs) = (process.folder(), program("postgres").with_file_name(""));
        let settings = postgres::SETTINGS.split_whitespace().filter_map(|setting| setting.split_once('='));
        let settings = String::from_iter(settings.map(|(name, value)| format!("{name}: '{value}', ")));
        let (access, programs) = (Vec::from_iter(postgres::ACCESS.lines()), programs.display());
        let text = format!(
            "
name: {name}
scope: test{etcd_port}
etcd3: {{host: '127.0.0.1:{etcd_port}'}}
restapi: {{listen: '127.0.0.1:{api_port}', connect_address: '127.0.0.1:{api_port}'}}
watchdog: {{mode: 'off'}}
bootstrap:
  initdb: [no-sync, encoding: UTF8]
  dcs: {{{TIMINGS}, synchronous_mode: true, postgresql: {{parameters: {{{settings}}}}}}}
postgresql:
  listen: 127.0.0.1:{port}
  connect_address: 127.0.0.1:{port}
  data_dir: {data}
  bin_dir: {programs}
  pgpass: {data}.pgpass
  pg_hba: {access:?}
  authentication: {{superuser: {{username: postgres}}, replication: {{username: postgres}}}}
  remove_data_directory_on_diverged_timelines: true
  basebackup: [no-sync, checkpoint: fast]
"
        );
        write(&process.file("yml"), &text);
        Self { port, api_port, process }
    }

    fn admin(&self, database: &str, sql: &str) -> String {
        output(postgres::client(self.port, database).arg(sql)).unwrap_or_else(|error| panic!("{sql}: {error}"))
    }

    fn says(&self, question: &str) -> bool {
        output(postgres::client(self.port, "postgres").arg(question)).is_ok_and(|answer| answer == "t")
    }

    fn passes(&self, check: &str) -> bool {
        self.process.is_started() && matches!(request(self.api_port, &format!("GET {check}"), ""), Some((200, _)))
    }
}

fn start_etcd(yard: &Yard, port: u16) -> Process {
    let (clients, peers) = (format!("http://127.0.0.1:{port}"), format!("http://127.0.0.1:{}", free_port()));
    // An fsync that a busy disk holds up for `retry_timeout` would make the leader step down.
    let words = format!(
        "etcd --data-dir=etcd --unsafe-no-fsync --heartbeat-interval=20 --election-timeout=100 \
            --listen-client-urls={clients} --advertise-client-urls={clients} --listen-peer-urls={peers} \
            --initial-advertise-peer-urls={peers} --initial-cluster=default={peers}"
    );
    let etcd = yard.process("etcd", &Vec::from_iter(words.split_whitespace()));
    etcd.start();
    wait_for(|| if matches!(request(port, "GET /health", ""), Some((200, _))) { Ok(()) } else { Err(etcd.log()) });
    etcd
}

/// The status and the whole text of an HTTP answer, if one comes.
fn request(port: u16, method_and_path: &str, body: &str) -> Option<(u16, String)> {
    let (mut stream, mut answer) = (TcpStream::connect(("127.0.0.1", port)).ok()?, String::new());
    stream.set_read_timeout(Some(Duration::from_secs(60))).ok()?;
    let text = format!("{method_and_path} HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    stream.write_all(text.as_bytes()).ok()?;
    stream.read_to_string(&mut answer).ok()?;
    Some((answer.split(' ').nth(1)?.parse().ok()?, answer))
}
