//! Translates parameters into the driver's. One that changes where a statement goes, what it means or
//! how safely it travels is followed, refused, or has a warning of its own. Only the rest are ignored.

use std::path::Path;

use super::parameter::Parameter;
use super::session::SessionParameters;
use super::tls::{Tls, mentions_tls};
use super::{Address, Notes, WantedRole};
use crate::config::Secret;
use crate::config::node::fold;
use crate::dialect::Dialect::{MySql, Postgres, SqlServer, Sqlite};

const MAX_PARAMETERS: usize = 256;

pub(super) fn apply(
    address: &mut Address,
    given: &[Parameter],
    folder: &Path,
    notes: &mut Notes,
) -> Result<(), String> {
    if given.len() > MAX_PARAMETERS {
        return Err(format!("the URL has over {MAX_PARAMETERS} parameters"));
    }
    let (mut place, mut tls, mut session) =
        (TargetParameters::new(address, given), Tls::default(), SessionParameters::default());
    for parameter in given {
        let is_taken = match address.dialect {
            Sqlite => for_sqlite(address, parameter, notes)?,
            _ => {
                place.take(address, parameter)?
                    || tls.take(address, parameter, folder)?
                    || session.take(address, parameter, notes)?
                    || for_driver(address, parameter, notes)?
            }
        };
        let shown = if parameter.may_be_secret { "that follows the password" } else { &parameter.shown };
        if !is_taken && address.dialect != Sqlite && mentions_tls(&parameter.name) {
            return Err(format!(
                "the parameter {shown} is about TLS, and has no counterpart here, so it cannot be ignored: \
                 use `sslmode` (`encrypt` on SQL Server), and `ssl-ca` with a PEM file"
            ));
        } else if !is_taken && parameter.may_be_secret {
            notes.ignored.push(format!("one {shown}"));
        } else if !is_taken {
            notes.ignored.push(parameter.shown.clone());
        }
    }
    place.finish(address)?;
    tls.finish(address)?;
    session.finish(address, notes)
}

impl Address {
    pub(super) fn set_parameter(&mut self, name: &str, value: impl Into<String>) {
        self.parameters.insert(name.to_owned(), Secret::new(value));
    }
}

/// The parameters that say where the database is, and who logs in.
struct TargetParameters {
    has_several_hosts: bool,
    ports: Option<String>,
    has_instance: bool,
    /// A parameter that has a Java library find the server.
    needs_library: Option<String>,
}

impl TargetParameters {
    fn new(address: &Address, given: &[Parameter]) -> Self {
        let lists_hosts = |parameter: &Parameter| parameter.folded == "host" && parameter.value.contains(',');
        let has_several_hosts = !address.more_hosts.is_empty() || given.iter().any(lists_hosts);
        Self { has_several_hosts, ports: None, has_instance: false, needs_library: None }
    }

