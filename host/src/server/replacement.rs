//! When one server has taken another's place, and when the old one may be written to again.

use std::sync::Arc;

use crate::clock::Moment;
use crate::engine::{Observation, Upstream};
use crate::position::Position;

/// A primary that must take no more writes.
#[derive(Clone)]
pub(super) struct Replaced {
    /// What it had said last.
    pub(super) old: Arc<Observation>,
    /// What the server that took its place said then, and its name.
    pub(super) new: Arc<Observation>,
    pub(super) successor: String,
    /// When writes to it began to be refused. `Moment::NEVER` once an operator has allowed it for every source.
    pub(super) refused_since: Moment,
}

impl Replaced {
    pub(super) fn new(old: &Arc<Observation>, new: &Arc<Observation>, successor: &str) -> Self {
        let (old, new) = (Arc::clone(old), Arc::clone(new));
        Self { old, new, successor: successor.to_owned(), refused_since: Moment::now() }
    }

    /// Whether `server` is the replaced primary, on any timeline. A matching node name counts only if the successor
    /// has a different one.
    pub(super) fn concerns(&self, server: &Observation) -> bool {
        fn node(server: &Observation) -> Option<&str> {
            server.history.as_ref().map(|history| &*history.node)
        }
        self.old.identity == server.identity || (node(server) == node(&self.old) && node(server) != node(&self.new))
    }

    /// Whether it has followed its successor since, which the host need not have seen. `successor`
    /// is what that server said last.
    pub(super) fn has_followed(&self, now: &Observation, successor: Option<&Observation>) -> bool {
        if now.timeline.is_some() {
            return continues(now, &self.new, successor.unwrap_or(&self.new));
        }
        let received = received(now);
        let has_gained = !self.new.changes.covers(&received) && !self.old.changes.covers(&received);
        let has_handed_back =
            |successor: &Observation| successor.is_read_only && now.changes.covers(&successor.changes);
        has_gained || successor.is_some_and(has_handed_back)
    }
}

/// Whether `server` followed a primary before it was itself promoted. `first` is that primary's probe result as it
/// took over, and `last` its latest. A higher timeline is no proof, since a standby that never followed it can get
/// one too. So `server` must also have replayed a transaction from after the takeover, or all that the primary wrote.
fn continues(server: &Observation, first: &Observation, last: &Observation) -> bool {
    let (Some(ours), Some(then), Some(since)) = (&server.history, &first.history, &last.history) else { return false };
    // After a restart, only the number is left to go by.
    let has_replayed = ours.replayed.is_none()
        || ours.last_replayed_at > Some(then.now)
        || ours.replayed >= since.written.max(then.written);
    outranks(server, first) && has_replayed
}

/// The changes that it holds, and that others made.
pub(super) fn received(server: &Observation) -> Position {
    server.changes.only(|stream| !stream.ends_with(&server.own_streams))
}

/// Whether `server` is a former primary, even if the host never saw it as one: the current primary holds changes made
/// on it, and it has none of that primary's writes between the probes `then` and `now`.
pub(super) fn is_left_behind(server: &Observation, then: &Observation, now: &Observation) -> bool {
    let of_primary = |holder: &Observation| holder.changes.only(|stream| stream.ends_with(&then.own_streams));
    let has_written = !of_primary(then).covers(&of_primary(now));
    // A rebuilt MariaDB server forgets who made older changes, and keeps their numbers.
    let has_none = of_primary(then).covers(&of_primary(server)) && received(server).highest() <= then.changes.highest();
    has_written && has_none && !server.has_peers && server.upstream != Upstream::Active && has_copied(now, server)
}

/// Whether `new` is on a later timeline of the same cluster.
pub(super) fn outranks(new: &Observation, old: &Observation) -> bool {
    let is_same_cluster = new.cluster.is_none() || old.cluster.is_none() || new.cluster == old.cluster;
    is_same_cluster && old.timeline.is_some() && new.timeline > old.timeline
}

