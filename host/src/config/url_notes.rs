//! Makes few warnings of what was noted in many URLs.

use std::collections::{BTreeMap, BTreeSet};

use super::Notes;

#[derive(Default)]
pub(super) struct UrlNotes(Vec<(String, Notes)>);

impl UrlNotes {
    /// For the URL of `owner`, which is as a message names it.
    pub(super) fn next(&mut self, owner: String) -> &mut Notes {
        &mut self.0.push_mut((owner, Notes::default())).1
    }

    pub(super) fn into_warnings(self) -> Vec<String> {
        let (mut ignored, mut owners) = (BTreeSet::new(), BTreeMap::<String, Vec<String>>::new());
        for (owner, notes) in self.0 {
            ignored.extend(notes.ignored);
            for warning in BTreeSet::from_iter(notes.warnings) {
                owners.entry(warning).or_default().push(owner.clone());
            }
        }
        let own = owners.into_iter().map(|(warning, owners)| match &owners[..] {
            [first, others @ ..] if others.len() > 2 => format!("{first} and {} more: {warning}", others.len()),
            few => format!("{}: {warning}", few.join(", ")),
        });
        let names = Vec::from_iter(ignored).join(", ");
        let rest = format!("these URL parameters have no meaning here, and are ignored: {names}");
        own.chain((!names.is_empty()).then_some(rest)).collect()
    }
}
