//! The way of one query. Start reading at [`Query::run`].
//!
//! | Step | Does | In |
//! |---|---|---|
//! | statement | reads the text, or finds it in the cache | `decider` |
//! | policy | asks the sandbox for a source or a group | `decider` |
//! | guard | finds that key, and refuses a choice that breaks a guarantee | `guard` |
//! | member | picks the primary or a replica | `member` |
//! | lease | passes the gates, and waits for a connection | `lease` |
//! | run | runs the handle's operation on it, unless its server is lost | `attempt`, `watch` |
//! | retry | decides whether to go round again | `retry` |
//!
//! The first four make a [`Decision`]. They read one [`Snapshot`], take no router-wide lock, and wait
//! only for a catalog or an idle group. Statements that need the same connection run on a [`PinnedConnection`].

mod attempt;
mod data_plane;
mod decider;
mod decision;
mod directory;
pub(crate) mod guard;
mod lease;
pub(crate) mod member;
pub(crate) mod metrics;
mod pinned;
mod query;
mod recent;
mod record;
mod retry;
mod snapshot;
mod telemetry;
mod watch;

pub(crate) use self::attempt::{Attempt, Operation};
pub(crate) use self::data_plane::{DataPlane, Routing};
pub(crate) use self::decider::{Decider, decide};
pub use self::decision::Route;
pub(crate) use self::decision::{Decision, Work};
pub(crate) use self::directory::directory;
pub(crate) use self::pinned::PinnedConnection;
pub(crate) use self::query::Query;
pub(crate) use self::record::Recorder;
pub(crate) use self::snapshot::Snapshot;
