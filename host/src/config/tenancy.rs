//! What sets a tenant apart on a connection that it shares: its schema, its role and its settings.

use super::Secret;
use super::key::{PLACEHOLDER, check_characters, is_shared_schema};
use crate::dialect::Dialect;
use crate::error::quoted;

/// PostgreSQL cuts a longer name short with no error, so two names could become one.
const MAX_POSTGRES_NAME: usize = 63;
const MAX_MYSQL_NAME: usize = 64;
/// The most schemas, and the most settings.
const MAX_ITEMS: usize = 64;
const MAX_VALUE_BYTES: usize = 4096;

/// Settings that the host or the driver depends on.
const RESERVED_SETTINGS: [&str; 4] =
    ["session_authorization", "client_encoding", "default_transaction_read_only", "transaction_read_only"];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tenancy {
    /// The whole search path. On MySQL, the database.
    pub(crate) schemas: Vec<String>,
    pub(crate) role: Option<String>,
    /// In the order of their names, which are in lower case.
    pub(crate) settings: Vec<(String, Secret)>,
    /// For `on_open`, which is given the chance to create the schema.
    pub(crate) may_lack_schema: bool,
}

impl Tenancy {
    /// The first of the configuration's keys that it uses.
    pub(crate) fn first_key(&self) -> Option<&'static str> {
        self.keys().next()
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = &'static str> + use<> {
        let keys =
            [("schema", !self.schemas.is_empty()), ("role", self.role.is_some()), ("set", !self.settings.is_empty())];
        keys.into_iter().filter_map(|(name, is_used)| is_used.then_some(name))
    }

    pub(super) fn add_schema(&mut self, name: String) {
        if !self.schemas.contains(&name) {
            self.schemas.push(name);
        }
    }

    pub(super) fn set(&mut self, name: &str, value: String) {
        let name = name.to_ascii_lowercase();
        match self.settings.binary_search_by(|(other, _)| other.cmp(&name)) {
            Ok(index) => self.settings[index].1 = Secret::new(value),
            Err(index) => self.settings.insert(index, (name, Secret::new(value))),
        }
    }

    /// The service's own settings, such as `app.tenant`. Unlike the server's, they can pick rows.
    pub(crate) fn custom_settings(&self) -> impl Iterator<Item = (&str, &str)> {
        self.settings.iter().filter(|(name, _)| name.contains('.')).map(|(name, value)| (&**name, value.expose()))
    }

    /// Whether a name in a statement means the same under both. By way of `$user`, a role has a schema too.
    pub(crate) fn resolves_names_like(ours: Option<&Self>, theirs: Option<&Self>) -> bool {
        fn path(tenancy: Option<&Tenancy>) -> (&[String], Option<&String>) {
            tenancy.map_or((&[], None), |its| (&its.schemas, its.role.as_ref().filter(|_| its.schemas.is_empty())))
        }
        path(ours) == path(theirs)
    }

    /// The same with only its first schema, which need not exist. Tables would otherwise be made in the next.
    pub(crate) fn for_creating_schema(&self) -> Self {
        Self { schemas: self.schemas.iter().take(1).cloned().collect(), may_lack_schema: true, ..self.clone() }
    }

    /// PostgreSQL's statements for its settings.
    pub(crate) fn set_statements(&self) -> impl Iterator<Item = String> {
        self.settings.iter().map(|(name, value)| {
            let text = value.expose().replace('\\', r"\\").replace('\'', "''");
            format!("SET \"{}\" = E'{text}'", name.replace('"', "\"\"").replace('.', "\".\""))
        })
    }

    /// Fails unless a server of this dialect would take each name exactly as it is written.
    pub(super) fn check(&self, dialect: Dialect) -> Result<(), String> {
        if dialect == Dialect::MySql {
            if let Some(key) = self.keys().find(|key| *key != "schema") {
                return Err(format!("`{key}` is for PostgreSQL: on MariaDB and MySQL a tenant has only a `schema`"));
            } else if self.schemas.len() > 1 {
                return Err("on MariaDB and MySQL `schema` is one database, and not a list".into());
            }
        }
        if self.schemas.len().max(self.settings.len()) > MAX_ITEMS {
            return Err(format!("`schema` and `set` have at most {MAX_ITEMS} items each"));
        }
        for (key, name) in
            self.schemas.iter().map(|name| ("schema", name)).chain(self.role.iter().map(|name| ("role", name)))
        {
            check_name(key, name, dialect).map_err(|cause| format!("the {key} {} {cause}", quoted(name)))?;
        }
        self.settings.iter().try_for_each(|(name, value)| {
            check_setting(name, value.expose()).map_err(|cause| format!("`set`: {} {cause}", quoted(name)))
        })
    }

    /// Whether, as a catalog's template, it gives each key something of its own.
    pub(super) fn separates_keys(&self) -> bool {
        self.names_key() || self.custom_settings().any(|(_, value)| value.contains(PLACEHOLDER))
    }

    /// Whether, as a catalog's template, it makes the key part of a name.
    fn names_key(&self) -> bool {
        self.schemas.iter().chain(&self.role).any(|name| name.contains(PLACEHOLDER))
    }

    /// As a catalog's template, what it gives for `key`, or why that key cannot go into it.
    pub(super) fn instantiate(&self, key: &str, dialect: Dialect) -> Result<Self, String> {
        if self.names_key() {
            check_characters(key)?;
        }
        let own = self.keyed_parts(key);
        if own.schemas.iter().any(|schema| is_shared_schema(schema, key, &self.schemas, PLACEHOLDER)) {
            return Err("the key names a schema that other keys have on their search path".into());
        }
        let filled = self.fill(key, |_| true);
        filled.check(dialect).map(|()| filled)
    }

    /// As a catalog's template, the parts that `key` has a hand in.
    pub(super) fn keyed_parts(&self, key: &str) -> Self {
        self.fill(key, |text| text.contains(PLACEHOLDER))
    }

    /// As a catalog's template, the settings alone, for a key that has a database to itself.
    pub(super) fn settings_for(&self, key: &str) -> Self {
        Self { settings: self.fill(key, |_| true).settings, ..Self::default() }
    }

    fn fill(&self, key: &str, is_wanted: impl Fn(&str) -> bool) -> Self {
        let fill = |text: &str| is_wanted(text).then(|| text.replace(PLACEHOLDER, key));
        let setting = |(name, value): &(String, Secret)| Some((name.clone(), Secret::new(fill(value.expose())?)));
        Self {
            schemas: self.schemas.iter().filter_map(|name| fill(name)).collect(),
            role: self.role.as_deref().and_then(fill),
            settings: self.settings.iter().filter_map(setting).collect(),
            may_lack_schema: false,
        }
    }
}

