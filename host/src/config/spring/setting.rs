//! What each of a datasource's properties means here.

use std::borrow::Cow;
use std::collections::HashMap;

use super::naming::{names_a_reader, states_a_default};
use super::{Reader, flag, word};
use crate::config::address::mentions_tls;
use crate::config::node::{Key, Kind, Node, Precedence, Problem, fold, is_among};
use crate::config::property_tree::Property;

/// Settings that choose Java classes, name the datasource, or are read elsewhere. They need no warning.
const SILENT: &str = "driver driverclass driverclassname type key name names poolname primary strict enabled enable \
    disabled disable default isdefault isprimary datasourceclassname";
/// Those under which a pool keeps properties for its driver.
const FOR_DRIVER: &str =
    "datasourceproperties connectionproperties connectproperties dbproperties xaproperties properties";
/// The driver's properties that decide where a statement goes, or what it means.
const OF_DRIVER: &str = "applicationIntent applicationName connectionCollation connectionTimeZone currentSchema database \
    databaseName gssEncMode initSql options password portNumber readOnly schema searchPath serverName serverTimezone \
    sessionVariables targetServerType timezone useAffectedRows user";

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Meaning {
    /// A key of ours.
    Ours(&'static str),
    /// A parameter of the URL.
    Parameter(&'static str, Precedence),
    /// It is known to matter, and needs this advice.
    NotApplied(&'static str),
    /// It marks the datasource as one that only reads.
    ReadOnly,
}

#[derive(Clone)]
pub(super) struct Setting<'p> {
    pub(super) meaning: Meaning,
    pub(super) property: &'p Property,
    pub(super) value: Option<Cow<'p, Node>>,
    pub(super) rank: Rank,
}

/// Of two settings with one meaning, that of the higher rank holds.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Rank {
    /// Under a pool that `type` has ruled out, or with no value.
    Unused,
    BesideUrl,
    /// Spring gives a pool its own properties after the general ones.
    InSomePool,
    InChosenPool,
}

impl Setting<'_> {
    /// Whether `spring.datasource` shares it even with datasources that stand elsewhere.
    pub(super) fn can_travel(&self) -> bool {
        matches!(self.meaning, Meaning::Ours(_))
    }
}

/// Pool libraries keep their settings one level down, under these names.
pub(super) fn is_pool(folded: &str) -> bool {
    is_among("hikari druid tomcat dbcp dbcp2 c3p0 configuration pool", folded)
}

/// The settings under `level`, less those in the parts of it that are apart.
pub(super) fn under<'p>(
    level: &'p Property,
    is_apart: &dyn Fn(&Property) -> bool,
    reader: &mut Reader<'p>,
) -> Result<Vec<Setting<'p>>, Problem> {
    let class =
        ["type", "datasourceclassname"].iter().find_map(|name| level.child(name)?.text()).map(str::to_lowercase);
    let chosen = class
        .as_ref()
        .and_then(|class| ["hikari", "druid", "tomcat", "dbcp", "c3p0"].into_iter().find(|pool| class.contains(pool)));
    let mut settings = Settings { found: Vec::new(), is_apart, reader };
    for child in level.children.iter().filter(|child| !is_apart(child)) {
        // ShardingSphere 5.0 has what its datasources share under `common`.
        if child.children.is_empty() || !(is_pool(&child.folded) || child.folded == "common") {
            settings.read(child, level, Rank::BesideUrl)?;
            continue;
        }
        let rank = match (&*child.folded, chosen) {
            ("configuration" | "pool" | "common", _) => Rank::InSomePool,
            (pool, _) if pool.starts_with(chosen.unwrap_or("hikari")) => Rank::InChosenPool,
            (_, Some(_)) => Rank::Unused,
            (_, None) => Rank::InSomePool,
        };
        child.children.iter().filter(|own| !is_apart(own)).try_for_each(|own| settings.read(own, child, rank))?;
    }
    Ok(settings.found)
}

