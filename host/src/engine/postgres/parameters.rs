//! Reads the bound values that are keys out of sqlx's arguments, which have no reader.
//!
//! The values are in a buffer that only an [`Encode`] gets to see, each after its length. The types
//! show only at the start of `Debug`. Whatever does not look as expected is left unread.

use std::fmt::{self, Write};

use sqlx::encode::{Encode, IsNull};
use sqlx::error::BoxDynError;
use sqlx::postgres::{PgArgumentBuffer, PgArguments, PgTypeInfo};
use sqlx::{Arguments, Postgres, Type};

use crate::statement::{Parameter, Parameters};

/// `wanted` is in order.
pub(super) fn read(arguments: &mut PgArguments, wanted: &[usize]) -> Parameters {
    let wanted = &wanted[..wanted.partition_point(|&index| index < arguments.len())];
    let mut types = Types { wanted, seen: 0, after: After::Other, found: Vec::with_capacity(wanted.len()) };
    let _ = write!(types, "{arguments:?}");
    let mut parameters = Parameters::default();
    // It fails, so sqlx takes it out again.
    let _ = arguments.add(Reader(|mut buffer: &[u8]| {
        let (mut next, mut types) = (0, types.found.iter());
        parameters = Parameters::pick(wanted, |index| {
            let skipped = index - std::mem::replace(&mut next, index + 1);
            let (bytes, found) = (std::iter::repeat_with(|| take(&mut buffer)).take(skipped + 1).last()?, types.next());
            match found.copied().flatten()? {
                (kind, false) => kind.decode(bytes?),
                (kind, true) => kind.decode_array(bytes?),
            }
        });
    }));
    parameters
}

#[derive(Clone, Copy)]
enum Kind {
    Integer,
    Text,
    Uuid,
}

impl Kind {
    fn decode(self, bytes: &[u8]) -> Option<Parameter> {
        Some(match (self, bytes.len()) {
            (Self::Integer, 2) => Parameter::Integer(i16::from_be_bytes(bytes.try_into().ok()?).into()),
            (Self::Integer, 4) => Parameter::Integer(i32::from_be_bytes(bytes.try_into().ok()?).into()),
            (Self::Integer, _) => Parameter::Integer(i64::from_be_bytes(bytes.try_into().ok()?)),
            (Self::Text, _) => Parameter::text(str::from_utf8(bytes).ok()?)?,
            (Self::Uuid, _) => Parameter::Uuid(bytes.try_into().ok()?),
        })
    }

    /// One dimension, flags, the elements' type, their count, the first index, and then each as a value.
    fn decode_array(self, bytes: &[u8]) -> Option<Parameter> {
        let (header, mut items) = bytes.split_at_checked(20).filter(|(header, _)| header[..4] == [0, 0, 0, 1])?;
        let count = u32::from_be_bytes(header[12..16].try_into().ok()?);
        (0..count).map(|_| self.decode(take(&mut items)?)).collect::<Option<_>>().map(Parameter::Array)
    }
}

/// Takes one value off the front. Nothing for a null.
fn take<'b>(buffer: &mut &'b [u8]) -> Option<&'b [u8]> {
    let length = i32::from_be_bytes(buffer.split_off(..4)?.try_into().ok()?);
    buffer.split_off(..usize::try_from(length).ok()?)
}

/// Picks the wanted types out of `PgArguments { types: [PgTypeInfo(Int8), ..`, and stops there.
struct Types<'a> {
    wanted: &'a [usize],
    seen: usize,
    after: After,
    /// Each with whether it is an array. Nothing for a type that no key has.
    found: Vec<Option<(Kind, bool)>>,
}

/// The last word that was written.
#[derive(PartialEq)]
enum After {
    Wrapper,
    ItsParenthesis,
    Other,
}

