//! Reads a list of tables and joins, and says which of them each `ON` can bound.

use super::condition::LATER_CLAUSES;
use super::syntax::{Span, Syntax};
use crate::dialect::Dialect;

/// One item of the list.
pub(super) struct Joined {
    /// The table, subquery or function, with its alias and hints.
    pub(super) factor: Span,
    pub(super) kind: JoinKind,
    pub(super) constraint: Constraint,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum JoinKind {
    Inner,
    Left,
    Right,
    Full,
}

pub(super) enum Constraint {
    None,
    On(Span),
    Using(Span),
}

/// The indexes of the tokens that name a table.
pub(super) struct TableRef {
    pub(super) name: usize,
    pub(super) alias: Option<usize>,
}

impl JoinKind {
    /// Which of the items `first..=last` its condition bounds. The others keep their rows when it is false.
    pub(super) fn bounds(self, first: usize, last: usize) -> Span {
        match self {
            Self::Inner => first..last + 1,
            Self::Left => last..last + 1,
            Self::Right => first..last,
            Self::Full => last..last,
        }
    }
}

impl Syntax<'_> {
    /// Nothing if joins are nested without parentheses.
    pub(super) fn joins(&self, span: Span) -> Option<Vec<Joined>> {
        let (mut items, mut start, mut modifiers) = (Vec::new(), span.start, span.start..span.start);
        for index in self.top(span.clone()) {
            let is_join = match self.word(index) {
                "," => false,
                "join" => true,
                "straight_join" if self.dialect == Dialect::MySql => true,
                "apply" if matches!(self.word(index - 1), "cross" | "outer") => true,
                _ => continue,
            };
            let count = (start..index).rev().take_while(|&before| is_join && self.is_modifier(before)).count();
            items.push(self.joined(start..index - count, modifiers)?);
            (start, modifiers) = (index + 1, index - count..index);
        }
        items.push(self.joined(start..span.end, modifiers)?);
        // Joins go from left to right, so parentheses around the first ones change nothing.
        let first = &items[0].factor;
        if self.is_enclosed(first, "(") && !self.opens_statement(first.start) && self.word(first.start + 1) != "values"
        {
            let inner = self.joins(self.inside(first.start))?;
            items.splice(..1, inner);
        }
        Some(items)
    }

    fn is_modifier(&self, index: usize) -> bool {
        match self.word(index) {
            "natural" | "inner" | "left" | "right" | "full" | "outer" | "cross" => true,
            "hash" | "loop" | "merge" | "remote" => self.dialect == Dialect::SqlServer,
            _ => false,
        }
    }

    fn joined(&self, span: Span, modifiers: Span) -> Option<Joined> {
        let has = |word: &str| modifiers.clone().any(|index| self.word(index) == word);
        let kind = match (has("left"), has("right"), has("full")) {
            (false, false, false) => JoinKind::Inner,
            (true, false, false) => JoinKind::Left,
            (false, true, false) => JoinKind::Right,
            _ => JoinKind::Full,
        };
        let Some(at) = self.find(span.clone(), &["on", "using"]) else {
            // In `a left join b cross join c on ..`, the condition is the first join's.
            let is_complete = kind == JoinKind::Inner || has("natural");
            return is_complete.then_some(Joined { factor: span, kind, constraint: Constraint::None });
        };
        let constraint = match (self.word(at), self.find(at + 1..span.end, &["on", "using"])) {
            ("on", None) => Constraint::On(at + 1..span.end),
            ("using", None) if self.word(at + 1) == "(" => Constraint::Using(self.inside(at + 1)),
            _ => return None,
        };
        Some(Joined { factor: span.start..at, kind, constraint })
    }

    /// The table that is all of `factor`. Nothing for anything else, or if it could rename columns.
    pub(super) fn table(&self, factor: Span) -> Option<TableRef> {
        let skipped = usize::from(self.dialect == Dialect::Postgres && self.word(factor.start) == "only");
        let name = self.last_part(factor.start + skipped).filter(|name| *name < factor.end)?;
        let is_end = |index: usize| {
            index >= factor.end || (LATER_CLAUSES.contains(&self.word(index)) && self.word(index + 1) != "system_time")
        };
        let mut next = name + 1;
        let mut alias = None;
        if !is_end(next) && self.after_hint(next).is_none() {
            next += usize::from(self.word(next) == "as");
            alias = Some(self.name(next).map(|_| next)?);
            next += 1;
        }
        while !is_end(next) {
            next = self.after_hint(next)?;
        }
        Some(TableRef { name, alias })
    }

    pub(super) fn after_hint(&self, index: usize) -> Option<usize> {
        match (self.word(index), self.word(index + 1), self.word(index + 2)) {
            ("with", "(", _) if self.dialect == Dialect::SqlServer => Some(self.after(index + 1)),
            ("use" | "force" | "ignore", "index" | "key", "(") => Some(self.after(index + 2)),
            ("indexed", "by", _) => Some(index + 3),
            ("not", "indexed", _) => Some(index + 2),
            _ => None,
        }
    }
}
