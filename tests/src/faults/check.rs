//! Holds a fault run's history against the databases and the guarantees.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::time::{Duration, Instant};

use super::bank::Bank;
use super::nemesis::Faults;
use super::teller::{History, transfer_id};
use crate::servers::{Engine, PASSWORD};

/// Service must be back this soon after a fault has ended.
pub(super) const RETURN_WITHIN: Duration = Duration::from_secs(2);
/// A task that waits this long for a thread has been blocked, and not merely queued.
const STALL: Duration = Duration::from_secs(2);

/// What a run did, and what it found.
#[derive(Debug, Default)]
pub struct Report {
    figures: Vec<(&'static str, String)>,
    /// For each rule that was broken: how often, and the first example.
    pub violations: BTreeMap<&'static str, (u64, String)>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Usage {
    tasks: usize,
    descriptors: usize,
    connections: usize,
}

impl Usage {
    pub(super) fn now(bank: &Bank) -> Self {
        let count = match bank.engine() {
            Engine::Postgres => ("postgres", "select count(*) from pg_stat_activity where usename like 'app%'"),
            Engine::MariaDb => ("mysql", "select count(*) from information_schema.processlist where user like 'app%'"),
        };
        let servers = std::iter::once(&bank.cluster.primary).chain(&bank.cluster.replicas);
        Self {
            tasks: tokio::runtime::Handle::current().metrics().num_alive_tasks(),
            descriptors: std::fs::read_dir("/proc/self/fd").expect("this needs Linux").count(),
            connections: servers
                .map(|server| server.admin(count.0, count.1).parse::<usize>().expect("a count"))
                .sum::<usize>()
                + bank.store.as_ref().map_or(0, |store| store.primary.connections("%")),
        }
    }
}

impl Report {
    fn check(&mut self, holds: bool, rule: &'static str, example: impl FnOnce() -> String) {
        if !holds {
            self.violations.entry(rule).or_insert_with(|| (0, example())).0 += 1;
        }
    }

    pub(super) fn of(bank: &Bank, histories: &[History], faults: &Faults, stall: Duration, shown: &str) -> Self {
        let mut report = Self::default();
        let sum = |count: fn(&History) -> u64| histories.iter().map(count).sum::<u64>();
        report.figures = vec![
            (
                "faults",
                faults.counts.iter().map(|(kind, count)| format!("{kind} {count}")).collect::<Vec<_>>().join(", "),
            ),
            (
                "writes acknowledged",
                sum(|history| history.transfers.iter().filter(|(_, is_acknowledged)| *is_acknowledged).count() as u64)
                    .to_string(),
            ),
            ("own writes read on a replica", sum(|history| history.reads_on_replicas.values().sum()).to_string()),
            ("rounds cancelled", sum(|history| history.cancelled).to_string()),
            ("hostile answers turned away", sum(|history| history.turned_away).to_string()),
            ("errors", sum(|history| history.errors.len() as u64).to_string()),
            ("longest stall of the runtime", format!("{} ms", stall.as_millis())),
        ];
        report.check_databases(bank, histories);
        report.check_returns(faults);
        if !faults.strays.is_empty() {
            report.check_failovers(bank, histories, faults);
        }
        for source in histories.iter().flat_map(|history| &history.stale_reads) {
            report.check(false, "4. a session reads its own writes", || format!("a read on {source} was stale"));
        }
        for (start, end, error) in histories.iter().flat_map(|history| &history.errors) {
            let is_explained =
                faults.outages.iter().any(|&(began, ended)| *end >= began && *start <= ended + RETURN_WITHIN);
            report.check(is_explained, "5. no query fails but for an outage", || error.clone());
            report.check(!error.contains(PASSWORD), "7. no password is shown", || "in an error".into());
        }
        report.check(stall < STALL, "6. a policy cannot block the service", || format!("it stalled for {stall:?}"));
        report.check(!shown.contains(PASSWORD), "7. no password is shown", || "in the log or the status".into());
        if let [.., last] = faults.memory[..] {
            let early = faults.memory[faults.memory.len() / 3];
            report
                .figures
                .push(("memory after a third, and at the end", format!("{} MiB, {} MiB", early >> 20, last >> 20)));
            report.check(last < early + early / 4 + (16 << 20), "memory stays flat", || {
                format!("{early} bytes grew to {last}")
            });
        }
        report
    }

