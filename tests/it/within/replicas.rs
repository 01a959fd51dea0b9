//! Tenants on their parent's replicas, and tenants that are sent to the parent itself.

use pointsman::Transactions;

use super::*;

on_both_servers!(
    a_tenant_reads_its_own_writes_on_its_parent_s_replicas,
    a_tenant_that_is_sent_to_its_parent_keeps_its_own_settings,
    a_transaction_does_not_pass_from_one_tenant_to_another,
    state_on_a_replica_stays_with_its_tenant,
);

async fn replicated(estate: &Estate<'_>, tune: impl FnOnce(Builder) -> Builder) -> Service {
    let service = Service::of(estate.engine, tune(estate.builder(estate.main(2)).source("r1", estate.replica()))).await;
    until_ready(&service.router).await;
    service
}

/// Who answered: the member, its group, and whose table it was.
async fn answer(service: &Service, context: &Context) -> [String; 3] {
    let read = run(&service.router, context, "select name from me").await.unwrap();
    [read.route.source, read.route.group, read.rows[0][0].as_str().unwrap().to_owned()]
}

async fn a_tenant_reads_its_own_writes_on_its_parent_s_replicas(engine: Engine) {
    let cluster = Cluster::start(engine, 1);
    let estate = Estate::on(&cluster);
    let migrate = async |source: pointsman::Direct| {
        if source.key() == "dock" {
            source.untyped().run("insert into notes values (7)").await?;
        }
        Ok(())
    };
    estate.admin(&estate.creating("dock"));
    let service = replicated(&estate, |builder| builder).await;
    let (router, migrating) = (&service.router, replicated(&estate, |builder| builder.on_open(migrate)).await.router);
    let earlier = Session::new();
    service.note(&Context::new().with_session(earlier.clone()), 1).await.unwrap();
    let token = router.save_session(&earlier).await;
    cluster.catch_up();
    for name in ["acme", "bolt"] {
        assert_eq!(answer(&service, &of(name)).await, ["r1", name, name]);
    }
    assert_eq!(answer(&service, &fresh()).await, ["r1", "main", "nobody"]);

    cluster.replicas[0].pause_replay(true);
    let mut writers = Vec::new();
    for name in ["acme", "bolt"] {
        let session = Session::new();
        let writer = Context::tenant(name).with_session(session.clone());
        service.note(&writer, 1).await.unwrap();
        let restored = Context::tenant(name).with_session(Session::restore(&router.save_session(&session).await));
        for context in [&writer, &restored] {
            assert_eq!(value(router, context, "select count(*) from notes").await, 1);
        }
        assert_eq!(value(router, &of(name), "select count(*) from notes").await, 0, "others still use the replica");
        assert_eq!(
            answer(&service, &Context::new().with_session(session)).await[0],
            "main",
            "it may have written there"
        );
        writers.extend([writer, restored]);
    }
    // The replica has all that the token asks for, and not what `on_open` has done since.
    for session in [Session::restore(&token), Session::new()] {
        assert_eq!(
            value(&migrating, &Context::tenant("dock").with_session(session), "select count(*) from notes").await,
            1
        );
    }
    // The replica has not heard of this one yet.
    estate.admin(&estate.creating("cork"));
    assert_eq!(answer(&service, &of("cork")).await, ["cork", "cork", "cork"]);

    cluster.replicas[0].pause_replay(false);
    for context in writers.iter().chain([&of("cork")]) {
        eventually("it is back on the replica", || async { answer(&service, context).await[0] == "r1" }).await;
    }
    assert_eq!(value(router, &writers[0], "select count(*) from notes").await, 1);
}

