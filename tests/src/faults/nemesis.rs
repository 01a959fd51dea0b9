//! The faults and changes of a fault run, one after another.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use pointsman::{Context, Policy, Rollout, Source};
use tokio::task::block_in_place;
use tokio::time::sleep;

use super::World;
use super::bank::{DECLARED, DECLARED_WITHIN, LOGINS, OWN, within};
use crate::guests::{Guest, LOOP};
use crate::servers::{Engine, PASSWORD};

const KINDS: [&str; 10] = [
    "good policy",
    "hostile policy",
    "source added and removed",
    "password rotated",
    "replica killed",
    "replica frozen",
    "replay paused",
    "connections cut",
    "primary restarted",
    "store restarted",
];

#[derive(Default)]
pub(super) struct Faults {
    pub(super) counts: BTreeMap<&'static str, u64>,
    /// When the faults that explain an error began and ended.
    pub(super) outages: Vec<(Instant, Instant)>,
    /// For each outage: how long after its end every tenant had been served again, and what it was.
    pub(super) returns: Vec<(Duration, String)>,
    /// For each old primary that came back: the tenants whose writes it took.
    pub(super) strays: Vec<Vec<String>>,
    /// The resident memory after each fault.
    pub(super) memory: Vec<usize>,
}

pub(super) async fn strike(world: &World, length: Duration) -> Faults {
    let (mut faults, mut random, start) = (Faults::default(), fastrand::Rng::with_seed(world.run.seed), Instant::now());
    if world.run.is_sabotaged {
        sabotage(world).await;
        return faults;
    }
    let mut deck = Vec::new();
    while start.elapsed() < length || faults.counts.len() < KINDS.len() {
        if deck.is_empty() {
            deck = KINDS.to_vec();
            random.shuffle(&mut deck);
        }
        let (kind, began) = (deck.remove(0), Instant::now());
        let count = faults.counts.entry(kind).or_default();
        *count += 1;
        inject(world, kind, *count, &mut random).await;
        if matches!(kind, "connections cut" | "primary restarted") {
            let ended = Instant::now();
            faults.outages.push((began, ended));
            let all_served = || async { world.last_served.lock().unwrap().iter().all(|&served| served > ended) };
            faults.returns.push((crate::eventually("every tenant is served again", all_served).await, kind.into()));
            // So that an error of the next fault cannot pass for one of this.
            sleep(super::check::RETURN_WITHIN.saturating_sub(ended.elapsed())).await;
        }
        sleep(Duration::from_millis(random.u64(200..1000))).await;
        faults.memory.push(crate::resident_bytes());
    }
    faults
}

