//! Who a query is for, and how long it may take: its tenant, hint, caller, attributes, session and timeout.
//!
//! A [`Context`] is set on a handle, or for a [`Scope`] of a task. Its [`Session`] notes each write
//! with a [`WriteGuard`], and from those works out the [`Freshness`] that a replica needs in order
//! to answer it. A token carries that to another request or host. Writes can also be noted in
//! [`KeyedWrites`], under a key of the service's, which needs no token but stays in this process.

mod keyed;
mod scope;
mod session;
mod token;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

pub(crate) use self::keyed::{KeyedWrites, SessionKey, stable_hash};
pub(crate) use self::scope::Scope;
pub use self::session::Session;
pub(crate) use self::session::{Freshness, WriteGuard, WriteTracker};
pub(crate) use self::token::Saved;

/// What the service knows about a query that its SQL does not say.
///
/// Set it for a [scope](Context::scope), or [on a handle](crate::Db::with). An inner context
/// inherits whatever it does not set.
///
/// ```
/// # use pointsman::Context;
/// # #[tokio::main] async fn main() {
/// let request = Context::tenant("acme").with_attribute("region", "eu");
/// request.scope(async {
///     // A spawned task starts with no context. This takes it along, session included.
///     let task = tokio::spawn(Context::current().scope(async { Context::current() }));
///     assert_eq!(task.await.unwrap().get_tenant(), Some("acme"));
/// }).await;
/// # }
/// ```
#[derive(Clone, Debug, Default)]
pub struct Context(Option<Arc<Fields>>);

#[derive(Clone, Debug, Default)]
struct Fields {
    tenant: Option<Arc<str>>,
    hint: Option<Arc<str>>,
    caller: Option<Arc<str>>,
    attributes: BTreeMap<Arc<str>, Arc<str>>,
    session: Option<Membership>,
    session_key: Option<SessionKey>,
    timeout: Option<Duration>,
    /// Once set, this ends a statement as its deadline would. The statement sees it when next polled.
    interrupt: Option<Arc<AtomicBool>>,
}

#[derive(Clone, Debug)]
enum Membership {
    Own(Session),
    /// The session that a router's handles share outside any scope.
    Shared,
}

impl Context {
    /// A context that sets nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// A context that works for this tenant.
    pub fn tenant(name: impl AsRef<str>) -> Self {
        Self::new().with_tenant(name)
    }

    /// A context whose hint asks for this source.
    pub fn using(key: impl AsRef<str>) -> Self {
        Self::new().with_hint(key)
    }

    /// The context of the running task, with its session.
    pub fn current() -> Self {
        let context = Scope::current().context;
        if context.membership().is_some() { context } else { context.set(|f| f.session = Some(Membership::Shared)) }
    }

    /// Sets the tenant.
    #[must_use]
    pub fn with_tenant(self, name: impl AsRef<str>) -> Self {
        self.set(|fields| fields.tenant = Some(name.as_ref().into()))
    }

    /// Sets the key of the source that the calling code asks for.
    #[must_use]
    pub fn with_hint(self, key: impl AsRef<str>) -> Self {
        self.set(|fields| fields.hint = Some(key.as_ref().into()))
    }

    /// Sets the name of the calling code, such as `shop::reports::monthly`.
    #[must_use]
    pub fn with_caller(self, name: impl AsRef<str>) -> Self {
        self.set(|fields| fields.caller = Some(name.as_ref().into()))
    }

    /// Sets a value that the policy can ask for, such as a shard key.
    #[must_use]
    pub fn with_attribute(self, name: impl AsRef<str>, value: impl std::fmt::Display) -> Self {
        self.set(|fields| drop(fields.attributes.insert(name.as_ref().into(), value.to_string().into())))
    }

    /// Sets the session, in place of the one that the outermost scope would start.
    #[must_use]
    pub fn with_session(self, session: Session) -> Self {
        self.set(|fields| fields.session = Some(Membership::Own(session)))
    }

    /// Makes its reads see all earlier writes with the same key, such as a user's id, with no token.
    ///
    /// The key's writes are remembered in this process only. If a client's next request can reach
    /// another host, it takes a [token](crate::Router::save_session) as well.
    ///
    /// ```
    /// # use pointsman::Context;
    /// # #[tokio::main] async fn main() -> sqlx::Result<()> {
    /// # let db = pointsman::Sqlite::connect("sqlite::memory:").await?;
    /// let user = || Context::new().with_session_key("user:42");
    /// user().scope(sqlx::query("create table carts (item)").execute(&db)).await?;
    /// // A later request. No replica answers it until it has that write.
    /// user().scope(sqlx::query("select * from carts").fetch_all(&db)).await?;
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn with_session_key(self, key: impl AsRef<str>) -> Self {
        self.set(|fields| fields.session_key = Some(SessionKey::new(key.as_ref())))
    }

    /// Sets how long each statement may take, the wait for a connection included.
    ///
    /// After that it is cancelled on the server, and fails as [`TimedOut`](crate::RouteErrorKind::TimedOut).
    /// If its source has a [`timeout`](crate::Source::timeout) too, the shorter one holds.
    #[must_use]
    pub fn with_timeout(self, timeout: Duration) -> Self {
        self.set(|fields| fields.timeout = Some(timeout))
    }

