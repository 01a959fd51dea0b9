//! Walks a statement's queries, and bounds each table in them by the conditions that hold for it.

use std::collections::{BTreeMap, HashSet};
use std::rc::Rc;

use super::condition::Equality;
use super::from::{Constraint, Joined, TableRef};
use super::operand::{ColumnRef, Operand};
use super::syntax::{Span, Syntax};
use super::{KeyColumn, KeyUse, is_same_name};
use crate::dialect::Dialect;
use crate::statement::lexer::Token;
use crate::statement::script;

/// Past this many tables or equalities, a text is not understood.
const MAX_RELATIONS: usize = 256;
const MAX_EQUALITIES: usize = 1024;

pub(super) const SET_OPERATORS: [&str; 3] = ["union", "intersect", "except"];

/// One place where a table is named, or a subquery or function in a table's place.
#[derive(Clone, Default)]
pub(super) struct Relation {
    /// Absent for anything but a table.
    pub(super) table: Option<String>,
    /// The tokens with what a column's qualifier may call it.
    names: Vec<usize>,
    /// The values that bound it, by key.
    pub(super) bounds: BTreeMap<usize, Rc<[Operand]>>,
    /// Whether a subquery may see other values in it than its bounds.
    pub(super) is_changing: bool,
}

/// Values that are put in one key column.
pub(super) struct Written {
    pub(super) table: String,
    pub(super) key: usize,
    /// Nothing if they are computed.
    pub(super) operands: Option<Vec<Operand>>,
    pub(super) is_update: bool,
}

/// Each method gives nothing for what it does not understand.
pub(super) struct Reader<'s, 'a> {
    pub(super) syntax: &'s Syntax<'a>,
    pub(super) columns: &'s [KeyColumn],
    /// The relations of this query and of those around it.
    pub(super) scope: Vec<Relation>,
    /// Those of the queries that have been read.
    finished: Vec<Relation>,
    pub(super) written: Vec<Written>,
    /// Tokens that have a table's name, and are known not to be another use of it.
    pub(super) explained: HashSet<usize>,
    /// Strings that the engine may take for a table's name.
    quoted_names: Vec<usize>,
    /// The names of common table expressions, through which SQL Server can write.
    pub(super) common_tables: Vec<&'s str>,
}

impl<'s, 'a> Reader<'s, 'a> {
    /// Each key of each table, and the parts of the text that were not understood.
    pub(super) fn read(syntax: &'s Syntax<'a>, columns: &'s [KeyColumn]) -> (Vec<KeyUse>, Vec<&'a str>) {
        let mut reader = Self {
            syntax,
            columns,
            scope: Vec::new(),
            finished: Vec::new(),
            written: Vec::new(),
            explained: HashSet::new(),
            quoted_names: Vec::new(),
            common_tables: Vec::new(),
        };
        let mut unread = Vec::from_iter((!syntax.is_certain).then_some(syntax.text));
        for span in script::statements(&syntax.tokens, syntax.dialect) {
            let skipped = span.clone().take_while(|&index| matches!(syntax.word(index), "explain" | "analyze")).count();
            let is_whole = syntax.top(span.clone()).all(|index| syntax.after(index) <= span.end);
            if !(is_whole
                && (only_steers(syntax, span.clone()) || reader.statement(span.start + skipped..span.end).is_some()))
            {
                unread.push(syntax.written_in(span));
            }
            reader.finished.append(&mut reader.scope);
        }
        (reader.uses(unread.is_empty()), unread)
    }

    pub(super) fn statement(&mut self, mut span: Span) -> Option<()> {
        let syntax = self.syntax;
        if syntax.word(span.start) == "with" {
            let verbs = ["select", "insert", "replace", "update", "delete", "merge", "("];
            let starts_body =
                |&index: &usize| verbs.contains(&syntax.word(index)) && syntax.word(index.wrapping_sub(1)) == ")";
            let body = syntax.top(span.clone()).find(starts_body)?;
            self.common_tables.extend(syntax.top(span.start..body).filter_map(|index| syntax.name(index)));
            self.subqueries(span.start..body)?;
            span.start = body;
        }
        match syntax.word(span.start) {
            "select" | "(" => self.query(span),
            "insert" | "replace" => self.insert(span),
            "update" => self.update(span),
            "delete" => self.delete(span),
            "merge" => self.merge(span),
            _ => None,
        }
    }

