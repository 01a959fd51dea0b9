//! The files that people already have.

use crate::support::*;

#[test]
fn each_sample_gives_its_expected_table_however_it_is_saved() {
    let (folder, samples) = (TempDir::new().unwrap(), root().join("tests/it/cases/configs"));
    let names = samples.read_dir().unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let names: Vec<String> = names.filter(|name| !name.ends_with(".expected")).collect();
    assert!(names.len() >= 25);
    for name in &names {
        let expected: Value =
            serde_json::from_slice(&std::fs::read(samples.join(format!("{name}.expected"))).unwrap()).unwrap();
        let original = std::fs::read(samples.join(name)).unwrap();
        let text = pointsman::internals::text::decode(&original).unwrap().text.replace("\r\n", "\n");
        let utf16 = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_be_bytes).collect();
        let windows_1252 = text.replace('\n', "\r\n").chars().map(|c| c as u8).collect();
        for bytes in [original, format!("\u{feff}{text}").into_bytes(), utf16, windows_1252] {
            save(&folder.path().join(name), bytes);
            let checked = cli(folder.path(), &format!("check --json -c {name}"));
            assert!(!format!("{checked:?}").contains("marker-"));
            let found: Value = serde_json::from_str(&checked.ok()).unwrap();
            let (sources, wanted) = (found["sources"].as_array().unwrap(), expected["sources"].as_array().unwrap());
            assert_eq!((&found["default"], sources.len()), (&expected["default"], wanted.len()), "{name}");
            for source in wanted {
                let twin = sources.iter().find(|twin| twin["key"] == source["key"]).unwrap();
                assert!(
                    source.as_object().unwrap().iter().all(|(field, value)| twin[field] == *value),
                    "{name}: {twin}"
                );
            }
        }
    }
}

