//! The definition of a catalog.

mod check;
mod instantiate;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::{Secret, Source};
use crate::error::BoxError;

/// Where to find sources for keys that are not in the table: one for each tenant, say.
///
/// They open on first use, and close when idle or when others need their connections.
///
/// ```
/// # use pointsman::Catalog;
/// let tenants = Catalog::query("main", "select url, password from tenants where name = $1")
///     .max_connections(200);
/// let schemas = Catalog::query("main", "select url from tenants where name = $1")
///     .within("main")
///     .schema("t_{key}");
/// ```
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct Catalog {
    /// The key of the source to ask, and what to ask it.
    pub(crate) query: Option<(String, String)>,
    pub(crate) list: Option<String>,
    /// Its URL is the template, or empty. Its other settings apply to each source found.
    pub(crate) prototype: Source,
    pub(crate) replica_template: Option<Secret>,
    pub(crate) resolver: Option<Resolver>,
    pub(crate) max_connections: u32,
    pub(crate) shared: bool,
    pub(crate) refresh: Duration,
}

type Resolve = dyn Fn(String) -> BoxFuture<'static, Result<Option<Source>, BoxError>> + Send + Sync;

#[derive(Clone)]
pub(crate) struct Resolver(pub(crate) Arc<Resolve>);

impl PartialEq for Resolver {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl fmt::Debug for Resolver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Resolver")
    }
}

impl Catalog {
    pub(super) fn empty() -> Self {
        Self {
            query: None,
            list: None,
            prototype: Source::new("").idle_timeout(Duration::from_secs(60)),
            replica_template: None,
            resolver: None,
            max_connections: 100,
            shared: false,
            refresh: Duration::from_secs(1),
        }
    }

    /// Looks keys up by running `sql` on the source `source`, with the key bound to `$1`.
    ///
    /// The row's columns are `url`, `username`, `password`, `replica_url` and `within`. Each is optional.
    pub fn query(source: impl Into<String>, sql: impl Into<String>) -> Self {
        Self { query: Some((source.into(), sql.into())), ..Self::empty() }
    }

    /// Makes each source's URL by putting its key in place of `{key}`.
    ///
    /// The template may be a whole [`Source`], whose settings then apply to each. So for a schema each,
    /// it is `Source::within("main").schema("t_{key}")`.
    pub fn template(template: impl Into<Source>) -> Self {
        Self::empty().with_template(template)
    }

    /// Asks the service's own code, which answers `None` for a key that it does not know.
    ///
    /// It is asked again once a minute for a source in use: see [`Catalog::refresh`].
    pub fn resolver<F, Fut>(resolve: F) -> Self
    where
        F: Fn(String) -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<Option<Source>, BoxError>> + Send + 'static,
    {
        let resolver = Resolver(Arc::new(move |key| resolve(key).boxed()));
        Self { resolver: Some(resolver), refresh: Duration::from_secs(60), ..Self::empty() }
    }

    /// The template for rows with no `url`. Its other settings apply to every row.
    pub fn with_template(mut self, template: impl Into<Source>) -> Self {
        let before = std::mem::replace(&mut self.prototype, template.into());
        if self.prototype.pool.idle_timeout == super::PoolSettings::default().idle_timeout {
            self.prototype.pool.idle_timeout = before.pool.idle_timeout;
        }
        self.prototype.within = self.prototype.within.or(before.within);
        if self.prototype.tenancy.first_key().is_none() {
            self.prototype.tenancy = before.tenancy;
        }
        self
    }

    /// The source whose connections a key borrows, unless its row has a `url` or a `within`.
    ///
    /// A resolver needs this in order to answer with [`Source::within`]. Its answers have their own schema,
    /// role and settings, and it is for the resolver to keep those apart.
    pub fn within(mut self, key: impl Into<String>) -> Self {
        self.prototype.within = Some(key.into());
        self
    }

    /// As [`Source::schema`], with each key in place of `{key}`.
    pub fn schema(self, name: impl Into<String>) -> Self {
        Self { prototype: self.prototype.schema(name), ..self }
    }

    /// As [`Source::role`], with each key in place of `{key}`.
    pub fn role(self, name: impl Into<String>) -> Self {
        Self { prototype: self.prototype.role(name), ..self }
    }

    /// As [`Source::set`], with each key in place of `{key}` in the value. It also holds for a key
    /// that has a PostgreSQL database of its own.
    pub fn set(self, name: &str, value: impl Into<String>) -> Self {
        Self { prototype: self.prototype.set(name, value), ..self }
    }

    /// The replica of each key that has a database of its own, unless its row has a `replica_url`.
    pub fn replica_url_template(mut self, template: impl Into<String>) -> Self {
        self.replica_template = Some(Secret::new(template));
        self
    }

    /// A query for all keys, so that [`Sources::for_each`](crate::Sources::for_each) reaches
    /// those that are not open.
    pub fn list(mut self, sql: impl Into<String>) -> Self {
        self.list = Some(sql.into());
        self
    }

    /// The most connections over all of its sources together. The default is 100.
    pub fn max_connections(mut self, max: u32) -> Self {
        self.max_connections = max;
        self
    }

    /// Whether its sources belong to no tenant. By default each belongs to the tenant of its name.
    pub fn shared(mut self, shared: bool) -> Self {
        self.shared = shared;
        self
    }

    /// How long an answer is used before the key is looked up again. The default is one second.
    pub fn refresh(mut self, period: Duration) -> Self {
        self.refresh = period;
        self
    }

    /// Whether a query or a resolver is asked about each key, so that the answer can change.
    pub(crate) fn has_look_up(&self) -> bool {
        self.query.is_some() || self.resolver.is_some()
    }

    pub(crate) fn has_template(&self) -> bool {
        !self.prototype.url.expose().is_empty()
    }

    /// Whether any of its sources may be within a declared one.
    pub(crate) fn may_borrow(&self) -> bool {
        self.prototype.within.is_some() || self.prototype.tenancy.first_key().is_some()
    }

    /// Whether one of its sources may be within this one.
    pub(crate) fn may_borrow_from(&self, parent: &str) -> bool {
        self.may_borrow() && (self.has_look_up() || self.prototype.within.as_deref() == Some(parent))
    }
}
