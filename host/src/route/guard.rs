//! What the host enforces, whatever a policy answers.

use super::decision::Decision;
use crate::context::Context;
use crate::error::{RouteError, RouteErrorKind, quoted};
use crate::server::Session;
use crate::source::{MemberRef, Table};
use crate::statement::{Access, StateChange, Statement};

#[cold]
fn forbid(message: String) -> Result<(), RouteError> {
    Err(RouteErrorKind::Forbidden.because(message))
}

/// Checks a context before the policy sees it.
#[inline]
pub(super) fn check_context(context: &Context, table: &Table, require_tenant: bool) -> Result<(), RouteError> {
    match context.get_tenant() {
        None if require_tenant && context.get_hint().is_none() => forbid(
            "this query has neither a tenant nor a hint, and `require_tenant` is on; \
             a spawned task needs `Context::current().scope(..)`"
                .into(),
        ),
        // A tenant's name often comes from outside, and must not work as a hint.
        Some(tenant) if table.get(tenant).is_some_and(|source| source.tenant() != Some(tenant)) => {
            refuse_tenant_name(tenant)
        }
        _ => Ok(()),
    }
}

/// A write never runs on a replica, and a tenant's source serves only that tenant.
#[inline]
pub(crate) fn check_choice(source: &MemberRef, access: Access, context: &Context) -> Result<(), RouteError> {
    // A primary that is shared or the caller's own passes without a look at its group, which in a
    // large table is a cache miss. A new rule for such primaries must go above this.
    if source.replica.is_none() && source.tenant().is_none_or(|owner| context.get_tenant() == Some(owner)) {
        return Ok(());
    }
    let (member, group) = (source.member(), &source.group);
    if let Some(owner) = source.tenant() {
        check_owner(&member.key, owner, context, |hint| group.members().any(|member| *member.key == *hint))?;
    }
    match (source.replica, access) {
        (Some(_), Access::Write) => forbid(format!(
            "a write cannot run on {}, a replica of {}",
            quoted(&member.key),
            quoted(&group.primary.key)
        )),
        (Some(_), Access::Unknown) if member.pool.is_adopted() => forbid(format!(
            "only plain reads can run on {}, since an adopted pool is not opened read-only",
            quoted(&member.key)
        )),
        _ => Ok(()),
    }
}

/// Nothing is left on a session that other clients share.
#[inline]
pub(super) fn check_state(decision: &Decision, statement: &Statement, session: &Session) -> Result<(), RouteError> {
    if statement.facts.state_change != StateChange::Intended || !session.is_shared() {
        return Ok(());
    }
    forbid(format!(
        "source {} is behind a pooler in transaction mode, where what this statement sets would reach other clients: \
         use `SET LOCAL` in a transaction",
        quoted(&decision.member().key)
    ))
}

/// The same rules as [`check_choice`] for a key that is still to be looked up in the catalog.
pub(super) fn check_catalog(key: &str, is_shared: bool, context: &Context) -> Result<(), RouteError> {
    match is_shared {
        true if context.get_tenant() == Some(key) => refuse_tenant_name(key),
        // With no default source, the empty key: it is about to be reported as unknown.
        false if !key.is_empty() => check_owner(key, key, context, |hint| hint == key),
        _ => Ok(()),
    }
}

#[inline]
fn check_owner(key: &str, owner: &str, context: &Context, names_it: impl Fn(&str) -> bool) -> Result<(), RouteError> {
    match context.get_tenant() {
        Some(tenant) if tenant == owner => Ok(()),
        Some(tenant) => forbid(format!("source {} belongs to another tenant than {}", quoted(key), quoted(tenant))),
        None if context.get_hint().is_some_and(names_it) => Ok(()),
        None => forbid(format!(
            "source {} belongs to a tenant, and this query has neither that tenant nor a hint that names it",
            quoted(key)
        )),
    }
}

fn refuse_tenant_name(tenant: &str) -> Result<(), RouteError> {
    forbid(format!("the tenant {} has the name of a source that it does not own", quoted(tenant)))
}
