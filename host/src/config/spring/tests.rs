//! A file leads to the databases that Spring would use. Files beside it, and the environment, are
//! tested through the command line.

use crate::config::tests::plan;
use crate::config::{Config, Format, Plan};

/// In `text`, `@host` stands for a JDBC URL.
#[track_caller]
fn try_yaml(text: &str) -> Result<Plan, String> {
    plan(&text.replace('@', "jdbc:postgresql://"), Format::Yaml)
}

#[track_caller]
fn yaml(text: &str) -> Plan {
    try_yaml(text).unwrap_or_else(|error| panic!("{text}: {error}"))
}

/// The default first, then each other source, as `key=host` or `key=host<primary`.
#[track_caller]
fn table(text: &str) -> String {
    let plan = yaml(text);
    let mut specs = Vec::from_iter(&plan.specs);
    specs.sort_by_key(|(key, _)| plan.default.as_ref() != Some(key));
    let shown = specs.into_iter().map(|(key, spec)| {
        let primary = spec.source.replica_of.as_ref().map(|primary| format!("<{primary}")).unwrap_or_default();
        format!("{key}={}{primary}", spec.address.host.as_deref().unwrap())
    });
    shown.collect::<Vec<_>>().join(" ")
}

#[test]
fn a_document_is_read_if_its_condition_holds() {
    for (profiles, condition, holds) in [
        ("active: prod", "prod", true),
        ("active: prod", "Prod", false),
        ("active: 'eu, prod'", "[test, prod]", true),
        ("active: [eu, prod]", "'prod & !(us | test)'", true),
        ("active: [us, prod]", "'prod & !(us | test)'", false),
        ("active: '${POINTSMAN_UNSET:prod}'", "'test,prod'", true),
        ("active: ''", "default", true),
        ("active: prod", "default", false),
        ("default: local", "local", true),
        ("include: db", "db", true),
        ("active: live, group: {live: [eu], eu: 'db,queue'}", "db", true),
    ] {
        for key in ["spring.config.activate.on-profile", "spring.profiles"] {
            let text = format!(
                "spring: {{profiles: {{{profiles}}}, datasource: {{url: '@base', username: app}}}}\n---\n\
                 {key}: {condition}\nspring.dataSource.URL: '@own'"
            );
            assert_eq!(table(&text), if holds { "default=own" } else { "default=base" }, "{text}");
            assert_eq!(yaml(&text).specs["default"].address.username.as_deref(), Some("app"));
        }
    }
    let own = "\n---\nspring.datasource.url: '@own'\nspring.profiles: ";
    assert!(try_yaml(&format!("a: 1{own}a & b | c")).unwrap_err().contains("line 4, column 18: this is not a valid"));
    let unfilled = plan(&format!("spring.profiles.active: @env@{own}prod"), Format::Yaml);
    assert!(unfilled.unwrap_err().contains("set SPRING_PROFILES_ACTIVE"));
    assert!(try_yaml("spring.profiles.active: ../x").unwrap_err().contains("cannot be the name"));
}

#[test]
fn the_last_definition_holds_and_a_list_is_replaced_whole() {
    let properties = "spring.datasource.url=jdbc:mysql://a/x\nspring.dataSource.url=jdbc:mysql://b/x\n\
        spring.datasource.url=jdbc:mysql://${db-host:wrong}/${port}${DB_NAME:x}${none}\ndbHost=old\ndbHost=c\n\
        port=${port:7}\ndb-name=wrong\nnone=";
    let address = &plan(properties, Format::Properties).unwrap().specs["default"].address;
    assert_eq!((address.host.as_deref(), address.database.as_deref()), (Some("c"), Some("7x")));
    let lists =
        "spring.datasources: [{key: a, url: '@a'}, {key: b, url: '@b'}]\n---\nspring.datasources: [{url: '@c'}]";
    assert_eq!(table(lists), "datasources0=c");
}

#[test]
fn a_pool_s_own_settings_hold_if_that_pool_is_used() {
    for (settings, host) in [
        ("hikari: {jdbc-url: '@pool'}, url: '@outer'", "pool"),
        ("url: '@outer', druid: {url: '@pool'}", "pool"),
        ("url: '@outer', hikari: {jdbc-url: }", "outer"),
        ("url: '@outer', hikari: {jdbc-url: ''}", "outer"),
        ("hikari.data-source-properties.url: '@pool'", "pool"),
        ("url: '@outer', hikari: {jdbc-url: '@pool'}, tomcat: {url: '@other'}", "pool"),
        ("url: '@outer', hikari: {jdbc-url: '@pool'}, type: com.alibaba.druid.pool.DruidDataSource", "outer"),
    ] {
        assert_eq!(table(&format!("spring.datasource: {{{settings}}}")), format!("default={host}"), "{settings}");
    }
    assert!(yaml("spring.datasource: {url: '@a', dbcp2.url: '@b'}").warnings[0].contains("say so in `type`"));
    assert!(try_yaml("spring.datasource: {url: '@a', jdbc-url: '@b'}").unwrap_err().contains("already given"));
    let spec = &yaml("jdbc: {url: '@a', uid: app, pass: secret}").specs["jdbc"];
    assert_eq!(spec.address.username.as_deref(), Some("app"));
    assert_eq!(spec.address.password.as_ref().map(|password| password.expose()), Some("secret"));
}

