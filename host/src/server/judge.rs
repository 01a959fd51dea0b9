//! Works out how one of a replica's servers stands to one that the group's writes go to.

use std::sync::Arc;
use std::time::Duration;

use super::health::{ReplicaState, ReplicatedTables, Standing};
use super::link::Link;
use super::pair::Pair;
use super::positions::PositionLog;
use super::state::{INTERVAL, Problem, Server};
use super::succession::Writer;
use crate::clock::Moment;
use crate::config::Source;
use crate::engine::{Claim, Coverage, Method, Replication, Side};
use crate::position::Position;
use crate::sync::{Task, lock};

/// A replica that holds the primary's last position has no lag, unless that position is older than this.
const LEVEL_FOR: Duration = Duration::from_millis(500);
/// What a subscriber has is trusted for this long, while its primary answers.
const SURVEY_GOOD_FOR: Duration = Duration::from_secs(10);

pub(super) struct Judgement {
    pub(super) standing: Standing,
    pub(super) needs_survey: bool,
}

pub(super) fn judge(link: &Arc<Link>, source: &Source, primary: &Writer) -> Judgement {
    let unknown = || Judgement { standing: Standing::default(), needs_survey: false };
    let broken = |why: String| Judgement { standing: Standing::broken(why), needs_survey: false };
    if let Some(Problem::Down(cause) | Problem::Refused(cause)) = link.server.problem() {
        return broken(cause);
    }
    let Some((observed, ours)) = link.server.current() else { return unknown() };
    let (sample, away) = {
        let heard = lock(&primary.server.heard);
        (heard.latest.clone(), heard.problem.clone().map(|(Problem::Down(cause) | Problem::Refused(cause))| cause))
    };
    let (sampled, theirs) = match (sample, &away) {
        (None, Some(cause)) => return broken(lag_unknown(cause)),
        (Some(sample), _) if away.is_some() || primary.server.current().is_some() => sample,
        _ => return unknown(),
    };
    let is_primary = !ours.run.is_empty() && ours.run == theirs.run && link.database == primary.database;
    // A pooler can send the probe to the primary, and reads elsewhere.
    if is_primary && source.assume_lag.is_none() && source.pooler.is_none() {
        let now = Moment::now();
        let condition = ReplicaState::Following { complete_until: now, position: None, observed: now };
        let standing =
            Standing { condition, method: Some(Method::SameServer), lag: Some(Duration::ZERO), ..Standing::default() };
        return Judgement { standing, needs_survey: false };
    }
    let survey = lock(&link.survey).found.clone().filter(|(when, _)| away.is_some() || when.is_within(SURVEY_GOOD_FOR));
    let coverage = survey.as_ref().and_then(|(_, found)| found.as_ref().ok());
    let replica =
        Side { observation: &ours, database: link.database.as_deref(), coverage: coverage.map(|found| &**found) };
    let other = Side { observation: &theirs, database: primary.database.as_deref(), coverage: None };
    let replication = if is_primary { Replication::Unpositioned } else { link.endpoint.engine.compare(replica, other) };
    let needs_survey = replication == Replication::Unsurveyed || coverage.is_some();
    // Each moment without word from the primary is one in which it may have taken writes.
    let unheard = Some(sampled.elapsed()).filter(|age| away.is_some() || *age > LEVEL_FOR).unwrap_or_default();
    let by_time = |method, lag: Option<Duration>| Standing {
        condition: ReplicaState::Unpositioned,
        method: Some(method),
        lag: lag.map(|lag| lag + unheard),
        note: Some(
            "it has no replication position, so reading your own writes is best effort, by `sticky_window`".into(),
        ),
        ..Standing::default()
    };
    let standing = match (replication, source.assume_lag) {
        (Replication::At(claim), _) => {
            Case { link, primary: &primary.server, observed, sampled, away: away.as_deref(), unheard }
                .weigh(*claim, coverage)
        }
        (Replication::Reports(lag), _) => by_time(Method::Reported, Some(Duration::from_millis(lag))),
        (Replication::Unpositioned | Replication::Unknown(_), Some(lag)) => by_time(Method::Assumed, Some(lag)),
        (Replication::Unpositioned, None) => by_time(Method::Window, None),
        (Replication::Unsurveyed, _) => {
            survey.and_then(|(_, found)| found.err()).map(Standing::broken).unwrap_or_default()
        }
        (Replication::Unknown(why) | Replication::Broken(why), _) => Standing::broken(why),
    };
    Judgement { standing, needs_survey }
}

pub(super) fn lag_unknown(cause: &str) -> String {
    format!("its lag is unknown, since its primary cannot be probed: {cause}")
}

/// A replica's claim, with what is needed to test it.
struct Case<'a> {
    link: &'a Arc<Link>,
    primary: &'a Arc<Server>,
    /// When the replica was last asked, and when the primary was.
    observed: Moment,
    sampled: Moment,
    away: Option<&'a str>,
    unheard: Duration,
}

