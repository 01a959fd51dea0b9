//! Gives a tenant its own settings when it is sent to the group that it is within, or to a replica of that.

use std::sync::Arc;

use super::data_plane::DataPlane;
use super::guard;
use super::snapshot::Snapshot;
use crate::context::Context;
use crate::error::RouteError;
use crate::source::{MemberRef, Mode, Table, Whereabouts};
use crate::statement::Access;

/// The context's keys that may name a source within `source`, in order of precedence.
///
/// The hint counts only when `source` is a replica, which a policy may have picked from the hint's members.
#[inline]
pub(super) fn candidates<'c>(source: &MemberRef, context: &'c Context) -> impl Iterator<Item = &'c str> + use<'c> {
    let can_be_parent = source.tenant().is_none() && source.group.parent.is_none();
    let hint = context.get_hint().filter(|_| source.replica.is_some());
    [hint, context.get_tenant()].into_iter().flatten().filter(move |_| can_be_parent)
}

/// The same member as `source`, in the group that the context has within it.
pub(super) async fn find(
    source: &MemberRef,
    context: &Context,
    snapshot: &Snapshot,
    data_plane: &DataPlane,
) -> Result<Option<MemberRef>, RouteError> {
    let (table, parent) = (&snapshot.table, &*source.group.primary.key);
    for key in candidates(source, context) {
        let whereabouts = match (table.get(key), &table.catalog) {
            (Some(declared), _) => Whereabouts::of(Some(Arc::clone(&declared.group)), parent),
            (None, Some(catalog))
                if catalog.config.may_borrow_from(parent)
                    && table.get(parent).is_some()
                    && guard::check_catalog(key, key, catalog.config.shared, context).is_ok() =>
            {
                let (on_open, drain) = (data_plane.on_open.as_ref(), snapshot.settings.drain_timeout);
                match table.mode {
                    Mode::Live => catalog.find_within(key, parent, &table.declared, on_open, drain).await?,
                    Mode::Offline => Whereabouts::of(catalog.stand_in(key, &table.declared)?, parent),
                }
            }
            _ => Whereabouts::Elsewhere,
        };
        match whereabouts {
            Whereabouts::Within(group) => {
                let own = MemberRef::named(group, &source.member().key);
                if guard::check_choice(&own, Access::Read, context).is_ok() {
                    return Ok(Some(own));
                }
            }
            // An unknown tenant would otherwise run on the shared parent, with no schema or role of its own.
            Whereabouts::Unknown if context.get_tenant() == Some(key) && is_catalogs_parent(table, parent) => {
                return Err(snapshot.unknown_key(key));
            }
            Whereabouts::Unknown | Whereabouts::Elsewhere => {}
        }
    }
    Ok(None)
}

/// Whether `context` may have settings within `source` that `first` did not. It looks nothing up.
pub(super) fn may_gain_settings(source: &MemberRef, context: &Context, first: &Context, table: &Table) -> bool {
    let parent = &*source.group.primary.key;
    let is_new = |key: &&str| first.get_tenant() != Some(key);
    let may_be_within = |key: &str| match (table.get(key), &table.catalog) {
        (Some(declared), _) => declared.group.is_within(parent),
        (None, catalog) => catalog.as_ref().is_some_and(|catalog| catalog.config.may_borrow_from(parent)),
    };
    table.has_borrowers() && candidates(source, context).filter(is_new).any(may_be_within)
}

fn is_catalogs_parent(table: &Table, key: &str) -> bool {
    table.catalog.as_ref().is_some_and(|catalog| catalog.config.prototype.within.as_deref() == Some(key))
}
