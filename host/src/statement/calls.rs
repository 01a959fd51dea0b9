//! The functions that a PostgreSQL statement calls, and what a server's own list makes of them.
//!
//! A name is judged by all of its overloads in all schemas, since the text shows neither the types of
//! the arguments nor the search path.

use std::sync::Arc;

use compact_str::CompactString;
use foldhash::HashMap;

/// A call that a server has more to say about.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Call {
    /// Without its schema.
    pub(super) name: CompactString,
    pub(super) kind: CallKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum CallKind {
    /// A harmless built-in, or a field of its result, has this name, and so may a function of the user's.
    BuiltIn,
    Other,
    /// `(value).name`, which is a call only if a function has that name.
    Field,
}

/// What a statement's calls allow, from the most to the least.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Verdict {
    /// They reach only harmless built-ins.
    Harmless,
    /// A replica may run them. A stable function can still write through another, so a primary gets them once.
    Stable,
    /// The server has not told of any function with some name.
    Missing,
    NeedsPrimary,
}

/// For each name, whether any function that has it needs the primary.
pub(crate) type FunctionNames = HashMap<CompactString, bool>;

/// The functions of one database.
#[derive(Debug, PartialEq)]
pub(crate) struct ServerFunctions {
    pub(crate) built_in: Arc<FunctionNames>,
    /// The user's, and those of extensions.
    pub(crate) added: FunctionNames,
}

impl ServerFunctions {
    #[inline]
    pub(crate) fn judge(&self, calls: &[Call]) -> Verdict {
        calls.iter().map(|call| self.judge_one(call)).max().unwrap_or(Verdict::Harmless)
    }

    fn judge_one(&self, Call { name, kind }: &Call) -> Verdict {
        let built_in = (*kind != CallKind::BuiltIn).then(|| self.built_in.get(name)).flatten();
        match (self.added.get(name).max(built_in), kind) {
            (Some(true), _) => Verdict::NeedsPrimary,
            (Some(false), _) | (None, CallKind::Field) => Verdict::Stable,
            (None, CallKind::BuiltIn) => Verdict::Harmless,
            (None, CallKind::Other) => Verdict::Missing,
        }
    }
}
