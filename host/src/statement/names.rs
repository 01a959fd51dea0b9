//! Words that are names to an engine, and that the parser would take for some other dialect's keywords.

use super::clause::ClauseTracker;
use super::lexer::{Token, bare_at};
use crate::dialect::Dialect;

/// No engine here has these in its queries.
const FOREIGN: &str = "anti asof cluster connect distribute global match_condition match_recognize minus open pivot \
    prewhere qualify sample semi sort start struct unpivot view";
/// Some engine does, so each is a name only where a name ends.
const SHARED: &str = "analyze array div explain format full glob ilike lateral match member offset operator output \
    overlaps partition regexp rlike similar tablesample window xor";
/// What can follow a table's or a column's alias.
const AFTER_ALIAS: &str = ", ) cross except fetch for from full group having inner intersect into join left limit \
    natural offset on order returning right set tablesample union using where window";
const AFTER_MYSQL_ALIAS: &str = "force ignore straight_join use";

fn is_among(list: &str, word: &str) -> bool {
    list.split_ascii_whitespace().any(|listed| listed == word)
}

/// Whether the word at `index` has to be quoted for the parser.
pub(super) fn is_name(tokens: &[Token], index: usize, position: ClauseTracker, dialect: Dialect) -> bool {
    let Token::Word(word) = &tokens[index] else { return false };
    let (before, after) = (bare_at(tokens, index.wrapping_sub(1)), bare_at(tokens, index + 1));
    match (&**word, dialect) {
        ("top", Dialect::SqlServer) | ("interval", Dialect::MySql) => return false,
        ("interval", Dialect::Postgres) => {
            let is_value = tokens.get(index + 1).is_some_and(|next| next.is_text() || next.bare() == "(");
            return !matches!(before, "::" | "as") && !is_value;
        }
        ("openjson", Dialect::SqlServer) => return false,
        ("top" | "interval" | "settings" | "openjson", _) => return true,
        _ => {}
    }
    let is_data_statement =
        matches!(bare_at(tokens, 0), "select" | "with" | "(" | "insert" | "update" | "delete" | "replace");
    // With no need for semicolons, a keyword could start another statement.
    if !is_data_statement || dialect == Dialect::SqlServer {
        return false;
    }
    let is_call = matches!(after, "left" | "right" | "offset") && bare_at(tokens, index + 2) == "(";
    let ends_alias = || {
        after == "."
            || index + 1 == tokens.len()
            || (is_among(AFTER_ALIAS, after) && !is_call)
            || (dialect == Dialect::MySql && is_among(AFTER_MYSQL_ALIAS, after))
    };
    match &**word {
        // MariaDB's Oracle mode has it for `EXCEPT`.
        "minus" if matches!(after, "select" | "(" | "all") => false,
        "end" => position.open_cases == 0 || after == "." || awaits_operand(tokens, index),
        "full" if after == "join" => dialect == Dialect::MySql,
        "array" if dialect == Dialect::Postgres => false,
        "exists" | "trim" => after != "(",
        "exclude" => !matches!(after, "current" | "no" | "group" | "ties"),
        word => is_among(FOREIGN, word) || (is_among(SHARED, word) && ends_alias()),
    }
}

/// Whether what stands before `index` needs a value after it.
fn awaits_operand(tokens: &[Token], index: usize) -> bool {
    match tokens.get(index.wrapping_sub(1)) {
        Some(Token::Symbol(symbol)) => !matches!(*symbol, ")" | "]" | "}"),
        before => before.is_some_and(|word| is_among("and between case else not or then when", word.bare())),
    }
}
