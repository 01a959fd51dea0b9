//! What most tests need.

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, Once};

pub(crate) use pointsman::RouteErrorKind as Kind;
pub(crate) use pointsman::{Builder, Context, Policy, Rollout, RouteError, Router, Session, Source};
pub(crate) use pointsman_tests::eventually;
pub(crate) use pointsman_tests::guests::{Guest, LOOP};
pub(crate) use pointsman_tests::servers::{Cluster, Engine, PASSWORD, free_port, is_mysql};
pub(crate) use serde_json::{Value, json};
pub(crate) use sqlx::AssertSqlSafe;
pub(crate) use std::time::Duration;
pub(crate) use tempfile::TempDir;

/// Makes an async function of an [`Engine`] a test on each.
macro_rules! on_both_servers {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            #[tokio::test(flavor = "multi_thread")]
            async fn postgres() {
                super::$test(super::Engine::Postgres).await;
            }

            #[tokio::test(flavor = "multi_thread")]
            async fn mariadb() {
                super::$test(super::Engine::MariaDb).await;
            }
        }
    )*};
}
pub(crate) use on_both_servers;

pub(crate) fn kind<T: std::fmt::Debug>(result: sqlx::Result<T>) -> Kind {
    let error = result.unwrap_err();
    RouteError::of(&error).unwrap_or_else(|| panic!("not a routing error: {error}")).kind()
}

/// A context whose session has written nothing.
pub(crate) fn fresh() -> Context {
    Context::new().with_session(Session::new())
}

pub(crate) async fn run(router: &Router, context: &Context, sql: &str) -> sqlx::Result<pointsman::Outcome> {
    router.untyped().run_with(context.clone(), sql).await
}

/// The first value that a statement gives.
pub(crate) async fn value(router: &Router, context: &Context, sql: &str) -> Value {
    run(router, context, sql).await.unwrap().rows[0][0].clone()
}

/// Runs a statement through the engine's typed handle.
pub(crate) async fn execute(router: &Router, engine: Engine, context: &Context, sql: &str) -> sqlx::Result<()> {
    use sqlx::Executor;
    match engine {
        Engine::Postgres => router.postgres().with(context.clone()).execute(AssertSqlSafe(sql)).await.map(drop),
        Engine::MariaDb => router.mysql().with(context.clone()).execute(AssertSqlSafe(sql)).await.map(drop),
    }
}

/// The port of the server that answers a read, by the server's own word.
pub(crate) async fn port(router: &Router, engine: Engine, context: &Context) -> u16 {
    let sql = if engine == Engine::Postgres { "select inet_server_port()" } else { "select @@port" };
    value(router, context, sql).await.as_u64().unwrap() as u16
}

pub(crate) async fn until_ready(router: &Router) {
    eventually("every source is ready", || async { router.sources().list().iter().all(|source| source.ready) }).await;
}

pub(crate) fn status(router: &Router, key: &str) -> pointsman::SourceStatus {
    router.sources().list().into_iter().find(|source| source.key == key).unwrap()
}

/// SQLite sources that each say who they are: `main`, its replica `r1`, `reports`, and the tenants `acme` and `bolt`.
pub(crate) fn shop(folder: &Path) -> Builder {
    let file = |name: &str| Source::new(format!("sqlite:{}/{name}.db?mode=rwc", folder.display()));
    let sources = [("main", file("main")), ("r1", file("main").replica_of("main")), ("reports", file("reports"))];
    let tenants = ["acme", "bolt"].map(|name| (name, file(name).tenant(name)));
    sources
        .into_iter()
        .chain(tenants)
        .fold(signed_on_open(), |builder, (key, source)| builder.source(key, source))
        .default_source("main")
}

/// Gives each new database a table `me` with the key that it was first opened under.
pub(crate) fn signed_on_open() -> Builder {
    Router::builder().on_open(async |source| {
        source.untyped().run(&format!("create table if not exists me as select '{}' as name", source.key())).await?;
        Ok(())
    })
}

pub(crate) async fn who(router: &Router, context: &Context) -> sqlx::Result<String> {
    sqlx::query_scalar("select name from me").fetch_one(&router.sqlite().with(context.clone())).await
}

