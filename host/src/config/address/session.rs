//! Parameters that change what a statement means: its schema, time zone, role and character set.

use std::collections::HashSet;

use super::parameter::Parameter;
use super::settings::{repair_options, schemas_in};
use super::time_zone::{self, is_utc};
use super::{Address, Notes};
use crate::config::node::is_among;
use crate::dialect::Dialect::{MySql, Postgres, SqlServer};
use crate::error::quoted;

/// Those that a client may use, on MariaDB or on MySQL.
const MYSQL_CHARSETS: &str = "armscii8 ascii big5 binary cp1250 cp1251 cp1256 cp1257 cp850 cp852 cp866 cp932 dec8 \
    eucjpms euckr gb18030 gb2312 gbk geostd8 greek hebrew hp8 keybcs2 koi8r koi8u latin1 latin2 latin5 latin7 macce \
    macroman sjis swe7 tis620 ujis utf8 utf8mb3 utf8mb4";

const ON_CONNECT: &str = "set that in `on_connect`";

/// What can be settled only once all parameters have been seen.
#[derive(Default)]
pub(super) struct SessionParameters {
    /// A parameter that names a schema, on an engine that has no search path, and its value.
    schema: Option<(String, String)>,
    /// One that tells Java's or Go's driver which zone the server is in.
    client_zone: Option<(String, String)>,
}

