//! Results without types, as JSON values.

use serde_json::Value;

/// Takes one row, or says why it cannot.
pub(crate) type TakeRow<'a> = &'a mut (dyn FnMut(Vec<Value>) -> Result<(), String> + Send);

/// The result of SQL that was run without types.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Rows {
    pub(crate) columns: Vec<String>,
    pub(crate) rows: Vec<Vec<Value>>,
    /// What the driver reports for each statement of the text.
    pub(crate) affected: Vec<u64>,
}

impl Rows {
    /// A value of the first row, as text.
    pub(crate) fn text(&self, column: &str) -> Option<String> {
        let index = self.columns.iter().position(|name| name.eq_ignore_ascii_case(column))?;
        text_of(self.rows.first()?.get(index)?)
    }
}

#[cfg(any(feature = "postgres", feature = "mysql"))]
impl Rows {
    pub(super) fn number(&self, column: &str) -> Option<u64> {
        self.text(column)?.parse().ok()
    }

    /// Whether a value of the first row is true, in any server's spelling.
    pub(super) fn is(&self, column: &str) -> bool {
        self.text(column).is_some_and(|text| !matches!(&*text.to_ascii_lowercase(), "false" | "off" | "no" | "0"))
    }

    /// Each row as a result of its own.
    pub(super) fn each(&self) -> impl Iterator<Item = Self> {
        self.rows.iter().map(|row| Self {
            columns: self.columns.clone(),
            rows: vec![row.clone()],
            affected: Vec::new(),
        })
    }
}

pub(crate) fn text_of(value: &Value) -> Option<String> {
    match value {
        Value::Null => None,
        Value::String(text) => Some(text.clone()),
        other => Some(other.to_string()),
    }
}

/// Bytes as JSON holds them on every engine: in hexadecimal, as PostgreSQL itself writes them.
pub(super) fn binary(bytes: &[u8]) -> Value {
    format!("\\x{}", hex::encode(bytes)).into()
}

/// A number in its text form. One that JSON could not hold exactly stays text.
#[cfg(any(feature = "postgres", feature = "mysql"))]
pub(super) fn number(text: &str, is_float: bool) -> Value {
    let float = || text.parse::<f64>().ok().filter(|number| is_float && number.is_finite()).map(Value::from);
    (text.parse::<i64>().map(Value::from).ok())
        .or_else(|| text.parse::<u64>().map(Value::from).ok())
        .or_else(float)
        .unwrap_or_else(|| text.into())
}
