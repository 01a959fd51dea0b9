//! Run-time values, each tied to the entry of the file that it wins over.

use serde::{Deserialize, Serialize};

/// The run-time values of one subject, oldest first. In the middle of a deploy, hosts have
/// different entries for it, and a change on one must not erase the value that the others use.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Overrides<T>(Vec<Override<T>>);

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Override<T> {
    value: T,
    /// A digest of the file's entry, or nothing if the file had none.
    over: Option<String>,
}

/// Names one run-time value.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Slot {
    pub(crate) subject: Subject,
    pub(crate) over: Option<String>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Subject {
    Source(String),
    Default,
    Policy,
}

impl<T> Default for Overrides<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> Overrides<T> {
    /// The value for a host whose file has this entry.
    pub(crate) fn against(&self, entry: Option<&String>) -> Option<&T> {
        self.0.iter().find(|change| change.over.as_ref() == entry).map(|change| &change.value)
    }

    pub(crate) fn set(&mut self, entry: Option<&String>, value: T) -> &mut T {
        self.remove(entry);
        &mut self.0.push_mut(Override { value, over: entry.cloned() }).value
    }

    pub(super) fn remove(&mut self, entry: Option<&String>) {
        self.0.retain(|change| change.over.as_ref() != entry);
    }

    pub(crate) fn values(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|change| &change.value)
    }

    pub(super) fn slots(&self, subject: Subject) -> impl Iterator<Item = Slot> {
        self.0.iter().map(move |change| Slot { subject: subject.clone(), over: change.over.clone() })
    }
}
