//! Tells the log, subscribers and the audit log what has happened.

use std::collections::VecDeque;
use std::sync::Mutex;

use super::Control;
use crate::error::{ConfigError, quoted};
use crate::store::{Event, EventKind};
use crate::sync::lock;

const KEPT: usize = 100;

/// This host's latest events. Run-time changes are in the store as well, and last.
#[derive(Default)]
pub(crate) struct Journal(Mutex<VecDeque<Event>>);

impl Control {
    pub(crate) fn event(&self, kind: EventKind, keys: Vec<String>, mut summary: String) -> Event {
        if matches!(kind, EventKind::Reloaded | EventKind::Synced) && !keys.is_empty() {
            let names: Vec<String> = keys.iter().take(10).map(|key| quoted(key)).collect();
            summary =
                format!("{summary}, changing {}{}", names.join(", "), if keys.len() > 10 { " and more" } else { "" });
        }
        Event { at_ms: crate::clock::unix_millis(), kind, keys, summary, host: self.fleet.host.clone() }
    }

    pub(crate) fn announce(&self, event: Event) {
        match event.kind {
            EventKind::Rejected | EventKind::PolicyFailed => tracing::warn!("{}", event.summary),
            _ => tracing::info!("{}", event.summary),
        }
        let mut journal = lock(&self.journal.0);
        journal.truncate(KEPT - 1);
        journal.push_front(event.clone());
        let _ = self.events.send(event);
    }

    pub(crate) fn reject(&self, error: &ConfigError) {
        self.announce(self.event(EventKind::Rejected, Vec::new(), format!("nothing was changed: {error}")));
    }

    pub(crate) async fn audit(&self) -> Vec<Event> {
        let shared = self.stores.shared.load_full();
        let stored = match shared.as_deref().or(self.stores.local.as_ref()) {
            Some(store) => store.events(KEPT as u32).await.unwrap_or_default(),
            None => Vec::new(),
        };
        let mut events: Vec<Event> = lock(&self.journal.0).iter().cloned().collect();
        let earlier: Vec<Event> = stored.into_iter().filter(|event| !events.contains(event)).collect();
        events.extend(earlier);
        events.sort_by_key(|event| std::cmp::Reverse(event.at_ms));
        events.truncate(KEPT);
        events
    }
}
