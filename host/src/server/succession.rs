//! Which servers a source's writes may go to, and which they must never go back to.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::followers::Followers;
use super::registry::{Move, Servers};
use super::replacement::{Replaced, has_copied, is_left_behind, outranks};
use super::state::Server;
use crate::clock::Moment;
use crate::config::Host;
use crate::engine::{Method, Observation, Upstream};
use crate::error::quoted;
use crate::sync::lock;

/// If an address returns within this time to a writable server that it had left, it is taken for a load balancer over
/// several primaries, and not for a failover.
const PEERS_WITHIN: Duration = Duration::from_secs(60);

/// The failover history of one source: which server is its primary, and which have been replaced. It outlives the
/// source's pools, for as long as the source names the same hosts and database.
pub(super) struct Succession {
    /// Absent for the fleet's store, whose moves are no source's.
    pub(super) key: Option<Arc<str>>,
    pub(super) address: Vec<Host>,
    pub(super) servers: Arc<Servers>,
    pub(super) record: Mutex<Record>,
}

#[derive(Default)]
pub(super) struct Record {
    /// The primary, and then any peers that writes also go to.
    pub(super) writers: Vec<Writer>,
    /// Until then the source may be read-only on purpose, and any server will do.
    pub(super) has_been_writable: bool,
    /// Primaries whose replicas were promoted, whether or not writes have moved.
    pub(super) replaced: Vec<Replaced>,
    /// The runs of servers that the address has lately left, with no sign that they were replaced.
    left: Vec<(String, Moment)>,
    /// When an operator last allowed this source the servers that had been replaced.
    reinstated_at: Moment,
    /// The identities of the servers that the operator allowed. They lack the primary's writes, and would otherwise
    /// be refused again for that.
    allowed: Vec<String>,
    /// The identity of the last server that was refused for having none of the primary's writes.
    pub(super) left_behind: Option<String>,
    /// The name and the probe result of the server on the latest timeline.
    pub(super) newest: Option<(String, Arc<Observation>)>,
    /// Why writes wait though their server is writable.
    pub(super) conflict: Option<String>,
    pub(super) followers: Followers,
    /// The replicas' hosts when the router started. One of them that is on a later timeline was promoted.
    pub(super) first_replicas: Vec<Host>,
}

#[derive(Clone)]
pub(super) struct Writer {
    pub(super) server: Arc<Server>,
    pub(super) facts: Arc<Observation>,
    pub(super) host: Host,
    pub(super) database: Option<String>,
    pub(super) is_read_only: bool,
}

/// What a primary's connection to some server may be used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Permission {
    Anything,
    /// It was the last to take writes, and takes none now.
    Reads,
    /// It was the last to take writes and is still writable, but one of its replicas has been promoted.
    Superseded,
    /// Its address has left it, and what is under way there may finish.
    Finish,
    /// Writes have left it, and it refuses them.
    Nothing,
    /// Writes have left it, and it may still take them.
    Replaced,
}

/// Which sources may write to a replaced primary again, once an operator has allowed that.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reinstatement {
    Source,
    /// Every source that names the same hosts, even one that is opened later.
    Address,
}

impl Record {
    /// Whether a replica of this primary has been promoted.
    pub(super) fn is_superseded(&self, primary: &Writer) -> bool {
        self.replaced.iter().any(|replaced| replaced.old.identity == primary.facts.identity)
    }

    /// The primary's name, if this server has none of its writes.
    pub(super) fn has_left_behind(&self, name: &str, facts: &Observation) -> Option<String> {
        let is_exempt = self.is_primary(facts)
            || self.allowed.contains(&facts.identity)
            || self.followers.find(name, facts).is_some();
        let head = self.writers.first().filter(|_| self.has_been_writable && !is_exempt)?;
        is_left_behind(facts, &head.facts, &head.latest()).then(|| head.server.name.clone())
    }

    pub(super) fn is_primary(&self, facts: &Observation) -> bool {
        self.writers.first().is_some_and(|head| head.facts.identity == facts.identity)
    }
}

impl Writer {
    /// What it said last, as the same primary.
    pub(super) fn latest(&self) -> Arc<Observation> {
        let latest = self.server.facts().filter(|facts| facts.identity == self.facts.identity);
        latest.unwrap_or_else(|| Arc::clone(&self.facts))
    }

    /// As a message names it.
    pub(super) fn describe(&self) -> String {
        match (self.host.to_string(), &self.server.name) {
            (host, name) if host == *name => host,
            (host, name) => format!("{name} (at {host})"),
        }
    }
}

