//! Each driver's parameters about TLS. One that asks for more safety than the connection would have is an error.

use std::path::Path;

use super::Address;
use super::parameter::Parameter;
use crate::config::Secret;
use crate::config::node::is_among;
use crate::dialect::Dialect::{self, MySql, Postgres, SqlServer};

/// Every spelling, and the driver's.
const POSTGRES_MODES: &[(&str, &str)] = &[
    ("disable", "disable"),
    ("allow", "allow"),
    ("prefer", "prefer"),
    ("require no-verify", "require"),
    ("verify-ca", "verify-ca"),
    ("verify-full", "verify-full"),
];
const MYSQL_MODES: &[(&str, &str)] = &[
    ("disabled disable none", "disabled"),
    ("preferred prefer", "preferred"),
    ("required require trust skip-verify", "required"),
    ("verify_ca", "verify_ca"),
    ("verify_identity verify-full", "verify_identity"),
];

pub(in crate::config) fn mentions_tls(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    ["ssl", "tls", "encrypt", "truststore", "keystore", "certificate", "channel_binding", "channelbinding"]
        .iter()
        .any(|word| name.contains(word))
}

/// The switches that mean a mode only when taken together.
#[derive(Default)]
pub(super) struct Tls {
    /// JDBC's older ones, which an `sslmode` overrides.
    wanted: Option<bool>,
    verified: Option<bool>,
    /// Asked for in so many words, and so it holds over any mode.
    checks_name: bool,
    /// Prisma's `sslcert` is the authority's certificate.
    is_prisma: bool,
}

