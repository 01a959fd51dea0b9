//! A table of sources that has been checked as a whole, with its URLs and passwords read.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::source::Password;
use super::{Address, Catalog, Config, Host, PoolSettings, Secret, Source, WantedRole, text};
use crate::dialect::Dialect;
use crate::error::{ConfigError, quoted, suggestion};

const MAX_KEY_BYTES: usize = 255;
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
    /// Names of URL parameters that mean nothing here are added to `ignored`.
    pub(crate) fn new(source: Source, folder: &Path, ignored: &mut Vec<String>) -> Result<Self, String> {
        source.pool.check()?;
        source.check_role()?;
        if let Some(adopted) = &source.adopted {
            if source.password.is_some() || source.username.is_some() || !source.setup_statements().is_empty() {
                return Err("an adopted pool keeps its own login and `after_connect`: set them on the pool".into());
            }
            let address = adopted.address.clone();
            return Ok(Self { address, source, inherits_on_connect: false, other_hosts: Vec::new() });
        }
        let mut address = Address::parse(source.url.expose(), folder, ignored)?;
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
                let file =
                    text::read_file(&path).map_err(|cause| format!("password_file {}: {cause}", path.display()))?;
                address.password = Some(Secret::new(file.text.trim_end_matches(['\r', '\n'])));
            }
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
    fn inherit(&mut self, primary: &Self) {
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

pub(crate) fn check_key(key: &str) -> Result<(), &'static str> {
    if key.is_empty() || key.len() > MAX_KEY_BYTES || key.contains(char::is_control) {
        return Err("a key has 1 to 255 bytes, and no control characters");
    }
    Ok(())
}

#[derive(Debug)]
pub(crate) struct Plan {
    /// Absent when every primary belongs to a tenant.
    pub(crate) default: Option<String>,
    pub(crate) specs: BTreeMap<String, Arc<Spec>>,
    pub(crate) catalog: Option<Catalog>,
    pub(crate) folder: PathBuf,
    pub(crate) warnings: Vec<String>,
}

impl Plan {
    pub(crate) fn new(config: &Config) -> Result<Self, ConfigError> {
        if config.sources.is_empty() && config.catalog.is_none() {
            let causes: String = config.warnings.iter().take(3).map(|warning| format!("; {warning}")).collect();
            let message = format!("there is no source: add one, such as [sources.main] with a `url`{causes}");
            return Err(ConfigError::invalid(message));
        }
        let mut ignored = Vec::new();
        let mut specs = BTreeMap::new();
        for (key, source) in &config.sources {
            let spec = (check_key(key).map_err(str::to_owned))
                .and_then(|()| Spec::new(place(key, source, &config.sources)?, &config.folder, &mut ignored))
                .map_err(|cause| ConfigError::invalid(cause).at(format_args!("source {}", quoted(key))))?;
            specs.insert(key.clone(), Arc::new(spec));
        }
        let mut plan = Self {
            default: None,
            specs,
            catalog: config.catalog.clone(),
            folder: config.folder.clone(),
            warnings: config.warnings.clone(),
        };
        let default = match &config.default {
            Some(key) => plan.primary("`default`", key).map(|_| Some(key.clone())),
            None => implied_default(&config.sources),
        };
        plan.default = default.map_err(ConfigError::invalid)?;
        plan.check_references(config).map_err(ConfigError::invalid)?;
        plan.pass_on_to_replicas();
        plan.share_hosts();
        plan.warnings.extend(config.catalog.as_ref().and_then(Catalog::warning));
        if !ignored.is_empty() {
            ignored.sort_unstable();
            ignored.dedup();
            plan.warnings
                .push(format!("these URL parameters have no meaning here, and are ignored: {}", ignored.join(", ")));
        }
        Ok(plan)
    }

    /// The source that `setting` names, which must be a primary.
    fn primary(&self, setting: &str, key: &str) -> Result<&Spec, String> {
        match self.specs.get(key) {
            Some(spec) if spec.is_replica() => Err(format!("{setting} names {}, which is a replica", quoted(key))),
            Some(spec) => Ok(spec),
            None => {
                let nearest = suggestion(key, self.specs.keys().map(String::as_str));
                Err(format!("{setting} names {}, which is not a source{nearest}", quoted(key)))
            }
        }
    }

