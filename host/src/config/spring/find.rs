//! Finds the datasources, and gives each the settings that stand under it and around it.

use std::collections::{HashMap, HashSet};
use std::ptr;

use super::datasource::Datasource;
use super::setting::{self, Setting, is_pool};
use super::urls::{Path, is_about_data, is_in_spring_datasource, usable_urls};
use super::{Reader, flag, sharding_sphere};
use crate::config::node::{Key, Place, Problem};
use crate::config::property_tree::{Property, shown};

pub(super) fn datasources<'p>(reader: &mut Reader<'p>) -> Result<Vec<Datasource<'p>>, Problem> {
    let urls = usable_urls(reader);
    let (mut found, mut owners) = (Vec::new(), HashSet::new());
    for mut path in urls {
        let place = path.pop().map_or(Place::START, Property::place);
        path.pop_if(|holder| holder.folded == "datasourceproperties");
        path.pop_if(|pool| is_pool(&pool.folded));
        let own = path.last().copied().unwrap_or(reader.root);
        if owners.insert(ptr::from_ref(own)) {
            found.push(Datasource::new(key_of(&path, place), own, path));
        }
    }
    let surroundings = Surroundings::of(&found, &owners, reader)?;
    let mut live = Vec::new();
    for mut datasource in found {
        if let Some(cause) = surroundings.why_off(&datasource, reader)? {
            let line = reader.line(datasource.key.place);
            reader
                .remarks
                .pass_over_with_warning(format!("the datasource {} at {line} {cause}", datasource.key.shown()));
            continue;
        }
        for setting in setting::under(datasource.own, &|below| owners.contains(&ptr::from_ref(below)), reader)? {
            datasource.take(setting);
        }
        surroundings.share_with(&mut datasource, reader)?;
        live.push(datasource);
    }
    Ok(live)
}

/// What stands beside several datasources, or above them.
struct Surroundings<'p> {
    /// By the property that they are under, the settings that apply to each datasource below it.
    shared: HashMap<*const Property, Vec<Setting<'p>>>,
    /// The names that ShardingSphere lists, by the property that its datasources are under.
    listed: HashMap<*const Property, Option<HashSet<String>>>,
}

impl<'p> Surroundings<'p> {
    fn of(
        found: &[Datasource<'p>],
        owners: &HashSet<*const Property>,
        reader: &mut Reader<'p>,
    ) -> Result<Self, Problem> {
        let (mut levels, mut listed) = (HashMap::new(), HashMap::new());
        for Datasource { path, .. } in found {
            let above = (1..path.len()).filter(|&depth| is_about_data(&path[..depth])).map(|depth| path[depth - 1]);
            levels.extend(above.map(|level| (ptr::from_ref(level), level)));
            if let [.., around, _] = path[..]
                && !listed.contains_key(&ptr::from_ref(around))
            {
                listed.insert(ptr::from_ref(around), sharding_sphere::listed_names(path, reader)?);
            }
        }
        levels.extend(reader.root.at("spring.datasource").map(|level| (ptr::from_ref(level), level)));
        // A datasource keeps all that is under it to itself.
        let mut unowned = Vec::new();
        reader.root.walk(&mut |path| {
            let own = ptr::from_ref(path[path.len() - 1]);
            unowned.extend(levels.get(&own).filter(|_| !owners.contains(&own)));
            !owners.contains(&own) && !owners.contains(&ptr::from_ref(reader.root))
        });
        let is_apart =
            |below: &Property| owners.contains(&ptr::from_ref(below)) || levels.contains_key(&ptr::from_ref(below));
        let mut shared = HashMap::new();
        for level in unowned {
            let settings = setting::under(level, &is_apart, reader)?;
            shared.insert(ptr::from_ref(level), setting::shareable(settings, reader));
        }
        Ok(Self { shared, listed })
    }

    /// Why Spring would not open it.
    fn why_off(&self, datasource: &Datasource, reader: &Reader) -> Result<Option<String>, Problem> {
        for (depth, level) in datasource.path.iter().enumerate() {
            for (name, when_off) in [("enabled", false), ("enable", false), ("disabled", true), ("disable", true)] {
                if let Some(switch) = level.child(name)
                    && flag(switch, reader.variables)? == Some(when_off)
                {
                    let switch = shown(&[&datasource.path[..=depth], &[switch]].concat());
                    return Ok(Some(format!("is left out, since {switch} is {when_off}")));
                }
            }
        }
        let around = datasource.path.iter().rev().nth(1).and_then(|around| self.listed.get(&ptr::from_ref(*around)));
        let is_unlisted = around.and_then(Option::as_ref).is_some_and(|names| !names.contains(&datasource.own.folded));
        Ok(is_unlisted.then(|| "is left out, since ShardingSphere's `names` does not have it".into()))
    }

    fn share_with(&self, datasource: &mut Datasource<'p>, reader: &Reader<'p>) -> Result<(), Problem> {
        let has_login = datasource.has_login();
        let above: Path = datasource.path.iter().rev().skip(1).copied().collect();
        // A password is not sent to a server that stands elsewhere in the file.
        let elsewhere = reader.root.at("spring.datasource").filter(|_| !is_in_spring_datasource(&datasource.path));
        for (level, has_login) in
            above.into_iter().map(|level| (level, has_login)).chain(elsewhere.map(|level| (level, true)))
        {
            let is_near = elsewhere.is_none_or(|other| !ptr::eq(other, level));
            let shared = self.shared.get(&ptr::from_ref(level)).into_iter().flatten();
            for setting in shared.filter(|setting| is_near || setting.can_travel()) {
                let size = setting.property.size();
                reader.variables.spend(size).map_err(|cause| setting.property.place().problem(cause))?;
                datasource.inherit(setting, has_login);
            }
        }
        Ok(())
    }
}

/// The key of the datasource at `path`, unless it has a `key` setting.
fn key_of(path: &[&Property], place: Place) -> Key {
    let named =
        path.iter().rposition(|part| !matches!(&*part.folded, "spring" | "datasource" | "datasources" | "r2dbc"));
    let Some(index) = named else { return Key::new("default", place) };
    let name = path[index].key.text.trim_matches(['[', ']']);
    match index.checked_sub(1) {
        Some(list) if path[index].key.is_index() => Key::new(&format!("{}{name}", path[list].key.text), place),
        _ => Key::new(name, place),
    }
}
