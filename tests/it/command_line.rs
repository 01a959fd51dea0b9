//! `check`, `explain` and `sql`, as a user runs them.

mod answers;
#[cfg(unix)]
mod prompt;
mod upload;

use crate::support::*;

fn folder() -> TempDir {
    let folder = TempDir::new().unwrap();
    let sources = "[sources.main]\nurl = 'sqlite:main.db?mode=rwc'\n[sources.r1]\nurl = 'sqlite:main.db'\nreplica_of = 'main'\n\
        [sources.acme]\nurl = 'sqlite:acme.db?mode=rwc'\ntenant = 'acme'\n";
    save(&folder.path().join("pointsman.toml"), sources);
    folder
}

fn requests(folder: &TempDir, command: &str, lines: &[Value]) -> Vec<Value> {
    let input: String = lines.iter().map(|line| format!("{line}\n")).collect();
    Finished::of(&mut pointsman(folder.path(), &format!("{command} --jsonl")), input).lines()
}

/// Each answer's source, or its kind of error.
fn places(answers: &[Value]) -> Vec<&str> {
    answers.iter().map(|answer| answer["source"].as_str().or(answer["error"]["kind"].as_str()).unwrap()).collect()
}

#[test]
fn explain_connects_to_nothing_and_goes_on_after_an_error() {
    let folder = folder();
    let lines = [
        json!({"sql": "select * from Orders"}),
        json!({"sql": "delete from t", "use": "r1"}),
        json!("text"),
        json!({"sql": "select 1", "tennant": "acme"}),
        json!({"sql": "select 1", "tenant": "acme"}),
    ];
    let answers = requests(&folder, "explain", &lines);
    assert_eq!(places(&answers), ["r1", "forbidden", "bad-request", "bad-request", "acme"]);
    assert_eq!(
        (&answers[0]["reason"], &answers[0]["access"], &answers[0]["tables"]),
        (&json!("default"), &json!("read"), &json!(["orders"]))
    );
    assert_eq!(answers[0]["policy"].as_str().unwrap().len(), 64);
    assert_has(&answers[3], "line 4: unknown field `tennant`");
    assert_has(
        Finished::of(pointsman(folder.path(), "explain --tenant acme").args(["-- note\nselect 1"]), "").ok(),
        "source  acme\nreason  tenant",
    );
    assert_eq!(folder.path().read_dir().unwrap().count(), 1);
}

