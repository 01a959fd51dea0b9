//! What the host enforces, whatever a policy answers.

use crate::context::Context;
use crate::error::{RouteError, RouteErrorKind, quoted};
use crate::pool::Lease;
use crate::server::ServerSession;
use crate::source::{Group, Member, MemberRef, Table};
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

/// Checks a statement that has been read in its source's dialect.
#[inline]
pub(crate) fn check_text(statement: &Statement) -> Result<(), RouteError> {
    statement.fault.as_ref().map_or(Ok(()), |fault| Err(RouteErrorKind::BadRequest.because(fault.to_string())))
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
        check_owner(&member.key, owner, context, |hint| group.own_members().any(|member| *member.key == *hint))?;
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

/// Nothing is left on a session that other clients share, or where a reset would miss it.
#[inline]
pub(super) fn check_state(
    member: &Member,
    statement: &Statement,
    session: &ServerSession,
    lease: &mut Lease,
) -> Result<(), RouteError> {
    if statement.facts.state_change != StateChange::Intended {
        return Ok(());
    }
    if !session.is_shared() {
        if statement.facts.has_variables && session.hides_variables() {
            lease.require_close();
        }
        return Ok(());
    }
    refuse_shared_state(member)
}

pub(super) fn refuse_shared_state(member: &Member) -> Result<(), RouteError> {
    forbid(format!(
        "source {} is behind a pooler in transaction mode, where what this statement sets would reach other clients: \
         use `SET LOCAL` in a transaction",
        quoted(&member.key)
    ))
}

/// A connection that is lent with no reset to follow must not pass from one tenant to another.
pub(super) fn check_loan(group: &Group, member: &Member, context: &Context) -> Result<(), RouteError> {
    if member.spec.source.pool.reset || context.get_tenant().is_none() || group.primary.tenant().is_some() {
        return Ok(());
    }
    forbid(format!(
        "source {} has `pool.reset = false` and belongs to no one tenant, so what this tenant set on a connection \
         would reach others: use `transaction()` or `connection()`, or turn the reset on",
        quoted(&member.key)
    ))
}

/// A transaction that was opened for one tenant does not begin on another's source.
pub(crate) fn check_first_tenant(opened: &Context, first: &Context) -> Result<(), RouteError> {
    match (opened.get_tenant(), first.get_tenant()) {
        (Some(opened), Some(first)) if opened != first => forbid(format!(
            "the transaction or connection was opened for the tenant {}, and this statement is for {}",
            quoted(opened),
            quoted(first)
        )),
        _ => Ok(()),
    }
}

/// The same rules as [`check_choice`] for a key that is still to be looked up in the catalog. `member`
/// is that key, or its replica's.
pub(super) fn check_catalog(key: &str, member: &str, is_shared: bool, context: &Context) -> Result<(), RouteError> {
    match is_shared {
        true if context.get_tenant() == Some(key) => refuse_tenant_name(key),
        // With no default source, the empty key: it is about to be reported as unknown.
        false if !key.is_empty() => check_owner(member, key, context, |hint| hint == key || hint == member),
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
