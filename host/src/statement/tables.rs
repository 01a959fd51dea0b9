//! The tables of a statement that was not parsed, as far as keywords show them.
//!
//! A policy that routes by table is better served by one name too many than by one too few.

use std::collections::HashMap;

use super::lexer::{Token, bare_at};
use crate::dialect::Dialect;

/// How many modifiers are looked past for a table's name.
const MAX_MODIFIERS: usize = 12;
const MAX_NAME_BYTES: usize = 1024;

/// What is known of the statement between one pair of parentheses.
#[derive(Clone, Copy, Default)]
struct Level<'t> {
    /// The index after its opening parenthesis, which tells it from others at its depth.
    start: usize,
    /// False in a call such as `extract(year from placed)`.
    is_statement: bool,
    /// Whether a comma here is followed by another table.
    in_table_list: bool,
    /// A common table expression whose query has not ended, and so cannot be named yet.
    pending_cte: Option<&'t str>,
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
    let (mut tables, mut outer) = (Vec::new(), Vec::new());
    let mut level = Level { is_statement: true, ..Level::default() };
    // Each common table expression, with the depth and the start of the level where it can be named.
    let mut ctes = HashMap::new();
    let mut last_sources = None;
    for (index, token) in tokens.iter().enumerate() {
        let (before, after) = (bare_at(tokens, index.wrapping_sub(1)), bare_at(tokens, index + 1));
        if matches!(before, "with" | "recursive" | ",") && after == "as" && bare_at(tokens, index + 2) == "(" {
            level.pending_cte = token.name();
            ctes.extend(
                level.pending_cte.filter(|_| before == "recursive").map(|cte| (cte, (outer.len(), level.start))),
            );
        }
        let next = match token.bare() {
            "(" => {
                outer.push(std::mem::replace(&mut level, Level { start: index + 1, ..Level::default() }));
                // As in `join (a, b)`.
                (last_sources == Some(index.wrapping_sub(1)) && before != "using").then_some(Next::Sources)
            }
            ")" => {
                level = outer.pop().unwrap_or(level);
                ctes.extend(level.pending_cte.take().map(|cte| (cte, (outer.len(), level.start))));
                None
            }
            ";" => {
                level.in_table_list = false;
                ctes = HashMap::new();
                None
            }
            "delete" if dialect == Dialect::SqlServer && before != "then" => Some(Next::Target),
            "select" | "delete" => {
                level = Level { is_statement: true, in_table_list: false, ..level };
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
            level = Level { is_statement: true, in_table_list: next != Next::Target, ..level };
            last_sources = (next == Next::Sources).then_some(index);
            // A write's own table has been quoted, so no bare word here is one.
            let is_in_scope = |&(depth, start): &(usize, usize)| {
                depth <= outer.len() && outer.get(depth).unwrap_or(&level).start == start
            };
            let is_cte =
                next == Next::Sources && bare_at(tokens, index + 2) != "." && ctes.get(after).is_some_and(is_in_scope);
            tables.extend(name_after(&tokens[index..], next).filter(|_| !is_cte));
        }
    }
    tables
}

/// Whether the keyword at `index` is followed by a table.
fn introduces(tokens: &[Token], index: usize) -> Option<Next> {
    let (first, before) = (bare_at(tokens, 0), bare_at(tokens, index.wrapping_sub(1)));
    let is_definition = matches!(first, "create" | "alter" | "drop" | "grant" | "revoke" | "deny");
    let alters_table = first == "alter" && matches!(bare_at(tokens, 1), "table" | "view" | "materialized");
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
        "tables" if before == "drop" || (before == "temporary" && first == "drop") => Next::Targets,
        "truncate" | "lock" => Next::Targets,
        "on" if matches!(first, "grant" | "revoke") => Next::Targets,
        "vacuum" | "analyze" | "analyse" if index == 0 => Next::Targets,
        "describe" | "desc" | "handler" | "cluster" if index == 0 => Next::Target,
        "to" if first == "rename" => Next::Targets,
        // Not `RENAME a TO b` or `RENAME COLUMN a TO b`.
        "rename" if alters_table && [2, 3].iter().all(|ahead| bare_at(tokens, index + ahead) != "to") => Next::Target,
        "partition" if matches!(before, "attach" | "detach") => Next::Target,
        "on" if is_definition && !tokens[..index].iter().rev().take(256).any(|token| token.bare() == "join") => {
            Next::Target
        }
        "into" | "table" | "view" | "copy" | "insert" | "replace" | "merge" | "references" => Next::Target,
        _ => return None,
    })
}

/// The dotted name after the keyword that starts `tokens`. Among sources, one before a parenthesis is a function.
fn name_after(tokens: &[Token], next: Next) -> Option<String> {
    let skip = |index: usize, _| index + modifier_length(bare_at(tokens, 0), &tokens[index.min(tokens.len())..]);
    let mut index = (0..MAX_MODIFIERS).fold(1, skip);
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

/// How many tokens at the start stand between `keyword` and its table. Most of these words can
/// also be a table's name, so each counts only after the keyword that takes it.
fn modifier_length(keyword: &str, tokens: &[Token]) -> usize {
    let word = |index| bare_at(tokens, index);
    let precedes_name = tokens.get(1).and_then(Token::name).is_some() && !is_keyword(word(1));
    match (keyword, word(0)) {
        (_, "top") if word(1) == "(" && word(3) == ")" => 4 + usize::from(word(4) == "percent"),
        (_, "or") if matches!(word(1), "replace" | "ignore" | "abort" | "fail" | "rollback") => 2,
        (_, "if") if word(1) == "exists" => 2,
        (_, "if") if word(1) == "not" => 3,
        // MySQL's `.orders` is in the current database.
        (_, "table" | "into" | "lateral" | ".") => 1,
        ("insert" | "replace" | "update", "ignore" | "low_priority" | "high_priority" | "delayed")
        | ("view", "concurrently")
        | ("rename", "to" | "as")
        | ("copy", "binary")
        | ("vacuum" | "analyze" | "analyse" | "cluster", "full" | "freeze" | "verbose" | "analyze") => 1,
        ("into", "temp" | "temporary" | "unlogged" | "local" | "global")
        | ("analyze", "local" | "no_write_to_binlog")
        | ("lock" | "analyze", "tables") => usize::from(precedes_name),
        _ => 0,
    }
}

/// Words that can follow one of those keywords, and are no table.
fn is_keyword(word: &str) -> bool {
    const WORDS: &str = "or stdin outfile dumpfile in set on of from select with values default delete update commit \
        join union where all as for null cascade";
    WORDS.split_ascii_whitespace().any(|keyword| keyword == word)
}
