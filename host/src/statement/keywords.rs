//! What keywords alone show: the verb, and the reasons why a statement needs the primary.
//!
//! These hold whether or not the statement parses.

use super::lexer::{Token, bare_at};
use super::{Access, Boundary, Effect, StateChange, Verb, functions};
use crate::dialect::Dialect;

pub(super) struct Shown<'t, 'a> {
    pub(super) verb: Verb,
    pub(super) effect: Effect,
    pub(super) boundary: Option<Boundary>,
    /// The part that a parse has more to say about.
    pub(super) body: Option<&'t [Token<'a>]>,
}

/// Reads the tokens of one statement.
pub(super) fn scan<'t, 'a>(tokens: &'t [Token<'a>], dialect: Dialect) -> Shown<'t, 'a> {
    let inner = without_settings(tokens).unwrap_or(tokens);
    let mut shown = opening(explained(inner).unwrap_or(inner), dialect);
    if inner.len() < tokens.len() {
        shown.effect = shown.effect.and(Effect::OPAQUE);
    }
    let is_definition = shown.verb == Verb::Ddl;
    if reads_sequence_state(tokens) {
        shown.effect = shown.effect.and(Effect::LOCAL);
    }
    for index in 0..tokens.len() {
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

/// The indexes of the tokens for which [`scan`] finds a statement unknown: its opening word, and others.
#[cfg(feature = "internals")]
pub(super) fn doubtful_tokens(tokens: &[Token], dialect: Dialect) -> (Option<usize>, Vec<usize>) {
    let is_unknown = |effect: Effect| effect.access == Access::Unknown;
    let inner = without_settings(tokens).unwrap_or(tokens);
    let body = explained(inner).unwrap_or(inner);
    let first = match inner.len() < tokens.len() {
        true => Some(0),
        false => is_unknown(opening(body, dialect).effect).then(|| tokens.len() - body.len()),
    };
    let reads_sequence = reads_sequence_state(tokens);
    let is_doubtful = |&index: &usize| {
        is_unknown(clause(tokens, index, dialect))
            || (dialect == Dialect::SqlServer && index > 0 && is_unknown(sql_server_batch(tokens, index)))
            || (reads_sequence
                && matches!(tokens[index].name(), Some("is_called" | "next_not_cached_value" | "last_value"))
                && bare_at(tokens, index + 1) != "(")
    };
    (first, (0..tokens.len()).filter(is_doubtful).collect())
}

/// The statement under MariaDB's `SET STATEMENT ... FOR`, which may be repeated.
fn without_settings<'t, 'a>(mut tokens: &'t [Token<'a>]) -> Option<&'t [Token<'a>]> {
    while (bare_at(tokens, 0), bare_at(tokens, 1)) == ("set", "statement") {
        tokens = &tokens[tokens.iter().position(|token| token.bare() == "for")? + 1..];
    }
    Some(tokens)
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
    let has_pair = |pair: [&str; 2]| tokens.windows(2).any(|words| [words[0].bare(), words[1].bare()] == pair);
    let is_postgres = dialect == Dialect::Postgres;
    let parsed = |verb, effect| Shown { verb, effect, boundary: None, body: Some(tokens) };
    let plain = |verb, effect| Shown { verb, effect, boundary: boundary(tokens, dialect), body: None };

    if boundary(tokens, dialect) == Some(Boundary::Opens) && !has("chain") {
        // A PostgreSQL standby cannot give serializable isolation.
        let read_only = has_pair(["read", "only"]) && !has("write") && !has("serializable");
        let access = if read_only { Access::Read } else { Access::Write };
        return plain(Verb::Begin, Effect::new(access, StateChange::Possible));
    }
    match word(0) {
        "select" | "with" | "values" | "table" | "(" => parsed(Verb::Select, Effect::READ),
        "insert" | "replace" => parsed(Verb::Insert, Effect::WRITE),
        "update" => parsed(Verb::Update, Effect::WRITE),
        "delete" => parsed(Verb::Delete, Effect::WRITE),
        "merge" => parsed(Verb::Merge, Effect::WRITE),
        "call" | "exec" | "execute" | "do" => plain(Verb::Call, Effect::OPAQUE),
        // What these leave ends with their transaction.
        "create" if is_postgres && has_pair(["commit", "drop"]) => parsed(Verb::Ddl, Effect::WRITES_OPAQUELY),
        "declare" if is_postgres && !has_pair(["with", "hold"]) => plain(Verb::Other, Effect::OPAQUE),
        "set" if is_postgres && matches!(word(1), "local" | "transaction" | "constraints") && word(2) != "." => {
            plain(Verb::Other, Effect::LOCAL)
        }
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

/// What the clause that starts at `index` demands.
fn clause(tokens: &[Token], index: usize, dialect: Dialect) -> Effect {
    let word = |offset| bare_at(tokens, index + offset);
    let before = bare_at(tokens, index.wrapping_sub(1));
    match &tokens[index] {
        Token::UserVariable if before == "into" || word(1) == ":=" => return Effect::SETS_STATE,
        Token::UserVariable => return Effect::LOCAL,
        Token::SystemVariable(name) if describes_server(name) => return Effect::READ,
        Token::SystemVariable(_) => return Effect::LOCAL,
        token if dialect == Dialect::Postgres && changes_session_setting(token, tokens, index) => {
            return Effect::SETS_STATE;
        }
        // PostgreSQL also takes `argument.function` for a call.
        token if word(1) == "(" || (before == "." && dialect == Dialect::Postgres) => {
            if let Some(effect) = token.name().and_then(|name| functions::known_effect(name, dialect)) {
                return effect;
            }
        }
        _ => {}
    }
    match (word(0), word(1), word(2)) {
        // MariaDB's Oracle mode spells these `sequence.nextval`.
        ("nextval" | "currval", ..) if before == "." && dialect == Dialect::MySql => Effect::WRITE,
        ("into", ..) if dialect == Dialect::Postgres && selects_into_temporary(tokens, index) => Effect::WRITES_STATE,
        ("for", "update" | "share", _)
        | ("for", "no", "key")
        | ("for", "key", "share")
        | ("lock", "in", "share")
        | ("next" | "previous", "value", "for") => Effect::WRITE,
        ("into", ..) if before != "." => Effect::WRITE,
        // Its count is left on the connection for `found_rows()`.
        ("sql_calc_found_rows", ..) if dialect == Dialect::MySql => Effect::SETS_STATE,
        (_, ".", _) if tokens[index].name().is_some_and(|name| is_temporary_schema(name, dialect)) => {
            if bare_at(tokens, 0) == "create" { Effect::SETS_STATE } else { Effect::LOCAL }
        }
        _ => Effect::READ,
    }
}

/// Whether `token`, at `index`, is an update of `pg_settings` or a `set_config` that outlasts its transaction.
fn changes_session_setting(token: &Token, tokens: &[Token], index: usize) -> bool {
    match token.name() {
        Some("pg_settings") => tokens[..index].iter().rev().take(5).any(|token| token.bare() == "update"),
        Some("set_config") => bare_at(tokens, index + 1) == "(" && !is_local(&tokens[index + 2..]),
        _ => false,
    }
}

/// Whether the arguments of a `set_config`, which start `tokens`, end in a constant that is true.
fn is_local(tokens: &[Token]) -> bool {
    let (mut depth, mut last) = (0, 0);
    let end = tokens.iter().take(1024).enumerate().position(|(index, token)| {
        depth += i32::from(matches!(token.bare(), "(" | "[")) - i32::from(matches!(token.bare(), ")" | "]"));
        if depth == 0 && token.bare() == "," {
            last = index + 1;
        }
        depth < 0
    });
    let is_cast = |token: &&Token| matches!(token.bare(), "(" | ")" | "::" | "cast" | "as" | "bool" | "boolean");
    match tokens[last..end.unwrap_or(last)].iter().filter(|token| !is_cast(token)).collect::<Vec<_>>()[..] {
        [Token::Word(word)] => word == "true",
        [Token::Text(text)] => ["t", "true", "y", "yes", "on", "1"].iter().any(|word| text.eq_ignore_ascii_case(word)),
        _ => false,
    }
}

/// Whether the `into` at `index` makes a temporary table.
fn selects_into_temporary(tokens: &[Token], index: usize) -> bool {
    let mut words =
        tokens[index + 1..].iter().take(2).skip_while(|token| matches!(token.bare(), "local" | "global" | "table"));
    bare_at(tokens, index.wrapping_sub(1)) != "insert"
        && words.next().is_some_and(|token| {
            matches!(token.bare(), "temp" | "temporary") || token.name().is_some_and(|name| name.starts_with("pg_temp"))
        })
}

fn is_temporary_schema(name: &str, dialect: Dialect) -> bool {
    match dialect {
        Dialect::Postgres => name.starts_with("pg_temp"),
        Dialect::MySql => false,
        Dialect::Sqlite => name.eq_ignore_ascii_case("temp"),
        Dialect::SqlServer => name.eq_ignore_ascii_case("tempdb"),
    }
}

/// Whether it names a column of a sequence, whose copy on a replica runs ahead.
fn reads_sequence_state(tokens: &[Token]) -> bool {
    let has_distinct_on = tokens.windows(2).any(|words| [words[0].bare(), words[1].bare()] == ["distinct", "on"]);
    // That window function gives its name to its column, for the queries around its own.
    let (mut depth, mut deepest_window, mut deepest_column) = (0_i32, None, None);
    for (index, token) in tokens.iter().enumerate() {
        depth += i32::from(token.bare() == "(") - i32::from(token.bare() == ")");
        let before = bare_at(tokens, index.wrapping_sub(1));
        match token.name() {
            _ if matches!(before, "as" | "by") || (before == ")" && !has_distinct_on) => {}
            Some("is_called" | "next_not_cached_value") => return true,
            Some("last_value") if bare_at(tokens, index + 1) == "(" => deepest_window = deepest_window.max(Some(depth)),
            Some("last_value") => deepest_column = deepest_column.max(Some(depth)),
            _ => {}
        }
    }
    deepest_column.is_some() && deepest_column >= deepest_window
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
