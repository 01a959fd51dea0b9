//! Follows `docs/tutorial.md` from top to bottom, as its reader does.
//!
//! - A `sh` block is run, and a `text` block after it is what it must print.
//! - Any other block goes to the file that the prose last named: `diff` edits it, `toml` is added to its end, and
//!   the rest replace it.
//! - `cargo run` starts the step in `examples/` that is the same as `src/main.rs`, byte for byte. Compiling wasmtime
//!   again would take minutes.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use pointsman_tests::servers::{Yard, program};

use crate::languages::{share_target, turn_at_cargo};
use crate::support::*;

/// `tests/run` has installed the command and the target.
const INSTALLED: &str = r#"
    cargo() {
        if [ "$1" = install ]; then grep -q 'name = "pointsman-cli"' "$3/Cargo.toml"; else command cargo "$@"; fi
    }
    rustup() { :; }
"#;

struct Reader {
    /// Dropped before the servers.
    service: Option<Service>,
    /// The current folder.
    folder: PathBuf,
    /// The page's ports for the primary, the standby and the service, each with a free one to take its place.
    ports: [(&'static str, u16); 3],
    yard: Yard,
}

struct Service {
    process: Child,
    log: PathBuf,
}

#[tokio::test(flavor = "multi_thread")]
async fn every_step_does_what_the_page_says() {
    let (page, mut reader) = (fs::read_to_string(root().join("docs/tutorial.md")).unwrap(), Reader::new());
    let parts: Vec<&str> = page.split("```").collect();
    let (mut file, mut outputs) = ("", 0);
    for index in (1..parts.len()).step_by(2) {
        let (prose, (language, block)) = (parts[index - 1], parts[index].split_once('\n').unwrap());
        let is_file = |name: &&str| [".rs", ".toml", ".jsonl"].iter().any(|extension| name.ends_with(extension));
        file = prose.rsplit('`').skip(1).step_by(2).find(is_file).unwrap_or(file);
        if let Some((_, rest)) = prose.split_once("the service logs `") {
            reader.service.as_mut().unwrap().until_logged(rest.split('`').next().unwrap()).await;
        }
        let (path, local) = (reader.folder.join(file), reader.with_free_ports(block));
        match language {
            "sh" => match parts.get(index + 2).and_then(|next| next.strip_prefix("text\n")) {
                Some(expected) => reader.expect(&local, expected).await,
                None => reader.enter(&local).await,
            },
            "text" => outputs += 1,
            "rust" | "jsonl" => save(&path, block),
            "toml" => save(&path, fs::read_to_string(&path).unwrap_or_default() + &local),
            "diff" => patch(&path, block),
            other => panic!("nothing checks a block of {other:?}"),
        }
    }
    assert!(outputs >= 6);
    for server in ["primary", "standby"] {
        assert!(!reader.yard.path.join(server).join("postmaster.pid").exists(), "the page leaves {server} running");
    }
}

impl Reader {
    fn new() -> Self {
        let yard = Yard::new();
        std::os::unix::fs::symlink(root(), yard.path.join("pointsman")).unwrap();
        let ports = ["5501", "5502", "3000"].map(|port| (port, free_port()));
        Self { service: None, folder: yard.path.clone(), ports, yard }
    }

    fn with_free_ports(&self, block: &str) -> String {
        let swap = |piece: &str| {
            let number = piece.trim_end_matches(|c: char| !c.is_ascii_digit());
            let free = self.ports.iter().find(|(port, _)| *port == number);
            free.map_or(piece.to_owned(), |(port, free)| piece.replace(port, &free.to_string()))
        };
        block.split_inclusive(|c: char| !c.is_ascii_digit()).map(swap).collect()
    }

    /// Runs commands whose output the page does not show.
    async fn enter(&mut self, block: &str) {
        for line in block.lines() {
            if let Some(folder) = line.strip_prefix("cd ") {
                self.folder.push(folder);
            } else if let Some(variables) = line.strip_suffix("cargo run") {
                self.start_service(variables).await;
            } else if line.starts_with("initdb") || line.starts_with("pg_") {
                // As the servers' user, and with a whole path, by which the yard ends a server that is left running.
                let (folder, line) = (self.folder.display(), line.replace("-D ", "-D \"$HERE\"/"));
                self.yard.run(&["sh", "-c", &format!("HERE='{folder}' PATH='{}'; {line}", search_path())]);
            } else if line.starts_with("pointsman policy build") {
                self.build_policy(line);
            } else {
                self.shell(line);
            }
        }
    }

    /// Runs commands until they print this. A replica takes a moment to show a write, or to be found ready.
    async fn expect(&self, block: &str, expected: &str) {
        let mut last = None;
        eventually(&format!("{block}prints\n{expected}"), || {
            let printed = self.shell(block);
            if printed != expected && last.as_ref() != Some(&printed) {
                eprintln!("{block}printed\n{printed}");
            }
            std::future::ready(last.insert(printed) == expected)
        })
        .await;
    }

    fn shell(&self, commands: &str) -> String {
        let mut shell = Command::new("bash");
        shell.args(["-ec", &format!("{INSTALLED}{commands}")]).current_dir(&self.folder);
        shell.env("PATH", search_path()).env("no_proxy", "*");
        Finished::of(&mut shell, "").ok()
    }

    fn build_policy(&self, line: &str) {
        let (_turn, policy) = (turn_at_cargo(), self.folder.join("policy"));
        share_target(&policy);
        // Cargo has to find it newer than the last policy that was built there.
        let source = fs::File::options().append(true).open(policy.join("src/lib.rs")).unwrap();
        source.set_modified(std::time::SystemTime::now()).unwrap();
        self.shell(line);
    }

    async fn start_service(&mut self, variables: &str) {
        self.service = None;
        let source = fs::read_to_string(self.folder.join("src/main.rs")).unwrap();
        let mut steps = root().join("examples/src/bin/tutorial").read_dir().unwrap().map(|entry| entry.unwrap().path());
        let step = steps.find(|step| fs::read_to_string(step).unwrap() == source);
        let step = step.unwrap_or_else(|| panic!("no step in examples/src/bin/tutorial is this:\n{source}"));
        let manifest = fs::read_to_string(self.folder.join("Cargo.toml")).unwrap();
        for name in ["axum", "pointsman", "sqlx", "tokio", "tracing-subscriber"] {
            let is_used = source.contains(&format!("{}::", name.replace('-', "_")));
            assert!(!is_used || manifest.contains(&format!("\n{name} = ")), "the page has not added {name}");
        }

        let log = self.folder.join("service.log");
        let output = fs::File::create(&log).unwrap();
        let mut command = Command::new(programs().join("tutorial"));
        command.arg(step.file_stem().unwrap()).current_dir(&self.folder);
        command.env_remove("DATABASE_URL").env_remove("RUST_LOG").envs(variables.trim().split_once('='));
        command.env("ADDRESS", self.with_free_ports("127.0.0.1:3000"));
        // A reader is slower than a standby. The service would not use one that it first met behind.
        self.until_the_standby_is_level().await;
        let process = command.stdout(output.try_clone().unwrap()).stderr(output).spawn().unwrap();
        self.service.insert(Service { process, log }).until_logged("listening on").await;
    }

    async fn until_the_standby_is_level(&self) {
        let ask =
            |port: u16, sql: &str| self.shell(&format!("psql -XAt postgres://postgres@localhost:{port} -c \"{sql}\""));
        let position = ask(self.ports[0].1, "select pg_current_wal_flush_lsn()");
        let question = format!("select pg_last_wal_replay_lsn() >= '{}'", position.trim());
        eventually("the standby is level", || async { ask(self.ports[1].1, &question) == "t\n" }).await;
    }
}

impl Service {
    async fn until_logged(&mut self, text: &str) {
        eventually(&format!("the service logs {text:?}"), || {
            let log = fs::read_to_string(&self.log).unwrap();
            assert!(self.process.try_wait().unwrap().is_none(), "the service has ended: {log}");
            std::future::ready(log.contains(text))
        })
        .await;
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// With the `pointsman` command and PostgreSQL's programs first.
fn search_path() -> String {
    let (postgres, rest) = (program("initdb"), std::env::var("PATH").unwrap());
    format!("{}:{}:{rest}", programs().display(), postgres.parent().unwrap().display())
}

fn patch(file: &Path, diff: &str) {
    let without = |sign| {
        String::from_iter(diff.split_inclusive('\n').filter(|line| !line.starts_with(sign)).map(|line| &line[1..]))
    };
    let (text, before) = (fs::read_to_string(file).unwrap(), without('+'));
    assert_eq!(text.matches(&before).count(), 1, "{file:?} must have this once:\n{before}");
    save(file, text.replace(&before, &without('-')));
}
