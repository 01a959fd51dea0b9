//! Finds writes by their keywords, and gives each one plain spelling.
//!
//! A rule on a verb and a table must hold however the write is spelt, and whether or not it parses.

use super::Verb;
use super::lexer::{Token, bare_at};
use crate::dialect::Dialect;

/// The verb of each write that starts anywhere in `tokens`. A name can be taken for a keyword here,
/// so this is for statements that the parser does not understand.
pub(super) fn verbs<'t>(tokens: &'t [Token], dialect: Dialect) -> impl Iterator<Item = Verb> + 't {
    starts(tokens, dialect).map(|(_, verb)| verb)
}

/// The index and verb of each keyword that starts a write.
fn starts<'t>(tokens: &'t [Token], dialect: Dialect) -> impl Iterator<Item = (usize, Verb)> + 't {
    let last_set = tokens.iter().rposition(|token| token.bare() == "set");
    (0..tokens.len()).filter_map(move |index| {
        let (before, next) = (bare_at(tokens, index.wrapping_sub(1)), bare_at(tokens, index + 1));
        let verb = match (bare_at(tokens, index), next) {
            _ if before == "." => return None,
            // A privilege, or a trigger's event.
            (_, "on" | ",") => return None,
            (_, "or") if dialect != Dialect::Sqlite => return None,
            ("delete", "from") => Verb::Delete,
            ("delete", _) if dialect == Dialect::MySql && before != "on" => Verb::Delete,
            // A lock, or a part of an insert, a merge or a foreign key.
            ("update", "set") if bare_at(tokens, index + 2) != "set" => return None,
            ("update", _) if matches!(before, "for" | "key" | "on") => return None,
            ("update", _) if last_set.is_some_and(|set| set > index + 1) => Verb::Update,
            ("insert" | "replace", "into") | ("insert", "or") => Verb::Insert,
            ("insert" | "replace", _) if dialect == Dialect::MySql && next != "(" && before != "or" => Verb::Insert,
            ("merge", "into") => Verb::Merge,
            ("create" | "alter" | "drop" | "truncate" | "rename" | "grant" | "revoke", _)
                if next != "(" && (index == 0 || ends_block_header(before)) =>
            {
                Verb::Ddl
            }
            _ => return None,
        };
        Some((index, verb))
    })
}

/// Whether a statement inside a block can follow this word.
fn ends_block_header(word: &str) -> bool {
    matches!(word, ";" | "begin" | "atomic" | "then" | "else" | "do" | "loop" | "repeat")
}

/// Drops the syntax that stands between a write's keyword and its table, and quotes the table, so
/// that nothing later takes it for a keyword or for a common table expression.
pub(super) fn normalise(tokens: &mut Vec<Token>, dialect: Dialect) {
    match dialect {
        Dialect::Postgres => remove(tokens, only_clauses(tokens)),
        Dialect::MySql => remove(tokens, delete_lists(tokens)),
        Dialect::Sqlite | Dialect::SqlServer => {}
    }
    let targets: Vec<usize> = starts(tokens, dialect).filter_map(|(start, _)| target(tokens, start, dialect)).collect();
    for index in targets {
        // A string is a name under MySQL's `ANSI_QUOTES`, and nothing else could stand here.
        for part in [index, index + 2] {
            if let Some(Token::Word(name) | Token::Text(name)) = tokens.get(part) {
                tokens[part] = Token::Quoted(name.to_string());
            }
            if bare_at(tokens, part + 1) != "." {
                break;
            }
        }
    }
}

/// The index of the table of the write that starts at `start`.
fn target(tokens: &[Token], start: usize, dialect: Dialect) -> Option<usize> {
    let word = |index| bare_at(tokens, index);
    let mut index = start + 1;
    match dialect {
        Dialect::MySql => {
            index += tokens[index..].iter().take(4).take_while(|token| is_mysql_modifier(token.bare())).count();
        }
        Dialect::Sqlite if word(index) == "or" => index += 2,
        Dialect::SqlServer if word(index) == "top" => return None,
        _ => {}
    }
    if matches!(word(start), "create" | "alter" | "drop" | "rename" | "grant" | "revoke") {
        return None;
    }
    // MySQL's `.orders` is in the current database.
    (index..index + 4).find(|&index| !matches!(word(index), "into" | "from" | "table" | "."))
}

