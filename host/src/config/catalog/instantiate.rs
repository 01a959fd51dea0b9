//! What a catalog's templates give for one key.

use super::Catalog;
use crate::config::key::{PLACEHOLDER, check_characters};
use crate::config::template::Template;
use crate::config::{KeyedParts, Secret, Source, Spec, Tenancy};
use crate::dialect::Dialect;

impl Catalog {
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

    /// Whether all keys have the same `replica_url_template`.
    pub(crate) fn has_one_replica_url(&self) -> bool {
        self.replica_template.as_ref().is_some_and(|template| !template.expose().contains(PLACEHOLDER))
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
}
