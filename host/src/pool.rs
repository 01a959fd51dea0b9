//! One source's connections, and the use of each.
//!
//! A [`Pool`] gives out [`Lease`]s. A statement reaches the connection only through [`InUse`]. Those
//! types record what the connection needs when it comes back, so that a query can fail or be
//! dropped at any point. A statement that nobody waits for any more is stopped in `cancel`.
//!
//! A connection's [`Remote`] is the server that it reached, and a caller can say which servers suit it.
//!
//! A connection can be *lent*: given to the service as sqlx's own type, with its lease lasting until
//! it comes back. A pool can be *adopted*: drawn from a sqlx pool that the service opened.
//!
//! A [`Borrower`] is a source with no pool. It leases from another's, and `switch` sets each connection for it.
//!
//! Two limits reach across pools. A [`Gate`] counts the queries under way and can keep new ones
//! out, which is how a source is paused or drained. A [`Budget`] caps the connections of all the
//! pools of a catalog together.

mod borrower;
mod budget;
mod cancel;
mod checkout;
mod claims;
mod connect;
mod connections;
mod gate;
mod handoff;
mod lease;
mod loans;
mod maintenance;
mod pooled;
mod release;
mod switch;
mod unpooled;
mod unreachable;

pub(crate) use self::borrower::Borrower;
pub(crate) use self::budget::Budget;
pub(crate) use self::claims::KeyPasses;
pub(crate) use self::connect::{Connect, NoServer, Remote, Stop};
pub(crate) use self::connections::{Pool, Usage};
pub(crate) use self::gate::Gate;
pub(crate) use self::lease::{InUse, Lease};
pub(crate) use self::pooled::close;
pub(crate) use self::unreachable::Unreachable;