    fn query(&mut self, span: Span) -> Option<()> {
        for mut operand in self.syntax.split(span, &SET_OPERATORS) {
            operand.start += usize::from(matches!(self.syntax.word(operand.start), "all" | "distinct"));
            match self.syntax.word(operand.start) {
                "select" => drop(self.select(operand)?),
                "(" => self.subqueries(operand)?,
                _ => return None,
            }
        }
        Some(())
    }

    /// Gives its relations.
    pub(super) fn select(&mut self, span: Span) -> Option<Vec<Relation>> {
        let (syntax, first) = (self.syntax, self.scope.len());
        self.check_is_alone(span.clone())?;
        if let Some(from) = syntax.find_from(span.clone()) {
            let (tables, filter) = self.split_at_where(from + 1..span.end)?;
            let joins = syntax.joins(tables)?;
            self.enter(&joins)?;
            self.bound(first, &joins, filter)?;
        }
        if let Some(of) =
            syntax.find(span.clone(), &["of"]).filter(|of| matches!(syntax.word(of - 1), "update" | "share"))
        {
            self.explained.extend(syntax.top(of..span.end));
        }
        self.leave(first, span)
    }

    /// SQL Server needs no semicolon between statements.
    pub(super) fn check_is_alone(&self, span: Span) -> Option<()> {
        let starts_another = |index: usize| match self.syntax.word(index) {
            "select" => true,
            "insert" | "update" | "delete" | "merge" | "exec" | "execute" => self.syntax.dialect == Dialect::SqlServer,
            _ => false,
        };
        (!self.syntax.top(span).skip(1).any(starts_another)).then_some(())
    }

    /// What stands before the `WHERE`, and its condition.
    pub(super) fn split_at_where(&self, span: Span) -> Option<(Span, Option<Span>)> {
        let until_grouping = |span| self.syntax.until(span, &["group", "having", "order"]);
        match &self.syntax.split(span, &["where"])[..] {
            [tables] => Some((until_grouping(tables.clone()), None)),
            [tables, filter] => Some((tables.clone(), Some(until_grouping(filter.clone())))),
            _ => None,
        }
    }

    /// Brings these into scope.
    pub(super) fn enter(&mut self, joins: &[Joined]) -> Option<()> {
        let syntax = self.syntax;
        for Joined { factor, .. } in joins {
            if let Some(table) = syntax.table(factor.clone()) {
                self.enter_table(&table)?;
                continue;
            }
            // Any name in it, outside its subqueries, could be an alias.
            let (mut names, mut index) = (Vec::new(), factor.start);
            while index < factor.end {
                names.extend(syntax.name_or_string(index).map(|_| index));
                self.quoted_names.extend(syntax.tokens[index].is_text().then_some(index));
                index = if syntax.opens_statement(index) { syntax.after(index) } else { index + 1 };
            }
            self.push(Relation { names, ..Relation::default() })?;
        }
        Some(())
    }

    pub(super) fn enter_table(&mut self, &TableRef { name, alias }: &TableRef) -> Option<()> {
        self.explained.extend(alias.into_iter().chain([name]));
        let (table, visible) = (self.syntax.name(name)?.to_lowercase(), alias.unwrap_or(name));
        self.syntax.name(visible)?;
        self.push(Relation { table: Some(table), names: vec![visible], ..Relation::default() })
    }

    fn push(&mut self, relation: Relation) -> Option<()> {
        (self.scope.len() + self.finished.len() < MAX_RELATIONS).then(|| self.scope.push(relation))
    }

    /// Reads the subqueries in `span`, and takes the relations from `first` on out of scope.
    pub(super) fn leave(&mut self, first: usize, span: Span) -> Option<Vec<Relation>> {
        self.subqueries(span)?;
        let relations = self.scope.split_off(first);
        self.finished.extend(relations.iter().cloned());
        Some(relations)
    }

