//! The values that a statement gives to key columns.
//!
//! A table is *bounded* if the statement would do the same with only the rows that have one of some
//! values there. Each place where the table is named has to be bounded, by a condition (`condition`)
//! that holds for it given its joins (`from`), or by the rows that are inserted (`write`).
//!
//! This reads tokens, and only forms that it knows. sqlparser's tree will not do: it ranks operators
//! such as `XOR` and `||` differently from the engines, and an `OR` that is missed is a wrong database.
//! A table's name in any place that was not understood leaves that table unbounded.

mod condition;
mod from;
mod operand;
mod parameters;
mod query;
mod syntax;
#[cfg(test)]
mod tests;
mod write;

use std::collections::BTreeMap;

use compact_str::CompactString;

use self::operand::Operand;
pub(crate) use self::parameters::{Parameter, Parameters};
use self::query::Reader;
use self::syntax::Syntax;
use super::lexer::{Conditionals, lex};
use super::{MAX_TEXT_BYTES, Verb};
use crate::dialect::Dialect;
use crate::key_type::KeyType;

/// The most values that are given for one table.
const MAX_VALUES: usize = 4096;
/// A longer text is no key.
const MAX_KEY_BYTES: usize = 256;

/// A column that the configuration declares a key.
#[derive(Clone, Debug)]
pub(super) struct KeyColumn {
    name: String,
    kind: KeyType,
}

impl KeyColumn {
    pub(super) fn all(declared: &BTreeMap<String, KeyType>) -> Vec<Self> {
        declared.iter().map(|(name, &kind)| Self { name: name.clone(), kind }).collect()
    }
}

/// What one text shows of its keys.
#[derive(Debug, Default)]
pub(crate) struct Keys {
    uses: Vec<KeyUse>,
    /// The indexes of the bound values that are keys, in order.
    pub(crate) parameters: Vec<usize>,
    /// Columns that a part which was not understood may update, in any table.
    maybe_updated: Vec<String>,
}

/// One key column of one table.
#[derive(Debug)]
struct KeyUse {
    /// In lower case, and without its schema.
    table: String,
    column: KeyColumn,
    /// All that it is compared with or given.
    operands: Vec<Operand>,
    /// Whether no row with another value can be read or written.
    is_bounded: bool,
    /// What an update gives to rows that exist. Nothing if that is computed.
    new_values: Option<Vec<Operand>>,
}

impl Keys {
    /// Nothing if the text has no key.
    pub(super) fn of(text: &str, dialect: Dialect, verb: Verb, columns: &[KeyColumn]) -> Option<Self> {
        if columns.is_empty() {
            return None;
        }
        let lexed = (text.len() <= MAX_TEXT_BYTES).then(|| lex(text, dialect, Conditionals::Run));
        let mut syntax = lexed.and_then(|lexed| Syntax::new(text, lexed, dialect));
        syntax.iter_mut().for_each(Syntax::drop_unreliable_parameters);
        let (uses, is_understood) = syntax.map_or((Vec::new(), false), |syntax| Reader::read(&syntax, columns));
        let mut keys = Self { uses, ..Self::default() };
        if !is_understood && verb != Verb::Ddl {
            let text = text.to_lowercase();
            let updated = text.split_once("update").map(|(_, rest)| rest);
            let names = columns.iter().map(|column| column.name.to_lowercase());
            keys.maybe_updated = names.filter(|name| updated.is_some_and(|rest| rest.contains(name))).collect();
        }
        keys.parameters = keys.operands().filter_map(Operand::parameter).collect();
        keys.parameters.sort_unstable();
        keys.parameters.dedup();
        (!keys.uses.is_empty() || !keys.maybe_updated.is_empty()).then_some(keys)
    }

    /// Every value that the column has in any row of the table that can be read or written.
    pub(crate) fn values(&self, table: &str, column: &str, bound: &Parameters) -> Option<Vec<CompactString>> {
        let found = self.find(table, column).filter(|found| found.is_bounded)?;
        let (values, is_complete) = resolve(&found.operands, found.column.kind, bound);
        is_complete.then_some(values)
    }

    /// Those that can be read, whether or not there may be others.
    pub(crate) fn known_values(&self, table: &str, column: &str, bound: &Parameters) -> Vec<CompactString> {
        self.find(table, column).map(|found| resolve(&found.operands, found.column.kind, bound).0).unwrap_or_default()
    }

    /// Whether rows that exist may be given a value that is not among the known ones.
    pub(crate) fn sets_unknown_value(&self, table: &str, column: &str, bound: &Parameters) -> bool {
        let is_unknown = |found: &KeyUse| match &found.new_values {
            Some(new) if new.is_empty() => false,
            Some(new) => {
                let known = self.known_values(table, column, bound);
                let (new, is_complete) = resolve(new, found.column.kind, bound);
                !is_complete || new.iter().any(|value| known.binary_search(value).is_err())
            }
            None => true,
        };
        self.maybe_updated.contains(&column.to_lowercase()) || self.find(table, column).is_some_and(is_unknown)
    }

    /// Roughly what an answer costs, in bytes copied.
    pub(crate) fn cost(&self) -> usize {
        self.uses.iter().map(|found| 64 * (1 + found.operands.len())).sum()
    }

    /// Where each literal that is a key starts in the text, in order.
    pub(super) fn literal_offsets(&self) -> Vec<usize> {
        let mut offsets: Vec<usize> = self.operands().filter_map(Operand::offset).collect();
        offsets.sort_unstable();
        offsets
    }

    fn operands(&self) -> impl Iterator<Item = &Operand> {
        self.uses.iter().flat_map(|found| &found.operands)
    }

    fn find(&self, table: &str, column: &str) -> Option<&KeyUse> {
        let table = table.rsplit('.').next().unwrap_or(table);
        self.uses.iter().find(|found| is_same_name(&found.table, table) && is_same_name(&found.column.name, column))
    }
}

/// The distinct values in order, and whether that is all of them.
fn resolve(operands: &[Operand], kind: KeyType, bound: &Parameters) -> (Vec<CompactString>, bool) {
    let (mut values, mut is_complete) = (Vec::with_capacity(1), true);
    for operand in operands {
        is_complete &= operand.add_values(kind, bound, &mut values);
    }
    values.sort_unstable();
    values.dedup();
    is_complete &= values.len() <= MAX_VALUES;
    values.truncate(MAX_VALUES);
    (values, is_complete)
}

fn is_same_name(one: &str, other: &str) -> bool {
    one.eq_ignore_ascii_case(other) || (!one.is_ascii() && one.to_lowercase() == other.to_lowercase())
}
