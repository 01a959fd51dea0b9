//! The fault run: tasks move money for many tenants while everything around them fails and changes.
//! Then a checker reads their history and the databases.

mod addresses;
mod bank;
mod check;
mod failover;
mod nemesis;
mod teller;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use pointsman::Router;

use self::addresses::Addresses;
use self::bank::Bank;
pub use self::check::Report;
use self::check::Usage;
use crate::servers::Engine;

const TELLERS: u64 = 64;

/// What to run.
#[derive(Clone, Copy, Debug)]
pub struct Run {
    /// The servers that hold the money.
    pub engine: Engine,
    /// Fixes the faults and each task's choices. How they interleave is up to the machine.
    pub seed: u64,
    /// What goes wrong.
    pub plan: Plan,
    /// Break guarantees on purpose, to show that the checker sees it.
    pub is_sabotaged: bool,
}

/// What goes wrong in a run.
#[derive(Clone, Copy, Debug)]
pub enum Plan {
    /// Faults and changes for this long, and each kind at least once. Sabotage takes their place.
    Faults(Duration),
    /// The primary moves this many times. Sabotage makes every source an adopted pool, whose
    /// connections are not tied to servers.
    Failovers(u32),
}

/// What every task of a run shares.
struct World {
    run: Run,
    bank: Arc<Bank>,
    /// The tenants are dealt out among these.
    routers: Vec<Router>,
    is_over: AtomicBool,
    /// When each tenant's last acknowledged write began.
    last_served: Mutex<Vec<Instant>>,
}

impl World {
    fn router(&self, tenant: usize) -> &Router {
        &self.routers[tenant % self.routers.len()]
    }
}

impl Run {
    /// Starts servers, runs, and checks. `log` gives all that has been logged in this process.
    pub async fn go(self, log: impl Fn() -> String) -> Report {
        let bank = Arc::new(Bank::open(self));
        let addresses = matches!(self.plan, Plan::Failovers(_)).then(|| Addresses::of(&bank.cluster));
        let before = Usage::now(&bank);
        let routers = match &addresses {
            Some(addresses) => addresses.routers(&bank, self.is_sabotaged).await,
            None => vec![bank.router(self.is_sabotaged).await],
        };
        let world = Arc::new(World {
            run: self,
            bank: Arc::clone(&bank),
            routers,
            is_over: AtomicBool::new(false),
            last_served: Mutex::new(vec![Instant::now(); bank.tenants.len()]),
        });

        let tellers: Vec<_> =
            (0..TELLERS).map(|number| tokio::spawn(teller::work(Arc::clone(&world), number))).collect();
        let pulse = tokio::spawn(longest_stall(Arc::clone(&world)));
        let faults = match self.plan {
            Plan::Faults(length) => nemesis::strike(&world, length).await,
            Plan::Failovers(count) => failover::strike(&world, addresses.as_ref().expect("it has them"), count).await,
        };
        world.is_over.store(true, Ordering::Relaxed);
        let histories = futures_util::future::try_join_all(tellers).await.expect("no teller panics");
        let stall = pulse.await.expect("it does not panic");

        let mut shown = log();
        for router in &world.routers {
            shown += &format!("{:?}{:?}", router.sources(), router.audit().await);
            router.close().await;
        }
        if let Some(addresses) = &addresses {
            addresses.close_pools().await;
        }
        drop(world);
        let mut report = Report::of(&bank, &histories, &faults, stall, &shown);
        report.check_returned(&bank, before).await;
        report
    }
}

/// The longest that a task which only sleeps had to wait for a thread.
async fn longest_stall(world: Arc<World>) -> Duration {
    let mut longest = Duration::ZERO;
    while !world.is_over.load(Ordering::Relaxed) {
        let start = Instant::now();
        tokio::time::sleep(Duration::from_millis(10)).await;
        longest = longest.max(start.elapsed());
    }
    longest
}
