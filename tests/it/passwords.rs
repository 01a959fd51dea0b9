//! A marker password in every place that takes one, and every way to fail: it must show nowhere.

use pointsman::Catalog;

use crate::support::*;

const MARKER: &str = "marker-planted";

#[track_caller]
fn assert_clean(text: impl std::fmt::Debug) {
    let text = format!("{text:?}");
    let shown = text.split("\\n").find(|line| [MARKER, PASSWORD, TOKEN].iter().any(|secret| line.contains(secret)));
    assert_eq!(shown, None);
}

fn urls() -> Vec<String> {
    let (postgres, mariadb, closed) =
        (Cluster::shared(Engine::Postgres).primary.port, Cluster::shared(Engine::MariaDb).primary.port, free_port());
    [
        format!("postgres://app:@@127.0.0.1:{postgres}/postgres"),
        format!("mysql://app:@@127.0.0.1:{mariadb}/mysql"),
        format!("postgres://app:@@127.0.0.1:{closed}/x?unheard_of=@"),
        format!("jdbc:mysql://127.0.0.1:{mariadb}/x?user=app&password=@"),
        format!("jdbc:sqlserver://127.0.0.1:{closed};user=sa;password=@"),
    ]
    .into_iter()
    .chain(
        [
            "jdbc:sqlserver://db:1433/x;user=sa;password=a\0@",
            "jdbc:postgresql://db/x;user=a;password=@@x",
            "postgres://app:p\0@/w?x=1\0db/x",
            "postgres://app:@",
            "postgres://app:@/x",
            "postgres://app:@@db:port/x",
            "postgres://app:x?y=@@db/x",
            "postgres://db/x?sslpassword=@",
            "postgres://db/x?sslmode=@",
            "postgres://db/x?password=a&@",
            "postgres://db/x;password=@",
            "postgres://db/x&password=@",
            "postgres:app:@@db",
            "postgres://app:%ff@@db",
            "jdbc:sqlserver://db;password={@",
            "jdbc:sqlserver://db;password=a;@",
            "jdbc:oracle:thin:app/@@db",
            "app:@@db/x",
            "host=db password=@",
            "@",
        ]
        .map(str::to_owned),
    )
    .map(|url| url.replace("@@", "@\0").replace('@', MARKER).replace('\0', "@"))
    .collect()
}

/// Writes a `.pgpass` that only its owner can read.
fn save_pgpass(folder: &TempDir, lines: &str) -> std::path::PathBuf {
    let file = folder.path().join(".pgpass");
    save(&file, lines);
    std::fs::set_permissions(&file, std::os::unix::fs::PermissionsExt::from_mode(0o600)).unwrap();
    file
}

/// In a process of its own, which listens to every crate at every level.
#[tokio::test(flavor = "multi_thread")]
async fn no_error_log_print_metric_or_reply_holds_a_password() {
    let home = TempDir::new().unwrap();
    let pgpass = save_pgpass(&home, &format!("{MARKER}\n127.0.0.1:*:*:{MARKER}\n*:*:*:*:{MARKER}\n"));
    if !alone("no_error_log_print_metric", &[("PGPASSFILE", &pgpass)]) {
        return;
    }
    log();
    let (cluster, folder, api) = (Cluster::shared(Engine::Postgres), TempDir::new().unwrap(), Api(free_port()));
    let database = cluster.database("create table tenants (name text, url text, password text)");
    let main = cluster.primary.url(&database);
    save(
        &folder.path().join("pointsman.toml"),
        format!("[sources.main]\nurl = '{main}'\n[sql]\nlog = true\n{}", api.section()),
    );
    save(&folder.path().join("secret"), MARKER);
    let catalog = Catalog::query("main", "select url, password from tenants where name = $1")
        .with_template(Source::new(format!("{}{{key}}", urls()[0])));
    let builder = Router::builder().file(folder.path().join("pointsman.toml")).catalog(catalog.clone());
    assert_clean((&builder, &catalog));
    let router = builder.build().await.unwrap();

    let unmarked = cluster.primary.url_for("app", "x", &database);
    let mut sources: Vec<Source> = urls().into_iter().map(Source::new).collect();
    sources.extend([
        Source::new(unmarked.replace(":x@", "@")),
        Source::new(&unmarked).password(MARKER),
        Source::new(&unmarked).password_file("secret"),
        Source::new(&main).on_connect(format!("select '{PASSWORD}'::int")),
    ]);
    for source in sources {
        assert_clean(&source);
        assert_clean(router.sources().put("x", source.clone()).await.unwrap_err());
        assert_clean(router.sources().put("replica", source.replica_of("main")).await);
        assert_clean((
            run(&router, &Context::using("replica"), "select 1").await,
            router.sources(),
            &router,
            router.postgres(),
        ));
    }
    for (number, url) in urls().into_iter().enumerate() {
        cluster.primary.admin(&database, &format!("insert into tenants values ('t{number}', '{url}', '{MARKER}')"));
        assert_clean(run(&router, &Context::tenant(format!("t{number}")), "select 1").await.unwrap_err());
        for body in [
            json!({"url": url}).to_string(),
            json!({"url": url, "pasword": MARKER}).to_string(),
            json!({"url": main, "weight": MARKER}).to_string(),
            format!("{{\"url\": {url}"),
        ] {
            assert_clean((api.call("PUT /v1/sources/x", &body), api.call("POST /v1/sources/x/test", &body)));
        }
    }
    assert!(run(&router, &fresh(), &format!("alter role nobody password '{MARKER}'")).await.is_err());
    let slow = format!("select '{MARKER}', pg_sleep(1.1)");
    sqlx::query(AssertSqlSafe(&*slow)).execute(&router.postgres()).await.unwrap();
    sqlx::query(AssertSqlSafe(slow)).execute(&mut *router.postgres().begin().await.unwrap()).await.unwrap();
    let mariadb = Cluster::shared(Engine::MariaDb);
    for url in [main.clone(), mariadb.primary.url(&mariadb.database("")), "sqlite::memory:".into()] {
        router.sources().put("keyed", Source::new(url).on_connect(format!("select '{MARKER}'"))).await.unwrap();
    }
    let store = Source::new(&main).on_connect(format!("select '{PASSWORD}'::int"));
    assert_clean(Router::builder().source("main", store).fleet("main").build().await.unwrap_err());
    router.sources().put("heard", Source::new(&main).driver_log(true)).await.unwrap();
    run(&router, &Context::using("heard"), "select 'by sqlx'").await.unwrap();
    for route in ["GET /v1/sources", "GET /v1/audit", "GET /v1/policies", "GET /metrics", "POST /v1/reload"] {
        assert_clean(api.ok(route, ""));
    }
    for heard in [
        "alter role nobody password '?'",
        ".pgpass, line 2 is ignored",
        "slow statement",
        "DEBUG",
        "TRACE",
        "select 'by sqlx'",
    ] {
        assert!(log().contains(heard), "{heard}");
    }
    assert_clean(log());
}

