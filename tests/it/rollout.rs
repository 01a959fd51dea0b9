//! Policies change while queries flow.

use futures_util::StreamExt;
use pointsman::EventKind;

use crate::support::*;

fn to_reports() -> Policy {
    Policy::builtin("rules").settings(json!({"rules": [{"table": "events", "group": "reports"}]}))
}

async fn reason(router: &Router, context: Context) -> String {
    router.explain(context, "select 1").await.unwrap().reason
}

/// In a process of its own, so that no other test's memory is counted.
#[test]
fn five_hundred_swaps_fail_no_query_and_leave_memory_flat() {
    if !alone("five_hundred_swaps", &[]) {
        return;
    }
    let cluster = Cluster::start(Engine::Postgres, 0);
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let router = cluster.builder(&cluster.database("")).build().await.unwrap();
        let db = router.postgres();
        let load = Load::start(64, move |_, _| {
            let db = db.clone();
            async move { sqlx::query("select pg_sleep(0.005)").execute(&db).await.map(drop) }
        });
        let mut memory = Vec::new();
        for version in 0..500 {
            router.policies().upload(Guest::named(&format!("v{version}"))).await.unwrap();
            assert_eq!(reason(&router, fresh()).await, format!("v{version}"));
            memory.push(pointsman_tests::resident_bytes());
        }
        assert!(load.finish().await > 500);
        println!("memory after 100 swaps {}, after 500 {}", memory[99], memory[499]);
        assert!(memory[499] < memory[99] + (8 << 20));
    });
}

