//! `may_change` and `may_rewrite`, and the counts of what each rule has sent where.

use pointsman::Transactions;
use sqlx::Executor;

use crate::engines::*;
use crate::support::*;

const ALL: &[&str] = &["postgres", "mysql", "sqlite", "sqlserver"];

/// What a statement may do to `log`.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Change {
    None,
    Append,
    Any,
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rule_on_a_table_s_changes_misses_none_and_spares_the_rest() {
    let cases: &[(&[&str], Change, &[&str])] = &[
        (
            ALL,
            Change::None,
            &[
                "select * from log",
                "select count(*), lower(a) from log",
                "delete from old_log",
                "drop table other",
                "commit",
                "insert into other values (1)",
            ],
        ),
        (
            &ALL[..3],
            Change::None,
            &[
                "insert into other select * from log",
                "update other set a = (select max(a) from log)",
                "delete from archive.log",
            ],
        ),
        (
            &ALL[..2],
            Change::None,
            &["select * from log for update", "set time zone 'UTC'", "show tables", "savepoint a"],
        ),
        (
            &["postgres"],
            Change::None,
            &["vacuum log", "select nextval('s')", "select tidy(a) from log", "delete from other using log"],
        ),
        (&["postgres"], Change::None, &["start transaction read only"]),
        // MariaDB would run a `truncate` in it.
        (&["mysql"], Change::Any, &["start transaction read only"]),
        (ALL, Change::Append, &["insert into log values (1)", "INSERT INTO Shop.LOG (a) select a from other"]),
        (&["postgres"], Change::Append, &["insert into log values (1) on conflict do nothing", "copy log from stdin"]),
        (
            ALL,
            Change::Any,
            &[
                "delete from log",
                "update shop.log set a = 1",
                "drop table other, log",
                "alter table log drop column a",
                "select 1; delete from log",
                "select purge()",
                "insert into other values (purge())",
                "drop schema shop",
                "begin transaction",
                "not sql at all",
                "delete from other /*",
            ],
        ),
        (
            &["postgres", "mysql"],
            Change::Any,
            &["truncate log", "call purge()", "execute prepared", "drop database shop"],
        ),
        (
            &["postgres"],
            Change::Any,
            &[
                "merge into log using other on true when matched then delete",
                "with gone as (delete from log returning *) select * from gone",
                "insert into log values (1) on conflict (a) do update set a = 2",
                "truncate other cascade",
                "drop materialized view other, log",
                "alter table other inherit log",
                "do $$ begin null; end $$",
                "explain analyze delete from log",
                "alter table other rename to log",
                "select (1).purge",
            ],
        ),
        (
            &["mysql"],
            Change::Any,
            &[
                "replace into log values (1)",
                "insert into log values (1) on duplicate key update a = 2",
                "update other join log on true set log.a = 1",
                "delete l from other, log l",
                "set @a = purge()",
                "rename table log to gone",
                "load data infile 'x' replace into table log",
            ],
        ),
        (&["sqlserver"], Change::Append, &["delete from other output deleted.* into log"]),
        (&["sqlite"], Change::Any, &["insert or replace into log values (1)"]),
        (
            &["sqlserver"],
            Change::Any,
            &[
                "exec purge",
                "select 1 exec purge",
                "update l set a = 1 from log l",
                "with c as (select * from log) delete from c",
                "truncate table log",
            ],
        ),
    ];
    let rules = json!({ "rules": [{ "may_rewrite": "shop.log", "refuse": "any" }, { "may_change": "shop.log", "refuse": "append" }] });
    for &scheme in ALL {
        let url =
            if scheme == "sqlite" { "sqlite::memory:".into() } else { format!("{scheme}://app@127.0.0.1:1/shop") };
        let builder = Router::builder().source("main", Source::new(url).lazy(true)).read_function("tidy");
        let router = builder.policy(Policy::builtin("rules").settings(rules.clone())).build().await.unwrap();
        for (_, expected, statements) in cases.iter().filter(|(schemes, ..)| schemes.contains(&scheme)) {
            for sql in *statements {
                let found = match router.explain(fresh(), sql).await.as_ref().map_err(RouteError::message) {
                    Ok(_) => Change::None,
                    Err("append") => Change::Append,
                    Err(message) => Some(Change::Any).filter(|_| message == "any").expect(message),
                };
                assert_eq!(found, *expected, "{scheme}: {sql}");
            }
        }
    }
}