impl Case<'_> {
    fn weigh(&self, claim: Claim, coverage: Option<&Arc<Coverage>>) -> Standing {
        let method = claim.method;
        if method == Method::Marker {
            lock(&self.primary.demand).markers = Moment::now();
        }
        let (held, complete_until, is_level) = match self.test(&claim) {
            Ok(found) => found,
            Err(standing) => return Standing { method: Some(method), ..*standing },
        };
        let reach = match (coverage, &self.link.database) {
            (Some(coverage), _) => ReplicatedTables::Tables(Arc::clone(coverage)),
            (None, Some(own)) if claim.lacks_other_databases => ReplicatedTables::Database(own.clone()),
            _ => ReplicatedTables::All,
        };
        let partial = coverage
            .filter(|coverage| !coverage.is_whole)
            .map(|_| "it has only some tables, and answers only reads of those");
        Standing {
            condition: ReplicaState::Following { complete_until, position: Some(held), observed: self.observed },
            method: Some(method),
            lag: Some(if is_level { self.unheard } else { complete_until.elapsed() }),
            note: claim.caveat.or(partial).map(str::to_owned),
            reach,
            ..Standing::default()
        }
    }

    /// Its position, the moment up to which it is complete, and whether it is level with the primary.
    fn test(&self, claim: &Claim) -> Result<(Position, Moment, bool), Box<Standing>> {
        let broken = |why: &str| Box::new(Standing::broken(why));
        let undecided = |note: Option<&str>| match self.away {
            Some(cause) => broken(&lag_unknown(cause)),
            None => Box::new(Standing { note: note.map(str::to_owned), ..Standing::default() }),
        };
        // Each database has subscriptions of its own.
        let database = self.link.database.as_ref().filter(|_| claim.method == Method::Subscription);
        let key = format!("{} {:?} {database:?}", self.primary.run, claim.method);
        let mut pairs = lock(&self.link.server.pairs);
        if !pairs.contains_key(&key) {
            pairs.retain(|_, pair| pair.last_used.is_within(Pair::KEPT_FOR));
        }
        let pair = pairs.entry(key.clone()).or_default();
        pair.last_used = Moment::now();
        pair.stalled = claim.stall.map(|_| pair.stalled.unwrap_or_else(Moment::now));
        let is_proven = pair.proven.as_ref() == Some(&claim.origin);
        // A replica notices a dead primary just before the host does. So the stall of a proven replica counts only
        // once the primary has answered a later probe.
        if let Some(stall) = claim
            .stall
            .filter(|_| !is_proven || pair.stalled.is_some_and(|since| self.sampled.since(since) > INTERVAL / 2))
        {
            return Err(broken(stall));
        }
        if claim.stall.is_none() || claim.position != Default::default() {
            pair.held.clone_from(&claim.position);
        }
        let heard = lock(&self.primary.heard);
        // Markers are taken only on demand, so the last one can be from before the group slept.
        let is_fresh = |log: &&PositionLog| log.latest().is_some_and(|(asked, _)| *asked >= self.sampled);
        let Some(log) = heard.logs.get(&claim.method.on_primary()).filter(is_fresh) else {
            return Err(undecided(None));
        };
        match log
            .latest()
            .filter(|_| claim.method != Method::Galera)
            .map_or(Some(false), |latest| pair.has_diverged(latest))
        {
            Some(false) => {}
            Some(true) => {
                return Err(broken("it holds changes that its primary does not, so it follows another cluster"));
            }
            None => {
                self.primary.hurry.notify_one();
                return Err(undecided(None));
            }
        }
        let located = log.locate(&pair.held);
        drop(heard);
        if claim.is_evident {
            pair.proven = Some(claim.origin.clone());
        } else if !is_proven {
            if pair.proof.is_none() && pair.backoff.is_due() && self.away.is_none() {
                pair.proof = Some(self.prove(key, claim.origin.clone()));
            }
            return Err(pair.disproof.as_deref().map_or_else(|| undecided(Some(claim.unproven)), broken));
        }
        let (complete_until, is_level) = located.ok_or_else(|| Box::new(Standing::behind(claim.caveat)))?;
        Ok((pair.held.clone(), complete_until, is_level))
    }

    fn prove(&self, key: String, origin: String) -> Task {
        let (replica, primary, endpoint) =
            (Arc::clone(&self.link.server), Arc::clone(self.primary), Arc::clone(&self.link.endpoint));
        // It ends when either server loses its probe, and so cannot keep them for good.
        Task::spawn(async move {
            let proof = endpoint.engine.prove(&*replica, &*primary).await;
            if let Some(pair) = lock(&replica.pairs).get_mut(&key) {
                pair.disproof = match proof {
                    Ok(true) => None,
                    Ok(false) => Some(
                        "what it receives is not its primary's log, so it follows another cluster or timeline".into(),
                    ),
                    Err(error) => {
                        Some(format!("it cannot be shown to follow its primary: {}", endpoint.describe(&error)))
                    }
                };
                match pair.disproof {
                    Some(_) => pair.backoff.after_refusal(),
                    None => (pair.proven, pair.backoff) = (Some(origin), Default::default()),
                }
                pair.proof = None;
            }
            replica.tell_watchers();
        })
    }
}
