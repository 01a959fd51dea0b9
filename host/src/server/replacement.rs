//! When one server has taken another's place, and when the old one may be written to again.

use crate::clock::Moment;
use crate::engine::{Observation, Upstream};
use crate::position::Position;

/// A primary that must take no more writes.
#[derive(Clone)]
pub(super) struct Replaced {
    pub(super) identity: String,
    /// The name of the server that took its place.
    pub(super) successor: String,
    pub(super) successor_run: String,
    /// Never, once an operator has allowed it to every source.
    pub(super) refused_since: Moment,
    /// What the two held then.
    old_changes: Position,
    new_changes: Position,
}

impl Replaced {
    pub(super) fn new(old: &Observation, new: &Observation, successor: &str) -> Self {
        Self {
            identity: old.identity.clone(),
            successor: successor.to_owned(),
            successor_run: new.run.clone(),
            refused_since: Moment::now(),
            old_changes: old.changes.clone(),
            new_changes: new.changes.clone(),
        }
    }

    /// Whether it has followed its successor since, which the host need not have seen. `successor`
    /// is what that server said last. A new timeline is a new identity, and needs no such proof.
    pub(super) fn has_followed(&self, now: &Observation, successor: Option<&Observation>) -> bool {
        let received = received(now);
        let has_gained = !self.new_changes.covers(&received) && !self.old_changes.covers(&received);
        let has_handed_back = |successor: &Observation| {
            successor.is_read_only && now.timeline.is_none() && now.changes.covers(&successor.changes)
        };
        has_gained || successor.is_some_and(has_handed_back)
    }
}

/// The changes that it holds, and that others made.
pub(super) fn received(server: &Observation) -> Position {
    server.changes.only(|stream| !stream.ends_with(&server.own_streams))
}

/// Whether a server has written what a primary holds, and has none of what that primary has written
/// between `then` and `now`. It is then an earlier primary, even if the host never saw it as one.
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
    fn a_rebuilt_server_has_followed_its_successor_though_it_has_forgotten_older_streams() {
        let old = server(1, &[(3, 10), (1, 20)]);
        let replaced = Replaced::new(&old, &server(2, &[(3, 10), (1, 20)]), "two");
        assert!(!replaced.has_followed(&server(1, &[(3, 10), (1, 25)]), None));
        assert!(replaced.has_followed(&server(1, &[(2, 30)]), None));
    }
}
