//! What a key is compared with or given: a literal, or a bound value.

use compact_str::CompactString;

use super::syntax::{Span, Syntax};
use super::{KeyColumn, Parameter, Parameters, is_same_name};
use crate::dialect::Dialect;
use crate::key_type::KeyType;
use crate::statement::lexer::Token;

/// Past this many digits MySQL may compare a string with a number as floats, which are not exact.
const MAX_QUOTED_DIGITS: usize = 15;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Operand {
    /// As a policy gets it, and where it starts in the text.
    Literal(CompactString, usize),
    Parameter(usize),
    /// Each element of a bound array.
    Elements(usize),
}

impl Operand {
    pub(super) fn parameter(&self) -> Option<usize> {
        match self {
            Self::Parameter(index) | Self::Elements(index) => Some(*index),
            Self::Literal(..) => None,
        }
    }

    pub(super) fn offset(&self) -> Option<usize> {
        if let Self::Literal(_, offset) = self { Some(*offset) } else { None }
    }

    pub(super) fn is_same_as(&self, other: &Self) -> bool {
        self == other || matches!((self, other), (Self::Literal(one, _), Self::Literal(other, _)) if one == other)
    }

    /// Whether each of its values can be read, and passes `test`.
    #[inline]
    pub(super) fn all_values(
        &self,
        kind: KeyType,
        bound: &Parameters,
        test: &mut impl FnMut(CompactString) -> bool,
    ) -> bool {
        let mut add = |value: Option<CompactString>| value.is_some_and(&mut *test);
        match (self, self.parameter().and_then(|index| bound.get(index))) {
            (Self::Literal(value, _), _) => add(Some(value.clone())),
            (Self::Parameter(_), Some(value)) => add(value.as_key(kind)),
            (Self::Elements(_), Some(Parameter::Array(items))) => {
                !items.is_empty() && items.iter().all(|item| add(item.as_key(kind)))
            }
            _ => false,
        }
    }
}

/// A key column, as an expression names it.
#[derive(Clone, Copy)]
pub(super) struct ColumnRef {
    /// The index of the token that names its table.
    pub(super) qualifier: Option<usize>,
    /// Its index among the keys.
    pub(super) key: usize,
}

