//! What keys and maps cost a decision, beside one by `standard`.

use std::fmt::Write;
use std::hint::black_box;
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use pointsman::internals::{decide, decide_bound};
use pointsman::{Builder, Context, Dialect, KeyType, Map, Policy, Router, Source};
use pointsman_tests::resident_bytes;
use serde_json::json;
use sqlx::Arguments;
use sqlx::postgres::PgArguments;

use crate::{Figure, Series, nanoseconds};

const SELECT: &str = "select id, total from orders where customer_id = $1";
const SHARDS: [&str; 4] = ["s0", "s1", "s2", "s3"];
const ENTRIES: usize = 1_000_000;
const IN_USE: usize = 1000;
const THREADS: usize = 16;
const ROUNDS: usize = 45;
const CALLS: u32 = 40_000;

/// As long as a UUID.
fn tenant(number: usize) -> String {
    format!("{:08x}-0000-4000-8000-{number:012}", number.wrapping_mul(0x9e37_79b9) as u32)
}

/// Each group has a ready replica.
fn groups() -> Builder {
    let add = |builder: Builder, key: &str| {
        let replica = Source::new("sqlite::memory:").replica_of(key);
        builder.source(key, "sqlite::memory:").source(format!("{key}r"), replica)
    };
    SHARDS.into_iter().chain(["main"]).fold(Router::builder(), add).default_source("main")
}

fn route(router: &Router, context: &Context) {
    assert_eq!(decide(router, context, black_box(SELECT), Dialect::Postgres), Ok(Some(0)));
}

/// Takes every figure.
pub async fn measure() -> Vec<Figure> {
    let folder = tempfile::tempdir().expect("a temporary folder");
    let file = folder.path().join("placement.csv");
    let save = |shift: usize| {
        let mut text = String::from("tenant,shard\n");
        (0..ENTRIES).for_each(|number| _ = writeln!(text, "{},{}", tenant(number), SHARDS[(number + shift) % 4]));
        std::fs::write(file.with_extension("new"), text).expect("it is ours");
    };
    let put_in_place = || std::fs::rename(file.with_extension("new"), &file).expect("it is ours");
    save(0);
    put_in_place();

    let standard = groups().build().await.expect("it builds");
    let settings = json!({ "column": "customer_id", "tables": ["orders"], "hash": SHARDS });
    let shard = groups().keys([("customer_id", KeyType::Integer)]).policy(Policy::builtin("shard").settings(settings));
    let shard = shard.build().await.expect("it builds");
    let rules = || {
        groups().policy(Policy::builtin("rules").settings(json!({ "rules": [{ "map": "placement", "by": "tenant" }] })))
    };
    // So that compiling is not counted as the map's memory.
    let _compiled = rules().build().await.expect("it builds");
    let before = resident_bytes();
    let mapped = rules().map("placement", Map::file(&file)).build().await.expect("it builds");
    // Each stays until all have an instance, since a new thread takes over that of one which has ended.
    let all_have_decided = Barrier::new(THREADS);
    let decide_once = || (route(&mapped, &Context::tenant(tenant(0))), all_have_decided.wait());
    std::thread::scope(|scope| (0..THREADS).for_each(|_| drop(scope.spawn(decide_once))));
    let grown = resident_bytes().saturating_sub(before);

    let contexts = |count| Vec::from_iter((0..count).map(|_| Context::tenant(tenant(fastrand::usize(..ENTRIES)))));
    let (few, many, plain) = (contexts(IN_USE), contexts(ENTRIES), Context::new());
    let bind = |_| {
        let mut arguments = PgArguments::default();
        arguments.add(fastrand::i64(..1_000_000)).expect("it is a number");
        arguments
    };
    let mut bound: Vec<PgArguments> = (0..IN_USE).map(bind).collect();
    let (mut few_in_turn, mut many_in_turn, mut turn) = (few.iter().cycle(), many.iter().cycle(), 0);
    let [mut base, mut by_key, mut by_map, mut by_cold_map] = [(); 4].map(|()| Series::default());
    for _ in 0..ROUNDS {
        base.0.push(nanoseconds(CALLS, || route(&standard, &plain)));
        by_key.0.push(nanoseconds(CALLS, || {
            turn = (turn + 1) % IN_USE;
            assert_eq!(decide_bound(&shard, &plain, black_box(SELECT), &mut bound[turn]), Ok(Some(0)));
        }));
        by_map
            .0
            .push(nanoseconds(CALLS, || few_in_turn.next().into_iter().for_each(|context| route(&mapped, context))));
        by_cold_map
            .0
            .push(nanoseconds(CALLS, || many_in_turn.next().into_iter().for_each(|context| route(&mapped, context))));
    }

    let [mut reloads, mut during, mut at_rest] = [(); 3].map(|()| Series::default());
    for shift in 1..=5 {
        save(shift);
        let start = Instant::now();
        let reload = async {
            put_in_place();
            mapped.reload().await.expect("it loads");
        };
        during.0.push(slowest_decision(&mapped, &few, reload).await);
        reloads.0.push(start.elapsed().as_secs_f64() * 1e3);
        at_rest.0.push(slowest_decision(&mapped, &few, tokio::time::sleep(start.elapsed())).await);
    }
    [
        ("shard_vs_standard", "`shard` on a bound key, over `standard`", "at most 2", by_key.over(&base)),
        (
            "map_vs_standard",
            "`rules` through the map, 1,000 tenants in use, over `standard`",
            "at most 2",
            by_map.over(&base),
        ),
        ("whole_map_vs_standard", "the same with tenants from all of the map", "at most 2", by_cold_map.over(&base)),
        ("standard_ns", "a decision by `standard`, in nanoseconds", "", base),
        ("map_mb", "MB that the map and 16 threads add to the process", "under 100", Series(vec![grown as f64 / 1e6])),
        ("map_reload_ms", "reloading the map, in ms", "", reloads),
        ("slowest_in_reload_ms", "the slowest decision meanwhile, in ms", "no stall", during),
        ("slowest_at_rest_ms", "the slowest in as long with no reload, in ms", "", at_rest),
    ]
    .map(|(name, what, target, series)| Figure { name, what, series, target })
    .into()
}

/// In milliseconds, on a thread that decides with no pause while `work` runs.
async fn slowest_decision(router: &Router, contexts: &[Context], work: impl Future<Output = ()>) -> f64 {
    let is_done = AtomicBool::new(false);
    let time = |context| nanoseconds(1, || route(router, context)) / 1e6;
    tokio::task::block_in_place(|| {
        std::thread::scope(|scope| {
            let times = contexts.iter().cycle().take_while(|_| !is_done.load(Relaxed)).map(time);
            let slowest = scope.spawn(|| times.skip(1).fold(0.0, f64::max));
            tokio::runtime::Handle::current().block_on(work);
            is_done.store(true, Relaxed);
            slowest.join().expect("it decides")
        })
    })
}
