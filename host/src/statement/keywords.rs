//! What keywords alone show: the verb, and the reasons why a statement needs the primary.
//!
//! These hold whether or not the statement parses.

use super::lexer::{Token, bare_at};
use super::{Access, Boundary, Effect, Residue, Verb, functions};
use crate::Dialect;

pub(super) struct Shown<'t, 'a> {
    pub(super) verb: Verb,
    pub(super) effect: Effect,
    pub(super) boundary: Option<Boundary>,
    /// The part that a parse has more to say about.
    pub(super) body: Option<&'t [Token<'a>]>,
}

/// Reads the tokens of one statement.
pub(super) fn scan<'t, 'a>(tokens: &'t [Token<'a>], dialect: Dialect) -> Shown<'t, 'a> {
    let mut shown = opening(explained(tokens).unwrap_or(tokens), dialect);
    let (is_query, is_definition) = (shown.verb == Verb::Select, shown.verb == Verb::Ddl);
    for index in 0..tokens.len() {
        if is_query && let Some(verb) = nested_write(tokens, index) {
            shown.verb = shown.verb.graver(verb);
            shown.effect = shown.effect.and(Effect::WRITE);
        }
        shown.effect = shown.effect.and(clause(tokens, index, dialect));
        if dialect == Dialect::SqlServer && index > 0 {
            shown.effect = shown.effect.and(sql_server_batch(tokens, index));
            if !is_definition && bare_at(tokens, index) != "end" {
                shown.boundary = boundary(&tokens[index..], dialect).or(shown.boundary);
                shown.verb = shown.verb.graver(sql_server_verb(tokens, index));
            }
        }
    }
    shown
}

/// The statement under an `EXPLAIN`. It counts as run, since an option can make it so.
fn explained<'t, 'a>(tokens: &'t [Token<'a>]) -> Option<&'t [Token<'a>]> {
    if !matches!(bare_at(tokens, 0), "explain" | "describe" | "desc" | "analyze") {
        return None;
    }
    let starts = |index| {
        let after_parentheses = (index..tokens.len()).take(64).find(|&i| bare_at(tokens, i) != "(");
        after_parentheses.is_some_and(|i| {
            matches!(
                bare_at(tokens, i),
                "select" | "with" | "values" | "insert" | "replace" | "update" | "delete" | "merge"
            ) || matches!(bare_at(tokens, i), "create" | "declare" | "execute" | "refresh")
                || (bare_at(tokens, i) == "table" && bare_at(tokens, 0) != "analyze")
        })
    };
    (1..tokens.len()).find(|&index| starts(index)).map(|index| &tokens[index..])
}

/// What the first words say.
fn opening<'t, 'a>(tokens: &'t [Token<'a>], dialect: Dialect) -> Shown<'t, 'a> {
    let word = |index| bare_at(tokens, index);
    let has = |wanted: &str| tokens.iter().any(|token| token.bare() == wanted);
    let parsed = |verb, effect| Shown { verb, effect, boundary: None, body: Some(tokens) };
    let plain = |verb, effect| Shown { verb, effect, boundary: boundary(tokens, dialect), body: None };

    if boundary(tokens, dialect) == Some(Boundary::Opens) && !has("chain") {
        // A PostgreSQL standby cannot give serializable isolation.
        let read_only = tokens.windows(2).any(|pair| pair[0].bare() == "read" && pair[1].bare() == "only")
            && !has("write")
            && !has("serializable");
        let access = if read_only { Access::Read } else { Access::Write };
        return plain(Verb::Begin, Effect::new(access, Residue::Possible));
    }
    match word(0) {
        "select" | "with" | "values" | "table" | "(" => parsed(Verb::Select, Effect::READ),
        "insert" | "replace" => parsed(Verb::Insert, Effect::WRITE),
        "update" => parsed(Verb::Update, Effect::WRITE),
        "delete" => parsed(Verb::Delete, Effect::WRITE),
        "merge" => parsed(Verb::Merge, Effect::WRITE),
        "call" | "exec" | "execute" | "do" => plain(Verb::Call, Effect::OPAQUE),
        "create" if (1..=3).any(|i| matches!(word(i), "temp" | "temporary")) => parsed(Verb::Ddl, Effect::WRITES_STATE),
        "create" | "alter" | "drop" | "truncate" | "rename" | "comment" | "grant" | "revoke" | "deny" | "refresh"
        | "reindex" | "cluster" | "reassign" | "import" | "security" => parsed(Verb::Ddl, Effect::WRITES_OPAQUELY),
        "copy" if word(1) != "(" && has("from") => parsed(Verb::Insert, Effect::WRITES_OPAQUELY),
        "copy" => parsed(Verb::Other, Effect::OPAQUE),
        "load" if matches!(word(1), "data" | "xml") => parsed(Verb::Insert, Effect::WRITES_OPAQUELY),
        "vacuum" | "analyze" | "analyse" | "optimize" | "repair" | "checkpoint" | "flush" | "notify" => {
            plain(Verb::Other, Effect::WRITES_OPAQUELY)
        }
        "lock" => parsed(Verb::Other, if dialect == Dialect::MySql { Effect::WRITES_STATE } else { Effect::WRITE }),
        "listen" => plain(Verb::Other, Effect::WRITES_STATE),
        "set" if word(1) == "statement" => parsed(Verb::Other, Effect::OPAQUE),
        "set" if word(1) == "local" && dialect == Dialect::Postgres => plain(Verb::Other, Effect::LOCAL),
        "set" | "use" | "prepare" | "declare" | "attach" | "handler" | "load" | "xa" => {
            plain(Verb::Other, Effect::SETS_STATE)
        }
        "pragma" if has("=") || has("(") => plain(Verb::Other, Effect::SETS_STATE),
        "show" | "describe" | "desc" if dialect == Dialect::MySql && describes_schema(tokens) => {
            plain(Verb::Other, Effect::READ)
        }
        "show" if !has("(") => plain(Verb::Other, Effect::LOCAL),
        _ => plain(Verb::Other, Effect::OPAQUE),
    }
}