    pub(super) fn subqueries(&mut self, span: Span) -> Option<()> {
        let mut index = span.start;
        while index < span.end {
            if self.syntax.opens_statement(index) {
                self.statement(self.syntax.inside(index))?;
                index = self.syntax.after(index);
            } else {
                index += 1;
            }
        }
        Some(())
    }

    pub(super) fn is_called(&self, relation: &Relation, qualifier: usize) -> bool {
        let name = |index| self.syntax.name_or_string(index).unwrap_or_default();
        relation.names.iter().any(|&own| is_same_name(name(own), name(qualifier)))
    }

    /// The table that the token at `qualifier` names. Engines differ in how they compare names and in which
    /// they can see from where. So either it is the only relation that could be meant, or it is among the
    /// `nearest`, which are surely in sight and hide the rest, and is spelt the same.
    pub(super) fn resolve(&self, qualifier: usize, nearest: Span) -> Option<usize> {
        let found =
            Vec::from_iter((0..self.scope.len()).filter(|&index| self.is_called(&self.scope[index], qualifier)));
        let spelling = |index| (self.syntax.name(index), self.syntax.written(index).trim_matches(['"', '`', '[', ']']));
        let hides =
            |index: usize| nearest.contains(&index) && spelling(self.scope[index].names[0]) == spelling(qualifier);
        let index = match found[..] {
            [only] => only,
            [.., outer, inner] if outer < nearest.start && hides(inner) => inner,
            _ => return None,
        };
        self.scope[index].table.is_some().then_some(index)
    }

    /// Bounds the relations from `first` on, which are those of `joins`.
    pub(super) fn bound(&mut self, first: usize, joins: &[Joined], filter: Option<Span>) -> Option<()> {
        let syntax = self.syntax;
        // Each equality, with the relations that it can bound, and those of this query that it can see.
        let (mut equalities, mut leftmost) = (Vec::new(), first);
        let mut add = |span: Span, targets: Span, nearest: Span| {
            let mut found = Vec::new();
            syntax.equalities(span, self.columns, &mut found);
            equalities.extend(found.into_iter().map(|equality| (equality, targets.clone(), nearest.clone())));
        };
        // Each is a relation and key whose bounds hold for another.
        let mut links = Vec::new();
        for (index, Joined { kind, constraint, .. }) in (first..).zip(joins) {
            let targets = kind.bounds(leftmost, index);
            match constraint {
                // A later condition may be unable to see past it.
                Constraint::None => leftmost = index,
                Constraint::On(condition) => add(condition.clone(), targets, leftmost..index + 1),
                Constraint::Using(names) if index == first + 1 => {
                    let keys = syntax
                        .split(names.clone(), &[","])
                        .into_iter()
                        .filter_map(|name| syntax.column(name, self.columns));
                    for ColumnRef { key, .. } in keys {
                        let pairs =
                            [(leftmost, index), (index, leftmost)].into_iter().filter(|(_, to)| targets.contains(to));
                        links.extend(pairs.map(|(from, to)| ((from, key), (to, key))));
                    }
                }
                Constraint::Using(_) => {}
            }
        }
        filter.into_iter().for_each(|filter| add(filter, first..first + joins.len(), first..first + joins.len()));
        if equalities.len() + links.len() > MAX_EQUALITIES {
            return None;
        }
        for (equality, targets, nearest) in equalities {
            match equality {
                Equality::OneOf(column, operands) => self.restrict(column, operands.into(), targets, nearest),
                Equality::Columns(one, other) => {
                    let find =
                        |column: ColumnRef| Some((self.resolve(column.qualifier?, nearest.clone())?, column.key));
                    let pairs =
                        find(one).zip(find(other)).into_iter().flat_map(|(one, other)| [(one, other), (other, one)]);
                    links.extend(pairs.filter(|(_, (to, _))| targets.contains(to)));
                }
            }
        }
        self.follow(&links);
        Some(())
    }

