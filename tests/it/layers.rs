//! Imports point only downward, as docs/architecture.md draws them.

mod imports;

use std::collections::{BTreeMap, BTreeSet};

use self::imports::{Crate, Module, rust_files};
use crate::support::root;

/// Top first. A module imports only from the rows below its own.
const LAYERS: &[&[&str]] = &[
    &["startup", "internals"],
    &["admin", "adapters"],
    &["router", "request"],
    &["control"],
    &["store"],
    &["handle"],
    &["route"],
    &["source"],
    &["server"],
    &["pool"],
    &["engine", "policy"],
    &["config", "statement", "context"],
    &["clock", "dialect", "error", "files", "key_type", "position", "sync"],
];

/// The engines, the code that reads SQL and URLs, and the WIT's own list of dialects.
const MAY_NAME_A_DIALECT: [&str; 4] = ["engine", "statement", "config", "policy::bindings"];

fn wrong_layers(library: &Crate) -> BTreeSet<String> {
    let row = |module: &Module| LAYERS.iter().position(|row| row.contains(&&*module[0]));
    let mut problems = BTreeSet::new();
    for (from, to) in library.imports().filter(|(from, _)| !from.is_empty()) {
        let name = from.join("::");
        if to.is_empty() {
            problems.insert(format!("{name} imports through the crate's root"));
        } else if from[0] != to[0] && row(from) >= row(&to) {
            problems.insert(format!("{name} imports {}, which is not below it", to[0]));
        }
    }
    let unplaced = library.modules().filter(|module| module.len() == 1 && row(module).is_none());
    problems.extend(unplaced.map(|module| format!("{} is in no layer", module[0])));
    problems
}

/// Modules of one parent that import each other, directly or not. A module counts with all that is inside it.
fn circles(code: &Crate) -> BTreeSet<String> {
    let mut reaches: BTreeMap<String, BTreeSet<String>> = BTreeMap::new();
    for (from, to) in code.imports() {
        if let Some(depth) = from.iter().zip(&to).position(|(ours, theirs)| ours != theirs) {
            reaches.entry(from[..=depth].join("::")).or_default().insert(to[..=depth].join("::"));
        }
    }
    for middle in reaches.keys().cloned().collect::<Vec<_>>() {
        let beyond = reaches[&middle].clone();
        reaches
            .values_mut()
            .filter(|reached| reached.contains(&middle))
            .for_each(|reached| reached.extend(beyond.clone()));
    }
    let circle = |start: &String| {
        let leads_back = |other: &&String| reaches.get(*other).is_some_and(|reached| reached.contains(start));
        reaches[start].iter().filter(leads_back).cloned().collect::<Vec<_>>().join(", ")
    };
    reaches.keys().map(circle).filter(|circle| !circle.is_empty()).collect()
}

fn dialect_tests(library: &Crate) -> BTreeSet<String> {
    let naming = library.naming_a_variant_of("Dialect").map(|module| module.join("::"));
    naming.filter(|name| !MAY_NAME_A_DIALECT.iter().any(|allowed| name.starts_with(allowed))).collect()
}

#[test]
fn imports_point_only_downward() {
    let (library, command_line) = (Crate::read(&root().join("host/src")), Crate::read(&root().join("host/cli/src")));
    assert!(library.imports().count() > 500 && command_line.imports().count() > 30);
    assert_eq!(wrong_layers(&library), BTreeSet::new());
    assert_eq!(circles(&library), BTreeSet::new());
    assert_eq!(circles(&command_line), BTreeSet::new());
}

#[test]
fn generic_code_names_no_dialect() {
    assert_eq!(dialect_tests(&Crate::read(&root().join("host/src"))), BTreeSet::new());
}

#[test]
fn the_architecture_page_draws_these_layers() {
    let page = std::fs::read_to_string(root().join("docs/architecture.md")).unwrap();
    let drawing = page.split("## Layers").nth(1).and_then(|section| section.split("```").nth(1)).unwrap();
    let names =
        drawing.lines().skip(1).filter(|line| !line.starts_with(' ')).filter_map(|line| line.split("  ").next());
    assert_eq!(names.collect::<Vec<_>>(), LAYERS.iter().map(|row| row.join(", ")).collect::<Vec<_>>());
}

#[test]
fn the_architecture_page_uses_real_names() {
    let page = std::fs::read_to_string(root().join("docs/architecture.md")).unwrap();
    let walkthrough = &page[page.find("## One query").unwrap()..page.find("## Choices").unwrap()];
    let code: String = rust_files(&root().join("host/src")).into_iter().map(|(_, text)| text).collect();
    let words = BTreeSet::from_iter(code.split(|c: char| !c.is_alphanumeric() && c != '_'));
    let names =
        Vec::from_iter(walkthrough.split('`').skip(1).step_by(2).filter(|name| !name.contains(['(', ' ', '='])));
    assert!(names.len() > 50);
    for name in names {
        let is_real = match name.split("::").collect::<Vec<_>>()[..] {
            [path] if path.contains(['/', '.']) => {
                path.contains("NAME") || ["", "host/src"].iter().any(|folder| root().join(folder).join(path).exists())
            }
            [owner, function] => words.contains(owner) && code.contains(&format!("fn {function}")),
            _ => words.contains(name),
        };
        assert!(is_real, "{name}");
    }
}

#[test]
fn each_kind_of_wrong_import_is_found() {
    let code = Crate::of([
        ("lib.rs", "pub use self::route::Route;"),
        ("route.rs", "use crate::{pool::Pool, Route}; const N: usize = Dialect::COUNT;"),
        ("pool.rs", "/// [`crate::router::Router`]\n pub(crate) use self::lease::Lease;"),
        ("pool/lease.rs", "fn f() { format!(\"{}\", super::budget::size()); }"),
        ("pool/budget.rs", "use super::{Lease, gate::{self, Gate}}; fn f() -> bool { d == Dialect::Sqlite }"),
        ("pool/gate.rs", "mod tests { use super::*; fn f(_: crate::route::Query) {} }"),
        ("engine.rs", "use crate::policy::Choice; const D: Dialect = Dialect::MySql;"),
        ("policy.rs", ""),
        ("extra.rs", ""),
    ]);
    assert_eq!(
        Vec::from_iter(wrong_layers(&code)),
        [
            "engine imports policy, which is not below it",
            "extra is in no layer",
            "pool::gate::tests imports route, which is not below it",
            "route imports through the crate's root",
        ]
    );
    assert_eq!(Vec::from_iter(circles(&code)), ["pool, route", "pool::budget, pool::lease"]);
    assert_eq!(Vec::from_iter(dialect_tests(&code)), ["pool::budget"]);
}
