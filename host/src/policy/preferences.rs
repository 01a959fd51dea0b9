//! What a policy asks of the group that it chooses. The host still picks the member.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

/// The most labels that one decision can prefer.
pub(super) const MAX_LABELS: usize = 16;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Preferences {
    /// Names and values. Of the replicas that can answer, those with the most of these are used.
    pub(crate) labels: Vec<(String, String)>,
    /// In place of each replica's `max_lag`.
    pub(crate) max_lag: Option<Duration>,
    pub(crate) timeout: Option<Duration>,
}

impl Preferences {
    pub(crate) const NONE: &Self = &Self { labels: Vec::new(), max_lag: None, timeout: None };

    /// How many of the preferred labels a source has.
    #[inline]
    pub(crate) fn score(&self, labels: &BTreeMap<String, String>) -> usize {
        self.labels.iter().filter(|(name, value)| labels.get(name) == Some(value)).count()
    }

    /// Gives a choice the earlier of its deadline and another.
    pub(crate) fn limit_time(preferences: &mut Option<Box<Self>>, other: Option<Duration>) {
        if other.is_some() {
            let timeout = &mut preferences.get_or_insert_default().timeout;
            *timeout = timeout.iter().copied().chain(other).min();
        }
    }

    /// Each label as `name=value`.
    pub(crate) fn label_pairs(&self) -> Vec<String> {
        self.labels.iter().map(|(name, value)| format!("{name}={value}")).collect()
    }
}

impl fmt::Display for Preferences {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let time =
            |name, time: Option<Duration>| time.map(|time| format!("{name} {}", humantime::format_duration(time)));
        let labels = self.label_pairs().into_iter().map(|pair| format!("prefer {pair}"));
        f.write_str(
            &labels
                .chain(time("max_lag", self.max_lag))
                .chain(time("timeout", self.timeout))
                .collect::<Vec<_>>()
                .join(", "),
        )
    }
}
