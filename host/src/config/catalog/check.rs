//! Finds the faults in a catalog's definition that need no key to show.

use super::Catalog;
use crate::config::key::PLACEHOLDER;
use crate::config::template::Template;
use crate::config::{Address, Notes, Source, Spec};
use crate::dialect::Dialect;

impl Catalog {
    pub(in crate::config) fn warning(&self) -> Option<String> {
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

    pub(in crate::config) fn note_template(&self, notes: &mut Notes) {
        let url = self.prototype.url.expose().replace(PLACEHOLDER, "KEY");
        // `check` reports a fault in it.
        let _ = Address::parse(&url, "".as_ref(), notes);
    }

    /// Checks it against the source that its `within` names.
    pub(in crate::config) fn check_within(&self, parent: &Spec) -> Result<(), String> {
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
            (Some(key), _) if self.resolver.is_some() => Err(format!("with a resolver, put `{key}` on each answer")),
            (Some(key), None) if self.query.is_none() => Err(format!("`{key}` goes with `within`")),
            _ if tenancy.separates_keys() => tenancy.instantiate("k", Dialect::Postgres).map(drop),
            _ => Err("all keys would share the same rows: put `{key}` in `schema`, in `role`, \
                      or in a setting of your own in `set`"
                .into()),
        }
    }

    pub(in crate::config) fn check(&self) -> Result<(), String> {
        if self.prototype.is_from_sqlx() {
            return Err(
                "its template needs a URL: with a pool or connect options, all keys would share one database".into()
            );
        }
        self.check_tenancy()?;
        if !self.has_look_up() && !self.has_template() {
            if self.prototype.within.is_none() {
                return Err("it needs `source` and `query`, a `url_template`, or `within`".into());
            } else if self.replica_template.is_some() {
                return Err("`replica_url_template` is for keys with a database of their own, and it has none".into());
            }
        }
        if let Some(url) = self.replica_url("k")? {
            Address::parse(&url, "".as_ref(), &mut Notes::default())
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