async fn a_tenant_that_is_sent_to_its_parent_keeps_its_own_settings(engine: Engine) {
    let estate = Estate::new(engine);
    let service = replicated(&estate, |builder| builder.policy(Guest::puppet())).await;
    for (id, name) in (1..).zip(["acme", "bolt"]) {
        for (choice, member) in [("main", "r1"), ("=main", name), ("=r1", "r1")] {
            assert_eq!(answer(&service, &of(name).with_caller(choice)).await, [member, name, name], "{choice}");
        }
        service.note(&of(name).with_caller("main"), id).await.unwrap();
        assert_eq!(estate.notes(&estate.schema(name)), id.to_string());
        // As from a policy that has picked the replica among the members of a hint.
        assert_eq!(answer(&service, &Context::using(name).with_caller("=r1")).await, ["r1", name, name]);
        assert_eq!(kind(service.note(&of(name).with_caller("=r1"), 9).await), Kind::Forbidden);
        for stranger in [of("cork"), fresh(), Context::using("r1")] {
            assert_eq!(kind(service.who(&stranger.with_caller(name)).await), Kind::Forbidden);
        }
    }
    assert_eq!(kind(service.note(&of("ghost").with_caller("main"), 9).await), Kind::UnknownKey);
    assert_eq!(estate.notes(estate.own_schema()), "");

    service.router.policies().upload(Policy::default()).await.unwrap();
    for name in ["acme", "bolt"] {
        for hint in ["main", "r1"] {
            assert_eq!(service.who(&of(name).with_hint(hint)).await.unwrap(), name);
        }
    }
    service.router.sources().pause("acme").await.unwrap();
    let held = of("acme").with_hint("main").with_timeout(Duration::from_millis(100));
    assert_eq!(kind(service.who(&held).await), Kind::TimedOut, "its pause holds there too");
}

async fn a_transaction_does_not_pass_from_one_tenant_to_another(engine: Engine) {
    let estate = Estate::new(engine);
    for mode in [Transactions::Once, Transactions::Each] {
        let service = replicated(&estate, |builder| builder.transactions(mode)).await;
        for (begin, hint) in [("begin", "main"), ("start transaction read only", "r1")] {
            for (first, others) in [("acme", &["bolt"][..]), ("bolt", &["acme"]), ("nobody", &["acme", "bolt"])] {
                let mut untyped = service.router.untyped();
                untyped.run_with(of(first), begin).await.unwrap();
                for context in [of(first), of(first).with_hint(hint)] {
                    assert_eq!(untyped.run_with(context, "select name from me").await.unwrap().rows, [[first]]);
                }
                for context in others.iter().flat_map(|other| [of(other), of(other).with_hint(hint)]) {
                    let strayed = untyped.run_with(context, "select name from me").await;
                    assert_eq!(kind(strayed), Kind::Forbidden, "{mode:?}, {begin}, {first}");
                }
            }
        }
    }
}

/// Its position moves past the changes that it leaves out.
#[tokio::test(flavor = "multi_thread")]
async fn a_mariadb_replica_that_ignores_a_tenant_s_database_does_not_answer_for_it() {
    let cluster = Cluster::start(Engine::MariaDb, 1);
    let estate = Estate::on(&cluster);
    let filter = format!("set global replicate_wild_ignore_table = '{}.%'", estate.schema("acme"));
    cluster.replicas[0].admin("mysql", &format!("stop replica; {filter}; start replica"));
    let service = replicated(&estate, |builder| builder).await;
    service.note(&of("acme"), 1).await.unwrap();
    cluster.catch_up();
    assert_eq!(answer(&service, &fresh()).await[0], "r1");
    assert_eq!(value(&service.router, &of("acme"), "select count(*) from notes").await, 1);
}

async fn state_on_a_replica_stays_with_its_tenant(engine: Engine) {
    let estate = Estate::new(engine);
    let service = replicated(&estate, |builder| builder.source("r1", estate.replica().max_connections(3))).await;
    let mut untyped = service.router.untyped();
    let (set, get) = match engine {
        Engine::Postgres => {
            ("set app.left_over = 'acme'", "select name, current_setting('app.left_over', true) from me")
        }
        Engine::MariaDb => ("set @left_over = 'acme'", "select name, @left_over from me"),
    };
    untyped.run_with(of("acme").with_hint("r1"), set).await.unwrap();
    for (name, left) in [("bolt", Value::Null), ("nobody", Value::Null), ("acme", "acme".into())] {
        assert_eq!(untyped.run_with(of(name).with_hint("r1"), get).await.unwrap().rows, [[name.into(), left]]);
    }
}
