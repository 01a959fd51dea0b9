//! Works out the facts of a text from those of its parts.

use std::collections::BTreeMap;

use super::calls::Call;
use super::changes::{self, Changes};
use super::lexer::{self, Conditionals, Lexed, Token};
use super::tree::{Parsed, Shapes};
use super::{
    Access, Boundary, Effect, MAX_TEXT_BYTES, Reach, StateChange, Verb, functions, keywords, reach, script, tables,
    writes,
};
use crate::dialect::Dialect;

/// How many tokens are read of a text that is too long to read whole.
const LONG_TEXT_TOKENS: usize = 4096;
/// How deeply strings that hold SQL are looked into: a block, and what that executes.
const MAX_EMBEDDING: usize = 2;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Facts {
    pub(crate) access: Access,
    pub(crate) verb: Verb,
    pub(crate) tables: Vec<String>,
    pub(crate) changes: Changes,
    pub(crate) state_change: StateChange,
    /// The same, less the transaction or savepoint that it may leave open.
    pub(crate) lasting_change: StateChange,
    pub(crate) boundary: Option<Boundary>,
    pub(crate) reach: Reach,
    /// Whether it names one of MySQL's user variables.
    pub(crate) has_variables: bool,
    /// The calls on which it depends whether a replica may run it. Empty if it needs the primary anyway.
    pub(crate) calls: Vec<Call>,
    pub(super) may_be_read: bool,
    /// Whether it may create, alter or drop a function.
    pub(crate) defines_functions: bool,
    pub(super) may_have_several_parts: bool,
    /// Each verb of the text that may write, with the tables of the statements that have it.
    pub(super) writes: BTreeMap<Verb, Vec<String>>,
}

impl Facts {
    pub(super) fn new(verb: Verb, Effect { access, state_change, may_be_read }: Effect) -> Self {
        let writes = BTreeMap::from_iter(verb.may_write().then(|| (verb, Vec::new())));
        Self {
            access,
            verb,
            tables: Vec::new(),
            changes: Changes::default(),
            state_change,
            lasting_change: state_change,
            boundary: None,
            reach: Reach::Data,
            has_variables: false,
            calls: Vec::new(),
            may_be_read,
            defines_functions: false,
            may_have_several_parts: true,
            writes,
        }
    }

    /// Whether it is a read, or would be one if the functions that it calls only read.
    pub(crate) fn is_read_apart_from_calls(&self) -> bool {
        self.access == Access::Read || !self.calls.is_empty()
    }

    /// Those of a text, or a part of one, that is not read.
    pub(super) fn unread() -> Self {
        Self { changes: Changes::hidden(), ..Self::new(Verb::Other, Effect::OPAQUE) }
    }

    pub(super) fn of(text: &str, dialect: Dialect, shapes: &Shapes) -> Self {
        let is_long = text.len() > MAX_TEXT_BYTES;
        let limit = if is_long { LONG_TEXT_TOKENS } else { usize::MAX };
        let lexed = lexer::lex_start(text, dialect, Conditionals::Run, limit);
        // Whether `/*!80000 ... */` runs depends on the server's version: allow for both.
        let without = lexed.has_conditionals.then(|| lexer::lex_start(text, dialect, Conditionals::Skip, limit));
        let mut facts = Self::of_tokens(lexed, dialect, shapes);
        if let Some(without) = without.filter(|without| !without.tokens.is_empty()) {
            facts = facts.then(Self::of_tokens(without, dialect, shapes));
        }
        if is_long {
            facts = Self { boundary: None, ..facts.then(Self::unread()) };
        }
        for tables in facts.writes.values_mut().chain([
            &mut facts.tables,
            &mut facts.changes.appended,
            &mut facts.changes.rewritten,
        ]) {
            tables.sort_unstable();
            tables.dedup();
        }
        // The statements that follow a `BEGIN` are not seen, and so it goes where its own words say.
        if !facts.may_be_read || facts.boundary.is_some() {
            facts.calls = Vec::new();
        }
        facts.calls.sort_unstable();
        facts.calls.dedup();
        facts
    }

    fn of_tokens(Lexed { mut tokens, is_doubtful, .. }: Lexed, dialect: Dialect, shapes: &Shapes) -> Self {
        writes::normalise(&mut tokens, dialect);
        let facts = script::statements(&tokens, dialect)
            .map(|range| Self::of_one(&tokens[range], dialect, shapes))
            .reduce(Self::then)
            .unwrap_or(Self::new(Verb::Other, Effect::LOCAL));
        if is_doubtful { facts.then(Self::unread()) } else { facts }
    }