#[test]
fn check_suggests_replica_of_and_a_file_over_the_limit_is_refused() {
    let folder = TempDir::new().unwrap();
    save(
        &folder.path().join("a.properties"),
        "spring.datasource.slave1.url=jdbc:mysql://b/x\nspring.datasource.master.url=jdbc:mysql://a/x",
    );
    assert_has(cli(folder.path(), "check -c a.properties").err, r#"add `replica_of = "master"`"#);
    save(&folder.path().join("big.toml"), vec![b'#'; (16 << 20) + 1]);
    let refused = cli(folder.path(), "check -c big.toml");
    assert_eq!((refused.status, refused.err.trim()), (2, "error: big.toml: is larger than the limit of 16 MiB"));
}

#[test]
fn a_variable_cannot_send_every_source_to_one_server() {
    let folder = TempDir::new().unwrap();
    save(&folder.path().join("a.ini"), "[main]\nurl = postgres://db1/shop");
    let checked = Finished::of(pointsman(folder.path(), "check -c a.ini").env("PGHOSTADDR", "127.0.0.1"), "");
    assert_eq!(checked.status, 2);
    assert_has(checked.err, "PGHOSTADDR is set");
}

#[test]
fn check_connect_names_what_the_probes_lack() {
    let folder = TempDir::new().unwrap();
    let probing = if is_mysql() { "REPLICATION CLIENT" } else { "SLAVE MONITOR" };
    for (engine, login, status, missing) in [
        (Engine::Postgres, "create role plain login password 'pw'", 0, "pg_monitor"),
        (Engine::MariaDb, "create user plain identified by 'pw'; grant select on `db%`.* to plain", 1, probing),
    ] {
        let cluster = Cluster::shared(engine);
        cluster.primary.admin(&cluster.database(""), login);
        let database = cluster.database("");
        let (main, replica) = (cluster.primary.url(&database), cluster.replicas[0].url_for("plain", "pw", &database));
        save(
            &folder.path().join("a.ini"),
            format!(
                "[main]\nurl = {main}\n[r1]\nurl = {replica}\nreplica_of = main\n[login]\nurl = {main}\nreplica_of = main"
            ),
        );
        let checked = cli(folder.path(), "check --connect -c a.ini");
        assert_eq!(checked.status, status, "{checked:?}");
        assert_has(format!("{checked:?}"), missing);
        assert_has(checked.out, "same-server");
    }
}

#[test]
fn check_connect_names_what_the_probes_lack_on_a_postgres_replica_that_is_behind() {
    let (folder, cluster) = (TempDir::new().unwrap(), Cluster::start(Engine::Postgres, 1));
    cluster.primary.admin("postgres", "create role plain login password 'pw'");
    let database = cluster.database("");
    cluster.replicas[0].pause_replay(true);
    cluster.primary.admin(&database, "create table later (id int)");
    let (main, replica) = (cluster.primary.url(&database), cluster.replicas[0].url_for("plain", "pw", &database));
    save(&folder.path().join("a.ini"), format!("[main]\nurl = {main}\n[r1]\nurl = {replica}\nreplica_of = main"));
    let said = cli(folder.path(), "check --connect -c a.ini").ok();
    assert_has(&said, "has not yet reached");
    assert_has(&said, "pg_monitor");
}

#[test]
fn a_postgres_url_needs_no_host() {
    let folder = TempDir::new().unwrap();
    save(&folder.path().join("a.ini"), "[main]\nurl = postgres:///shop");
    assert_has(cli(folder.path(), "check -c a.ini").ok(), "shop");
}

#[test]
fn a_dotenv_file_gives_one_source_and_says_what_it_leaves() {
    let folder = TempDir::new().unwrap();
    let check = |name: &str, text: &str, variables: &[(&str, &str)]| {
        save(&folder.path().join(name), text);
        let mut command = pointsman(folder.path(), &format!("check -c {name}"));
        let checked = Finished::of(command.env_remove("DATABASE_URL").envs(variables.iter().copied()), "");
        assert!(!format!("{checked:?}").contains("marker"), "{checked:?}");
        checked
    };
    let url = "DATABASE_URL=postgres://app:marker@db1/shop";
    for name in [".env", ".env.production", "shop.env", "secrets"] {
        assert_has(check(name, &format!("# ours\nexport {url}\n"), &[]).ok(), "db1:5432/shop");
    }
    assert_has(check("own.env", "[sources.main]\nurl = 'mysql://db2/own'", &[]).ok(), "db2:3306/own");

    let elsewhere = [("DATABASE_URL", "postgres://app:marker@db3/other")];
    let both = check(".env", &format!("{url}\nREPLICA_URL=postgres://app:marker@db2/shop"), &elsewhere);
    assert_has(&both.err, "the environment has another DATABASE_URL");
    assert_has(&both.err, "\"REPLICA_URL\" at line 2 is not read");
    assert_has(both.ok(), "db1:5432/shop");
    let yielding = "DATABASE_URL=${DATABASE_URL:-postgres://db1/shop}";
    assert_has(check(".env", yielding, &elsewhere).ok(), "db3:5432/other");
    assert_has(check(".env", yielding, &[]).ok(), "db1:5432/shop");

    let none = check(".env", &format!("TEST_{url}\nRUST_LOG=info"), &[]);
    assert_eq!(none.status, 2);
    assert_has(none.err, "\"TEST_DATABASE_URL\" at line 1 is not read, since only DATABASE_URL is");
}

#[test]
fn a_long_key_is_refused_and_large_files_are_read() {
    let folder = TempDir::new().unwrap();
    let check = |name: &str, text: String| {
        save(&folder.path().join(name), text);
        cli(folder.path(), &format!("check --json -c {name}"))
    };
    let (list, source) = (format!("[{}1]", "1,".repeat(40_000)), "spring.datasource.url: jdbc:mysql://db1/shop");
    let long = "k".repeat(1025);
    for (name, text) in [
        ("a.yml", format!("{source}\n? {long}\n: {list}")),
        ("a.yml", format!("{source}\n{}:\n  {}: {list}", &long[..600], &long[..600])),
        ("a.json", format!("{{\"{long}\": {list}}}")),
        ("a.toml", format!("{long} = {list}")),
        ("a.ini", format!("[{long}]\n{}", "a = 1\n".repeat(1000))),
        ("a.properties", format!("{long}=1")),
    ] {
        assert_has(check(name, text).err, "longer than the limit of 1024 bytes");
    }
    assert_has(check("a.yml", format!("{source}\n{}: {list}", &long[..1000])).ok(), "db1");

    let sources = (0..4000).map(|n| format!("spring.datasource.s{n}.url=jdbc:mysql://${{hosts.h{n}}}/shop\n"));
    let hosts = (0..4000).map(|n| format!("hosts.h{n}=db{n}\n"));
    let found: Value = serde_json::from_str(&check("a.properties", sources.chain(hosts).collect()).ok()).unwrap();
    let sources = found["sources"].as_array().unwrap();
    assert_eq!(sources.len(), 4000);
    assert!(sources.iter().all(|one| one["key"].as_str().unwrap()[1..] == one["host"].as_str().unwrap()[2..]));
}
