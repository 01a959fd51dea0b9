//! Reads writes: the tables that they change, and the values that they put in keys.

use std::rc::Rc;

use super::condition::LATER_CLAUSES;
use super::from::{Joined, TableRef};
use super::is_same_name;
use super::operand::{ColumnRef, Operand};
use super::query::{Reader, SET_OPERATORS, Written};
use super::syntax::Span;
use crate::dialect::Dialect;
use crate::statement::lexer::Token;

/// Past this many assignments to keys, a text is not understood.
const MAX_WRITTEN: usize = 1024;

/// What each new row has in one key column. An item is absent if it is computed.
type NewValues = Vec<Option<Operand>>;

impl Reader<'_, '_> {
    pub(super) fn insert(&mut self, span: Span) -> Option<()> {
        let (syntax, target) = (self.syntax, self.scope.len());
        let start = self.after_modifiers(span.start + 1);
        let mut next = self.enter_target(start)?;
        let mut keys = Vec::new();
        if syntax.word(next) == "(" && !syntax.opens_statement(next) {
            (keys, next) = (self.key_positions(syntax.inside(next)), syntax.after(next));
        }
        let starts_upsert =
            |&index: &usize| syntax.word(index) == "on" && matches!(syntax.word(index + 1), "conflict" | "duplicate");
        let mut clauses: Vec<usize> = syntax.top(next..span.end).filter(starts_upsert).collect();
        clauses.push(span.end);
        if syntax.word(next) == "output" {
            next = syntax.find(next..clauses[0], &["values", "select"])?;
        }
        let source = next..clauses[0].max(next);
        let rows = match syntax.word(next) {
            "values" | "value" => self.rows(source.start + 1..source.end, &keys)?,
            "set" => self.assigned_row(source.start + 1..source.end),
            "select" => self.selected_rows(source.clone(), &keys)?,
            "with" => self.statement(source.clone()).map(|()| Vec::new())?,
            "(" | "default" => Vec::new(),
            _ => return None,
        };
        let is_query = matches!(syntax.word(next), "select" | "with");
        if !is_query {
            self.check_is_alone(span.clone())?;
        }
        // It may take the place of a row with any key.
        let replaces = (span.start..start).any(|index| syntax.word(index) == "replace");
        for (key, values) in rows {
            let operands: Vec<Operand> = values.iter().flatten().cloned().collect();
            if operands.len() == values.len() && !replaces {
                self.scope[target].bounds.insert(key, Rc::default());
            }
            self.note(target, key, Some(operands), false)?;
        }
        for pair in clauses.windows(2) {
            self.upsert(pair[0]..pair[1], target)?;
        }
        self.subqueries(span.start..source.start)?;
        self.leave(target, if is_query { source.end } else { source.start }..span.end).map(drop)
    }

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
        self.assign(set + 1..from.unwrap_or(rest.end), &targets)?;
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

    /// Only what it writes is read. Its tables stay unbounded.
    pub(super) fn merge(&mut self, span: Span) -> Option<()> {
        let (syntax, target) = (self.syntax, self.scope.len());
        self.enter_target(self.after_modifiers(span.start + 1))?;
        for clause in syntax.split(span.clone(), &["when"]).into_iter().skip(1) {
            let action = syntax.find(clause.clone(), &["then"])? + 1;
            match (syntax.word(action), syntax.word(action + 1)) {
                ("update", "set") => self.assign(action + 2..clause.end, &[target])?,
                ("insert", "(") if syntax.word(syntax.after(action + 1)) == "values" => {
                    let keys = self.key_positions(syntax.inside(action + 1));
                    for (key, values) in self.rows(syntax.after(action + 1) + 1..clause.end, &keys)? {
                        self.note(target, key, Some(values.into_iter().flatten().collect()), false)?;
                    }
                }
                _ => {}
            }
        }
        self.leave(target, span.end..span.end).map(drop)
    }