/// Reserved words, so no table has one for its name.
fn is_mysql_modifier(word: &str) -> bool {
    matches!(word, "low_priority" | "high_priority" | "delayed" | "ignore")
}

/// The tokens that `ONLY orders` and `ONLY (orders)` add to the name.
fn only_clauses(tokens: &[Token]) -> Vec<usize> {
    let mut unwanted = Vec::new();
    for index in (1..tokens.len()).filter(|&index| bare_at(tokens, index) == "only") {
        if matches!(bare_at(tokens, index - 1), "row" | "rows" | "read" | "." | "as") {
            continue;
        }
        let close = [3, 5, 7].map(|offset| index + offset).into_iter().find(|&end| bare_at(tokens, end) != ".");
        match close.filter(|&close| (bare_at(tokens, index + 1), bare_at(tokens, close)) == ("(", ")")) {
            Some(close) => unwanted.extend([index, index + 1, close]),
            None => unwanted.extend(tokens.get(index + 1).and_then(Token::name).map(|_| index)),
        }
    }
    unwanted
}

/// The tokens that make `DELETE o FROM ...` and `DELETE FROM o USING ...` differ from `DELETE FROM ...`.
/// Those names may be aliases, and each is among the tables that follow.
fn delete_lists(tokens: &[Token]) -> Vec<usize> {
    let list_end = |start: usize| {
        let is_part = |token: &&Token| match token {
            Token::Word(word) => !matches!(&**word, "from" | "using" | "join" | "straight_join" | "where" | "delete"),
            Token::Symbol(symbol) => matches!(*symbol, "." | "," | "*"),
            other => matches!(other, Token::Quoted(_) | Token::Text(_)),
        };
        start + tokens[start..].iter().take_while(is_part).count()
    };
    let mut unwanted = Vec::new();
    for (start, _) in starts(tokens, Dialect::MySql).filter(|(_, verb)| *verb == Verb::Delete) {
        let from = list_end(start + 1);
        if bare_at(tokens, from) == "from" {
            unwanted.extend(start + 1..from);
            let using = list_end(from + 1);
            unwanted.extend((from + 1..=using).filter(|_| bare_at(tokens, using) == "using"));
        }
    }
    unwanted
}

/// `indices` are in order.
fn remove(tokens: &mut Vec<Token>, indices: Vec<usize>) {
    let mut index = 0;
    tokens.retain(|_| {
        index += 1;
        indices.binary_search(&(index - 1)).is_err()
    });
}

/// The SQL that a statement gives its server to run, in strings. `is_block` says that the statement
/// is itself such a string.
pub(super) fn embedded_code(tokens: &[Token], dialect: Dialect, is_block: bool) -> Vec<String> {
    let back = |index: usize, count: usize| bare_at(tokens, index.wrapping_sub(count));
    let starts_code = |&index: &usize| match (dialect, back(index, 3), back(index, 2), back(index, 1)) {
        (Dialect::Postgres, ..) if !is_block => {
            bare_at(tokens, 0) == "do" && index > 0 && tokens[index].is_text() && tokens[index - 1].name().is_some()
        }
        (Dialect::Postgres, _, _, "execute") => true,
        (Dialect::MySql, _, "execute", "immediate") | (Dialect::MySql, "prepare", _, "from") => true,
        (Dialect::SqlServer, _, _, "exec" | "execute" | "sp_executesql") => true,
        _ => false,
    };
    (0..tokens.len()).filter(starts_code).map(|index| joined_strings(&tokens[index..])).collect()
}

/// The constant start of the string expression that starts `tokens`.
fn joined_strings(tokens: &[Token]) -> String {
    let (mut joined, mut in_concat) = (String::new(), false);
    for token in tokens {
        match (token, token.bare()) {
            (Token::Text(text), _) => joined.push_str(text),
            (_, "concat") => in_concat = true,
            (_, "(" | ")" | "||" | "+" | "format") => {}
            (_, ",") if in_concat => {}
            _ => break,
        }
    }
    joined
}
