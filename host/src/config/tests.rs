//! Each format gives the same model, and each fault its place.

use super::*;
use crate::dialect::Dialect;

pub(super) fn plan(text: &str, format: Format) -> Result<Plan, String> {
    let config = Config::parse(text, format, Path::new("/etc/shop")).map_err(|problem| problem.to_string())?;
    Plan::new(&config).map_err(|error| error.to_string())
}

fn address(url: &str) -> Result<Address, String> {
    Address::parse(url, Path::new("/etc/shop"), &mut Notes::default())
}

#[test]
fn five_formats_give_one_model_and_keep_a_password_s_text() {
    for password in ["0123456", "1.50", "true", "p@ss:w/rd#1 %41;=x"] {
        let quoted = if password.contains(' ') { format!("\"{password}\"") } else { password.to_owned() };
        let strict = if password == "0123456" { "\"0123456\"" } else { &quoted };
        let expected = Source::new("postgres://db/shop")
            .username("app")
            .password(password)
            .max_connections(20)
            .label("zone", "a")
            .lazy(true);
        for (format, text) in [
            (
                Format::Toml,
                format!(
                    "[sources.Main]\nURL = ' postgres://db/shop '\nuser = 'app'\npassword = {strict}\npool.max = '20'\nlabels.zone = 'a'\nlazy = true"
                ),
            ),
            (
                Format::Yaml,
                format!(
                    "sources:\r\n  Main:\r\n    jdbcUrl: postgres://db/shop\r\n    username: app\r\n    password: {quoted}\r\n    pool: {{max: 20}}\r\n    labels: {{zone: a}}\r\n    lazy: yes"
                ),
            ),
            (
                Format::Json,
                format!(
                    r#"{{"Sources": {{"Main": {{"url": "postgres://db/shop", "username": "app", "password": {strict}, "pool": {{"max": 20}}, "labels": {{"zone": "a"}}, "lazy": true}}}}}}"#
                ),
            ),
            (
                Format::Ini,
                format!(
                    "; note\n[ Main ]\n url = postgres://db/shop  # checked\nUser=app ; ours\nPassword = {password} \npool.max = \"20\"\nlabels.zone = a\nlazy = on"
                ),
            ),
            (
                Format::Properties,
                format!(
                    "sources.Main.url postgres\\://db/\\\n  shop\nsources.Main.user:app\nsources.Main.password={password}  \nsources.Main.pool.max=20\nsources.Main.labels.zone=\\u0061\nsources.Main.lazy=true"
                ),
            ),
        ] {
            assert_eq!(plan(&text, format).unwrap().specs["Main"].source, expected, "{format:?} {password}");
        }
    }
}

