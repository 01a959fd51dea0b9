//! What a probe learns from a primary, and from a replica.

use super::rows::Rows;
use crate::position::Position;

/// A primary's answer to one probe.
#[derive(Clone, Debug, Default)]
pub(crate) struct Sample {
    /// Absent where the server keeps none.
    pub(crate) position: Option<Position>,
    /// Whatever else the engine asked, for its own use when it inspects a replica.
    #[cfg_attr(not(any(feature = "postgres", feature = "mysql")), allow(dead_code, reason = "these engines read it"))]
    pub(super) details: Rows,
}

#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(not(any(feature = "postgres", feature = "mysql")), allow(dead_code, reason = "these engines replicate"))]
pub(crate) enum Replication {
    /// It follows the primary, and holds this much. There may be a caveat for the operator.
    At(Position, Option<&'static str>),
    /// It has no position to compare: another login on the primary, or a file kept in step.
    Unpositioned,
    /// It should follow the primary and does not, or that cannot be seen.
    Broken(String),
}

impl Replication {
    /// From what the replica and the primary gave as their `database`.
    #[cfg(any(feature = "postgres", feature = "mysql"))]
    pub(super) fn in_another_database(replica: &Rows, primary: &Rows) -> Self {
        let [ours, theirs] =
            [replica, primary].map(|found| crate::error::quoted(&found.text("database").unwrap_or_default()));
        Self::Broken(format!("its URL names the database {ours}, and its primary's names {theirs}"))
    }
}
