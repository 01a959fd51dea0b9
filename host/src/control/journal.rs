//! Tells the log, subscribers and the audit log what has happened.

use std::collections::VecDeque;
use std::sync::Mutex;

use tokio::sync::broadcast;

use super::stores::Stores;
use crate::error::{ConfigError, quoted};
use crate::store::{Event, EventKind};
use crate::sync::lock;

const KEPT: usize = 100;

pub(crate) struct Journal {
    host: String,
    /// This host's latest events. Run-time changes are in the store as well, and last.
    latest: Mutex<VecDeque<Event>>,
    pub(crate) subscribers: broadcast::Sender<Event>,
}

impl Journal {
    pub(super) fn new(host: String) -> Self {
        Self { host, latest: Mutex::default(), subscribers: broadcast::Sender::new(256) }
    }

    pub(crate) fn event(&self, kind: EventKind, keys: Vec<String>, mut summary: String) -> Event {
        if matches!(kind, EventKind::Reloaded | EventKind::Synced) && !keys.is_empty() {
            let names: Vec<String> = keys.iter().take(10).map(|key| quoted(key)).collect();
            summary =
                format!("{summary}, changing {}{}", names.join(", "), if keys.len() > 10 { " and more" } else { "" });
        }
        Event { at_ms: crate::clock::unix_millis(), kind, keys, summary, host: self.host.clone() }
    }

    pub(crate) fn announce(&self, event: Event) {
        match event.kind {
            EventKind::Rejected | EventKind::PolicyFailed | EventKind::PrimaryMoved => {
                tracing::warn!("{}", event.summary)
            }
            _ => tracing::info!("{}", event.summary),
        }
        let mut latest = lock(&self.latest);
        latest.truncate(KEPT - 1);
        latest.push_front(event.clone());
        let _ = self.subscribers.send(event);
    }

    pub(crate) fn reject(&self, error: &ConfigError) {
        self.announce(self.event(EventKind::Rejected, Vec::new(), format!("nothing was changed: {error}")));
    }

    pub(crate) async fn audit(&self, stores: &Stores) -> Vec<Event> {
        let shared = stores.shared.load_full();
        let stored = match shared.as_deref().or(stores.local.as_ref()) {
            Some(store) => store.events(KEPT as u32).await.unwrap_or_default(),
            None => Vec::new(),
        };
        let mut events: Vec<Event> = lock(&self.latest).iter().cloned().collect();
        let earlier: Vec<Event> = stored.into_iter().filter(|event| !events.contains(event)).collect();
        events.extend(earlier);
        events.sort_by_key(|event| std::cmp::Reverse(event.at_ms));
        events.truncate(KEPT);
        events
    }
}