    fn pass_on_to_replicas(&mut self) {
        let replicas = self.specs.iter().filter_map(|(key, spec)| {
            Some((key.clone(), Spec::clone(spec), Arc::clone(self.specs.get(spec.source.replica_of.as_ref()?)?)))
        });
        for (key, mut replica, primary) in replicas.collect::<Vec<_>>() {
            replica.inherit(&primary);
            if replica.source.adopted.is_none() {
                self.specs.insert(key, Arc::new(replica));
            } else if replica != *self.specs[&key] {
                self.warnings.push(format!(
                    "source {} is an adopted pool, and cannot take its primary's `on_connect` or schema: set them on the pool",
                    quoted(&key)
                ));
            }
        }
    }

    /// Under `follow_primary`, a primary and a replica can change places.
    fn share_hosts(&mut self) {
        for (key, replica) in self.specs.clone().into_iter().filter(|(_, spec)| spec.source.adopted.is_none()) {
            let primary = replica.source.replica_of.as_ref().and_then(|primary| self.specs.get_mut(primary));
            if let Some(primary) = primary.filter(|primary| primary.source.follow_primary) {
                let mut replica = Spec::clone(&replica);
                Arc::make_mut(primary).add_hosts_of(&replica.address);
                replica.add_hosts_of(&primary.address);
                self.specs.insert(key, Arc::new(replica));
            }
        }
    }

    fn check_references(&self, config: &Config) -> Result<(), String> {
        for (key, spec) in &self.specs {
            if let Some(primary) = spec.source.replica_of.as_ref().and_then(|primary| self.specs.get(primary))
                && primary.address.dialect != spec.address.dialect
            {
                let (ours, theirs) = (spec.address.dialect, primary.address.dialect);
                return Err(format!(
                    "source {}: it is {ours}, and cannot be a replica of a {theirs} source",
                    quoted(key)
                ));
            }
        }
        if let Some(catalog) = &self.catalog {
            catalog.check().map_err(|cause| format!("the catalog: {cause}"))?;
            if let Some((source, _)) = &catalog.query {
                self.primary("the catalog's `source`", source)?;
            }
        }
        if let Some(key) = &config.fleet
            && self.primary("`fleet`", key)?.address.dialect != Dialect::Postgres
        {
            return Err(format!("`fleet` names {}, which is not a PostgreSQL source", quoted(key)));
        }
        Ok(())
    }
}

/// The only primary, or the only one that belongs to no tenant. Nothing if all belong to tenants.
pub(crate) fn implied_default(sources: &BTreeMap<String, Source>) -> Result<Option<String>, String> {
    let primaries: Vec<_> = sources.iter().filter(|(_, source)| source.replica_of.is_none()).collect();
    let unowned: Vec<_> = primaries.iter().filter(|(_, source)| source.tenant.is_none()).collect();
    match (&primaries[..], &unowned[..]) {
        ([(key, _)], _) | (_, [(key, _)]) => Ok(Some((*key).clone())),
        (_, []) => Ok(None),
        (_, [(first, _), (second, _), ..]) => Err(format!(
            "there are several primaries, such as {} and {}: say which is the `default`",
            quoted(first),
            quoted(second)
        )),
    }
}

/// Checks a source's place among the others, and gives a replica its primary's tenant.
fn place(key: &str, source: &Source, all: &BTreeMap<String, Source>) -> Result<Source, String> {
    let Some(primary_key) = &source.replica_of else {
        return match &source.tenant {
            Some(tenant) if tenant != key => Err(format!(
                "a tenant's primary has the tenant's name as its key, and this one's tenant is {}",
                quoted(tenant)
            )),
            _ => Ok(source.clone()),
        };
    };
    let name = quoted(primary_key);
    let Some(primary) = all.get(primary_key) else {
        let others = all.keys().map(String::as_str).filter(|other| *other != key);
        return Err(format!("`replica_of` names {name}, which is not a source{}", suggestion(primary_key, others)));
    };
    if primary.replica_of.is_some() {
        return Err(format!("`replica_of` names {name}, which is itself a replica: name the primary"));
    }
    if source.tenant.is_some() && source.tenant != primary.tenant {
        return Err(format!("its `tenant` differs from that of its primary {name}"));
    }
    Ok(Source { tenant: primary.tenant.clone(), ..source.clone() })
}
