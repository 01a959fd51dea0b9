//! Parses one statement, and walks its tree for the functions it calls and the tables it names.

use std::borrow::Cow;
use std::ops::ControlFlow;
use std::ptr;

use sqlparser::ast::{
    AccessExpr, Expr, FromTable, FunctionArguments, Ident, Insert, ObjectName, ObjectType, OnConflict,
    OnConflictAction, OnInsert, Query, Select, SqliteOnConflict, Statement, TableFactor, TableObject, TableWithJoins,
    Visit, Visitor,
};
use sqlparser::dialect::{MsSqlDialect, MySqlDialect, PostgreSqlDialect, SQLiteDialect};
use sqlparser::parser::{Parser, ParserError};

use super::cache::{Cache, Cached};
use super::calls::{Call, CallKind};
use super::changes::Changes;
use super::functions::{Functions, Name};
use super::lexer::Token;
use super::server_views::reports_on_server;
use super::{Effect, Verb, canonical};
use crate::dialect::Dialect;

/// `1 + 1 + ...` makes a tree as deep as the text is long, and dropping a tree recurses.
const STACK_BYTES_PER_WORD: usize = 512;

#[derive(Clone)]
pub(super) struct Parsed {
    pub(super) effect: Effect,
    pub(super) tables: Vec<String>,
    pub(super) calls: Vec<Call>,
    pub(super) writes: Vec<Verb>,
    pub(super) changes: Changes,
    /// In any other statement, the tree marks only some names as tables.
    pub(super) is_query_or_write: bool,
    pub(super) doubts: Vec<Doubt>,
}

/// Something that keeps a parse from showing a statement to be a read.
#[derive(Clone)]
#[cfg_attr(not(feature = "internals"), allow(dead_code, reason = "only `explain` tells of them"))]
pub(super) enum Doubt {
    Function(String),
    Table(String),
    /// With the token at which the parser stopped, if it says.
    Syntax(Option<String>),
    Size,
}

impl From<ParserError> for Doubt {
    fn from(error: ParserError) -> Self {
        let ParserError::ParserError(message) = error else { return Self::Syntax(None) };
        let message = message.rsplit_once(" at Line: ").map_or(&*message, |(message, _)| message);
        Self::Syntax(message.rsplit_once("found: ").map(|(_, token)| token.to_owned()))
    }
}

/// Parses each shape once. Texts that differ only in literals, comments or case have one shape.
pub(super) struct Shapes {
    functions: Functions,
    pub(super) known: Cache<Shape>,
}

pub(super) struct Shape {
    /// All that the parser is given, so nothing else can change what it finds.
    spelling: Box<str>,
    parsed: Result<Parsed, Doubt>,
}

impl Cached for Shape {
    fn text(&self) -> &str {
        &self.spelling
    }
}

impl Shapes {
    pub(super) fn new(read_functions: &[String]) -> Self {
        Self { functions: Functions::new(read_functions), known: Cache::new() }
    }

    pub(super) fn inspect(&self, tokens: &[Token], dialect: Dialect) -> Result<Parsed, Doubt> {
        let words = canonical::words(tokens, dialect).ok_or(Doubt::Size)?;
        let spelling = words.join(" ");
        let shape = self.known.get_or(&spelling, dialect, || Shape {
            spelling: spelling.as_str().into(),
            parsed: parse(&spelling, &words, dialect, &self.functions),
        });
        shape.parsed.clone()
    }
}

