//! One map's entries: a single buffer of text, and a hash table of places in it.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

use crate::error::{clip, quoted};

pub(crate) const MAX_MAP_BYTES: usize = 128 << 20;
const MAX_ENTRIES: usize = 2_000_000;
const MAX_FIELD_BYTES: usize = 1024;
/// Freeing more than this takes long enough to be felt by the query that happens to drop it.
const LARGE_BYTES: usize = 4 << 20;

#[derive(Default)]
pub(crate) struct Entries {
    /// Each key, followed by its value.
    text: String,
    index: HashTable<EntrySpan>,
    hasher: RandomState,
}

#[derive(Clone, Copy)]
struct EntrySpan {
    start: u32,
    key_length: u16,
    value_length: u16,
}

impl EntrySpan {
    #[inline]
    fn key(self, text: &str) -> &[u8] {
        &text.as_bytes()[self.start as usize..][..self.key_length.into()]
    }

    #[inline]
    fn value(self, text: &str) -> &str {
        &text[self.start as usize + usize::from(self.key_length)..][..self.value_length.into()]
    }
}

impl Entries {
    #[inline]
    pub(crate) fn get(&self, key: &str) -> Option<&str> {
        self.get_bytes(key.as_bytes())
    }

    #[inline]
    fn get_bytes(&self, key: &[u8]) -> Option<&str> {
        let found = self.index.find(self.hasher.hash_one(key), |place| place.key(&self.text) == key);
        found.map(|place| place.value(&self.text))
    }

    pub(crate) fn len(&self) -> usize {
        self.index.len()
    }

    /// The memory that it holds.
    pub(crate) fn bytes(&self) -> usize {
        self.text.capacity() + self.index.allocation_size()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        let key = |place: &EntrySpan| &self.text[place.start as usize..][..place.key_length.into()];
        self.index.iter().map(move |place| (key(place), place.value(&self.text)))
    }

    pub(crate) fn is_same_as(&self, other: &Self) -> bool {
        self.len() == other.len()
            && self.index.iter().all(|place| other.get_bytes(place.key(&self.text)) == Some(place.value(&self.text)))
    }
}

impl Drop for Entries {
    fn drop(&mut self) {
        if self.bytes() > LARGE_BYTES {
            let parts = (std::mem::take(&mut self.text), std::mem::take(&mut self.index));
            let _ = std::thread::Builder::new().name("pointsman-free".into()).spawn(move || drop(parts));
        }
    }
}

/// Takes entries one at a time, and does the slow part in [`finish`](Self::finish).
pub(crate) struct EntriesBuilder {
    /// What an error calls an entry's place: "line" or "row".
    unit: &'static str,
    text: String,
    /// Each with the number of its line or row.
    places: Vec<(EntrySpan, u32)>,
}

impl EntriesBuilder {
    pub(crate) fn new(unit: &'static str) -> Self {
        Self { unit, text: String::new(), places: Vec::new() }
    }

    pub(crate) fn add(&mut self, number: usize, key: &str, value: &str) -> Result<(), String> {
        let cause = if key.is_empty() {
            "it has no key".into()
        } else if key.len().max(value.len()) > MAX_FIELD_BYTES {
            format!("a key or a value is longer than the limit of {MAX_FIELD_BYTES} bytes")
        } else if value.is_empty() {
            format!("{} has no value", quoted(key))
        } else if self.places.len() == MAX_ENTRIES {
            format!("the map has more than the limit of {} million entries", MAX_ENTRIES / 1_000_000)
        } else if self.text.len() + key.len() + value.len() > MAX_MAP_BYTES {
            format!("the map is larger than the limit of {} MiB", MAX_MAP_BYTES >> 20)
        } else {
            let place = EntrySpan {
                start: self.text.len() as u32,
                key_length: key.len() as u16,
                value_length: value.len() as u16,
            };
            self.places.push((place, number.try_into().unwrap_or(u32::MAX)));
            self.text.extend([key, value]);
            return Ok(());
        };
        Err(format!("{} {number}: {cause}", self.unit))
    }

    pub(crate) fn finish(self) -> Result<Entries, String> {
        let Self { unit, mut text, places } = self;
        text.shrink_to_fit();
        let (mut index, hasher) = (HashTable::<EntrySpan>::with_capacity(places.len()), RandomState::default());
        for &(place, number) in &places {
            let (key, hash) = (place.key(&text), |place: &EntrySpan| hasher.hash_one(place.key(&text)));
            match index.entry(hash(&place), |other| other.key(&text) == key, hash) {
                Entry::Vacant(slot) => drop(slot.insert(place)),
                Entry::Occupied(first) => {
                    let first = places[places.partition_point(|(other, _)| other.start < first.get().start)].1;
                    let key = quoted(clip(&String::from_utf8_lossy(key), 100));
                    return Err(format!("{unit} {number}: duplicate key {key}, which is already at {unit} {first}"));
                }
            }
        }
        Ok(Entries { text, index, hasher })
    }
}