#[test]
fn the_default_is_the_stated_one_or_else_no_reader_and_nothing_that_is_off() {
    for (datasources, expected) in [
        ("a: {url: '@a', enabled: '${POINTSMAN_UNSET:FALSE}'}, b: {url: '@b'}", "b=b"),
        ("master: {url: '@a', enable: off, password: '${POINTSMAN_UNSET}'}, b: {url: '@b'}", "b=b"),
        ("url: '@a', dynamic: {enabled: false, primary: b, datasource: {b: {url: '@b'}}}", "default=a"),
        ("url: '@a', dynamic: {datasource: {master: {url: '@b'}}}", "master=b default=a"),
        ("dynamic: {primary: w, datasource: {a: {url: '@a'}, w_1: {url: '@b'}}}", "w_1=b a=a"),
        ("master: {url: '@a'}, b: {url: '@b', primary: true}", "b=b master=a"),
        ("default-datasource: b, targets: {a: {url: '@a'}, b: {url: '@b'}}", "b=b a=a"),
        ("primary: b, a: {url: '@a'}, b: {url: '@b'}", "b=b a=a"),
        ("slave1: {url: '@a'}, logs: {url: '@b'}, shopWrite: {url: '@c'}", "shopWrite=c logs=b slave1=a"),
        ("shop_ro: {url: '@a'}, b: {url: '@b'}", "b=b shop_ro=a"),
        ("readDataSource: {url: '@a'}, b: {url: '@b'}", "b=b readDataSource=a"),
        ("replicas: {east: {url: '@a'}}, b: {url: '@b'}", "b=b east=a"),
        ("a: {url: '@a', hikari: {read-only: true}}, b: {url: '@b'}", "b=b a=a"),
        ("a: {url: '@a', role: SLAVE}, b: {url: '@b'}", "b=b a=a"),
        ("a: {url: '@a/x?readOnly=true'}, b: {url: '@b'}", "b=b a=a"),
        (
            "readpool: {url: '@a'}, ds_master_0_slave_1: {url: '@b'}, c: {url: '@c'}",
            "c=c ds_master_0_slave_1=b readpool=a",
        ),
        ("all: [{name: slave, url: '@a'}, {name: b, url: '@b'}]", "all1=b all0=a"),
        ("default-name: b, all: [{name: a, url: '@a'}, {name: b, url: '@b'}]", "all1=b all0=a"),
        ("quartz: {url: '@a'}, shop: {url: '@b'}", "shop=b quartz=a"),
        ("ds1_11: {url: '@a'}, ds11_1: {url: '@b'}", "ds1_11=a ds11_1=b"),
        ("thread: {url: '@a'}, main: {url: '@b'}", "thread=a main=b"),
        ("read-write: {url: '@a'}, b: {url: '@b'}", "read-write=a b=b"),
    ] {
        assert_eq!(table(&format!("spring.datasource: {{{datasources}}}")), expected, "{datasources}");
    }
    let readers = try_yaml("spring.datasource: {slave1: {url: '@a'}, slave2: {url: '@b'}}");
    assert!(readers.unwrap_err().contains("say which is the `default`"));
}