impl Succession {
    /// The name of the server that took this one's place.
    pub(super) fn successor_of(&self, record: &Record, facts: &Observation) -> Option<String> {
        let shared = lock(&self.servers.replaced);
        let shared = shared.iter().filter(|(address, _)| *address == self.address).map(|(_, replaced)| replaced);
        let shared = shared.filter(|replaced| replaced.refused_since > record.reinstated_at);
        let is_it = |replaced: &&Replaced| match facts.is_read_only {
            true => replaced.old.identity == facts.identity,
            false => replaced.concerns(facts),
        };
        let named = record.replaced.iter().chain(shared).find(is_it);
        let later = record.newest.as_ref().filter(|(_, newest)| outranks(newest, facts));
        later.map(|(name, _)| name).or(named.map(|replaced| &replaced.successor)).cloned()
    }

    pub(super) fn permission(&self, server: &Arc<Server>) -> Permission {
        let record = lock(&self.record);
        let Some(head) = record.writers.first().filter(|_| record.has_been_writable) else {
            return Permission::Anything;
        };
        let Some(writer) = record.writers.iter().find(|writer| Arc::ptr_eq(&writer.server, server)) else {
            return match server.facts() {
                Some(facts) if self.is_restarted_primary(&record, &facts) => Permission::Reads,
                Some(facts) if !facts.is_read_only && self.successor_of(&record, &facts).is_some() => {
                    Permission::Replaced
                }
                _ if record.left.iter().any(|(run, _)| *run == server.run) => Permission::Finish,
                _ => Permission::Nothing,
            };
        };
        // If this source has not seen the promotion itself, another source's writes have already moved to the
        // successor. Reads here would then be stale too.
        let is_superseded = record.is_superseded(head);
        match self.successor_of(&record, &writer.facts) {
            Some(_) if !is_superseded && writer.is_read_only => Permission::Nothing,
            Some(_) if !is_superseded => Permission::Replaced,
            _ if writer.is_read_only || record.conflict.is_some() => Permission::Reads,
            Some(_) => Permission::Superseded,
            None => Permission::Anything,
        }
    }

    /// Whether this is the primary, come back read-only, with no successor in sight. A server that
    /// follows another may only share its name.
    pub(super) fn is_restarted_primary(&self, record: &Record, facts: &Observation) -> bool {
        facts.is_read_only
            && facts.upstream != Upstream::Active
            && record.is_primary(facts)
            && self.successor_of(record, facts).is_none()
    }

    /// Why writes cannot go to the primary, if they cannot.
    pub(super) fn objection(&self) -> Option<String> {
        let record = lock(&self.record);
        let head = record.writers.first().filter(|_| record.has_been_writable)?;
        record.conflict.clone().or_else(|| self.objection_to(&record, head))
    }

    pub(super) fn objection_to(&self, record: &Record, server: &Writer) -> Option<String> {
        match self
            .successor_of(record, &server.facts)
            .or_else(|| record.has_left_behind(&server.server.name, &server.facts))
        {
            _ if server.is_read_only => Some(format!("{} is read-only", server.describe())),
            Some(successor) => Some(format!(
                "{} has been replaced by {successor}, and gets no write until it has followed that server: \
                 point the source at the new primary, or reload to write to the old one all the same",
                server.describe()
            )),
            None => None,
        }
    }

    /// Takes a first primary. False if it has one already, or this one has been replaced.
    pub(super) fn start_with(&self, first: Writer) -> bool {
        let mut record = lock(&self.record);
        let is_fit = record.writers.is_empty() && self.successor_of(&record, &first.facts).is_none();
        if is_fit {
            self.take(&mut record, first, true);
        }
        is_fit
    }

    /// Makes `new` a server that writes go to. `is_old_gone` says that the primary has no connection left.
    pub(super) fn take(&self, record: &mut Record, new: Writer, is_old_gone: bool) {
        let is_newest = record.newest.as_ref().is_none_or(|(_, newest)| !outranks(newest, &new.facts));
        if is_newest && new.facts.timeline.is_some() {
            record.newest = Some((new.server.name.clone(), Arc::clone(&new.facts)));
        }
        let had_been_writable = std::mem::replace(&mut record.has_been_writable, true);
        let Some(old) = record.writers.first().cloned() else { return record.writers.push(new) };
        record.left.retain(|(_, when)| when.is_within(PEERS_WITHIN));
        let is_back = record.left.iter().any(|(run, _)| *run == new.server.run);
        let is_old_usable = !is_old_gone && !old.is_read_only;
        if let Some(known) = record.writers.iter_mut().find(|known| known.facts.identity == new.facts.identity) {
            *known = new;
        } else if !had_been_writable {
            record.writers = vec![new];
        } else if self.replaces(record, &new, &old, is_old_gone) {
            self.servers.note_replaced(&self.address, Replaced::new(&old.latest(), &new.facts, &new.server.name));
            record.replaced.clear();
            self.move_on(record, &old, new);
        } else if is_old_usable && (new.facts.has_peers || is_back) {
            if let Some(key) = self.key.as_ref().filter(|_| !new.facts.has_peers) {
                let (key, old, new) = (quoted(key), old.describe(), new.describe());
                tracing::warn!(
                    "source {key} leads to both {old} and {new}, and a read on one can miss a write on the other"
                );
            }
            record.writers.push(new);
        } else {
            let writable = record.writers.iter().filter(|old| !old.is_read_only);
            record.left.extend(writable.map(|old| (old.server.run.clone(), Moment::now())));
            self.move_on(record, &old, new);
        }
        self.servers.note_change();
    }

