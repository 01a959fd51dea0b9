//! Shows the host a statement's values, which sqlx would hide on MySQL and SQLite.

use std::fmt::Write;

use sea_orm::{DbBackend, Statement, Value};

use super::backend::OrmBackend;
use crate::handle::WithValues;
use crate::statement::Parameter;

pub(super) fn showing<DB: OrmBackend, E>(executor: E, statement: &Statement) -> WithValues<E> {
    // sqlx shows PostgreSQL's, arrays included, and only those that are asked for.
    let values = statement.values.as_ref().filter(|_| DB::SEA_ORM_BACKEND != DbBackend::Postgres);
    WithValues(executor, values.map(|values| values.0.iter().map(parameter).collect()))
}

fn parameter(value: &Value) -> Option<Parameter> {
    Some(Parameter::Integer(match *value {
        Value::TinyInt(number) => number?.into(),
        Value::SmallInt(number) => number?.into(),
        Value::Int(number) => number?.into(),
        Value::BigInt(number) => number?,
        Value::TinyUnsigned(number) => number?.into(),
        Value::SmallUnsigned(number) => number?.into(),
        Value::Unsigned(number) => number?.into(),
        Value::BigUnsigned(number) => number?.try_into().ok()?,
        Value::String(ref text) => return Parameter::text(text.as_ref()?),
        _ => return uuid(value),
    }))
}

/// That variant exists only if the service turns on SeaORM's `with-uuid`, so it cannot be named here.
fn uuid(value: &Value) -> Option<Parameter> {
    /// Stops at the first word of any other variant.
    struct OnlyUuid(String);

    impl Write for OnlyUuid {
        fn write_str(&mut self, text: &str) -> std::fmt::Result {
            if self.0.is_empty() && text != "Uuid" { Err(std::fmt::Error) } else { self.0.write_str(text) }
        }
    }

    let mut written = OnlyUuid(String::new());
    write!(written, "{value:?}").ok()?;
    Parameter::uuid(written.0.strip_prefix("Uuid(Some(")?.strip_suffix("))")?)
}