fn describes_schema(tokens: &[Token]) -> bool {
    let subject = bare_at(tokens, if bare_at(tokens, 1) == "full" { 2 } else { 1 });
    let is_schema = bare_at(tokens, 0) != "show"
        || matches!(subject, "tables" | "columns" | "fields" | "index" | "indexes" | "keys" | "databases" | "create");
    is_schema && !tokens.iter().any(|token| matches!(token.bare(), "(" | "for"))
}

fn boundary(tokens: &[Token], dialect: Dialect) -> Option<Boundary> {
    let word = |index| bare_at(tokens, index);
    match (word(0), word(1)) {
        ("begin", "tran" | "transaction" | "distributed") | ("start", "transaction") => Some(Boundary::Opens),
        // A block of statements, not a transaction.
        ("begin", next) if next == "not" || dialect == Dialect::SqlServer => None,
        ("begin", _) => Some(Boundary::Opens),
        // SQLite's outermost savepoint is a transaction.
        ("savepoint", _) if dialect == Dialect::Sqlite => Some(Boundary::Opens),
        ("release", _) if dialect == Dialect::Sqlite => Some(Boundary::Closes),
        ("prepare", "transaction") => Some(Boundary::Closes),
        // With a name, it may only go back to a savepoint.
        ("rollback", "tran" | "transaction") if dialect == Dialect::SqlServer && tokens.len() == 3 => None,
        ("end", _) if matches!(dialect, Dialect::MySql | Dialect::SqlServer) => None,
        ("commit" | "rollback" | "end" | "abort", _) if !(1..=2).any(|i| matches!(word(i), "to" | "prepared")) => {
            let chains = (1..=2).any(|i| word(i) == "and" && word(i + 1) == "chain");
            (!chains).then_some(Boundary::Closes)
        }
        _ => None,
    }
}

/// A write inside, or after, the common table expressions of a query.
fn nested_write(tokens: &[Token], index: usize) -> Option<Verb> {
    if !matches!(bare_at(tokens, index.wrapping_sub(1)), "(" | ")") {
        return None;
    }
    match (bare_at(tokens, index), bare_at(tokens, index + 1)) {
        ("insert" | "replace", "into") | ("insert", "or") => Some(Verb::Insert),
        ("delete", "from") => Some(Verb::Delete),
        ("merge", "into") => Some(Verb::Merge),
        ("update", _) if tokens[index..].iter().take(64).any(|token| token.bare() == "set") => Some(Verb::Update),
        _ => None,
    }
}

