//! The values that a statement gives to key columns.
//!
//! A table is *bounded* if the statement would do the same with only the rows that have one of some
//! values there. Each place where the table is named has to be bounded, by a condition (`condition`)
//! that holds for it given its joins (`from`, `bounds`), or by the rows that are inserted (`insert`).
//!
//! This reads tokens, and only forms that it knows. sqlparser's tree will not do: it ranks operators
//! such as `XOR` and `||` differently from the engines, and an `OR` that is missed is a wrong database.
//! A table's name in any place that was not understood leaves that table unbounded.

mod bounds;
mod condition;
mod from;
mod insert;
mod operand;
mod parameters;
mod query;
mod syntax;
#[cfg(test)]
mod tests;
mod unread;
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

/// A table's values are given only if there are fewer than this.
const MAX_VALUES: usize = 2048;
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
    /// Where each literal that is a key starts in the text, in order.
    pub(super) literal_offsets: Vec<usize>,
    /// Columns that a part which was not understood may write, in any table.
    maybe_written: Vec<String>,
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
    is_written: bool,
    /// What an update gives to rows that exist. Nothing if any value that is written is computed.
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
        let (mut uses, unread) = syntax.map_or((Vec::new(), vec![text]), |syntax| Reader::read(&syntax, columns));
        let sorted = |pick: fn(&Operand) -> Option<usize>| {
            let mut all = Vec::from_iter(uses.iter().flat_map(|found| &found.operands).filter_map(pick));
            all.sort_unstable();
            all.dedup();
            all
        };
        let (parameters, literal_offsets) = (sorted(Operand::parameter), sorted(Operand::offset));
        // So that a bulk insert for one key costs a decision no more than a row does.
        for KeyUse { operands, .. } in &mut uses {
            operands.sort_unstable();
            operands.dedup_by(|one, other| one.is_same_as(other));
        }
        let is_written = |name: &&String| verb != Verb::Ddl && unread.iter().any(|text| unread::may_write(text, name));
        let maybe_written = Vec::from_iter(columns.iter().map(|column| &column.name).filter(is_written).cloned());
        (!uses.is_empty() || !maybe_written.is_empty()).then_some(Self {
            uses,
            parameters,
            literal_offsets,
            maybe_written,
        })
    }

    /// The value that bounds each of these tables, if there are any, and it is one and the same.
    #[inline]
    pub(crate) fn single_value<'t>(
        &self,
        tables: impl Iterator<Item = &'t String>,
        column: &str,
        bound: &Parameters,
    ) -> Option<CompactString> {
        let mut single = None;
        for table in tables {
            let found = self.find(table, column).filter(|found| found.is_bounded)?;
            let mut is_single = |value| match &single {
                Some(first) => *first == value,
                None => single.replace(value).is_none(),
            };
            found
                .operands
                .iter()
                .all(|operand| operand.all_values(found.column.kind, bound, &mut is_single))
                .then_some(())?;
        }
        single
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

    /// Whether a row may be given a value that is not among the known ones. An insert's own bound value does not count.
    pub(crate) fn sets_unknown_value(&self, table: &str, column: &str, bound: &Parameters) -> bool {
        let is_unknown = |found: &KeyUse| {
            let resolve = |operands| resolve(operands, found.column.kind, bound);
            found.new_values.as_ref().is_none_or(|new| !resolve(new).1)
                || resolve(&found.operands).0.len() == MAX_VALUES
        };
        self.maybe_written.iter().any(|name| is_same_name(name, column))
            || self.find(table, column).filter(|found| found.is_written).is_some_and(is_unknown)
    }

    /// Roughly what an answer costs, in bytes copied.
    pub(crate) fn cost(&self) -> usize {
        self.uses.iter().map(|found| 64 * (1 + found.operands.len())).sum()
    }

    #[inline]
    fn find(&self, table: &str, column: &str) -> Option<&KeyUse> {
        let table = table.rsplit(['.']).next().unwrap_or(table);
        self.uses.iter().find(|found| is_same_name(&found.table, table) && is_same_name(&found.column.name, column))
    }
}

/// The distinct values in order, and whether that is all of them.
fn resolve(operands: &[Operand], kind: KeyType, bound: &Parameters) -> (Vec<CompactString>, bool) {
    let (mut values, mut is_complete) = (Vec::with_capacity(1), true);
    for operand in operands {
        is_complete &= operand.all_values(kind, bound, &mut |value| {
            values.push(value);
            true
        });
    }
    values.sort_unstable();
    values.dedup();
    is_complete &= values.len() < MAX_VALUES;
    values.truncate(MAX_VALUES);
    (values, is_complete)
}

fn is_same_name(one: &str, other: &str) -> bool {
    one == other || one.eq_ignore_ascii_case(other) || (!one.is_ascii() && one.to_lowercase() == other.to_lowercase())
}

/// Whether this is a name that SQLite or MySQL also has for an integer primary key.
fn is_row_id(name: &str) -> bool {
    ["rowid", "_rowid_", "oid", "_rowid"].iter().any(|other| name.eq_ignore_ascii_case(other))
}
