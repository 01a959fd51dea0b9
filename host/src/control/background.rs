//! The work that goes on beside queries. Each task holds the router weakly, and ends with it.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use tokio::sync::broadcast::{Receiver, error::RecvError};
use tokio::time::sleep;

use super::apply::Control;
use super::reload::Reload;
use super::watch::STILL_FOR;
use crate::error::quoted;
use crate::pool::Pool;
use crate::server::Move;
use crate::source::Member;
use crate::store::EventKind;
use crate::sync::{Task, join, lock};

const MAINTAIN_EVERY: Duration = Duration::from_millis(500);
const WATCH_EVERY: Duration = Duration::from_millis(50);

pub(super) fn start(control: &Arc<Control>) -> Vec<Task> {
    let weak = || Arc::downgrade(control);
    let failed = Arc::clone(&control.data_plane.snapshot.load().deployment.failed);
    #[cfg_attr(not(feature = "postgres"), allow(unused_mut, reason = "only a fleet has more"))]
    let mut tasks = vec![
        Task::spawn(maintain(weak())),
        Task::spawn(watch(weak())),
        Task::spawn(super::map_refresh::keep_fresh(weak())),
        Task::spawn(announce_moves(weak(), control.fleet.servers.moves.subscribe())),
        Task::spawn(super::rollback::watch(weak(), failed)),
    ];
    #[cfg(feature = "postgres")]
    tasks.extend(super::follow::start(control));
    tasks
}

/// Keeps pools within their lifetimes and minimums, and the catalog's sources up to date.
async fn maintain(control: Weak<Control>) {
    while let Some(data_plane) = control.upgrade().map(|control| Arc::clone(&control.data_plane)) {
        let snapshot = data_plane.snapshot.load_full();
        snapshot.table.members().filter_map(Member::own_pool).for_each(Pool::maintain);
        if let Some(catalog) = &snapshot.table.catalog {
            let drain = snapshot.settings.drain_timeout;
            let due = catalog.maintain(&snapshot.table.declared, drain);
            let confirm = due
                .iter()
                .map(|key| catalog.resolve(key, &snapshot.table.declared, data_plane.on_open.as_ref(), drain));
            let _ = tokio::time::timeout(MAINTAIN_EVERY, futures_util::future::join_all(confirm)).await;
        }
        drop((data_plane, snapshot));
        sleep(MAINTAIN_EVERY).await;
    }
}

async fn announce_moves(control: Weak<Control>, mut moves: Receiver<Move>) {
    loop {
        match (moves.recv().await, control.upgrade()) {
            (Ok(Move { key, from, to }), Some(control)) => {
                let summary = format!("the primary of source {} has moved from {from} to {to}", quoted(&key));
                control.journal.announce(control.journal.event(
                    EventKind::PrimaryMoved,
                    vec![key.to_string()],
                    summary,
                ));
            }
            (Err(RecvError::Lagged(_)), _) => {}
            _ => return,
        }
    }
}

async fn watch(control: Weak<Control>) {
    let mut last_look = None;
    loop {
        sleep(WATCH_EVERY).await;
        let Some(control) = control.upgrade() else { return };
        let seen = lock(&control.watchlist).clone();
        if seen.is_empty() {
            continue;
        }
        // On another thread, since a file system can hang.
        let (now, is_changed) = join(tokio::task::spawn_blocking(move || {
            let now = seen.again();
            let is_changed = now != seen;
            (now, is_changed)
        }))
        .await;
        match last_look.take().filter(|(look, _)| *look == now) {
            _ if !is_changed => {}
            // A failure has been reported by then.
            Some((_, since)) if Instant::now() - since >= STILL_FOR => drop(control.reload(Reload::Noticed).await),
            unchanged => last_look = unchanged.or(Some((now, Instant::now()))),
        }
    }
}
