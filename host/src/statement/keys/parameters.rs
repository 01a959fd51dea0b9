//! The bound values of a statement that are keys. No other is ever copied here.

use compact_str::{CompactString, ToCompactString};
use serde_json::Value;

use super::MAX_KEY_BYTES;
use crate::key_type::KeyType;

/// A bound value of a type that a key can have.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Parameter {
    Integer(i64),
    Text(CompactString),
    Uuid([u8; 16]),
    /// Text from a request in JSON, which has no type for a UUID.
    TextOrUuid(CompactString),
    Array(Box<[Self]>),
}

impl Parameter {
    pub(crate) fn text(text: &str) -> Option<Self> {
        (text.len() <= MAX_KEY_BYTES).then(|| Self::Text(text.into()))
    }

    /// From its usual spelling, with hyphens.
    pub(crate) fn uuid(text: &str) -> Option<Self> {
        let mut bytes = [0; 16];
        let has_shape = text.split('-').map(str::len).eq([8, 4, 4, 4, 12]);
        (has_shape && hex::decode_to_slice(text.replace('-', ""), &mut bytes).is_ok()).then_some(Self::Uuid(bytes))
    }

    pub(crate) fn from_json(value: &Value) -> Option<Self> {
        match value {
            Value::Number(number) => number.as_i64().map(Self::Integer),
            Value::String(text) => (text.len() <= MAX_KEY_BYTES).then(|| Self::TextOrUuid(text.into())),
            Value::Array(items) => items.iter().map(Self::from_json).collect::<Option<_>>().map(Self::Array),
            _ => None,
        }
    }

    fn to_json(&self) -> Value {
        match self {
            Self::Integer(number) => (*number).into(),
            Self::Text(text) | Self::TextOrUuid(text) => text.as_str().into(),
            Self::Uuid(bytes) => hyphenated(bytes).as_str().into(),
            Self::Array(items) => items.iter().map(Self::to_json).collect(),
        }
    }

    /// As a policy gets it. Nothing if it has another type than the key.
    #[inline]
    pub(super) fn as_key(&self, kind: KeyType) -> Option<CompactString> {
        match (self, kind) {
            (Self::Integer(number), KeyType::Integer) => Some(number.to_compact_string()),
            (Self::Text(text) | Self::TextOrUuid(text), KeyType::Text) => Some(text.clone()),
            (Self::Uuid(bytes), KeyType::Uuid) => Some(hyphenated(bytes)),
            (Self::TextOrUuid(text), KeyType::Uuid) => Self::uuid(text)?.as_key(kind),
            _ => None,
        }
    }
}

fn hyphenated(bytes: &[u8; 16]) -> CompactString {
    let mut text = hex::encode(bytes);
    [20, 16, 12, 8].into_iter().for_each(|at| text.insert(at, '-'));
    text.into()
}

/// Bound values by their index, from zero and in order.
#[derive(Clone, Debug, Default)]
pub(crate) struct Parameters(Vec<(usize, Parameter)>);

impl Parameters {
    pub(crate) const NONE: &Self = &Self(Vec::new());

    /// Takes the `wanted` ones, which are in order, from a function that knows them by index.
    #[inline]
    pub(crate) fn pick(wanted: &[usize], mut read: impl FnMut(usize) -> Option<Parameter>) -> Self {
        Self(wanted.iter().filter_map(|&index| Some((index, read(index)?))).collect())
    }

    pub(crate) fn from_json(values: &[Value]) -> Self {
        Self(
            values
                .iter()
                .enumerate()
                .filter_map(|(index, value)| Some((index, Parameter::from_json(value)?)))
                .collect(),
        )
    }

    /// A list with `null` for each that is not here. Nothing if none is.
    pub(crate) fn to_json(&self) -> Option<Value> {
        Some((0..=self.0.last()?.0).map(|index| self.get(index).map_or(Value::Null, Parameter::to_json)).collect())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// As `clone_from`, which a derived `Clone` would do with a new allocation.
    #[inline]
    pub(crate) fn set(&mut self, other: &Self) {
        if !self.is_empty() || !other.is_empty() {
            self.0.clone_from(&other.0);
        }
    }

    #[inline]
    pub(super) fn get(&self, index: usize) -> Option<&Parameter> {
        Some(&self.0[self.0.binary_search_by_key(&index, |(index, _)| *index).ok()?].1)
    }
}
