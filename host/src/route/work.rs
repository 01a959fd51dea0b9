//! What is routed.

use crate::statement::{Access, Parameters, Statement};

/// What a query wants a connection for.
#[derive(Clone, Copy)]
pub(crate) enum Work<'a> {
    Sql(&'a str),
    /// A transaction, or a connection taken without SQL, whose statements the policy will not see.
    Connection(Access),
    /// One whose statements it will see, by the first of them. With none, it is asked as for the other kind.
    First(Option<&'a str>, Access),
}

impl Work<'_> {
    /// Those of its text that also hold for `statement`, which may be only one statement of that.
    #[inline]
    pub(crate) fn parameters_of<'p>(self, statement: &Statement, parameters: &'p Parameters) -> &'p Parameters {
        let is_part = matches!(self, Self::First(Some(text), _) if text.len() != statement.text.len());
        if is_part && !statement.numbers_parameters() { Parameters::NONE } else { parameters }
    }
}
