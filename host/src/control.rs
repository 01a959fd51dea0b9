//! The control plane: every change to the sources and the policy.
//!
//! What should be in force is the [`DesiredState`]: the [`Base`](base::Base), which is the file and
//! the builder, overlaid with the ledger of run-time changes. [`Control`] takes one change at a
//! time through four steps, and a failure in any but the last leaves everything as it was.
//!
//! 1. Draft: edit a copy of the desired state.
//! 2. Stage: build its snapshot beside the one in use. This connects, compiles and rehearses.
//! 3. Store: commit the ledger, unless another host has committed first.
//! 4. Publish: swap the snapshot in, and drain the pools that it no longer has.
//!
//! Start reading at [`Control::change`]. How the hosts of a fleet come to agree is in [`reconcile`].

mod apply;
mod background;
pub(crate) mod base;
pub(crate) mod deploy;
mod fleet;
#[cfg(feature = "postgres")]
mod follow;
mod journal;
pub(crate) mod map_load;
mod map_refresh;
pub(crate) mod maps;
mod prune;
mod reconcile;
mod reload;
mod rollback;
mod stage;
mod start;
mod state;
pub(crate) mod stores;
mod watch;

pub(crate) use self::apply::Control;
pub(crate) use self::reload::Reload;
pub(crate) use self::state::DesiredState;
