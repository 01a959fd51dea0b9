//! What is routed.

use crate::statement::{Access, Parameters, Statement};

/// What a query wants a connection for.
#[derive(Clone, Copy)]
pub(crate) enum Work<'a> {
    Sql(&'a str),
    /// A transaction, or a connection taken without SQL, whose statements the policy will not see.
    Connection(Access),
    /// A transaction or connection whose statements the policy will see, routed by its first statement. With no
    /// statement yet, it is routed as `Connection` is.
    First(Option<&'a str>, Access),
}

impl Work<'_> {
    /// The bound values that apply to `statement`. None apply if it is one statement of a longer text whose
    /// parameters are unnumbered (`?`), since their positions would be wrong.
    #[inline]
    pub(crate) fn parameters_of<'p>(self, statement: &Statement, parameters: &'p Parameters) -> &'p Parameters {
        let is_part = matches!(self, Self::First(Some(text), _) if text.len() != statement.text.len());
        if is_part && !statement.numbers_parameters() { Parameters::NONE } else { parameters }
    }
}
