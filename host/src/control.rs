//! The control plane.

mod apply;
mod background;
pub(crate) mod base;
mod fleet;
mod journal;
mod rollback;
mod stage;
mod start;
pub(crate) mod stores;
pub(crate) mod versions;
mod watch;

pub(crate) use self::apply::{Control, Reload, State};
