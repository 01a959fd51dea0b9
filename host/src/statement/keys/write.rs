//! Reads updates and deletes: the tables that they change, and the values that they put in keys.

use super::condition::LATER_CLAUSES;
use super::from::Joined;
use super::operand::{ColumnRef, Operand};
use super::query::{Reader, Relation, Written};
use super::syntax::Span;
use super::{is_row_id, is_same_name};
use crate::dialect::Dialect;
use crate::key_type::KeyType;
use crate::statement::lexer::Token;

/// Past this many assignments to keys, a text is not understood.
const MAX_WRITTEN: usize = 1024;

impl Reader<'_, '_> {
    pub(super) fn update(&mut self, span: Span) -> Option<()> {
        let (syntax, first) = (self.syntax, self.scope.len());
        self.check_is_alone(span.clone())?;
        let (start, set) = (self.after_modifiers(span.start + 1), syntax.find(span.clone(), &["set"])?);
        let (rest, filter) = self.split_at_where(set + 1..span.end)?;
        let from = syntax.find_from(rest.clone());
        let targets = self.enter_and_bound(start..set, from.map(|from| from + 1..rest.end), filter)?;
        if (span.start..start).any(|index| syntax.word(index) == "replace") {
            self.scope[first].bounds.clear();
        }
        self.assign(set + 1..from.unwrap_or(rest.end), &targets, None)?;
        self.leave(first, span).map(drop)
    }

    pub(super) fn delete(&mut self, span: Span) -> Option<()> {
        let (syntax, first) = (self.syntax, self.scope.len());
        self.check_is_alone(span.clone())?;
        let (tables, filter) = self.split_at_where(self.after_modifiers(span.start + 1)..span.end)?;
        let is_second_list = |&index: &usize| match syntax.word(index) {
            "using" => syntax.word(index + 1) != "(" || syntax.dialect == Dialect::Postgres,
            _ => syntax.find_from(index..index + 1).is_some(),
        };
        match syntax.top(tables.clone()).find(is_second_list) {
            Some(second) => self.enter_and_bound(tables.start..second, Some(second + 1..tables.end), filter)?,
            None => self.enter_and_bound(tables, None, filter)?,
        };
        self.leave(first, span).map(drop)
    }

    pub(super) fn after_modifiers(&self, mut index: usize) -> usize {
        let syntax = self.syntax;
        loop {
            index = match (syntax.word(index), syntax.dialect) {
                ("into" | "from", _) | ("low_priority" | "high_priority" | "delayed" | "ignore", Dialect::MySql) => {
                    index + 1
                }
                ("or", Dialect::Sqlite) => index + 2,
                ("top", Dialect::SqlServer) => syntax.after(index + 1),
                ("percent", Dialect::SqlServer) => index + 1,
                _ => return index,
            };
        }
    }

    pub(super) fn check_is_table(&self, relation: &Relation) -> Option<()> {
        let table = relation.table.as_ref()?;
        (!self.common_tables.iter().any(|name| is_same_name(name, table))).then_some(())
    }

    /// For an update or a delete, with the list of tables that follows its own. Gives those that it may change.
    fn enter_and_bound(&mut self, own: Span, more: Option<Span>, filter: Option<Span>) -> Option<Vec<usize>> {
        let (syntax, first) = (self.syntax, self.scope.len());
        // There, the first list only picks from the second.
        let picks = more.is_some() && matches!(syntax.dialect, Dialect::MySql | Dialect::SqlServer);
        let mut joins: Vec<Joined> = if picks { Vec::new() } else { syntax.joins(own.clone())? };
        let mut targets = Vec::from_iter(first..first + joins.len());
        joins.extend(more.map_or(Some(Vec::new()), |more| syntax.joins(more))?);
        self.enter(&joins)?;
        for name in syntax.split(own, &[","]).into_iter().filter(|_| picks) {
            let found = self.resolve(Some(name.start).filter(|_| name.len() == 1)?, 0..0)?;
            // `orders` is not the same table as `archive.orders`.
            let factor = &joins.get(found.checked_sub(first)?)?.factor;
            syntax.table(factor.clone()).filter(|table| table.alias.is_some() || table.name == factor.start)?;
            self.explained.insert(name.start);
            targets.push(found);
        }
        targets.iter().try_for_each(|&target| self.check_is_table(&self.scope[target]))?;
        self.bound(first, &joins, filter).map(|()| targets)
    }

    /// The list after `SET`, for a statement that changes these relations.
    /// In an upsert, `proposed` is the name of the row that was to be inserted.
    pub(super) fn assign(&mut self, list: Span, targets: &[usize], proposed: Option<&str>) -> Option<()> {
        let syntax = self.syntax;
        for item in syntax.split(list, &[","]) {
            let Some(sign) = syntax.find(item.clone(), &["=", ":="]) else { continue };
            let value = syntax.until(sign + 1..item.end, &LATER_CLAUSES);
            if let Some(column) = syntax.column(item.start..sign, self.columns) {
                let named =
                    column.qualifier.and_then(|name| self.resolve(name, 0..0)).filter(|named| targets.contains(named));
                for &target in named.as_ref().map_or(targets, std::slice::from_ref) {
                    if !self.keeps_value(value.clone(), column.key, target, proposed) {
                        let operand = syntax.operand(value.clone(), self.columns[column.key].kind);
                        self.note(target, column.key, operand.map(|operand| vec![operand]), true)?;
                    }
                }
                continue;
            }
            // As in `(a, key) = ..`, `key += ..` and `@old = key = ..`.
            let names = item.start..if syntax.tokens[item.start] == Token::Parameter { item.end } else { sign };
            for key in 0..self.columns.len() {
                if self.may_name(names.clone(), key) {
                    targets.iter().try_for_each(|&target| self.note(target, key, None, true))?;
                }
            }
        }
        Some(())
    }

    /// Whether any token of `span` could stand for this key.
    pub(super) fn may_name(&self, span: Span, key: usize) -> bool {
        let (column, mut names) = (&self.columns[key], span.filter_map(|index| self.syntax.name_or_string(index)));
        let has_row_ids =
            column.kind == KeyType::Integer && matches!(self.syntax.dialect, Dialect::Sqlite | Dialect::MySql);
        names.any(|name| is_same_name(name, &column.name) || (has_row_ids && is_row_id(name)))
    }

    /// Whether `value` is the key as the row has it, or as it was to be inserted.
    fn keeps_value(&self, value: Span, key: usize, target: usize, proposed: Option<&str>) -> bool {
        let syntax = self.syntax;
        let is_inserted =
            syntax.dialect == Dialect::MySql && syntax.word(value.start) == "values" && proposed.is_some();
        match syntax.column(value.start + usize::from(is_inserted)..value.end, self.columns) {
            Some(ColumnRef { qualifier, key: named }) if named == key => qualifier.is_none_or(|name| {
                self.resolve(name, 0..0).map_or(syntax.name(name) == proposed, |found| found == target)
            }),
            _ => false,
        }
    }

    pub(super) fn note(
        &mut self,
        target: usize,
        key: usize,
        operands: Option<Vec<Operand>>,
        is_update: bool,
    ) -> Option<()> {
        let relation = &mut self.scope[target];
        relation.is_changing = true;
        let written = Written { table: relation.table.clone()?, key, operands, is_update };
        (self.written.len() < MAX_WRITTEN).then(|| self.written.push(written))
    }
}
