//! The definition of a catalog.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::key::{PLACEHOLDER, check_characters};
use super::template::Template;
use super::{Address, KeyedParts, Secret, Source, Spec, Tenancy};
use crate::dialect::Dialect;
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
    /// A resolver needs this in order to answer with [`Source::within`].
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

    /// The source for `key` within another, or why that key cannot go into its names.
    pub(crate) fn instantiate_within(&self, key: &str, parent: &str, dialect: Dialect) -> Result<Source, String> {
        let Source { tenancy, pool, timeout, labels, .. } = &self.prototype;
        let source = Source::within(parent).max_connections(pool.max).acquire_timeout(pool.acquire_timeout);
        Ok(Source {
            tenancy: tenancy.instantiate(key, dialect)?,
            timeout: *timeout,
            labels: labels.clone(),
            ..source.idle_timeout(pool.idle_timeout)
        })
    }

    /// The parts of its `schema`, `role` and `set` that `key` has a hand in.
    pub(crate) fn keyed_parts(&self, key: &str) -> Tenancy {
        self.prototype.tenancy.keyed_parts(key)
    }

    /// Its role and settings, with no schema. Nothing if each key has a role of its own.
    pub(crate) fn tenancy_of_any_key(&self) -> Option<Tenancy> {
        let Tenancy { role, .. } = &self.prototype.tenancy;
        let is_keyed = role.as_ref().is_some_and(|role| role.contains(PLACEHOLDER));
        (!is_keyed).then(|| Tenancy { role: role.clone(), ..self.prototype.tenancy.settings_for("0") })
    }

    /// What a key with a database of its own starts from.
    pub(crate) fn own_source(&self, url: String) -> Source {
        Source { url: Secret::new(url), within: None, tenancy: Tenancy::default(), ..self.prototype.clone() }
    }

    /// Gives a key's own database the values of `set`, which the same row-level security there would need.
    pub(crate) fn add_settings(&self, key: &str, spec: &mut Spec) {
        if spec.address.dialect == Dialect::Postgres && spec.source.adopted.is_none() {
            for statement in self.prototype.tenancy.settings_for(key).set_statements() {
                spec.source.on_connect.get_or_insert_default().push(Secret::new(statement));
            }
        }
    }

    /// The URL that `replica_url_template` gives for `key`, or why that key cannot go into it.
    pub(crate) fn replica_url(&self, key: &str) -> Result<Option<String>, &'static str> {
        let Some(template) = self.replica_template.as_ref().map(Secret::expose) else { return Ok(None) };
        if template.contains(PLACEHOLDER) {
            check_characters(key)?;
        }
        Ok(Some(template.replace(PLACEHOLDER, key)))
    }

    /// The source that the template gives for `key`, or why that key cannot go into it. `login` is from its row.
    pub(crate) fn instantiate(&self, key: &str, login: Option<&str>) -> Result<(Source, KeyedParts), String> {
        let (url, parts) = Template::parse(&self.prototype)?.instantiate(key, login)?;
        Ok((self.own_source(url), parts))
    }

    pub(super) fn warning(&self) -> Option<String> {
        let schemas = &self.prototype.tenancy.schemas;
        let (setting, shared) = match schemas.iter().position(|name| name.contains(PLACEHOLDER)) {
            Some(1..) => ("schema", schemas[0].clone()),
            _ => ("url_template", Template::parse(&self.prototype).ok()?.shared_first_schema()?),
        };
        Some(format!(
            "the catalog's `{setting}` has the schema {} before the key's, so all keys create their tables \
             there, and find its tables first: put `{{key}}` first",
            crate::error::quoted(&shared)
        ))
    }

    /// Checks it against the source that its `within` names.
    pub(super) fn check_within(&self, parent: &Spec) -> Result<(), String> {
        if self.has_template() {
            return Err("give `within` or `url_template`, not both".into());
        }
        // With a look-up, the settings for connecting are for the keys that have a database of their own.
        let sample = self.instantiate_within("k", "", parent.address.dialect)?;
        let source =
            if self.has_look_up() { sample } else { Source { tenancy: sample.tenancy, ..self.prototype.clone() } };
        Spec::within(source, parent).map(drop)
    }

    fn check_tenancy(&self) -> Result<(), String> {
        let tenancy = &self.prototype.tenancy;
        match (tenancy.first_key(), &self.prototype.within) {
            (None, None) => Ok(()),
            (None, Some(_)) if self.resolver.is_some() => Ok(()),
            (Some(key), None) if self.query.is_none() => Err(format!("`{key}` goes with `within`")),
            _ if tenancy.separates_keys() => tenancy.instantiate("k", Dialect::Postgres).map(drop),
            _ => Err("all keys would share the same rows: put `{key}` in `schema`, in `role`, \
                      or in a setting of your own in `set`"
                .into()),
        }
    }

    pub(super) fn check(&self) -> Result<(), String> {
        self.check_tenancy()?;
        if !self.has_look_up() && !self.has_template() {
            if self.prototype.within.is_none() {
                return Err("it needs `source` and `query`, a `url_template`, or `within`".into());
            } else if self.replica_template.is_some() {
                return Err("`replica_url_template` is for keys with a database of their own, and it has none".into());
            }
        }
        if let Some(url) = self.replica_url("k")? {
            Address::parse(&url, "".as_ref(), &mut Vec::new())
                .map_err(|cause| format!("`replica_url_template`: {cause}"))?;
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
