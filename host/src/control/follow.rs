//! Keeps this host in step with its fleet: hears of changes, applies them, and reports back.

use std::collections::BTreeSet;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use sqlx::postgres::PgListener;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::apply::Control;
use super::reconcile::{self, Agreement};
use super::rollback;
use super::stage::Cause;
use super::state::DesiredState;
use crate::error::ConfigError;
use crate::pool::Lease;
use crate::server::ServerSession;
use crate::store::{self, EventKind, HostStatus, Ledger, Report, Slot};
use crate::sync::{Task, lock};

/// The backstop for a notification that was missed.
const POLL: Duration = Duration::from_millis(500);
const REPORT_EVERY: Duration = Duration::from_secs(2);

pub(super) fn start(control: &Arc<Control>) -> Vec<Task> {
    let weak = || Arc::downgrade(control);
    let changed = || Arc::clone(&control.fleet.changed);
    vec![Task::spawn(listen(weak(), changed())), Task::spawn(follow(weak(), changed()))]
}

/// Notifies `changed` of each notification from another host.
async fn listen(control: Weak<Control>, changed: Arc<Notify>) {
    let source = || control.upgrade().and_then(|control| lock(&control.fleet.source).clone());
    while control.strong_count() > 0 {
        if let Some(pool) = source() {
            let hear = async {
                let lease = Lease::acquire(&pool, pool.enter_anyway()).await.map_err(|cause| cause.error)?;
                let remote = lease.remote();
                drop(lease);
                let session = ServerSession::of(&*remote);
                // No notification comes through a pooler that shares sessions, and `LISTEN` would stay on one.
                if session.is_shared() {
                    return Ok(());
                }
                let connect = async { PgListener::connect_with(&pool.dedicated(None).await?).await };
                let mut listener = timeout(REPORT_EVERY, connect).await.map_err(|_| sqlx::Error::PoolTimedOut)??;
                listener.listen(store::CHANNEL).await?;
                while session.takes_writes() && source().is_some_and(|now| Arc::ptr_eq(&now, &pool)) {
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
    let (mut reported, mut agreement) = (None, Agreement::default());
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
            if let Some(slots) = agreement.update(outdated_by_host(&control).await.unwrap_or_default(), Instant::now())
            {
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

/// What each host's file has replaced. Nothing if this one's has replaced nothing, or the store is away.
async fn outdated_by_host(control: &Control) -> Option<Vec<BTreeSet<Slot>>> {
    let state = control.state.load_full();
    let ours = reconcile::outdated(&state.base, &state.ledger);
    let shared = control.stores.shared.load_full().filter(|_| !ours.is_empty())?;
    let reports = shared.hosts(crate::clock::unix_millis().saturating_sub(Agreement::HOSTS_COUNT_FOR_MS)).await.ok()?;
    Some(reports.into_iter().map(|report| report.outdated).chain([ours]).collect())
}

async fn report(control: &Control, problem: Option<String>, last: &mut Option<(Instant, u64, u64)>) {
    let (state, snapshot) = (control.state.load_full(), control.data_plane.snapshot.load_full());
    let (revision, version) = (state.ledger.revision, state.history().live().map_or(0, |live| live.number));
    let is_due = last.is_none_or(|(when, r, v)| when.elapsed() >= REPORT_EVERY || (r, v) != (revision, version));
    let Some(shared) = control.stores.shared.load_full().filter(|_| is_due) else { return };
    let (host, sha256) = (control.fleet.host.clone(), snapshot.deployment.live.program.sha256.to_string());
    let status = HostStatus { host, sha256, version, revision, problem, seen_ms: crate::clock::unix_millis() };
    let (outdated, tallies) = (reconcile::outdated(&state.base, &state.ledger), rollback::version_reports(control));
    if shared.report(&Report { status, outdated, tallies }).await.is_ok() {
        *last = Some((Instant::now(), revision, version));
    }
}

impl Control {
    /// Applies what other hosts have stored, if that is newer than what is in force.
    async fn sync(self: &Arc<Self>, ledger: Ledger) -> Result<(), ConfigError> {
        let sync = move |control: Arc<Self>| async move {
            let mut state = DesiredState::clone(&control.state.load());
            if reconcile::supersedes(&ledger, &state.ledger) {
                state.ledger = ledger;
                // The host that took the change has rehearsed it, and all must end up alike.
                let stage = control.stage(&state, Cause::Follow).await?;
                let summary = format!("revision {} of the fleet's store was applied", state.ledger.revision);
                let event = control.journal.event(EventKind::Synced, stage.changed_keys.clone(), summary);
                control.publish(state, stage, event).await;
            }
            Ok(())
        };
        self.in_turn(sync).await
    }
}