on_every_engine! {
    async fn an_append_only_table_stays_so_through_every_handle(site, handle) {
        let url = site.database().await;
        let rules = json!({ "rules": [{ "may_rewrite": "audit_*", "refuse": "it is append-only" }] });
        let builder = Router::builder().source("main", &url).transactions(Transactions::Each);
        let router = builder.policy(Policy::builtin("rules").settings(rules)).build().await.unwrap();
        let db = handle(&router);
        db.execute(insert("audit_log", 1)).await.unwrap();
        let mut transaction = db.transaction().await.unwrap();
        transaction.execute(insert("audit_log", 2)).await.unwrap();
        transaction.begin().await.unwrap().execute("delete from orders").await.unwrap();
        assert_eq!(kind(transaction.execute("delete from audit_log").await), Kind::Refused);
        assert_eq!(kind(transaction.raw().await), Kind::Refused);
        transaction.commit().await.unwrap();
        run(&router, &fresh(), "begin; insert into audit_log values (3); commit").await.unwrap();

        assert_eq!(message(db.begin().await, Kind::Refused), "it is append-only", "its statements would go unseen");
        assert_eq!(kind(db.acquire().await), Kind::Refused);
        assert_eq!(kind(run(&router, &fresh(), "begin; drop table audit_log; commit").await), Kind::Refused);
        assert_eq!(site.ids(&url, "audit_log").await, [1, 2, 3]);
    }
}

#[test]
fn check_points_out_the_weaker_forms() {
    let folder = TempDir::new().unwrap();
    let warning = |rule: &str| {
        let config = format!(
            "sources.main.url = 'sqlite::memory:'\npolicy = {{ module = 'builtin:rules', settings.rules = [{{ {rule} }}] }}"
        );
        save(&folder.path().join("pointsman.toml"), config);
        let checked = cli(folder.path(), "check");
        assert_eq!(checked.status, 0, "{}", checked.err);
        checked.err
    };
    let by_access = warning("access = 'write', refuse = 'no'");
    assert_has(&by_access, "rules[0] lets `call purge()`");
    assert_has(&by_access, "write `may_change = \"*\"`");
    let by_verb = warning("table = 'log', verb = ['update', 'delete'], refuse = 'no'");
    assert_has(&by_verb, "lets `truncate`, `merge`, `call purge()`");
    assert_has(&by_verb, "write `may_rewrite = \"log\"`");
    for rule in [
        "may_change = 'log', refuse = 'no'",
        "verb = 'ddl', refuse = 'no'",
        "access = 'write', group = 'main'",
        "access = ['write', 'unknown'], refuse = 'no'",
    ] {
        assert_eq!(warning(rule), "");
    }

    let followed_by = |rules: &str| warning(&format!("verb = 'delete', refuse = 'no' }}, {{ {rules}, refuse = 'no'"));
    assert_eq!(followed_by("may_change = '*'"), "");
    assert_has(followed_by("may_change = '*', tenant = 'acme'"), "rules[0] lets");
    assert_has(followed_by("caller = 'jobs', group = 'main' }, { may_change = '*'"), "rules[0] lets");
}

#[tokio::test(flavor = "multi_thread")]
async fn queries_are_counted_by_reason_and_source_under_a_bounded_number_of_labels() {
    let folder = TempDir::new().unwrap();
    let named = |name: String| json!({ "caller": name, "group": "reports", "name": name });
    let rules =
        Vec::from_iter(std::iter::once("say \"a\"".into()).chain((0..300).map(|n| format!("rule{n}"))).map(named));
    let router =
        shop(folder.path()).policy(Policy::builtin("rules").settings(json!({ "rules": rules }))).build().await.unwrap();
    let quoting = fresh().with_caller("say \"a\"");
    for context in
        [&quoting, &quoting, &quoting, &Context::tenant("acme"), &Context::tenant("bolt"), &Context::using("main")]
    {
        who(&router, context).await.unwrap();
    }
    let counts = async || {
        let reasons = router.policies().status().await.reasons.into_iter();
        Vec::from_iter(reasons.map(|count| format!("{} {} {}", count.reason, count.source, count.queries)))
    };
    assert_eq!(counts().await, ["say \"a\" reports 3", "tenant (tenants) 2", "hint main 1"]);
    assert_has(router.metrics(), r#"pointsman_queries_by_reason_total{reason="say \"a\"",source="reports"} 3"#);

    for n in 0..300 {
        who(&router, &fresh().with_caller(format!("rule{n}"))).await.unwrap();
    }
    assert_eq!((counts().await.len(), &*counts().await[0]), (257, "(others) reports 47"));
    router.policies().configure(json!({ "rules": [named("new".into())] }), Rollout::Live).await.unwrap();
    who(&router, &fresh().with_caller("new")).await.unwrap();
    assert_eq!(counts().await, ["new reports 1"], "an old policy's reasons do not keep a new one's out");
}
