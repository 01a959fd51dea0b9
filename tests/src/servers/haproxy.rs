use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use super::process::{wait_for, write};
use super::{Process, Yard, free_port};

/// With no `timeout check`, a check would have only its interval, which a busy machine misses.
const SETTINGS: &str = "
    maxconn 400
    nbthread 1
defaults
    mode tcp
    option redispatch
    timeout connect 2s
    timeout check 2s
    timeout client 1h
    timeout server 1h
    default-server check inter 200ms fall 2 rise 1
listen servers
    balance roundrobin";

/// HAProxy in TCP mode. Connections to a server that fails its check are left open.
#[derive(Debug)]
pub struct HaProxy {
    /// Its port on 127.0.0.1.
    pub port: u16,
    _process: Process,
}

impl HaProxy {
    /// Starts one that takes turns among those of these ports that accept connections.
    pub fn before(yard: &Yard, ports: &[u16]) -> Self {
        Self::start(yard, ports.iter().map(|port| format!("server s{port} 127.0.0.1:{port}")))
    }

    /// The same among servers that each have a second port, at which HTTP's `GET path` must answer 200.
    pub fn checking(yard: &Yard, servers: &[(u16, u16)], path: &str) -> Self {
        let check = [format!("option httpchk GET {path}"), "http-check expect status 200".to_owned()];
        let servers = servers.iter().map(|(port, checked)| format!("server s{port} 127.0.0.1:{port} port {checked}"));
        Self::start(yard, check.into_iter().chain(servers))
    }

    fn start(yard: &Yard, lines: impl Iterator<Item = String>) -> Self {
        let port = free_port();
        let name = format!("haproxy{port}");
        let process = yard.process(&name, &["haproxy", "-db", "-f", &format!("{name}.cfg")]);
        let (socket, lines) = (process.file("sock"), String::from_iter(lines.map(|line| format!("    {line}\n"))));
        let text =
            format!("global\n    stats socket {}{SETTINGS}\n    bind 127.0.0.1:{port}\n{lines}", socket.display());
        write(&process.file("cfg"), &text);
        process.start();
        let statistics = || -> std::io::Result<String> {
            let (mut stream, mut text) = (UnixStream::connect(&socket)?, String::new());
            stream.write_all(b"show stat\n")?;
            stream.read_to_string(&mut text).map(|_| text)
        };
        // It takes every server to be up until it has checked it once.
        wait_for(|| match statistics() {
            Ok(text) if text.contains("BACKEND") && !text.contains("INI,") => Ok(()),
            other => Err(format!("{other:?}\n{}", process.log())),
        });
        Self { port, _process: process }
    }
}
