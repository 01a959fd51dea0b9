//! Saves a session as a token.

use super::Router;
use crate::clock::unix_millis;
use crate::context::{Freshness, Saved, Session};

impl Router {
    /// A token from which [`Session::restore`] continues this session, on any host.
    ///
    /// It is safe in a cookie or a header, has at most 2 KiB, and expires after ten minutes. After
    /// a write this waits for one probe of the primary, usually a millisecond or two.
    pub async fn save_session(&self, session: &Session) -> String {
        let table = std::sync::Arc::clone(&self.0.data_plane.snapshot.load().table);
        let mut saved = Vec::new();
        for (key, writes) in session.writes() {
            let Some(found) = table.find(&key).filter(|found| !found.group.replicas.is_empty()) else { continue };
            // A transaction that has just ended counts as held until its connection has been reset.
            let freshness = writes.settled().await;
            let position = match freshness {
                Freshness::WritesUntil(moment) => found.group.monitor.position_after(moment).await,
                _ => None,
            };
            let age = freshness.age().unwrap_or_default();
            saved.push(Saved {
                group: key.to_string(),
                wrote_at_ms: unix_millis().saturating_sub(age.as_millis() as u64),
                position,
            });
        }
        session.token(saved)
    }
}