/// Those of a level's settings that apply to each datasource below it, with the best of each meaning.
pub(super) fn shareable<'p>(settings: Vec<Setting<'p>>, reader: &mut Reader) -> Vec<Setting<'p>> {
    let (mut best, mut indexes) = (Vec::<Setting>::new(), HashMap::new());
    for setting in settings {
        let is_shareable = match &setting.meaning {
            Meaning::Ours(name) => matches!(*name, "username" | "password" | "on_connect") || name.starts_with("pool."),
            Meaning::Parameter(name, _) => !is_among("user password servername portnumber", &fold(name)),
            Meaning::NotApplied(_) => true,
            Meaning::ReadOnly => false,
        };
        if !is_shareable {
            reader.ignored.insert(setting.property.key.shown());
            continue;
        }
        let index = *indexes.entry(setting.meaning.clone()).or_insert(best.len());
        match best.get_mut(index) {
            Some(known) if known.rank <= setting.rank => *known = setting,
            Some(_) => {}
            None => best.push(setting),
        }
    }
    best
}

struct Settings<'r, 'p> {
    found: Vec<Setting<'p>>,
    is_apart: &'r dyn Fn(&Property) -> bool,
    reader: &'r mut Reader<'p>,
}

impl<'p> Settings<'_, 'p> {
    fn read(&mut self, property: &'p Property, parent: &Property, rank: Rank) -> Result<(), Problem> {
        if is_among(FOR_DRIVER, &property.folded) {
            return self.read_for_driver(property, rank);
        }
        let Some(meaning) = self.meaning(property, parent, rank)? else { return self.ignore(property) };
        let value = property.value.as_ref();
        let is_empty = property.children.is_empty() && value.is_none_or(|value| matches!(value.kind, Kind::Null));
        let is_blank_url = meaning == Meaning::Ours("url") && property.text().is_some_and(|url| url.trim().is_empty());
        let rank = if is_empty || is_blank_url { Rank::Unused } else { rank };
        self.found.push(Setting { meaning, property, value: value.map(Cow::Borrowed), rank });
        Ok(())
    }

    fn meaning(&self, property: &Property, parent: &Property, rank: Rank) -> Result<Option<Meaning>, Problem> {
        let (text, variables) = (property.text().map(str::trim), self.reader.variables);
        let parameter = |name, precedence| text.map(|_| Meaning::Parameter(name, precedence));
        Ok(match (&*property.folded, ours(&property.folded)) {
            // Java's pools can be told to have no limit, and ours keep their default.
            (_, Some(name)) if name.starts_with("pool.") && text == Some("-1") => None,
            (_, Some("pool.acquire_timeout")) if text == Some("0") => None,
            (_, Some(name)) => Some(Meaning::Ours(name)),
            ("jndiname", _) => {
                Some(Meaning::NotApplied("the URL is used, and Spring would ask the application server"))
            }
            ("schema", _) if rank == Rank::BesideUrl && word(property, variables).is_err() => {
                Some(Meaning::NotApplied("it names a variable that is not set"))
            }
            // Beside the URL, it is most often Spring's script that creates the tables.
            ("schema", _) if rank == Rank::BesideUrl && is_script(word(property, variables)?) => None,
            ("schema" | "defaultschema" | "currentschema" | "schemaname", _) => parameter("schema", Precedence::Above),
            ("catalog" | "defaultcatalog", _) => parameter("catalog", Precedence::Above),
            ("database" | "databasename" | "dbname", _) => parameter("database", Precedence::Below),
            ("name", _) if parent.folded == "r2dbc" => parameter("database", Precedence::Below),
            ("readonly" | "defaultreadonly" | "isreadonly" | "slave" | "isslave" | "replica" | "isreplica", _) => {
                (flag(property, variables)? == Some(true)).then_some(Meaning::ReadOnly)
            }
            ("role" | "type" | "mode", _) if text.is_some_and(|text| names_a_reader(text) && !text.contains('.')) => {
                Some(Meaning::ReadOnly)
            }
            (
                "transactionisolation" | "defaulttransactionisolation" | "isolationlevel" | "defaultisolationlevel",
                _,
            ) => Some(Meaning::NotApplied("set the session's isolation level in `on-connect`")),
            _ => None,
        })
    }

    /// They are a map, or a text such as `a=1;b=2`.
    fn read_for_driver(&mut self, holder: &'p Property, rank: Rank) -> Result<(), Problem> {
        let pairs = holder.text().into_iter().flat_map(|text| text.split(';')).filter_map(|pair| pair.split_once('='));
        let in_text =
            pairs.map(|(name, value)| (name.trim(), holder, Some(Cow::Owned(Node::string(value, holder.place())))));
        let in_map = holder.children.iter().map(|own| (&*own.key.text, own, own.value.as_ref().map(Cow::Borrowed)));
        refuse_tls(holder, self.is_apart)?;
        for (name, property, value) in in_text.chain(in_map) {
            let name = name.trim_matches(['[', ']']);
            let known = OF_DRIVER.split_whitespace().find(|known| fold(known) == fold(name));
            if fold(name) == "url" && !std::ptr::eq(property, holder) {
                self.found.push(Setting { meaning: Meaning::Ours("url"), property, value, rank });
            } else if let Some(name) = known.filter(|_| value.as_ref().is_some_and(|value| value.text().is_some())) {
                let meaning = Meaning::Parameter(name, Precedence::OfDriver);
                self.found.push(Setting { meaning, property, value, rank });
            } else if std::ptr::eq(property, holder) {
                // What looks like a name there may be part of a password.
                self.reader.ignored.insert(holder.key.shown());
            } else {
                self.reader.ignored.insert(Key::new(name, property.key.place).shown());
            }
        }
        Ok(())
    }

    /// Notes a setting for the warning.
    fn ignore(&mut self, property: &Property) -> Result<(), Problem> {
        let has_values = refuse_tls(property, self.is_apart)?;
        let is_read_elsewhere = matches!(&*property.folded, "jpa" | "hibernate") || states_a_default(property);
        if has_values && !is_among(SILENT, &property.folded) && !is_read_elsewhere {
            self.reader.ignored.insert(property.key.shown());
        }
        Ok(())
    }
}

