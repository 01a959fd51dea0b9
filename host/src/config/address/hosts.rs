//! The hosts of a URL, and which of several is wanted.

use std::fmt;

use super::Address;
use super::parameter::Parameter;
use super::url::{decode, parse_port};
use crate::dialect::Dialect;

/// A longer list is a mistake, and each host may be tried at once.
const MAX_HOSTS: usize = 32;

/// One place to connect to. It can lead to any number of servers.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Host {
    pub(crate) name: Option<String>,
    pub(crate) port: Option<u16>,
}

/// Which server to take from a URL with several hosts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum WantedRole {
    #[default]
    Any,
    Writable,
    PreferWritable,
    ReadOnly,
    PreferReadOnly,
}

impl WantedRole {
    /// From libpq's `target_session_attrs` or JDBC's `targetServerType`, folded.
    pub(super) fn named(folded: &str) -> Option<Self> {
        Some(match folded {
            "any" => Self::Any,
            "readwrite" | "primary" | "master" => Self::Writable,
            "preferprimary" => Self::PreferWritable,
            "readonly" | "standby" | "secondary" | "slave" => Self::ReadOnly,
            "preferstandby" | "prefersecondary" | "preferslave" => Self::PreferReadOnly,
            _ => return None,
        })
    }

    pub(crate) fn allows(self, is_writable: bool) -> bool {
        self != if is_writable { Self::ReadOnly } else { Self::Writable }
    }

    pub(crate) fn prefers(self, is_writable: bool) -> bool {
        self.allows(is_writable) && self != if is_writable { Self::PreferReadOnly } else { Self::PreferWritable }
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name.as_deref().unwrap_or("localhost") {
            name if name.contains(':') => write!(f, "[{name}]")?,
            name => f.write_str(name)?,
        }
        self.port.map_or(Ok(()), |port| write!(f, ":{port}"))
    }
}

impl Address {
    /// In the URL's order. There is at least one.
    pub(crate) fn hosts(&self) -> Vec<Host> {
        let first = Host { name: self.host.clone(), port: self.port };
        std::iter::once(first).chain(self.more_hosts.iter().cloned()).collect()
    }

    /// The same database and login, at this host alone.
    pub(crate) fn at(&self, host: &Host) -> Self {
        let mut address = Self { host: host.name.clone(), port: host.port, more_hosts: Vec::new(), ..self.clone() };
        if !self.hosts().contains(host) {
            // These say where its own host is.
            address.parameters.retain(|name, _| !matches!(&**name, "hostaddr" | "socket" | "tls-sni-servername"));
        }
        address
    }

    /// `db1:5432,db2`.
    pub(super) fn read_hosts(&mut self, text: &str) -> Result<(), String> {
        self.set_hosts(text.split(',').map(|host| host_and_port(host.trim_start())).collect::<Result<_, _>>()?)
    }

    /// ADO.NET's `tcp:db1\instance,1433`. It gives the instance, if there is one.
    pub(super) fn read_sql_server(&mut self, text: &str) -> Result<Option<Parameter>, String> {
        let text = text
            .split_at_checked(4)
            .filter(|(start, _)| start.eq_ignore_ascii_case("tcp:"))
            .map_or(text, |(_, rest)| rest);
        let (place, port) = text.split_once(',').map_or((text, None), |(place, port)| (place, Some(port.trim())));
        let (name, instance) = place.split_once('\\').map_or((place, None), |(name, instance)| (name, Some(instance)));
        self.read_hosts(if matches!(name, "." | "(local)") { "localhost" } else { name.trim() })?;
        port.map_or(Ok(()), |port| self.read_ports(port))?;
        Ok(instance.map(|instance| Parameter::new("instanceName", instance)))
    }

    /// libpq's `host=db1,db2`.
    pub(super) fn read_host_names(&mut self, text: &str) -> Result<(), String> {
        let ports: Vec<_> = self.hosts().into_iter().map(|host| host.port).collect();
        let host = |(index, name): (usize, &str)| Host {
            name: Some(name.to_owned()),
            port: *ports.get(index).unwrap_or(&ports[0]),
        };
        self.set_hosts(text.split(',').enumerate().map(host).collect())
    }

    /// libpq's `port=5432,5433`: one for each host, or one for all.
    pub(super) fn read_ports(&mut self, text: &str) -> Result<(), String> {
        let (ports, mut hosts) = (text.split(',').map(parse_port).collect::<Result<Vec<_>, _>>()?, self.hosts());
        if ports.len() != 1 && ports.len() != hosts.len() {
            return Err(format!("the URL has {} ports for {} hosts", ports.len(), hosts.len()));
        }
        hosts.iter_mut().zip(ports.into_iter().cycle()).for_each(|(host, port)| host.port = Some(port));
        self.set_hosts(hosts)
    }

    fn set_hosts(&mut self, mut hosts: Vec<Host>) -> Result<(), String> {
        if hosts.len() > 1 && self.dialect == Dialect::SqlServer {
            return Err("a SQL Server URL names one host: use the availability group's listener".into());
        } else if hosts.len() > MAX_HOSTS {
            return Err(format!("the URL names over {MAX_HOSTS} hosts"));
        } else if hosts.len() > 1 && hosts.iter().any(|host| host.name.as_ref().is_none_or(String::is_empty)) {
            return Err("the URL's list of hosts has an empty entry".into());
        }
        Host { name: self.host, port: self.port } = hosts.remove(0);
        self.more_hosts = hosts;
        Ok(())
    }
}

fn host_and_port(text: &str) -> Result<Host, String> {
    let (name, port) = match text.strip_prefix('[') {
        Some(ipv6) => ipv6.split_once(']').ok_or("a `[` in the host is not closed")?,
        None => text.split_at(text.find(':').unwrap_or(text.len())),
    };
    let name = decode(name)?;
    let is_socket = name.starts_with('/');
    if !is_socket && !name.chars().all(|c| c.is_alphanumeric() || "-_.:".contains(c)) {
        return Err("the URL's host is not a name or an address".into());
    }
    let port = (!port.is_empty()).then(|| parse_port(port.strip_prefix(':').unwrap_or(port))).transpose()?;
    Ok(Host { name: Some(name).filter(|name| !name.is_empty()), port })
}