#[test]
fn a_fault_is_named_with_its_place() {
    let main = "[sources.main]\nurl = 'sqlite::memory:'\n";
    for (more, expected) in [
        (
            "replica_off = 'x'",
            r#"line 3, column 1: unknown key "replica_off" in sources.main; did you mean "replica_of"?"#,
        ),
        ("pool = { maxx = 1 }", r#"line 3, column 10: unknown key "maxx" in sources.main.pool; did you mean "max"?"#),
        ("max_lag = 5", "line 3, column 11: sources.main.max_lag: expected a time with its unit"),
        ("default = 'main'", "it belongs at the top of the file"),
        ("weight = -1", "expected a whole number"),
        ("Url = 'sqlite:x'", r#""Url" is already given at line 2"#),
        ("password = '${POINTSMAN_UNSET}'", "the environment variable POINTSMAN_UNSET is not set"),
        ("pool.max = 0", "`max` must be from 1"),
        ("tenant = 'acme'", "a tenant's primary has the tenant's name as its key"),
        ("[sources.b]\nurl = 'sqlite:b'", "say which is the `default`"),
        ("[sources.b]\nurl = 'sqlite:b'\nreplica_of = 'mian'", r#"did you mean "main"?"#),
        ("[sources.b]\nurl = 'sqlite:b'\nreplica_of = 'main'\ntenant = 'b'", "differs from that of its primary"),
        ("[sources.b]\nurl = 'mysql://b'\nreplica_of = 'main'", "cannot be a replica of a sqlite source"),
        (
            "[sources.b]\nurl = 'jdbc:oracle:thin:@db:1521:x'",
            "line 4, column 7: sources.b.url: Oracle (`oracle:`) is not an engine",
        ),
        ("[sources.b]\nlazy = true", "sources.b: it has no `url`"),
        ("[catalog]\nurl_template = 'sqlite:all.db'", "must have `{key}` in it"),
    ] {
        let error = plan(&format!("{main}{more}"), Format::Toml).unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn a_dotenv_value_is_read_as_a_shell_reads_it() {
    for (value, password) in [
        ("postgres://app:pa$word#1@db/x # ours", "pa$word#1"),
        ("'postgres://app:${A} $SECRET@db/x'", "${A} $SECRET"),
        ("\"postgres://app:${SECRET}-$SECRET-\\$SECRET-\\${A}\\\"@db/x\" # ours", "s3-s3-$SECRET-${A}\""),
        ("postgres://app:${POINTSMAN_UNSET:-a}${SECRET:?needed}@db/x", "as3"),
        ("postgres://app:${NOTHING:-a}${NOTHING-b}${SECRET:+c}${CARGO_PKG_NAME}@db/x\nSECRET=later", "acown"),
        ("postgres://db/x\nDATABASE_URL=${DATABASE_URL}?password=added", "added"),
        ("postgres://db/x\nDATABASE_PASSWORD=beside\nJSON=\"{\"a\":1}\"\nuse flake", "beside"),
        ("\"host=db\n  password='a b'\"", "a b"),
    ] {
        let text = format!(
            "KEY=\"one\nDATABASE_URL=mysql://inside\"\nSECRET = s3\nNOTHING=\nCARGO_PKG_NAME=own\nUNUSED=${{POINTSMAN_UNSET}}\nDATABASE_URL={value}\nEMPTY="
        );
        let found = plan(&text, Format::Env).unwrap().specs["default"].address.clone();
        assert_eq!((found.host.as_deref(), found.password), (Some("db"), Some(Secret::new(password))), "{value}");
    }
    for (text, cause) in [
        ("A=1\nDATABASE_URL='postgres://db", "line 2, column 1: this value's quote is not closed"),
        ("DATABASE_URL=postgres://${POINTSMAN_UNSET}/x", "POINTSMAN_UNSET is not set"),
        ("DATABASE_URL: postgres://db", "expected `NAME=value`"),
    ] {
        assert!(plan(text, Format::Env).unwrap_err().contains(cause), "{text}");
    }
}

#[test]
fn deep_or_exploding_input_is_refused() {
    let bomb: String = (1..40).map(|n| format!("a{n}: &a{n} [*a{0}, *a{0}, *a{0}]\n", n - 1)).collect();
    let sources: String = (0..1000).map(|n| format!("jdbc.s{n}.url=jdbc:mysql://db/x\n")).collect();
    let deep = format!("{}{}", "[".repeat(100_000), "]".repeat(100_000));
    for (format, text) in [
        (Format::Yaml, format!("a0: &a0 x\n{bomb}")),
        (Format::Yaml, format!("a: {deep}")),
        (Format::Json, format!("{{\"a\": {deep}}}")),
        (Format::Toml, format!("a = {deep}")),
        (Format::Properties, format!("{}=1", "a.".repeat(100_000))),
        (Format::Env, format!("A=x\n{}DATABASE_URL=sqlite:$A", "A=$A$A\n".repeat(64))),
        (Format::Properties, format!("{sources}jdbc.connection-init-sql={}", "x".repeat(100_000))),
        (Format::Properties, format!("{}a.b={}", sources.replace("/x", "/x?a=${a.b}"), "x".repeat(100_000))),
        (Format::Properties, "a.b=${a.b}${a.b}\njdbc.url=jdbc:sqlite:${a.b}".to_owned()),
    ] {
        assert!(plan(&text, format).is_err(), "{format:?}");
    }
}

#[test]
fn a_damaged_file_is_read_or_refused_with_its_place() {
    let samples = [
        (
            Format::Env,
            "A=\"x\\\"$B\"\nexport DATABASE_URL=\"host=${A:-é} options='-c TimeZone=GMT+8' password=${B:+$A}\" # c",
        ),
        (Format::Env, "DATABASE_URL='Server=tcp:é\\a,1;Pwd={a}}};User Id=\"b\";Encrypt=yes'"),
        (
            Format::Properties,
            "jdbc.url=r2dbc:pool:mysql:aws://a:b@tcp(é:1)/x?timezone=UTC+0800&charset=a,utf8\njdbc.schema=${a.${b}}",
        ),
        (
            Format::Yaml,
            "spring:\n profiles: {active: a, group: {a: [b]}}\n shardingsphere: {datasource: {names: 'é$->{0..1}', \
             é0: {url: 'jdbc:postgresql:x', hikari: {schema: A}}}}\n---\nspring.profiles: '!(a & b)'\nx: @y@",
        ),
    ];
    let (mut random, mut outcomes) = (fastrand::Rng::with_seed(18), [0; 2]);
    for (format, sample) in samples.iter().cycle().take(4000) {
        let mut text: Vec<char> = sample.chars().collect();
        for _ in 0..random.usize(..4) {
            let (at, other) = (random.usize(..text.len()), text[random.usize(..text.len())]);
            text.splice(at..at + random.usize(..2), random.bool().then_some(other));
        }
        let read = Config::parse(&String::from_iter(text), *format, Path::new("/etc/shop"));
        assert!(read.as_ref().err().is_none_or(|problem| !problem.to_string().starts_with("line 0")));
        outcomes[usize::from(read.is_ok_and(|config| Plan::new(&config).is_ok()))] += 1;
    }
    assert!(outcomes.iter().all(|&count| count > 400), "{outcomes:?}");
}

#[test]
fn a_url_s_password_needs_no_escaping() {
    for password in ["p@ss", "a:b/c", "#1", "100%", "a b", "what?", "@/:?#;"] {
        for scheme in ["postgres", "jdbc:mysql", "sqlserver"] {
            let found = address(&format!("{scheme}://app:{password}@db:1/shop?user=a@b")).unwrap();
            let parts = (found.password.unwrap(), found.host.unwrap(), found.port, found.database.unwrap());
            assert_eq!(parts, (Secret::new(password), "db".into(), Some(1), "shop".into()), "{scheme} {password}");
        }
    }
    let found = address("jdbc:sqlserver://db\\erp:1500;user=sa;password={a;}}b@c};databaseName=x;").unwrap();
    assert_eq!(
        (found.dialect, found.port, found.password),
        (Dialect::SqlServer, Some(1500), Some(Secret::new("a;}b@c")))
    );
    assert_eq!(address("jdbc:sqlite:./data/x.db").unwrap().database.unwrap(), "/etc/shop/data/x.db");
    assert_eq!(address("postgres://[::1]/x").unwrap().host.unwrap(), "::1");
}

#[test]
fn a_url_can_name_several_hosts() {
    use super::WantedRole::{Any, PreferReadOnly, Writable};
    for (url, hosts, wanted, is_balanced) in [
        ("postgres://app:p@a,b:1,[::1]/x?target_session_attrs=read-write", "a:5432 b:1 [::1]:5432", Writable, false),
        ("postgres:///x?port=1,2&host=a,b&load_balance_hosts=random", "a:1 b:2", Any, true),
        ("postgres:///x?host=a,b&port=7", "a:7 b:7", Any, false),
        ("jdbc:postgresql://a,b/x?targetServerType=preferSecondary", "a:5432 b:5432", PreferReadOnly, false),
        ("jdbc:mysql:loadbalance://a:1,b/x", "a:1 b:3306", Any, true),
    ] {
        let found = address(url).unwrap();
        let listed = Vec::from_iter(found.hosts().iter().map(ToString::to_string)).join(" ");
        assert_eq!((&*listed, found.wanted_role, found.is_balanced), (hosts, wanted, is_balanced), "{url}");
    }
    for (url, cause) in [
        ("postgres://a,,b/x", "an empty entry"),
        ("postgres://a,b/x?port=1,2,3", "3 ports for 2 hosts"),
        ("postgres://a,b/x?target_session_attrs=some", "takes one of"),
        ("postgres://a,b/x?hostaddr=127.0.0.1", "would replace all"),
        ("sqlserver://a,b/x", "names one host"),
        (&format!("mysql://{}b/x", "a,".repeat(32)), "over 32 hosts"),
    ] {
        assert!(address(url).unwrap_err().contains(cause), "{url}");
    }
}

#[test]
fn a_setting_for_the_other_role_is_refused() {
    let main = "[sources.main]\nurl = 'postgres://a/x'\n";
    for (text, cause) in [
        (format!("{main}assume_lag = '1s'"), "is for a replica"),
        (
            format!("{main}[sources.r]\nurl = 'postgres://b/x'\nreplica_of = 'main'\nfollow_primary = true"),
            "belongs on",
        ),
        ("[sources.main]\nurl = 'sqlite::memory:'\nfollow_primary = true".to_owned(), "is for PostgreSQL"),
    ] {
        assert!(plan(&text, Format::Toml).unwrap_err().to_string().contains(cause), "{text}");
    }
}

#[test]
fn a_parameter_that_asks_for_tls_or_a_schema_is_never_dropped() {
    for (url, name, value) in [
        ("jdbc:postgresql://db/x?ssl=true", "sslmode", "verify-full"),
        ("jdbc:postgresql://db/x?sslmode=require&ssl=true", "sslmode", "require"),
        ("jdbc:postgresql://db/x?currentSchema=shop", "options[search_path]", "shop"),
        ("jdbc:mysql://db/x?useSSL=true", "sslmode", "required"),
        ("jdbc:mysql://db/x?requireSSL=true&amp;verifyServerCertificate=true", "sslmode", "verify_ca"),
        ("jdbc:mariadb://db/x?sslMode=verify-full", "sslmode", "verify_identity"),
        ("jdbc:sqlserver://db;encrypt=strict", "encrypt", "strict"),
        ("mysql://db/x?timeZone=UTC", "timezone", "+00:00"),
        ("postgres://db/x?hostaddr=127.0.0.1", "hostaddr", "127.0.0.1"),
    ] {
        assert_eq!(address(url).unwrap().parameters[name], Secret::new(value), "{url}");
    }
    for url in [
        "jdbc:mysql://db/x?trustCertificateKeyStoreUrl=file:x",
        "postgres://db/x?channel_binding=require",
        "jdbc:postgresql://db/x?channelBinding=require",
        "postgres://db/x?sslmode=yes",
        "postgres://db/x # checked",
    ] {
        assert!(address(url).is_err(), "{url}");
    }
    for (prefix, setting) in [
        ("spring.datasource", "spring.datasource.hikari.data-source-properties.sslmode=require"),
        ("spring.datasource", "spring.datasource.druid.connect-properties=useSSL=true"),
        ("spring.datasource.master", "spring.datasource.useSSL=true"),
        ("app.datasource.one", "spring.datasource.hikari.data-source-properties.sslmode=require"),
        ("jdbc.master", "jdbc.sslMode=REQUIRED"),
    ] {
        let error = plan(&format!("{prefix}.url=jdbc:mysql://db/x\n{setting}"), Format::Properties).unwrap_err();
        assert!(error.contains("is about TLS"), "{setting}: {error}");
    }
    let warnings =
        plan("[a]\nurl = jdbc:mysql://db/x?serverTimezone=UTC&autoReconnect=true", Format::Ini).unwrap().warnings;
    assert_eq!(
        warnings,
        [r#"these URL parameters have no meaning here, and are ignored: "autoReconnect", "serverTimezone""#]
    );
}

#[test]
fn a_lone_spring_datasource_is_read_and_the_rest_ignored() {
    let text = "db.host: one\nmail.password: ${POINTSMAN_UNSET}\nspring:\n  flyway: {url: 'jdbc:h2:mem'}\n  datasource:\n    url: jdbc:mysql://${db.host}/x\n    \
        hikari: {maximumPoolSize: 7, connection-timeout: 2500}\n---\nspring.config.activate.on-profile: prod\nspring.datasource.url: jdbc:mysql://two/x";
    let plan = plan(text, Format::Yaml).unwrap();
    let spec = &plan.specs["default"];
    assert_eq!((plan.specs.len(), spec.address.host.as_deref(), spec.source.pool.max), (1, Some("one"), 7));
    assert_eq!(spec.source.pool.acquire_timeout, Duration::from_millis(2500));
}

#[test]
fn a_setting_of_ours_is_never_lost_to_one_of_spring_s_layouts() {
    for (format, text, expected) in [
        (Format::Toml, "[source.main]\nurl = 'jdbc:mysql://db/x'", r#"did you mean "sources"?"#),
        (Format::Toml, "[datasources.main]\nurl = 'mysql://db/x'", r#"unknown key "datasources""#),
        (Format::Yaml, "require_tenant: true\ndatasources: {a: {url: 'mysql://db/x'}}", "would be ignored"),
        (Format::Properties, "policy.module=p.wasm\nspring.datasource.url=jdbc:mysql://db/x", "would be ignored"),
    ] {
        let error = plan(text, format).unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn only_the_service_s_own_datasources_outside_any_profile_are_read() {
    let (own, other) =
        ("spring.datasource.shop.url: jdbc:mysql://one/x", "spring.datasource.b.url: jdbc:mysql://two/x");
    for (format, text) in [
        (Format::Yaml, format!("{own}\n---\nspring.profiles: [prod]\n{other}")),
        (Format::Properties, format!("{own}\n#---\nspring.config.activate.on-profile=prod\n{other}")),
        (Format::Properties, format!("seata.store.db.url=jdbc:h2:mem\n{own}")),
    ] {
        let plan = plan(&text, format).unwrap();
        assert_eq!((Vec::from_iter(plan.specs.keys()), plan.warnings.len()), (vec![&"shop".to_owned()], 1), "{text}");
    }
    let error = plan(&format!("spring.profiles: prod\n{own}"), Format::Yaml).unwrap_err();
    assert!(error.contains("is for a Spring profile"), "{error}");
    let error = plan("orders.db.url=jdbc:mysql://a/x\nusers.db.url=jdbc:mysql://b/x", Format::Properties).unwrap_err();
    assert!(error.contains(r#"line 1 is also called "db""#), "{error}");
}

#[test]
fn what_spring_accepts_of_a_datasource_is_read() {
    let text = "app.db: {host: one, wait: 5s, prefix: password:reset}\njdbc:\n  username: shared\n  password: ours\n  hikari.max-lifetime: ${POINTSMAN_UNSET:60000}\n  \
        master: {url: 'jdbc:mysql://${app.db.host}/x', jdbc-url: 'jdbc:mysql://${app.db.host}/x', minimum-idle: 20, idle-timeout: '${app.db.wait}'}\n  \
        datasources[acme]: {url: 'jdbc:mysql://two/${cargo.pkg.name}?user=own', connection-timeout: 0, max-active: -1}";
    let specs = plan(text, Format::Yaml).unwrap().specs;
    assert_eq!(specs["master"].source.pool.idle_timeout, Duration::from_secs(5));
    for (format, text) in [
        (Format::Yaml, "spring.datasource: {url: 'jdbc:mysql://db/x', password: x, schema: null, name: }"),
        (Format::Json, r#"{"spring.datasource.url": "jdbc:sqlserver://db;applicationName=shop@prod"}"#),
        (Format::Properties, "spring.profiles=dev\nspring.datasource.url=jdbc:mysql://db/x"),
    ] {
        assert_eq!(plan(text, format).map(|plan| plan.specs.len()), Ok(1), "{text}");
    }
    let (master, acme) = (&specs["master"], &specs["acme"]);
    assert_eq!((master.address.host.as_deref(), master.address.username.as_deref()), (Some("one"), Some("shared")));
    assert_eq!((master.source.pool.min, master.source.pool.max_lifetime), (10, Duration::from_secs(60)));
    assert_eq!((acme.address.username.as_deref(), &acme.address.password), (Some("own"), &None));
    // Cargo gives its tests `CARGO_PKG_NAME`.
    assert_eq!((acme.address.database.as_deref(), acme.source.pool.max), (Some("pointsman"), 10));
}

#[test]
fn a_password_that_was_written_wrongly_is_not_quoted_in_part() {
    for entry in [
        "{url: 'mysql://db', password: abc,marker}",
        "{url: 'mysql://db', password: 'ab${marker}'}",
        "{url: 'sqlserver://sa:2024;marker=1@db'}",
        "\n    url: mysql://db\n    username: app\n      password:marker",
        "{url: 'mysql://db'}\n  password:marker: x",
    ] {
        let error = plan(&format!("sources:\n  main: {entry}"), Format::Yaml).unwrap_err();
        assert!(!error.contains("marker"), "{error}");
    }
}

#[test]
fn an_empty_list_keeps_a_replica_from_its_primary_s_on_connect_in_every_format() {
    for (format, text, empty) in [
        (
            Format::Toml,
            "[sources]\na = { url = 'mysql://a', on_connect = 'x' }\n[sources.b]\nurl = 'mysql://b'\nreplica_of = 'a'\n",
            "on_connect = []",
        ),
        (
            Format::Ini,
            "[a]\nurl = mysql://a\non_connect = x\n[b]\nurl = mysql://b\nreplica_of = a\n",
            "on_connect = []",
        ),
        (
            Format::Yaml,
            "sources:\n a: {url: 'mysql://a', on_connect: x}\n b:\n  url: mysql://b\n  replica_of: a\n",
            "  on_connect: []",
        ),
        (
            Format::Yaml,
            "spring.datasource:\n a: {url: 'jdbc:mysql://a', connection-init-sql: x}\n b:\n  url: jdbc:mysql://b\n  replica-of: a\n",
            "  on-connect: []",
        ),
        (
            Format::Properties,
            "sources.a.url=mysql://a\nsources.a.on_connect=x\nsources.b.url=mysql://b\nsources.b.replica_of=a\n",
            "sources.b.on_connect=[]",
        ),
    ] {
        let count = |text: &str| plan(text, format).unwrap().specs["b"].source.setup_statements().len();
        // A variable that is empty gives no statement, and is no decision to opt out.
        let blank = empty.replace(
            "[]",
            if format == Format::Properties { "${POINTSMAN_UNSET:}" } else { "\"${POINTSMAN_UNSET:}\"" },
        );
        assert_eq!([text, &format!("{text}{blank}"), &format!("{text}{empty}")].map(count), [1, 1, 0], "{text}");
    }
}

#[test]
fn a_replica_takes_its_primary_s_timeout_unless_it_has_its_own() {
    let spring = "spring.datasource.a.url=jdbc:postgresql://a/x\nspring.datasource.a.timeout=5s\nspring.datasource.a.pool.reset=false\n\
        spring.datasource.b.url=jdbc:postgresql://b/x\nspring.datasource.b.replica-of=a\n\
        spring.datasource.c.url=jdbc:postgresql://c/x\nspring.datasource.c.replica-of=a\nspring.datasource.c.timeout=0s";
    let ours = spring.replace("spring.datasource", "sources");
    for text in [spring, &ours] {
        let specs = plan(text, Format::Properties).unwrap().specs;
        let read =
            ["a", "b", "c"].map(|key| (specs[key].source.timeout.unwrap().as_secs(), specs[key].source.pool.reset));
        assert_eq!(read, [(5, false), (5, true), (0, true)], "{text}");
    }
}

#[test]
fn a_stored_source_reads_back_as_it_was() {
    let source = Source::new("postgres://db/x")
        .password(" a${b} $${c} $$ ")
        .on_connect("select '${x}'")
        .replica_of("main")
        .label("k", "${v}")
        .timeout(Duration::ZERO)
        .reset(false)
        .idle_timeout(Duration::ZERO);
    let replica = Source::new("postgres://db/x").replica_of("main");
    for source in [source, replica.clone(), replica.without_on_connect().driver_log(true)] {
        assert_eq!(stored::read(&source.to_entry()).unwrap(), source);
    }
}

#[test]
fn text_is_decoded_however_it_was_saved() {
    let utf16 = |mark: &str, bytes: fn(u16) -> [u8; 2]| {
        format!("{mark}Büro€").encode_utf16().flat_map(bytes).collect::<Vec<u8>>()
    };
    for bytes in [
        "\u{feff}Büro€".as_bytes(),
        b"B\xfcro\x80",
        &utf16("\u{feff}", u16::to_le_bytes),
        &utf16("\u{feff}", u16::to_be_bytes),
        &utf16("", u16::to_le_bytes),
    ] {
        assert_eq!(text::decode(bytes).unwrap().text, "Büro€");
    }
    assert!(text::decode(b"\xc3\xbc\n\xfc").unwrap_err().contains("mixes UTF-8 with another encoding, from line 2"));
}
