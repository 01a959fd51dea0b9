//! Finds the equalities that must hold for a `WHERE` or an `ON` to be true.

use super::KeyColumn;
use super::operand::{ColumnRef, Operand};
use super::syntax::{Span, Syntax};
use crate::dialect::Dialect;

/// Words that start a later clause. Some engines also allow most of them as names.
pub(super) const LATER_CLAUSES: [&str; 11] =
    ["limit", "offset", "fetch", "for", "window", "returning", "option", "lock", "into", "output", "order"];

/// Of a longer row only the first fields are read.
const MAX_FIELDS: usize = 8;

pub(super) enum Equality {
    OneOf(ColumnRef, Vec<Operand>),
    Columns(ColumnRef, ColumnRef),
}

impl Syntax<'_> {
    /// `span` may run on into later clauses.
    pub(super) fn equalities(&self, span: Span, columns: &[KeyColumn], found: &mut Vec<Equality>) {
        if self.top(span.clone()).any(|index| self.binds_looser_than_and(index)) {
            return;
        }
        let span = self.until(span, &LATER_CLAUSES);
        let (mut start, mut betweens) = (span.start, 0);
        for index in self.top(span.clone()) {
            match self.word(index) {
                "between" => betweens += 1,
                "and" if betweens > 0 => betweens -= 1,
                "and" => self.conjunct(std::mem::replace(&mut start, index + 1)..index, columns, found),
                _ => {}
            }
        }
        self.conjunct(start..span.end, columns, found);
    }

    fn binds_looser_than_and(&self, index: usize) -> bool {
        match (self.word(index), self.dialect) {
            ("or", _) | ("xor" | "||" | ":=", Dialect::MySql) => true,
            // It takes any expression up to its unit.
            ("interval", Dialect::MySql) => {
                let amount = index + 1 + usize::from(self.word(index + 1) == "-");
                self.name(self.after(amount)).is_none_or(|unit| !is_unit(unit))
            }
            _ => false,
        }
    }

    fn conjunct(&self, span: Span, columns: &[KeyColumn], found: &mut Vec<Equality>) {
        let inner = self.ungrouped(span.clone());
        if inner != span {
            return self.equalities(inner, columns, found);
        }
        let signs: &[&str] = if self.dialect == Dialect::Sqlite { &["=", "==", "in"] } else { &["=", "in"] };
        let Some(sign) = self.find(span.clone(), signs) else { return };
        let (left, right) = (span.start..sign, sign + 1..span.end);
        // Two rows are equal if each of their fields is.
        for (position, field) in self.fields(left).into_iter().enumerate().take(MAX_FIELDS) {
            let same_field = |row: Span| self.fields(row).into_iter().nth(position);
            found.extend(match self.word(sign) {
                "in" => self.membership(field, right.clone(), columns, same_field),
                _ => same_field(right.clone()).and_then(|other| self.comparison(field, other, columns)),
            });
        }
    }

    /// Those of a row in parentheses. Anything else is its own only field.
    fn fields(&self, span: Span) -> Vec<Span> {
        let inner = self.ungrouped(span.clone());
        if inner == span { vec![span] } else { self.split(inner, &[","]) }
    }

    fn membership(
        &self,
        field: Span,
        list: Span,
        columns: &[KeyColumn],
        same_field: impl Fn(Span) -> Option<Span>,
    ) -> Option<Equality> {
        let column = self
            .column(field, columns)
            .filter(|_| self.is_enclosed(&list, "(") && !self.opens_statement(list.start))?;
        let items = self.split(self.inside(list.start), &[","]).into_iter();
        let operands = items.map(|item| self.operand(same_field(item)?, columns[column.key].kind));
        Some(Equality::OneOf(column, operands.collect::<Option<_>>()?))
    }

    fn comparison(&self, left: Span, right: Span, columns: &[KeyColumn]) -> Option<Equality> {
        let kind = |column: ColumnRef| columns[column.key].kind;
        let is_any = self.dialect == Dialect::Postgres
            && self.word(right.start) == "any"
            && self.is_enclosed(&(right.start + 1..right.end), "(");
        Some(match (self.column(left.clone(), columns), self.column(right.clone(), columns)) {
            (Some(one), Some(other)) if kind(one) == kind(other) => Equality::Columns(one, other),
            (Some(column), None) if is_any => {
                Equality::OneOf(column, self.array(self.inside(right.start + 1), kind(column))?)
            }
            (Some(column), None) => Equality::OneOf(column, vec![self.operand(right, kind(column))?]),
            (None, Some(column)) => Equality::OneOf(column, vec![self.operand(left, kind(column))?]),
            _ => return None,
        })
    }
}

fn is_unit(word: &str) -> bool {
    let units = ["microsecond", "second", "minute", "hour", "day", "week", "month", "quarter", "year"];
    word.split('_').all(|part| units.contains(&part))
}
