//! Logins that expire, and password files that change.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use pointsman::{Catalog, Credentials};
use pointsman_tests::servers::{Forwarder, Server};

use crate::engines::message;
use crate::failover::service::{HOUR, Service, on_handle};
use crate::support::*;

on_both_servers!(
    an_answer_is_used_until_it_expires,
    a_refused_login_is_asked_for_once_more,
    a_function_that_fails_or_is_slow_costs_only_the_queries_that_need_it,
    a_resolver_s_new_function_is_no_new_source,
    no_credential_is_stored_or_shown,
    a_new_password_file_takes_effect_whatever_state_other_sources_are_in,
    a_catalog_s_tenants_share_the_last_password_that_worked,
    a_replica_whose_login_was_refused_returns_with_its_new_password,
);

const MARKER: &str = "marker-token";

/// A login whose password a test can change, and the function that hands it out.
#[derive(Clone)]
struct Account {
    cluster: &'static Cluster,
    database: String,
    name: String,
    /// What the function answers with.
    issued: Arc<Mutex<Result<Credentials, String>>>,
    calls: Arc<AtomicU32>,
}

impl Account {
    fn new(engine: Engine) -> Self {
        let cluster = Cluster::shared(engine);
        let database = cluster.database("");
        let name = format!("{database}_login");
        cluster.primary.add_login(&name, "unused");
        Self { cluster, database, name, issued: Arc::new(Mutex::new(Err("none yet".into()))), calls: Arc::default() }
    }

    /// Has the servers take a new password, and returns it.
    fn rotate(&self, number: u32) -> String {
        let (name, password) = (&self.name, format!("{MARKER}-{number}"));
        let sql = match self.cluster.primary.engine {
            Engine::Postgres => format!("alter role {name} password '{password}'"),
            Engine::MariaDb => format!("alter user {name} identified by '{password}'"),
        };
        self.cluster.primary.admin(&self.database, &sql);
        self.cluster.catch_up();
        password
    }

    fn issue(&self, credentials: Credentials) {
        *self.issued.lock().unwrap() = Ok(credentials);
    }

    fn at(&self, server: &Server) -> Source {
        Source::new(server.url_for(&self.name, "unused", &self.database))
    }

    fn asking(&self, source: Source) -> Source {
        let account = self.clone();
        source.credentials(move || {
            account.calls.fetch_add(1, SeqCst);
            std::future::ready(account.issued.lock().unwrap().clone().map_err(Into::into))
        })
    }

    /// A source on which each query opens a connection.
    fn source(&self) -> Source {
        self.asking(self.at(&self.cluster.primary).max_lifetime(Duration::from_nanos(1)))
    }

    /// How often the function has been called since this was last asked.
    fn calls(&self) -> u32 {
        self.calls.swap(0, SeqCst)
    }
}

async fn serving(engine: Engine, main: Source) -> Service {
    Service::of(engine, Router::builder().source("main", main)).await
}

async fn an_answer_is_used_until_it_expires(engine: Engine) {
    let account = Account::new(engine);
    let password = account.rotate(1);
    account.issue(Credentials::new(&password).expires_in(Duration::MAX));
    let (service, context) = (serving(engine, account.source()).await, fresh());
    let many = async |service: &Service| {
        futures_util::future::try_join_all((0..8).map(|_| service.run(&context, "select 1"))).await.unwrap();
    };
    many(&service).await;
    assert_eq!(account.calls(), 1);

    account.issue(Credentials::new(&password).expires_in(Duration::from_millis(1)));
    let service = serving(engine, account.source()).await;
    account.issue(Credentials::new(&password).expires_in(HOUR));
    tokio::time::sleep(Duration::from_millis(5)).await;
    many(&service).await;
    assert_eq!(account.calls(), 2, "those that found it expired have shared one call");

    // With no expiry nothing is kept, so another login is used at once.
    account.issue(Credentials::new(&password));
    let service = serving(engine, account.source()).await;
    account.issue(Credentials::new(PASSWORD).username("app"));
    let login = value(&service.router, &context, service.by_engine("select user", "select current_user()")).await;
    assert_eq!((login.as_str().unwrap(), account.calls()), (service.by_engine("app", "app@%"), 2));
}

