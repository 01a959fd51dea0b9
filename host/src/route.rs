//! The way of one query. Start reading at [`Query::run`].
//!
//! | Step | Does | In |
//! |---|---|---|
//! | statement | reads the text, or finds it in the cache | `decider` |
//! | policy | asks the sandbox for a source or a group | `decider` |
//! | guard | finds that key, and refuses a choice that breaks a guarantee | `guard`, `within` |
//! | member | picks the primary or a replica | `member` |
//! | lease | passes the gates, and waits for a connection | `lease` |
//! | run | runs the handle's operation on it, until its server is lost or its time is up | `attempt`, `watch`, `deadline` |
//! | retry | decides whether to go round again | `retry` |
//!
//! The first four make a [`Decision`]. They read one [`Snapshot`], take no router-wide lock, and wait
//! only for a catalog or an idle group.
//!
//! Statements that need the same connection run on a [`PinnedConnection`]. The first of them takes
//! all the steps. For each later one, `transaction` asks the policy and keeps it on that source.

mod attempt;
mod command;
mod data_plane;
mod deadline;
mod decider;
mod decision;
mod directory;
pub(crate) mod guard;
mod lease;
pub(crate) mod member;
pub(crate) mod metrics;
mod operation;
mod pinned;
mod query;
mod reasons;
mod recent;
mod record;
mod retry;
mod snapshot;
mod span;
mod telemetry;
mod transaction;
mod watch;
mod within;
mod work;

pub(crate) use self::command::TransactionCommand;
pub(crate) use self::data_plane::{DataPlane, Routing};
pub(crate) use self::decider::{Decider, decide};
pub(crate) use self::decision::Decision;
pub use self::decision::Route;
pub(crate) use self::directory::directory;
pub(crate) use self::operation::{Attempt, Operation};
pub(crate) use self::pinned::PinnedConnection;
pub(crate) use self::query::Query;
pub(crate) use self::record::Recorder;
pub(crate) use self::snapshot::Snapshot;
pub(crate) use self::transaction::IN_TRANSACTION;
pub(crate) use self::work::Work;