impl Syntax<'_> {
    /// The key column that is all of `span`.
    pub(super) fn column(&self, span: Span, columns: &[KeyColumn]) -> Option<ColumnRef> {
        let span = self.ungrouped(span);
        let last = self.last_part(span.start).filter(|last| last + 1 == span.end)?;
        let (name, is_exact) =
            (self.name(last)?, self.dialect == Dialect::Postgres && self.written(last).ends_with('"'));
        let is_it = |column: &KeyColumn| if is_exact { column.name == name } else { is_same_name(&column.name, name) };
        let qualifier = (last > span.start).then(|| last - 2);
        Some(ColumnRef { qualifier, key: columns.iter().position(is_it)? })
    }

    /// The literal or parameter that is all of `span`.
    pub(super) fn operand(&self, span: Span, kind: KeyType) -> Option<Operand> {
        let span = self.without_cast(span, kind, false);
        let at = span.end.checked_sub(1).filter(|_| !span.is_empty())?;
        let value = match (span.len(), &self.tokens[at], kind) {
            (1, Token::Parameter, _) => return self.parameter_index(at).map(Operand::Parameter),
            (1, Token::Number, KeyType::Integer) => Parameter::Integer(self.written(at).parse().ok()?),
            (2, Token::Number, KeyType::Integer) if self.word(span.start) == "-" => {
                Parameter::Integer(format!("-{}", self.written(at)).parse().ok()?)
            }
            (1, Token::Text(text), _) if self.is_plain_string(at) => match kind {
                KeyType::Integer if text.len() > MAX_QUOTED_DIGITS && self.dialect == Dialect::MySql => return None,
                KeyType::Integer => Parameter::Integer(text.parse().ok()?),
                KeyType::Text => Parameter::text(text)?,
                KeyType::Uuid => Parameter::uuid(text)?,
            },
            _ => return None,
        };
        Some(Operand::Literal(value.as_key(kind)?, self.offset(at)))
    }

    /// The operands between commas, if `span` has nothing else.
    pub(super) fn operands(&self, span: Span, kind: KeyType) -> Option<Vec<Operand>> {
        self.split(span, &[","]).into_iter().map(|item| self.operand(item, kind)).collect()
    }

    /// The argument of PostgreSQL's `ANY`.
    pub(super) fn array(&self, span: Span, kind: KeyType) -> Option<Vec<Operand>> {
        let span = self.without_cast(span, kind, true);
        if self.word(span.start) == "array" && self.is_enclosed(&(span.start + 1..span.end), "[") {
            return self.operands(self.inside(span.start + 1), kind);
        }
        (span.len() == 1).then(|| Some(vec![Operand::Elements(self.parameter_index(span.start)?)]))?
    }

    /// Drops one of PostgreSQL's casts, if it keeps a key's value or fails.
    fn without_cast(&self, span: Span, kind: KeyType, is_array: bool) -> Span {
        let span = self.ungrouped(span);
        let is_call = self.word(span.start) == "cast" && self.is_enclosed(&(span.start + 1..span.end), "(");
        let (whole, mark) = if is_call { (self.inside(span.start + 1), "as") } else { (span.clone(), "::") };
        let Some(at) = self.find(whole.clone(), &[mark]).filter(|_| self.dialect == Dialect::Postgres) else {
            return span;
        };
        let types: &[&str] = match kind {
            KeyType::Integer => &["smallint", "int", "integer", "bigint", "int2", "int4", "int8"],
            KeyType::Text => &["text", "varchar"],
            KeyType::Uuid => &["uuid"],
        };
        let suffix: &[&str] = if is_array { &["[", "]"] } else { &[] };
        let is_harmless = self.name(at + 1).is_some_and(|name| types.contains(&name))
            && (at + 2..whole.end).map(|index| self.word(index)).eq(suffix.iter().copied());
        if is_harmless { self.ungrouped(whole.start..at) } else { span }
    }

    /// What a backslash or a double quote means depends on the server's settings.
    fn is_plain_string(&self, index: usize) -> bool {
        let written = self.written(index);
        written.trim_start_matches(['n', 'N']).starts_with('\'') && !written.contains('\\')
    }

    /// Which bound value the token at `index` stands for, from zero.
    fn parameter_index(&self, index: usize) -> Option<usize> {
        let ordinal = self.parameters.binary_search(&index).ok()?;
        match (self.dialect, self.written(index)) {
            // A comment that the server may skip can hold some.
            (Dialect::MySql | Dialect::Sqlite, "?") => self.is_certain.then_some(ordinal),
            (Dialect::MySql, _) => None,
            (Dialect::SqlServer, written) => number(written.strip_prefix("@P").or(written.strip_prefix("@p"))?),
            (_, written) => number(written.strip_prefix(['$', '?'])?),
        }
    }

    /// Forgets the parameters if any may not hold what was bound to its index.
    pub(super) fn drop_unreliable_parameters(&mut self) {
        let is_anonymous = |&index: &usize| self.written(index) == "?";
        // SQL Server's parameters are variables.
        let is_assigned = |&index: &usize| {
            let sign =
                index + 1 + usize::from(matches!(self.word(index + 1), "+" | "-" | "*" | "/" | "%" | "&" | "|" | "^"));
            let is_compared = matches!(self.word(index.wrapping_sub(1)), "where" | "and" | "or" | "on" | "when" | "(");
            self.word(sign) == "=" && !is_compared
        };
        let is_unreliable = match self.dialect {
            Dialect::Sqlite => self.parameters.iter().any(is_anonymous) && !self.parameters.iter().all(is_anonymous),
            Dialect::SqlServer => self.parameters.iter().any(is_assigned),
            Dialect::Postgres | Dialect::MySql => false,
        };
        if is_unreliable {
            self.parameters.clear();
        }
    }
}

fn number(digits: &str) -> Option<usize> {
    usize::from(digits.parse::<u16>().ok().filter(|_| !digits.starts_with(['0', '+']))?).checked_sub(1)
}