async fn a_refused_login_is_asked_for_once_more(engine: Engine) {
    let account = Account::new(engine);
    account.issue(Credentials::new(account.rotate(1)).expires_in(HOUR));
    let service = serving(engine, account.source()).await;
    account.issue(Credentials::new(account.rotate(2)).expires_in(HOUR));
    account.calls();
    let context = fresh();
    futures_util::future::try_join_all((0..8).map(|_| service.run(&context, "select 1"))).await.unwrap();
    assert_eq!(account.calls(), 1, "all that were refused have shared the new answer");

    // What is outside the pool: SeaORM's own connection, and the one that cancels a statement.
    account.issue(Credentials::new(account.rotate(3)).expires_in(HOUR));
    on_handle!(service, &context, |db| db.sea_orm().on_primary(async |own| own.ping().await).await.unwrap());
    let slow = format!("select {}(30) as {}", service.by_engine("pg_sleep", "sleep"), account.name);
    assert_eq!(kind(service.run(&fresh().with_timeout(Duration::from_secs(1)), &slow).await), Kind::TimedOut);
    let running = service.by_engine(
        "select query from pg_stat_activity where state = 'active'",
        "select info from information_schema.processlist",
    );
    let start = std::time::Instant::now();
    eventually("it is cancelled", || async {
        !account.cluster.primary.admin(&account.database, running).contains(&slow)
    })
    .await;
    assert!(start.elapsed() < Duration::from_secs(25), "it has only run to its end");

    account.rotate(4);
    account.calls();
    assert_has(message(service.run(&context, "select 1").await, Kind::Unavailable), &account.name);
    assert_eq!(account.calls(), 1, "and no more than once");
}

async fn a_function_that_fails_or_is_slow_costs_only_the_queries_that_need_it(engine: Engine) {
    let account = Account::new(engine);
    let (password, usual) = (account.rotate(1), account.at(&account.cluster.primary));
    let refusal = async |source| Router::builder().source("main", source).build().await.unwrap_err();
    assert_has(refusal(account.source()).await, "its `credentials` function failed: none yet");
    assert_has(refusal(usual.clone().credentials(|| async { panic!("on purpose") })).await, "function panicked");

    account.issue(Credentials::new(&password));
    let service = serving(engine, account.asking(usual.clone())).await;
    service.run(&fresh(), "select 1").await.unwrap();
    *account.issued.lock().unwrap() = Err("the vault is sealed".into());
    service.run(&fresh(), "select 1").await.expect("an open connection needs none");

    let slow = usual.lazy(true).credentials(move || {
        let credentials = Credentials::new(&password).expires_in(HOUR);
        async { (tokio::time::sleep(Duration::from_secs(2)).await, Ok(credentials)).1 }
    });
    let (service, hasty) = (serving(engine, slow).await, fresh().with_timeout(Duration::from_secs(1)));
    assert_eq!(kind(service.run(&hasty, "select 1").await), Kind::TimedOut);
    eventually("the call has outlasted its callers", || async { service.run(&hasty, "select 1").await.is_ok() }).await;
}

async fn a_resolver_s_new_function_is_no_new_source(engine: Engine) {
    let account = Account::new(engine);
    let (password, source) = (Arc::new(Mutex::new(account.rotate(1))), account.at(&account.cluster.primary));
    let (current, source) = (Arc::clone(&password), source.max_lifetime(Duration::from_nanos(1)));
    let catalog = Catalog::resolver(move |_| {
        let credentials = Credentials::new(current.lock().unwrap().clone()).expires_in(HOUR);
        std::future::ready(Ok(Some(source.clone().credentials(move || std::future::ready(Ok(credentials.clone()))))))
    });
    let service = Service::of(engine, Router::builder().catalog(catalog.refresh(Duration::ZERO))).await;
    for number in 2..5 {
        service.run(&Context::tenant("acme"), "select 1").await.unwrap();
        *password.lock().unwrap() = account.rotate(number);
    }
    assert_eq!(status(&service.router, "acme").queries, 3, "one pool has served them all");
}

