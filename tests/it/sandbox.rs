//! Whatever a policy does, it costs only its own query.

use pointsman::OnFailure;

use crate::support::*;

const WASI: &str = r#"
    (import "wasi_snapshot_preview1" "fd_write" (func $fd_write (param i32 i32 i32 i32) (result i32)))
    (import "wasi_snapshot_preview1" "path_open" (func $path_open (param i32 i32 i32 i32 i32 i64 i64 i32 i32) (result i32)))
    (import "wasi_snapshot_preview1" "poll_oneoff" (func $poll (param i32 i32 i32 i32) (result i32)))
    (import "wasi_snapshot_preview1" "environ_sizes_get" (func $environ (param i32 i32) (result i32)))
    (import "wasi_snapshot_preview1" "clock_time_get" (func $clock (param i32 i64 i32) (result i32)))
    (import "wasi_snapshot_preview1" "random_get" (func $random (param i32 i32) (result i32)))
    (import "wasi_snapshot_preview1" "proc_exit" (func $exit (param i32)))"#;

fn with_wasi(code: &str, reason: &str) -> Vec<u8> {
    Guest { imports: WASI, with_caller: code, reason, ..Guest::default() }.build()
}

async fn ask(router: &Router, is_hostile: bool) -> Result<pointsman::Route, RouteError> {
    router.explain(if is_hostile { Context::new().with_caller("x") } else { Context::new() }, "select 1").await
}

#[tokio::test]
async fn each_kind_of_failure_costs_one_query() {
    let item = |items, with_caller| Guest { items, with_caller, ..Guest::default() }.build();
    let sleep = "(i64.store (i32.const 2072) (i64.const 60000000000)) (i32.store (i32.const 2064) (i32.const 1))
        (drop (call $poll (i32.const 2048) (i32.const 3072) (i32.const 1) (i32.const 4000)))";
    let huge = "(drop (memory.grow (i32.const 500))) (return (call $group (i32.const 0) (i32.const 30000000)))";
    // With no loop and no call of its own, no tick can stop it.
    let logs = r#"(import "pointsman:policy/host@1.0.0" "log" (func $log (param i32 i32)))"#;
    let unrolled =
        format!("(drop (memory.grow (i32.const 64))) {}", "(call $log (i32.const 0) (i32.const 4000000))".repeat(500));
    for (guest, cause) in [
        (Guest::on_caller(LOOP), "CPU limit of 10ms"),
        (Guest::on_caller("unreachable"), "panicked or aborted"),
        (item("(func $deeper (call $deeper))", "(call $deeper)"), "out of stack"),
        (Guest::on_caller("(drop (memory.grow (i32.const 2000)))"), "memory limit of 64 MiB"),
        (Guest::on_caller("(loop $more (drop (memory.grow (i32.const 100))) (br $more))"), "memory limit"),
        (item("(table $t 0 funcref)", "(drop (table.grow $t (ref.null func) (i32.const 100000000)))"), "memory limit"),
        (
            item(
                "(memory $other 1)",
                "(drop (memory.grow (i32.const 600))) (drop (memory.grow $other (i32.const 600)))",
            ),
            "memory limit",
        ),
        (
            Guest::on_caller(
                "(i32.store8 (i32.const 200) (i32.const 255)) (return (call $group (i32.const 200) (i32.const 1)))",
            ),
            "utf-8",
        ),
        (Guest::on_caller("(return (call $group (i32.const 0) (i32.const 999999999)))"), "in `route`"),
        (Guest::on_caller(huge), "in `route`"),
        (Guest { imports: logs, with_caller: &unrolled, ..Guest::default() }.build(), "CPU limit"),
        (with_wasi(sleep, ""), "tried to sleep"),
        (with_wasi("(call $exit (i32.const 3))", ""), "exited"),
    ] {
        let router = Router::builder().policy(guest).build().await.unwrap();
        for _ in 0..3 {
            let error = ask(&router, true).await.unwrap_err();
            assert_eq!(error.kind(), Kind::PolicyFailed, "{error}");
            assert_has(&error, cause);
            assert_eq!(ask(&router, false).await.unwrap().source, "main");
        }
    }
}

