//! Moves the primary again and again, as a cluster's manager would.

use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use tokio::task::{JoinHandle, block_in_place};

use super::World;
use super::addresses::Addresses;
use super::check::RETURN_WITHIN;
use super::nemesis::Faults;
use crate::servers::{Engine, Server, is_mysql};

/// How long to wait for service to return, before going on without it.
const PATIENCE: Duration = Duration::from_secs(10);

struct Manager<'a> {
    world: &'a Arc<World>,
    addresses: &'a Addresses,
    random: fastrand::Rng,
    faults: Faults,
    /// Of the move in hand.
    number: u32,
}

pub(super) async fn strike(world: &Arc<World>, addresses: &Addresses, count: u32) -> Faults {
    let random = fastrand::Rng::with_seed(world.run.seed);
    let mut manager = Manager { world, addresses, random, faults: Faults::default(), number: 0 };
    // Every step waits for a server's own client.
    block_in_place(|| {
        let mut deck = Vec::new();
        for number in 1..=count {
            manager.number = number;
            if deck.is_empty() {
                deck = vec![Manager::switch_over, Manager::fail_over];
                manager.random.shuffle(&mut deck);
            }
            manager.trouble_readers();
            deck.remove(0)(&mut manager);
            manager.faults.memory.push(crate::resident_bytes());
        }
        manager.trouble_readers();
    });
    manager.faults
}

impl Manager<'_> {
    /// Pauses one reader's replay, and moves the reader address meanwhile.
    fn trouble_readers(&mut self) {
        let (bank, reader) = (&self.world.bank, &self.addresses.reader);
        let (mut replicas, primary) = (bank.replicas(), bank.primary());
        self.random.shuffle(&mut replicas);
        let [paused, other] = replicas;
        self.count("replay paused");
        reader.lead_to(&[other.port, paused.port]);
        paused.pause_replay(true);
        self.wait(200..400);

        self.count("reader address moved");
        let choices: [&[u16]; 4] =
            [&[paused.port], &[other.port, paused.port], &[primary.port, paused.port], &[primary.port]];
        reader.lead_to(choices[self.random.usize(..choices.len())]);
        if self.random.bool() {
            reader.cut();
        }
        self.wait(300..600);
        paused.pause_replay(false);
        bank.catch_up();
    }

    fn switch_over(&mut self) {
        self.count("switchover");
        let (bank, began) = (&self.world.bank, Instant::now());
        let (old, mut replicas) = (bank.primary(), bank.replicas());
        self.random.shuffle(&mut replicas);
        let [new, third] = replicas;
        demote(old);
        new.catch_up_with(old);
        let served = self.promote(new, old, began);
        third.follow(new);
        self.note_return(served, "switchover");
    }

    fn fail_over(&mut self) {
        self.count("failover");
        let (bank, began) = (&self.world.bank, Instant::now());
        let (old, mut replicas) = (bank.primary(), bank.replicas());
        old.process.kill();
        // Every row that the old primary took in its time is older than this.
        let killed = admin(replicas[0], "select localtimestamp(6)");
        self.random.shuffle(&mut replicas);
        replicas.sort_by_cached_key(|replica| replica.received());
        let [third, new] = replicas;
        let served = self.promote(new, third, began);
        self.note_return(served, "failover");

        // It comes back as if nothing had happened, and both addresses lead to it.
        let (Addresses { writer, reader, .. }, began) = (self.addresses, Instant::now());
        old.start();
        commit_alone(old);
        assert!(old.is_writable(), "the old primary is to come back writable");
        writer.lead_to(&[old.port]);
        reader.lead_to(&[old.port, third.port]);
        writer.cut();
        reader.cut();
        self.wait(500..900);
        writer.lead_to(&[new.port]);
        let served = self.watch_return(began);
        self.note_return(served, "writer address led back");
        let strays = format!("select count(*) from transfers where written > '{killed}'");
        self.faults
            .strays
            .push(bank.tenants.iter().filter(|name| bank.ask(old, name, &strays) != "0").cloned().collect());
        reader.lead_to(&[third.port]);
        old.rebuild_from(new);
    }

    /// Makes `new` the primary, with the one follower that it needs to commit. The writer address moves before or after.
    fn promote(&mut self, new: &Server, follower: &Server, began: Instant) -> JoinHandle<Return> {
        let writer = &self.addresses.writer;
        if self.random.bool() {
            writer.lead_to(&[new.port]);
        }
        new.promote();
        follower.follow(new);
        writer.lead_to(&[new.port]);
        self.world.bank.set_primary(new);
        self.watch_return(began)
    }

    /// Ends an outage, and times the return of service while the servers are seen to.
    fn watch_return(&mut self, began: Instant) -> JoinHandle<Return> {
        let (world, ended) = (Arc::clone(self.world), Instant::now());
        self.faults.outages.push((began, ended));
        // Sabotaged, it may never return, and a miss is a miss.
        let patience = if world.run.is_sabotaged { RETURN_WITHIN } else { PATIENCE };
        tokio::spawn(async move {
            let mut last = Vec::new();
            loop {
                let served = world.last_served.lock().unwrap().clone();
                let waiting = world.bank.tenants.iter().zip(served).filter(|(_, served)| *served <= ended);
                let waiting: Vec<String> = waiting.map(|(name, _)| name.clone()).collect();
                if waiting.is_empty() || ended.elapsed() > patience {
                    return Return { time: ended.elapsed(), last };
                }
                last = waiting;
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        })
    }

    fn note_return(&mut self, served: JoinHandle<Return>, outage: &str) {
        let Return { time, last } = tokio::runtime::Handle::current().block_on(served).expect("it does not panic");
        self.faults.returns.push((time, format!("move {}, {outage}, last {}", self.number, last.join(" "))));
    }

    fn count(&mut self, kind: &'static str) {
        *self.faults.counts.entry(kind).or_default() += 1;
    }

    fn wait(&mut self, milliseconds: std::ops::Range<u64>) {
        sleep(Duration::from_millis(self.random.u64(milliseconds)));
    }
}

/// How long it took until every tenant had begun a write that was acknowledged, and which were last.
struct Return {
    time: Duration,
    last: Vec<String>,
}

/// MariaDB's `read_only` waits for running statements and holds back new ones. If one waits for a row
/// of a transaction that is held back, all stand still for 50 s. So it gives up and tries again.
fn demote(server: &Server) {
    if server.engine == Engine::MariaDb {
        let attempt = "set lock_wait_timeout = 1; set global read_only = 1";
        (0..30).find(|_| server.try_admin("mysql", attempt).is_ok()).expect("it turns read-only");
    }
    server.demote();
}

/// Lets a server that nobody follows commit. A stray write would otherwise hang, and leave no row to find.
fn commit_alone(server: &Server) {
    let statements: &[&str] = match server.engine {
        Engine::Postgres => &["alter system set synchronous_standby_names = ''", "select pg_reload_conf()"],
        Engine::MariaDb if is_mysql() => &["set global rpl_semi_sync_source_enabled = 0"],
        Engine::MariaDb => &["set global rpl_semi_sync_master_enabled = 0"],
    };
    statements.iter().for_each(|sql| drop(admin(server, sql)));
}

fn admin(server: &Server, sql: &str) -> String {
    server.admin(if server.engine == Engine::Postgres { "postgres" } else { "mysql" }, sql)
}
