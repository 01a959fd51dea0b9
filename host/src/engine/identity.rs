//! What a server says of one connection: which database it reached, and as whom.

use std::collections::BTreeMap;

use crate::config::Spec;
use crate::dialect::Dialect;

#[derive(Clone, Debug, Default)]
pub(crate) struct Identity {
    /// Tells this server from others, for as long as it runs.
    pub(crate) server: String,
    pub(crate) database: String,
    /// Whether names of databases that differ only in case are one.
    pub(crate) ignores_case: bool,
    /// The login, and the role that it acts as.
    pub(crate) logins: Vec<String>,
    pub(crate) search_path: Vec<String>,
    /// The schemas of the search path that exist, and that it may use.
    pub(crate) usable_schemas: Vec<String>,
    /// Those that were asked for, and have a value.
    pub(crate) settings: BTreeMap<String, String>,
}

impl Identity {
    pub(crate) fn is_in(&self, database: &str) -> bool {
        self.database == database || (self.ignores_case && self.database.eq_ignore_ascii_case(database))
    }

    /// What the same connection is once it has been set for this source, if that is within another.
    pub(crate) fn within(mut self, spec: &Spec) -> Self {
        let tenancy = &spec.source.tenancy;
        match (spec.address.dialect, tenancy.schemas.first()) {
            (_, None) => {}
            (Dialect::MySql, Some(database)) => self.database.clone_from(database),
            (_, Some(_)) => self.search_path.clone_from(&tenancy.schemas),
        }
        self.logins.extend(tenancy.role.clone());
        self.settings.extend(tenancy.custom_settings().map(|(name, value)| (name.into(), value.into())));
        self
    }

    /// The role that it acts as, if that is not its login.
    pub(crate) fn role(&self) -> Option<&String> {
        self.logins.last().filter(|&role| Some(role) != self.logins.first())
    }

    /// What follows an `@` is a MySQL account's host, or is for a cloud's gateway.
    pub(crate) fn has_login(&self, login: &str) -> bool {
        self.logins.iter().any(|name| name == login || name.rsplit_once('@').is_some_and(|(name, _)| name == login))
            || login.rsplit_once('@').is_some_and(|(name, _)| self.has_login(name))
    }
}
