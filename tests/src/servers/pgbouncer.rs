use std::net::TcpStream;

use super::process::{wait_for, write};
use super::{Engine, PASSWORD, Process, Server, Yard, free_port, url};

const SETTINGS: &str = "listen_addr = 127.0.0.1\nunix_socket_dir =\nauth_type = md5\nmax_client_conn = 400\n\
    ignore_startup_parameters = extra_float_digits,options";

/// PgBouncer, before every database of one server.
#[derive(Debug)]
pub struct PgBouncer {
    /// Its port on 127.0.0.1.
    pub port: u16,
    _process: Process,
}

impl PgBouncer {
    /// Starts one in the mode `transaction` or `session`. `settings` are more lines for its
    /// `[pgbouncer]` section, which override the others.
    pub fn before(yard: &Yard, server: &Server, mode: &str, settings: &[&str]) -> Self {
        let port = free_port();
        let name = format!("pgbouncer{port}");
        let process = yard.process(&name, &["pgbouncer", &format!("{name}.ini")]);
        let databases = format!("[databases]\n* = host=127.0.0.1 port={}", server.port);
        let own = format!("listen_port = {port}\npool_mode = {mode}\nauth_file = {name}.users");
        write(&process.file("ini"), &format!("{databases}\n[pgbouncer]\n{SETTINGS}\n{own}\n{}\n", settings.join("\n")));
        write(&process.file("users"), &format!("\"app\" \"{PASSWORD}\"\n"));
        process.start();
        wait_for(|| TcpStream::connect(("127.0.0.1", port)).map(drop).map_err(|_| process.log()));
        Self { port, _process: process }
    }

    /// The URL of a database through it, for the login `app`.
    pub fn url(&self, database: &str) -> String {
        url(Engine::Postgres, "app", PASSWORD, self.port, database)
    }
}