/// Whether `new` holds changes that were made on `old`.
pub(super) fn has_copied(new: &Observation, old: &Observation) -> bool {
    new.own_streams != old.own_streams && new.changes.has(|stream| stream.ends_with(&old.own_streams))
}

/// Whether two servers are of one cluster, as far as their own word shows.
pub(super) fn are_related(one: &Observation, other: &Observation) -> bool {
    match one.cluster.as_ref().zip(other.cluster.as_ref()) {
        Some((one, other)) => one == other,
        // Two clusters can both have a server with id 1, but one cluster cannot have two.
        None => {
            one.own_streams != other.own_streams && one.changes.has(|ours| other.changes.has(|theirs| ours == theirs))
        }
    }
}

/// Whether it has been a replica at some time.
pub(super) fn was_a_replica(server: &Observation) -> bool {
    server.has_peers
        || server.timeline.is_some_and(|timeline| timeline > 1)
        || server.changes.has(|stream| !stream.ends_with(&server.own_streams))
}

#[cfg(all(test, any(feature = "postgres", feature = "mysql")))]
mod tests {
    use super::*;
    use crate::engine::History;

    fn server(id: u8, changes: &[(u8, u64)]) -> Observation {
        let mut server = Observation::unasked(&id.to_string(), false);
        server.own_streams = format!("-{id}");
        server.changes =
            changes.iter().fold(Position::default(), |all, (id, last)| all.with(&format!("0-{id}"), 0, *last));
        server
    }

    #[test]
    fn a_server_with_none_of_the_primary_s_writes_is_an_earlier_primary() {
        let (then, now) = (server(2, &[(2, 10), (1, 20)]), server(2, &[(2, 30), (1, 20)]));
        assert!(is_left_behind(&server(1, &[(2, 10), (1, 21)]), &then, &now));
        // One that lags, one that was rebuilt from a later primary, and a primary that has written nothing.
        assert!(!is_left_behind(&server(1, &[(2, 25), (1, 20)]), &then, &now));
        assert!(!is_left_behind(&server(1, &[(3, 40), (1, 20)]), &then, &now));
        assert!(!is_left_behind(&server(1, &[(2, 10), (1, 20)]), &then, &then));
        // One that has never been a primary.
        assert!(!is_left_behind(&server(3, &[(2, 10), (1, 20)]), &then, &now));
    }

    #[test]
    fn a_later_timeline_counts_only_with_something_of_the_successor_s() {
        let on = |timeline, history| {
            let mut server = Observation::unasked("", false);
            (server.timeline, server.history) = (Some(timeline), Some(history));
            server
        };
        let primary = |now, written| on(2, History { now, written: Some(written), ..History::default() });
        let continues = |timeline, replayed, last_replayed_at| {
            let server = on(timeline, History { replayed, last_replayed_at, ..History::default() });
            continues(&server, &primary(50, 1000), &primary(90, 2000))
        };
        // One that lagged, one that restarted while it had everything, and one that has restarted since.
        assert!(continues(3, Some(1500), Some(60)) && continues(3, Some(2000), None) && continues(3, None, None));
        // Two that only replayed their own log, and one that never heard of the successor.
        assert!(!continues(3, Some(1500), Some(40)) && !continues(3, Some(1500), None));
        assert!(!continues(2, Some(3000), Some(60)));
    }

    #[test]
    fn a_rebuilt_server_has_followed_its_successor_though_it_has_forgotten_older_streams() {
        let [old, new] = [1, 2].map(|id| Arc::new(server(id, &[(3, 10), (1, 20)])));
        let replaced = Replaced::new(&old, &new, "two");
        assert!(!replaced.has_followed(&server(1, &[(3, 10), (1, 25)]), None));
        assert!(replaced.has_followed(&server(1, &[(2, 30)]), None));
    }
}
