//! Picks the URLs of the service's own databases out of all the properties.

use super::Reader;
use crate::config::property_tree::{Property, shown};

/// From the root, which it leaves out.
pub(super) type Path<'p> = Vec<&'p Property>;

pub(super) fn is_about_data(path: &[&Property]) -> bool {
    path.iter().any(|part| part.folded.contains("datasource") || part.folded.starts_with("jdbc"))
}

pub(super) fn is_in_spring_datasource(path: &[&Property]) -> bool {
    matches!(path, [spring, datasource, ..] if spring.folded == "spring" && datasource.folded == "datasource")
}

fn lacks_url(datasource: &Property) -> bool {
    ["url", "jdbcurl"].iter().all(|name| datasource.child(name).is_none())
}

/// The paths of the URLs that are the service's own. Whatever else looks like one is noted.
pub(super) fn usable_urls<'p>(reader: &mut Reader<'p>) -> Vec<Path<'p>> {
    let (mut jdbc, mut reactive, mut others) = (Vec::new(), Vec::new(), Vec::new());
    reader.root.walk(&mut |path| {
        let (own, above) = (path[path.len() - 1], &path[..path.len() - 1]);
        if own.value.is_none() {
            return path[0].folded != "pointsman";
        }
        let is_under = |names: &[&str]| above.iter().any(|part| names.contains(&&*part.folded));
        let is_url = matches!(&*own.folded, "url" | "jdbcurl");
        let expanded = own.text().filter(|_| is_url).and_then(|text| reader.variables.expand(text).ok());
        let [written, expanded] =
            [own.text(), expanded.as_deref()].map(|text| text.unwrap_or_default().trim().to_ascii_lowercase());
        let has = |scheme: &str| written.contains(scheme) || (expanded.starts_with(scheme) && is_under(&["spring"]));
        let is_empty = written.is_empty();
        let mut pass_over = |cause: &'static str| others.push((shown(path), own.place(), cause));
        match &*own.folded {
            _ if is_under(&["flyway", "liquibase"]) && is_url => pass_over("is only for migrations"),
            _ if is_url && is_empty && is_about_data(above) => pass_over("is empty"),
            _ if is_url && is_empty => {}
            _ if is_url && (is_under(&["r2dbc"]) || has("r2dbc:") || has("r2dbcs:")) => reactive.push(path.to_vec()),
            _ if is_url && (has("jdbc:") || (is_about_data(above) && !written.starts_with("http"))) => {
                jdbc.push(path.to_vec())
            }
            "jndiname" => pass_over("names a datasource that only the application server has"),
            _ if written.starts_with("jdbc:") => {
                pass_over("is a JDBC URL, and its key does not end in `url` or `jdbc-url`")
            }
            "url" | "uri" | "host" if is_under(&["mongodb", "redis", "neo4j", "elasticsearch"]) => {
                pass_over("is for another kind of database")
            }
            "driverclassname" if above.last().is_some_and(|around| lacks_url(around)) => {
                pass_over("has no `url` beside it")
            }
            _ => {}
        }
        true
    });
    for (key, place, cause) in others {
        reader.remarks.pass_over(format!("{key} at {} {cause}", reader.line(place)));
    }
    if jdbc.is_empty() {
        return reactive;
    }
    if let Some(first) = reactive.first() {
        reader
            .remarks
            .pass_over_with_warning(format!("{} is not read, since the file has JDBC URLs too", shown(first)));
    }
    // Some library's own database, such as a scheduler's.
    if jdbc.iter().any(|path| is_in_spring_datasource(path)) {
        reader.ignored.extend(jdbc.extract_if(.., |path| !is_about_data(path)).map(|path| shown(&path)));
    }
    jdbc
}
