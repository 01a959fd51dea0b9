//! Where the parser's grammar differs from an engine's. Harmless clauses that it does not know are
//! dropped, or spelt in a way that it does.

use super::clause::ClauseTracker;
use super::lexer::{Token, bare_at};
use crate::dialect::Dialect;

/// How many tokens are searched for a closing parenthesis.
const MAX_LIST: usize = 2048;

/// How many tokens to skip at `index`, and what to write for them.
pub(super) fn rewrite(
    tokens: &[Token],
    index: usize,
    position: ClauseTracker,
    dialect: Dialect,
) -> Option<(usize, &'static str)> {
    use Dialect::{MySql, Postgres, SqlServer, Sqlite};
    let word = |offset| bare_at(tokens, index + offset);
    let before = bare_at(tokens, index.wrapping_sub(1));
    let starts_query = index == 0 || matches!(before, "(" | ")" | "union" | "all" | "except" | "intersect");
    Some(match (dialect, word(0), word(1), word(2)) {
        (Postgres | MySql, "table", ..) if starts_query => (1, "select * from"),
        // The keywords have already shown that these need the primary.
        (Postgres, "for", "no", "key") => (3, "for"),
        (Postgres, "for", "key", "share") => (2, "for"),
        (MySql, "lock", "in", "share") => (4, "for share"),
        (_, "next" | "previous", "value", "for") => (3, ""),

        (Postgres, "symmetric" | "asymmetric" | "variadic", ..) => (1, ""),
        (Postgres | Sqlite, "not", "materialized", "(") if before == "as" => (2, ""),
        (Postgres | Sqlite, "materialized", "(", _) if before == "as" => (1, ""),
        (Postgres | MySql | SqlServer, "fetch", "first" | "next", "row" | "rows") => (2, "limit 1"),
        (Postgres | MySql | SqlServer, "fetch", "first" | "next", _) if index > 0 => (2, "limit"),
        (_, "row" | "rows", "only", _) if position.clause == "fetch" => (2, ""),
        (_, "row" | "rows", "with", "ties") if position.clause == "fetch" => (3, ""),
        (Postgres, "any" | "all" | "some", "(", _) if follows_operator(tokens, index) => (1, ""),
        (Postgres, "search" | "cycle", ..) if before == ")" => (recursion_clauses(&tokens[index..])?, ""),
        (Postgres, "tablesample", _, "(") => (2, "tablesample system"),
        (Postgres, "tablesample", _, ".") if word(4) == "(" => (4, "tablesample system"),
        (Postgres, "as", "(", _) if before == ")" && defines_columns(&tokens[index + 2..]) => {
            (parenthesised(tokens, index + 1)?.len() + 1, "")
        }
        // The parser takes a frame's bound that starts with a string for an interval, with no cast.
        (Postgres, "", "::", _) if matches!(before, "between" | "and" | "range" | "rows" | "groups") => {
            tokens[index].is_text().then_some((1, "1"))?
        }
        (Postgres, ".", "*", _) if before == ")" => (2, ""),
        (Postgres | Sqlite, "exclude", "current", "row") | (Postgres | Sqlite, "exclude", "no", "others") => (3, ""),
        (Postgres | Sqlite, "exclude", "group" | "ties", ")") => (2, ""),
        (Postgres | Sqlite, "isnull", next, _) if next != "(" => (1, "is null"),
        (Postgres, "rows", "from", "(") => (2, "unnest"),
        (Postgres, "xmlelement" | "xmlpi", "(", "name") => (4, "coalesce ( 1"),
        (Postgres, "xmlparse", "(", "document" | "content") => (3, "coalesce ("),
        (Postgres, "xmlserialize", "(", "document" | "content") => (3, "cast ("),
        (Postgres, "xmlattributes" | "xmlforest", "(", _) => (2, "array ( select"),
        (Postgres, "xmlroot", "(", _) => (1, "coalesce"),
        (Postgres, "preserve" | "strip", "whitespace", ")") => (2, ""),
        (Postgres, "version" | "standalone", "no", "value") if before == "," => (3, "1"),
        (Postgres, "standalone", "yes" | "no", ")") if before == "," => (2, "1"),
        (Postgres, "passing", "by", "ref" | "value") if is_xml_test(tokens, index) => (3, ","),
        (Postgres, "passing", ..) if is_xml_test(tokens, index) => (1, ","),
        (Postgres, "by", "ref" | "value", ")") if !matches!(before, "order" | "group" | "partition") => (2, ""),
        (Postgres, "document", ..)
            if before == "is" || (before == "not" && bare_at(tokens, index.wrapping_sub(2)) == "is") =>
        {
            (1, "null")
        }
        (Postgres, "collation", "for", "(") => (2, "pg_collation_for"),
        (Postgres, "distinct" | "all", ..) if before == "by" && position.clause == "group" => (1, ""),
        (Postgres, "similar", "", "escape") => (1, "similar to"),
        (Postgres | MySql, "national", "char" | "character" | "varchar", _) => (1, ""),
        // ODBC's escapes for a join, a function and a literal.
        (MySql, "{", "oj" | "fn" | "d" | "t" | "ts", _) => (2, ""),
        (MySql, "}", ..) => (1, ""),
        (MySql, "rows", "examined", _) if position.clause == "limit" => (3, if before == "limit" { "1" } else { "" }),
        (MySql, "weight_string", "(", _) if has_as(tokens, index + 1) => (1, "cast"),
        (MySql, "asc" | "desc", ..) if position.clause == "group" => (1, ""),
        (MySql | Sqlite, "cross", "join", _) => (1, ""),
        (MySql, "!", ..) => (1, "-"),
        (MySql, unit, ..) if is_compound_unit(unit) && before != "." => (1, "day"),
        (Postgres, "at", "local", _) => (2, ""),
        (MySql, "with", "rollup", _) => (2, ""),
        (MySql, "sounds", "like", _) => (1, ""),
        (MySql, "mod", next, _) if before != "." && (next != "(" || !has_comma(tokens, index + 1)) => (1, "%"),
        (MySql, "low_priority" | "high_priority" | "delayed", ..) if before != "." => (1, ""),
        (MySql, "ignore", ..) if is_write_or_modifier(before) => (1, ""),
        (MySql, "match", "(", _) => (1, "concat"),
        (MySql, "against", "(", _) if before == ")" => (1, "+"),
        (MySql, "in", "boolean", "mode") | (MySql, "with", "query", "expansion") => (3, ""),
        (MySql, "in", "natural", "language") => (4, ""),
        (MySql, "_binary", ..) if tokens.get(index + 1).is_some_and(Token::is_literal) => (1, ""),
        (MySql, "binary", next, _) if !matches!(before, "as" | "using") && !matches!(next, "(" | ")") => (1, ""),
        (MySql, "using", _, ")") | (MySql, "charset", _, ")") if before != "(" && word(1) != "(" => (2, ""),
        (MySql, "character", "set", _) => (3, ""),
        (MySql, "convert", "(", _) if has_using(tokens, index) => (1, "concat"),
        (MySql | SqlServer, "for", "system_time", _) => (2 + period_length(&tokens[index + 2..])?, ""),
        (Sqlite, "indexed", "by", _) => (3, ""),
        (Sqlite, "not", "indexed", _) => (2, ""),
        (Sqlite, "glob" | "match" | "regexp", next, _) if next != "(" && !precedes_operand(before) => (1, "like"),
        (Sqlite, "is", "not", next) if next != "distinct" => (2, "<>"),
        (Sqlite, "is", next, _) if next != "distinct" && next != "not" => (1, "="),
        (SqlServer, "option", "(", _) => (parenthesised(tokens, index + 1)?.len() + 1, ""),
        (SqlServer, "(", "nolock", ")") if before != "with" => (3, ""),
        (SqlServer, "with", "(", _) if is_table_hint(tokens, index) => {
            (parenthesised(tokens, index + 1)?.len() + 1, "")
        }
        (SqlServer, verb @ ("insert" | "update" | "delete" | "merge"), ..) if before != "then" && word(1) != "join" => {
            sql_server_write(&tokens[index..], verb)?
        }
        (SqlServer, "hash" | "loop" | "merge", "join", _) => (1, ""),
        _ => return None,
    })
}

