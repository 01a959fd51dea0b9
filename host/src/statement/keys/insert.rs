//! Reads the rows that an insert or a merge adds, for the values that they have in keys.

use std::rc::Rc;

use super::condition::LATER_CLAUSES;
use super::from::TableRef;
use super::operand::Operand;
use super::query::{Reader, Relation, SET_OPERATORS};
use super::syntax::Span;
use crate::dialect::Dialect;

/// A key among an insert's columns.
#[derive(Clone, Copy)]
struct Listed {
    key: usize,
    position: usize,
}

/// What the new rows have in one key column.
#[derive(Default)]
struct NewValues {
    operands: Vec<Operand>,
    /// Some have its default, or a key that is in the database already.
    has_others: bool,
    /// Some have a value that the statement works out.
    has_computed: bool,
}

impl Reader<'_, '_> {
    pub(super) fn insert(&mut self, span: Span) -> Option<()> {
        let (syntax, target) = (self.syntax, self.scope.len());
        let start = self.after_modifiers(span.start + 1);
        let (mut next, mut keys) = (self.enter_target(start)?, Vec::new());
        if syntax.word(next) == "(" && !syntax.opens_statement(next) {
            (keys, next) = (self.listed_keys(syntax.inside(next))?, syntax.after(next));
        }
        let starts_upsert =
            |&index: &usize| syntax.word(index) == "on" && matches!(syntax.word(index + 1), "conflict" | "duplicate");
        let clauses = Vec::from_iter(syntax.top(next..span.end).filter(starts_upsert).chain([span.end]));
        match (syntax.word(next), syntax.word(next + 1)) {
            ("output", _) => next = syntax.find(next..clauses[0], &["values", "select"])?,
            ("overriding", "system") => next += 3,
            _ => {}
        }
        let (source, is_query) = (next..clauses[0].max(next), matches!(syntax.word(next), "select" | "with" | "("));
        let mut new = Vec::from_iter(keys.iter().map(|&listed| (listed, NewValues::default())));
        match syntax.word(next) {
            "values" | "value" => self.add_rows(next + 1..source.end, &mut new)?,
            "set" => new = self.assigned_row(next + 1..source.end),
            "select" => self.add_selected(source.clone(), &mut new)?,
            "default" => {}
            _ if is_query => {
                new.iter_mut().for_each(|(_, values)| values.has_computed = true);
                self.statement(source.clone())?;
            }
            _ => return None,
        }
        // It may take the place of a row with any key.
        let replaces = (span.start..start).any(|index| syntax.word(index) == "replace");
        for (Listed { key, .. }, values) in new {
            if !(replaces || values.has_others || values.operands.is_empty()) {
                self.scope[target].bounds.insert(key, Rc::default());
            }
            self.note_new(target, key, values)?;
        }
        let alias = syntax.find(source.clone(), &["as"]).filter(|_| !is_query && syntax.dialect == Dialect::MySql);
        let proposed = alias.filter(|at| at + 2 == source.end).and_then(|at| syntax.name(at + 1)).unwrap_or("excluded");
        clauses.windows(2).try_for_each(|pair| self.upsert(pair[0]..pair[1], target, proposed))?;
        self.check_is_alone(if is_query { source.end } else { span.start }..span.end)?;
        self.subqueries(span.start..source.start)?;
        self.leave(target, if is_query { source.end } else { source.start }..span.end).map(drop)
    }

    /// Only what it writes is read. Its tables stay unbounded.
    pub(super) fn merge(&mut self, span: Span) -> Option<()> {
        let (syntax, target) = (self.syntax, self.scope.len());
        self.enter_target(self.after_modifiers(span.start + 1))?;
        for clause in syntax.split(span.clone(), &["when"]).into_iter().skip(1) {
            let action = syntax.find(clause.clone(), &["then"])? + 1;
            match (syntax.word(action), syntax.word(action + 1)) {
                ("update", "set") => self.assign(action + 2..clause.end, &[target], None)?,
                ("insert", "(") => {
                    let keys = self.listed_keys(syntax.inside(action + 1))?;
                    let mut new = Vec::from_iter(keys.into_iter().map(|listed| (listed, NewValues::default())));
                    self.add_rows(syntax.find(action..clause.end, &["values"])? + 1..clause.end, &mut new)?;
                    new.into_iter().try_for_each(|(listed, values)| self.note_new(target, listed.key, values))?;
                }
                _ => {}
            }
        }
        self.leave(target, span.end..span.end).map(drop)
    }

