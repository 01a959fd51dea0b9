//! What is routed.

use crate::statement::Access;

/// What a query wants a connection for.
#[derive(Clone, Copy)]
pub(crate) enum Work<'a> {
    Sql(&'a str),
    /// A transaction, or a connection taken without SQL, whose statements the policy will not see.
    Connection(Access),
    /// One whose statements it will see, by the first of them. With none, it is asked as for the other kind.
    First(Option<&'a str>, Access),
}
