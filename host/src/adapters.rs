//! Pointsman in the habits of other libraries.

#[cfg(feature = "macros")]
pub mod attribute;
#[cfg(all(feature = "sea-orm", feature = "_sqlx"))]
pub(crate) mod sea_orm;
#[cfg(feature = "tower")]
pub(crate) mod tower;
