//! What is known of each server: who it is, whether it answers, and how far it has got.
//!
//! An address can lead to several servers, and to others later. So each connection learns which
//! `Server` it reached, and all that is known belongs to that, however many sources use it. A
//! source's [`Connector`] opens its connections, and keeps a `Link` to each server that they reach.
//!
//! **Writes.** A primary's `Succession` says which servers its writes may go to. It follows a
//! failover, and never goes back to a server that has been replaced.
//!
//! **Reads.** One probe for each server keeps asking for its position, and notes when it asked. A
//! replica that has reached a position of the primary holds every write that had finished when that
//! was asked for. So a session needs to remember only when it last wrote. A group's [`Monitor`]
//! compares the servers of its replicas with that of its primary, and publishes each replica's
//! [`Health`], which queries read without a lock. It sleeps while the group is idle.

mod backoff;
mod canceller;
mod connector;
#[cfg(feature = "internals")]
mod diagnose;
mod discovery;
mod election;
mod endpoint;
mod followers;
mod health;
mod judge;
mod link;
mod monitor;
mod pair;
mod positions;
mod probe;
mod promotion;
mod registry;
mod replacement;
mod session;
mod state;
mod status;
mod succession;
mod survey;

pub(crate) use self::connector::Connector;
#[cfg(feature = "internals")]
pub(crate) use self::diagnose::diagnose;
pub(crate) use self::health::{Fit, Health, Need};
pub(crate) use self::monitor::Monitor;
pub(crate) use self::registry::{Move, Servers};
pub(crate) use self::session::ServerSession;
pub use self::status::ServerStatus;
pub(crate) use self::status::report;
pub(crate) use self::succession::Reinstatement;