async fn inject(world: &World, kind: &str, count: u64, random: &mut fastrand::Rng) {
    let (bank, policies, sources) = (&world.bank, world.routers[0].policies(), world.routers[0].sources());
    let (primary, replica) = (&bank.cluster.primary, &bank.cluster.replicas[random.usize(..2)]);
    let a_while = sleep(Duration::from_millis(random.u64(1200..2500)));
    match kind {
        "good policy" => {
            let rollout = [Rollout::Shadow, Rollout::Canary(50)][random.usize(..2)];
            policies.roll_out(Guest::named(&count.to_string()), rollout).await.expect("it is accepted");
            a_while.await;
            policies.promote().await.expect("there is a candidate");
        }
        "hostile policy" => {
            // Rehearsal may well refuse the ones that fail, which is as good.
            for policy in
                [Guest::on_caller(LOOP), Guest::on_caller("(drop (memory.grow (i32.const 9999)))"), Guest::puppet()]
            {
                if policies.upload(policy).await.is_ok() {
                    sleep(Duration::from_secs(1)).await;
                }
            }
            policies.upload(Policy::default()).await.expect("it is accepted");
        }
        "source added and removed" => {
            // A catalog's tenant becomes a declared one, with a replica, and then goes back.
            let (tenant, key) = (&bank.tenants[random.usize(DECLARED..OWN)], "passing_replica");
            sources.put(tenant, Source::new(primary.url(tenant)).tenant(tenant)).await.expect("it is accepted");
            sources.put(key, Source::new(replica.url(tenant)).replica_of(tenant)).await.expect("it is accepted");
            // So does one that is within another.
            let borrower = &bank.tenants[random.usize(OWN + DECLARED_WITHIN..bank.tenants.len())];
            sources.put(borrower, within(borrower)).await.expect("it is accepted");
            a_while.await;
            for key in [key, tenant, borrower] {
                sources.remove(key).await.expect("it is there");
            }
        }
        "password rotated" => {
            let (login, password) = (LOGINS[count as usize % 2], format!("{PASSWORD}-{count}"));
            block_in_place(|| {
                match bank.engine() {
                    Engine::Postgres => primary.admin("postgres", &format!("alter role {login} password '{password}'")),
                    Engine::MariaDb => {
                        primary.admin("mysql", &format!("alter user {login} identified by '{password}'"))
                    }
                };
                bank.cluster.catch_up();
            });
            for (key, source) in bank.sources(login, &password) {
                sources.put(&key, source).await.expect("it is accepted");
            }
        }
        "replica frozen" => {
            replica.process.signal("STOP");
            a_while.await;
            replica.process.signal("CONT");
        }
        "replay paused" => {
            block_in_place(|| replica.pause_replay(true));
            a_while.await;
            block_in_place(|| replica.pause_replay(false));
        }
        "connections cut" => {
            block_in_place(|| [primary, replica].map(|server| server.cut("db%"))).into_iter().collect()
        }
        _ => {
            let server = match kind {
                "replica killed" => replica,
                "primary restarted" => primary,
                _ => &bank.store().primary,
            };
            block_in_place(|| server.process.kill());
            a_while.await;
            block_in_place(|| server.start());
        }
    }
}

/// Breaks the guarantees that the tellers do not, by going round the host or by misusing it.
async fn sabotage(world: &World) {
    let (bank, tenant) = (&world.bank, &world.bank.tenants[0]);
    let replica = &bank.cluster.replicas[0];
    block_in_place(|| bank.cluster.replicas.iter().for_each(|replica| replica.pause_replay(true)));
    sleep(Duration::from_secs(3)).await;
    block_in_place(|| bank.cluster.replicas.iter().for_each(|replica| replica.pause_replay(false)));
    // MariaDB lets its superuser write on a replica. A PostgreSQL standby lets nobody.
    let _ = replica.try_admin(tenant, "insert into transfers values (-1, 0, 0, 0, localtimestamp(6))");

    // A change that is applied by halves.
    let sources = world.routers[0].sources();
    let (key, source) = bank.sources(LOGINS[0], "wrong").remove(0);
    sources.put(&key, source.lazy(true)).await.expect("a lazy source is not checked");
    sleep(Duration::from_secs(1)).await;
    let (key, source) = bank.sources(LOGINS[0], PASSWORD).remove(0);
    sources.put(&key, source.label("note", PASSWORD)).await.expect("it is accepted");

    // With its limit lifted, a policy that loops takes every thread.
    let looping = format!("(if (i32.eq (local.get $caller_length) (i32.const 1)) (then {LOOP}))");
    world.routers[0].policies().upload(Guest::on_caller(&looping)).await.expect("it is accepted");
    let loops = (0..tokio::runtime::Handle::current().metrics().num_workers()).map(|_| {
        let (router, context) = (world.routers[0].clone(), Context::tenant(tenant).with_caller("x"));
        tokio::spawn(async move { router.explain(context, "select 1").await })
    });
    futures_util::future::join_all(loops).await;

    // A transaction that is never given back.
    let mut leaked = world.routers[0].untyped();
    leaked.run_with(Context::using("store"), "begin").await.expect("the store is up");
    std::mem::forget(leaked);
}