#[test]
fn explain_names_what_made_a_statement_unknown() {
    let folder = TempDir::new().unwrap();
    let urls = [("pg", "postgres://db/x"), ("my", "mysql://db/x"), ("lite", "sqlite:x.db"), ("ms", "sqlserver://db")];
    let sources = urls.map(|(key, url)| format!("[sources.{key}]\nurl = '{url}'\n")).concat();
    save(&folder.path().join("pointsman.toml"), format!("default = 'pg'\n{sources}"));
    let deep = format!("select {}1{}", "(".repeat(99), ")".repeat(99));
    let cases = [
        ("pg", "select lower(a), app.price(b) from t", r#"the function "app.price" is not known"#),
        ("pg", "select 1; select f(1), g(2), f(3)", r#""f" is not known to only read; the function "g""#),
        ("pg", "select pg_backend_pid()", r#"the function "pg_backend_pid" depends on its connection"#),
        ("pg", "select * from pg_stat_activity", r#"the table "pg_stat_activity""#),
        ("pg", "select last_value from s", r#""last_value" depends"#),
        ("pg", "select a from t oops nonsense", r#"does not parse at "nonsense""#),
        ("pg", "select (1", "ends too soon"),
        ("pg", "select 'private", "not closed"),
        ("pg", "'private'", "starts with a value"),
        ("pg", "-- nothing", "no query"),
        ("pg", &deep, "nested too deeply"),
        ("my", "SET names utf8", r#"starts with "SET""#),
        ("my", "select @total", r#""@total" depends"#),
        ("my", "select /*!80000 mine() */ as a", r#""mine""#),
        ("lite", "select age(born) from t", r#""age""#),
        ("ms", "select * from #scratch", "\"#scratch\" depends"),
    ];
    let lines = cases.map(|(key, sql, _)| json!({ "sql": sql, "use": key }));
    for ((_, sql, cause), answer) in cases.iter().zip(requests(&folder, "explain", &lines)) {
        assert_eq!(answer["access"], "unknown", "{sql}: {answer}");
        assert_has(answer["why_unknown"].as_str().unwrap(), cause);
    }
    let known = requests(&folder, "explain", &[json!({"sql": "select 1"}), json!({"sql": "delete from t where f()"})]);
    assert!(known.iter().all(|answer| answer.get("why_unknown").is_none()));
    let shown = Finished::of(pointsman(folder.path(), "explain").arg("select f()"), "").ok();
    assert_has(shown, r#"access  unknown: the function "f""#);
}

#[tokio::test(flavor = "multi_thread")]
async fn sql_goes_on_beside_a_host_that_has_its_admin_port_and_a_second_host_does_not() {
    let folder = TempDir::new().unwrap();
    let file = folder.path().join("pointsman.toml");
    save(&file, format!("[sources.main]\nurl = 'sqlite::memory:'\n{}", Api(free_port()).section()));
    let _host = Router::from_file(&file).await.unwrap();
    let ran = Finished::of(&mut pointsman(folder.path(), "sql"), "select 6 * 7");
    assert_has(&ran.err, "the admin API cannot listen");
    assert_has(ran.ok(), " 42\n");
    assert_has(Router::from_file(&file).await.unwrap_err(), "the admin API cannot listen");
}

#[test]
fn request_lines_are_read_in_any_encoding_and_a_huge_one_costs_only_itself() {
    let folder = folder();
    let text = "{\"SQL\": \"select 'Bürö'\"}\r\n\r\nnot json\r\n";
    let utf16 = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [format!("\u{feff}{text}").into_bytes(), utf16, text.chars().map(|c| c as u8).collect()] {
        let answers = Finished::of(&mut pointsman(folder.path(), "sql --jsonl"), bytes).lines();
        assert_eq!((answers.len(), &answers[0]["rows"]), (2, &json!([["Bürö"]])));
        assert_has(&answers[1], "line 3: this is not JSON");
    }
    let answers = requests(&folder, "explain", &[json!({"sql": "x".repeat(17 << 20)}), json!({"sql": "select 1"})]);
    assert_eq!(places(&answers), ["bad-request", "r1"]);
}

#[test]
fn begin_holds_a_session_on_one_source() {
    let answers = requests(
        &folder(),
        "sql",
        &[
            json!({"sql": "create table t (n)", "tenant": "acme"}),
            json!({"sql": "BEGIN", "tenant": "acme", "session": "a"}),
            json!({"sql": "insert into t values (1), (2)", "session": "a"}),
            json!({"sql": "delete from t", "session": "a", "use": "main"}),
            json!({"sql": "delete from t", "session": "a", "tenant": "bolt"}),
            json!({"sql": "select n from t", "tenant": "acme", "session": "b"}),
            json!({"sql": "select n from t", "tenant": "acme", "session": "a"}),
            json!({"sql": "rollback", "session": "a"}),
            json!({"sql": "select 1", "session": "a"}),
            json!({"sql": "begin", "use": "main"}),
            json!({"sql": "select 1", "tenant": "acme"}),
            json!({"sql": "select nonsense"}),
        ],
    );
    assert_eq!(
        places(&answers),
        [
            "acme",
            "acme",
            "acme",
            "forbidden",
            "forbidden",
            "acme",
            "acme",
            "acme",
            "r1",
            "main",
            "forbidden",
            "database"
        ]
    );
    assert_eq!(
        (&answers[2]["rows_affected"], &answers[5]["columns"], &answers[5]["rows"], &answers[6]["rows"]),
        (&json!(2), &json!(["n"]), &json!([]), &json!([[1], [2]]))
    );
}

#[test]
fn a_shard_key_that_comes_after_begin_cannot_write_on_another_source() {
    let folder = TempDir::new().unwrap();
    let policy = "[policy]\nmodule = 'builtin:shard'\n\
        settings = { attribute = 'customer', tables = ['orders'], hash = ['s0'], keyless_transactions = true }";
    let sources = ["main", "s0"].map(|key| format!("[sources.{key}]\nurl = 'sqlite::memory:'\n")).concat();
    save(&folder.path().join("pointsman.toml"), format!("default = 'main'\n{sources}{policy}"));
    let answers = requests(
        &folder,
        "sql",
        &[
            json!({"sql": "begin"}),
            json!({"sql": "create table orders (n)", "attrs": {"customer": "7"}}),
            json!({"sql": "select 1", "attrs": {"unrelated": "7"}}),
        ],
    );
    assert_eq!(places(&answers), ["main", "forbidden", "main"]);
}

#[test]
fn only_the_statements_of_a_text_that_change_rows_are_counted() {
    let sql = "create table t (n); begin; insert into t values (1), (2); select 1; delete from t where n = 1; commit";
    assert_eq!(requests(&folder(), "sql", &[json!({"sql": sql})])[0]["rows_affected"], 3);
}

#[test]
fn check_finds_what_would_only_fail_later() {
    let folder = folder();
    let main = "[sources.main]\nurl = 'sqlite::memory:'\n";
    for (rest, status, message) in [
        ("[admin]\nlisten = '127.0.0.1:0'", 0, "[admin] has no `token`"),
        ("[policy]\nmodule = 'builtin:rules'\nsettings.rules = [{ group = 'mian' }]", 0, r#"name "mian", which"#),
        ("[policy]\nmodule = 'builtin:shard'\nsettings = { attribute = 'a', hash = ['main', 's1'] }", 0, r#""s1""#),
        (
            "[sources.r]\nurl = 'sqlite::memory:'\nreplica_of = 'main'\n\
             [policy]\nmodule = 'builtin:shard'\nsettings = { attribute = 'a', hash = ['main', 'r'] }",
            0,
            "which is a replica",
        ),
        ("[catalog]\nsource = 'main'\nquery = 'select url from tennants where name = $1'", 1, "no such table"),
    ] {
        save(&folder.path().join("late.toml"), format!("{main}{rest}"));
        let ran = cli(folder.path(), "check --connect -c late.toml");
        assert_eq!((ran.status, ran.err.lines().count()), (status, 1), "{ran:?}");
        assert_has(ran.err, message);
    }
}

#[test]
fn state_holds_a_connection_for_its_session_and_a_lost_transaction_stays_lost() {
    let (cluster, folder) = (Cluster::shared(Engine::Postgres), TempDir::new().unwrap());
    let database = cluster.database("create table t (n int)");
    let (main, replica) = (cluster.primary.url(&database), cluster.replicas[0].url(&database));
    save(
        &folder.path().join("pointsman.toml"),
        format!("[sources.main]\nurl = '{main}'\n[sources.r1]\nurl = '{replica}'\nreplica_of = 'main'"),
    );
    let mut sql = Running::start(&mut pointsman(folder.path(), "sql --jsonl"));
    sql.ask(json!({"sql": "create temp table scratch as select 1.50 as price, true as ok, '{\"a\": 1}'::jsonb as doc, null, 2.5::float8 as f", "session": "a"}));
    sql.ask(json!({"sql": "begin; commit", "session": "a"}));
    assert_eq!(
        sql.ask(json!({"sql": "select * from scratch", "session": "a"}))["rows"],
        json!([["1.50", true, {"a": 1}, null, 2.5]])
    );
    assert_eq!(
        sql.ask(json!({"sql": "select * from scratch", "session": "b", "use": "main"}))["error"]["kind"],
        "database"
    );

    sql.ask(json!({"sql": "begin"}));
    cluster.primary.cut(&database);
    for _ in 0..3 {
        assert!(sql.ask(json!({"sql": "insert into t values (1)"})).get("error").is_some());
    }
    sql.ask(json!({"sql": "rollback"}));
    assert_eq!(sql.ask(json!({"sql": "select count(*) from t", "use": "main"}))["rows"], json!([[0]]));
    // A session whose stateful connection was cut meets the cut, is told once what it lost, and then carries on.
    assert!(sql.ask(json!({"sql": "select 1", "session": "a"})).get("error").is_some());
    assert_has(sql.ask(json!({"sql": "select 1", "session": "a"})), "is gone: set it again");
    assert_eq!(sql.ask(json!({"sql": "select 1", "session": "a"}))["rows"], json!([[1]]));
}

#[test]
fn a_script_shows_tables_and_stops_at_its_first_error() {
    let folder = folder();
    save(
        &folder.path().join("s.sql"),
        "create table t (name, n);\ninsert into t values ('a;\u{1b}b', 10);\nselect * from t;\n\n-- oops\nselect nope;\ndrop table t;",
    );
    let ran = cli(folder.path(), "sql s.sql");
    assert_has(&ran.out, "1 row affected on main (default)");
    assert_has(&ran.out, " a;\\u{1b}b  10\n1 row on main (default)");
    assert_eq!((ran.status, ran.err.trim()), (1, "error: s.sql, line 6: database: no such column: nope"));
    let unfinished = Finished::of(&mut pointsman(folder.path(), "sql"), "begin; delete from t");
    assert_has(unfinished.err, "rolled back");
    assert_has(Finished::of(&mut pointsman(folder.path(), "sql"), "select count(*) as kept from t").ok(), " 1\n1 row");
}

#[test]
fn bad_input_gets_its_cause_and_its_exit_status() {
    let folder = folder();
    let main = "[sources.main]\nurl = 'sqlite::memory:'\n";
    save(&folder.path().join("junk.wasm"), "not a policy");
    for (file, command, status, message) in [
        ("[sources.main\n".to_owned(), "check", 2, "bad.toml:1:14: this is not valid TOML"),
        (
            format!("defualt = 'main'\n{main}"),
            "check",
            2,
            r#"bad.toml:1:1: unknown key "defualt"; did you mean "default"?"#,
        ),
        (
            "[sources.main]\nurl = 'postgres://db:port/x'".to_owned(),
            "sql",
            2,
            "bad.toml:2:7: sources.main.url: the URL's port is not a number",
        ),
        (format!("{main}[policy]\nmodule = 'junk.wasm'"), "check", 2, "junk.wasm: it is not a WebAssembly component"),
        (format!("{main}[policy]\nmodule = 'builtin:rule'"), "sql", 2, r#"did you mean "rules"?"#),
        (format!("{main}[admin]\nlisten = '127.0.0.1:0'"), "serve", 2, "does not start without a token"),
        (format!("{main}[policy]\nmodule = 'rules'"), "check", 2, r#"did you mean "builtin:rules"?"#),
        (main.to_owned(), "policy upload junk.wasm --percent 5", 2, "--percent goes with --mode canary"),
        (main.to_owned(), "policy upload junk.wasm --settings [1]", 2, "expected a map"),
        (main.to_owned(), "policy upload .", 2, "policy.wasm cannot be read"),
        (main.to_owned(), "serve", 2, "nothing to serve"),
        (main.to_owned(), "sql missing.sql", 2, "missing.sql cannot be read"),
        (main.to_owned(), "explain --use mian select", 1, "unknown-key"),
        (main.to_owned(), "explain --tenatn", 2, "no such flag"),
        ("[sources.main]\nurl = 'sqlite:none.db'".to_owned(), "sql", 1, "add `?mode=rwc`"),
    ] {
        save(&folder.path().join("bad.toml"), file);
        let ran = cli(folder.path(), &format!("{command} -c bad.toml"));
        assert_eq!((ran.status, &*ran.out), (status, ""), "{ran:?}");
        assert_has(ran.err, message);
    }
    assert_has(cli(folder.path(), "completions zsh").ok(), "#compdef pointsman");
}

#[test]
fn a_script_whose_reader_has_gone_does_not_claim_success() {
    let (folder, (reader, writer)) = (folder(), std::io::pipe().unwrap());
    save(&folder.path().join("s.sql"), "select 1; select 2");
    drop(reader);
    let ran = pointsman(folder.path(), "sql s.sql").stdout(writer).output().unwrap();
    assert_eq!(ran.status.code(), Some(1));
}
