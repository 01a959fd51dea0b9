//! Translates URL parameters into the driver's. One that asks for TLS is never dropped.

use std::path::Path;

use super::{Address, WantedRole};
use crate::config::Secret;
use crate::config::node::{Key, Place, fold};
use crate::dialect::Dialect;

pub(in crate::config) fn mentions_tls(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    ["ssl", "tls", "encrypt", "truststore", "keystore", "certificate", "channel_binding", "channelbinding"]
        .iter()
        .any(|word| name.contains(word))
}

pub(super) fn apply(
    address: &mut Address,
    given: Vec<(String, String)>,
    folder: &Path,
    ignored: &mut Vec<String>,
) -> Result<(), String> {
    use Dialect::{MySql, Postgres, SqlServer, Sqlite};
    let (mut tls, mut ports) = (TlsFlags::default(), None);
    let has_several_hosts =
        !address.more_hosts.is_empty() || given.iter().any(|(name, value)| fold(name) == "host" && value.contains(','));
    for (name, value) in given {
        let shown = Key::new(&name, Place::default()).shown();
        let flag = || match &*value.to_ascii_lowercase() {
            "true" | "yes" | "1" => Ok(true),
            "false" | "no" | "0" => Ok(false),
            _ => Err(format!("the parameter {shown} takes true or false")),
        };
        let one_of = |choices: &[(&str, &str)]| {
            let found = choices
                .iter()
                .find(|(spellings, _)| spellings.split(' ').any(|spelling| fold(spelling) == fold(&value)));
            found.map(|(_, ours)| (*ours).to_owned()).ok_or_else(|| {
                let ours: Vec<&str> = choices.iter().map(|(_, ours)| *ours).collect();
                format!("the parameter {shown} takes one of: {}", ours.join(", "))
            })
        };
        let path = || folder.join(&value).to_string_lossy().into_owned();
        let (ours, value) = match (address.dialect, &*fold(&name)) {
            (Sqlite, "mode") if value == "memory" => continue,
            (Sqlite, "mode") => ("mode", one_of(&[("ro", "ro"), ("rw", "rw"), ("rwc", "rwc")])?),
            (Sqlite, "cache") => ("cache", one_of(&[("shared", "shared"), ("private", "private")])?),
            (Sqlite, "immutable") => ("immutable", flag()?.to_string()),
            (Sqlite, "vfs") => ("vfs", value),
            (Sqlite, _) => {
                ignored.push(shown);
                continue;
            }

            (_, "user" | "username") => {
                address.username = Some(value);
                continue;
            }
            (_, "password") => {
                address.password = Some(Secret::new(value));
                continue;
            }
            (_, "host" | "servername") => {
                address.read_host_names(&value)?;
                continue;
            }
            (_, "port" | "portnumber") => {
                ports = Some(value);
                continue;
            }
            (Postgres, "targetsessionattrs" | "targetservertype") if has_several_hosts => {
                address.wanted_role = WantedRole::named(&fold(&value)).ok_or_else(|| {
                    format!("the parameter {shown} takes one of: any, read-write, read-only, primary, standby, prefer-standby")
                })?;
                continue;
            }
            (Postgres, "loadbalancehosts") if has_several_hosts => {
                address.is_balanced = one_of(&[("random true", "random"), ("disable false", "disable")])? == "random";
                continue;
            }
            (Postgres, "hostaddr") | (MySql, "socket") if has_several_hosts => {
                return Err(format!("the parameter {shown} would replace all of the URL's hosts"));
            }
            (_, "dbname" | "database" | "databasename") => {
                address.database = Some(value);
                continue;
            }
            (Postgres | MySql, "ssl" | "usessl" | "requiressl") => {
                tls.wanted = Some(flag()? || tls.wanted == Some(true));
                continue;
            }
            (MySql, "verifyservercertificate" | "trustservercertificate") => {
                tls.verified = Some(flag()? == fold(&name).starts_with("verify"));
                continue;
            }
            (Postgres, "sslfactory") if value.ends_with("NonValidatingFactory") => {
                tls.verified = Some(false);
                continue;
            }

            (Postgres, "sslmode") => ("sslmode", one_of(POSTGRES_MODES)?),
            (MySql, "sslmode") => {
                tls.verified = tls.verified.or(value.eq_ignore_ascii_case("trust").then_some(false));
                ("sslmode", one_of(MYSQL_MODES)?)
            }
            (Postgres, "sslrootcert") if value == "system" => ("ssl-ca", value),
            (Postgres | MySql | SqlServer, "sslrootcert" | "sslca" | "serversslcert" | "servercertificate") => {
                ("ssl-ca", path())
            }
            (Postgres | MySql, "sslcert") => ("ssl-cert", path()),
            (Postgres | MySql, "sslkey") => ("ssl-key", path()),
            (Postgres | MySql, "statementcachecapacity") => ("statement-cache-capacity", value),
            (Postgres | SqlServer, "applicationname") => ("application_name", value),
            (Postgres, "hostaddr") => {
                address.host.get_or_insert_with(|| value.clone());
                ("hostaddr", value)
            }
            (Postgres, "options") => ("options", value),
            // Dropping it would send writes to another schema.
            (Postgres, "currentschema") => ("options[search_path]", value.replace(", ", ",")),
            (Postgres, _) if name.starts_with("options[") => (&*name, value),
            (MySql, "charset") => ("charset", value),
            (MySql, "collation") => ("collation", value),
            (MySql, "socket") => ("socket", value),
            (MySql, "timezone") => ("timezone", value),
            (MySql, "enablecleartextplugin") if flag()? => ("enable-cleartext-plugin", "true".to_owned()),
            (MySql, "enablecleartextplugin") => continue,
            (MySql, "tlssniservername") => ("tls-sni-servername", value),
            (SqlServer, "encrypt") => (
                "encrypt",
                one_of(&[("true yes mandatory", "true"), ("strict", "strict"), ("false no optional", "false")])?,
            ),
            (SqlServer, "trustservercertificate") => ("trust_server_certificate", flag()?.to_string()),
            (SqlServer, "applicationintent") => {
                ("intent", one_of(&[("ReadOnly", "ReadOnly"), ("ReadWrite", "ReadWrite")])?)
            }
            (SqlServer, "instancename") => ("instance", value),
            (SqlServer, "integratedsecurity") if flag()? => {
                return Err("integrated security is not supported: give a login".into());
            }

            _ if mentions_tls(&name) => {
                return Err(format!(
                    "the parameter {shown} is about TLS, and has no counterpart here, so it cannot be ignored: \
                     use `sslmode` (`encrypt` on SQL Server), and `ssl-ca` with a PEM file"
                ));
            }
            _ => {
                ignored.push(shown);
                continue;
            }
        };
        address.parameters.insert(ours.to_owned(), Secret::new(value));
    }
    ports.map_or(Ok(()), |ports| address.read_ports(&ports))?;
    if address.parameters.remove("instance").is_some() && address.port.is_none() {
        return Err("a named instance needs its port in the URL, as in `host\\instance:1434`".into());
    }
    if let Some(mode) = tls.mode(address.dialect) {
        address.parameters.entry("sslmode".to_owned()).or_insert(Secret::new(mode));
    }
    // An authority is checked unless the URL says in so many words to trust any certificate.
    if tls.verified == Some(false) && matches!(address.parameter("sslmode"), None | Some("require" | "required")) {
        address.parameters.remove("ssl-ca");
    }
    let is_encrypted = match address.parameter("sslmode") {
        Some(mode) => !matches!(mode, "disabled" | "preferred"),
        None => address.parameter("ssl-ca").is_some(),
    };
    if address.parameter("enable-cleartext-plugin").is_some() && !is_encrypted {
        return Err("`enable-cleartext-plugin` sends the password as it is, so it needs TLS: \
                    add `ssl-mode=VERIFY_IDENTITY`, or at least `ssl-mode=REQUIRED`"
            .into());
    }
    Ok(())
}