async fn no_credential_is_stored_or_shown(engine: Engine) {
    log();
    let (account, folder) = (Account::new(engine), TempDir::new().unwrap());
    let credentials = Credentials::new(account.rotate(1));
    account.issue(credentials.clone());
    let builder = || Router::builder().source("main", account.source()).state_dir(folder.path());
    let router = builder().build().await.unwrap();
    router.sources().put("other", account.source()).await.unwrap();
    router.sources().put("stored", "sqlite::memory:").await.unwrap();
    // The server quotes this statement.
    let quoting = account.source().on_connect(format!("select * from \"{MARKER}-1\""));
    let refusal = router.sources().put("quoting", quoting).await.unwrap_err();
    assert_has(&refusal, "<hidden>");
    let shown =
        format!("{credentials:?}{:?}{refusal}{:?}{:?}", account.source(), router.sources(), router.audit().await);
    let shown = shown + &router.metrics() + &log();
    router.close().await;
    let files = folder.path().read_dir().unwrap().filter_map(|file| std::fs::read(file.unwrap().path()).ok());
    let stored = String::from_iter(files.map(|bytes| String::from_utf8_lossy(&bytes).into_owned()));
    assert!(stored.contains("sqlite::memory:") && !stored.contains(MARKER) && !shown.contains(MARKER));
    let keys = Vec::from_iter(builder().build().await.unwrap().sources().list().into_iter().map(|source| source.key));
    assert_eq!(keys, ["main", "stored"]);
}

async fn a_new_password_file_takes_effect_whatever_state_other_sources_are_in(engine: Engine) {
    let (account, folder) = (Account::new(engine), TempDir::new().unwrap());
    let (primary, path) = (&account.cluster.primary, |name: &str| folder.path().join(name));
    let (url, dying) = (primary.url_for(&account.name, "", &account.database), Forwarder::to(&[primary.port]));
    let file = format!(
        "default = 'main'\n[sources.main]\nurl = '{url}'\npassword_file = 'main'\n\
         [sources.dying]\nurl = '{}'\npassword_file = 'dying'\n",
        dying.url(primary, &account.database),
    );
    save(&path("pointsman.toml"), file);
    save(&path("main"), account.rotate(1));
    save(&path("dying"), PASSWORD);
    let service = Service::of(engine, Router::builder().file(path("pointsman.toml"))).await;
    let (first_connection, mut held) = (service.connection_id().await, Vec::new());
    let mut open_another = async || {
        let mut untyped = service.router.untyped();
        untyped.run("begin").await.unwrap();
        held.push(untyped);
    };
    open_another().await;

    dying.lead_to(&[]);
    dying.cut();
    save(&path("dying"), "another");
    save(&path("main"), account.rotate(2));
    open_another().await;
    std::fs::remove_file(path("dying")).unwrap();
    save(&path("pointsman.toml"), "this does not parse");
    save(&path("main"), format!("{}\r\n", account.rotate(3)));
    open_another().await;
    // The file is ahead of the server, then half written, and then gone.
    for contents in [Some("the next one"), Some(""), None] {
        contents.map_or_else(|| std::fs::remove_file(path("main")).unwrap(), |contents| save(&path("main"), contents));
        open_another().await;
    }
    let id = service.by_engine("select pg_backend_pid()", "select connection_id()");
    assert_eq!(held[0].run(id).await.unwrap().rows[0][0], first_connection);
    assert_eq!(status(&service.router, "main").connections, 6, "all are in the one pool");
}

async fn a_catalog_s_tenants_share_the_last_password_that_worked(engine: Engine) {
    let (account, folder) = (Account::new(engine), TempDir::new().unwrap());
    let file = folder.path().join("password");
    let source = account.at(&account.cluster.primary).password_file(&file);
    let catalog = Catalog::resolver(move |_| std::future::ready(Ok(Some(source.clone())))).refresh(Duration::ZERO);
    let service = Service::of(engine, Router::builder().catalog(catalog)).await;
    for (tenant, contents) in
        [("a", Some(account.rotate(1))), ("b", Some("the next one".into())), ("a", None), ("c", None)]
    {
        contents.map_or_else(|| drop(std::fs::remove_file(&file)), |contents| save(&file, contents));
        service.run(&Context::tenant(tenant), "select 1").await.unwrap();
    }
}

async fn a_replica_whose_login_was_refused_returns_with_its_new_password(engine: Engine) {
    let (account, folder) = (Account::new(engine), TempDir::new().unwrap());
    let (file, password) = (folder.path().join("password"), account.rotate(1));
    save(&file, "wrong");
    let replica = account.at(&account.cluster.replicas[0]).password_file(&file).replica_of("main").max_lag(HOUR);
    let builder = Router::builder().source("main", account.cluster.primary.url(&account.database));
    let router = builder.source("r1", replica).build().await.unwrap();
    eventually("it is refused", || async {
        status(&router, "r1").note.is_some_and(|note| note.contains(&account.name))
    })
    .await;
    save(&file, password);
    until_ready(&router).await;
    assert_eq!(run(&router, &fresh(), "select 1").await.unwrap().route.source, "r1");
}