    fn restrict(&mut self, column: ColumnRef, operands: Rc<[Operand]>, targets: Span, nearest: Span) {
        // A bare name is that of each table which has the column, or else the engine refuses it as ambiguous.
        let named = column.qualifier.map(|qualifier| self.resolve(qualifier, nearest));
        for index in targets.filter(|&index| named.is_none_or(|named| named == Some(index))) {
            let known = self.scope[index].bounds.entry(column.key).or_insert_with(|| Rc::clone(&operands));
            if operands.len() < known.len() {
                *known = Rc::clone(&operands);
            }
        }
    }

    fn follow(&mut self, links: &[((usize, usize), (usize, usize))]) {
        let mut has_changed = true;
        while std::mem::take(&mut has_changed) {
            for &((from, from_key), (to, to_key)) in links {
                let from = &self.scope[from];
                let operands =
                    from.bounds.get(&from_key).filter(|_| from.table.is_some() && !from.is_changing).cloned();
                if let Some(operands) = operands.filter(|_| !self.scope[to].bounds.contains_key(&to_key)) {
                    self.scope[to].bounds.insert(to_key, operands);
                    has_changed = true;
                }
            }
        }
    }

    /// Names that could be tables, in places that were not understood.
    fn stray_names(&self) -> HashSet<String> {
        let syntax = self.syntax;
        let stray = |(index, token): (usize, &Token)| match (token, syntax.word(index.wrapping_sub(1))) {
            (Token::Text(text), before) if before == "in" || self.quoted_names.binary_search(&index).is_ok() => {
                Some(text.to_lowercase())
            }
            (_, "as") => None,
            _ if self.explained.contains(&index) || syntax.word(index + 1) == "." => None,
            _ => token.name().map(str::to_lowercase),
        };
        syntax.tokens.iter().enumerate().filter_map(stray).collect()
    }

    fn uses(mut self, is_understood: bool) -> Vec<KeyUse> {
        let bounded =
            self.finished.iter().flat_map(|relation| relation.bounds.keys().map(|&key| (relation.table.as_ref(), key)));
        let written = self.written.iter().map(|written| (Some(&written.table), written.key));
        let mut pairs: Vec<_> = bounded.chain(written).filter_map(|(table, key)| Some((table?.clone(), key))).collect();
        pairs.sort_unstable();
        pairs.dedup();
        self.quoted_names.sort_unstable();
        let strays = if pairs.is_empty() { HashSet::new() } else { self.stray_names() };
        let describe = |(table, key): (String, usize)| {
            let mut is_bounded = is_understood && !strays.contains(&table);
            let (mut operands, mut new_values, mut seen) = (Vec::new(), Some(Vec::new()), HashSet::new());
            for relation in self.finished.iter().filter(|relation| relation.table.as_ref() == Some(&table)) {
                match relation.bounds.get(&key) {
                    Some(bounds) if seen.insert(bounds.as_ptr()) => operands.extend(bounds.iter().cloned()),
                    Some(_) => {}
                    None => is_bounded = false,
                }
            }
            let mut is_written = false;
            for written in self.written.iter().filter(|written| written.table == table && written.key == key) {
                is_bounded &= written.operands.is_some();
                operands.extend(written.operands.iter().flatten().cloned());
                is_written = true;
                if written.is_update || written.operands.is_none() {
                    new_values = new_values.zip(written.operands.clone()).map(|(all, more)| [all, more].concat());
                }
            }
            KeyUse { table, column: self.columns[key].clone(), operands, is_bounded, is_written, new_values }
        };
        pairs.into_iter().map(describe).collect()
    }
}

/// Whether a statement only begins or ends a transaction, or changes a setting.
fn only_steers(syntax: &Syntax, span: Span) -> bool {
    let does_more = |index| {
        matches!(
            syntax.word(index),
            "(" | "select" | "insert" | "replace" | "update" | "delete" | "merge" | "exec" | "execute" | "call"
        ) || matches!(
            syntax.word(index),
            "truncate" | "drop" | "alter" | "create" | "statement" | "atomic" | "prepared"
        )
    };
    let first = syntax.word(span.start);
    matches!(first, "begin" | "start" | "commit" | "rollback" | "savepoint" | "release" | "set")
        && !span.into_iter().any(does_more)
}
