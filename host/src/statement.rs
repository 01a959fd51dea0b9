//! What a statement's text says about where it can run.
//!
//! A [`Statement`] is a text with its [`Facts`], and [`Statements`] caches the recent ones.
//!
//! The text is cut into tokens by its dialect's rules for comments and quotes (`lexer`), and its
//! writes are given one spelling (`writes`). Keywords can then show that it needs the primary
//! (`keywords`). Only a full parse can show that it does not (`tree`). Whatever neither shows is
//! [`Access::Unknown`]. Where only its functions are in doubt, a server can settle that (`calls`).
//!
//! A policy can also ask which tables it may change (`changes`), and what values it gives to key columns (`keys`).

mod cache;
mod calls;
mod canonical;
mod changes;
mod clause;
#[cfg(feature = "internals")]
mod doubts;
mod facts;
mod functions;
mod keys;
mod keywords;
mod lexer;
mod names;
mod reach;
mod rewrites;
mod script;
mod server_views;
mod tables;
#[cfg(test)]
mod tests;
mod tree;
mod writes;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::atomic::AtomicU32;
use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

use self::cache::{Cache, Cached};
#[cfg(feature = "postgres")]
pub(crate) use self::calls::FunctionNames;
pub(crate) use self::calls::{Call, ServerFunctions, Verdict};
pub(crate) use self::facts::Facts;
use self::keys::KeyColumn;
pub(crate) use self::keys::{Keys, Parameter, Parameters};
#[cfg(feature = "sql-server")]
pub(crate) use self::script::gives_only_a_count;
use self::script::mask_literals;
pub use self::script::split_script;
#[cfg(feature = "internals")]
pub use self::script::with_line_feeds;
pub(crate) use self::script::{check_for_nul, with_unique_comment};
use self::tree::Shapes;
use crate::dialect::Dialect;
use crate::key_type::KeyType;

/// Of a longer text only the first tokens are read, so that no statement can hold up the caller's thread.
const MAX_TEXT_BYTES: usize = 1 << 20;

/// What a statement needs from a database, as far as its text shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Access {
    /// Any up-to-date copy of the data can answer it.
    Read,
    /// It changes data, takes locks, or depends on the primary's state.
    Write,
    /// It did not parse, or calls a function that is not known to be harmless.
    Unknown,
}

impl Access {
    /// The name used in JSON.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Unknown => "unknown",
        }
    }

    fn and(self, other: Self) -> Self {
        match (self, other) {
            (Self::Write, _) | (_, Self::Write) => Self::Write,
            (Self::Read, Self::Read) => Self::Read,
            _ => Self::Unknown,
        }
    }
}

impl fmt::Display for Access {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Verb {
    Select,
    Insert,
    Update,
    Delete,
    Merge,
    Call,
    Ddl,
    Begin,
    Other,
}

impl Verb {
    pub(crate) fn as_str(self) -> &'static str {
        ["select", "insert", "update", "delete", "merge", "call", "ddl", "begin", "other"][self as usize]
    }

    fn may_write(self) -> bool {
        !matches!(self, Self::Select | Self::Begin | Self::Other)
    }

    /// The more dangerous of two verbs. A text is routed by one verb, so a harmless statement must not hide another.
    fn graver(self, other: Self) -> Self {
        use Verb::{Begin, Call, Ddl, Delete, Insert, Merge, Other, Select, Update};
        let gravest_first = [Ddl, Delete, Merge, Update, Insert, Call, Begin, Select];
        gravest_first.into_iter().find(|verb| [self, other].contains(verb)).unwrap_or(Other)
    }
}

/// State that a statement leaves on its connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum StateChange {
    None,
    /// It runs code that the host cannot see.
    Possible,
    /// Leaving state is its purpose: `SET`, a temporary table, a session lock.
    Intended,
}

/// What a statement does to its connection's transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Boundary {
    Opens,
    Closes,
}

/// How far a statement's effects go.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Reach {
    /// It begins or ends a transaction or a savepoint.
    Transaction,
    /// It is a setting, or a read that names no table. So it belongs wherever its transaction is.
    Connection,
    Data,
}