/// What the clause that starts at `index` demands.
fn clause(tokens: &[Token], index: usize, dialect: Dialect) -> Effect {
    let word = |offset| bare_at(tokens, index + offset);
    let before = bare_at(tokens, index.wrapping_sub(1));
    match &tokens[index] {
        Token::UserVariable if before == "into" || word(1) == ":=" => return Effect::SETS_STATE,
        Token::UserVariable => return Effect::LOCAL,
        Token::SystemVariable(name) if describes_server(name) => return Effect::READ,
        Token::SystemVariable(_) => return Effect::LOCAL,
        token if word(1) == "(" => {
            if let Some(effect) = token.name().and_then(|name| functions::known_effect(name, dialect)) {
                return effect;
            }
        }
        _ => {}
    }
    match (word(0), word(1), word(2)) {
        // MariaDB's Oracle mode spells these `sequence.nextval`.
        ("nextval" | "currval", ..) if before == "." && dialect == Dialect::MySql => Effect::WRITE,
        ("into", "temp" | "temporary", _) if dialect == Dialect::Postgres => Effect::WRITES_STATE,
        ("for", "update" | "share", _)
        | ("for", "no", "key")
        | ("for", "key", "share")
        | ("lock", "in", "share")
        | ("next" | "previous", "value", "for") => Effect::WRITE,
        ("into", ..) if before != "." => Effect::WRITE,
        // Its count is left on the connection for `found_rows()`.
        ("sql_calc_found_rows", ..) => Effect::SETS_STATE,
        (_, ".", _) if tokens[index].name().is_some_and(|name| is_temporary_schema(name, dialect)) => {
            if bare_at(tokens, 0) == "create" { Effect::SETS_STATE } else { Effect::LOCAL }
        }
        // The columns of a sequence, whose copy on a replica runs ahead.
        (_, next, _) if next != "(" && tokens[index].name().is_some_and(is_sequence_state) => Effect::LOCAL,
        _ => Effect::READ,
    }
}

fn is_temporary_schema(name: &str, dialect: Dialect) -> bool {
    match dialect {
        Dialect::Postgres => name.starts_with("pg_temp"),
        Dialect::MySql => false,
        Dialect::Sqlite => name.eq_ignore_ascii_case("temp"),
        Dialect::SqlServer => name.eq_ignore_ascii_case("tempdb"),
    }
}

fn is_sequence_state(column: &str) -> bool {
    matches!(column, "last_value" | "is_called" | "next_not_cached_value")
}

fn describes_server(variable: &str) -> bool {
    matches!(
        variable.strip_prefix("global.").unwrap_or(variable),
        "version" | "version_comment" | "hostname" | "port" | "server_id" | "servername"
    )
}

/// The verb of a statement that starts at `index`, in the middle of a batch.
fn sql_server_verb(tokens: &[Token], index: usize) -> Verb {
    match (bare_at(tokens, index - 1), bare_at(tokens, index), bare_at(tokens, index + 1)) {
        // A part of a merge, a cursor, or a join's hint.
        ("then" | "for", ..) | (_, "merge", "join" | "union") => Verb::Other,
        (_, "create" | "alter" | "drop" | "truncate" | "grant" | "revoke" | "deny", _) => Verb::Ddl,
        (_, "insert", _) => Verb::Insert,
        (_, "update", _) => Verb::Update,
        (_, "delete", _) => Verb::Delete,
        (_, "merge", _) => Verb::Merge,
        (_, "exec" | "execute", _) => Verb::Call,
        _ => Verb::Other,
    }
}

/// SQL Server needs no semicolons, so a reserved word anywhere can start another statement.
fn sql_server_batch(tokens: &[Token], index: usize) -> Effect {
    if tokens[index].name().is_some_and(|name| name.starts_with('#')) {
        let is_new = matches!(bare_at(tokens, index - 1), "into" | "table");
        return if is_new { Effect::SETS_STATE } else { Effect::LOCAL };
    }
    match bare_at(tokens, index) {
        "merge" if matches!(bare_at(tokens, index + 1), "join" | "union") => Effect::READ,
        "insert" | "update" | "delete" | "merge" => Effect::WRITE,
        "updlock" | "xlock" | "holdlock" | "tablock" | "tablockx" | "rowlock" | "paglock" | "serializable"
        | "repeatableread" | "readcommittedlock" | "readpast" => Effect::WRITE,
        "create" | "alter" | "drop" | "truncate" | "grant" | "revoke" | "deny" | "bulk" | "updatetext"
        | "writetext" | "backup" | "restore" | "checkpoint" | "begin" => Effect::WRITES_OPAQUELY,
        "set" if tokens[..index].iter().rev().take(256).any(|token| token.bare() == "update") => Effect::READ,
        "exec" | "execute" | "set" | "declare" | "use" | "commit" | "rollback" | "save" | "dbcc" | "kill"
        | "waitfor" | "shutdown" | "reconfigure" | "revert" | "setuser" | "open" | "close" | "deallocate" => {
            Effect::OPAQUE
        }
        _ => Effect::READ,
    }
}
