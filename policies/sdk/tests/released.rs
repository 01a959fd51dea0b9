//! A policy that uses every released item of the SDK. Add to it for each release, and change nothing in it.

use pointsman_policy::{
    Access, Choice, Dialect, FakeHost, Host, Member, Policy, Query, Target, Verb, configure, stable_hash, standard,
};

#[derive(serde::Deserialize)]
struct Released {}

impl Policy for Released {
    fn check(&self) -> Result<(), String> {
        Ok(())
    }

    fn route(&self, query: &Query, host: &dyn Host) -> Result<Choice, String> {
        let _: (String, Vec<String>, String, u64) = (host.sql(), host.tables(), host.default_key(), host.now_ms());
        let _: (Option<String>, Option<String>) = (host.attribute("k"), host.label("main", "zone"));
        let _: Vec<Member> = host.members("main");
        host.log("released");
        Ok(standard(query, host))
    }
}

pointsman_policy::export!(Released);

#[test]
fn a_policy_written_against_the_release_compiles_and_decides() {
    let member = |dialect| Member {
        key: "main".into(),
        dialect,
        primary: true,
        ready: true,
        lag_ms: Some(0_u32),
        in_flight: 0_u32,
        weight: 1_u32,
    };
    let members = [Dialect::Postgres, Dialect::Mysql, Dialect::Sqlite, Dialect::SqlServer].map(member);
    let host = (FakeHost::new().with_sql("select 1").with_table("t").with_attribute("k", "v"))
        .with_members("main", members.into())
        .with_label("main", "zone", "a")
        .with_default_key("shop")
        .with_now_ms(stable_hash(&["a"]));
    let route = |query: Query| configure::<Released>("{}").unwrap().route(&query, &host).unwrap();

    assert_eq!(route(Query::read().with_hint("r1").with_caller("a::b")), Choice::source("r1", "hint"));
    assert_eq!(route(Query::read().with_tenant("acme")), Choice::group("acme", "tenant"));
    use Verb::{Begin, Call, Ddl, Delete, Insert, Merge, Other, Select, Update};
    for verb in [Select, Insert, Update, Delete, Merge, Call, Ddl, Begin, Other] {
        assert_eq!(route(Query::write(verb)).key(), "shop");
    }
    for access in [Access::Read, Access::Write, Access::Unknown] {
        let query = Query { access, verb: Other, tenant: None, hint: Some("r1".into()), caller: None };
        assert_eq!(route(query), Choice { target: Target::Source("r1".into()), reason: "hint".into() });
    }
    assert_eq!(route(Query::read()).target, Target::Group("shop".into()));
}
