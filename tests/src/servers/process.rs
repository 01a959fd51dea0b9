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
const REAPER: &str = r#"
    trap '' INT HUP
    read -r _
    for file in "$1"/*.running; do
        [ -f "$file" ] && pid=$(cat "$file") && kill -STOP "$pid" && kill -KILL $(pgrep -P "$pid") "$pid"
    done 2>/dev/null
    sleep 0.2
    rm -rf "$1""#;

/// A temporary folder for servers.
#[derive(Debug)]
pub struct Yard {
    /// Its path.
    pub path: PathBuf,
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
        Self { path, reaper: reaper.spawn().expect("sh runs") }
    }

    /// Runs a program to its end, as the servers' user.
    pub fn run(&self, words: &[&str]) {
        let output = command(&self.path, words).output().expect("it starts");
        assert!(
            output.status.success(),
            "{words:?}: {}{}",
            String::from_utf8_lossy(&output.stdout),
            String::from_utf8_lossy(&output.stderr)
        );
    }

    /// A server that is yet to be started.
    pub fn process(&self, name: &str, words: &[impl AsRef<str>]) -> Process {
        Process {
            stem: self.path.join(name),
            words: words.iter().map(|word| word.as_ref().to_owned()).collect(),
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
    child: Mutex<Option<Child>>,
}

impl Process {
    /// Starts it, if it is not running.
    pub fn start(&self) {
        let mut child = self.child.lock().unwrap();
        if child.is_none() {
            let log = std::fs::File::options().create(true).append(true).open(self.file("log")).unwrap();
            let words: Vec<&str> = self.words.iter().map(String::as_str).collect();
            let started =
                command(self.stem.parent().unwrap(), &words).stdout(log.try_clone().unwrap()).stderr(log).spawn();
            std::fs::write(self.file("running"), child.insert(started.unwrap()).id().to_string()).unwrap();
        }
    }

    /// Sends a signal, such as `STOP` or `CONT`, to it and to its children.
    pub fn signal(&self, name: &str) {
        if let Some(child) = &*self.child.lock().unwrap() {
            let script = format!("kill -STOP {0}; kill -{name} $(pgrep -P {0}) {0}", child.id());
            let _ = Command::new("sh").args(["-c", &script]).stderr(Stdio::null()).status();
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

fn command(folder: &Path, words: &[&str]) -> Command {
    let mut command = Command::new(program(words[0]));
    command.args(&words[1..]).current_dir(folder).stdin(Stdio::null()).env("LC_ALL", "C");
    // Neither server runs as root.
    if is_root() {
        command.uid(NOBODY).gid(NOBODY).env("HOME", folder);
    }
    command
}

/// Finds a program, also where Debian keeps those of servers.
///
/// # Panics
/// If it is not installed. Nothing is skipped for want of a server.
pub fn program(name: &str) -> PathBuf {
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