/// No loop or function starts on the way back up, and each of these would take half a second.
#[tokio::test]
async fn code_that_runs_as_a_recursion_unwinds_is_stopped_too() {
    let work = "(f64.sqrt)".repeat(9_000);
    let slow = format!("(f64.load (i32.const 2048)) {work} (global.set $sum)");
    let direct = "(call $down (i32.sub (local.get 0) (i32.const 1)))";
    let indirect = "(call_indirect (param i32) (i32.sub (local.get 0) (i32.const 1)) (i32.const 0))";
    for (call, tail) in [
        (direct, slow.clone()),
        (indirect, slow.clone()),
        (direct, format!("(if (local.get 0) (then {slow}) (else (loop)))")),
        (direct, format!("(if (i32.eqz (local.get 0)) (then (loop)) (else {slow}))")),
        (direct, format!("(block (br_if 0 (local.get 0)) (loop)) {slow}")),
        (direct, format!("(block (block (br_table 0 1 (local.get 0))) (loop)) {slow}")),
    ] {
        let items = format!(
            "(global $sum (mut f64) (f64.const 0)) (table funcref (elem $down))
             (func $down (param i32) (if (local.get 0) (then {call})) {tail})"
        );
        let with_caller = "(f64.store (i32.const 2048) (f64.const 1234.5)) (call $down (i32.const 8000))";
        let router = Router::builder().policy(Guest { items: &items, with_caller, ..Guest::default() }.build());
        assert_has(ask(&router.build().await.unwrap(), true).await.unwrap_err(), "CPU limit");
    }
}

#[tokio::test]
async fn a_policy_that_loops_before_its_first_query_is_refused() {
    let start = format!("(func $start {LOOP}) (start $start)");
    for (guest, when) in [
        (Guest { items: &start, ..Guest::default() }, "while starting"),
        (Guest { configure: LOOP, ..Guest::default() }, "in `configure`"),
    ] {
        assert_has(
            Router::builder().policy(guest.build()).build().await.unwrap_err(),
            &format!("failed {when}: it ran past its CPU limit"),
        );
    }
}

#[tokio::test]
async fn there_are_clocks_and_randomness_but_no_files_or_environment() {
    let checks = "
        (if (i32.eqz (call $path_open (i32.const 3) (i32.const 0) (i32.const 64) (i32.const 4) (i32.const 0) (i64.const 2) (i64.const 0) (i32.const 0) (i32.const 2048))) (then unreachable))
        (drop (call $environ (i32.const 2048) (i32.const 2052)))
        (if (i32.load (i32.const 2048)) (then unreachable))
        (drop (call $clock (i32.const 0) (i64.const 1) (i32.const 2056)))
        (if (i64.lt_u (i64.load (i32.const 2056)) (i64.const 1700000000000000000)) (then unreachable))
        (drop (call $random (i32.const 2064) (i32.const 8)))
        (if (i64.eqz (i64.load (i32.const 2064))) (then unreachable))";
    let router = Router::builder().policy(with_wasi(checks, "checked")).build().await.unwrap();
    assert_eq!(ask(&router, true).await.unwrap().reason, "checked");
}

#[tokio::test]
async fn a_socket_is_denied() {
    // A component of its own, since the adapter has no sockets. It imports the real interface.
    let wit = include_str!("../../wit/policy.wit").replace("    import host;", "    import wasi:sockets/tcp-create-socket@0.2.3;")
        + "package wasi:sockets@0.2.3 { interface tcp-create-socket { resource tcp-socket; enum error-code { unknown, access-denied } enum family { ipv4, ipv6 }
             create-tcp-socket: func(address-family: family) -> result<tcp-socket, error-code>; } }";
    let imports =
        r#"(import "wasi:sockets/tcp-create-socket@0.2.3" "create-tcp-socket" (func $socket (param i32 i32)))"#;
    let with_caller = "(call $socket (i32.const 0) (i32.const 2048))
        (if (i32.ne (i32.and (i32.load8_u (i32.const 2048)) (i32.load8_u (i32.const 2052))) (i32.const 1)) (then unreachable))";
    let router = Router::builder()
        .policy(Guest { imports, with_caller, reason: "denied", ..Guest::default() }.build_for(&wit))
        .build()
        .await
        .unwrap();
    assert_eq!(ask(&router, true).await.unwrap().reason, "denied");
}

