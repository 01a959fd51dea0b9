//! The table of sources at run time.
//!
//! A source in the table is a [`Member`]: a key with its pool. A primary and its replicas form a
//! [`Group`]. A [`Table`] has the groups that the configuration [declares](Declared), and may have
//! a catalog, which opens a source for any other key when that is first used. A group of either kind can be
//! `within` a declared one, and borrow its connections.
//!
//! A table never changes. The next one is built from it, and takes over the pools that still fit.

mod catalog;
mod declared;
mod function_lookup;
mod functions;
mod group;
mod on_open;
mod table;
mod within;

pub(crate) use self::catalog::Whereabouts;
pub(crate) use self::declared::{Declared, MemberRef};
pub(crate) use self::group::{Group, Member, NoneFit};
pub(crate) use self::on_open::OnOpen;
pub(crate) use self::table::{Mode, Table};