/// Every spelling, and the driver's.
const POSTGRES_MODES: &[(&str, &str)] = &[
    ("disable", "disable"),
    ("allow", "allow"),
    ("prefer", "prefer"),
    ("require", "require"),
    ("verify-ca", "verify-ca"),
    ("verify-full", "verify-full"),
];
const MYSQL_MODES: &[(&str, &str)] = &[
    ("disabled disable", "disabled"),
    ("preferred", "preferred"),
    ("required require trust", "required"),
    ("verify_ca", "verify_ca"),
    ("verify_identity verify-full", "verify_identity"),
];

/// JDBC's older switches, which an `sslmode` overrides.
#[derive(Default)]
struct TlsFlags {
    wanted: Option<bool>,
    verified: Option<bool>,
}

impl TlsFlags {
    /// The mode that each engine's JDBC driver takes the switches to mean.
    fn mode(&self, dialect: Dialect) -> Option<&'static str> {
        Some(match (dialect, self.wanted, self.verified) {
            (Dialect::Postgres, Some(true), Some(false)) => "require",
            (Dialect::Postgres, Some(true), _) => "verify-full",
            (Dialect::MySql, Some(false), _) => "disabled",
            (Dialect::MySql, _, Some(true)) => "verify_ca",
            (Dialect::MySql, Some(true), _) => "required",
            _ => return None,
        })
    }
}