    /// Brings the table into scope, and gives the index after it.
    fn enter_target(&mut self, start: usize) -> Option<usize> {
        let (syntax, target) = (self.syntax, self.scope.len());
        let name = syntax.last_part(start)?;
        let alias = (syntax.word(name + 1) == "as").then_some(name + 2);
        self.enter_table(&TableRef { name, alias })?;
        self.check_is_table(&self.scope[target])?;
        self.scope[target].is_changing = true;
        let next = alias.unwrap_or(name) + 1;
        Some(syntax.after_hint(next).unwrap_or(next))
    }

    /// Nothing if a key is there twice, or may be there under another name.
    fn listed_keys(&self, list: Span) -> Option<Vec<Listed>> {
        let mut keys = Vec::<Listed>::new();
        for (position, name) in self.syntax.split(list, &[","]).into_iter().enumerate() {
            match self.syntax.column(name.clone(), self.columns) {
                Some(column) if keys.iter().any(|listed| listed.key == column.key) => return None,
                Some(column) => keys.push(Listed { key: column.key, position }),
                None if (0..self.columns.len()).any(|key| self.may_name(name.clone(), key)) => return None,
                None => {}
            }
        }
        Some(keys)
    }

    fn note_new(&mut self, target: usize, key: usize, values: NewValues) -> Option<()> {
        self.note(target, key, Some(values.operands), false)?;
        if values.has_computed { self.note(target, key, None, false) } else { Some(()) }
    }

    fn add_item(&self, item: Span, key: usize, values: &mut NewValues) {
        match self.syntax.operand(item.clone(), self.columns[key].kind) {
            Some(operand) => values.operands.push(operand),
            None if item.len() == 1 && matches!(self.syntax.word(item.start), "default" | "null") => {
                values.has_others = true
            }
            None => values.has_computed = true,
        }
    }

    /// The rows after `VALUES`.
    fn add_rows(&self, span: Span, new: &mut [(Listed, NewValues)]) -> Option<()> {
        let syntax = self.syntax;
        for row in syntax.split(syntax.until(span, &["returning", "as", "output"]), &[","]) {
            let row = row.start + usize::from(syntax.word(row.start) == "row")..row.end;
            let items = syntax.is_enclosed(&row, "(").then(|| syntax.split(syntax.inside(row.start), &[","]))?;
            for (Listed { key, position }, values) in &mut *new {
                self.add_item(items.get(*position)?.clone(), *key, values);
            }
        }
        Some(())
    }

    /// The row of MySQL's `INSERT ... SET`.
    fn assigned_row(&self, span: Span) -> Vec<(Listed, NewValues)> {
        let syntax = self.syntax;
        let read = |(position, item): (usize, Span)| {
            let (sign, mut values) = (syntax.find(item.clone(), &["=", ":="])?, NewValues::default());
            let key = (0..self.columns.len()).find(|&key| self.may_name(item.start..sign, key))?;
            self.add_item(sign + 1..item.end, key, &mut values);
            values.has_computed |= syntax.column(item.start..sign, self.columns).is_none();
            Some((Listed { key, position }, values))
        };
        syntax
            .split(syntax.until(span, &["returning", "as"]), &[","])
            .into_iter()
            .enumerate()
            .filter_map(read)
            .collect()
    }

