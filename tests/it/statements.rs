//! The facts of statements, against their cases and against real replicas.

use futures_util::TryStreamExt;
use pointsman::{Access, Route};
use sqlx::Executor;

use crate::support::*;

const DIALECTS: [&str; 4] = ["postgres", "mysql", "sqlite", "sql-server"];

/// A source of each dialect, under the dialect's name. None is connected to.
async fn reader() -> Router {
    let urls = ["postgres://db", "mysql://db", "sqlite:db", "sqlserver://db"];
    let builder = DIALECTS
        .into_iter()
        .zip(urls)
        .fold(Router::builder(), |builder, (key, url)| builder.source(key, Source::new(url).lazy(true)));
    builder.default_source("postgres").read_function("Monthly_Total").read_function("shop.tax").build().await.unwrap()
}

async fn facts(router: &Router, dialect: &str, sql: &str) -> Route {
    router.explain(Context::using(dialect), sql).await.unwrap()
}

fn lines(folder: &str, dialect: &str) -> Vec<String> {
    std::fs::read_to_string(root().join(format!("tests/it/cases/{folder}/{dialect}.sql")))
        .unwrap()
        .lines()
        .map(str::to_owned)
        .collect()
}

/// Each case's dialect and text, whether a replica may run it, and its tables if they are given.
fn cases() -> Vec<(String, String, bool, Option<Vec<String>>)> {
    let listed = include_str!("cases/statements.jsonl").lines().map(|line| {
        let case: Value = serde_json::from_str(line).unwrap();
        serde_json::from_value(json!([case["dialect"], case["sql"], case["replica"], case["tables"]])).unwrap()
    });
    let more = DIALECTS
        .into_iter()
        .flat_map(|dialect| [("reads", true), ("primary", false)].map(|(folder, replica)| (dialect, folder, replica)));
    listed
        .chain(more.flat_map(|(dialect, folder, replica)| {
            lines(folder, dialect).into_iter().map(move |sql| (dialect.to_owned(), sql, replica, None))
        }))
        .collect()
}

