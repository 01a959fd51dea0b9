//! Writes tokens out again as plain SQL for the parser.
//!
//! Lists of literals shrink to one, so a bulk insert parses as fast as a single row.

use std::borrow::Cow;

use super::lexer::{Token, bare_at};
use super::rewrites::{is_foreign_keyword, rewrite};
use crate::dialect::Dialect;

/// The parser's work and its tree's depth grow with these. Past them a statement is not parsed.
const MAX_TOKENS: usize = 16_384;
const MAX_DEPTH: usize = 32;

/// What is between two brackets.
#[derive(PartialEq)]
enum Contents {
    /// The list of an `IN`, or an array.
    Values,
    /// `join (a, b)` in MySQL and SQLite, which the parser knows only as `join (a join b)`.
    Tables,
    Other,
}

/// The words of the statement, or nothing if it is past the limits.
pub(super) fn words<'t>(tokens: &'t [Token], dialect: Dialect) -> Option<Vec<Cow<'t, str>>> {
    let mut out = Vec::with_capacity(tokens.len().min(MAX_TOKENS));
    // Each open bracket, and where it is in `out`.
    let mut open: Vec<(usize, Contents)> = Vec::new();
    let mut index = 0;
    while let Some(token) = tokens.get(index) {
        if let Some((skipped, instead)) = rewrite(tokens, index, dialect) {
            out.extend(instead.split_whitespace().map(Cow::Borrowed));
            index += skipped;
            if out.len() > MAX_TOKENS {
                return None;
            }
            continue;
        }
        let before = index.checked_sub(1).map(|i| &tokens[i]);
        index += 1;
        let within = open.last().map(|(_, contents)| contents);
        match token.bare() {
            "(" | "[" => open.push((out.len(), contents(tokens, index - 1, dialect))),
            "," if within == Some(&Contents::Tables) && out.len() < MAX_TOKENS => {
                out.push("join".into());
                continue;
            }
            "," if within == Some(&Contents::Values)
                && before.is_some_and(Token::is_literal)
                && tokens.get(index).is_some_and(Token::is_literal)
                && matches!(bare_at(tokens, index + 1), "," | ")" | "]") =>
            {
                index += 1;
                continue;
            }
            _ if token.is_text() && before.is_some_and(Token::is_text) => continue,
            _ => {}
        }
        let is_name = is_foreign_keyword(tokens, index - 1, dialect);
        out.push(if is_name { quote(token.bare(), dialect).into() } else { spelling(token, dialect) });
        if matches!(token.bare(), ")" | "]")
            && let Some((start, _)) = open.pop()
            && bare_at(tokens, index) != "."
        {
            drop_repeated_row(&mut out, start);
        }
        if out.len() > MAX_TOKENS || open.len() > MAX_DEPTH {
            return None;
        }
    }
    Some(out)
}

/// What the bracket at `index` opens.
fn contents(tokens: &[Token], index: usize, dialect: Dialect) -> Contents {
    match (bare_at(tokens, index.wrapping_sub(1)), bare_at(tokens, index + 1)) {
        ("in" | "array", _) => Contents::Values,
        (_, "select" | "with" | "values" | "table" | "(") => Contents::Other,
        ("join" | "straight_join", _) if matches!(dialect, Dialect::MySql | Dialect::Sqlite) => Contents::Tables,
        _ => Contents::Other,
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