    /// The tenant, if one is set.
    pub fn get_tenant(&self) -> Option<&str> {
        self.0.as_ref()?.tenant.as_deref()
    }

    /// The hint, if one is set.
    pub fn get_hint(&self) -> Option<&str> {
        self.0.as_ref()?.hint.as_deref()
    }

    /// The caller, if one is set.
    pub fn get_caller(&self) -> Option<&str> {
        self.0.as_ref()?.caller.as_deref()
    }

    /// An attribute, if it is set.
    pub fn get_attribute(&self, name: &str) -> Option<&str> {
        self.0.as_ref()?.attributes.get(name).map(AsRef::as_ref)
    }

    /// The session, if one was set or a scope has started one.
    pub fn get_session(&self) -> Option<&Session> {
        match self.membership()? {
            Membership::Own(session) => Some(session),
            Membership::Shared => None,
        }
    }

    /// The timeout, if one is set.
    pub fn get_timeout(&self) -> Option<Duration> {
        self.0.as_ref()?.timeout
    }

    /// Runs `future` with this context. The outermost scope starts a [`Session`].
    ///
    /// The outer context is back whenever `future` is not being polled, so also after an error,
    /// a panic or cancellation.
    ///
    /// A query or stream keeps the scope that it was made in, unless it is first polled in a scope
    /// inside that one. [A context on its handle](crate::Db::with) wins over both.
    pub fn scope<F: Future>(self, future: F) -> impl Future<Output = F::Output> {
        self.scope_with(Session::new, future)
    }

    /// The same, with `start` to make the session of an outermost scope.
    pub(crate) fn scope_with<F: Future>(self, start: fn() -> Session, future: F) -> impl Future<Output = F::Output> {
        let made_in = Scope::current();
        async move {
            let outer = Scope::current();
            let mut context = self.over(&outer.context);
            if context.membership().is_none() {
                context = context.with_session(start());
            }
            Scope::inside(outer, made_in, context).run(future).await
        }
    }

    pub(crate) fn attributes(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().flat_map(|fields| &fields.attributes).map(|(name, value)| (&**name, &**value))
    }

    #[cfg(feature = "internals")]
    pub(crate) fn with_interrupt(self, interrupt: Arc<AtomicBool>) -> Self {
        self.set(|fields| fields.interrupt = Some(interrupt))
    }

    pub(crate) fn interrupt(&self) -> Option<&Arc<AtomicBool>> {
        self.0.as_ref()?.interrupt.as_ref()
    }

    pub(crate) fn session_key(&self) -> Option<SessionKey> {
        self.0.as_ref()?.session_key
    }

    pub(crate) fn has_session_of(&self, other: &Self) -> bool {
        let is_same = match (self.get_session(), other.get_session()) {
            (Some(ours), Some(theirs)) => ours.is(theirs),
            (ours, theirs) => ours.is_none() && theirs.is_none(),
        };
        is_same && self.session_key() == other.session_key()
    }

    /// Whether it sets a tenant, a hint or an attribute that `other` does not have.
    pub(crate) fn adds_to(&self, other: &Self) -> bool {
        self.names_other_source_than(other)
            || self.attributes().any(|(name, value)| other.get_attribute(name) != Some(value))
    }

    /// The context of a statement that was made with this one, in a transaction that began with `began`.
    /// One with a tenant or hint of its own inherits nothing, or the transaction's hint could overrule it.
    pub(crate) fn inside(self, began: &Self) -> Self {
        if self.names_other_source_than(began) { self } else { self.over(began) }
    }

    fn names_other_source_than(&self, other: &Self) -> bool {
        let differs = |ours: Option<&str>, theirs| ours.is_some() && ours != theirs;
        differs(self.get_tenant(), other.get_tenant()) || differs(self.get_hint(), other.get_hint())
    }

    /// This context, with what it does not set taken from `outer`.
    pub(crate) fn over(self, outer: &Self) -> Self {
        let Some(inherited) = &outer.0 else { return self };
        match &self.0 {
            None => return outer.clone(),
            Some(own) if Arc::ptr_eq(own, inherited) => return self,
            Some(_) => {}
        }
        self.set(|fields| {
            fields.tenant = fields.tenant.take().or_else(|| inherited.tenant.clone());
            fields.hint = fields.hint.take().or_else(|| inherited.hint.clone());
            fields.caller = fields.caller.take().or_else(|| inherited.caller.clone());
            fields.session = fields.session.take().or_else(|| inherited.session.clone());
            fields.session_key = fields.session_key.or(inherited.session_key);
            fields.timeout = fields.timeout.or(inherited.timeout);
            fields.interrupt = fields.interrupt.take().or_else(|| inherited.interrupt.clone());
            for (name, value) in &inherited.attributes {
                fields.attributes.entry(Arc::clone(name)).or_insert_with(|| Arc::clone(value));
            }
        })
    }

    fn membership(&self) -> Option<&Membership> {
        self.0.as_ref()?.session.as_ref()
    }

    fn set(self, change: impl FnOnce(&mut Fields)) -> Self {
        let mut fields = self.0.unwrap_or_default();
        change(Arc::make_mut(&mut fields));
        Self(Some(fields))
    }
}