fn parse(spelling: &str, words: &[Cow<str>], dialect: Dialect, functions: &Functions) -> Result<Parsed, Doubt> {
    let grammar: &dyn sqlparser::dialect::Dialect = match dialect {
        Dialect::Postgres => &PostgreSqlDialect {},
        Dialect::MySql => &MySqlDialect {},
        Dialect::Sqlite => &SQLiteDialect {},
        Dialect::SqlServer => &MsSqlDialect {},
    };
    let stack = (256 << 10) + words.len() * STACK_BYTES_PER_WORD;
    stacker::maybe_grow(stack, 2 * stack, || {
        let mut parser = Parser::new(grammar).try_with_sql(spelling)?;
        let statements = parser.parse_statements()?;
        // It stops with no error at an `END`, and what follows could be anything.
        if parser.peek_token_ref().token != sqlparser::tokenizer::Token::EOF {
            return Err(Doubt::Syntax(Some(parser.peek_token_ref().to_string())));
        }
        let found = Parsed {
            effect: Effect::READ,
            tables: Vec::new(),
            calls: functions.overloadable(words, dialect),
            writes: Vec::new(),
            changes: Changes::default(),
            is_query_or_write: true,
            doubts: Vec::new(),
        };
        let mut walk = Walk {
            dialect,
            functions,
            found,
            scopes: Vec::new(),
            handled: ptr::null(),
            rows: Vec::new(),
            fields: Vec::new(),
            may_rewrite_any: false,
        };
        let _ = statements.visit(&mut walk);
        walk.call_fields();
        if walk.may_rewrite_any {
            walk.found.changes.rewritten.clone_from(&walk.found.tables);
        }
        Ok(walk.found)
    })
}

/// The common table expressions of one query.
struct CteScope {
    /// Each one's name, and the address of its query.
    ctes: Vec<(String, *const Query)>,
    /// How many can be named so far: without `RECURSIVE`, none sees itself or a later one.
    visible: usize,
}

struct Walk<'a> {
    dialect: Dialect,
    functions: &'a Functions,
    found: Parsed,
    scopes: Vec<CteScope>,
    /// The name in the table factor last seen, which the visitor reports a second time.
    handled: *const ObjectName,
    /// The names and aliases of tables, each of which stands for a row.
    rows: Vec<String>,
    /// Each `(operand).name`, with the operand if that is one word.
    fields: Vec<(Option<String>, Ident)>,
    /// Whether a write may change any table that the statement names.
    may_rewrite_any: bool,
}