#[tokio::test]
async fn prints_reach_the_log_at_a_bounded_rate() {
    log();
    let print = "(i32.store (i32.const 2048) (i32.const 1024)) (i32.store (i32.const 2052) (i32.const 12))
        (drop (call $fd_write (i32.const 2) (i32.const 2048) (i32.const 1) (i32.const 2056)))";
    let router = Router::builder()
        .policy(with_wasi(print, r"flood\1b[2J\0d.\0a"))
        .cpu_limit(Duration::from_secs(1))
        .build()
        .await;
    let (router, start) = (router.unwrap(), std::time::Instant::now());
    for _ in 0..2000 {
        ask(&router, true).await.unwrap();
    }
    let lines = log().matches("flood [2J .").count() as u64;
    assert!((1..=20 * (start.elapsed().as_secs() + 2)).contains(&lines), "{lines}");
    assert_has(log(), "the rest are dropped");
}

#[tokio::test]
async fn text_from_a_policy_is_cut_to_a_kibibyte() {
    let router = Router::builder().policy(Guest::named(&"é".repeat(3000))).build().await.unwrap();
    assert_eq!(ask(&router, false).await.unwrap().reason, "é".repeat(512));
}

#[tokio::test]
async fn an_instance_that_leaks_is_replaced_before_it_fails() {
    let router =
        Router::builder().policy(Guest::on_caller("(drop (memory.grow (i32.const 1)))")).build().await.unwrap();
    // Three times the limit in all.
    for _ in 0..3000 {
        ask(&router, true).await.unwrap();
        std::thread::sleep(Duration::from_micros(500));
    }
}

#[tokio::test]
async fn the_previous_policy_can_stand_in() {
    let router = Router::builder().on_failure(OnFailure::Previous).build().await.unwrap();
    let standard = ask(&router, false).await.unwrap().policy;
    let uploaded = router.policies().upload(Guest::on_caller("unreachable")).await.unwrap();
    assert_eq!(ask(&router, false).await.unwrap().policy, uploaded);
    assert_eq!(ask(&router, true).await.unwrap().policy, standard);
}

#[tokio::test(flavor = "current_thread")]
async fn other_tasks_run_between_the_queries_of_a_looping_policy() {
    let router = Router::builder().policy(Guest::on_caller(LOOP)).build().await.unwrap();
    let other = tokio::spawn({
        let router = router.clone();
        async move { value(&router, &fresh(), "select 5").await }
    });
    // One thread, and a caller that never waits for anything else.
    for _ in 0..1000 {
        assert_eq!(kind(run(&router, &fresh().with_caller("x"), "select 1").await), Kind::PolicyFailed);
        if other.is_finished() {
            return assert_eq!(other.await.unwrap(), 5);
        }
    }
    panic!("the other task was starved");
}

/// The process is stopped for ten times the limit, again and again, while a good policy decides.
#[test]
fn a_paused_machine_does_not_make_a_good_policy_fail() {
    let folder = TempDir::new().unwrap();
    let busy = "(i32.store (i32.const 2048) (i32.const 200000))
        (loop $more (i32.store (i32.const 2048) (i32.sub (i32.load (i32.const 2048)) (i32.const 1))) (br_if $more (i32.load (i32.const 2048))))";
    save(&folder.path().join("policy.wasm"), Guest::on_caller(busy));
    save(&folder.path().join("cases.jsonl"), r#"{"sql": "select 1", "caller": "x"}"#);
    let mut bench =
        pointsman(folder.path(), "policy bench --json").stdout(std::process::Stdio::null()).spawn().unwrap();
    let pauses =
        format!("for i in $(seq 12); do sleep 0.05; kill -STOP {0}; sleep 0.1; kill -CONT {0}; done", bench.id());
    assert!(std::process::Command::new("sh").args(["-c", &pauses]).status().unwrap().success());
    assert!(bench.wait().unwrap().success());
}
