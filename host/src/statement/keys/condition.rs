//! Finds the equalities that must hold for a `WHERE` or an `ON` to be true.

use super::KeyColumn;
use super::operand::{ColumnRef, Operand};
use super::syntax::{Span, Syntax};
use crate::dialect::Dialect;

/// Words that start a later clause. Some engines also allow most of them as names.
pub(super) const LATER_CLAUSES: [&str; 11] =
    ["limit", "offset", "fetch", "for", "window", "returning", "option", "lock", "into", "output", "order"];

pub(super) enum Equality<'s> {
    OneOf(ColumnRef<'s>, Vec<Operand>),
    Columns(ColumnRef<'s>, ColumnRef<'s>),
}

impl Syntax<'_> {
    /// `span` may run on into later clauses.
    pub(super) fn equalities<'s>(&'s self, span: Span, columns: &[KeyColumn], found: &mut Vec<Equality<'s>>) {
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

    fn conjunct<'s>(&'s self, span: Span, columns: &[KeyColumn], found: &mut Vec<Equality<'s>>) {
        let inner = self.ungrouped(span.clone());
        if inner != span {
            return self.equalities(inner, columns, found);
        }
        found.extend(self.comparison(span, columns));
    }

    fn comparison(&self, span: Span, columns: &[KeyColumn]) -> Option<Equality<'_>> {
        let signs: &[&str] = if self.dialect == Dialect::Sqlite { &["=", "==", "in"] } else { &["=", "in"] };
        let sign = self.find(span.clone(), signs)?;
        let (left, right) = (span.start..sign, sign + 1..span.end);
        let kind = |column: ColumnRef| columns[column.key].kind;
        if self.word(sign) == "in" {
            let column = self.column(left, columns).filter(|_| self.is_enclosed(&right, "("))?;
            return Some(Equality::OneOf(column, self.operands(self.inside(right.start), kind(column))?));
        }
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