/// What one part of a text demands. The whole text demands the worst of its parts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Effect {
    access: Access,
    state_change: StateChange,
    /// Whether it is a read, apart from calls that a server can be asked about.
    may_be_read: bool,
}

impl Effect {
    const READ: Self = Self::new(Access::Read, StateChange::None);
    const WRITE: Self = Self::new(Access::Write, StateChange::None);
    const WRITES_OPAQUELY: Self = Self::new(Access::Write, StateChange::Possible);
    const WRITES_STATE: Self = Self::new(Access::Write, StateChange::Intended);
    /// Depends on its connection, and leaves it as it was.
    const LOCAL: Self = Self::new(Access::Unknown, StateChange::None);
    const OPAQUE: Self = Self::new(Access::Unknown, StateChange::Possible);
    /// A call of a function that is not known here, and that a server may know to be stable.
    const CALLS: Self = Self { may_be_read: true, ..Self::OPAQUE };
    const SETS_STATE: Self = Self::new(Access::Unknown, StateChange::Intended);

    const fn new(access: Access, state_change: StateChange) -> Self {
        Self { access, state_change, may_be_read: matches!(access, Access::Read) }
    }

    fn and(self, other: Self) -> Self {
        Self {
            access: self.access.and(other.access),
            state_change: self.state_change.max(other.state_change),
            may_be_read: self.may_be_read && other.may_be_read,
        }
    }
}

/// A text with its facts.
#[derive(Debug)]
pub(crate) struct Statement {
    pub(crate) text: Arc<str>,
    pub(crate) dialect: Dialect,
    pub(crate) facts: Facts,
    /// Absent if it shows nothing of any key.
    pub(crate) keys: Option<Arc<Keys>>,
    /// The same text under each other verb that it writes with. A policy may refuse any of them.
    pub(crate) other_writes: Box<[Arc<Self>]>,
    /// Roughly how often it has been routed.
    pub(crate) uses: AtomicU32,
    /// Why it must not be sent.
    pub(crate) fault: Option<Box<str>>,
    masked: OnceLock<String>,
}

impl Statement {
    fn new(text: impl Into<Arc<str>>, dialect: Dialect, facts: Facts) -> Self {
        let text = text.into();
        Self {
            fault: check_for_nul(&text, dialect).err().map(Into::into),
            text,
            dialect,
            facts,
            keys: None,
            other_writes: Box::default(),
            uses: AtomicU32::new(0),
            masked: OnceLock::new(),
        }
    }

    fn read(text: &str, dialect: Dialect, shapes: &Shapes, key_columns: &[KeyColumn]) -> Self {
        let mut facts = Facts::of(text, dialect, shapes);
        // Whatever follows it will not be routed, so it goes where a transaction would.
        if facts.boundary == Some(Boundary::Opens) {
            facts.verb = Verb::Begin;
            // MySQL's `SET TRANSACTION` is used up by the transaction that follows it.
            if facts.reach == Reach::Transaction {
                facts.lasting_change = StateChange::None;
            }
        }
        let keys = Keys::of(text, dialect, facts.verb, key_columns).map(Arc::new);
        let text = Arc::<str>::from(text);
        let other_writes = (std::mem::take(&mut facts.writes).into_iter())
            .filter(|(verb, _)| *verb != facts.verb)
            .map(|(verb, tables)| Facts { verb, tables, ..facts.clone() })
            .map(|facts| Arc::new(Self { keys: keys.clone(), ..Self::new(Arc::clone(&text), dialect, facts) }))
            .collect();
        Self { keys, other_writes, ..Self::new(text, dialect, facts) }
    }

    /// A text that is not read, and so is taken at its worst.
    pub(crate) fn unread(text: &str, dialect: Dialect) -> Self {
        Self::new(text, dialect, Facts::unread())
    }

    /// The text without its literals, for logs and traces.
    pub(crate) fn masked(&self) -> &str {
        self.masked.get_or_init(|| mask_literals(crate::error::clip(&self.text, MAX_TEXT_BYTES), self.dialect, &[]))
    }

    /// The same with the literals that are keys, for a recording that is to be routed again.
    pub(crate) fn masked_but_for_keys(&self) -> String {
        match &self.keys {
            Some(keys) => mask_literals(&self.text, self.dialect, &keys.literal_offsets),
            None => self.masked().to_owned(),
        }
    }

