//! What is known of each server: whether it answers, what it follows, and how far it has got.
//!
//! A [`Sampler`] keeps asking a primary for its position, and notes when it asked. A
//! [monitor](monitor()) asks each replica for its own. A replica that has reached a sample's
//! position holds every write that had finished when that sample was asked for. So a session needs
//! to remember only when it last wrote.
//!
//! The result is a replica's [`Health`], which queries read without a lock.

mod diagnose;
mod health;
mod monitor;
mod positions;
mod probe;
mod sampler;

pub(crate) use self::diagnose::diagnose;
pub(crate) use self::health::{Condition, Health};
pub(crate) use self::monitor::monitor;
pub(crate) use self::sampler::Sampler;