/// Tasks that each repeat some work until they are stopped.
pub(crate) struct Load {
    stop: Arc<AtomicBool>,
    done: Arc<AtomicU64>,
    tasks: Vec<tokio::task::JoinHandle<()>>,
}

impl Load {
    /// `work` gets the task's number and a number that no other call gets. Each task is one session.
    pub(crate) fn start<F: Future<Output = sqlx::Result<()>> + Send>(
        tasks: u64,
        work: impl Fn(u64, u64) -> F + Clone + Send + 'static,
    ) -> Self {
        let (stop, done) = (Arc::<AtomicBool>::default(), Arc::<AtomicU64>::default());
        let spawn = |task| {
            let (stop, done, work) = (Arc::clone(&stop), Arc::clone(&done), work.clone());
            tokio::spawn(Context::new().scope(async move {
                for round in 0..1_000_000 {
                    if stop.load(Ordering::Relaxed) {
                        break;
                    }
                    let working = work(task, round * tasks + task);
                    working.await.unwrap();
                    done.fetch_add(1, Ordering::Relaxed);
                }
            }))
        };
        Self { tasks: (0..tasks).map(spawn).collect(), stop, done }
    }

    /// Waits until this much more has been done.
    pub(crate) async fn progress(&self, calls: u64) {
        let goal = self.done.load(Ordering::Relaxed) + calls;
        eventually("the load goes on", || async {
            self.done.load(Ordering::Relaxed) >= goal || self.tasks.iter().any(|task| task.is_finished())
        })
        .await;
    }

    /// Returns how many calls were made. Panics if any failed.
    pub(crate) async fn finish(self) -> u64 {
        self.stop.store(true, Ordering::Relaxed);
        for task in self.tasks {
            task.await.expect("no query fails");
        }
        self.done.load(Ordering::Relaxed)
    }
}

/// Everything that has been logged in this process, by any crate, spans included. A test that runs
/// [`alone`] hears every level, and others hear `info` and above.
pub(crate) fn log() -> String {
    static TEXT: Mutex<Vec<u8>> = Mutex::new(Vec::new());
    static LISTENING: Once = Once::new();
    struct Sink;

    impl Write for Sink {
        fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
            TEXT.lock().unwrap().write(bytes)
        }

        fn flush(&mut self) -> std::io::Result<()> {
            Ok(())
        }
    }

    impl log::Log for Sink {
        /// `ureq` is the tests' own HTTP client.
        fn enabled(&self, metadata: &log::Metadata) -> bool {
            !metadata.target().starts_with("ureq")
        }

        fn log(&self, record: &log::Record) {
            if self.enabled(record.metadata()) {
                let line = format!("{} {}: {}\n", record.level(), record.target(), record.args());
                Self.write_all(line.as_bytes()).unwrap();
            }
        }

        fn flush(&self) {}
    }

    LISTENING.call_once(|| {
        let level = if std::env::var_os(ALONE).is_some() { "trace" } else { "info" };
        let subscriber = tracing_subscriber::fmt().with_ansi(false).with_writer(|| Sink);
        subscriber.with_max_level(level.parse::<tracing::Level>().unwrap()).init();
        log::set_logger(&Sink).unwrap();
        log::set_max_level(level.parse().unwrap());
    });
    String::from_utf8_lossy(&TEXT.lock().unwrap()).into_owned()
}

const ALONE: &str = "POINTSMAN_TEST_ALONE";

/// Runs the test with this name again, in a process of its own with these variables, and returns
/// false once it has passed there. In that process it returns true.
pub(crate) fn alone(name: &str, variables: &[(&str, &Path)]) -> bool {
    if std::env::var_os(ALONE).is_some() {
        return true;
    }
    let mut again = Command::new(std::env::current_exe().unwrap());
    again.args([name, "--nocapture"]).env(ALONE, "1").envs(variables.iter().copied());
    assert_has(Finished::of(&mut again, "").ok(), " 1 passed");
    false
}

pub(crate) fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// Where cargo put this workspace's programs.
pub(crate) fn programs() -> PathBuf {
    std::env::current_exe().unwrap().ancestors().nth(2).unwrap().to_owned()
}

