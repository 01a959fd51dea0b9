//! The entries of the audit log.

use serde::{Deserialize, Serialize};

/// Something that changed, or was refused. Subscribers get these, and the audit log keeps them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Event {
    /// When, in milliseconds since the Unix epoch.
    pub at_ms: u64,
    /// What kind of thing happened.
    pub kind: EventKind,
    /// The keys of the sources that were added, changed, removed, paused or resumed.
    pub keys: Vec<String>,
    /// What happened, for a person.
    pub summary: String,
    /// The machine and process where it happened.
    pub host: String,
}

/// The kinds of [`Event`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum EventKind {
    /// The table of sources was changed at run time.
    Sources,
    /// A policy was uploaded, promoted or rolled back.
    Policy,
    /// The host rolled a failing policy back.
    PolicyFailed,
    /// The configuration was read again.
    Reloaded,
    /// A change made on another host of the fleet was applied.
    Synced,
    /// A key was paused.
    Paused,
    /// A key was resumed.
    Resumed,
    /// A source's writes now go to another server.
    PrimaryMoved,
    /// A change did not check out, and nothing changed.
    Rejected,
    /// A map was loaded, and its entries have changed.
    Map,
    /// A kind from a later release, on another host of the fleet.
    #[serde(other)]
    Other,
}
