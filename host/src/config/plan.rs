//! A table of sources that has been checked as a whole, with its URLs and passwords read.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use super::url_notes::UrlNotes;
use super::{Catalog, Config, Source, Spec, check_key, within};
use crate::dialect::Dialect;
use crate::error::{ConfigError, quoted, suggestion};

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
            return Err(ConfigError::invalid(no_source(config)));
        }
        let mut notes = UrlNotes::default();
        let mut specs = BTreeMap::new();
        for (key, source) in config.sources.iter().filter(|(_, source)| source.within.is_none()) {
            let spec = (check_key(key).map_err(str::to_owned))
                .and_then(|()| {
                    Spec::new(
                        place(key, source, &config.sources)?,
                        &config.folder,
                        notes.next(format!("source {}", quoted(key))),
                    )
                })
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
        plan.add_sources_within(config)?;
        let default = match &config.default {
            Some(key) => plan.primary("`default`", key).map(|_| Some(key.clone())),
            None => implied_default(&config.sources),
        };
        plan.default = default.map_err(ConfigError::invalid)?;
        plan.check_references(config).map_err(ConfigError::invalid)?;
        super::map::check_maps(&config.maps, &config.sources)?;
        plan.pass_on_to_replicas();
        plan.share_hosts();
        plan.warnings.extend(config.catalog.as_ref().and_then(Catalog::warning));
        if let Some(catalog) = &config.catalog {
            catalog.note_template(notes.next("the catalog".into()));
        }
        plan.warnings.extend(notes.into_warnings());
        Ok(plan)
    }

    fn add_sources_within(&mut self, config: &Config) -> Result<(), ConfigError> {
        let (mut specs, mut tenants) = (Vec::new(), within::Tenants::default());
        for (key, source) in &config.sources {
            let Some(parent) = &source.within else { continue };
            let mut spec = || {
                check_key(key)?;
                if parent == key {
                    return Err("`within` names the source itself".to_owned());
                }
                let parent = self.parent(parent, config)?;
                let spec = Spec::within(source.clone(), parent)?;
                check_tenant(key, source)?;
                tenants.add(key, source).map(|()| spec)
            };
            let at_source = |cause| ConfigError::invalid(cause).at(format_args!("source {}", quoted(key)));
            let spec = spec().map_err(|cause| config.places.of_source(key, source, at_source(cause)))?;
            specs.push((key.clone(), Arc::new(spec)));
        }
        if let Some(catalog) = &config.catalog
            && let Some(parent) = &catalog.prototype.within
        {
            let check = self.parent(parent, config).and_then(|parent| catalog.check_within(parent));
            check.map_err(|cause| config.places.of_catalog(catalog, ConfigError::invalid(cause).at("the catalog")))?;
        }
        self.specs.extend(specs);
        Ok(())
    }

    /// The source that a `within` names, which must be fit to be shared.
    fn parent(&self, key: &str, config: &Config) -> Result<&Spec, String> {
        if config.sources.get(key).is_some_and(|source| source.within.is_some()) {
            return Err(within::nested(key));
        }
        let parent = self.primary("`within`", key)?;
        let replicas = self.specs.iter().filter(|(_, spec)| spec.source.replica_of.as_deref() == Some(key));
        within::check_parent(key, parent, replicas.map(|(key, spec)| (&**key, &**spec))).map(|()| parent)
    }

    /// The same as [`primary`](Self::primary), for one that must have connections of its own.
    fn primary_with_url(&self, setting: &str, key: &str) -> Result<&Spec, String> {
        match self.primary(setting, key)? {
            spec if spec.source.within.is_none() => Ok(spec),
            _ => Err(format!("{setting} names {}, which is `within` another source: name that one", quoted(key))),
        }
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
                if !replica.source.is_from_sqlx() {
                    replica.add_hosts_of(&primary.address);
                }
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
                self.primary_with_url("the catalog's `source`", source)?;
            }
        }
        if let Some(key) = &config.fleet
            && self.primary_with_url("`fleet`", key)?.address.dialect != Dialect::Postgres
        {
            return Err(format!("`fleet` names {}, which is not a PostgreSQL source", quoted(key)));
        }
        Ok(())
    }
}

fn no_source(config: &Config) -> String {
    const SHOWN: usize = 10;
    let found = &config.passed_over;
    if found.is_empty() {
        return "there is no source: add one, such as [sources.main] with a `url`".into();
    }
    let more = (found.len() > SHOWN).then(|| format!("and {} more", found.len() - SHOWN));
    let causes: Vec<String> = found.iter().take(SHOWN).cloned().chain(more).collect();
    format!("there is no source that can be used: {}", causes.join("; "))
}

/// The only primary with a URL, or the only such that belongs to no tenant. Nothing if all belong to tenants.
pub(crate) fn implied_default(sources: &BTreeMap<String, Source>) -> Result<Option<String>, String> {
    let is_candidate = |source: &Source| source.replica_of.is_none() && source.within.is_none();
    let primaries: Vec<_> = sources.iter().filter(|(_, source)| is_candidate(source)).collect();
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

fn check_tenant(key: &str, primary: &Source) -> Result<(), String> {
    match &primary.tenant {
        Some(tenant) if tenant != key => Err(format!(
            "a tenant's primary has the tenant's name as its key, and this one's tenant is {}",
            quoted(tenant)
        )),
        _ => Ok(()),
    }
}

/// Checks a source's place among the others, and gives a replica its primary's tenant.
fn place(key: &str, source: &Source, all: &BTreeMap<String, Source>) -> Result<Source, String> {
    let Some(primary_key) = &source.replica_of else {
        return check_tenant(key, source).map(|()| source.clone());
    };
    let name = quoted(primary_key);
    let Some(primary) = all.get(primary_key) else {
        let others = all.keys().map(String::as_str).filter(|other| *other != key);
        return Err(format!("`replica_of` names {name}, which is not a source{}", suggestion(primary_key, others)));
    };
    if primary.replica_of.is_some() {
        return Err(format!("`replica_of` names {name}, which is itself a replica: name the primary"));
    }
    if primary.within.is_some() {
        return Err(format!(
            "`replica_of` names {name}, which is `within` another source, and has that one's replicas"
        ));
    }
    if source.tenant.is_some() && source.tenant != primary.tenant {
        return Err(format!("its `tenant` differs from that of its primary {name}"));
    }
    Ok(Source { tenant: primary.tenant.clone(), ..source.clone() })
}
