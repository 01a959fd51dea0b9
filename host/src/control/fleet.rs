//! Keeps this host in step with the others, through the store that they share.

use std::sync::{Arc, Mutex};

use tokio::sync::Notify;

use super::Control;
use super::stores::Stores;
use crate::config::Config;
use crate::error::ConfigError;
use crate::store::Ledger;
use crate::sync::Task;

pub(crate) struct Fleet {
    /// This host's name, in the status and in the audit log.
    pub(crate) host: String,
    /// Rung when this host has applied something that the others should hear of.
    pub(crate) changed: Arc<Notify>,
    /// Why this host is not in step.
    pub(crate) problem: Mutex<Option<String>>,
    /// The source that holds the store, as the file defines it.
    #[cfg(feature = "postgres")]
    source: Mutex<Option<Arc<crate::pool::Pool>>>,
}

impl Default for Fleet {
    fn default() -> Self {
        let machine =
            std::env::var("HOSTNAME").or_else(|_| std::fs::read_to_string("/etc/hostname")).unwrap_or("host".into());
        Self {
            host: format!("{}:{}:{:04x}", machine.trim(), std::process::id(), fastrand::u16(..)),
            changed: Arc::default(),
            problem: Mutex::default(),
            #[cfg(feature = "postgres")]
            source: Mutex::default(),
        }
    }
}

impl Fleet {
    /// The latest ledger, given the one that this host has.
    pub(crate) async fn newest(&self, stores: &Stores, ours: &Ledger) -> Result<Ledger, ConfigError> {
        let Some(found) = stores.load_latest().await? else { return Ok(ours.clone()) };
        // A store that is new, or restored from a backup, must not undo what was acknowledged.
        let is_behind = found.revision < ours.revision && (found.revision == 0 || found.origin == ours.origin);
        if is_behind {
            // If this fails, another host has got there first.
            stores.restore_shared(ours, &found).await?;
            return Ok(ours.clone());
        }
        if found.revision != ours.revision || found.parts_from(ours) {
            return Ok(found);
        }
        // One revision differs only by a rollback that this host could not store at the time.
        let in_use = |ledger: &Ledger| -> Vec<_> {
            ledger.policy.values().map(|history| (history.was_live.clone(), history.candidate)).collect()
        };
        if in_use(&found) == in_use(ours) {
            return Ok(ours.clone());
        }
        let late = ours.next();
        Ok(if stores.restore_shared(&late, &found).await? { late } else { ours.clone() })
    }
}

#[cfg(not(feature = "postgres"))]
impl Fleet {
    pub(crate) fn connect(&self, config: &Config, _stores: &Stores) -> Result<(), ConfigError> {
        config
            .fleet
            .as_ref()
            .map_or(Ok(()), |_| Err(ConfigError::invalid("`fleet` needs pointsman's `postgres` feature")))
    }
}

#[cfg(not(feature = "postgres"))]
pub(crate) fn start(_control: &Arc<Control>) -> Vec<Task> {
    Vec::new()
}

#[cfg(feature = "postgres")]
pub(crate) use self::shared::start;

#[cfg(feature = "postgres")]
mod shared {
    use std::collections::BTreeSet;
    use std::sync::Weak;
    use std::time::{Duration, Instant};

    use sqlx::postgres::PgListener;
    use tokio::time::{sleep, timeout};

    use super::*;
    use crate::config::Plan;
    use crate::pool::Pool;
    use crate::store::{self, HostStatus, Report, Slot};
    use crate::sync::lock;

    /// The backstop for a notification that was missed.
    const POLL: Duration = Duration::from_millis(500);
    const REPORT_EVERY: Duration = Duration::from_secs(2);
    /// A host that is silent for less than this may only be cut off, and still use what others have replaced.
    const COUNTED_FOR_MS: u64 = 60 * 60 * 1000;
    /// Time for every host to report, after a start or an outage of the store.
    const AGREED_FOR: Duration = Duration::from_secs(5);

    impl Fleet {
        /// Points `stores` at the fleet's source, if that is not already so. Connects to nothing yet.
        pub(crate) fn connect(&self, config: &Config, stores: &Stores) -> Result<(), ConfigError> {
            let Some(key) = &config.fleet else { return Ok(()) };
            let spec =
                Plan::new(config)?.specs.remove(key).ok_or_else(|| ConfigError::invalid("`fleet` names no source"))?;
            let mut source = lock(&self.source);
            if source.as_ref().is_none_or(|pool| !pool.spec.connects_like(&spec)) {
                let pool = Pool::new(key.as_str().into(), spec).map_err(ConfigError::invalid)?;
                let connections = pool.dedicated().map_err(|error| ConfigError::invalid(error.to_string()))?;
                stores.shared.store(Some(Arc::new(store::in_postgres(connections))));
                *source = Some(pool);
            }
            Ok(())
        }
    }