#[test]
fn a_password_comes_from_the_url_then_the_variable_then_the_first_line_of_pgpass_that_fits() {
    let (cluster, folder) = (Cluster::shared(Engine::Postgres), TempDir::new().unwrap());
    let (port, database) = (cluster.primary.port, cluster.database(""));
    cluster.primary.add_login("by_pgpass", r"a:b\c");
    let lines = format!("# note\r\n*:1:*:*:wrong\r\n127.0.0.1:{port}:{database}:by_pgpass:a\\:b\\\\c\r\n*:*:*:*:wrong");
    let pgpass = save_pgpass(&folder, &lines);
    let connects = |login: &str, variable: &str| {
        save(
            &folder.path().join("pointsman.toml"),
            format!("sources.main.url = 'postgres://{login}@127.0.0.1:{port}/{database}'"),
        );
        let mut check = pointsman(folder.path(), "check --connect");
        Finished::of(check.env("HOME", folder.path()).env("PGPASSWORD", variable), "").status == 0
    };
    assert!(connects("by_pgpass", "") && connects("app", PASSWORD) && connects(&format!("app:{PASSWORD}"), "wrong"));
    assert!(!connects("app", "") && !connects("by_pgpass", "wrong"));
    std::fs::set_permissions(pgpass, std::os::unix::fs::PermissionsExt::from_mode(0o644)).unwrap();
    assert!(!connects("by_pgpass", ""), "a file that others can read is ignored");
}

#[test]
fn no_message_about_a_file_holds_a_password() {
    let folder = TempDir::new().unwrap();
    let broken = [
        ("a.toml", "[sources.a]\npassword = @"),
        ("a.toml", "[sources.a]\npassword = \"@"),
        ("a.toml", "[sources.a]\npassword = '${@ '"),
        ("a.toml", "[sources.a]\npassword = ['@']"),
        ("a.toml", "[sources.a]\npassword = 'a'\npassword = '@'"),
        ("a.yml", "sources:\n  a:\n    password: *@"),
        ("a.yml", "sources:\n  a:\n    password: !@"),
        ("a.yml", "sources:\n  a: {password:@}"),
        ("a.yml", "sources:\n  a:\n    password:@"),
        ("a.yml", "sources:\n  a:\n    password: {@"),
        ("a.json", "{\"password\": @}"),
        ("a.ini", "[a]\n@"),
        ("a.ini", "[a]\npassword @"),
        ("a.properties", "jdbc.url=jdbc:h2:@\njdbc.password=\\u@"),
    ];
    let files = broken
        .map(|(name, text)| (name, text.replace('@', MARKER)))
        .into_iter()
        .chain(urls().into_iter().map(|url| ("a.ini", format!("[a]\nurl = {url}"))));
    for (name, text) in files {
        save(&folder.path().join(name), &text);
        let ran = Finished::of(
            pointsman(folder.path(), &format!("check --connect --json -c {name}")).env("POINTSMAN_LOG", "trace"),
            "",
        );
        assert!(ran.status == 1 || ran.status == 2, "{text}: {ran:?}");
        assert_clean(ran);
    }
}