    /// The indexes of the bound values that are keys.
    #[inline]
    pub(crate) fn key_parameters(&self) -> &[usize] {
        self.keys.as_ref().map_or(&[], |keys| &keys.parameters)
    }

    /// Whether a parameter means the same in one statement of the text as in the whole. A `?` does not.
    pub(crate) fn numbers_parameters(&self) -> bool {
        matches!(self.dialect, Dialect::Postgres | Dialect::SqlServer)
    }

    /// Whether it opens a transaction, or stands for one.
    pub(crate) fn is_begin(&self) -> bool {
        self.facts.verb == Verb::Begin
    }

    pub(crate) fn has_several_parts(&self) -> bool {
        self.facts.may_have_several_parts && split_script(&self.text, self.dialect).len() > 1
    }

    /// Whether it does nothing but go back, to a savepoint or all the way.
    pub(crate) fn only_rolls_back(&self) -> bool {
        self.facts.reach == Reach::Transaction && self.starts_with("rollback abort") && !self.has_several_parts()
    }

    /// Whether it does nothing but commit or roll back a whole transaction.
    pub(crate) fn only_ends_transaction(&self) -> bool {
        (self.facts.reach, self.facts.boundary) == (Reach::Transaction, Some(Boundary::Closes))
            && !self.starts_with("release")
    }

    /// Whether its first statement asks for the open transaction to be kept.
    pub(crate) fn starts_with_commit(&self) -> bool {
        self.starts_with("commit end") || (self.facts.boundary == Some(Boundary::Closes) && self.starts_with("prepare"))
    }

    /// Whether it may commit, even inside a transaction. On MySQL a definition does.
    pub(crate) fn may_commit(&self) -> bool {
        self.facts.boundary.is_some() || matches!(self.facts.verb, Verb::Ddl | Verb::Call)
    }

    /// `words` has a space between each two.
    fn starts_with(&self, words: &str) -> bool {
        let tokens = lexer::lex_start(&self.text, self.dialect, lexer::Conditionals::Run, 1).tokens;
        words.split(' ').any(|word| word == lexer::bare_at(&tokens, 0))
    }

    /// Whether a server that refuses it has run none of it. A call or a block may have partly run.
    pub(crate) fn is_refused_whole(&self) -> bool {
        let plain =
            "( select with values table insert update delete merge replace create alter drop truncate grant revoke";
        self.starts_with(plain) && !self.has_several_parts()
    }

    /// Whether it is one of SQLite's pragmas, none of which changes what a name refers to.
    pub(crate) fn only_tunes(&self) -> bool {
        self.dialect == Dialect::Sqlite
            && self.text.trim_start().get(..6).is_some_and(|word| word.eq_ignore_ascii_case("pragma"))
            && !self.has_several_parts()
    }

    /// Stands for a connection that is taken without SQL.
    pub(crate) fn begin(access: Access, dialect: Dialect) -> Arc<Self> {
        static ALL: [[OnceLock<Arc<Statement>>; 3]; Dialect::COUNT] = [const { [const { OnceLock::new() }; 3] }; _];
        let new = || Self::new("", dialect, Facts::new(Verb::Begin, Effect::new(access, StateChange::Possible)));
        Arc::clone(ALL[dialect as usize][access as usize].get_or_init(|| Arc::new(new())))
    }
}

impl Cached for Statement {
    fn text(&self) -> &str {
        &self.text
    }
}

/// Reads texts, and remembers the recent ones.
pub(crate) struct Statements {
    texts: Cache<Statement>,
    shapes: Shapes,
    key_columns: Vec<KeyColumn>,
}

impl Statements {
    pub(crate) fn new(read_functions: &[String]) -> Self {
        Self { texts: Cache::new(), shapes: Shapes::new(read_functions), key_columns: Vec::new() }
    }

    pub(crate) fn with_keys(self, keys: &BTreeMap<String, KeyType>) -> Self {
        Self { key_columns: KeyColumn::all(keys), ..self }
    }

    pub(crate) fn get(&self, text: &str, dialect: Dialect) -> Arc<Statement> {
        self.texts.get_or(text, dialect, || Statement::read(text, dialect, &self.shapes, &self.key_columns))
    }
}