    pub(crate) fn start(control: &Arc<Control>) -> Vec<Task> {
        let weak = || Arc::downgrade(control);
        let changed = || Arc::clone(&control.fleet.changed);
        vec![Task::spawn(listen(weak(), changed())), Task::spawn(follow(weak(), changed()))]
    }

    /// Rings `changed` for each notification from another host.
    async fn listen(control: Weak<Control>, changed: Arc<Notify>) {
        let source = || control.upgrade().and_then(|control| lock(&control.fleet.source).clone());
        while control.strong_count() > 0 {
            if let Some(pool) = source() {
                let hear = async {
                    let mut listener = PgListener::connect_with(&pool.dedicated()?).await?;
                    listener.listen(store::CHANNEL).await?;
                    while source().is_some_and(|now| Arc::ptr_eq(&now, &pool)) {
                        if timeout(REPORT_EVERY, listener.recv()).await.ok().transpose()?.is_some() {
                            changed.notify_one();
                        }
                    }
                    Ok::<_, sqlx::Error>(())
                };
                // Polling reports a store that is away, and covers for this meanwhile.
                let _ = hear.await;
            }
            sleep(POLL).await;
        }
    }

    async fn follow(control: Weak<Control>, changed: Arc<Notify>) {
        let (mut reported, mut agreed) = (None, None);
        while let Some(control) = control.upgrade() {
            if control.stores.shared.load().is_some() {
                let problem = catch_up(&control).await.err().map(|error| error.to_string());
                let before = std::mem::replace(&mut *lock(&control.fleet.problem), problem.clone());
                match (before, &problem) {
                    (None, Some(problem)) => tracing::warn!("this host is not in step with its fleet: {problem}"),
                    (Some(_), None) => tracing::info!("this host is in step with its fleet again"),
                    _ => {}
                }
                report(&control, problem, &mut reported).await;
                agreed = match (unused(&control).await, agreed) {
                    (Some(slots), Some((same, since))) if slots == same => Some((slots, since)),
                    (slots, _) => slots.map(|slots| (slots, Instant::now())),
                };
                if let Some((slots, _)) = agreed.take_if(|(_, since)| since.elapsed() >= AGREED_FOR) {
                    control.prune_agreed(slots).await;
                }
            }
            drop(control);
            let _ = timeout(POLL, changed.notified()).await;
        }
    }

    async fn catch_up(control: &Arc<Control>) -> Result<(), ConfigError> {
        let state = control.state.load_full();
        let ledger = control.fleet.newest(&control.stores, &state.ledger).await?;
        if ledger == state.ledger { Ok(()) } else { control.sync(ledger).await }
    }

    /// The run-time values that every host's file has replaced, if there are any.
    async fn unused(control: &Control) -> Option<BTreeSet<Slot>> {
        let state = control.state.load_full();
        let mut slots = state.base.outdated(&state.ledger);
        let shared = control.stores.shared.load_full().filter(|_| !slots.is_empty())?;
        for report in shared.hosts(crate::clock::unix_millis().saturating_sub(COUNTED_FOR_MS)).await.ok()? {
            slots.retain(|slot| report.outdated.contains(slot));
        }
        (!slots.is_empty()).then_some(slots)
    }

    async fn report(control: &Control, problem: Option<String>, last: &mut Option<(Instant, u64, u64)>) {
        let (state, snapshot) = (control.state.load_full(), control.core.snapshot.load_full());
        let (revision, version) = (state.ledger.revision, state.history().live().map_or(0, |release| release.number));
        let is_due = last.is_none_or(|(when, r, v)| when.elapsed() >= REPORT_EVERY || (r, v) != (revision, version));
        let Some(shared) = control.stores.shared.load_full().filter(|_| is_due) else { return };
        let (host, sha256) = (control.fleet.host.clone(), snapshot.lineup.live.program.sha256.to_string());
        let status = HostStatus { host, sha256, version, revision, problem, seen_ms: crate::clock::unix_millis() };
        let (outdated, tallies) = (state.base.outdated(&state.ledger), crate::control::rollback::tallies(control));
        if shared.report(&Report { status, outdated, tallies }).await.is_ok() {
            *last = Some((Instant::now(), revision, version));
        }
    }
}