fn is_script(value: Option<String>) -> bool {
    value.is_none_or(|value| value.contains(['.', ':', '/']))
}

/// A setting that asks for TLS cannot be ignored. True if there is any value at or below `property`.
fn refuse_tls(property: &Property, is_apart: &dyn Fn(&Property) -> bool) -> Result<bool, Problem> {
    let holds_tls = property.folded.ends_with("properties") && property.text().is_some_and(mentions_tls);
    let is_on = property.value.is_some() && property.text() != Some("false");
    if holds_tls || (mentions_tls(&property.key.text) && is_on) {
        let message = format!("{} is about TLS, and is only read in the URL: move it there", property.key.shown());
        return Err(property.key.place.problem(message));
    }
    let mut below = property.children.iter().filter(|child| !is_apart(child));
    below.try_fold(property.value.is_some(), |any, child| Ok(refuse_tls(child, is_apart)? || any))
}

/// Our name for a setting.
fn ours(folded: &str) -> Option<&'static str> {
    Some(match folded {
        "url" | "jdbcurl" => "url",
        "username" | "user" | "uid" | "jdbcuser" | "jdbcusername" | "dbuser" | "dbusername" => "username",
        "password" | "pass" | "passwd" | "pwd" | "jdbcpassword" | "jdbcpass" | "dbpassword" | "dbpass" => "password",
        "passwordfile" => "password_file",
        "replicaof" => "replica_of",
        "tenant" => "tenant",
        "lazy" => "lazy",
        "driverlog" => "driver_log",
        "weight" => "weight",
        "maxlag" => "max_lag",
        "assumelag" => "assume_lag",
        "followprimary" => "follow_primary",
        "pooler" => "pooler",
        "timeout" => "timeout",
        "labels" => "labels",
        "onconnect" | "connectioninitsql" | "connectioninitsqls" | "initsql" | "initconnectionsqls" => "on_connect",
        "max" | "maxsize" | "maximumpoolsize" | "maxpoolsize" | "maxactive" | "maxtotal" => "pool.max",
        "min" | "minimumidle" | "minidle" | "minpoolsize" => "pool.min",
        "acquiretimeout" | "connectiontimeout" | "maxwait" | "maxacquiretime" => "pool.acquire_timeout",
        "idletimeout" | "minevictableidletimemillis" => "pool.idle_timeout",
        "maxlifetime" => "pool.max_lifetime",
        "alwaysping" | "testonborrow" => "pool.always_ping",
        "reset" => "pool.reset",
        _ => return None,
    })
}
