//! Tells the statements that only steer a transaction or a connection from those that may touch data.

use super::lexer::{Token, bare_at};
use super::{Access, Reach, StateChange, Verb};
use crate::dialect::Dialect;

/// What is known of one statement without this module.
pub(super) struct Known {
    pub(super) verb: Verb,
    pub(super) access: Access,
    pub(super) state_change: StateChange,
    pub(super) names_tables: bool,
}

pub(super) fn of(tokens: &[Token], dialect: Dialect, known: &Known) -> Reach {
    let word = |index| bare_at(tokens, index);
    let has = |wanted: &str| tokens.iter().skip(1).any(|token| token.bare() == wanted);
    if known.names_tables || !matches!(known.verb, Verb::Select | Verb::Begin | Verb::Other) {
        return Reach::Data;
    }
    if known.verb == Verb::Select {
        let is_harmless = known.access != Access::Write && known.state_change != StateChange::Possible;
        return if is_harmless { Reach::Connection } else { Reach::Data };
    }
    if dialect == Dialect::SqlServer {
        // With no need for semicolons, anything may follow the first few words.
        let is_alone = tokens.len() == 1 || (tokens.len() <= 3 && matches!(word(1), "tran" | "transaction" | "work"));
        return match word(0) {
            "begin" | "commit" | "rollback" | "save" if is_alone => Reach::Transaction,
            "set" if known.access != Access::Write && !has("(") && !has("select") => Reach::Connection,
            _ => Reach::Data,
        };
    }
    match (word(0), word(1)) {
        ("begin" | "start", _) if known.verb == Verb::Begin => Reach::Transaction,
        ("commit" | "rollback" | "end" | "abort", _) if !has("prepared") && !has("release") && !has("chain") => {
            Reach::Transaction
        }
        ("savepoint" | "release", _) | ("set", "transaction") => Reach::Transaction,
        ("set", "global" | "persist" | "persist_only" | "password" | "default" | "statement") => Reach::Data,
        ("set" | "show", _) if !has("(") => Reach::Connection,
        ("reset", _) if dialect == Dialect::Postgres => Reach::Connection,
        ("pragma", _) => Reach::Connection,
        ("commit" | "rollback", _) if has("chain") => Reach::Connection,
        _ if known.access == Access::Read => Reach::Connection,
        _ => Reach::Data,
    }
}
