//! Judges each of one replica's servers.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{Monitor, Replica};
use crate::clock::Moment;
use crate::engine::{Method, Upstream};
use crate::error::quoted;
use crate::server::connector::Connector;
use crate::server::discovery::{self, Discovery};
use crate::server::health::{ReplicaState, Standing, Standings};
use crate::server::judge::{judge, lag_unknown};
use crate::server::link::Link;
use crate::server::succession::{Record, Succession};
use crate::server::survey;
use crate::sync::lock;

impl Monitor {
    /// Publishes its health, and starts any errand that it needs. True if nothing is still to be found out.
    pub(super) fn judge_replica(
        &self,
        replica: &Replica,
        succession: &Succession,
        record: &mut Record,
        is_in_doubt: &mut bool,
    ) -> bool {
        let Replica { pool, spec, health, .. } = replica;
        if pool.is_retired() {
            health.0.store(Arc::default());
            return true;
        }
        // Opening the primary may be what creates the file.
        if pool.engine().quirks().is_file && !Connector::of(&self.primary).has_tried() {
            return false;
        }
        let (connector, max_lag) = (Connector::of(pool), spec.source.max_lag);
        let is_primary = |link: &Link| record.writers.iter().any(|writer| Arc::ptr_eq(&writer.server, &link.server));
        // Under `follow_primary`, a replica that has been promoted takes the old primary's place.
        let has_swapped = connector.links().iter().any(|link| link.endpoint.is_own && is_primary(link));
        connector.forget_links(|link| !link.endpoint.is_own && !has_swapped);
        let mut servers = Vec::new();
        for link in connector.links() {
            link.server.watch(&self.news, |_| {});
            self.supply(pool, &link);
            let standing = self.judge_link(replica, &link, record);
            if let Some((_, facts)) = link.server.current() {
                match standing.method.filter(|_| standing.is_measured()) {
                    Some(Method::Wal | Method::Marker | Method::Gtid) => {
                        succession.note_follower(record, &link.server.name, &facts);
                    }
                    // Only the operator's word says whom it follows. That is enough to end a refusal.
                    Some(Method::Assumed) if facts.upstream == Upstream::Active => {
                        succession.reinstate(record, |replaced| replaced.concerns(&facts));
                    }
                    _ => {}
                }
                *is_in_doubt |= succession.review(record, &link.server.name, &facts, &link.endpoint.host);
            }
            servers.push(Standing { link: Some(link), ..standing });
        }
        if record.writers.iter().any(|writer| succession.successor_of(record, &writer.facts).is_some()) {
            servers.iter_mut().for_each(|standing| standing.is_primary_replaced = true);
        }
        // The primary will do only until the address is found to lead to a replica.
        let is_copy = |standing: &Standing| standing.method != Some(Method::SameServer);
        let is_ready = servers.iter().any(|standing| standing.is_ready(max_lag) && is_copy(standing));
        for standing in servers.iter_mut().filter(|standing| is_ready && !is_copy(standing)) {
            (standing.condition, standing.lag) = (ReplicaState::Broken, None);
            standing.note =
                Some("it is the primary, and reads go to the replica that this source also leads to".into());
        }
        let mut is_settled = servers.iter().all(|standing| !matches!(standing.condition, ReplicaState::Unknown));
        for (index, endpoint) in
            connector.endpoints.iter().enumerate().filter(|(_, endpoint)| endpoint.is_own || has_swapped)
        {
            let is_here =
                |standing: &&Standing| standing.link.as_ref().is_some_and(|link| Arc::ptr_eq(&link.endpoint, endpoint));
            let has_failed = {
                let mut attempts = lock(&endpoint.attempts);
                attempts.is_ready = servers.iter().filter(is_here).any(|standing| standing.is_ready(max_lag));
                is_settled &= attempts.has_tried;
                attempts.failure.is_some()
            };
            if has_failed || !servers.iter().any(|standing| is_here(&standing)) {
                discovery::start(pool, index, Discovery::FindServer, &self.news);
            } else if !is_ready && is_settled && endpoint.host.port.is_some() {
                discovery::start(pool, index, Discovery::Recheck, &self.news);
            }
        }
        replica.report(&servers, is_settled);
        health.0.store(Arc::new(Standings { servers, is_current: true }));
        is_settled
    }

    /// A replica has to hold the writes of every server that they go to, so the worst standing counts.
    fn judge_link(&self, Replica { pool, spec, .. }: &Replica, link: &Arc<Link>, record: &Record) -> Standing {
        if let Some(cause) = link.endpoint.failure().filter(|_| link.connections.load(Relaxed) == 0) {
            return Standing::broken(cause);
        }
        let standings = record.writers.iter().map(|writer| {
            let judgement = judge(link, &spec.source, writer);
            if judgement.needs_survey && writer.server.problem().is_none() {
                survey::start(link, pool, &self.primary, &writer.server, &self.news);
            }
            judgement.standing
        });
        let rank = |standing: &Standing| match standing.condition {
            ReplicaState::Broken | ReplicaState::Behind => (0, Moment::NEVER),
            ReplicaState::Unknown => (1, Moment::NEVER),
            ReplicaState::Unpositioned => (2, Moment::NEVER),
            ReplicaState::Following { complete_until, .. } => (3, complete_until),
        };
        match standings.min_by_key(rank) {
            Some(standing)
                if standing.method == Some(Method::SameServer) && self.primary.spec.source.follow_primary =>
            {
                Standing {
                    method: standing.method,
                    ..Standing::broken("it has been promoted, and takes the group's writes")
                }
            }
            // Its position says nothing of what was written on the others.
            Some(mut standing) => {
                if let (ReplicaState::Following { position, .. }, 2..) = (&mut standing.condition, record.writers.len())
                {
                    *position = None;
                }
                standing
            }
            None => {
                let connector = Connector::of(&self.primary);
                let has_tried = connector.endpoints.iter().all(|endpoint| lock(&endpoint.attempts).has_tried);
                let failure = connector.endpoints.iter().find_map(|endpoint| endpoint.failure()).filter(|_| has_tried);
                failure.map(|cause| Standing::broken(lag_unknown(&cause))).unwrap_or_default()
            }
        }
    }
}

impl Replica {
    fn report(&self, servers: &[Standing], is_settled: bool) {
        let is_broken = is_settled && !servers.iter().any(Standing::is_measured);
        if !is_settled || self.is_reported.swap(is_broken, Relaxed) == is_broken {
            return;
        }
        let key = quoted(&self.pool.key);
        if is_broken {
            let failure = || Connector::of(&self.pool).endpoints.iter().find_map(|endpoint| endpoint.failure());
            let why = servers.iter().find_map(|standing| standing.note.clone()).or_else(failure);
            tracing::warn!("replica {key} is not ready: {}", why.unwrap_or_default());
        } else {
            tracing::info!("replica {key} is back");
        }
    }
}