impl SessionParameters {
    pub(super) fn take(
        &mut self,
        address: &mut Address,
        parameter: &Parameter,
        notes: &mut Notes,
    ) -> Result<bool, String> {
        let Parameter { name, shown, value, .. } = parameter;
        let folded = match &*parameter.folded {
            "schemasearchpath" => "searchpath",
            "defaultschema" => "schema",
            folded => folded,
        };
        match (address.dialect, folded) {
            (_, "schema" | "currentschema" | "searchpath") if value.is_empty() => {}
            (Postgres, "options") => {
                let earlier = address.parameter("options").unwrap_or_default();
                let both = format!("{earlier} {}", repair_options(parameter.unquoted())?);
                address.set_parameter("options", both.trim_start());
            }
            (Postgres, "timezone") if time_zone::is_local(value) => {
                notes.not_applied(parameter, "sessions are in UTC, unless it names a zone")
            }
            (Postgres, _) if name.starts_with("options[") => address.set_parameter(name, value),
            (Postgres, "currentschema") => address.set_search_path(value),
            (Postgres, "searchpath") if value == "public" => address.use_schema(value),
            (Postgres, "searchpath") => address.set_search_path(value),
            (Postgres, "schema") => address.use_schema(value),
            (Postgres, "role") => address.set_parameter("options[role]", value),
            (_, "schema" | "currentschema" | "searchpath") => self.schema = Some((shown.clone(), value.clone())),
            (Postgres, "timezone") => address.time_zone = Some(time_zone::for_postgres(parameter.unquoted())?),
            (MySql, "timezone") if time_zone::is_local(value) => {
                self.client_zone = Some((shown.clone(), value.clone()));
            }
            (MySql, "timezone") => address.set_parameter("timezone", time_zone::for_mysql(parameter.unquoted())?),
            (MySql, "servertimezone" | "connectiontimezone" | "serverzoneid" | "loc") if !is_utc(value) => {
                self.client_zone = Some((shown.clone(), value.clone()));
            }
            (MySql, "charset" | "characterset") => address.set_parameter("charset", charset(parameter)?),
            (MySql, "collation") => address.set_parameter("collation", parameter.unquoted()),
            // sqlx sends UTF-8, whatever the connection is said to be in.
            (MySql, "connectioncollation") if value.starts_with("utf8") => address.set_parameter("collation", value),
            (_, "readonly" | "useaffectedrows") if parameter.flag() != Ok(true) => return Ok(false),
            (_, "readonly") => notes.not_applied(parameter, "a source refuses writes only if it has `replica_of`"),
            (MySql, "useaffectedrows") => notes.not_applied(parameter, "an update counts the rows that it matched"),
            (MySql, "sessionvariables" | "initsql" | "initcommand" | "sqlmode" | "connectioncollation")
            | (Postgres, "statementtimeout" | "locktimeout" | "idleintransactionsessiontimeout" | "datestyle")
            | (Postgres, "defaulttransactionreadonly" | "defaulttransactionisolation")
            | (_, "transactionisolation" | "isolationlevel" | "txisolation") => {
                notes.not_applied(parameter, ON_CONNECT)
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    pub(super) fn finish(self, address: &mut Address, notes: &mut Notes) -> Result<(), String> {
        // sqlx's own values for these two override the URL's `options`.
        if let Some(zone) = address.take_setting("timezone").filter(|_| address.time_zone.is_none()) {
            address.time_zone = Some(time_zone::for_postgres(zone.trim_matches('\''))?);
        }
        if address.settings().get("datestyle").is_some_and(|style| !matches!(&*style.to_lowercase(), "iso" | "iso,mdy"))
        {
            notes.warnings.push(format!("the `DateStyle` in its `options` is not applied: {ON_CONNECT}"));
        }
        if let Some(collation) = address.parameter("collation") {
            // The server refuses a collation of another character set than the connection's.
            let own = collation.split('_').next().filter(|name| is_among(MYSQL_CHARSETS, name)).map(str::to_lowercase);
            own.into_iter().for_each(|name| address.set_parameter("charset", name));
        }
        if let Some((shown, zone)) = self.client_zone.filter(|_| address.parameter("timezone").is_none()) {
            notes.warnings.push(time_zone::warning(&shown, &zone));
        }
        match (self.schema, address.dialect) {
            (Some((_, schema)), MySql) if *address.database.get_or_insert_with(|| schema.clone()) == schema => {}
            (Some((_, schema)), SqlServer) if schema.eq_ignore_ascii_case("dbo") => {}
            (Some((shown, schema)), dialect) => {
                let instead = if dialect == MySql { "the URL's database" } else { "the login's default schema" };
                notes.warnings.push(format!(
                    "{shown} is not applied, since {dialect} has no search path: a table with no schema before its name \
                     is looked for in {instead}, and not in {}",
                    quoted(&schema)
                ));
            }
            (None, _) => {}
        }
        Ok(())
    }
}

impl Address {
    fn set_search_path(&mut self, path: &str) {
        // A form writes a space as `+`.
        self.set_parameter("options[search_path]", path.replace(", ", ",").replace(",+", ","));
        self.asks_for_public = false;
    }

    /// For a parameter that has the name of one schema, in its own case. A list is taken for a path.
    fn use_schema(&mut self, name: &str) {
        if name == "public" && !self.settings().contains_key("search_path") {
            self.asks_for_public = true;
        } else if name.contains([',', '"']) {
            self.set_search_path(name);
        } else {
            self.set_search_path(&path_entry(name));
        }
    }

    /// Its search path with this one's schemas first.
    pub(super) fn search_path_after(&self, first: &str) -> String {
        let mut path = schemas_in(first);
        let public = Vec::from_iter(self.asks_for_public.then(|| "public".to_owned()));
        let own = self.settings().get("search_path").map_or(public, |own| schemas_in(own));
        let mut seen: HashSet<String> = path.iter().cloned().collect();
        path.extend(own.into_iter().filter(|schema| seen.insert(schema.clone())));
        path.iter().map(|schema| path_entry(schema)).collect::<Vec<_>>().join(",")
    }
}

fn path_entry(schema: &str) -> String {
    let is_plain = schema.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_');
    if is_plain { schema.to_owned() } else { format!("\"{}\"", schema.replace('"', "\"\"")) }
}

/// Go's driver takes a list, and uses the first that the server has.
fn charset(parameter: &Parameter) -> Result<String, String> {
    let names = parameter.unquoted().split(',').map(|name| name.trim().to_lowercase());
    let mut names = names.map(|name| if matches!(&*name, "utf-8" | "") { "utf8mb4".into() } else { name });
    (names.find(|name| is_among(MYSQL_CHARSETS, name))).ok_or_else(|| {
        format!("the parameter {} names no character set for a connection: use utf8mb4", parameter.shown)
    })
}
