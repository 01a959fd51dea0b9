use std::time::Duration;

use pointsman_policy::{Choice, FakeHost, Policy, Query, Verb, configure};

use super::Rules;

fn rule(fields: &str) -> Rules {
    configure(&format!(r#"{{"rules": [{{{fields}, "group": "hit"}}]}}"#)).unwrap()
}

fn hits(rules: &Rules, query: &Query, host: &FakeHost) -> bool {
    rules.route(query, host).unwrap().key() == "hit"
}

#[test]
fn a_caller_matches_at_path_boundaries_only() {
    let by = |pattern: &str, caller| {
        hits(&rule(&format!(r#""caller": "{pattern}""#)), &Query::read().with_caller(caller), &FakeHost::new())
    };
    assert!(by("shop::reports", "shop::reports::monthly"));
    assert!(by("shop::reports", "shop::reports"));
    assert!(!by("shop::reports", "shop::reports_admin::purge"));
    assert!(by("*::Ledger", "shop::money::Ledger::post"));
    assert!(!by("*::Ledger", "shop::money::LedgerView::show"));
}

#[test]
fn a_table_matches_whatever_its_schema_and_case() {
    let rules = rule(r#""table": ["audit_*", "events"]"#);
    let on = |table| hits(&rules, &Query::read(), &FakeHost::new().with_table("orders").with_table(table));
    assert!(on("audit_log") && on("public.events") && on("Events"));
    assert!(!on("old_events"));
}

#[test]
fn every_condition_must_hold() {
    let rules =
        rule(r#""verb": "delete", "access": "write", "tenant": "a*", "attribute": {"tier": 2}, "sql": "^delete.*old""#);
    let (query, host) = (
        Query::write(Verb::Delete).with_tenant("acme"),
        FakeHost::new().with_attribute("tier", "2").with_sql("DELETE\nfrom old"),
    );
    assert!(hits(&rules, &query, &host));
    assert!(!hits(&rules, &Query::write(Verb::Update).with_tenant("acme"), &host));
    assert!(!hits(&rules, &query.clone().with_tenant("bolt"), &host));
    assert!(!hits(&rules, &query, &host.clone().with_attribute("tier", "3")));
    assert!(!hits(&rules, &query, &host.with_sql("delete from new")));
}

#[test]
fn a_statement_too_long_to_search_is_refused_unless_another_condition_spares_it() {
    let host = FakeHost::new().with_sql(&"x".repeat(600 << 10));
    let route = |second: &str| {
        let settings = format!(r#"{{"rules": [{{"sql": "a", "group": "a"}}, {{"sql": "b", {second} "group": "b"}}]}}"#);
        configure::<Rules>(&settings).unwrap().route(&Query::write(Verb::Insert), &host)
    };
    assert!(route("").unwrap_err().starts_with("rules[1]: the statement is too long"));
    assert_eq!(route(r#""verb": "ddl","#).unwrap().key(), "main");
}

#[test]
fn a_pattern_knows_words_spaces_and_letters_beyond_ascii() {
    let rules = rule(r#""sql": "\\bfrom\\s+büros\\b""#);
    let on = |sql| hits(&rules, &Query::read(), &FakeHost::new().with_sql(sql));
    assert!(on("select * FROM\n  Büros"));
    assert!(!on("select * from bürostuhl"));
}

#[test]
fn the_first_rule_wins_and_may_refuse() {
    let rules: Rules =
        configure(r#"{"rules": [{"verb": "ddl", "refuse": "frozen"}, {"source": "x", "name": "rest"}]}"#).unwrap();
    assert_eq!(rules.route(&Query::write(Verb::Ddl), &FakeHost::new()), Err("frozen".into()));
    assert_eq!(rules.route(&Query::read(), &FakeHost::new()), Ok(pointsman_policy::Choice::source("x", "rest")));
}

#[test]
fn a_split_gives_its_share() {
    let rules = rule(r#""percent": 12.5"#);
    assert_eq!((0..10_000).filter(|_| hits(&rules, &Query::read(), &FakeHost::new())).count(), 1250);
}

#[test]
fn raising_a_split_by_tenant_only_adds_tenants() {
    let moved = |percent: u32| {
        let rules = rule(&format!(r#""percent": {percent}, "split_by": "tenant""#));
        (0..2000)
            .filter(|n| hits(&rules, &Query::read().with_tenant(&format!("t{n}")), &FakeHost::new()))
            .collect::<Vec<_>>()
    };
    let (few, more) = (moved(10), moved(30));
    assert!((160..240).contains(&few.len()) && (540..660).contains(&more.len()));
    assert!(few.iter().all(|tenant| more.contains(tenant)));
}

#[test]
fn a_fault_in_the_settings_points_at_its_rule() {
    for (second, expected) in [
        (r#"{"tabel": "x", "group": "a"}"#, "rules[1].tabel: unknown field `tabel`"),
        (r#"{"verb": "upsert", "group": "a", "name": "n"}"#, "rules[1] (n): `verb` cannot be \"upsert\""),
        (r#"{"sql": "(", "group": "a"}"#, "rules[1].sql: this is not a regular expression"),
        (r#"{"group": "a", "source": "b"}"#, "rules[1]: give exactly one of"),
        (r#"{"percent": 101, "group": "a"}"#, "rules[1]: `percent` must be"),
    ] {
        let error = configure::<Rules>(&format!(r#"{{"rules": [{{"group": "a"}}, {second}]}}"#)).err().unwrap();
        assert!(error.starts_with(expected), "{error}");
    }
}

#[test]
fn a_transaction_stays_on_its_side_of_a_split() {
    let side = |percent: u8, group: &str| {
        let (rules, host) = (rule(&format!(r#""percent": {percent}"#)), FakeHost::new().with_transaction(group));
        (0..100).filter(|_| hits(&rules, &Query::write(Verb::Update), &host)).count()
    };
    assert_eq!([side(10, "hit"), side(90, "main")], [100, 0]);
    // These are no splits, so a transaction that is elsewhere cannot override them.
    assert_eq!([side(0, "hit"), side(100, "main")], [0, 100]);
}

#[test]
fn a_map_gives_the_group_and_with_no_entry_the_rule_does_not_hold() {
    let settings = r#"{"rules": [{"map": "homes", "by": "tenant", "prefer": {"zone": ["a", 2]}, "max_lag": "1M", "timeout": "500ms"}]}"#;
    let rules = configure::<Rules>(settings).unwrap();
    let host = FakeHost::new().with_entry("homes", "acme", "s1");
    assert_eq!(rules.route(&Query::read().with_tenant("bolt"), &host).unwrap().reason, "tenant");
    assert_eq!(rules.route(&Query::read(), &host).unwrap().reason, "default");
    assert_eq!((host.preferred(), host.allowed_lag(), host.time_limit()), (vec![], None, None));

    assert_eq!(rules.route(&Query::read().with_tenant("acme"), &host), Ok(Choice::group("s1", "rules[0]")));
    assert_eq!(host.preferred(), [("zone".into(), "a".into()), ("zone".into(), "2".into())]);
    assert_eq!(
        (host.allowed_lag(), host.time_limit()),
        (Some(Duration::from_secs(60)), Some(Duration::from_millis(500)))
    );
}

#[test]
fn keys_that_do_not_go_together_are_refused() {
    for (fields, fault) in [
        (r#""map": "m""#, "`map` goes with `by`"),
        (r#""map": "m", "by": "tenant", "group": "a""#, "exactly one"),
        (r#""source": "a", "max_lag": "1s""#, "go with `group` or `map`"),
        (r#""group": "a", "timeout": 500"#, "rules[0].timeout: expected a time with its unit"),
        (r#""group": "a", "timeout": "0s""#, "at least 1ms"),
        (r#""group": "a", "may_change": "t""#, "go with `refuse`"),
    ] {
        let error = configure::<Rules>(&format!(r#"{{"rules": [{{{fields}}}]}}"#)).err().unwrap();
        assert!(error.contains(fault), "{error}");
    }
}