#[tokio::test]
async fn every_case_has_its_access_and_tables() {
    let (router, mut wrong) = (reader().await, Vec::new());
    for (dialect, sql, is_read, tables) in cases() {
        let found = facts(&router, &dialect, &sql).await;
        if (found.access == Access::Read) != is_read || tables.is_some_and(|tables| tables != found.tables) {
            wrong.push(format!("{dialect} {} {:?}: {sql}", found.access, found.tables));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

/// The `rules` policy, giving each statement's verb as its reason.
fn tell_verbs() -> Policy {
    let verbs = ["select", "insert", "update", "delete", "merge", "call", "ddl", "begin", "other"];
    let rules = verbs.map(|verb| json!({"verb": verb, "refuse": verb}));
    Policy::builtin("rules").settings(json!({"rules": rules}))
}

#[tokio::test]
async fn a_policy_sees_each_case_s_verb() {
    let (router, mut seen) = (reader().await, Vec::new());
    router.policies().upload(tell_verbs()).await.unwrap();
    for case in include_str!("cases/statements.jsonl").lines().map(|line| serde_json::from_str::<Value>(line).unwrap())
    {
        let text = |field: &str| case[field].as_str().unwrap_or_default().to_owned();
        let refusal = router.explain(Context::using(text("dialect")), &text("sql")).await.unwrap_err();
        seen.extend(case.get("verb").map(|_| (refusal.message().to_owned(), text("verb"), text("sql"))));
    }
    assert!(seen.len() > 20);
    seen.retain(|(found, wanted, _)| found != wanted);
    assert_eq!(seen, []);
}

/// Each spelling is shown to be a real delete of `orders` by running it with no rule.
#[tokio::test(flavor = "multi_thread")]
async fn no_spelling_of_a_delete_slips_past_a_rule() {
    let folder = TempDir::new().unwrap();
    let url = |engine| Cluster::shared(engine).primary.url(&Cluster::shared(engine).database(""));
    let rule = json!({"rules": [{"verb": "delete", "table": "orders", "refuse": "orders are kept"}]});
    let padding = " ".repeat(1 << 20);
    for (dialect, url, schema) in [
        ("postgres", url(Engine::Postgres), SCHEMA.replace("JSON", "jsonb")),
        ("mysql", url(Engine::MariaDb), SCHEMA.to_owned()),
        ("sqlite", format!("sqlite:{}/shop.db?mode=rwc", folder.path().display()), SCHEMA.to_owned()),
    ] {
        let host = || Router::builder().source("main", &url);
        let open = host().build().await.unwrap();
        let guarded = host().policy(Policy::builtin("rules").settings(rule.clone())).build().await.unwrap();
        let long =
            [format!("/*{padding}*/ delete from orders"), format!("delete from orders where note <> '{padding}'")];
        for sql in lines("deletes", dialect).into_iter().chain(long) {
            let shown = &sql[..sql.len().min(200)];
            let again = format!("drop table if exists orders; drop table if exists customers; {schema}");
            run(&open, &fresh(), &again).await.unwrap();
            let typed = match dialect {
                "postgres" => guarded.postgres().execute(AssertSqlSafe(&*sql)).await.map(drop),
                "mysql" => guarded.mysql().execute(AssertSqlSafe(&*sql)).await.map(drop),
                _ => guarded.sqlite().execute(AssertSqlSafe(&*sql)).await.map(drop),
            };
            for outcome in [typed, run(&guarded, &fresh(), &sql).await.map(drop)] {
                let refusal = outcome.as_ref().err().and_then(RouteError::of).map(RouteError::message);
                assert_eq!(refusal, Some("orders are kept"), "{shown}");
            }
            let outcome = match sql.starts_with("copy") {
                true => open.postgres().copy_out_raw(&sql).await.unwrap().try_collect::<Vec<_>>().await.map(drop),
                false => run(&open, &fresh(), &sql).await.map(drop),
            };
            outcome.unwrap_or_else(|error| panic!("{shown}: {error}"));
            assert_eq!(value(&open, &fresh(), "select count(*) from orders").await, 0, "{shown}");
        }
    }
}

#[tokio::test]
async fn a_graver_verb_hides_no_write_from_a_rule() {
    let router = reader().await;
    for (dialect, verb, is_refused, sql) in [
        ("postgres", "update", true, "with u as (update orders set total = 1 returning id) delete from customers"),
        ("sqlite", "insert", true, "insert into orders (id) values (1); delete from customers"),
        ("postgres", "call", true, "do $$ begin truncate orders; end $$"),
        // Each verb has the tables of its own statement.
        ("mysql", "insert", false, "select * from orders; insert into customers values (1); drop table spare"),
        // These store a write, and do not run it.
        ("sqlite", "delete", false, "create trigger t after insert on t begin select 1; delete from orders; end"),
        ("mysql", "delete", false, "create procedure p() begin select 1; delete from orders; end"),
        ("postgres", "delete", false, "create rule r as on insert to customers do also delete from orders"),
        ("postgres", "delete", false, "create procedure p() begin atomic select 1; delete from orders; end"),
        ("mysql", "delete", false, "create table items (id int references orders (id) on delete cascade) ¿"),
    ] {
        let rules = json!({"rules": [{"verb": verb, "table": "orders", "refuse": "no"}]});
        router.policies().upload(Policy::builtin("rules").settings(rules)).await.unwrap();
        let refusal = router.explain(Context::using(dialect), sql).await.err();
        assert_eq!(refusal.as_ref().map(RouteError::message), is_refused.then_some("no"), "{sql}");
    }
}

/// Every keyword that a server takes for a table's name, whether or not the statement then parses.
#[tokio::test]
async fn a_table_with_a_keyword_for_its_name_is_named() {
    let (reader, mut wrong) = (reader().await, Vec::new());
    let postgres = Cluster::shared(Engine::Postgres).primary.admin(
        "postgres",
        "select word from pg_get_keywords() where catcode in ('U', 'C') union values ('directory'), ('overwrite'), ('top')",
    );
    let cluster = Cluster::shared(Engine::MariaDb);
    let mariadb = Router::builder().source("main", cluster.primary.url(&cluster.database(""))).build().await.unwrap();
    let mut names = Vec::new();
    for word in cluster.primary.admin("mysql", "select lower(word) from information_schema.keywords").lines() {
        let refusal = run(&mariadb, &fresh(), &format!("update {word} set n = 1")).await.unwrap_err();
        names.extend(refusal.to_string().contains("doesn't exist").then(|| word.to_owned()));
    }
    for (dialect, names) in [("postgres", postgres.lines().map(str::to_owned).collect()), ("mysql", names)] {
        assert!(names.len() > 300 && names.contains(&"local".to_owned()));
        for name in names {
            for form in ["insert into @ (id) values (1)", "update @ set n = 1", "delete from @", "truncate @"] {
                for sql in [form.replace('@', &name), form.replace('@', &name) + " ¿ ¿ ¿"] {
                    wrong.extend((facts(&reader, dialect, &sql).await.tables != [&*name]).then_some((dialect, sql)));
                }
            }
        }
    }
    assert_eq!(wrong, []);
}

#[tokio::test]
async fn tables_follow_the_scope_of_names_and_survive_a_failed_parse() {
    let router = reader().await;
    for (dialect, sql, tables) in [
        ("postgres", "with orders as (select * from orders) select * from orders", &["orders"][..]),
        ("postgres", "with orders as (select 1) delete from orders", &["orders"]),
        ("postgres", "select * from (with c as (select 1) select * from c) x, c", &["c"]),
        ("postgres", r#"select extract(year from placed) from "Shop"."Orders""#, &["Shop.Orders"]),
        ("postgres", "drop table a, b", &["a", "b"]),
        ("postgres", "lock table orders in share mode", &["orders"]),
        ("postgres", "copy orders (id) from stdin", &["orders"]),
        (
            "postgres",
            "with c as (select 1) select extract(year from x) from a, s.b join c on true ¿ ¿ ¿",
            &["a", "s.b"],
        ),
        ("postgres", "select id, interval from plans", &["plans"]),
        ("postgres", "select * into old.archive from orders", &["old.archive", "orders"]),
        ("postgres", "vacuum full analyze orders, lines", &["lines", "orders"]),
        ("postgres", "grant select, update on orders to app", &["orders"]),
        ("postgres", "revoke insert on table orders from app", &["orders"]),
        ("postgres", "refresh materialized view concurrently totals", &["totals"]),
        ("postgres", "create trigger t before insert or update on orders execute function f()", &["orders"]),
        ("postgres", "prepare p as delete from orders", &["orders"]),
        ("postgres", "declare c cursor for select * from orders", &["orders"]),
        ("postgres", "fetch all from c", &[]),
        ("postgres", "set search_path to a, b", &[]),
        ("postgres", "select close_month(extract(year from placed))", &[]),
        ("mysql", "load data infile 'x' into table orders", &["orders"]),
        ("mysql", "update low_priority ignore orders set n = 1", &["orders"]),
        ("mysql", "delete quick ignore from orders", &["orders"]),
        ("mysql", "update a join (b, c) on a.n = b.n set a.n = 1", &["a", "b", "c"]),
        ("mysql", "select /*!80000 distinct */ n from orders", &["orders"]),
        ("mysql", "rename table a to b, c to d", &["a", "b", "c", "d"]),
        ("mysql", "update quick q set q.a = 1", &["quick"]),
        ("mysql", "lock tables a read, b write", &["a", "b"]),
        ("mysql", "analyze local table a, b", &["a", "b"]),
        ("postgres", "grant select on a, b to c, d", &["a", "b"]),
        ("sql-server", "set nocount on update orders set n = 1", &["orders"]),
        ("mysql", "describe orders", &["orders"]),
        ("mysql", "show tables from shop", &[]),
        ("sqlite", "select * from match m where m.a match 'x'", &["match"]),
        ("sqlite", "select * from 'a' join main.'b' where x is distinct from 'c'", &["a", "main.b"]),
        ("sqlite", "update or ignore orders set n = 1 ¿ ¿", &["orders"]),
        ("sql-server", "delete orders where id = 1", &["orders"]),
        ("sql-server", "delete top (10) from orders", &["orders"]),
        ("sql-server", "update top (10) percent orders set n = 1", &["orders"]),
        ("sql-server", "insert orders values (1)", &["orders"]),
        ("sql-server", "merge a with (holdlock) using b on a.n = b.n when matched then delete;", &["a", "b"]),
        ("sql-server", "set nocount on delete orders", &["orders"]),
        ("sql-server", "begin tran update orders set n = 1 commit", &["orders"]),
        ("sql-server", "if exists (select 1 from a) insert shop..b values (1)", &["a", "shop..b"]),
    ] {
        assert_eq!(facts(&router, dialect, sql).await.tables, tables, "{sql}");
    }
}

#[tokio::test]
async fn read_functions_adds_the_user_s_own() {
    let router = reader().await;
    for (sql, access) in [
        ("select monthly_total(1), shop.tax(2)", Access::Read),
        ("select tax(1)", Access::Unknown),
        ("select monthly_total(nextval('s'))", Access::Write),
    ] {
        assert_eq!(facts(&router, "postgres", sql).await.access, access, "{sql}");
    }
}

#[tokio::test]
async fn comments_case_and_whitespace_never_change_the_facts() {
    let (router, mut random) = (reader().await, fastrand::Rng::with_seed(4));
    // A case with a comment, an escape or an unusual quote has spaces that do not part tokens.
    for (dialect, sql, ..) in cases()
        .into_iter()
        .filter(|(_, sql, ..)| !["--", "/*", "#", "$", "\\", "unclosed"].iter().any(|part| sql.contains(part)))
    {
        let expected = facts(&router, &dialect, &sql).await;
        let mut gaps = vec!["  ", "\n", "\t", "\r\n", "/**/", " /* for update; ' \" */ ", " -- into x; '\n"];
        gaps.push(match &*dialect {
            "mysql" => " # delete from t\n",
            "sqlite" => " /* /* */ ",
            _ => " /* a /* nested; */ delete */ ",
        });
        for _ in 0..12 {
            let (mut changed, mut closing) = (random.choice(&gaps).unwrap().to_string(), None);
            for c in sql.chars() {
                match (closing, c) {
                    (None, ' ') => changed.push_str(random.choice(&gaps).unwrap()),
                    (None, _) if random.bool() => changed.push(c.to_ascii_uppercase()),
                    (None, _) => changed.push(c.to_ascii_lowercase()),
                    (Some(_), _) => changed.push(c),
                }
                closing = match (closing, c) {
                    (None, '\'' | '"' | '`') => Some(c),
                    (None, '[') if dialect.starts_with("sql") => Some(']'),
                    _ => closing.filter(|end| *end != c),
                };
            }
            assert_eq!(facts(&router, &dialect, &changed).await, expected, "{changed}");
        }
    }
}

const SCHEMA: &str = "create table customers (id int primary key);
    create table orders (id int primary key, customer_id int, total int, note text, placed timestamp, doc JSON);
    insert into customers values (1); insert into orders values (1, 1, 5, 'a', '2020-01-01', '{}')";

#[tokio::test]
async fn every_ordinary_read_runs_on_a_real_replica() {
    let folder = TempDir::new().unwrap();
    let (postgres, mariadb) = (Cluster::shared(Engine::Postgres), Cluster::shared(Engine::MariaDb));
    let sqlite = shop(folder.path()).build().await.unwrap();
    run(&sqlite, &fresh(), SCHEMA).await.unwrap();
    let with_sampling = SCHEMA.replace("JSON", "jsonb") + "; create extension tsm_system_rows";
    let mut failed = Vec::new();
    for (dialect, router) in [
        ("postgres", postgres.builder(&postgres.database(&with_sampling)).build().await.unwrap()),
        (
            "mysql",
            mariadb
                .builder(&mariadb.database(&format!("{SCHEMA}; create fulltext index words on orders (note)")))
                .build()
                .await
                .unwrap(),
        ),
        ("sqlite", sqlite),
    ] {
        for sql in lines("reads", dialect) {
            let outcome = run(&router, &Context::using("r1"), &sql.replace("?2", "1").replace("?3", "0")).await;
            failed.extend(outcome.err().map(|error| format!("{dialect}: {error}: {sql}")));
        }
    }
    assert!(failed.is_empty(), "{}", failed.join("\n"));
}

fn builtins(dialect: &str) -> Vec<String> {
    let list = std::fs::read_to_string(root().join(format!("host/src/statement/builtins/{dialect}.txt"))).unwrap();
    list.lines().filter(|line| !line.starts_with('#')).flat_map(str::split_whitespace).map(str::to_owned).collect()
}

/// Calls every overload with made-up arguments. Many reject those, but none may reject the standby.
#[tokio::test]
async fn no_listed_postgres_function_is_refused_by_a_standby() {
    let cluster = Cluster::shared(Engine::Postgres);
    let router = cluster.builder(&cluster.database(SCHEMA)).build().await.unwrap();
    let standby = Context::using("r1");
    let overloads = "select proname, format('select pg_catalog.%I(%s)', proname, (select string_agg(case
            when t::regtype::text ~ '^any.*array|\"any\"' then 'array[1]' when t::regtype::text ~ '^any' then '1'
            when t = 'regclass'::regtype then '''orders''' when t = 'pg_lsn'::regtype then '''0/1000000''::pg_lsn'
            when t::regtype::text ~ '^(time|date)' then 'now()::' || t::regtype
            when t::regtype::text ~ '\\[' then '''{}''::' || t::regtype else '''0''::' || t::regtype end, ', ') from unnest(proargtypes) t))
        from pg_proc where pronamespace = 'pg_catalog'::regnamespace";
    let overloads = run(&router, &standby, overloads).await.unwrap().rows;
    let is_refused = async |call: &str| {
        run(&router, &standby, call)
            .await
            .is_err_and(|error| ["recovery", "read-only"].iter().any(|word| error.to_string().contains(word)))
    };
    assert!(is_refused("select pg_catalog.pg_current_wal_lsn()").await);
    let grammar = "current_time current_timestamp greatest least localtime localtimestamp trim xmlconcat xmlforest xmlelement xmlattributes";
    for name in builtins("postgres") {
        let calls: Vec<_> = overloads.iter().filter(|row| row[0] == name).map(|row| row[1].as_str().unwrap()).collect();
        assert!(!calls.is_empty() || grammar.split(' ').any(|word| word == name), "{name} is not in the catalog");
        for call in calls {
            assert!(!is_refused(call).await, "{call}");
        }
    }
}

#[tokio::test]
async fn every_listed_mariadb_and_sqlite_function_is_built_in_and_runs_read_only() {
    let (cluster, folder) = (Cluster::shared(Engine::MariaDb), TempDir::new().unwrap());
    let (mariadb, sqlite) =
        (cluster.builder(&cluster.database("")).build().await.unwrap(), shop(folder.path()).build().await.unwrap());
    let mut replica = mariadb.untyped();
    // Holds one connection, so that each unknown call does not cost a reset.
    replica.run_with(Context::using("r1"), "set @held = 1").await.unwrap();
    let lacks_vectors = cluster.primary.admin("mysql", "select version()").starts_with("8.");
    for name in builtins(if is_mysql() { "mysql" } else { "mariadb" }) {
        let mut is_built_in = false;
        for count in 0..4 {
            let outcome = replica
                .run_with(Context::using("r1"), &format!("select {name}({})", vec!["0"; count].join(", ")))
                .await;
            let error = outcome.err().map(|error| error.to_string().to_lowercase()).unwrap_or_default();
            assert!(!error.contains("read only") && !error.contains("read-only"), "{name}: {error}");
            is_built_in |= !error.contains("does not exist") || error.contains("function name parsing");
        }
        assert_eq!(is_built_in, !(lacks_vectors && name.contains("vector")), "{name}");
    }
    let known =
        run(&sqlite, &Context::using("r1"), "select name from pragma_function_list").await.unwrap().rows.concat();
    for name in builtins("sqlite").into_iter().filter(|name| !known.contains(&json!(name))) {
        run(&sqlite, &Context::using("r1"), &format!("select * from {name}('1')")).await.unwrap();
    }
}