    fn take(&mut self, address: &mut Address, parameter: &Parameter) -> Result<bool, String> {
        let Parameter { shown, value, .. } = parameter;
        let name = match &*parameter.folded {
            "unixsocket" | "unixsock" | "unixsocketpath" | "socketpath" | "localsocket" | "junixsocket.file" => {
                "socket"
            }
            name => name,
        };
        let is_shown = parameter.is_user()
            || ["host", "server", "db", "database", "catalog"].iter().any(|part| name.contains(part));
        match (address.dialect, name) {
            _ if is_shown && parameter.holds_a_password() => {
                return Err(format!(
                    "the parameter {shown} has no value, or no separator between that and the password"
                ));
            }
            _ if parameter.is_user() => address.username = Some(value.clone()),
            _ if parameter.is_password() => address.password = Some(Secret::new(value)),
            (_, "host" | "servername") => address.read_host_names(value)?,
            (SqlServer, "server" | "datasource") => self.has_instance |= address.read_sql_server(value)?.is_some(),
            (_, "port" | "portnumber") => self.ports = Some(value.clone()),
            (_, "dbname" | "database" | "databasename" | "db" | "initialcatalog") | (MySql | SqlServer, "catalog") => {
                address.database = Some(value.clone());
            }
            (Postgres, "targetsessionattrs" | "targetservertype" | "targetsessionattributes")
                if self.has_several_hosts =>
            {
                address.wanted_role = WantedRole::named(&fold(value)).ok_or_else(|| {
                    format!("the parameter {shown} takes one of: any, read-write, read-only, primary, standby, prefer-standby")
                })?;
            }
            (Postgres, "loadbalancehosts") if self.has_several_hosts => {
                let order = parameter.one_of(&[("random true", "random"), ("disable false", "disable")])?;
                address.is_balanced = order == "random";
            }
            (Postgres, "hostaddr") | (Postgres | MySql, "socket") if self.has_several_hosts => {
                return Err(format!("the parameter {shown} would replace all of the URL's hosts"));
            }
            (Postgres, "hostaddr") => {
                address.host.get_or_insert_with(|| value.clone());
                address.set_parameter("hostaddr", value);
            }
            (Postgres | MySql, "socket") if value.is_empty() => {}
            (MySql, "socket") => address.set_parameter("socket", value),
            (Postgres, "socket") if value.starts_with('/') => {
                // libpq names the folder, and other drivers the file in it.
                let (folder, port) =
                    value.split_once("/.s.PGSQL.").map_or((&**value, None), |(at, port)| (at, Some(port)));
                address.read_host_names(folder)?;
                self.ports = port.map(str::to_owned).or(self.ports.take());
            }
            (Postgres, "socket") => return Err(format!("the parameter {shown} takes a path that starts with `/`")),
            // A database cannot be changed there, and its driver ignores the request.
            (Postgres, "catalog") => {}
            (SqlServer, "instancename" | "instance") => self.has_instance = true,
            (_, "cloudsqlinstance" | "alloydbinstancename") => self.needs_library = Some(shown.clone()),
            (Postgres, "service") | (SqlServer, "attachdbfilename" | "odbcconnect" | "dsn") => {
                return Err(format!(
                    "the parameter {shown} is not supported: give the host and the database themselves"
                ));
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn finish(self, address: &mut Address) -> Result<(), String> {
        self.ports.map_or(Ok(()), |ports| address.read_ports(&ports))?;
        if self.has_instance && address.port.is_none() {
            return Err("a named instance needs its port in the URL, as in `host\\instance:1434`".into());
        }
        let has_socket = address.parameter("socket").or(address.host.as_deref()).is_some_and(|at| at.starts_with('/'));
        match self.needs_library.filter(|_| !has_socket) {
            Some(shown) => Err(format!(
                "the parameter {shown} needs Java's connector, and without it the URL leads elsewhere: \
                 give the address of the instance or of its proxy instead"
            )),
            None => Ok(()),
        }
    }
}

fn for_driver(address: &mut Address, parameter: &Parameter, notes: &mut Notes) -> Result<bool, String> {
    let Parameter { shown, value, .. } = parameter;
    match (address.dialect, &*parameter.folded) {
        (Postgres | MySql, "statementcachecapacity") => address.set_parameter("statement-cache-capacity", value),
        (Postgres | SqlServer, "applicationname") => address.set_parameter("application_name", value),
        (SqlServer, "applicationintent") => {
            address.set_parameter("intent", parameter.one_of(&[("ReadOnly", "ReadOnly"), ("ReadWrite", "ReadWrite")])?);
        }
        (SqlServer, "integratedsecurity" | "trustedconnection")
            if value.eq_ignore_ascii_case("sspi") || parameter.flag()? =>
        {
            return Err("integrated security is not supported: give a login".into());
        }
        (SqlServer, "authentication") if fold(value).starts_with("activedirectory") => {
            return Err("Microsoft Entra logins are not supported: give a SQL Server login".into());
        }
        (Postgres, "passfile") => {
            notes.warnings.push(format!("the parameter {shown} is not read: name that file in PGPASSFILE"));
        }
        (
            _,
            "connectionlimit" | "poolmaxconns" | "maxpoolsize" | "maximumpoolsize" | "maxsize" | "poolsize" | "pool",
        ) => {
            let Some(max) = value.trim().parse().ok().filter(|&max| max > 0) else { return Ok(false) };
            address.pool_max = Some(max);
        }
        _ => return Ok(false),
    }
    Ok(true)
}

fn for_sqlite(address: &mut Address, parameter: &Parameter, notes: &mut Notes) -> Result<bool, String> {
    let modes = [("ro readonly", "ro"), ("rw readwrite", "rw"), ("rwc readwritecreate", "rwc")];
    match &*parameter.folded {
        "mode" => address.set_parameter("mode", parameter.one_of(&modes)?),
        "cache" => address.set_parameter("cache", parameter.one_of(&[("shared", "shared"), ("private", "private")])?),
        "immutable" => address.set_parameter("immutable", parameter.flag()?.to_string()),
        "vfs" => address.set_parameter("vfs", &parameter.value),
        // sqlx turns them on.
        "foreignkeys" | "fk" if parameter.flag() == Ok(true) || parameter.value.eq_ignore_ascii_case("on") => {}
        "foreignkeys" | "fk" | "pragma" | "queryonly" | "readonly" | "openmode" | "casesensitivelike"
        | "recursivetriggers" => notes.not_applied(parameter, "put the pragma in `on_connect`, or use `mode=ro`"),
        _ => return Ok(false),
    }
    Ok(true)
}
