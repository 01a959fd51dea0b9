//! Finds out whether a statement's bound values have types that a schema defines.
//!
//! A prepared statement keeps the ids of its parameters' types, and sqlx keeps each id by the type's
//! name. Neither follows the search path. sqlx shows the types only at the start of `Debug`.

use std::fmt::{self, Write};

use sqlx::postgres::PgArguments;

/// False if that cannot be told.
pub(super) fn have_builtin_types(arguments: &PgArguments) -> bool {
    let mut scan = Scan::default();
    let _ = write!(scan, "{arguments:?}");
    scan.has_reached_values && scan.types == sqlx::Arguments::len(arguments)
}

/// Stops at the first type that is not built in, or else before the values.
#[derive(Default)]
struct Scan {
    types: usize,
    has_reached_values: bool,
}

impl Write for Scan {
    fn write_str(&mut self, word: &str) -> fmt::Result {
        self.types += usize::from(word == "PgTypeInfo");
        self.has_reached_values = word == "buffer";
        // A record can have a field of any type.
        let is_custom = word == "Custom" || word.starts_with("Declare") || word.starts_with("Record");
        if is_custom || self.has_reached_values { Err(fmt::Error) } else { Ok(()) }
    }
}

#[cfg(test)]
mod tests {
    use sqlx::encode::{Encode, IsNull};
    use sqlx::postgres::types::Oid;
    use sqlx::postgres::{PgArgumentBuffer, PgTypeInfo};
    use sqlx::{Arguments, Postgres, Type};

    use super::*;

    struct Typed(PgTypeInfo);

    impl Type<Postgres> for Typed {
        fn type_info() -> PgTypeInfo {
            <str as Type<Postgres>>::type_info()
        }
    }

    impl Encode<'_, Postgres> for Typed {
        fn encode_by_ref(&self, _: &mut PgArgumentBuffer) -> Result<IsNull, sqlx::error::BoxDynError> {
            Ok(IsNull::Yes)
        }

        fn produces(&self) -> Option<PgTypeInfo> {
            Some(self.0.clone())
        }
    }

    #[test]
    fn this_version_of_sqlx_shows_which_types_are_built_in() {
        let mut plain = PgArguments::default();
        assert!(have_builtin_types(&plain));
        plain.add(7_i64).unwrap();
        plain.add("Custom").unwrap();
        plain.add(vec![1.5_f64]).unwrap();
        assert!(have_builtin_types(&plain));
        for custom in [PgTypeInfo::with_name("buffer"), PgTypeInfo::array_of("mood"), PgTypeInfo::with_oid(Oid(70_000))]
        {
            let mut arguments = plain.clone();
            arguments.add(Typed(custom)).unwrap();
            assert!(!have_builtin_types(&arguments), "{arguments:?}");
        }
    }
}