#[test]
fn sharding_sphere_s_readers_are_replicas_in_each_version() {
    let sources = "r0: {url: '@r0'}, r1: {url: '@r1'}, w: {url: '@w'}";
    let spring = |rules: &str| {
        format!(
            "spring.shardingsphere: {{datasource: {{names: 'r0, r1,w', {sources}, old: {{url: '@old'}}}}, {rules}}}"
        )
    };
    for text in [
        format!(
            "sharding.jdbc: {{datasource: {{{sources}}}, config.masterslave: {{master-data-source-name: w, slave-data-source-names: 'r0,r1'}}}}"
        ),
        spring(
            "sharding: {default-data-source-name: g, master-slave-rules.g: {master-data-source-name: w, slave-data-source-names: [r0, r1]}}",
        ),
        spring(
            "rules.replica-query.data-sources.g: {primary-data-source-name: w, replica-data-source-names: 'r$->{0..1}'}",
        ),
        spring(
            "rules.readwrite-splitting.data-sources.g.props: {write-data-source-name: w, read-data-source-names: 'w,r0,r1'}",
        ),
        format!(
            "dataSources: {{{sources}}}\nrules:\n- !READWRITE_SPLITTING\n  dataSourceGroups: {{g: {{writeDataSourceName: w, readDataSourceNames: [r0, r1]}}}}"
        ),
    ] {
        assert_eq!(table(&text), "w=w r0=r0<w r1=r1<w", "{text}");
    }
    let misspelt = try_yaml(&spring("masterslave: {master-data-source-name: w, slave-data-source-names: r2}"));
    assert!(misspelt.unwrap_err().contains(r#"names "r2", which is not a datasource"#));

    let both = "rules: {sharding.tables.orders.actual-data-nodes: 'r$->{0..1}.orders', encrypt.tables.users.columns.pin.cipher-column: c}";
    let warnings = yaml(&spring(both)).warnings;
    let about = |kind: &str| warnings.iter().filter(|warning| warning.contains(kind)).collect::<Vec<_>>();
    assert!(matches!(about("sharding rules")[..], [only] if only.contains("the `shard` policy")), "{warnings:?}");
    assert!(matches!(about("encryption rules")[..], [only] if only.contains("in clear text")), "{warnings:?}");
}

#[test]
fn a_schema_beside_the_url_is_kept_with_its_precedence() {
    for (parameters, settings, path) in [
        ("", "datasource.hikari.schema: Shop", Some("\"Shop\"")),
        (
            "",
            "jpa.properties: {'[hibernate.default_schema]': '${spring.${spring.which}}'}, which: own, own: shop",
            Some("shop"),
        ),
        ("", "datasource.schema: 'classpath:schema.sql'", None),
        ("", "datasource.druid.connection-properties: 'a=1;currentSchema=shop'", Some("shop")),
        ("?currentSchema=url", "datasource.hikari.data-source-properties.currentSchema: shop", Some("url")),
        ("?currentSchema=url", "datasource.hikari.schema: '${POINTSMAN_UNSET:shop}'", Some("shop")),
        ("?currentSchema=public,shop", "jpa.properties.hibernate.default_schema: SHOP", Some("shop,public")),
    ] {
        let plan = yaml(&format!("spring: {{datasource.url: '@db/x{parameters}', {settings}}}"));
        assert_eq!(plan.specs["default"].address.settings().get("search_path").map(String::as_str), path, "{settings}");
    }
    let catalog = plan("spring.datasource: {url: 'jdbc:mysql://db/x', hikari.catalog: y}", Format::Yaml).unwrap();
    assert_eq!(catalog.specs["default"].address.database.as_deref(), Some("y"));
    let stray = yaml("spring.datasource.url: '@db/x'\napp.orders.hibernate.default_schema: shop").warnings;
    assert!(stray[0].contains("is not applied"), "{stray:?}");
}

#[test]
fn a_file_with_no_usable_source_says_what_it_has() {
    let text = "spring:\n  flyway.url: '@a'\n  data.mongodb.uri: mongodb://b\n  datasource:\n    jndi-name: java:shop\n    \
        old: {url: '@c', enabled: false}\n    new: {url: }\ndb.address: '@d/x?password=marker'";
    let error = try_yaml(text).unwrap_err();
    for cause in [
        r#""spring.flyway.url" at line 2 is only for migrations"#,
        "at line 3 is for another kind of database",
        "at line 5 names a datasource that only the application server has",
        r#"at line 6 is left out, since "spring.datasource.old.enabled" is false"#,
        "at line 7 is empty",
        r#""db.address" at line 8 is a JDBC URL"#,
    ] {
        assert!(error.contains(cause) && !error.contains("marker"), "{cause}: {error}");
    }
}

/// A stored change holds only while the digest of its source's entry stays the same.
#[test]
fn an_entry_s_digest_has_only_the_keys_that_it_has_always_had() {
    let text = "spring.datasource: {url: 'jdbc:postgresql://db/x', password: , labels.zone: a, \
        hikari: {schema: shop, minimum-idle: 20, connection-init-sqls: [a, b], max-lifetime: 900}}";
    let entry = serde_json::json!({
        "url": "jdbc:postgresql://db/x", "password": null, "labels.zone": "a", "pool.min": "10",
        "onconnect.[0]": "a", "onconnect.[1]": "b", "pool.maxlifetime": "900",
    });
    assert_eq!(
        Config::parse(text, Format::Yaml, "".as_ref()).unwrap().entries["default"],
        crate::config::digest(&entry)
    );
}