/// Whether an operator, or `operator(...)`, stands before `index`.
fn follows_operator(tokens: &[Token], index: usize) -> bool {
    match tokens.get(index.wrapping_sub(1)) {
        Some(Token::Symbol(symbol)) => !matches!(*symbol, "(" | "[" | "," | "."),
        Some(Token::Word(word)) => matches!(&**word, "like" | "ilike"),
        _ => false,
    }
}

/// The length of the `SEARCH` and `CYCLE` clauses of a recursive query, which hold only names and constants.
fn recursion_clauses(tokens: &[Token]) -> Option<usize> {
    let word = |index| bare_at(tokens, index);
    // The index after the column that `keyword` names.
    let through = |start: usize, keyword: &str| {
        let mut words = (start..tokens.len()).take(MAX_LIST).take_while(|&index| !matches!(word(index), "(" | ")"));
        words.find(|&index| word(index) == keyword).map(|index| index + 2)
    };
    let is_search = word(0) == "search" && matches!(word(1), "breadth" | "depth");
    let length = if is_search { through(0, "set")? } else { 0 };
    if word(length) == "cycle" && matches!(word(length + 2), "," | "set") {
        let mut columns = (length + 2..tokens.len()).step_by(2).take(MAX_LIST);
        let set = columns.find(|&index| word(index) != ",").filter(|&index| word(index) == "set")?;
        return matches!(word(set + 2), "to" | "using").then(|| through(set + 2, "using"))?;
    }
    is_search.then_some(length)
}

