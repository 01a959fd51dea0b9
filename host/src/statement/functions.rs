//! Which functions a replica may run.

use std::borrow::Cow;
use std::collections::HashSet;
use std::sync::LazyLock;

use super::Effect;
use super::calls::{Call, CallKind};
use super::lexer::Token;
use crate::dialect::Dialect;

/// Harmless built-ins, by dialect. Each file says where its names come from.
static BUILTINS: LazyLock<[HashSet<&str>; Dialect::COUNT]> = LazyLock::new(|| {
    [
        include_str!("builtins/postgres.txt"),
        concat!(include_str!("builtins/mariadb.txt"), include_str!("builtins/mysql.txt")),
        include_str!("builtins/sqlite.txt"),
        include_str!("builtins/sql-server.txt"),
    ]
    .map(|list| list.lines().filter(|line| !line.starts_with('#')).flat_map(str::split_whitespace).collect())
});

/// Grammar that looks like a call, and that catalogs therefore leave out.
const SYNTAX: [&str; 14] = [
    "all", "any", "array", "cast", "coalesce", "convert", "cube", "exists", "grouping", "nullif", "rollup", "row",
    "some", "values",
];

/// One part of a dotted name.
pub(super) struct Name<'a> {
    pub(super) text: &'a str,
    pub(super) is_quoted: bool,
}

/// The built-ins, and the user's `read_functions`.
pub(super) struct Functions {
    declared: HashSet<String>,
}

impl Functions {
    pub(super) fn new(declared: &[String]) -> Self {
        // Unquoted names arrive in lower case, and quoted ones as they were written.
        Self { declared: declared.iter().flat_map(|name| [name.clone(), name.to_ascii_lowercase()]).collect() }
    }

    pub(super) fn effect(&self, path: &[Name], dialect: Dialect) -> Effect {
        let builtin = match path {
            [name] if !name.is_quoted && SYNTAX.contains(&name.text) => return Effect::READ,
            // Elsewhere, quotes are how a user's function takes the name of a built-in.
            [name] if !name.is_quoted || dialect == Dialect::Postgres => Some(name.text),
            [schema, name] if dialect == Dialect::Postgres && schema.text == "pg_catalog" => Some(name.text),
            _ => None,
        };
        if let Some(effect) = builtin.and_then(|name| known_effect(name, dialect)) {
            return effect;
        }
        let is_declared = || self.declared.contains(&path.iter().map(|part| part.text).collect::<Vec<_>>().join("."));
        if builtin.is_some_and(|name| BUILTINS[dialect as usize].contains(name)) || is_declared() {
            Effect::READ
        } else if dialect.lists_functions() && path.last().is_some_and(|name| !name.text.is_empty()) {
            Effect::CALLS
        } else {
            Effect::OPAQUE
        }
    }

    /// The calls of harmless built-ins among a statement's words, where a user's function could have
    /// the same name. The tree would miss those that have grammar of their own, such as `floor`.
    pub(super) fn overloadable(&self, words: &[Cow<str>], dialect: Dialect) -> Vec<Call> {
        let word = |index: usize| words.get(index).map_or("", |word| word.trim_matches('"'));
        let is_call = |&index: &usize| match (word(index.wrapping_sub(2)), word(index.wrapping_sub(1))) {
            (")" | "]", ".") => true,
            (_, "." | "::") => false,
            _ => word(index + 1) == "(",
        };
        let is_overloadable = |name: &&str| {
            (BUILTINS[dialect as usize].contains(name) || matches!(*name, "cube" | "rollup"))
                && !self.declared.contains(*name)
        };
        let names = (0..words.len()).filter(|_| dialect.lists_functions()).filter(is_call).map(word);
        names.filter(is_overloadable).map(|name| Call { name: name.into(), kind: CallKind::BuiltIn }).collect()
    }
}

/// Whether a definition may create, alter or drop a function.
pub(super) fn is_defined_by(tokens: &[Token], dialect: Dialect) -> bool {
    let names_one = |token: &Token| matches!(token.bare(), "function" | "routine" | "aggregate" | "extension");
    dialect.lists_functions() && tokens.iter().take(4).any(names_one)
}

/// The effect of a built-in that is known to need the primary or its connection.
pub(super) fn known_effect(name: &str, dialect: Dialect) -> Option<Effect> {
    use Dialect::{MySql, Postgres, SqlServer, Sqlite};
    Some(match (dialect, name) {
        (Postgres, _) if name.starts_with("pg_advisory_lock") || name.starts_with("pg_try_advisory_lock") => {
            Effect::WRITES_STATE
        }
        (Postgres, _) if name.starts_with("pg_advisory_") || name.starts_with("pg_try_advisory_") => Effect::WRITE,
        (MySql, "get_lock") => Effect::WRITES_STATE,
        (Postgres | MySql, "nextval" | "setval" | "currval" | "lastval")
        | (Postgres, "pg_notify" | "txid_current" | "pg_current_xact_id")
        | (MySql, "release_lock" | "release_all_locks" | "is_free_lock" | "is_used_lock") => Effect::WRITE,
        (Postgres, "setseed") => Effect::SETS_STATE,
        // Whether `set_config` leaves state is up to its arguments, which `keywords` reads.
        (Postgres, "pg_backend_pid" | "current_setting" | "set_config")
        | (MySql, "last_insert_id" | "found_rows" | "row_count" | "connection_id")
        | (Sqlite, "last_insert_rowid" | "changes" | "total_changes")
        | (SqlServer, "scope_identity" | "session_context" | "context_info" | "xact_state") => Effect::LOCAL,
        _ => return None,
    })
}
