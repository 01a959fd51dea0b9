//! Hibernate's default schema and catalog, which it writes before the name of each entity's table.

use std::borrow::Cow;
use std::collections::HashSet;
use std::ptr;

use super::Reader;
use super::datasource::Datasource;
use super::setting::{Meaning, Rank, Setting};
use crate::config::node::Precedence;
use crate::config::property_tree::shown;

/// Where it can stand, from a datasource or from anything above one.
const PLACES: [&str; 6] = [
    "jpa.properties.hibernate",
    "jpa.hibernate",
    "jpa-properties.hibernate",
    "properties.hibernate",
    "hibernate",
    "jpa.hibernate.properties.hibernate",
];
const SETTINGS: [(&str, &str, Precedence); 2] =
    [("defaultschema", "schema", Precedence::FirstSchema), ("defaultcatalog", "catalog", Precedence::Above)];

/// Gives each datasource the nearest of each.
pub(super) fn apply<'p>(datasources: &mut [Datasource<'p>], reader: &mut Reader<'p>) {
    let mut used = HashSet::new();
    for datasource in datasources.iter_mut() {
        let everywhere = reader.root.child("spring").into_iter().chain([reader.root]);
        let levels: Vec<_> = datasource.path.iter().rev().copied().chain(everywhere).collect();
        for (name, parameter, precedence) in SETTINGS {
            let found = levels.iter().flat_map(|level| PLACES.iter().filter_map(|place| level.at(place)?.child(name)));
            let mut found = found.inspect(|property| _ = used.insert(ptr::from_ref(*property)));
            if let Some(property) = found.find(|property| property.text().is_some()) {
                let (meaning, value) = (Meaning::Parameter(parameter, precedence), property.value.as_ref());
                datasource.take(Setting {
                    meaning,
                    property,
                    value: value.map(Cow::Borrowed),
                    rank: Rank::InChosenPool,
                });
            }
        }
    }
    reader.root.walk(&mut |path| {
        if let [.., hibernate, own] = path
            && hibernate.folded.ends_with("hibernate")
            && SETTINGS.iter().any(|(name, ..)| own.folded == *name)
            && own.text().is_some()
            && !used.contains(&ptr::from_ref(*own))
        {
            reader.remarks.warn(format!(
                "{} is not applied, since it is not clear to which datasource it belongs: put it in that one's URL, \
                 as `currentSchema`",
                shown(path)
            ));
        }
        true
    });
}