/// Whether `tokens` start with a column's name and its type, and not with a query.
fn defines_columns(tokens: &[Token]) -> bool {
    let starts_query = ["select", "with", "values", "table", "insert", "update", "delete", "merge"];
    tokens.iter().take(2).filter_map(Token::name).count() == 2 && !starts_query.contains(&bare_at(tokens, 0))
}

/// Whether the `passing` at `index` follows `xmlexists(` and a single value.
fn is_xml_test(tokens: &[Token], index: usize) -> bool {
    bare_at(tokens, index.wrapping_sub(3)) == "xmlexists"
}

fn is_write_or_modifier(word: &str) -> bool {
    matches!(word, "update" | "insert" | "low_priority" | "high_priority" | "delayed")
}

fn precedes_operand(word: &str) -> bool {
    matches!(word, "." | "," | "(" | "select" | "from" | "join" | "into" | "update" | "table" | "where" | "on" | "by")
}

/// The tokens of a period such as `as of 1`, if it is made of literals.
fn period_length(tokens: &[Token]) -> Option<usize> {
    let (length, literals): (_, &[usize]) = match (bare_at(tokens, 0), bare_at(tokens, 1)) {
        ("all", _) => (1, &[]),
        ("as", "of") => (3, &[2]),
        ("between" | "from", _) => (4, &[1, 3]),
        ("contained", "in") => (7, &[3, 5]),
        _ => return None,
    };
    literals.iter().all(|&index| tokens.get(index).is_some_and(Token::is_literal)).then_some(length)
}

/// Whether the `with (` at `index` starts a table's hints. The keywords have shown those that lock.
fn is_table_hint(tokens: &[Token], index: usize) -> bool {
    let names = |hint: &Token| matches!(hint.bare(), "index" | "forceseek" | "holdlock" | "serializable");
    parenthesised(tokens, index + 1).is_some_and(|hints| hints.iter().any(names))
}

/// The start of one of SQL Server's writes without its `top`, and with the `from` or `into` that it may leave out.
fn sql_server_write(tokens: &[Token], verb: &str) -> Option<(usize, &'static str)> {
    let mut length = 1;
    if (bare_at(tokens, 1), bare_at(tokens, 2)) == ("top", "(") {
        // Anything longer could hold a query.
        length += 1 + parenthesised(tokens, 2).filter(|count| count.len() == 3)?.len();
        length += usize::from(bare_at(tokens, length) == "percent");
    }
    let is_marked = matches!(bare_at(tokens, length), "from" | "into");
    Some(match verb {
        "update" => (length, "update"),
        "delete" if bare_at(tokens, length + 1) == "from" => (length, "delete"),
        "delete" => (length + usize::from(is_marked), "delete from"),
        "insert" => (length + usize::from(is_marked), "insert into"),
        _ => (length + usize::from(is_marked), "merge into"),
    })
}

/// A unit of MySQL's intervals such as `hour_minute`. These are reserved words.
fn is_compound_unit(word: &str) -> bool {
    word.split_once('_').is_some_and(|units| {
        matches!(
            units,
            ("year", "month") | ("day" | "hour" | "minute" | "second", "hour" | "minute" | "second" | "microsecond")
        )
    })
}

/// The tokens from the parenthesis at `index` to its partner, if that is near.
fn parenthesised<'t, 'a>(tokens: &'t [Token<'a>], index: usize) -> Option<&'t [Token<'a>]> {
    let mut depth = 0_i32;
    let length = tokens[index..].iter().take(MAX_LIST).position(|token| {
        depth += i32::from(token.bare() == "(") - i32::from(token.bare() == ")");
        depth == 0
    })?;
    Some(&tokens[index..=index + length])
}

fn has_comma(tokens: &[Token], index: usize) -> bool {
    parenthesised(tokens, index).is_none_or(|inside| inside.iter().any(|token| token.bare() == ","))
}

fn has_as(tokens: &[Token], index: usize) -> bool {
    parenthesised(tokens, index).is_some_and(|inside| inside.iter().any(|token| token.bare() == "as"))
}

/// Whether the call at `index` ends in `using charset`.
fn has_using(tokens: &[Token], index: usize) -> bool {
    parenthesised(tokens, index + 1).is_some_and(|call| bare_at(call, call.len().wrapping_sub(3)) == "using")
}
