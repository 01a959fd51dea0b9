//! Builds JavaScript and TypeScript with jco, on QuickJS.
//!
//! The policy is bundled behind `js/entry.js`, and its imports of the host lead to `js/sdk.js`.

use std::path::Path;

use anyhow::Result;

use super::tools::{OUTPUT, execute, missing, tool};
use crate::policy::new::WIT;

const INSTALL: &str = "npm install --global @bytecodealliance/jco@1.42 @bytecodealliance/componentize-js@0.23 @bytecodealliance/preview2-shim@0.17";

const GLUE: [(&str, &str); 4] = [
    ("entry.js", include_str!("js/entry.js")),
    ("globals.js", include_str!("js/globals.js")),
    ("sdk.js", include_str!("js/sdk.js")),
    ("bundle.mjs", include_str!("js/bundle.mjs")),
];

/// `source` is the name of the policy's file.
pub(super) fn build(dir: &Path, source: &str) -> Result<()> {
    let local = std::path::absolute(dir.join("node_modules/.bin/jco"))?;
    let jco = tool(dir, &[&local.to_string_lossy()]).or_else(|| tool(dir, &["jco"]));
    let mut jco = jco.ok_or_else(|| missing("jco", INSTALL))?;
    jco.args(["componentize", "-n", "policy", "-o", OUTPUT]);
    if source.ends_with(".js") && has_first_wit(dir) {
        eprintln!(
            "note: this folder has the first release's WIT, so it is built on StarlingMonkey: see docs/upgrading.md"
        );
        return execute(jco.args([source, "--wit", "wit", "--disable", "http", "fetch-event"]));
    }
    for (name, contents) in GLUE {
        std::fs::write(dir.join("build").join(name), contents)?;
    }
    // jco adds to the WIT for each of Node's APIs that it finds, so it gets a copy.
    let _ = std::fs::remove_dir_all(dir.join("build/wit"));
    std::fs::create_dir(dir.join("build/wit"))?;
    std::fs::write(dir.join("build/wit/policy.wit"), WIT)?;
    jco.args(["build/entry.js", "--wit", "build/wit", "--bundle", "--bundle-config", "build/bundle.mjs"])
        .env("POINTSMAN_POLICY", source);
    execute(jco.args(["--backend", "qjs", "--backend-qjs-disable-async"]))
}

/// A policy of that time may use web APIs that QuickJS does not have.
fn has_first_wit(dir: &Path) -> bool {
    std::fs::read_to_string(dir.join("wit/policy.wit")).is_ok_and(|wit| !wit.contains("names-table"))
}
