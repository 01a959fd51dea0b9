//! Fits Pointsman to other libraries: SeaORM's traits, middleware for tower and actix-web, and the `#[route]` attribute.
//!
//! Each is behind a feature. It makes a context or calls a handle, and routes nothing itself.

#[cfg(feature = "actix-web")]
pub(crate) mod actix;
#[cfg(feature = "macros")]
pub mod attribute;
#[cfg(all(feature = "sea-orm", feature = "_sqlx"))]
pub(crate) mod sea_orm;
#[cfg(feature = "tower")]
pub(crate) mod tower;
#[cfg(any(feature = "tower", feature = "actix-web"))]
mod web;