impl Walk<'_> {
    fn demand(&mut self, effect: Effect) {
        self.found.effect = self.found.effect.and(effect);
    }

    fn call(&mut self, function: &ObjectName, kind: CallKind) {
        let path = parts(function);
        let effect = self.functions.effect(&path, self.dialect);
        if effect == Effect::OPAQUE || effect == Effect::CALLS {
            self.found.changes.is_hidden = true;
            self.found.doubts.push(Doubt::Function(dotted(function)));
        }
        let unknown = path.last().filter(|_| effect == Effect::CALLS);
        self.found.calls.extend(unknown.map(|name| Call { name: name.text.into(), kind }));
        self.demand(effect);
    }

    /// Notes the names after `root` that PostgreSQL would take for functions, as in `(7).pg_advisory_lock`.
    fn note_fields(&mut self, root: &Expr, chain: &[AccessExpr]) {
        let (mut operand, columns) = match root {
            // A column's dotted name, up to its first subscript.
            Expr::Identifier(_) => (None, chain.iter().take_while(|step| matches!(step, AccessExpr::Dot(_))).count()),
            Expr::Nested(inner) => match &**inner {
                Expr::Identifier(name) => (Some(name.value.clone()), 0),
                Expr::Function(function) if gives_record(&function.name) => {
                    // It is that row's field, unless a user's function has the name.
                    if let Some(AccessExpr::Dot(Expr::Identifier(name))) = chain.first() {
                        self.found.calls.push(Call { name: name.value.as_str().into(), kind: CallKind::BuiltIn });
                    }
                    (None, 1)
                }
                _ => (None, 0),
            },
            _ => (None, 0),
        };
        for step in chain.iter().skip(columns) {
            match (step, operand.take()) {
                (AccessExpr::Dot(Expr::Identifier(name)), operand) => self.fields.push((operand, name.clone())),
                (AccessExpr::Dot(_), _) => self.call(&ObjectName(Vec::new()), CallKind::Other),
                (AccessExpr::Subscript(_), _) => {}
            }
        }
    }

    /// A field of a composite column looks the same as a call, so only a table's own are let pass.
    fn call_fields(&mut self) {
        for (operand, name) in std::mem::take(&mut self.fields) {
            if operand.is_none_or(|operand| !self.rows.contains(&operand)) {
                self.call(&vec![name].into(), CallKind::Field);
            }
        }
    }

    fn table(&mut self, table: &ObjectName) {
        let parts: Vec<&str> = parts(table).iter().map(|part| part.text).collect();
        match parts[..] {
            // A name that was written as a string, and is not known here.
            _ if parts.last().is_none_or(|name| name.is_empty()) => return self.doubt_table(String::new()),
            ["dual"] if self.dialect == Dialect::MySql => return,
            _ if reports_on_server(&parts, self.dialect) => self.doubt_table(parts.join(".")),
            _ => {}
        }
        self.found.tables.push(parts.join("."));
    }

    fn doubt_table(&mut self, name: String) {
        self.found.doubts.push(Doubt::Table(name));
        self.demand(Effect::LOCAL);
    }

    fn is_cte(&self, table: &ObjectName) -> bool {
        let [name] = &parts(table)[..] else { return false };
        self.scopes.iter().flat_map(|scope| &scope.ctes[..scope.visible]).any(|(cte, _)| cte == name.text)
    }

    /// The table that a statement writes to is never a common table expression of the same name.
    fn target(&mut self, factor: &TableFactor) {
        if let TableFactor::Table { name, .. } = factor
            && self.dialect != Dialect::SqlServer
        {
            self.table(name);
        }
    }

    /// Notes the table that an update, a delete or a merge changes. MySQL can change each table of a join.
    fn rewrite(&mut self, factor: &TableFactor, is_joined: bool) {
        match factor {
            TableFactor::Table { name, .. } if !is_joined => self.found.changes.rewritten.push(dotted(name)),
            _ => self.may_rewrite_any = true,
        }
    }

    fn insert(&mut self, insert: &Insert) {
        let keeps_rows = !insert.replace_into
            && insert.or != Some(SqliteOnConflict::Replace)
            && matches!(
                insert.on,
                None | Some(OnInsert::OnConflict(OnConflict { action: OnConflictAction::DoNothing, .. }))
            );
        match &insert.table {
            TableObject::TableName(name) if keeps_rows => self.found.changes.appended.push(dotted(name)),
            TableObject::TableName(name) => self.found.changes.rewritten.push(dotted(name)),
            _ => self.found.changes.is_hidden = true,
        }
    }
}