    /// The rows of `INSERT ... SELECT`.
    fn add_selected(&mut self, span: Span, new: &mut [(Listed, NewValues)]) -> Option<()> {
        let syntax = self.syntax;
        for mut select in syntax.split(span, &SET_OPERATORS) {
            select.start += usize::from(matches!(syntax.word(select.start), "all" | "distinct"));
            let relations = (syntax.word(select.start) == "select").then(|| self.select(select.clone()))??;
            let from = syntax.find_from(select.clone());
            let start = select.start + 1 + usize::from(syntax.word(select.start + 1) == "distinct");
            let list = syntax.until(syntax.until(start..from.unwrap_or(select.end), &["where"]), &LATER_CLAUSES);
            let items = syntax.split(list.clone(), &[","]);
            let star = items.iter().position(|item| !item.is_empty() && syntax.word(item.end - 1) == "*");
            // Totals come in rows whose key is null.
            let has_totals = syntax.find(list, &["("]).is_some()
                || syntax.find(select.clone(), &["group", "having", "order"]).is_some();
            for (Listed { key, position }, values) in &mut *new {
                match (items.get(*position).filter(|_| star.is_none_or(|star| *position < star)), from) {
                    (Some(item), _) => self.add_selected_item(
                        syntax.until(item.clone(), &["as"]),
                        *key,
                        &relations,
                        has_totals,
                        values,
                    ),
                    (None, Some(from)) if items.len() == 1 && relations.len() == 1 => {
                        self.add_unnested(from + 1, *key, *position, values)
                    }
                    (None, _) => values.has_computed = true,
                }
            }
        }
        Some(())
    }

    fn add_selected_item(&self, item: Span, key: usize, from: &[Relation], has_totals: bool, values: &mut NewValues) {
        let is_stored = from.iter().all(|relation| self.check_is_table(relation).is_some());
        let column = self.syntax.column(item.clone(), self.columns);
        let Some(column) = column.filter(|column| is_stored && self.columns[column.key].kind == self.columns[key].kind)
        else {
            return self.add_item(item, key, values);
        };
        let is_own = |only: &&Relation| column.qualifier.is_none_or(|qualifier| self.is_called(only, qualifier));
        match from
            .first()
            .filter(|_| from.len() == 1 && !has_totals)
            .filter(is_own)
            .and_then(|only| only.bounds.get(&column.key))
        {
            Some(bounds) => values.operands.extend(bounds.iter().cloned()),
            None => values.has_others = true,
        }
    }

    /// For `SELECT * FROM unnest($1, $2)`, which fills up a shorter array with nulls.
    fn add_unnested(&self, function: usize, key: usize, position: usize, values: &mut NewValues) {
        let syntax = self.syntax;
        let is_unnest = (syntax.word(function), syntax.word(function + 1)) == ("unnest", "(");
        let arrays = if is_unnest { syntax.split(syntax.inside(function + 1), &[","]) } else { Vec::new() };
        match arrays.get(position).and_then(|array| syntax.array(array.clone(), self.columns[key].kind)) {
            Some(operands) => values.operands.extend(operands),
            None => values.has_computed = true,
        }
        values.has_others = true;
    }

    /// One `ON CONFLICT` or `ON DUPLICATE KEY`. `proposed` is what it calls the row that was to be inserted.
    fn upsert(&mut self, clause: Span, target: usize, proposed: &str) -> Option<()> {
        let syntax = self.syntax;
        let Some(update) = syntax.find(clause.clone(), &["update"]) else { return Some(()) };
        // The row that is in the way has the same key only if the conflict is on that.
        let has_columns = (syntax.word(clause.start + 1), syntax.word(clause.start + 2)) == ("conflict", "(");
        let same = has_columns.then(|| self.listed_keys(syntax.inside(clause.start + 2))).flatten().unwrap_or_default();
        self.scope[target].bounds.retain(|&key, _| same.iter().any(|listed| listed.key == key));
        let start = update + 1 + usize::from(syntax.word(update + 1) == "set");
        self.assign(syntax.until(start..clause.end, &["where"]), &[target], Some(proposed))
    }
}