    fn after_modifiers(&self, mut index: usize) -> usize {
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

    /// Brings the table of an insert or a merge into scope, and gives the index after it.
    fn enter_target(&mut self, start: usize) -> Option<usize> {
        let syntax = self.syntax;
        let name = syntax.last_part(start)?;
        let alias = (syntax.word(name + 1) == "as").then_some(name + 2);
        self.enter_table(&TableRef { name, alias })?;
        let target = self.scope.len() - 1;
        self.check_is_table(target)?;
        self.scope[target].is_changing = true;
        let next = alias.unwrap_or(name) + 1;
        Some(syntax.after_hint(next).unwrap_or(next))
    }

    fn check_is_table(&self, target: usize) -> Option<()> {
        let table = self.scope[target].table.as_ref()?;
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
            let found = self.resolve(syntax.name(name.start).filter(|_| name.len() == 1)?)?;
            // `orders` is not the same table as `archive.orders`.
            let factor = &joins.get(found.checked_sub(first)?)?.factor;
            syntax.table(factor.clone()).filter(|table| table.alias.is_some() || table.name == factor.start)?;
            self.explained.insert(name.start);
            targets.push(found);
        }
        targets.iter().try_for_each(|&target| self.check_is_table(target))?;
        self.bound(first, &joins, filter).map(|()| targets)
    }

    /// Each key in a list of columns, with its position.
    fn key_positions(&self, list: Span) -> Vec<(usize, usize)> {
        let names = self.syntax.split(list, &[","]).into_iter().enumerate();
        names.filter_map(|(position, name)| Some((self.syntax.column(name, self.columns)?.key, position))).collect()
    }

    /// The rows after `VALUES`.
    fn rows(&self, span: Span, keys: &[(usize, usize)]) -> Option<Vec<(usize, NewValues)>> {
        let syntax = self.syntax;
        let mut found: Vec<_> = keys.iter().map(|&(key, _)| (key, Vec::new())).collect();
        for row in syntax.split(syntax.until(span, &["returning", "as", "output"]), &[","]) {
            let row = row.start + usize::from(syntax.word(row.start) == "row")..row.end;
            let items = syntax.is_enclosed(&row, "(").then(|| syntax.split(syntax.inside(row.start), &[","]))?;
            for (&(key, position), (_, values)) in keys.iter().zip(&mut found) {
                values.push(items.get(position).and_then(|item| syntax.operand(item.clone(), self.columns[key].kind)));
            }
        }
        Some(found)
    }

    /// The row of MySQL's `INSERT ... SET`.
    fn assigned_row(&self, span: Span) -> Vec<(usize, NewValues)> {
        let syntax = self.syntax;
        let read = |item: Span| {
            let sign = syntax.find(item.clone(), &["=", ":="])?;
            let key = syntax.column(item.start..sign, self.columns)?.key;
            let value = syntax.until(sign + 1..item.end, &["as"]);
            Some((key, vec![syntax.operand(value, self.columns[key].kind)]))
        };
        syntax.split(syntax.until(span, &["returning"]), &[","]).into_iter().filter_map(read).collect()
    }

    /// The rows of `INSERT ... SELECT`, where the key is a constant, or that of the one table selected from.
    fn selected_rows(&mut self, span: Span, keys: &[(usize, usize)]) -> Option<Vec<(usize, NewValues)>> {
        let syntax = self.syntax;
        let relations = self.query(span.clone())?;
        let list = span.start + 1..syntax.find_from(span.clone()).unwrap_or(span.end);
        let items = syntax.split(syntax.until(list.clone(), &["where", "returning"]), &[","]);
        if syntax.find(span.clone(), &SET_OPERATORS).is_some() {
            return Some(Vec::new());
        }
        // Totals come in rows whose key is null.
        let has_totals =
            syntax.find(list, &["("]).is_some() || syntax.find(span, &["group", "having", "order"]).is_some();
        let values = |key: usize, position: usize| {
            let item = syntax.until(items.get(position)?.clone(), &["as"]);
            if items[..position].iter().any(|item| item.clone().any(|index| syntax.word(index) == "*")) {
                return None;
            }
            let (kind, column) = (self.columns[key].kind, syntax.column(item.clone(), self.columns));
            match (column, &relations[..]) {
                (None, _) => Some(vec![syntax.operand(item, kind)]),
                (Some(column), [only]) if !has_totals && self.columns[column.key].kind == kind => Some(
                    only.bounds.get(&column.key).filter(|_| only.table.is_some())?.iter().cloned().map(Some).collect(),
                ),
                _ => None,
            }
        };
        Some(keys.iter().filter_map(|&(key, position)| Some((key, values(key, position)?))).collect())
    }

