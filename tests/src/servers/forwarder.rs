//! An address that moves. It runs on threads of its own, so a test may block or pause its runtime.

use std::io::{ErrorKind, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, Weak};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::{PASSWORD, Server, url};

/// A TCP forwarder, which stands for a virtual IP address or a name in DNS.
#[derive(Debug)]
pub struct Forwarder {
    /// Its port on 127.0.0.1.
    pub port: u16,
    state: Arc<Mutex<State>>,
    thread: Option<JoinHandle<()>>,
}

#[derive(Debug, Default)]
struct State {
    ports: Vec<u16>,
    turn: usize,
    is_silent: bool,
    is_dropped: bool,
    accepted: usize,
    round_trips: usize,
    rewrites: Vec<(String, String)>,
    /// The next request that has this text gets no reply.
    doomed: Option<String>,
    links: Vec<Weak<Link>>,
}

/// One connection. Its sockets close when both of its threads have ended.
#[derive(Debug)]
struct Link {
    client: TcpStream,
    server: OnceLock<TcpStream>,
    is_silent: AtomicBool,
    is_closed: AtomicBool,
    client_spoke_last: AtomicBool,
    loses_reply: AtomicBool,
}

impl Forwarder {
    /// Starts one that gives each new connection to the next of these ports, and closes it if that port refuses.
    pub fn to(ports: &[u16]) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).expect("some port is free");
        let port = listener.local_addr().expect("it is bound").port();
        let state = Arc::new(Mutex::new(State { ports: ports.to_vec(), ..State::default() }));
        let shared = Arc::clone(&state);
        Self { port, state, thread: Some(thread::spawn(move || accept(&listener, &shared))) }
    }

    /// Sends new connections to these ports. With none, it accepts each and closes it.
    pub fn lead_to(&self, ports: &[u16]) {
        let mut state = self.state();
        (state.ports, state.turn, state.is_silent) = (ports.to_vec(), 0, false);
    }

    /// Closes the connections that it has, silenced ones too.
    pub fn cut(&self) {
        self.state().links().for_each(|link| link.close());
    }

    /// Leaves its connections open but passes nothing on them for good, not even a close. New ones
    /// hang in the same way, until the next [`lead_to`](Self::lead_to).
    pub fn silence(&self) {
        let mut state = self.state();
        state.is_silent = true;
        state.links().for_each(|link| link.is_silent.store(true, SeqCst));
    }

    /// How many connections it has accepted.
    pub fn accepted(&self) -> usize {
        self.state().accepted
    }

    /// How many connections are open. A silenced one counts until its client closes it.
    pub fn open(&self) -> usize {
        self.state().links().filter(|link| !link.is_closed.load(SeqCst)).count()
    }

    /// How often, over all connections, a client has sent bytes first or after the server had.
    pub fn round_trips(&self) -> usize {
        self.state().round_trips
    }

    /// From now on, replaces this text in what clients send, where it comes within one read.
    pub fn rewrite(&self, from: &str, to: &str) {
        assert!(!from.is_empty() && from.len() == to.len(), "a message has to keep its length");
        self.state().rewrites.push((from.to_owned(), to.to_owned()));
    }

    /// Lets the server answer the next request that has this text, and closes the connection in place of that answer.
    pub fn lose_reply_to(&self, text: &str) {
        self.state().doomed = Some(text.to_owned());
    }

    /// The URL of one of a server's databases through it, for the login `app`.
    pub fn url(&self, server: &Server, database: &str) -> String {
        url(server.engine, "app", PASSWORD, self.port, database)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }
}

impl Drop for Forwarder {
    fn drop(&mut self) {
        self.state().is_dropped = true;
        self.cut();
        // Only a connection wakes the thread that accepts.
        let _ = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port));
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl State {
    fn links(&self) -> impl Iterator<Item = Arc<Link>> {
        self.links.iter().filter_map(Weak::upgrade)
    }

    fn rewrite(&self, bytes: &mut [u8]) {
        for (from, to) in &self.rewrites {
            let mut start = 0;
            while let Some(offset) = bytes[start..].windows(from.len()).position(|text| text == from.as_bytes()) {
                bytes[start + offset..][..to.len()].copy_from_slice(to.as_bytes());
                start += offset + to.len();
            }
        }
    }
}

fn accept(listener: &TcpListener, shared: &Mutex<State>) {
    thread::scope(|scope| {
        loop {
            let client = listener.accept();
            let mut state = shared.lock().unwrap();
            if state.is_dropped {
                break;
            }
            let Ok((client, _)) = client else { continue };
            let _ = client.set_nodelay(true);
            let link = Arc::new(Link {
                client,
                server: OnceLock::new(),
                is_silent: state.is_silent.into(),
                is_closed: false.into(),
                client_spoke_last: false.into(),
                loses_reply: false.into(),
            });
            let port = state.turn.checked_rem(state.ports.len()).map(|index| state.ports[index]);
            state.turn += 1;
            state.accepted += 1;
            state.links.retain(|link| link.strong_count() > 0);
            state.links.push(Arc::downgrade(&link));
            scope.spawn(move || link.serve(port, shared));
        }
    });
}

impl Link {
    fn serve(&self, port: Option<u16>, state: &Mutex<State>) {
        let server = port.filter(|_| !self.is_silent.load(SeqCst)).and_then(|port| {
            TcpStream::connect_timeout(&(Ipv4Addr::LOCALHOST, port).into(), Duration::from_secs(5)).ok()
        });
        let Some(server) = server else {
            if self.is_silent.load(SeqCst) {
                let _ = std::io::copy(&mut &self.client, &mut std::io::sink());
            }
            return self.close();
        };
        let _ = server.set_nodelay(true);
        let server = {
            // `cut` holds the lock too, so either it sees this socket or we see that it came.
            let _state = state.lock().unwrap();
            if self.is_closed.load(SeqCst) {
                return;
            }
            self.server.get_or_init(|| server)
        };
        thread::scope(|scope| {
            scope.spawn(|| self.pass(server, &self.client, false, state));
            self.pass(&self.client, server, true, state);
        });
    }

    /// Passes bytes one way, until their sender closes.
    fn pass(&self, mut from: &TcpStream, mut to: &TcpStream, is_from_client: bool, state: &Mutex<State>) {
        let mut buffer = vec![0; 64 << 10];
        loop {
            let bytes = match from.read(&mut buffer) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Ok(0) | Err(_) => break,
                Ok(_) if self.is_silent.load(SeqCst) => continue,
                Ok(length) => &mut buffer[..length],
            };
            let client_spoke_last = self.client_spoke_last.swap(is_from_client, SeqCst);
            if is_from_client {
                let mut state = state.lock().unwrap();
                state.round_trips += usize::from(!client_spoke_last);
                state.rewrite(bytes);
                let has = |text: &mut String| bytes.windows(text.len()).any(|part| part == text.as_bytes());
                self.loses_reply.fetch_or(state.doomed.take_if(has).is_some(), SeqCst);
            } else if self.loses_reply.load(SeqCst) {
                return self.close();
            }
            if to.write_all(bytes).is_err() && !self.is_silent.load(SeqCst) {
                break;
            }
        }
        let is_silent = self.is_silent.load(SeqCst);
        self.is_closed.fetch_or(is_from_client || !is_silent, SeqCst);
        if !is_silent {
            // Only this way, since the other may still have last words to pass.
            let _ = to.shutdown(Shutdown::Write);
        }
    }

    fn close(&self) {
        self.is_closed.store(true, SeqCst);
        for socket in std::iter::once(&self.client).chain(self.server.get()) {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }
}
