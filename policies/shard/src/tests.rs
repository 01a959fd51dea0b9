use pointsman_policy::{FakeHost, Policy, Query, Verb, configure, stable_hash};

use super::Shard;

fn shard(method: &str) -> Shard {
    configure(&format!(r#"{{"attribute": "customer", "tables": ["orders"], {method}}}"#)).unwrap()
}

fn hashed(count: usize) -> Shard {
    shard(&format!(r#""hash": {:?}"#, (0..count).map(|n| format!("s{n}")).collect::<Vec<_>>()))
}

fn place(policy: &Shard, customer: &str) -> Result<String, String> {
    let host = FakeHost::new().with_table("public.orders").with_attribute("customer", customer);
    policy.route(&Query::read(), &host).map(|choice| choice.key().to_owned())
}

/// Users' rows live where these say. They were worked out by a separate program, from the docs.
#[test]
fn the_hash_never_changes() {
    for (value, score_of_s0, expected) in [
        ("", 0x8a178abbd210855b, "s0"),
        ("1", 0xdfd76f1541317656, "s0"),
        ("2", 0xe3c9dd0aa5304126, "s0"),
        ("42", 0x19d5011d209a147d, "s2"),
        ("1000000", 0x64599c64ce8818c2, "s3"),
        ("acme", 0x314ce28187d7a49a, "s3"),
        ("Büro", 0xb090208eabf94ac3, "s1"),
        ("6ba7b810-9dad-11d1-80b4-00c04fd430c8", 0x257963d9913e7b42, "s3"),
    ] {
        assert_eq!(stable_hash(&["s0", value]), score_of_s0);
        assert_eq!(place(&hashed(4), value).unwrap(), expected);
    }
}

#[test]
fn an_nth_shard_takes_an_nth_of_the_keys_and_nothing_else_moves() {
    for count in [2, 3, 5, 10] {
        let (before, after) = (hashed(count - 1), hashed(count));
        let mut moved = 0_usize;
        for customer in (0..20_000).map(|n| n.to_string()) {
            let now = place(&after, &customer).unwrap();
            if now != place(&before, &customer).unwrap() {
                assert_eq!(now, format!("s{}", count - 1));
                moved += 1;
            }
        }
        assert!(moved.abs_diff(20_000 / count) < 2_000 / count, "{moved} of 20,000 for {count}");
    }
}

#[test]
fn ranges_and_lists_place_their_values() {
    let policy =
        shard(r#""ranges": [{"below": 100, "group": "a"}, {"below": 200, "group": "b"}], "list": {"7": "vip"}"#);
    assert_eq!(["-1", "99", "100", "7"].map(|value| place(&policy, value).unwrap()), ["a", "a", "b", "vip"]);
    assert!(place(&policy, "200").unwrap_err().contains("past the last range"));
    assert!(place(&policy, "x").unwrap_err().contains("whole number"));
}

#[test]
fn a_sharded_table_without_its_key_is_refused() {
    let policy = hashed(2);
    let orders = FakeHost::new().with_table("orders");
    assert!(policy.route(&Query::read(), &orders).unwrap_err().contains("orders is sharded"));
    assert!(policy.route(&Query::read().with_hint("main"), &orders).is_err());
    assert_eq!(policy.route(&Query::read().with_hint("s1"), &orders).unwrap().key(), "s1");
    assert_eq!(policy.route(&Query::read(), &FakeHost::new().with_table("countries")).unwrap().key(), "main");

    let unread = FakeHost::new().with_sql("do $$ begin delete from Orders; end $$");
    assert!(policy.route(&Query::write(Verb::Call), &unread).is_err());
    let half_read = FakeHost::new().with_table("countries").with_sql("flush table countries, orders");
    assert!(policy.route(&Query::write(Verb::Other), &half_read).is_err());
}

#[test]
fn a_call_with_a_key_goes_to_its_shard_whatever_its_arguments_read() {
    let host = FakeHost::new().with_table("countries").with_attribute("customer", "1");
    assert_eq!(hashed(1).route(&Query::write(Verb::Call), &host).unwrap().key(), "s0");
}

#[test]
fn where_every_table_is_sharded_a_statement_that_hides_its_tables_needs_the_key() {
    let policy: Shard = configure(r#"{"attribute": "customer", "list": {"1": "a", "2": "b"}}"#).unwrap();
    let (call, host) = (Query::write(Verb::Call), FakeHost::new().with_sql("call place_order()"));
    assert!(policy.route(&call, &host).unwrap_err().contains("this statement needs `customer`"));
    assert_eq!(policy.route(&Query::read(), &FakeHost::new().with_sql("select 1")).unwrap().key(), "main");
    let keyed = host.with_attribute("customer", "1");
    assert_eq!(policy.route(&call, &keyed).unwrap().key(), "a");
    assert!(policy.route(&call.with_hint("b"), &keyed).unwrap_err().contains("lives on a"));
}

#[test]
fn a_transaction_needs_a_key_or_a_hint() {
    let (policy, begin) = (hashed(2), Query::write(Verb::Begin));
    assert!(policy.route(&begin, &FakeHost::new()).unwrap_err().contains("a transaction needs `customer`"));
    for hint in ["main", "s1"] {
        assert_eq!(policy.route(&Query::write(Verb::Begin).with_hint(hint), &FakeHost::new()).unwrap().key(), hint);
    }
    let keyed = FakeHost::new().with_attribute("customer", "42");
    assert_eq!(policy.route(&begin, &keyed).unwrap().key(), place(&policy, "42").unwrap());
}

#[test]
fn a_keyless_transaction_that_is_allowed_still_cannot_land_on_a_shard() {
    let (policy, begin) = (shard(r#""hash": ["s0"], "keyless_transactions": true"#), Query::write(Verb::Begin));
    assert_eq!(policy.route(&begin, &FakeHost::new()).unwrap().key(), "main");
    assert!(policy.route(&begin, &FakeHost::new().with_default_key("s0")).is_err());
}

#[test]
fn a_hint_cannot_move_a_key_to_another_shard() {
    let policy = shard(r#""list": {"1": "a", "2": "b"}"#);
    let host = FakeHost::new().with_table("orders").with_attribute("customer", "1");
    assert!(policy.route(&Query::write(Verb::Insert).with_hint("b"), &host).unwrap_err().contains("lives on a"));
}

#[test]
fn ranges_out_of_order_are_refused() {
    let settings = r#"{"attribute": "c", "ranges": [{"below": 5, "group": "a"}, {"below": 5, "group": "b"}]}"#;
    assert_eq!(configure::<Shard>(settings).err().unwrap(), "ranges[1]: `below` must be above 5");
}

#[test]
fn a_table_that_is_everywhere_follows_the_key_or_the_transaction() {
    for tables in [r#"["orders"]"#, "[]"] {
        let settings =
            r#"{"attribute": "customer", "everywhere": ["countries"], "list": {"7": "s1"}, "tables": TABLES}"#;
        let policy: Shard = configure(&settings.replace("TABLES", tables)).unwrap();
        let host = || FakeHost::new().with_table("public.countries");
        let route = |query: Query, host: FakeHost| policy.route(&query, &host).map(|choice| choice.key().to_owned());
        for query in [Query::read, || Query::write(Verb::Insert)] {
            assert_eq!(route(query(), host().with_attribute("customer", "7")).unwrap(), "s1");
            assert_eq!(route(query(), host().with_transaction("s1")).unwrap(), "s1");
            assert!(
                route(query(), host().with_table("orders").with_transaction("s1")).unwrap_err().contains("sharded")
            );
        }
        assert_eq!(route(Query::read(), host()).unwrap(), "main");
        assert!(route(Query::write(Verb::Insert), host()).unwrap_err().contains("every shard has public.countries"));
        assert_eq!(route(Query::write(Verb::Insert).with_hint("s1"), host()).unwrap(), "s1");
    }
    let both = r#"{"attribute": "customer", "tables": ["t"], "everywhere": ["T"], "hash": ["s0"]}"#;
    assert!(configure::<Shard>(both).err().unwrap().contains("everywhere[0]"));
}

#[test]
fn a_column_and_an_attribute_have_to_agree_and_each_sharded_table_needs_a_key() {
    let settings = r#"{"attribute": "customer", "column": "customer_id", "everywhere": ["countries"], "list": {"7": "a", "8": "a", "700": "b"}}"#;
    let policy = configure::<Shard>(settings).unwrap();
    let route = |host: &FakeHost| policy.route(&Query::read(), host).map(|choice| choice.key().to_owned());
    let orders =
        FakeHost::new().with_table("countries").with_table("orders").with_values("orders", "customer_id", &["7", "8"]);
    assert_eq!(route(&orders).unwrap(), "a");
    assert_eq!(route(&orders.clone().with_attribute("customer", "8")).unwrap(), "a");
    assert!(
        route(&orders.clone().with_attribute("customer", "700")).unwrap_err().contains("the context's `customer` on b")
    );

    let joined = orders.with_table("lines");
    assert!(route(&joined).unwrap_err().contains("put `customer` in the context"));
    assert_eq!(route(&joined.clone().with_attribute("customer", "7")).unwrap(), "a");
    assert!(
        route(&joined.with_known_values("lines", "customer_id", &["700"], false)).unwrap_err().contains("two shards")
    );
}