    /// One `ON CONFLICT` or `ON DUPLICATE KEY`.
    fn upsert(&mut self, clause: Span, target: usize) -> Option<()> {
        let syntax = self.syntax;
        let Some(update) = syntax.find(clause.clone(), &["update"]) else { return Some(()) };
        // The row that is in the way has the same key only if the conflict is on that.
        let has_columns = (syntax.word(clause.start + 1), syntax.word(clause.start + 2)) == ("conflict", "(");
        let same = if has_columns { self.key_positions(syntax.inside(clause.start + 2)) } else { Vec::new() };
        self.scope[target].bounds.retain(|key, _| same.iter().any(|(same, _)| same == key));
        let start = update + 1 + usize::from(syntax.word(update + 1) == "set");
        self.assign(syntax.until(start..clause.end, &["where"]), &[target])
    }

    /// The list after `SET`, for a statement that changes these relations.
    fn assign(&mut self, list: Span, targets: &[usize]) -> Option<()> {
        let syntax = self.syntax;
        for item in syntax.split(list, &[","]) {
            let Some(sign) = syntax.find(item.clone(), &["=", ":="]) else { continue };
            let value = syntax.until(sign + 1..item.end, &LATER_CLAUSES);
            if let Some(column) = syntax.column(item.start..sign, self.columns) {
                let named =
                    column.qualifier.and_then(|name| self.resolve(name)).filter(|named| targets.contains(named));
                for &target in named.as_ref().map_or(targets, std::slice::from_ref) {
                    if !self.keeps_value(value.clone(), column.key, target) {
                        let operand = syntax.operand(value.clone(), self.columns[column.key].kind);
                        self.note(target, column.key, operand.map(|operand| vec![operand]), true)?;
                    }
                }
                continue;
            }
            // As in `(a, key) = ..`, `key += ..` and `@old = key = ..`.
            let names = item.start..if syntax.tokens[item.start] == Token::Parameter { item.end } else { sign };
            for key in 0..self.columns.len() {
                let is_key = |token: &Token| match token {
                    Token::Text(name) => is_same_name(name, &self.columns[key].name),
                    _ => token.name().is_some_and(|name| is_same_name(name, &self.columns[key].name)),
                };
                if syntax.tokens[names.clone()].iter().any(is_key) {
                    targets.iter().try_for_each(|&target| self.note(target, key, None, true))?;
                }
            }
        }
        Some(())
    }

    /// Whether `value` is the key as the row has it, or as it was to be inserted.
    fn keeps_value(&self, value: Span, key: usize, target: usize) -> bool {
        let syntax = self.syntax;
        let is_inserted = syntax.dialect == Dialect::MySql && syntax.word(value.start) == "values";
        match syntax.column(value.start + usize::from(is_inserted)..value.end, self.columns) {
            Some(ColumnRef { qualifier, key: named }) if named == key => qualifier.is_none_or(|name| {
                let is_excluded =
                    name == "excluded" && self.scope[target].is_changing && self.scope.len() == target + 1;
                self.resolve(name).map_or(is_excluded, |found| found == target)
            }),
            _ => false,
        }
    }

    fn note(&mut self, target: usize, key: usize, operands: Option<Vec<Operand>>, is_update: bool) -> Option<()> {
        let relation = &mut self.scope[target];
        relation.is_changing = true;
        let written = Written { table: relation.table.clone()?, key, operands, is_update };
        (self.written.len() < MAX_WRITTEN).then(|| self.written.push(written))
    }
}
