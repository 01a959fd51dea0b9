//! Sources at run time.

mod catalog;
mod group;
mod table;

pub(crate) use self::catalog::Opener;
pub(crate) use self::group::{Group, Member, Pick};
pub(crate) use self::table::{Found, Table};
