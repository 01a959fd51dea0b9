//! The tables of a statement that was not parsed, as far as keywords show them.
//!
//! A policy that routes by table is better served by one name too many than by one too few.

use std::collections::HashSet;

use super::lexer::{Token, bare_at};
use crate::Dialect;

/// How many modifiers are looked past for a table's name.
const MAX_MODIFIERS: usize = 12;
const MAX_NAME_BYTES: usize = 1024;

/// What is known of the statement between one pair of parentheses.
#[derive(Clone, Copy, Default)]
struct Level {
    /// False in a call such as `extract(year from placed)`.
    is_statement: bool,
    /// Whether a comma here is followed by another table.
    in_table_list: bool,
}

/// What a keyword is followed by.
#[derive(Clone, Copy, PartialEq)]
enum Next {
    /// Tables, and functions that stand for tables.
    Sources,
    /// One table, perhaps with a list of columns.
    Target,
    /// Several such.
    Targets,
}

pub(super) fn guess(tokens: &[Token], dialect: Dialect) -> Vec<String> {
    let (mut tables, mut ctes, mut outer) = (Vec::new(), HashSet::new(), Vec::new());
    let mut level = Level { is_statement: true, in_table_list: false };
    let mut last_sources = None;
    for (index, token) in tokens.iter().enumerate() {
        let (before, after) = (bare_at(tokens, index.wrapping_sub(1)), bare_at(tokens, index + 1));
        if matches!(before, "with" | "recursive" | ",") && after == "as" && bare_at(tokens, index + 2) == "(" {
            ctes.extend(token.name());
        }
        let next = match token.bare() {
            "(" => {
                outer.push(std::mem::take(&mut level));
                // As in `join (a, b)`.
                (last_sources == Some(index.wrapping_sub(1)) && before != "using").then_some(Next::Sources)
            }
            ")" => {
                level = outer.pop().unwrap_or(level);
                None
            }
            "delete" if dialect == Dialect::SqlServer && before != "then" => Some(Next::Target),
            "select" | "delete" => {
                level = Level { is_statement: true, in_table_list: false };
                None
            }
            "where" | "set" | "group" | "order" | "having" | "limit" | "returning" | "values" | "for" | "window" => {
                level.in_table_list = false;
                None
            }
            "to" | "from" if matches!(bare_at(tokens, 0), "grant" | "revoke") => break,
            "," => level.in_table_list.then_some(Next::Sources),
            "from" if !level.is_statement => None,
            _ => introduces(tokens, index),
        };
        if let Some(next) = next {
            level = Level { is_statement: true, in_table_list: next != Next::Target };
            last_sources = (next == Next::Sources).then_some(index);
            tables.extend(name_at(&tokens[index + 1..], next));
        }
    }
    tables.retain(|table: &String| !ctes.contains(table.as_str()));
    tables
}

/// Whether the keyword at `index` is followed by a table.
fn introduces(tokens: &[Token], index: usize) -> Option<Next> {
    let (first, before) = (bare_at(tokens, 0), bare_at(tokens, index.wrapping_sub(1)));
    let is_definition = matches!(first, "create" | "alter" | "drop" | "grant" | "revoke" | "deny");
    // In a definition, these also name privileges and a trigger's events.
    let names_an_event =
        is_definition && matches!(before, "grant" | "revoke" | "deny" | "," | "or" | "before" | "after" | "of");
    Some(match bare_at(tokens, index) {
        // What follows is a cursor, a value or a database.
        "from" if matches!(first, "fetch" | "move") => return None,
        "from" if before == "distinct" || (first == "show" && before == "tables") => return None,
        "update" | "insert" | "truncate" if names_an_event => return None,
        "update" if matches!(before, "for" | "key" | "do" | "then") || (before == "on" && is_definition) => {
            return None;
        }
        "using" if is_definition || first == "execute" => return None,
        "replace" if before == "or" || bare_at(tokens, index + 1) == "(" => return None,
        "from" | "update" | "join" | "straight_join" | "using" => Next::Sources,
        "table" if matches!(before, "drop" | "on") || !(is_definition || before == "into") => Next::Targets,
        "truncate" | "lock" => Next::Targets,
        "on" if matches!(first, "grant" | "revoke") => Next::Targets,
        "vacuum" | "analyze" | "analyse" if index == 0 => Next::Targets,
        "describe" | "desc" | "handler" | "cluster" if index == 0 => Next::Target,
        "to" if first == "rename" => Next::Targets,
        "on" if is_definition && !tokens[..index].iter().rev().take(256).any(|token| token.bare() == "join") => {
            Next::Target
        }
        "into" | "table" | "view" | "copy" | "insert" | "replace" | "merge" | "references" => Next::Target,
        _ => return None,
    })
}

/// The dotted name at the start of `tokens`. Among sources, one before a parenthesis is a function.
fn name_at(tokens: &[Token], next: Next) -> Option<String> {
    let mut index = (0..MAX_MODIFIERS).fold(0, |index, _| index + modifier_length(&tokens[index.min(tokens.len())..]));
    if is_keyword(bare_at(tokens, index)) {
        return None;
    }
    let mut name = tokens.get(index)?.name()?.to_owned();
    while bare_at(tokens, index + 1) == "." && name.len() <= MAX_NAME_BYTES {
        // SQL Server can leave out the schema, as in `shop..orders`.
        let dots = if bare_at(tokens, index + 2) == "." { ".." } else { "." };
        index += dots.len() + 1;
        name = format!("{name}{dots}{}", tokens.get(index)?.name()?);
    }
    (name.len() <= MAX_NAME_BYTES && (next != Next::Sources || bare_at(tokens, index + 1) != "(")).then_some(name)
}

/// How many tokens at the start stand between a keyword and its table.
fn modifier_length(tokens: &[Token]) -> usize {
    let word = |index| bare_at(tokens, index);
    match word(0) {
        "top" if word(1) == "(" && word(3) == ")" => 4 + usize::from(word(4) == "percent"),
        "or" if matches!(word(1), "replace" | "ignore" | "abort" | "fail" | "rollback") => 2,
        "only" | "table" | "tables" | "if" | "not" | "exists" | "into" | "lateral" | "ignore" | "low_priority"
        | "high_priority" | "delayed" | "concurrently" | "full" | "freeze" | "verbose" | "analyze" | "local" => 1,
        "temp" | "temporary" | "unlogged" if word(1) != "." => 1,
        _ => 0,
    }
}

/// Words that can follow one of those keywords, and are no table.
fn is_keyword(word: &str) -> bool {
    const WORDS: &str = "or stdin outfile dumpfile in set on of from select with values default delete update commit \
        join union where all as for null cascade";
    WORDS.split_ascii_whitespace().any(|keyword| keyword == word)
}
