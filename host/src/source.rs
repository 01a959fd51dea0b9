//! Sources at run time: their pools, their health, and the table that holds them.
//!
//! A [`Table`] maps keys to [`Group`]s, each a primary with its replicas. Every [`Member`] of a
//! group has a [`Pool`], which gives out [`Lease`]s. All that differs between databases is in
//! [`engine`].

mod budget;
mod catalog;
pub(crate) mod engine;
mod gate;
mod group;
mod health;
mod lease;
mod loans;
mod pool;
mod probe;
mod table;

pub(crate) use self::catalog::Opener;
pub(crate) use self::gate::Pass;
pub(crate) use self::group::{Group, Member, Pick};
pub(crate) use self::health::Condition;
pub(crate) use self::lease::{Care, Lease};
pub(crate) use self::pool::{Pool, Unreachable};
pub(crate) use self::probe::diagnose;
pub(crate) use self::table::{Found, Table};
