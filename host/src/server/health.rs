//! What is known of one replica's servers. Its monitor writes it, and queries read it without a lock.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;

use super::link::Link;
use super::session::ServerSession;
use crate::clock::Moment;
use crate::context::Freshness;
use crate::engine::{Coverage, Method};
use crate::position::Position;
use crate::statement::{Access, Statement};

#[derive(Default)]
pub(crate) struct Health(pub(super) ArcSwap<Standings>);

#[derive(Default)]
pub(super) struct Standings {
    pub(super) servers: Vec<Standing>,
    /// False while the group sleeps. Then it is only what was last known.
    pub(super) is_current: bool,
}

/// How one server stands to the group's primary.
#[derive(Clone, Default)]
pub(super) struct Standing {
    /// Absent in an offline table.
    pub(super) link: Option<Arc<Link>>,
    pub(super) condition: ReplicaState,
    pub(super) method: Option<Method>,
    pub(super) lag: Option<Duration>,
    /// Why it is not ready, or a caveat if it is.
    pub(super) note: Option<String>,
    pub(super) reach: ReplicatedTables,
    /// Other hosts may then be writing to a server that this one does not follow.
    pub(super) is_primary_replaced: bool,
}

#[derive(Clone, Default)]
pub(super) enum ReplicaState {
    /// Not probed yet.
    #[default]
    Unknown,
    /// It does not answer, does not follow its primary, or how far behind it is cannot be told.
    Broken,
    /// It follows, and has not yet reached any position seen on its primary.
    Behind,
    Following {
        /// It holds every write that had finished by this moment.
        complete_until: Moment,
        position: Option<Position>,
        /// When it was asked.
        observed: Moment,
    },
    /// It answers, and has no position.
    Unpositioned,
}

/// Which tables it has.
#[derive(Clone, Default)]
pub(super) enum ReplicatedTables {
    #[default]
    All,
    /// Those of the source's own database.
    Database(String),
    Tables(Arc<Coverage>),
}

/// What a read needs of a replica.
#[derive(Clone, Copy)]
pub(crate) struct Need<'a> {
    pub(crate) freshness: &'a Freshness,
    pub(crate) sticky_window: Duration,
    pub(crate) statement: Option<&'a Statement>,
    /// The database that it will be switched to, for a source that is within another.
    pub(crate) database: Option<&'a str>,
    /// The policy's, in place of the replica's own.
    pub(crate) max_lag: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Fit {
    /// It is down, or too far behind.
    No,
    /// It lacks this session's writes, or this statement's tables.
    NotForThis,
    Yes,
}

impl Health {
    /// For an offline table.
    pub(crate) fn assumed_ready() -> Self {
        let health = Self::default();
        health.assume(Some(Duration::ZERO));
        health
    }

    /// For an offline table: it is this far behind, or with nothing, it is down.
    pub(crate) fn assume(&self, lag: Option<Duration>) {
        let condition =
            ReplicaState::Following { complete_until: Moment::NEVER, position: None, observed: Moment::NEVER };
        let servers = Vec::from_iter(lag.map(|_| Standing { condition, lag, ..Standing::default() }));
        self.0.store(Arc::new(Standings { servers, is_current: true }));
    }

    /// That of its best server.
    #[inline]
    pub(crate) fn fit(&self, max_lag: Duration, need: Need) -> Fit {
        let standings = self.0.load();
        if standings.is_current { standings.fit(max_lag, need) } else { Fit::No }
    }

    /// The same with its lag, as last known even if its group has gone to sleep since.
    pub(crate) fn last_known(&self, max_lag: Duration, need: Need) -> (Fit, Option<u32>) {
        let standings = self.0.load();
        (standings.fit(max_lag, need), standings.lag_ms())
    }

    /// Whether a read may run on this very connection.
    #[inline]
    pub(crate) fn suits(&self, session: &ServerSession, max_lag: Duration, need: Need) -> bool {
        let standings = self.0.load();
        let is_its = |standing: &&Standing| standing.link.as_ref().is_some_and(|link| Arc::ptr_eq(link, &session.link));
        standings.servers.iter().find(is_its).is_some_and(|standing| {
            let is_doubtful =
                matches!(standing.condition, ReplicaState::Following { observed, .. } if observed < session.running_since);
            let has_written = !matches!(need.freshness, Freshness::Nothing);
            standings.is_current && standing.fit(max_lag, need) == Fit::Yes && !(is_doubtful && has_written)
        })
    }

