//! The peers that run as processes of their own.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};

use pointsman_tests::servers::{Cluster, Process, free_port};

/// A proxy in front of a cluster.
#[derive(Debug)]
pub struct Proxy {
    /// Its URL for the database.
    pub url: String,
    _process: Process,
}

impl Proxy {
    /// PgBouncer before the replica. Version 1.18 has prepared statements only in session mode.
    pub async fn pgbouncer(cluster: &Cluster, database: &str) -> Self {
        let (port, replica) = (free_port(), cluster.replicas[0].port);
        let settings = format!(
            "[databases]\n{database} = host=127.0.0.1 port={replica} user=postgres\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\n\
             unix_socket_dir =\nauth_type = any\npool_mode = session\nignore_startup_parameters = extra_float_digits\n"
        );
        Self::start(cluster, "pgbouncer", &[], &settings, port, database).await
    }

    /// Pgpool-II before both servers, sending every read to the replica, as Pointsman does.
    pub async fn pgpool(cluster: &Cluster, database: &str) -> Self {
        let (port, folder) = (free_port(), cluster.yard.path.display());
        let mut settings = format!(
            "backend_clustering_mode = 'streaming_replication'\nload_balance_mode = on\nlisten_addresses = '127.0.0.1'\nport = {port}\n\
             pcp_listen_addresses = '127.0.0.1'\npcp_port = {}\nsocket_dir = '{folder}'\npcp_socket_dir = '{folder}'\nlogdir = '{folder}'\n\
             pid_file_name = '{folder}/pgpool.pid'\npool_passwd = ''\nsr_check_user = 'postgres'\nnum_init_children = 24\n",
            free_port()
        );
        for (index, server) in [&cluster.primary, &cluster.replicas[0]].into_iter().enumerate() {
            settings += &format!(
                "backend_hostname{index} = '127.0.0.1'\nbackend_port{index} = {}\nbackend_weight{index} = {index}\n",
                server.port
            );
        }
        Self::start(cluster, "pgpool", &["-n", "-f"], &settings, port, database).await
    }

    async fn start(
        cluster: &Cluster,
        program: &str,
        flags: &[&str],
        settings: &str,
        port: u16,
        database: &str,
    ) -> Self {
        let file = cluster.yard.path.join(format!("{program}.conf")).display().to_string();
        std::fs::write(&file, settings).expect("the folder is ours");
        let process = cluster.yard.process(program, &[&[program], flags, &[&file]].concat());
        process.start();
        let url = format!("postgres://postgres@127.0.0.1:{port}/{database}");
        // A pool keeps trying while the connection is refused.
        sqlx::PgPool::connect(&url)
            .await
            .unwrap_or_else(|error| panic!("{program}: {error}\n{}", process.log()))
            .close()
            .await;
        Self { url, _process: process }
    }
}

/// The program in `benches/extism`.
#[derive(Debug)]
pub struct Extism(Child);

impl Extism {
    /// Starts it on its plug-in.
    pub fn start(program: &str, plugin: &str) -> std::io::Result<Self> {
        Command::new(program).arg(plugin).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().map(Self)
    }

    /// The nanoseconds that one call takes.
    pub fn nanoseconds(&mut self, calls: u32) -> f64 {
        let mut line = String::new();
        writeln!(self.0.stdin.as_mut().expect("it is piped"), "{calls}").expect("it runs");
        BufReader::new(self.0.stdout.as_mut().expect("it is piped")).read_line(&mut line).expect("it runs");
        line.trim().parse().expect("it prints a number")
    }
}

impl Drop for Extism {
    fn drop(&mut self) {
        // It ends when its input does.
        let _ = self.0.wait();
    }
}
