//! Which tables a statement may change. Where its text does not show that, it may change any.

use super::lexer::{Token, bare_at};
use super::{Access, Reach, Verb};
use crate::dialect::Dialect;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Changes {
    /// Tables that it may add rows to.
    pub(crate) appended: Vec<String>,
    /// Tables whose rows it may change or remove, or whose definition it may change.
    pub(crate) rewritten: Vec<String>,
    /// It runs code that the host cannot see, or reaches tables that it does not name.
    pub(crate) is_hidden: bool,
}

/// What is known of one statement without this module.
pub(super) struct Known<'a> {
    pub(super) verb: Verb,
    pub(super) access: Access,
    pub(super) reach: Reach,
    pub(super) tables: &'a [String],
    /// What its tree shows, and whether that is a query or a write. Nothing if it was not parsed.
    pub(super) parsed: Option<(Changes, bool)>,
}

impl Changes {
    pub(super) fn hidden() -> Self {
        Self { is_hidden: true, ..Self::default() }
    }

    pub(super) fn of(tokens: &[Token], dialect: Dialect, Known { verb, access, reach, tables, parsed }: Known) -> Self {
        let rewriting = |is_hidden| Self { rewritten: tables.to_vec(), is_hidden, ..Self::default() };
        match (parsed, verb) {
            _ if access == Access::Read => Self::default(),
            // Its writes can go through an alias, a common table expression or `OUTPUT INTO`.
            (Some((found, true)), _) if dialect == Dialect::SqlServer && verb != Verb::Select => {
                let appended = [tables, &super::tables::guess(tokens, dialect)].concat();
                let is_plain = verb == Verb::Insert && found.rewritten.is_empty();
                Self { appended, ..if is_plain { found } else { rewriting(found.is_hidden) } }
            }
            (Some((found, true)), _) => found,
            (Some((found, false)), Verb::Ddl) => rewriting(found.is_hidden || tables.is_empty() || spreads(tokens)),
            (Some((found, false)), Verb::Insert) if bare_at(tokens, 0) == "copy" => {
                Self { appended: tables.to_vec(), ..found }
            }
            (_, Verb::Begin | Verb::Other) if reach != Reach::Data || only_maintains(tokens, dialect) => {
                Self::default()
            }
            _ => Self::hidden(),
        }
    }

    pub(super) fn add(&mut self, other: Self) {
        self.appended.extend(other.appended);
        self.rewritten.extend(other.rewritten);
        self.is_hidden |= other.is_hidden;
    }
}

/// Whether a definition reaches tables that it does not name.
fn spreads(tokens: &[Token]) -> bool {
    // Of any other list, the tree marks no name as a table.
    let drops_others = bare_at(tokens, 0) == "drop" && !matches!(bare_at(tokens, 1), "table" | "view" | "temporary");
    (1..tokens.len()).any(|index| match bare_at(tokens, index) {
        "cascade" => !matches!(bare_at(tokens, index - 1), "delete" | "update"),
        "," => drops_others,
        word => matches!(word, "exec" | "execute" | "database" | "schema" | "inherit" | "inherits"),
    })
}

/// On SQL Server anything may follow the first words.
fn only_maintains(tokens: &[Token], dialect: Dialect) -> bool {
    let words = "vacuum analyze analyse checkpoint lock unlock listen unlisten notify use deallocate discard";
    dialect != Dialect::SqlServer && words.split(' ').any(|word| word == bare_at(tokens, 0))
}