    /// That of the server which is least behind.
    pub(crate) fn lag_ms(&self) -> Option<u32> {
        let standings = self.0.load();
        standings.lag_ms().filter(|_| standings.is_current)
    }
}

impl Standings {
    #[inline]
    fn fit(&self, max_lag: Duration, need: Need) -> Fit {
        self.servers.iter().map(|standing| standing.fit(max_lag, need)).max().unwrap_or(Fit::No)
    }

    fn lag_ms(&self) -> Option<u32> {
        self.servers.iter().filter_map(Standing::lag_ms).min()
    }
}

impl Standing {
    pub(super) fn broken(why: impl Into<String>) -> Self {
        Self { condition: ReplicaState::Broken, note: Some(why.into()), ..Self::default() }
    }

    pub(super) fn behind(caveat: Option<&str>) -> Self {
        let cause = "it has not yet reached any position seen on its primary";
        let note = caveat.map_or_else(|| cause.to_owned(), |caveat| format!("{cause}; {caveat}"));
        Self { condition: ReplicaState::Behind, note: Some(note), ..Self::default() }
    }

    /// Whether it is known to follow, and how closely.
    #[inline]
    pub(super) fn is_measured(&self) -> bool {
        matches!(self.condition, ReplicaState::Following { .. } | ReplicaState::Unpositioned)
    }

    pub(super) fn lag_ms(&self) -> Option<u32> {
        self.lag.map(|lag| lag.as_millis().try_into().unwrap_or(u32::MAX))
    }

    /// Whether it may answer a session that has not written.
    #[inline]
    pub(super) fn is_ready(&self, max_lag: Duration) -> bool {
        self.is_measured() && self.lag.is_none_or(|lag| lag <= max_lag)
    }

    #[inline]
    fn fit(&self, max_lag: Duration, need: Need) -> Fit {
        // A lag that cannot be measured is taken to be within the replica's own limit, and no less.
        let allowed = need.max_lag.unwrap_or(max_lag);
        if !self.is_ready(allowed) || (self.lag.is_none() && allowed < max_lag) {
            Fit::No
        } else if self.holds_writes(need) && self.reach.suits(need) {
            Fit::Yes
        } else {
            Fit::NotForThis
        }
    }

    #[inline]
    fn holds_writes(&self, Need { freshness, sticky_window, .. }: Need) -> bool {
        match (freshness, &self.condition) {
            (Freshness::Nothing, _) => true,
            (Freshness::Primary, _) => false,
            (Freshness::WritesUntil(moment), ReplicaState::Following { complete_until, .. }) => complete_until > moment,
            (
                Freshness::Restored { read_at, saved, floor },
                ReplicaState::Following { complete_until, position, .. },
            ) => {
                let holds = |wanted| position.as_ref().is_some_and(|held| held.covers(wanted));
                let holds_token = (complete_until > read_at && !self.is_primary_replaced)
                    || saved.position.as_ref().is_some_and(holds);
                holds_token && (*floor == Moment::NEVER || complete_until > floor)
            }
            _ => freshness.age().is_none_or(|age| age >= sticky_window.max(self.lag.unwrap_or_default())),
        }
    }
}

impl ReplicatedTables {
    #[inline]
    fn suits(&self, need: Need) -> bool {
        let is_elsewhere = matches!((self, need.database), (Self::Database(own), Some(wanted)) if own != wanted);
        !is_elsewhere && need.statement.is_none_or(|statement| self.covers(statement))
    }

    /// What a transaction will read is not known.
    #[inline]
    fn covers(&self, statement: &Statement) -> bool {
        let (mut tables, is_transaction) = (statement.facts.tables.iter(), statement.is_begin());
        match self {
            Self::All => true,
            Self::Database(own) => {
                !is_transaction
                    && tables.all(|table| {
                        table.split_once('.').is_none_or(|(database, _)| database.eq_ignore_ascii_case(own))
                    })
            }
            // Definitions are not replicated to it, and a function can read any table.
            Self::Tables(_) if statement.facts.access != Access::Read && !statement.facts.calls.is_empty() => false,
            Self::Tables(coverage) => {
                (coverage.is_whole || !is_transaction)
                    && tables.all(|table| coverage.tables.contains(&table.to_lowercase()))
            }
        }
    }
}