impl Visitor for Walk<'_> {
    type Break = ();

    fn pre_visit_statement(&mut self, statement: &Statement) -> ControlFlow<()> {
        let verb = match statement {
            Statement::Query(_) => return ControlFlow::Continue(()),
            Statement::Insert(insert) => {
                self.insert(insert);
                Verb::Insert
            }
            Statement::Update(update) => {
                self.target(&update.table.relation);
                self.rewrite(&update.table.relation, !update.table.joins.is_empty());
                Verb::Update
            }
            Statement::Merge(merge) => {
                self.target(&merge.table);
                self.rewrite(&merge.table, false);
                Verb::Merge
            }
            Statement::Delete(delete) => {
                let (FromTable::WithFromKeyword(from) | FromTable::WithoutKeyword(from)) = &delete.from;
                from.iter().take(1).for_each(|table| self.target(&table.relation));
                for TableWithJoins { relation, joins } in from {
                    self.rewrite(relation, !joins.is_empty());
                }
                Verb::Delete
            }
            other => {
                match other {
                    Statement::Drop { object_type: ObjectType::Table | ObjectType::View, names, .. } => {
                        names.iter().for_each(|name| self.table(name));
                    }
                    Statement::Copy { source: sqlparser::ast::CopySource::Table { table_name, .. }, .. } => {
                        self.table(table_name);
                    }
                    _ => {}
                }
                self.demand(Effect::OPAQUE);
                self.found.is_query_or_write = false;
                return ControlFlow::Continue(());
            }
        };
        self.found.writes.push(verb);
        self.demand(Effect::WRITE);
        ControlFlow::Continue(())
    }

    fn pre_visit_query(&mut self, query: &Query) -> ControlFlow<()> {
        if !query.locks.is_empty() {
            self.demand(Effect::WRITE);
        }
        let ctes: Vec<_> = (query.with.iter().flat_map(|with| &with.cte_tables))
            .map(|cte| (cte.alias.name.value.clone(), ptr::from_ref(&*cte.query)))
            .collect();
        let recursive = query.with.as_ref().is_some_and(|with| with.recursive)
            || matches!(self.dialect, Dialect::Sqlite | Dialect::SqlServer);
        self.scopes.push(CteScope { visible: if recursive { ctes.len() } else { 0 }, ctes });
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, query: &Query) -> ControlFlow<()> {
        self.scopes.pop();
        if let Some(outer) = self.scopes.last_mut()
            && outer.ctes.get(outer.visible).is_some_and(|&(_, cte)| ptr::eq(cte, query))
        {
            outer.visible += 1;
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &Select) -> ControlFlow<()> {
        let Some(into) = &select.into else { return ControlFlow::Continue(()) };
        self.demand(Effect::WRITE);
        self.may_rewrite_any |= self.dialect != Dialect::MySql;
        for target in &into.targets {
            match target {
                // These are variables.
                _ if self.dialect == Dialect::MySql => {}
                Expr::Identifier(name) => self.table(&vec![name.clone()].into()),
                Expr::CompoundIdentifier(path) => self.table(&path.clone().into()),
                _ => {}
            }
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, factor: &TableFactor) -> ControlFlow<()> {
        if let TableFactor::Table { name, alias, args: None, .. } = factor {
            let own = || parts(name).last().map(|part| part.text.to_owned());
            self.rows.extend(alias.as_ref().map(|alias| alias.name.value.clone()).or_else(own));
        }
        if let TableFactor::Table { name, .. } | TableFactor::Function { name, .. } = factor {
            self.handled = name;
            if !matches!(factor, TableFactor::Table { args: None, .. }) {
                self.call(name, CallKind::Other);
            } else if !self.is_cte(name) {
                self.table(name);
            }
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_relation(&mut self, relation: &ObjectName) -> ControlFlow<()> {
        if !ptr::eq(self.handled, relation) {
            self.table(relation);
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<()> {
        match expr {
            // Without parentheses it is a keyword, such as `current_date`.
            Expr::Function(function) if function.args != FunctionArguments::None => {
                self.call(&function.name, CallKind::Other)
            }
            Expr::CompoundFieldAccess { root, access_chain } if self.dialect == Dialect::Postgres => {
                self.note_fields(root, access_chain);
            }
            _ => {}
        }
        ControlFlow::Continue(())
    }
}

fn parts(name: &ObjectName) -> Vec<Name<'_>> {
    (name.0.iter())
        .map(|part| match part.as_ident() {
            Some(ident) => Name { text: &ident.value, is_quoted: ident.quote_style.is_some() },
            None => Name { text: "", is_quoted: true },
        })
        .collect()
}

fn dotted(name: &ObjectName) -> String {
    parts(name).iter().map(|part| part.text).collect::<Vec<_>>().join(".")
}

/// Whether `function` is a built-in that gives a row, so that a name after it is one of its fields.
fn gives_record(function: &ObjectName) -> bool {
    let is_record = |name: &str| {
        let is_json = name.starts_with("json") && ["_each", "_record"].iter().any(|part| name.contains(part));
        is_json || matches!(name, "row" | "aclexplode" | "pg_options_to_table")
    };
    parts(function).last().is_some_and(|name| is_record(name.text))
}
