//! Watches a primary's replicas for a promotion, and for one that is undone.

use std::sync::Arc;

use super::replacement::{Replaced, are_related, outranks};
use super::succession::{Record, Succession, Writer};
use crate::config::Host;
use crate::engine::{Observation, Upstream};
use crate::error::quoted;

impl Succession {
    /// Notes that a replica follows the primary. If it was replaced once, it may be the primary again.
    pub(super) fn note_follower(&self, record: &mut Record, name: &str, facts: &Observation) {
        // A replica that turns writable while its primary is healthy is not being promoted.
        let is_well = |head: &Writer| head.server.current().is_some_and(|(_, now)| !now.is_read_only);
        let may_be_promoted = !record.writers.first().is_some_and(is_well);
        let was_read_only = facts.is_read_only
            || (may_be_promoted && record.followers.find(name, facts).is_some_and(|known| known.was_read_only));
        let is_new = record.followers.note(name, facts, was_read_only);
        if is_new || facts.is_read_only {
            self.reinstate(record, |replaced| replaced.concerns(facts));
        }
        // Servers can share a name, so one that has followed all along shows nothing.
        let is_successor =
            |replaced: &Replaced| replaced.successor == name && (is_new || replaced.new.run == facts.run);
        if facts.upstream == Upstream::Active && record.replaced.iter().any(is_successor) {
            self.undo_promotion(record, name);
        }
    }

    fn undo_promotion(&self, record: &mut Record, name: &str) {
        let Some(head) = record.writers.first().filter(|head| record.is_superseded(head)).cloned() else { return };
        self.reinstate(record, |replaced| replaced.old.identity == head.facts.identity && replaced.successor == name);
        record.newest = head.facts.timeline.map(|_| (head.server.name.clone(), Arc::clone(&head.facts)));
        if let Some(key) = &self.key {
            tracing::warn!("{name} follows {} again, so source {} writes there again", head.describe(), quoted(key));
        }
        self.servers.note_change();
    }

    /// Looks at a replica's server for a promotion. True if it is writable and of the cluster, and it
    /// is not clear which of the two is the primary.
    pub(super) fn review(&self, record: &mut Record, name: &str, facts: &Arc<Observation>, host: &Host) -> bool {
        // An adopted pool does not say which server it has reached, so this may be that very one.
        let is_another = |head: &&Writer| !head.facts.run.is_empty() && head.facts.run != facts.run;
        let Some(head) = record.writers.first().filter(is_another).cloned() else { return false };
        if !facts.is_read_only {
            self.reinstate_if_followed(record, facts);
        }
        let is_earlier = self.successor_of(record, facts).is_some() || record.has_left_behind(name, facts).is_some();
        if facts.has_peers || record.is_primary(facts) || is_earlier {
            return false;
        }
        let is_related = are_related(facts, &head.facts);
        let is_promoted = match record.followers.find(name, facts) {
            Some(follower) => follower.is_promoted(facts, &head.facts),
            None => {
                record.first_replicas.contains(host)
                    && !facts.is_subscriber
                    && is_related
                    && outranks(facts, &head.facts)
            }
        };
        if !is_promoted || !record.has_been_writable {
            return !facts.is_read_only && facts.upstream != Upstream::Active && is_related;
        }
        if !record.is_superseded(&head) {
            self.note_promotion(record, &head, name, facts);
        }
        false
    }

    fn note_promotion(&self, record: &mut Record, head: &Writer, name: &str, facts: &Arc<Observation>) {
        if let Some(key) = &self.key {
            tracing::warn!("{name} has been promoted, so source {} writes no more to {}", quoted(key), head.describe());
        }
        let replaced = Replaced::new(&head.latest(), facts, name);
        self.servers.note_replaced(&self.address, replaced.clone());
        record.replaced.push(replaced);
        if facts.timeline.is_some() {
            record.newest = Some((name.to_owned(), Arc::clone(facts)));
        }
        self.servers.note_change();
    }
}