    fn of_one(tokens: &[Token], dialect: Dialect, shapes: &Shapes) -> Self {
        let shown = keywords::scan(tokens, dialect);
        let facts = Self { boundary: shown.boundary, ..Self::new(shown.verb, shown.effect) };
        let body = shown.body.unwrap_or(tokens);
        let guess = || Self::guess(body, dialect, 0);
        let mut parsed = None;
        let mut facts = match shown.body.map(|body| shapes.inspect(body, dialect)) {
            None => facts.then(guess()),
            Some(Err(_)) => facts.then(Self::new(Verb::Other, Effect::OPAQUE)).then(guess()),
            Some(Ok(Parsed { effect, tables, calls, writes, changes, is_query_or_write, .. })) => {
                parsed = Some((changes, is_query_or_write));
                let is_whole = match is_query_or_write {
                    true => !tables.is_empty() || effect.access == Access::Read,
                    false => !tables.is_empty() && shown.verb == Verb::Ddl && lexer::bare_at(body, 0) != "alter",
                };
                let verb = if is_query_or_write { Verb::Select } else { Verb::Other };
                let facts = writes.into_iter().fold(facts, Self::then_write);
                let facts = facts.then(Self { tables, calls, ..Self::new(verb, effect) });
                if is_whole { facts } else { facts.then(guess()) }
            }
        };
        // `CREATE TABLE ... AS` runs its query. Any other definition only stores the writes in it.
        if shown.verb == Verb::Ddl && !body.iter().take(4).any(|token| token.bare() == "table") {
            facts.writes.retain(|verb, _| *verb == Verb::Ddl);
        }
        facts.writes.values_mut().for_each(|tables| tables.clone_from(&facts.tables));
        facts.defines_functions = shown.verb == Verb::Ddl && functions::is_defined_by(tokens, dialect);
        let facts = facts.with_reach(tokens, dialect);
        let Self { verb, access, reach, ref tables, .. } = facts;
        Self { changes: Changes::of(tokens, dialect, changes::Known { verb, access, reach, tables, parsed }), ..facts }
    }

    /// Adds how far one statement's effects go.
    fn with_reach(self, tokens: &[Token], dialect: Dialect) -> Self {
        let (verb, access, state_change) = (self.verb, self.access, self.state_change);
        let known = reach::Known { verb, access, state_change, names_tables: !self.tables.is_empty() };
        let reach = reach::of(tokens, dialect, &known);
        let is_passing = reach == Reach::Transaction && state_change == StateChange::Possible;
        Self {
            lasting_change: if is_passing { StateChange::None } else { state_change },
            reach,
            has_variables: tokens.iter().any(|token| matches!(token, Token::UserVariable)),
            may_have_several_parts: false,
            ..self
        }
    }

    /// What keywords suggest of a statement that is not understood. It errs towards the gravest
    /// verb, and towards naming a table. `depth` counts the strings that the statement is inside.
    fn guess(tokens: &[Token], dialect: Dialect, depth: usize) -> Self {
        let facts = writes::verbs(tokens, dialect).fold(Self::new(Verb::Other, Effect::READ), Self::then_write);
        let facts = Self { tables: tables::guess(tokens, dialect), ..facts };
        let embedded = writes::embedded_code(tokens, dialect, depth > 0).into_iter().filter(|_| depth < MAX_EMBEDDING);
        embedded.fold(facts, |facts, code| {
            let mut tokens = lexer::lex(crate::error::clip(&code, MAX_TEXT_BYTES), dialect, Conditionals::Run).tokens;
            writes::normalise(&mut tokens, dialect);
            facts.then(Self::guess(&tokens, dialect, depth + 1))
        })
    }

    /// The facts of this statement followed by `next`.
    fn then(mut self, next: Self) -> Self {
        self.verb = self.verb.graver(next.verb);
        self.access = self.access.and(next.access);
        self.state_change = self.state_change.max(next.state_change);
        self.lasting_change = self.lasting_change.max(next.lasting_change);
        self.boundary = next.boundary.or(self.boundary);
        self.reach = self.reach.max(next.reach);
        self.has_variables |= next.has_variables;
        self.calls.extend(next.calls);
        self.may_be_read &= next.may_be_read;
        self.defines_functions |= next.defines_functions;
        self.may_have_several_parts = true;
        self.tables.extend(next.tables);
        self.changes.add(next.changes);
        next.writes.into_iter().for_each(|(verb, tables)| self.writes.entry(verb).or_default().extend(tables));
        self
    }

    fn then_write(self, verb: Verb) -> Self {
        self.then(Self::new(verb, Effect::WRITE))
    }
}
