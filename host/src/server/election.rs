//! Chooses, among the servers that a primary's hosts lead to, the one to use.

use std::sync::Arc;

use super::replacement::{Replaced, are_related, outranks, was_a_replica};
use super::succession::{Record, Succession, Writer};
use crate::engine::Upstream;
use crate::sync::lock;

pub(super) struct Candidate {
    pub(super) writer: Writer,
    /// Whether the source's own URL names its host.
    pub(super) is_own: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Rules {
    pub(super) follows_primary: bool,
    /// Whether a read-only server will do for a source that has never had another.
    pub(super) allows_read_only: bool,
    pub(super) is_old_gone: bool,
    pub(super) has_several_hosts: bool,
    pub(super) has_first_host_answered: bool,
}

impl Succession {
    /// The index of the one to use, if only for reads. An error says why there is none.
    pub(super) fn elect(&self, candidates: &[Candidate], rules: Rules) -> Result<usize, String> {
        for candidate in candidates.iter().filter(|candidate| candidate.writer.is_read_only) {
            self.note_demotion(&candidate.writer.server);
        }
        let mut record = lock(&self.record);
        let writer = |index: &usize| &candidates[*index].writer;
        let mut eligible: Vec<usize> = (0..candidates.len()).filter(|index| !writer(index).is_read_only).collect();
        eligible.iter().for_each(|index| self.reinstate_if_followed(&mut record, &writer(index).facts));
        eligible.retain(|index| self.successor_of(&record, &writer(index).facts).is_none());
        eligible.retain(|index| {
            let Writer { server, facts, .. } = writer(index);
            let is_left_behind = record.has_left_behind(&server.name, facts).is_some();
            if is_left_behind {
                record.left_behind = Some(facts.identity.clone());
            }
            !is_left_behind
        });
        eligible.retain(|index| match rules.follows_primary {
            true => may_be_primary(&record, &candidates[*index], candidates),
            false => !(rules.has_several_hosts && is_still_a_replica(&record, writer(index), rules)),
        });
        let chosen = narrow(&record, candidates, eligible);
        let head = chosen.iter().copied().find(|index| record.is_primary(&writer(index).facts));
        let is_conflict =
            rules.follows_primary && chosen.len() > 1 && chosen.iter().any(|index| !writer(index).facts.has_peers);
        let conflict = is_conflict.then(|| {
            let names: Vec<String> = chosen.iter().map(|index| writer(index).describe()).collect();
            format!("{} are both writable, and neither has been seen replaced: make one read-only", names.join(" and "))
        });
        if std::mem::replace(&mut record.conflict, conflict.clone()) != conflict {
            self.servers.note_change();
        }
        match (head.or(chosen.first().copied()), conflict) {
            (Some(index), Some(conflict))
                if head.is_none() && (record.has_been_writable || !candidates[index].is_own) =>
            {
                Err(conflict)
            }
            (Some(index), _) => {
                let (old, new) = (record.writers.first().cloned(), writer(&index));
                // Both answered, so the choice itself is the evidence.
                if let Some(old) = old.filter(|old| {
                    head.is_none()
                        && !new.facts.has_peers
                        && record.has_been_writable
                        && candidates.iter().any(|other| Arc::ptr_eq(&other.writer.server, &old.server))
                }) {
                    record.replaced.push(Replaced::new(&old.facts, &new.facts, &new.server.name));
                }
                self.take(&mut record, new.clone(), rules.is_old_gone);
                Ok(index)
            }
            (None, _) => self.for_reads(&mut record, candidates, rules),
        }
    }

