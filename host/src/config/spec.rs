//! One source, with its URL and password read.

use std::path::Path;
use std::sync::Arc;

use super::login::{Login, PasswordFiles};
use super::source::Password;
use super::{Address, Host, Notes, PoolSettings, Secret, Source, WantedRole};
use crate::dialect::Dialect;

/// A pool sets aside a few words for each connection that it may open.
const MAX_POOL_SIZE: u32 = 100_000;

/// A source with its address worked out.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Spec {
    pub(crate) source: Source,
    pub(crate) address: Address,
    /// Whether its `on_connect` is its primary's.
    pub(crate) inherits_on_connect: bool,
    /// Under `follow_primary`, where else it may connect: a primary to its replicas' hosts, and a
    /// replica to its primary's.
    pub(crate) other_hosts: Vec<Host>,
}

impl Spec {
    pub(crate) fn new(source: Source, folder: &Path, notes: &mut Notes) -> Result<Self, String> {
        Self::sharing(source, folder, notes, None)
    }

    /// The same for a source that may share what is known of a password file with others.
    pub(crate) fn sharing(
        source: Source,
        folder: &Path,
        notes: &mut Notes,
        files: Option<&PasswordFiles>,
    ) -> Result<Self, String> {
        source.pool.check()?;
        source.check_role()?;
        if let Some(key) = source.tenancy.first_key() {
            return Err(format!("`{key}` goes with `within`, and not with a `url`"));
        }
        if let Some(adopted) = &source.adopted {
            if source.password.is_some() || source.username.is_some() || !source.setup_statements().is_empty() {
                return Err("an adopted pool keeps its own login and `after_connect`: set them on the pool".into());
            }
            let address = adopted.address.clone();
            return Ok(Self { address, source, inherits_on_connect: false, other_hosts: Vec::new() });
        }
        let mut address = match &source.address {
            Some(given) => Address::clone(given),
            None => Address::parse(source.url.expose(), folder, notes)?,
        };
        if source.username.is_some() {
            address.username.clone_from(&source.username);
        }
        match &source.password {
            Some(Password::Text(password)) => address.password = Some(password.clone()),
            Some(Password::Variable(name)) => {
                let unset = |_| format!("the environment variable {name} is not set");
                address.password = Some(Secret::new(std::env::var(name).map_err(unset)?));
            }
            Some(Password::File(path)) => {
                let path = folder.join(path);
                address.use_login(files.map_or_else(|| Login::from_file(&path), |files| files.login(&path))?);
            }
            Some(Password::Provider(provider)) => address.use_login(Login::from_provider(Arc::clone(provider))),
            None => {}
        }
        if source.follow_primary && !matches!(address.dialect, Dialect::Postgres | Dialect::MySql) {
            return Err("`follow_primary` is for PostgreSQL, MariaDB and MySQL".into());
        } else if source.follow_primary && address.wanted_role == WantedRole::ReadOnly {
            return Err("it has `follow_primary`, and its URL asks for a standby".into());
        }
        Ok(Self { source, address, inherits_on_connect: false, other_hosts: Vec::new() })
    }

    /// Gives a replica whatever decides which rows its primary shows, unless it has its own.
    pub(crate) fn inherit(&mut self, primary: &Self) {
        if self.source.on_connect.is_none() && !primary.source.setup_statements().is_empty() {
            self.source.on_connect.clone_from(&primary.source.on_connect);
            self.inherits_on_connect = true;
        }
        self.source.timeout = self.source.timeout.or(primary.source.timeout);
        self.address.inherit_schema(&primary.address);
    }

    /// Lets it connect to the hosts of `other` too.
    pub(crate) fn add_hosts_of(&mut self, other: &Address) {
        for host in other.hosts() {
            if !self.other_hosts.contains(&host) && !self.address.hosts().contains(&host) {
                self.other_hosts.push(host);
            }
        }
    }

    /// Whether both name the same database at the same hosts.
    pub(crate) fn leads_like(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.address, &other.address);
        (ours.dialect, &ours.database, ours.hosts()) == (theirs.dialect, &theirs.database, theirs.hosts())
            && ours.parameter("options") == theirs.parameter("options")
            && self.source.adopted == other.source.adopted
    }

    pub(crate) fn is_replica(&self) -> bool {
        self.source.replica_of.is_some()
    }

    /// Whether nothing has changed between two readings of the configuration, not even in a password file.
    pub(crate) fn was_read_like(&self, other: &Self) -> bool {
        let password = |spec: &Self| spec.address.login.as_ref().and_then(|login| login.first.clone());
        self == other && password(self) == password(other)
    }

    /// Whether a later look-up has found the same. A resolver makes a new `credentials` function each
    /// time, so that is no difference: the new one is taken over.
    pub(crate) fn confirm(&self, found: &Self) -> bool {
        let (Some(Password::Provider(_)), Some(Password::Provider(theirs)), Some(login)) =
            (&self.source.password, &found.source.password, &self.address.login)
        else {
            return self == found;
        };
        let mut alike = found.clone();
        (alike.source.password, alike.address.login) = (self.source.password.clone(), self.address.login.clone());
        if alike == *self {
            login.replace_provider(Arc::clone(theirs));
        }
        alike == *self
    }

    /// Whether a pool that was opened for `self` can serve `other`.
    pub(crate) fn connects_like(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.source, &other.source);
        (&self.address, &self.other_hosts) == (&other.address, &other.other_hosts)
            && (ours.follow_primary, ours.pooler) == (theirs.follow_primary, theirs.pooler)
            && (self.is_replica(), ours.driver_log) == (other.is_replica(), theirs.driver_log)
            && (&ours.on_connect, &ours.pool, &ours.adopted) == (&theirs.on_connect, &theirs.pool, &theirs.adopted)
    }
}

impl Source {
    fn check_role(&self) -> Result<(), &'static str> {
        match self.replica_of {
            Some(_) if self.follow_primary => Err("`follow_primary` belongs on the group's primary"),
            None if self.assume_lag.is_some() => Err("`assume_lag` is for a replica, and it has no `replica_of`"),
            _ if self.adopted.is_some() && self.follow_primary => Err("an adopted pool cannot follow a primary"),
            _ if self.address.is_some() && self.follow_primary => {
                Err("`follow_primary` needs a URL, and not connect options")
            }
            _ => Ok(()),
        }
    }
}

impl PoolSettings {
    pub(super) fn check(&self) -> Result<(), String> {
        if !(1..=MAX_POOL_SIZE).contains(&self.max) {
            Err(format!("the pool's `max` must be from 1 to {MAX_POOL_SIZE}"))
        } else if self.min > self.max {
            Err(format!("the pool's `min` ({}) is above its `max` ({})", self.min, self.max))
        } else if self.acquire_timeout.is_zero() {
            Err("the pool's `acquire_timeout` must be above zero".into())
        } else {
            Ok(())
        }
    }
}
