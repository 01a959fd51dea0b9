//! Writes tokens out again as plain SQL for the parser.
//!
//! Lists of literals shrink to one, so a bulk insert parses as fast as a single row.

use std::borrow::Cow;

use super::clause::ClauseTracker;
use super::lexer::{Token, bare_at};
use super::names::is_name;
use super::rewrites::rewrite;
use crate::dialect::Dialect;

/// The parser's work and its tree's depth grow with these. Past them a statement is not parsed.
const MAX_TOKENS: usize = 16_384;
const MAX_DEPTH: usize = 32;

/// What is between two brackets, or outside all of them.
#[derive(Default)]
struct Level<'t> {
    /// Where its bracket is in the output.
    start: usize,
    /// The list of an `IN`, or an array.
    has_values: bool,
    /// It is where a table could be. The parser knows `(a, b)` there only as `(a join b)`.
    is_table: bool,
    position: ClauseTracker<'t>,
}

/// The words of the statement, or nothing if it is past the limits.
pub(super) fn words<'t>(tokens: &'t [Token], dialect: Dialect) -> Option<Vec<Cow<'t, str>>> {
    let mut out = Vec::with_capacity(tokens.len().min(MAX_TOKENS));
    let (mut level, mut outer) = (Level::default(), Vec::new());
    let mut index = 0;
    while let Some(token) = tokens.get(index) {
        if out.len() > MAX_TOKENS || outer.len() > MAX_DEPTH {
            return None;
        }
        let before = index.checked_sub(1).map(|i| &tokens[i]);
        if is_name(tokens, index, level.position, dialect) {
            out.push(quote(token.bare(), dialect).into());
            index += 1;
            continue;
        }
        level.position.pass(token.bare(), before.map_or("", Token::bare));
        if let Some((skipped, instead)) = rewrite(tokens, index, level.position, dialect) {
            for word in instead.split_whitespace() {
                if word == "(" {
                    outer.push(std::mem::replace(&mut level, Level { start: out.len(), ..Level::default() }));
                }
                out.push(word.into());
            }
            index += skipped;
            continue;
        }
        index += 1;
        match token.bare() {
            "(" | "[" => {
                let inner = level.open(before.map_or("", Token::bare), out.len(), dialect);
                outer.push(std::mem::replace(&mut level, inner));
            }
            "," if level.lists_tables() => {
                out.push("join".into());
                continue;
            }
            "," if level.has_values
                && before.is_some_and(Token::is_literal)
                && tokens.get(index).is_some_and(Token::is_literal)
                && matches!(bare_at(tokens, index + 1), "," | ")" | "]") =>
            {
                index += 1;
                continue;
            }
            // Nor does it know one table alone there.
            ")" if level.lists_tables()
                && dialect == Dialect::MySql
                && before.is_some_and(|last| last.name().is_some()) =>
            {
                out.extend(["join".into(), "dual".into()]);
            }
            _ if token.is_text() && before.is_some_and(Token::is_text) => continue,
            _ => {}
        }
        out.push(spelling(token, dialect));
        if matches!(token.bare(), ")" | "]")
            && let Some(around) = outer.pop()
        {
            let start = std::mem::replace(&mut level, around).start;
            if bare_at(tokens, index) != "." {
                drop_repeated_row(&mut out, start);
            }
        }
    }
    (out.len() <= MAX_TOKENS).then_some(out)
}

impl Level<'_> {
    /// The level that a bracket opens, after the word `before`.
    fn open(&self, before: &str, start: usize, dialect: Dialect) -> Self {
        let is_table = match before {
            "join" | "straight_join" => true,
            "from" | "update" => self.position.clause == before,
            "," => matches!(self.position.clause, "from" | "update") || self.lists_tables(),
            "(" => self.lists_tables(),
            _ => false,
        };
        Self {
            start,
            has_values: matches!(before, "in" | "array"),
            is_table: is_table && matches!(dialect, Dialect::MySql | Dialect::Sqlite),
            position: ClauseTracker::default(),
        }
    }

    fn lists_tables(&self) -> bool {
        self.is_table && self.position.clause.is_empty()
    }
}

/// Turns `(a), (a)` into `(a)`, where the second starts at `start` and ends `out`.
fn drop_repeated_row(out: &mut Vec<Cow<str>>, start: usize) {
    let (before, row) = out.split_at(start);
    if before.split_last().is_some_and(|(comma, earlier)| comma == "," && earlier.ends_with(row)) {
        out.truncate(start - 1);
    }
}

fn spelling<'t>(token: &'t Token, dialect: Dialect) -> Cow<'t, str> {
    match token {
        Token::Word(_) | Token::Symbol(_) => token.bare().into(),
        Token::Quoted(name) => quote(name, dialect).into(),
        Token::Text(_) => "''".into(),
        Token::Number | Token::Parameter | Token::SystemVariable(_) => "1".into(),
        Token::UserVariable => "@v".into(),
    }
}

fn quote(name: &str, dialect: Dialect) -> String {
    let mark = if dialect == Dialect::MySql { "`" } else { "\"" };
    format!("{mark}{}{mark}", name.replace(mark, &mark.repeat(2)))
}