    /// With no server to write to, the last one that was written to still has all the data.
    fn for_reads(&self, record: &mut Record, candidates: &[Candidate], rules: Rules) -> Result<usize, String> {
        let found = candidates.iter().position(|Candidate { writer, is_own }| match record.writers.first() {
            Some(head) if record.has_been_writable => {
                let is_head = Arc::ptr_eq(&head.server, &writer.server);
                (is_head && (record.is_superseded(head) || self.successor_of(record, &head.facts).is_none()))
                    || self.is_restarted_primary(record, &writer.facts)
            }
            _ => {
                *is_own
                    && writer.is_read_only
                    && rules.allows_read_only
                    && self.successor_of(record, &writer.facts).is_none()
            }
        });
        if let Some(index) = found.filter(|_| !record.has_been_writable) {
            record.writers = vec![candidates[index].writer.clone()];
        }
        found.ok_or_else(|| {
            let reason = |Candidate { writer, .. }: &Candidate| {
                let stranger = || {
                    format!("{} is writable, and nothing shows that it was promoted in this cluster", writer.describe())
                };
                self.objection_to(record, writer).unwrap_or_else(stranger)
            };
            Vec::from_iter(candidates.iter().map(reason)).join("; ")
        })
    }
}

/// Whether a writable server is just a replica that nobody has made read-only, and its primary is away.
fn is_still_a_replica(record: &Record, Writer { server, facts, .. }: &Writer, rules: Rules) -> bool {
    let is_primary_away = match record.writers.first().filter(|_| record.has_been_writable) {
        // Two servers that replicate from each other are peers.
        Some(head) => !record.is_primary(facts) && !head.is_read_only && head.facts.upstream != Upstream::Active,
        None => !rules.has_first_host_answered,
    };
    let was_read_only = record.followers.find(&server.name, facts).is_some_and(|known| known.was_read_only);
    facts.upstream == Upstream::Active && !facts.has_peers && !was_read_only && is_primary_away
}

/// Under `follow_primary`, whether a writable server is of the cluster, and not just a replica that
/// nobody has made read-only.
fn may_be_primary(record: &Record, Candidate { writer, is_own }: &Candidate, all: &[Candidate]) -> bool {
    let (facts, head) = (&writer.facts, record.writers.first().filter(|_| record.has_been_writable));
    if head.map_or(*is_own, |head| head.facts.identity == facts.identity) {
        return true;
    }
    let follower = record.followers.find(&writer.server.name, facts);
    let leads = facts.has_peers
        || matches!(facts.upstream, Upstream::None | Upstream::Stopped)
        || follower.is_some_and(|known| known.was_read_only);
    let known = head.or(all.iter().find(|other| other.is_own).map(|other| &other.writer));
    let is_member = match known {
        Some(known) if known.facts.cluster.is_some() && facts.cluster.is_some() => {
            are_related(facts, &known.facts)
                && (!facts.is_subscriber || known.facts.is_subscriber || known.is_read_only || follower.is_some())
        }
        Some(known) => follower.is_some() || are_related(facts, &known.facts),
        None => {
            was_a_replica(facts)
                && !facts.is_subscriber
                && all.iter().all(|other| !other.writer.is_read_only || are_related(facts, &other.writer.facts))
        }
    };
    leads && is_member
}

/// Leaves out those that another has replaced, or that only copy another.
fn narrow(record: &Record, candidates: &[Candidate], mut eligible: Vec<usize>) -> Vec<usize> {
    let writer = |index: &usize| &candidates[*index].writer;
    let is_head = |index: &usize| record.is_primary(&writer(index).facts);
    let all = eligible.clone();
    // Two hosts can lead to one server.
    eligible.retain(|index| {
        all.iter().all(|other| other >= index || !Arc::ptr_eq(&writer(other).server, &writer(index).server))
    });
    eligible.retain(|index| {
        let succeeds = |other: &usize| {
            let (new, old) = (writer(other), &writer(index).facts);
            let follower = record.followers.find(&new.server.name, &new.facts).filter(|_| is_head(index));
            outranks(&new.facts, old) || follower.is_some_and(|follower| follower.is_promoted(&new.facts, old))
        };
        !all.iter().any(succeeds)
    });
    let copies = |index: &usize| writer(index).facts.upstream == Upstream::Active && !is_head(index);
    if !eligible.iter().all(copies) {
        eligible.retain(|index| !copies(index));
    }
    eligible
}
