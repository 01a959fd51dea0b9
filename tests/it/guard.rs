//! What the host enforces, whatever a policy answers.

use pointsman::{Access, UnknownKey};
use sqlx::Executor;

use crate::support::*;

#[tokio::test]
async fn a_tenant_reaches_only_its_own_source_and_those_that_nobody_owns() {
    let folder = TempDir::new().unwrap();
    let router = shop(folder.path()).unknown_key(UnknownKey::Default).build().await.unwrap();
    for (context, expected) in [
        (Context::tenant("acme"), Ok("acme")),
        (Context::using("acme"), Ok("acme")),
        (Context::tenant("acme").with_hint("reports"), Ok("reports")),
        (Context::using("nowhere"), Ok("main")),
        (Context::tenant("acme").with_hint("bolt"), Err(Kind::Forbidden)),
        (Context::tenant("main"), Err(Kind::Forbidden)),
        (Context::tenant("r1"), Err(Kind::Forbidden)),
        (Context::tenant("ACME"), Err(Kind::UnknownKey)),
        (Context::tenant(""), Err(Kind::UnknownKey)),
        (Context::tenant("acme").with_hint("nowhere"), Err(Kind::UnknownKey)),
    ] {
        let found = who(&router, &context).await.map_err(|error| RouteError::of(&error).unwrap().kind());
        assert_eq!(found, expected.map(str::to_owned), "{context:?}");
    }
}

#[tokio::test]
async fn an_unknown_key_suggests_the_nearest() {
    let folder = TempDir::new().unwrap();
    let router = shop(folder.path()).build().await.unwrap();
    assert_has(
        who(&router, &Context::using("reprots")).await.unwrap_err(),
        r#"unknown-key: no source is called "reprots"; did you mean "reports"?"#,
    );
}

on_both_servers!(a_replica_is_read_only_even_on_a_writable_server);
async fn a_replica_is_read_only_even_on_a_writable_server(engine: Engine) {
    let cluster = Cluster::shared(engine);
    let database = cluster.database(match engine {
        Engine::Postgres => {
            "create table t (n int); create procedure sneak() language sql as 'insert into t values (1)'"
        }
        Engine::MariaDb => "create table t (n int); create procedure sneak() insert into t values (1)",
    });
    let url = cluster.primary.url(&database);
    let router = Router::builder()
        .source("main", &url)
        .source("r1", Source::new(&url).replica_of("main").max_connections(1))
        .build()
        .await
        .unwrap();
    let replica = Context::using("r1");
    assert_eq!(kind(run(&router, &replica, "insert into t values (1)").await), Kind::Forbidden);
    assert_eq!(kind(run(&router, &replica, "begin").await), Kind::Forbidden);
    // One caller turns the second guard off for its own connection, and the next still has it.
    run(
        &router,
        &replica,
        if engine == Engine::Postgres {
            "set default_transaction_read_only = off"
        } else {
            "set session transaction read write"
        },
    )
    .await
    .unwrap();
    assert_has(
        run(&router, &replica, "call sneak()").await.unwrap_err().to_string().to_lowercase().replace('-', " "),
        "read only",
    );
    assert_eq!(cluster.primary.admin(&database, "select count(*) from t"), "0");
}

#[tokio::test]
async fn a_transaction_stays_where_it_began() {
    let folder = TempDir::new().unwrap();
    let router = shop(folder.path()).build().await.unwrap();
    let mut transaction = router.sqlite().with(Context::tenant("acme")).begin().await.unwrap();
    Context::tenant("bolt").scope(transaction.execute("update me set name = 'written'")).await.unwrap();
    transaction.commit().await.unwrap();
    assert_eq!(who(&router, &Context::tenant("acme")).await.unwrap(), "written");
    assert_eq!(who(&router, &Context::tenant("bolt")).await.unwrap(), "bolt");
}

/// Any answer, on any table, in any context. The rules are restated here as the design has them.
#[tokio::test]
async fn no_answer_of_a_policy_breaks_a_rule() {
    const KEYS: [&str; 7] = ["a", "b", "c", "d", "e", "f", "missing"];
    let mut random = fastrand::Rng::with_seed(2);
    let (mut allowed, mut refused) = (0, 0);
    for _ in 0..40 {
        let mut builder = Router::builder().policy(Guest::puppet()).default_source("a");
        builder = builder.unknown_key(if random.bool() { UnknownKey::Default } else { UnknownKey::Error });
        // Each key's primary, and that primary's tenant.
        let mut table = std::collections::BTreeMap::new();
        for (index, key) in KEYS[..6].iter().copied().enumerate() {
            let source = Source::new("sqlite::memory:").lazy(true);
            let (primary, tenant) = if index >= 3 && random.bool() {
                table[KEYS[random.usize(..3)]]
            } else {
                (key, random.bool().then_some(key))
            };
            builder = builder.source(
                key,
                if primary != key {
                    source.replica_of(primary)
                } else {
                    tenant.into_iter().fold(source, Source::tenant)
                },
            );
            table.insert(key, (primary, tenant));
        }
        let router = builder.build().await.unwrap();
        for _ in 0..250 {
            let mut maybe_key = || random.choice(KEYS).filter(|_| random.bool());
            let (tenant, hint) = (maybe_key(), maybe_key());
            let answer = format!("{}{}", random.choice(["", "="]).unwrap(), random.choice(KEYS).unwrap());
            let context = hint
                .iter()
                .fold(tenant.iter().fold(fresh().with_caller(&answer), Context::with_tenant), Context::with_hint);
            let sql = random.choice(["select 1", "delete from t", "select f()", "begin"]).unwrap();
            let Ok(route) = router.explain(context, sql).await else {
                refused += 1;
                continue;
            };
            allowed += 1;
            let (primary, owner) = table[&*route.source];
            let case = format!("{tenant:?} {hint:?} {answer} {sql} -> {route:?} in {table:?}");
            assert!(route.access != Access::Write || primary == route.source, "{case}");
            assert!(
                owner.is_none()
                    || tenant == owner
                    || (tenant.is_none()
                        && hint.is_some_and(|hint| table.get(hint).is_some_and(|named| named.0 == primary))),
                "{case}"
            );
            assert!(tenant.is_none() || !answer.ends_with("missing"), "{case}");
            assert!(tenant.and_then(|name| table.get(name)).is_none_or(|named| named.1 == tenant), "{case}");
            assert!(answer.strip_prefix('=').is_none_or(|key| key == route.source || key == "missing"), "{case}");
        }
    }
    assert!(allowed > 2000 && refused > 2000, "{allowed} allowed, {refused} refused");
}

#[tokio::test]
async fn an_untyped_handle_s_held_connection_serves_only_what_is_routed_to_it() {
    let folder = TempDir::new().unwrap();
    let router = shop(folder.path()).build().await.unwrap();
    let mut db = router.untyped();
    db.run_with(Context::tenant("acme"), "create temp table scratch (n)").await.unwrap();
    let slow = "with recursive n(i) as (select 1 union all select i + 1 from n where i < 100000) select max(i) from n";
    assert!(futures_util::FutureExt::now_or_never(db.run_with(Context::tenant("acme"), slow)).is_none());
    assert_eq!(db.run("delete from me").await.unwrap().route.source, "main");

    // A write on it counts for the session that made it.
    let writer = fresh();
    db.run_with(fresh(), "create temp table scratch (n)").await.unwrap();
    db.run_with(writer.clone(), "delete from me").await.unwrap();
    assert_eq!(router.explain(writer, "select 1").await.unwrap().source, "main");
}
