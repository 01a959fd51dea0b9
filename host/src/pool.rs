//! Connections.

mod budget;
mod connections;
mod gate;
mod lease;
mod loans;

pub(crate) use self::budget::Budget;
pub(crate) use self::connections::{Pool, Unreachable};
pub(crate) use self::gate::{Gate, Pass};
pub(crate) use self::lease::{Care, Lease};