/// `key` is "schema" or "role".
fn check_name(key: &str, name: &str, dialect: Dialect) -> Result<(), String> {
    let lower = name.to_ascii_lowercase();
    let (limit, is_reserved) = match (dialect, key) {
        (Dialect::MySql, _) => {
            (MAX_MYSQL_NAME, matches!(&*lower, "mysql" | "sys" | "information_schema" | "performance_schema"))
        }
        // To take the role `none` is to go back to the login, in quotes too.
        (_, "role") => (MAX_POSTGRES_NAME, name == "none" || name.starts_with("pg_")),
        _ => (MAX_POSTGRES_NAME, matches!(name, "$user" | "information_schema") || name.starts_with("pg_")),
    };
    if name.is_empty() || name.contains(char::is_control) {
        Err("is empty, or has a control character".into())
    } else if name.len() > limit {
        Err(format!("is over the server's limit of {limit} bytes"))
    } else if is_reserved {
        Err("has a meaning of its own to the server".into())
    } else {
        Ok(())
    }
}

fn check_setting(name: &str, value: &str) -> Result<(), String> {
    let is_word = |part: &str| {
        (1..=MAX_POSTGRES_NAME).contains(&part.len())
            && !part.starts_with(|c: char| c.is_ascii_digit())
            && part.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
    };
    match name {
        _ if !name.split('.').all(is_word) => Err("is not the name of a setting, such as `app.tenant`".into()),
        "search_path" => Err("cannot be set here: use `schema`".into()),
        "role" => Err("cannot be set here: use `role`".into()),
        _ if RESERVED_SETTINGS.contains(&name) => Err("cannot be set, since the host depends on it".into()),
        _ if value.len() > MAX_VALUE_BYTES || value.contains('\0') => {
            Err(format!("has a value of over {MAX_VALUE_BYTES} bytes, or with a zero byte"))
        }
        _ => Ok(()),
    }
}