    fn check_returns(&mut self, faults: &Faults) {
        let mut returns: Vec<_> = faults.returns.iter().collect();
        returns.sort_by(|a, b| b.cmp(a));
        if let Some((slowest, outage)) = returns.first() {
            let (median, slowest) = (returns[returns.len() / 2].0.as_millis(), slowest.as_millis());
            self.figures.push(("return of service", format!("median {median} ms, slowest {slowest} ms ({outage})")));
        }
        for (time, outage) in returns {
            self.check(*time <= RETURN_WITHIN, "service returns within 2 s", || format!("{time:?} ({outage})"));
        }
    }

    fn check_failovers(&mut self, bank: &Bank, histories: &[History], faults: &Faults) {
        for tenants in &faults.strays {
            self.check(tenants.is_empty(), "nothing is written to a replaced primary", || {
                format!("it took writes of {tenants:?}")
            });
        }
        // Or no read could have been stale.
        for (tenant, name) in bank.tenants.iter().enumerate() {
            let reads: u64 = histories.iter().filter_map(|history| history.reads_on_replicas.get(&tenant)).sum();
            self.check(reads > 0, "replicas serve every tenant", || format!("{name} read only from its primary"));
        }
    }

    fn check_databases(&mut self, bank: &Bank, histories: &[History]) {
        bank.catch_up();
        let mut stored: HashMap<u64, Vec<u8>> = HashMap::new();
        for (tenant, name) in (0..).zip(&bank.tenants) {
            let primary = |sql| bank.ask(bank.primary(), name, sql);
            primary("select id from transfers")
                .lines()
                .for_each(|id| stored.entry(id.parse().expect("an id")).or_default().push(tenant));
            let unbalanced = "select count(*) from accounts a left join (select id, sum(moved) as moved from \
                (select payee as id, amount as moved from transfers union all select payer, -amount from transfers) sides group by id) t \
                on t.id = a.id where a.balance <> coalesce(t.moved, 0)";
            self.check(primary(unbalanced) == "0", "3. a transaction stays whole, on one source", || {
                format!("the balances of {name} do not match its transfers")
            });
            let contents = "select count(*), sum(id), (select sum(balance * id) from accounts) from transfers";
            for replica in bank.replicas() {
                self.check(
                    bank.ask(replica, name, contents) == primary(contents),
                    "1. no write runs on a replica",
                    || format!("a replica of {name} differs"),
                );
            }
        }
        for (teller, history) in (0..).zip(histories) {
            for (index, &(tenant, is_acknowledged)) in history.transfers.iter().enumerate() {
                let id = transfer_id(teller, index);
                let places = stored.remove(&id).unwrap_or_default();
                let example = || format!("transfer {id} of tenant {tenant} is in the databases of {places:?}");
                self.check(
                    places.iter().all(|&place| place == tenant),
                    "2. a write is in its tenant's database",
                    example,
                );
                self.check(
                    places.len() <= 1 && places.len() >= usize::from(is_acknowledged),
                    "an acknowledged write is there exactly once",
                    example,
                );
            }
        }
    }

    /// Waits a little for what was closed to be gone.
    pub(super) async fn check_returned(&mut self, bank: &Bank, before: Usage) {
        let start = Instant::now();
        while Usage::now(bank) != before && start.elapsed() < Duration::from_secs(5) {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        let after = Usage::now(bank);
        self.check(after == before, "tasks, descriptors and connections return", || {
            format!("{before:?} became {after:?}")
        });
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.figures.iter().try_for_each(|(name, figure)| writeln!(f, "{name}: {figure}"))?;
        self.violations
            .iter()
            .try_for_each(|(rule, (count, example))| writeln!(f, "BROKEN: {rule} ({count} times): {example}"))?;
        write!(f, "{} rules were broken", self.violations.len())
    }
}
