//! The fault run: tasks move money for many tenants while everything around them fails and changes.
//! Then a checker reads their history and the databases.

mod bank;
mod check;
mod nemesis;
mod teller;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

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
    /// How long faults go on. Each kind happens at least once.
    pub length: Duration,
    /// In place of faults, break each guarantee on purpose, to show that the checker sees it.
    pub is_sabotaged: bool,
}

/// What every task of a run shares.
struct World {
    run: Run,
    bank: Arc<Bank>,
    router: pointsman::Router,
    is_over: AtomicBool,
    /// When each tenant's last acknowledged write began.
    last_served: Mutex<Vec<Instant>>,
}

impl Run {
    /// Starts servers, runs, and checks. `log` gives all that has been logged in this process.
    pub async fn go(self, log: impl Fn() -> String) -> Report {
        let bank = Arc::new(Bank::open(self.engine));
        let before = Usage::now(&bank);
        let router = bank.router(self.is_sabotaged).await;
        let world = Arc::new(World {
            run: self,
            bank: Arc::clone(&bank),
            router,
            is_over: AtomicBool::new(false),
            last_served: Mutex::new(vec![Instant::now(); bank.tenants.len()]),
        });

        let tellers: Vec<_> =
            (0..TELLERS).map(|number| tokio::spawn(teller::work(Arc::clone(&world), number))).collect();
        let pulse = tokio::spawn(longest_stall(Arc::clone(&world)));
        let faults = nemesis::strike(&world).await;
        world.is_over.store(true, Ordering::Relaxed);
        let histories = futures_util::future::try_join_all(tellers).await.expect("no teller panics");
        let stall = pulse.await.expect("it does not panic");

        let shown = format!("{}{:?}{:?}", log(), world.router.sources(), world.router.audit().await);
        world.router.close().await;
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
