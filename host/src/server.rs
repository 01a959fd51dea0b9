//! Probes.

mod health;
mod probe;

pub(crate) use self::health::{Condition, Health};
pub(crate) use self::probe::{Sampler, diagnose};