    fn move_on(&self, record: &mut Record, old: &Writer, new: Writer) {
        self.announce(old, &new);
        // What followed the old primary need not follow this one.
        record.followers = Followers::default();
        record.allowed.retain(|identity| *identity == new.facts.identity);
        record.writers = vec![new];
    }

    /// Whether `new` has taken the place of `old`, and is not just another writable server.
    fn replaces(&self, record: &Record, new: &Writer, old: &Writer, is_old_gone: bool) -> bool {
        let (ours, theirs) = (&new.facts, &old.latest());
        let was_its_replica = has_copied(ours, theirs) || record.followers.find(&new.server.name, ours).is_some();
        let may_be_peer =
            ours.upstream == Upstream::Active || (ours.upstream == Upstream::Unknown && has_copied(theirs, ours));
        !ours.has_peers
            && (old.is_read_only
                || self.successor_of(record, theirs).is_some()
                || (was_its_replica && (is_old_gone || !may_be_peer) && !outranks(theirs, ours)))
    }

    fn announce(&self, from: &Writer, to: &Writer) {
        // A balancer may give any Galera node.
        let is_galera = to.facts.positions.iter().any(|(method, _)| *method == Method::Galera);
        if is_galera && from.host == to.host && !from.is_read_only && from.server.problem().is_none() {
            return;
        }
        let (from, to) = (from.describe(), to.describe());
        match &self.key {
            Some(key) => self.servers.announce(Move { key: Arc::clone(key), from, to }),
            None => tracing::warn!("the fleet's store has moved from {from} to {to}"),
        }
    }

    /// Drops the writers for which `is_unwanted` holds, unless that would leave none.
    pub(super) fn drop_peers(&self, record: &mut Record, is_unwanted: impl Fn(&Writer) -> bool) {
        let kept: Vec<Writer> = record.writers.iter().filter(|writer| !is_unwanted(writer)).cloned().collect();
        if let Some(head) = kept.first().filter(|_| kept.len() < record.writers.len()) {
            if !Arc::ptr_eq(&head.server, &record.writers[0].server) {
                self.announce(&record.writers[0], head);
            }
            record.writers = kept;
            self.servers.note_change();
        }
    }

    pub(super) fn note_demotion(&self, server: &Arc<Server>) {
        let mut record = lock(&self.record);
        let is_it = |writer: &&mut Writer| Arc::ptr_eq(&writer.server, server) && !writer.is_read_only;
        if let Some(writer) = record.writers.iter_mut().find(is_it) {
            writer.is_read_only = true;
            if let Some(key) = &self.key {
                tracing::warn!("the primary of source {}, {}, has become read-only", quoted(key), writer.describe());
            }
            self.drop_peers(&mut record, |writer| writer.is_read_only);
            self.servers.note_change();
        }
    }

    pub(super) fn reinstate(&self, record: &mut Record, is_reinstated: impl Fn(&Replaced) -> bool) {
        record.replaced.retain(|replaced| !is_reinstated(replaced));
        lock(&self.servers.replaced).retain(|(address, replaced)| *address != self.address || !is_reinstated(replaced));
    }

    /// Ends the refusal of a writable server, if it shows that it has followed its successor.
    pub(super) fn reinstate_if_followed(&self, record: &mut Record, facts: &Observation) {
        let head = record.writers.first().and_then(|head| Some((head.server.name.clone(), head.server.facts()?)));
        self.reinstate(record, |replaced| {
            let successor = head.as_ref().filter(|(name, _)| *name == replaced.successor);
            replaced.concerns(facts) && replaced.has_followed(facts, successor.map(|(_, facts)| &**facts))
        });
    }

    /// On an operator's word, forgets which servers have been replaced.
    pub(super) fn reinstate_all(&self, scope: Reinstatement) {
        let mut record = lock(&self.record);
        (record.reinstated_at, record.allowed) = (Moment::now(), Vec::from_iter(record.left_behind.clone()));
        for (_, replaced) in lock(&self.servers.replaced).iter_mut().filter(|(address, _)| *address == self.address) {
            record.allowed.push(replaced.old.identity.clone());
            if scope == Reinstatement::Address {
                replaced.refused_since = Moment::NEVER;
            }
        }
        (record.newest, record.conflict, record.followers) = (None, None, Followers::default());
        record.replaced.clear();
        record.first_replicas.clear();
        self.servers.note_change();
    }
}