impl Write for Types<'_> {
    fn write_str(&mut self, word: &str) -> fmt::Result {
        let before =
            std::mem::replace(&mut self.after, if word == "PgTypeInfo" { After::Wrapper } else { After::Other });
        if before == After::Wrapper && word == "(" {
            self.after = After::ItsParenthesis;
        }
        // A custom type can hold others, so the count would be lost.
        if self.found.len() == self.wanted.len() || (before == After::ItsParenthesis && word == "Custom") {
            return Err(fmt::Error);
        } else if before != After::ItsParenthesis {
            return Ok(());
        }
        if self.wanted.get(self.found.len()) == Some(&self.seen) {
            let (name, is_array) = word.strip_suffix("Array").map_or((word, false), |name| (name, true));
            self.found.push(match name {
                "Int2" | "Int4" | "Int8" => Some((Kind::Integer, is_array)),
                "Text" | "Varchar" => Some((Kind::Text, is_array)),
                "Uuid" => Some((Kind::Uuid, is_array)),
                _ => None,
            });
        }
        self.seen += 1;
        Ok(())
    }
}

/// A value that shows the buffer to a function, and is then not encoded.
struct Reader<F>(F);

impl<F> Type<Postgres> for Reader<F> {
    fn type_info() -> PgTypeInfo {
        <bool as Type<Postgres>>::type_info()
    }
}

impl<F: FnOnce(&[u8])> Encode<'_, Postgres> for Reader<F> {
    fn encode(self, buffer: &mut PgArgumentBuffer) -> Result<IsNull, BoxDynError> {
        // The last four bytes are to be this value's own length.
        (self.0)(&buffer[..buffer.len().saturating_sub(4)]);
        Err(Box::new(fmt::Error))
    }

    fn encode_by_ref(&self, _: &mut PgArgumentBuffer) -> Result<IsNull, BoxDynError> {
        Err(Box::new(fmt::Error))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    struct Named(PgTypeInfo);

    impl Type<Postgres> for Named {
        fn type_info() -> PgTypeInfo {
            <i64 as Type<Postgres>>::type_info()
        }
    }

    impl Encode<'_, Postgres> for Named {
        fn encode_by_ref(&self, buffer: &mut PgArgumentBuffer) -> Result<IsNull, BoxDynError> {
            buffer.extend(9_i64.to_be_bytes());
            Ok(IsNull::No)
        }

        fn produces(&self) -> Option<PgTypeInfo> {
            Some(self.0.clone())
        }
    }

    #[test]
    fn this_version_of_sqlx_shows_values_with_their_types_and_keeps_them() {
        let mut arguments = PgArguments::default();
        arguments.add(-7_i16).unwrap();
        arguments.add(7.0_f64).unwrap();
        arguments.add(None::<i64>).unwrap();
        arguments.add("PgTypeInfo").unwrap();
        arguments.add(Named(PgTypeInfo::with_name("mood"))).unwrap();
        arguments.add(Named(PgTypeInfo::array_of("mood"))).unwrap();
        arguments.add(vec![1_i32, 2]).unwrap();
        arguments.add(vec![Some(1_i32), None]).unwrap();
        arguments.add("a secret").unwrap();
        arguments.add(i64::MAX).unwrap();
        let before = format!("{arguments:?}");
        let found = read(&mut arguments, &[0, 1, 2, 3, 4, 5, 6, 7, 9, 10]).to_json();
        assert_eq!(found, Some(json!([-7, null, null, "PgTypeInfo", null, null, [1, 2], null, null, i64::MAX])));
        assert_eq!(format!("{arguments:?}"), before);
    }

    #[test]
    fn a_type_s_name_cannot_shift_the_count() {
        for name in ["PgTypeInfo", "buffer", "Int8"] {
            for named in [PgTypeInfo::with_name(name), PgTypeInfo::array_of(name)] {
                let mut arguments = PgArguments::default();
                arguments.add(Named(named)).unwrap();
                arguments.add(7.0_f64).unwrap();
                arguments.add(8_i64).unwrap();
                assert_eq!(read(&mut arguments, &[0, 1, 2]).to_json(), Some(json!([null, null, 8])), "{name}");
            }
        }
    }
}