impl Tls {
    pub(super) fn take(&mut self, address: &mut Address, parameter: &Parameter, folder: &Path) -> Result<bool, String> {
        let (Parameter { shown, value, .. }, dialect) = (parameter, address.dialect);
        let path = || folder.join(value).to_string_lossy().into_owned();
        let demand = || parameter.one_of(&[("disable", "disable"), ("prefer", "prefer"), ("require", "require")]);
        match (dialect, &*parameter.folded) {
            (MySql, "ssl") if value.replace(' ', "") == r#"{"rejectUnauthorized":true}"# => self.checks_name = true,
            (MySql, "ssl") if value.replace(' ', "") == r#"{"rejectUnauthorized":false}"# => self.wanted = Some(true),
            (MySql, "tls" | "sslverifyidentity") if parameter.flag() == Ok(true) => self.checks_name = true,
            (MySql, "sslverifyidentity") => drop(parameter.flag()?),
            (Postgres | MySql, "ssl" | "usessl" | "requiressl" | "tls") if parameter.flag().is_ok() => {
                self.wanted = Some(parameter.flag()? || self.wanted == Some(true));
            }
            (Postgres | MySql, "usessl" | "requiressl") => drop(parameter.flag()?),
            (Postgres | MySql, "sslmode" | "ssl" | "tls") => {
                let mode = parameter.one_of(if dialect == Postgres { POSTGRES_MODES } else { MYSQL_MODES })?;
                let trusts_any = is_among("trust no-verify skip-verify", value);
                self.verified = self.verified.or(trusts_any.then_some(false));
                address.set_parameter("sslmode", mode);
            }
            (Postgres | MySql, "sslaccept") => {
                let choices = [("strict", "strict"), ("accept_invalid_certs", "accept_invalid_certs")];
                (self.is_prisma, self.checks_name) = (true, parameter.one_of(&choices)? == "strict");
                (self.wanted, self.verified) = (Some(true), Some(self.checks_name));
            }
            (MySql, "verifyservercertificate" | "sslverifycert") => self.verified = Some(parameter.flag()?),
            (Postgres | MySql, "trustservercertificate") => self.verified = Some(!parameter.flag()?),
            (Postgres, "sslfactory") if value.ends_with("NonValidatingFactory") => self.verified = Some(false),
            // It trusts the system's authorities, as every connection here does.
            (Postgres, "sslfactory") if value.ends_with("DefaultJavaSSLFactory") => {}
            (Postgres, "sslrootcert") if value == "system" => address.set_parameter("ssl-ca", value),
            (_, "sslrootcert" | "sslca" | "serversslcert" | "servercertificate" | "rootcertificate") => {
                address.set_parameter("ssl-ca", path());
            }
            (Postgres | MySql, "sslcert") => address.set_parameter("ssl-cert", path()),
            (Postgres | MySql, "sslkey") => address.set_parameter("ssl-key", path()),
            (MySql, "tlssniservername") => address.set_parameter("tls-sni-servername", value),
            (MySql, "enablecleartextplugin") if parameter.flag()? => {
                address.set_parameter("enable-cleartext-plugin", "true")
            }
            (MySql, "enablecleartextplugin") => {}
            // No older version is ever spoken here.
            (_, "enabledtlsprotocols" | "tlsversions" | "sslminprotocolversion") if value.contains("1.2") => {}
            (Postgres, "sslcompression") => {}
            (SqlServer, "columnencryptionsetting") if value.eq_ignore_ascii_case("disabled") => {}
            (Postgres, "sslnegotiation") if value == "postgres" => {}
            (Postgres, "channelbinding") if demand()? == "require" => {
                return Err("`channel_binding=require` cannot be honoured, since sqlx has no channel binding. \
                    Write `sslmode=verify-full&channel_binding=prefer` in place of it and of any other `sslmode`: \
                    checking the server's certificate and name keeps out the same impostors"
                    .into());
            }
            (Postgres, "gssencmode" | "gssencryptionmode") if value.eq_ignore_ascii_case("require") => {
                return Err("`gssencmode=require` cannot be honoured, since sqlx has no GSSAPI. \
                    To encrypt with TLS instead, write `sslmode=verify-full` in its place"
                    .into());
            }
            (Postgres, "channelbinding" | "gssencmode" | "gssencryptionmode") => {}
            (Postgres, "requireauth" | "requirepeer") => {
                return Err(format!(
                    "the parameter {shown} cannot be honoured. To know that you have reached your own server, \
                     write `sslmode=verify-full` in its place"
                ));
            }
            (SqlServer, "encrypt" | "ssl") => {
                let levels = [
                    ("true yes mandatory require", "true"),
                    ("strict", "strict"),
                    ("false no optional disable", "false"),
                ];
                address.set_parameter("encrypt", parameter.one_of(&levels)?);
            }
            (SqlServer, "trustservercertificate") => {
                address.set_parameter("trust_server_certificate", parameter.flag()?.to_string());
            }
            // With a wildcard, the host's own name is checked, which such a certificate covers.
            (SqlServer, "hostnameincertificate") if value.is_empty() || value.contains('*') => {}
            (SqlServer, "hostnameincertificate") => address.set_parameter("name_in_certificate", value),
            _ => return Ok(false),
        }
        Ok(true)
    }

    pub(super) fn finish(self, address: &mut Address) -> Result<(), String> {
        if self.is_prisma
            && address.parameter("ssl-key").is_none()
            && let Some(authority) = address.parameters.remove("ssl-cert")
        {
            address.parameters.insert("ssl-ca".into(), authority);
        }
        if self.checks_name && matches!(address.parameter("sslmode"), Some("disable" | "disabled")) {
            return Err("its `sslmode` turns TLS off, and another parameter asks for a checked certificate".into());
        } else if self.checks_name {
            address
                .set_parameter("sslmode", if address.dialect == Postgres { "verify-full" } else { "verify_identity" });
        } else if let Some(mode) = self.mode(address.dialect) {
            address.parameters.entry("sslmode".to_owned()).or_insert(Secret::new(mode));
        }
        // An authority is checked unless the URL says in so many words to trust any certificate.
        if self.verified == Some(false) && matches!(address.parameter("sslmode"), None | Some("require" | "required")) {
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

    /// The mode that each engine's JDBC driver takes the switches to mean.
    fn mode(&self, dialect: Dialect) -> Option<&'static str> {
        Some(match (dialect, self.wanted, self.verified) {
            (Postgres, Some(true), Some(false)) => "require",
            (Postgres, Some(true), _) => "verify-full",
            (MySql, Some(false), _) => "disabled",
            (MySql, _, Some(true)) => "verify_ca",
            (MySql, Some(true), _) => "required",
            _ => return None,
        })
    }
}
