//! The variables that replace properties, as `SPRING_DATASOURCE_URL` does.

use std::collections::HashMap;

use crate::config::Remarks;
use crate::config::files::Files;
use crate::config::node::{Key, Node, Place, fold, split_path};
use crate::config::property_tree::{Property, shown};

/// These count even where the file does not have them.
const ADDED: &str = "datasource.url datasource.username datasource.password r2dbc.url r2dbc.username r2dbc.password \
    datasource.hikari.jdbc-url datasource.hikari.username datasource.hikari.password datasource.hikari.schema \
    jpa.properties.hibernate.default_schema";
const UNREAD: [&str; 4] =
    ["SPRING_APPLICATION_JSON", "SPRING_CONFIG_IMPORT", "SPRING_CONFIG_LOCATION", "SPRING_CONFIG_ADDITIONAL_LOCATION"];

/// A document of them. Each value names its variable, so that what is stored of the file is the same on every host.
pub(super) fn overrides(root: &Property, files: &Files, remarks: &mut Remarks) -> Node {
    let names = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
    let is_for_us = |name: &String| {
        ["DATASOURCE_", "R2DBC_", "SHARDINGSPHERE_", "SPRING_JPA_"].iter().any(|part| name.contains(part))
    };
    let mut variables: HashMap<String, String> = names.filter(is_for_us).map(|name| (fold(&name), name)).collect();
    let mut leaves: Vec<(Vec<Key>, Node)> = Vec::new();
    let naming = |variable: &str, place| Node::string(format!("${{{variable}}}"), place);
    root.walk(&mut |path| {
        let own = path[path.len() - 1];
        let name = || path.iter().map(|part| fold(&part.folded)).collect::<String>();
        if let Some(variable) = own.value.as_ref().and_then(|_| variables.remove(&name())) {
            if own.folded.ends_with("url") && !own.text().is_some_and(|text| text.contains(&variable)) {
                let (key, line) = (shown(path), files.line(own.place()));
                remarks.warn(format!("{variable} is set, and replaces {key} at {line}, as it does for Spring"));
            }
            leaves.push((path.iter().map(|part| part.key.clone()).collect(), naming(&variable, own.place())));
        }
        !variables.is_empty() && !own.key.is_index()
    });
    if let Some(place) = root.child("spring").map(|spring| spring.key.place) {
        for path in ADDED.split_whitespace().map(|path| format!("spring.{path}")) {
            let variable = variables.remove(&fold(&path.replace('.', "")));
            if let Some(variable) = variable.as_ref().filter(|_| path.ends_with("url")) {
                remarks.warn(format!(
                    "{variable} is set, and gives the URL of the source \"default\", as it does for Spring"
                ));
            }
            leaves.extend(variable.map(|variable| (split_path(&path, place), naming(&variable, place))));
        }
        for name in UNREAD.into_iter().filter(|name| std::env::var_os(name).is_some()) {
            remarks.pass_over_with_warning(format!(
                "{name} is set and is not read, so any datasource that it gives is missed"
            ));
        }
    }
    Node::nest(&leaves, Place::START)
}
