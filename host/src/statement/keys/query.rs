//! Walks a statement's queries, and gathers what was found of each table in them.

use std::collections::{BTreeMap, HashSet};
use std::rc::Rc;

use super::from::{Joined, TableRef};
use super::operand::Operand;
use super::syntax::{Span, Syntax};
use super::{KeyColumn, KeyUse};
use crate::dialect::Dialect;
use crate::statement::lexer::Token;
use crate::statement::script;

/// Past this many tables, a text is not understood.
const MAX_RELATIONS: usize = 256;

pub(super) const SET_OPERATORS: [&str; 3] = ["union", "intersect", "except"];

/// One place where a table is named, or a subquery or function in a table's place.
#[derive(Clone, Default)]
pub(super) struct Relation {
    /// Absent for anything but a table.
    pub(super) table: Option<String>,
    /// The tokens with what a column's qualifier may call it.
    pub(super) names: Vec<usize>,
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