pub(crate) fn pointsman(folder: &Path, arguments: &str) -> Command {
    let program = programs().join("pointsman");
    assert!(program.exists(), "the command line has not been built: run tests/run");
    let mut command = Command::new(program);
    command.args(arguments.split_whitespace()).current_dir(folder);
    command
}

#[derive(Debug)]
pub(crate) struct Finished {
    pub(crate) status: i32,
    pub(crate) out: String,
    pub(crate) err: String,
}

impl Finished {
    pub(crate) fn of(command: &mut Command, input: impl AsRef<[u8]>) -> Self {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let (mut stdin, input) = (child.stdin.take().unwrap(), input.as_ref().to_owned());
        std::thread::spawn(move || stdin.write_all(&input));
        let output = child.wait_with_output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Self { status: output.status.code().unwrap(), out: text(output.stdout), err: text(output.stderr) }
    }

    #[track_caller]
    pub(crate) fn ok(self) -> String {
        assert_eq!(self.status, 0, "{}{}", self.out, self.err);
        self.out
    }

    #[track_caller]
    pub(crate) fn lines(self) -> Vec<Value> {
        self.ok().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

pub(crate) fn cli(folder: &Path, arguments: &str) -> Finished {
    Finished::of(&mut pointsman(folder, arguments), "")
}

/// A program that keeps running, and is killed when this is dropped.
pub(crate) struct Running {
    child: Child,
    out: BufReader<ChildStdout>,
}

impl Running {
    pub(crate) fn start(command: &mut Command) -> Self {
        let mut child =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).env("POINTSMAN_LOG", "error").spawn().unwrap();
        Self { out: BufReader::new(child.stdout.take().unwrap()), child }
    }

    pub(crate) fn line(&mut self) -> String {
        let mut line = String::new();
        assert!(self.out.read_line(&mut line).unwrap() > 0, "it has ended");
        line
    }

    /// Sends `sql --jsonl` one request.
    pub(crate) fn ask(&mut self, request: Value) -> Value {
        writeln!(self.child.stdin.as_ref().unwrap(), "{request}").unwrap();
        serde_json::from_str(&self.line()).unwrap()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub(crate) const TOKEN: &str = "marker-admin-token";

/// An admin API on this port.
#[derive(Clone, Copy)]
pub(crate) struct Api(pub(crate) u16);

impl Api {
    pub(crate) fn section(self) -> String {
        format!("[admin]\nlisten = \"127.0.0.1:{}\"\ntoken = \"{TOKEN}\"\n", self.0)
    }

    pub(crate) fn try_call(
        self,
        token: &str,
        route: &str,
        body: impl AsRef<[u8]>,
    ) -> Result<(u16, String), ureq::Error> {
        let (method, path) = route.split_once(' ').unwrap();
        let request = ureq::http::Request::builder().method(method).uri(format!("http://127.0.0.1:{}{path}", self.0));
        let agent = ureq::Agent::config_builder()
            .http_status_as_error(false)
            .allow_non_standard_methods(true)
            .build()
            .new_agent();
        let mut response =
            agent.run(request.header("authorization", format!("Bearer {token}")).body(body.as_ref()).unwrap())?;
        Ok((response.status().as_u16(), response.body_mut().read_to_string()?))
    }

    pub(crate) fn call(self, route: &str, body: impl AsRef<[u8]>) -> (u16, Value) {
        let (status, text) = self.try_call(TOKEN, route, body).unwrap();
        (status, serde_json::from_str(&text).unwrap_or(text.into()))
    }

    #[track_caller]
    pub(crate) fn ok(self, route: &str, body: impl AsRef<[u8]>) -> Value {
        let (status, reply) = self.call(route, body);
        assert_eq!(status, 200, "{reply}");
        reply
    }
}

/// Writes a file by rename, as the docs advise.
pub(crate) fn save(path: &Path, contents: impl AsRef<[u8]>) {
    std::fs::write(path.with_extension("new"), contents).unwrap();
    std::fs::rename(path.with_extension("new"), path).unwrap();
}

#[track_caller]
pub(crate) fn assert_has(text: impl ToString, part: &str) {
    let text = text.to_string();
    assert!(text.contains(part), "{part:?} is not in: {text}");
}
