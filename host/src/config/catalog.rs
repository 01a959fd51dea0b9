//! The definition of a catalog.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::template::Template;
use super::{KeyedParts, Source};
use crate::error::BoxError;

/// Where to find sources for keys that are not in the table: one for each tenant, say.
///
/// They open on first use, and close when idle or when others need their connections.
///
/// ```
/// # use pointsman::Catalog;
/// let tenants = Catalog::query("main", "select url, password from tenants where name = $1")
///     .max_connections(200);
/// ```
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct Catalog {
    /// The key of the source to ask, and what to ask it.
    pub(crate) query: Option<(String, String)>,
    pub(crate) list: Option<String>,
    /// Its URL is the template, or empty. Its other settings apply to each source found.
    pub(crate) prototype: Source,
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
            resolver: None,
            max_connections: 100,
            shared: false,
            refresh: Duration::from_secs(1),
        }
    }

    /// Looks keys up by running `sql` on the source `source`, with the key bound to `$1`.
    ///
    /// The row's columns are `url`, and optionally `username` and `password`.
    pub fn query(source: impl Into<String>, sql: impl Into<String>) -> Self {
        Self { query: Some((source.into(), sql.into())), ..Self::empty() }
    }

    /// Makes each source's URL by putting its key in place of `{key}`.
    ///
    /// The template may be a whole [`Source`], whose settings then apply to each.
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
        let idle_timeout = self.prototype.pool.idle_timeout;
        self.prototype = template.into();
        if self.prototype.pool.idle_timeout == super::PoolSettings::default().idle_timeout {
            self.prototype.pool.idle_timeout = idle_timeout;
        }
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

    /// The source that the template gives for `key`, or why that key cannot go into it. `login` is from its row.
    pub(crate) fn instantiate(&self, key: &str, login: Option<&str>) -> Result<(Source, KeyedParts), String> {
        Ok(Template::parse(&self.prototype)?.instantiate(key, login)?)
    }

    pub(super) fn warning(&self) -> Option<String> {
        let shared = crate::error::quoted(&Template::parse(&self.prototype).ok()?.shared_first_schema()?);
        Some(format!(
            "the catalog's `url_template` has the schema {shared} before the key's, so all keys create their tables \
             there, and find its tables first: put `{{key}}` first"
        ))
    }

    pub(super) fn check(&self) -> Result<(), String> {
        if !self.has_look_up() && !self.has_template() {
            return Err("it needs `source` and `query`, or a `url_template`".into());
        }
        if self.max_connections == 0 {
            return Err("`max_connections` must be at least 1".into());
        }
        if self.query.as_ref().is_some_and(|(_, sql)| !["$1", "?", "@P1"].iter().any(|mark| sql.contains(mark))) {
            return Err("`query` must have `$1` where the key goes".into());
        }
        if self.has_template() {
            let template = Template::parse(&self.prototype).map_err(|cause| format!("`url_template`: {cause}"))?;
            // With a query, each row's login may be what sets its key apart.
            if !self.has_look_up() {
                template.check_separates().map_err(|cause| format!("`url_template`: {cause}"))?;
            }
        }
        self.prototype.pool.check()
    }
}
