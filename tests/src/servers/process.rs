//! Runs servers as an unprivileged user, and makes sure that none outlives this process.

use std::net::TcpListener;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::{Duration, Instant};

const NOBODY: u32 = 65534;

/// Waits for its input to close, which also happens if this process is killed. Then it ends the
/// servers whose ids were written down, with their children, and removes the folder.
///
/// Patroni's PostgreSQL and Galera's transfers are no children of ours, and write down their own ids.
/// Such an id may be stale, so it counts only if that process was given a path in the folder.
const REAPER: &str = r#"
    trap '' INT HUP TERM
    read -r _
    for file in "$1"/*.running; do
        [ -f "$file" ] && pid=$(cat "$file") && kill -STOP "$pid" && kill -KILL $(pgrep -P "$pid") "$pid"
    done 2>/dev/null
    sleep 0.2
    for file in "$1"/*/postmaster.pid "$1"/*/*_sst.pid; do
        read -r pid <"$file" && grep -qF "$1/" "/proc/$pid/cmdline" &&
            kill -STOP "$pid" && kill -KILL $(pgrep -P "$pid") "$pid" && sleep 0.1
    done 2>/dev/null
    rm -rf "$1""#;

/// A temporary folder for servers.
#[derive(Debug)]
pub struct Yard {
    /// Its path.
    pub path: PathBuf,
    /// Environment variables for the servers that are made in it from now on.
    pub variables: Vec<(&'static str, String)>,
    reaper: Child,
}

impl Yard {
    /// Makes one.
    #[expect(clippy::new_without_default, reason = "it starts a process")]
    pub fn new() -> Self {
        let path = tempfile::Builder::new().prefix("pointsman-servers").tempdir().expect("a temporary folder").keep();
        if is_root() {
            std::os::unix::fs::chown(&path, Some(NOBODY), Some(NOBODY)).expect("root can give a folder away");
        }
        std::fs::set_permissions(&path, PermissionsExt::from_mode(0o755)).expect("the folder is ours");
        let mut reaper = Command::new("sh");
        reaper
            .args(["-c", REAPER, "reaper"])
            .arg(&path)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        Self { path, variables: Vec::new(), reaper: reaper.spawn().expect("sh runs") }
    }

    /// Runs a program to its end, as the servers' user.
    pub fn run(&self, words: &[&str]) {
        run(&self.path, words);
    }

    /// A server that is yet to be started.
    pub fn process(&self, name: &str, words: &[impl AsRef<str>]) -> Process {
        Process {
            stem: self.path.join(name),
            words: words.iter().map(|word| word.as_ref().to_owned()).collect(),
            variables: self.variables.clone(),
            child: Mutex::default(),
        }
    }
}

impl Drop for Yard {
    fn drop(&mut self) {
        // Waiting closes its input.
        let _ = self.reaper.wait();
    }
}

/// A server's process.
#[derive(Debug)]
pub struct Process {
    /// The path of its files, less their extensions.
    stem: PathBuf,
    words: Vec<String>,
    variables: Vec<(&'static str, String)>,
    child: Mutex<Option<Child>>,
}

impl Process {
    /// Starts it, if it is not running.
    pub fn start(&self) {
        let mut child = self.child.lock().unwrap();
        if child.is_none() {
            let log = std::fs::File::options().create(true).append(true).open(self.file("log")).unwrap();
            let words: Vec<&str> = self.words.iter().map(String::as_str).collect();
            let started = command(self.stem.parent().unwrap(), &words)
                .envs(self.variables.clone())
                .stdout(log.try_clone().unwrap())
                .stderr(log)
                .spawn();
            let started = started.unwrap_or_else(|error| cannot_start(words[0], &error));
            std::fs::write(self.file("running"), child.insert(started).id().to_string()).unwrap();
        }
    }

    /// Sends a signal, such as `STOP` or `CONT`, to it and to its children.
    pub fn signal(&self, name: &str) {
        if let Some(child) = &*self.child.lock().unwrap() {
            signal(child.id(), name);
        }
    }

    /// Kills it, with no chance to clean up.
    pub fn kill(&self) {
        self.signal("KILL");
        if let Some(mut child) = self.child.lock().unwrap().take() {
            let _ = std::fs::remove_file(self.file("running"));
            let _ = child.wait();
            // Its children hold its shared memory until they too have gone.
            std::thread::sleep(Duration::from_millis(100));
        }
    }

    /// Sends this signal to it alone, and waits for it to end.
    pub(super) fn stop(&self, signal: &str) {
        if let Some(mut child) = self.child.lock().unwrap().take() {
            let _ = Command::new("sh").args(["-c", &format!("kill -{signal} {}", child.id())]).status();
            let _ = child.wait();
            let _ = std::fs::remove_file(self.file("running"));
        }
    }

    /// Whether it has been started, and not killed or stopped since.
    pub(super) fn is_started(&self) -> bool {
        self.child.lock().unwrap().is_some()
    }

    /// Runs a program to its end, as its user and in its yard.
    pub(super) fn run(&self, words: &[&str]) {
        run(self.stem.parent().unwrap(), words);
    }

    /// The folder of its data.
    pub(super) fn folder(&self) -> &str {
        self.stem.to_str().expect("the path is text")
    }

    /// The path of its file with this extension.
    pub(super) fn file(&self, extension: &str) -> PathBuf {
        self.stem.with_extension(extension)
    }

    /// The end of its log.
    pub fn log(&self) -> String {
        let log = std::fs::read_to_string(self.file("log")).unwrap_or_default();
        log[log.ceil_char_boundary(log.len().saturating_sub(2000))..].to_owned()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

fn is_root() -> bool {
    std::fs::metadata("/proc/self").is_ok_and(|metadata| metadata.uid() == 0)
}

fn run(folder: &Path, words: &[&str]) {
    let output = command(folder, words).output().unwrap_or_else(|error| cannot_start(words[0], &error));
    assert!(
        output.status.success(),
        "{words:?}: {}{}",
        String::from_utf8_lossy(&output.stdout),
        String::from_utf8_lossy(&output.stderr)
    );
}

fn cannot_start(name: &str, error: &std::io::Error) -> ! {
    let hint = if is_root() { ". It runs as the user `nobody`, who must be able to reach it" } else { "" };
    panic!("{} does not start: {error}{hint}", program(name).display())
}

/// Sends a signal to a process and to its children.
pub(super) fn signal(id: u32, name: &str) {
    let script = format!("kill -STOP {id}; kill -{name} $(pgrep -P {id}) {id}");
    let _ = Command::new("sh").args(["-c", &script]).stderr(Stdio::null()).status();
}

/// What a client printed, or its complaint.
pub(super) fn output(client: &mut Command) -> Result<String, String> {
    let output = client.output().map_err(|error| error.to_string())?;
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).trim().to_owned();
    if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
}

/// Writes a file that the servers' user can read, whatever the umask.
pub(super) fn write(file: &Path, text: &str) {
    std::fs::write(file, text).expect("the folder is ours");
    std::fs::set_permissions(file, PermissionsExt::from_mode(0o644)).expect("the file is ours");
}

fn command(folder: &Path, words: &[&str]) -> Command {
    let mut command = Command::new(program(words[0]));
    command.args(&words[1..]).current_dir(folder).stdin(Stdio::null()).env("LC_ALL", "C");
    // A MariaDB server that starts deletes every temporary table that it finds there, even while it is installed.
    command.env("TMPDIR", folder);
    // Neither server runs as root.
    if is_root() {
        command.uid(NOBODY).gid(NOBODY).env("HOME", folder);
    }
    command
}

/// Finds a program, also where Debian keeps those of servers. The folder that
/// `POINTSMAN_TEST_POSTGRES` names comes first for PostgreSQL's own.
///
/// # Panics
/// If it is not installed. Nothing is skipped for want of a server.
pub fn program(name: &str) -> PathBuf {
    // That folder may hold much else, such as another `openssl`.
    let is_postgres = ["postgres", "initdb", "psql"].contains(&name) || name.starts_with("pg_");
    if let Some(folder) = std::env::var_os("POINTSMAN_TEST_POSTGRES").filter(|_| is_postgres) {
        let file = Path::new(&folder).join(name);
        assert!(file.is_file(), "POINTSMAN_TEST_POSTGRES is set, but there is no {}", file.display());
        return file;
    }
    let mut folders: Vec<PathBuf> = Path::new("/usr/lib/postgresql")
        .read_dir()
        .into_iter()
        .flatten()
        .flatten()
        .map(|version| version.path().join("bin"))
        .collect();
    folders.sort_by(|a, b| b.cmp(a));
    folders.extend(std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()).chain(["/usr/sbin".into()]));
    let found = folders.iter().map(|folder| folder.join(name)).find(|file| file.is_file());
    found.unwrap_or_else(|| panic!("{name} is not installed: tests/run installs it"))
}

/// A loopback port that nothing listens on. It is below the range from which outgoing
/// connections take theirs, so it stays free while its server is down.
pub fn free_port() -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(0);
    let start = (std::process::id() % 40) as u16 * 500;
    let candidates = std::iter::repeat_with(|| 10_000 + (start + NEXT.fetch_add(1, Ordering::Relaxed)) % 20_000);
    candidates.take(20_000).find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok()).expect("some port is free")
}

pub(super) fn wait_for(mut attempt: impl FnMut() -> Result<(), String>) {
    let start = Instant::now();
    while let Err(error) = attempt() {
        assert!(start.elapsed() < Duration::from_secs(90), "{error}");
        std::thread::sleep(Duration::from_millis(20));
    }
}
