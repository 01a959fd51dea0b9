//! All that has been changed at run time. As JSON, this is the stored format.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::overrides::{Overrides, Slot, Subject};

/// Older versions are forgotten, and their modules dropped.
const MAX_VERSIONS: usize = 32;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Ledger {
    /// This and the next two identify it. `control/reconcile.rs` has their rules. An empty ledger has 0.
    pub(crate) revision: u64,
    pub(crate) origin: u32,
    pub(crate) stamp: u32,
    /// Each source's entry as a file would have it, or nothing for one that was removed.
    pub(crate) sources: BTreeMap<String, Overrides<Option<Value>>>,
    pub(crate) default: Overrides<String>,
    pub(crate) policy: Overrides<PolicyHistory>,
}

impl Ledger {
    pub(crate) fn versions(&self) -> impl Iterator<Item = &StoredVersion> {
        self.policy.values().flat_map(|history| &history.versions)
    }

    pub(crate) fn slots(&self) -> impl Iterator<Item = Slot> {
        let sources = self.sources.iter().flat_map(|(key, changes)| changes.slots(Subject::Source(key.clone())));
        sources.chain(self.default.slots(Subject::Default)).chain(self.policy.slots(Subject::Policy))
    }

    pub(crate) fn clear(&mut self, Slot { subject, over }: &Slot) {
        match subject {
            Subject::Default => self.default.remove(over.as_ref()),
            Subject::Policy => self.policy.remove(over.as_ref()),
            Subject::Source(key) => {
                let changes = self.sources.entry(key.clone()).or_default();
                changes.remove(over.as_ref());
                if changes.values().next().is_none() {
                    self.sources.remove(key);
                }
            }
        }
    }
}

/// How a new version of the policy comes into use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Rollout {
    /// It decides every query, at once.
    Live,
    /// It decides beside the live policy, and its answers are only compared.
    Shadow,
    /// It decides for this percentage of tenants, or of sessions where there is no tenant.
    Canary(u8),
}

/// A module with its settings.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct StoredVersion {
    pub(crate) number: u64,
    pub(crate) sha256: Arc<str>,
    /// `builtin:NAME`, a path, or `upload`.
    pub(crate) name: String,
    pub(crate) settings: Value,
    /// Set if those came from a file with variables. A host with the same file uses its own values.
    pub(crate) template: Option<String>,
    pub(crate) signature: Option<String>,
    pub(crate) at_ms: u64,
    /// Why it went out of use, if it was rolled back.
    pub(crate) note: Option<String>,
}

impl StoredVersion {
    /// A built-in is not stored: it is always the one in the running program.
    pub(crate) fn builtin(&self) -> Option<&str> {
        self.name.strip_prefix("builtin:")
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct PolicyHistory {
    #[serde(rename = "releases")]
    pub(crate) versions: Vec<StoredVersion>,
    /// The numbers of the versions to roll back to, in order, and last the live one.
    pub(crate) was_live: Vec<u64>,
    pub(crate) candidate: Option<(u64, Rollout)>,
}

impl PolicyHistory {
    pub(crate) fn get(&self, number: u64) -> Option<&StoredVersion> {
        self.versions.iter().find(|version| version.number == number)
    }

    pub(crate) fn live(&self) -> Option<&StoredVersion> {
        self.get(*self.was_live.last()?)
    }

    pub(crate) fn previous(&self) -> Option<&StoredVersion> {
        self.get(*self.was_live.iter().nth_back(1)?)
    }

    /// Brings a version into use, and returns its number. One that is known keeps its number.
    pub(crate) fn add(&mut self, mut version: StoredVersion, rollout: Rollout) -> u64 {
        let known = self
            .versions
            .iter()
            .position(|known| (&known.sha256, &known.settings) == (&version.sha256, &version.settings));
        let next = 1 + self.versions.iter().map(|version| version.number).max().unwrap_or(0);
        let number = known.map_or(next, |index| self.versions.remove(index).number);
        version.number = number;
        self.versions.push(version);
        if rollout == Rollout::Live {
            self.make_live(number);
        } else {
            self.candidate = Some((number, rollout));
        }
        let in_use = [self.live(), self.previous()].map(|version| version.map(|version| version.number));
        if self.versions.len() > MAX_VERSIONS
            && let Some(oldest) = self.versions.iter().position(|version| !in_use.contains(&Some(version.number)))
        {
            let forgotten = self.versions.remove(oldest).number;
            self.was_live.retain(|&number| number != forgotten);
        }
        number
    }

    /// Makes a candidate live, which counts as coming into use.
    pub(crate) fn promote(&mut self, number: u64, at_ms: u64) {
        self.versions.iter_mut().filter(|version| version.number == number).for_each(|version| version.at_ms = at_ms);
        self.make_live(number);
    }

    fn make_live(&mut self, number: u64) {
        self.was_live.retain(|&other| other != number);
        self.was_live.push(number);
        self.candidate = None;
    }

    /// Takes the candidate out of use, or else the live version. Returns its number, or nothing
    /// if there is no version to go back to.
    pub(crate) fn roll_back(&mut self, note: &str) -> Option<u64> {
        let number = match self.candidate.take() {
            Some((number, _)) => number,
            None if self.was_live.len() > 1 => self.was_live.pop()?,
            None => return None,
        };
        self.annotate(number, note);
        Some(number)
    }

    pub(crate) fn annotate(&mut self, number: u64, note: &str) {
        self.versions
            .iter_mut()
            .filter(|version| version.number == number)
            .for_each(|version| version.note = Some(note.to_owned()));
    }
}
