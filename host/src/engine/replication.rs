//! What a probe learns of a server, and what follows from those of a replica and a primary.

#![cfg_attr(not(all(feature = "postgres", feature = "mysql")), allow(dead_code, reason = "each engine uses a part"))]

use std::collections::BTreeSet;

use async_trait::async_trait;

use super::rows::Rows;
use crate::position::Position;

/// A server's answer to one probe.
#[derive(Clone, Debug, Default)]
pub(crate) struct Observation {
    /// As in its greeting. Empty where the engine cannot tell.
    pub(crate) run: String,
    pub(crate) is_read_only: bool,
    /// Who it is as a primary, through restarts. On a later timeline it is another.
    pub(crate) identity: String,
    /// Shared by all copies of one cluster, where there is such a thing.
    pub(crate) cluster: Option<String>,
    /// Each promotion within a cluster raises it.
    pub(crate) timeline: Option<u64>,
    /// Where there are timelines.
    pub(crate) history: Option<History>,
    /// Whether its cluster itself keeps writes in order, so that no member ever replaces another.
    pub(crate) has_peers: bool,
    pub(crate) upstream: Upstream,
    /// Whether it takes some tables from a publisher.
    pub(crate) is_subscriber: bool,
    /// How far its own writes have got, by each method that it allows. The best comes first.
    pub(crate) positions: Vec<(Method, Position)>,
    /// Every change that it holds, in streams that say which server made each.
    pub(crate) changes: Position,
    /// How the names of the streams that it writes itself end.
    pub(crate) own_streams: String,
    /// Whether another login might be told more.
    pub(crate) is_limited: bool,
    /// The rest is for the engine's own use: its main answer, its sources of changes, and what it
    /// has found out about this connection.
    pub(super) details: Rows,
    pub(super) channels: Rows,
    pub(super) notes: Vec<String>,
}

impl Observation {
    /// For a server that cannot be probed.
    pub(crate) fn unasked(identity: &str, is_read_only: bool) -> Self {
        Self { identity: identity.to_owned(), is_read_only, ..Self::default() }
    }
}

/// What shows whose changes a timeline continues. Its number alone does not.
#[derive(Clone, Debug, Default)]
pub(crate) struct History {
    /// Who the server is on any timeline.
    pub(crate) node: String,
    /// Its clock, in microseconds.
    pub(crate) now: u64,
    /// Where its log ends, if it is a primary.
    pub(crate) written: Option<u64>,
    /// How far it has replayed a log since it started.
    pub(crate) replayed: Option<u64>,
    /// When the last transaction among that ended, by the clock of the server that ran it.
    pub(crate) last_replayed_at: Option<u64>,
}

/// Whether a server is set to take changes from another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Upstream {
    #[default]
    Unknown,
    None,
    Stopped,
    /// It is taking them, or trying to.
    Active,
}

/// What a probe has to take trouble over.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Wants {
    /// The connection is the probe's own, so that it may be changed.
    pub(crate) is_own: bool,
    /// Replicas are measured against this server.
    pub(crate) position: bool,
    /// Some of them can only be measured by a marker transaction.
    pub(crate) markers: bool,
}

/// How a replica's lag is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Method {
    Wal,
    Marker,
    Subscription,
    Gtid,
    Galera,
    /// The server reports a lag, and no position.
    Reported,
    /// By `assume_lag`.
    Assumed,
    /// It is the primary itself.
    SameServer,
    /// It is not known.
    Window,
}

impl Method {
    pub(crate) fn as_str(self) -> &'static str {
        ["wal", "marker", "subscription", "gtid", "galera", "reported", "assumed", "same-server", "window"]
            [self as usize]
    }

    /// The kind of the primary's position that it is compared with.
    pub(crate) fn on_primary(self) -> Self {
        if self == Self::Subscription { Self::Wal } else { self }
    }
}

/// A server, with the database that a source uses there.
#[derive(Clone, Copy)]
pub(crate) struct Side<'a> {
    pub(crate) observation: &'a Observation,
    pub(crate) database: Option<&'a str>,
    /// What a survey found, for a subscriber.
    pub(crate) coverage: Option<&'a Coverage>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Replication {
    /// It holds this much.
    At(Box<Claim>),
    /// It says that it is this many milliseconds behind.
    Reports(u64),
    /// The engine has no positions.
    Unpositioned,
    /// It is a subscriber, and has to be surveyed first.
    Unsurveyed,
    /// Whether it follows the primary cannot be seen. `assume_lag` can vouch for it.
    Unknown(String),
    /// It should follow the primary, and does not.
    Broken(String),
}

/// What a replica seems to hold of a primary's changes.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Claim {
    pub(crate) method: Method,
    pub(crate) position: Position,
    /// Where it says that it gets them. While that stays the same, one proof is enough.
    pub(crate) origin: String,
    /// Whether the probes alone show that this is the primary.
    pub(crate) is_evident: bool,
    /// What to say while a proof of that is under way.
    pub(crate) unproven: &'static str,
    /// Why it is getting no more. That is no fault of its own while the primary is away.
    pub(crate) stall: Option<&'static str>,
    /// Whether it has only its source's own database whole.
    pub(crate) lacks_other_databases: bool,
    pub(crate) caveat: Option<&'static str>,
}

impl Claim {
    pub(super) fn new(method: Method, position: Position) -> Self {
        Self {
            method,
            position,
            origin: String::new(),
            is_evident: true,
            unproven: "nothing shows yet that it follows its primary, and not another cluster or timeline",
            stall: None,
            lacks_other_databases: false,
            caveat: None,
        }
    }
}

/// What a subscriber has of its publisher's database.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Coverage {
    /// The names by which a statement can reach a table that it has whole, in lower case.
    pub(crate) tables: BTreeSet<String>,
    /// Whether those are all of its tables.
    pub(crate) is_whole: bool,
    pub(super) subscriptions: Vec<String>,
}

/// A way to put several questions to one server.
#[async_trait]
pub(crate) trait Ask: Send + Sync {
    async fn ask(&self, sql: &str) -> Result<Rows, sqlx::Error>;
}

impl Side<'_> {
    /// Says that this replica's database is not its primary's.
    pub(super) fn in_another_database(self, primary: Self) -> String {
        let [ours, theirs] = [self, primary].map(|side| crate::error::quoted(side.database.unwrap_or_default()));
        format!("its URL names the database {ours}, and its primary's names {theirs}")
    }
}