#[tokio::test]
async fn a_bad_upload_is_refused_with_its_reason_and_changes_nothing() {
    let router = Router::builder().build().await.unwrap();
    router.explain(Context::new().with_caller("rare"), "select 1").await.unwrap();
    let good = Guest::named("good");
    let other_world = include_str!("../../wit/policy.wit").replace("reason: string,", "why: string,");
    let greedy = include_str!("../../wit/policy.wit").replace("import host;", "import shell: func();");
    for (policy, cause) in [
        (Policy::bytes([]), "it is empty"),
        (Policy::bytes(&good[..good.len() / 2]), "not a valid component"),
        (Policy::bytes(&b"\0asm\x0d\0\x01\0"[..]), "does not fit the `policy` world"),
        (Policy::bytes(Guest::default().build_for(&other_world)), "does not fit the `policy` world"),
        (
            Policy::bytes(
                Guest { imports: r#"(import "$root" "shell" (func))"#, ..Guest::default() }.build_for(&greedy),
            ),
            "`shell`",
        ),
        (Policy::bytes(&b"\0asm\x01\0\0\0"[..]), "a core WebAssembly module"),
        (Policy::file(programs().join("pointsman")), "larger than the limit of 64 MiB"),
        (
            Policy::default().settings((0..125).fold(json!({}), |inner, _| json!({"a": inner}))),
            "nested more than 32 deep",
        ),
        (Policy::file("/bin/sh"), "native code"),
        (Policy::bytes(Guest { configure: LOOP, ..Guest::default() }.build()), "in `configure`"),
        (Policy::bytes(Guest::on_caller(LOOP)), "in rehearsal on recent queries"),
        (
            Policy::builtin("rules").settings(json!({"rules": [{"verb": "upsert", "group": "x"}]})),
            "rules[0]: `verb` cannot be",
        ),
    ] {
        assert_has(router.policies().upload(policy).await.unwrap_err(), cause);
        assert_eq!(reason(&router, fresh()).await, "default");
    }
    assert_eq!(router.policies().status().await.versions.len(), 1);
    // Refusing a query is an answer, and passes rehearsal.
    router
        .policies()
        .upload(Policy::builtin("rules").settings(json!({"rules": [{"refuse": "closed"}]})))
        .await
        .unwrap();
}

#[tokio::test]
async fn a_shadow_shows_its_differences_and_affects_nothing() {
    let folder = TempDir::new().unwrap();
    let router = shop(folder.path()).build().await.unwrap();
    let policies = router.policies();
    policies.roll_out(to_reports(), Rollout::Shadow).await.unwrap();
    for sql in ["select 1", "delete from events where secret = 'marker'", "select 2"] {
        assert_eq!(router.explain(fresh(), sql).await.unwrap().group, "main");
    }
    eventually("all are compared", || async { policies.status().await.shadow.unwrap().compared == 3 }).await;
    let shadow = policies.status().await.shadow.unwrap();
    let example = &shadow.examples[0];
    assert_eq!(
        (shadow.differed, &*example.sql, &*example.live, &*example.candidate),
        (1, "delete from events where secret = '?'", "group main", "group reports")
    );

    policies.promote().await.unwrap();
    assert_eq!(router.explain(fresh(), "delete from events").await.unwrap().source, "reports");
    policies.configure(json!({}), Rollout::Live).await.unwrap();
    assert_eq!(router.explain(fresh(), "delete from events").await.unwrap().source, "main");
    policies.rollback().await.unwrap();
    assert_eq!(router.explain(fresh(), "delete from events").await.unwrap().source, "reports");
    policies.rollback().await.unwrap();
    assert_has(policies.rollback().await.unwrap_err(), "no earlier version");
    assert_eq!(router.audit().await.iter().filter(|event| event.kind == EventKind::Policy).count(), 5);
}

#[tokio::test]
async fn a_canary_takes_its_share_and_is_stable_for_a_tenant_or_session() {
    let router = Router::builder().build().await.unwrap();
    router.policies().roll_out(Guest::named("canary"), Rollout::Canary(25)).await.unwrap();
    for by_tenant in [true, false] {
        let mut taken = 0;
        for number in 0..1000 {
            let session = fresh();
            let context = || {
                if by_tenant { fresh().with_tenant(format!("t{number}")) } else { session.clone() }.with_hint("main")
            };
            let first = reason(&router, context()).await;
            assert_eq!(reason(&router, context()).await, first);
            taken += i32::from(first == "canary");
        }
        assert!((180..320).contains(&taken), "{taken}");
    }
}

#[tokio::test]
async fn the_host_rolls_back_a_version_that_mostly_fails_and_no_other() {
    for rollout in [Rollout::Live, Rollout::Canary(100)] {
        let router = Router::builder().build().await.unwrap();
        let sha256 = router.policies().roll_out(Guest::on_caller("unreachable"), rollout).await.unwrap();
        let (mut events, failing) = (router.subscribe(), Context::new().with_caller("x"));
        // Half of all decisions fail, and the guard refuses the rest: that is not yet over half.
        for _ in 0..50 {
            assert!(router.explain(Context::using("nowhere"), "select 1").await.is_err());
            assert!(router.explain(failing.clone(), "select 1").await.is_err());
            tokio::task::yield_now().await;
        }
        assert_eq!(router.explain(fresh(), "select 1").await.unwrap().policy, sha256);
        for _ in 0..20 {
            let _ = router.explain(failing.clone(), "select 1").await;
        }
        assert_eq!(events.next().await.unwrap().kind, EventKind::PolicyFailed);
        assert_eq!(reason(&router, failing).await, "default");
        let retired = &router.policies().status().await.versions[1];
        assert_has(retired.note.as_ref().unwrap(), "rolled back by the host");
        assert!(retired.failures > 50, "{retired:?}");
    }
}

/// Makes this many decisions that trap, and gives the host time to act on them.
pub(crate) async fn trap(router: &Router, count: usize) {
    for _ in 0..count {
        let _ = router.explain(fresh().with_caller("x"), "select 1").await;
    }
    tokio::time::sleep(Duration::from_millis(500)).await;
}

#[tokio::test]
async fn one_caller_s_traps_do_not_roll_back_a_version_that_has_mostly_worked() {
    if !alone("one_caller_s_traps", &[]) {
        return;
    }
    log();
    let router = Router::builder().build().await.unwrap();
    router
        .policies()
        .upload(Guest { reason: "new", with_caller: "unreachable", ..Guest::default() }.build())
        .await
        .unwrap();
    trap(&router, 19).await;
    for _ in 0..300 {
        assert_eq!(reason(&router, fresh()).await, "new");
    }
    assert_has(router.metrics(), "pointsman_policy_failing 0\n");
    trap(&router, 100).await;
    assert_eq!(reason(&router, fresh()).await, "new");
    assert_has(router.metrics(), "pointsman_policy_failing 1\n");
    assert_eq!(log().matches("policy version 2 has failed most of its latest decisions").count(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_version_is_rolled_back_only_in_its_first_ten_minutes_and_a_restart_does_not_renew_them() {
    for (rollout, minutes, stays) in
        [(Rollout::Live, 9, false), (Rollout::Live, 11, true), (Rollout::Shadow, 11, false)]
    {
        let folder = TempDir::new().unwrap();
        let start = || Router::builder().state_dir(folder.path()).build();
        let router = start().await.unwrap();
        let sha256 = router.policies().roll_out(Guest::on_caller("unreachable"), rollout).await.unwrap();
        let at_ms = router.policies().status().await.versions[1].at_ms;
        router.close().await;
        let store = Router::builder().source("main", format!("sqlite:{}/state.db", folder.path().display()));
        let age =
            format!("update pointsman_state set ledger = replace(ledger, '{at_ms}', '{}')", at_ms - minutes * 60_000);
        run(&store.build().await.unwrap(), &fresh(), &age).await.unwrap();

        let router = start().await.unwrap();
        if rollout == Rollout::Shadow {
            router.policies().promote().await.unwrap();
        }
        trap(&router, 40).await;
        eventually("the host has acted", || async { (router.policies().status().await.live == sha256) == stays }).await;
        assert_has(router.metrics(), &format!("pointsman_policy_failing {}\n", u8::from(stays)));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upload_wins_until_the_watched_file_changes_and_the_status_says_which() {
    let folder = TempDir::new().unwrap();
    let (path, module) = (folder.path().join("pointsman.toml"), folder.path().join("policy.wasm"));
    save(&path, "[sources.main]\nurl = 'sqlite::memory:'\n[policy]\nmodule = 'policy.wasm'");
    save(&module, Guest::named("file 1"));
    let router = Router::from_file(&path).await.unwrap();
    let now = async |router: &Router| (reason(router, fresh()).await, router.policies().status().await.origin);
    save(&module, Guest::named("file 2"));
    eventually("the file is live", || async { now(&router).await == ("file 2".into(), "configuration") }).await;
    // Versions from the file last through a restart too.
    router.close().await;
    let router = Router::from_file(&path).await.unwrap();
    router.policies().rollback().await.unwrap();
    assert_eq!(now(&router).await, ("file 1".into(), "run-time"));
    router.policies().upload(Guest::named("upload")).await.unwrap();
    router.close().await;

    let router = Router::from_file(&path).await.unwrap();
    assert_eq!(now(&router).await, ("upload".into(), "run-time"));
    save(&module, Guest::named("file 3"));
    eventually("the file wins again", || async { now(&router).await == ("file 3".into(), "configuration") }).await;
    router.policies().rollback().await.unwrap();
    assert_eq!(now(&router).await.0, "upload");
    for (name, mode) in [(".pointsman", 0o700), (".pointsman/state.db", 0o600)] {
        assert_eq!(std::os::unix::fs::MetadataExt::mode(&folder.path().join(name).metadata().unwrap()) & 0o777, mode);
    }
}

#[tokio::test]
async fn a_store_of_format_1_opens_whole_and_a_later_format_is_refused() {
    let folder = TempDir::new().unwrap();
    let store = Router::builder()
        .source("main", format!("sqlite:{}/state.db?mode=rwc", folder.path().display()))
        .build()
        .await
        .unwrap();
    run(&store, &fresh(), include_str!("cases/state-format-1.sql")).await.unwrap();
    let open = || Router::builder().state_dir(folder.path()).build();
    let router = open().await.unwrap();
    assert_eq!(router.explain(fresh(), "delete from events").await.unwrap().source, "reports");
    assert_eq!(status(&router, "reports").pool_max, 3);
    assert_eq!((router.policies().status().await.versions.len(), router.audit().await.len()), (2, 2));

    run(&store, &fresh(), "update pointsman_state set format = 2").await.unwrap();
    assert_has(open().await.unwrap_err(), "it has format 2, and this release reads format 1");
}

#[tokio::test]
async fn with_trusted_keys_only_signed_policies_are_accepted() {
    let folder = TempDir::new().unwrap();
    let (at, key) = (|name: &str| folder.path().join(name), cli(folder.path(), "policy keygen ours.key").ok());
    cli(folder.path(), "policy keygen theirs.key").ok();
    let router = Router::builder().trusted_key(key).build().await.unwrap();
    let upload = async || router.policies().upload(Policy::file(at("p.wasm"))).await;
    save(&at("p.wasm"), Guest::named("signed"));
    assert_has(upload().await.unwrap_err(), "it has no signature");
    cli(folder.path(), "policy sign p.wasm --key theirs.key").ok();
    assert_has(upload().await.unwrap_err(), "not made for these bytes by a trusted key");
    cli(folder.path(), "policy sign p.wasm --key ours.key").ok();
    upload().await.unwrap();
    save(&at("p.wasm"), Guest::named("forged"));
    assert!(upload().await.is_err());
    assert_eq!(reason(&router, fresh()).await, "signed");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_signature_that_is_added_later_counts_at_the_next_reload() {
    let folder = TempDir::new().unwrap();
    let (path, text) = (
        folder.path().join("pointsman.toml"),
        "[sources.main]\nurl = 'sqlite::memory:'\n[policy]\nmodule = 'p.wasm'\n",
    );
    save(&folder.path().join("p.wasm"), Guest::named("signed"));
    save(&path, text);
    let router = Router::from_file(&path).await.unwrap();
    save(&path, format!("{text}trusted_keys = ['{}']", cli(folder.path(), "policy keygen key").ok().trim()));
    assert_has(router.reload().await.unwrap_err(), "no signature");
    cli(folder.path(), "policy sign p.wasm --key key").ok();
    router.reload().await.unwrap();
}

#[tokio::test]
async fn a_policy_edited_while_the_host_was_down_can_still_be_rolled_back_by_it() {
    let folder = TempDir::new().unwrap();
    let start = |policy| {
        Router::builder().state_dir(folder.path()).policy(policy).on_failure(pointsman::OnFailure::Previous).build()
    };
    start(Guest::named("configured")).await.unwrap().policies().upload(Guest::named("uploaded")).await.unwrap();
    let router = start(Guest::on_caller("unreachable")).await.unwrap();
    assert_eq!(reason(&router, fresh().with_caller("x")).await, "uploaded");
}
