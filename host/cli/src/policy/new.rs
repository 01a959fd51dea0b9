//! `pointsman policy new`. The templates are the examples in `policies/`.

use std::path::Path;

use anyhow::{Context, Result};

use super::Language;
use crate::output::say;
use crate::usage;

pub(super) const WIT: &str = include_str!("../../templates/policy.wit");

/// Each file's path in the new folder, and its contents.
macro_rules! templates {
    ($($path:literal from $template:literal),* $(,)?) => {
        &[$(($path, include_str!(concat!("../../templates/", $template)))),*]
    };
}

const COMMON: &[(&str, &str)] = templates![
    "wit/policy.wit" from "policy.wit",
    "cases.jsonl" from "cases.jsonl",
    "pointsman.toml" from "pointsman.toml",
];

fn files(language: Language) -> &'static [(&'static str, &'static str)] {
    match language {
        Language::Rust => templates![
            "src/lib.rs" from "rust/lib.rs",
            "Cargo.toml" from "rust/Cargo.toml.in",
            "sdk/Cargo.toml" from "sdk/Cargo.toml.in",
            "sdk/src/lib.rs" from "sdk/lib.rs",
            "sdk/src/fake.rs" from "sdk/fake.rs",
            "sdk/src/glue.rs" from "sdk/glue.rs",
            "sdk/wit/policy.wit" from "policy.wit",
        ],
        Language::Python => templates!["app.py" from "python/app.py", "pointsman.py" from "python/pointsman.py"],
        Language::Js => templates!["policy.js" from "js/policy.js", "pointsman.d.ts" from "js/pointsman.d.ts"],
        Language::Ts => templates!["policy.ts" from "ts/policy.ts", "pointsman.d.ts" from "js/pointsman.d.ts"],
        Language::C => templates!["policy.c" from "c/policy.c", "pointsman.h" from "c/pointsman.h"],
        Language::Go => templates![
            "policy.go" from "go/policy.go",
            "go.mod" from "go/go.mod",
            "pointsman/pointsman.go" from "go/pointsman.go",
            "pointsman/abi.go" from "go/abi.go",
        ],
    }
}

pub(super) fn run(dir: &Path, language: Language) -> Result<()> {
    if dir.is_file() || dir.read_dir().is_ok_and(|mut entries| entries.next().is_some()) {
        return Err(usage(format!("{} is already there, and is not an empty folder", dir.display())));
    }
    let ignored = [(".gitignore", "/policy.wasm\n/build/\n/target/\n/.pointsman/\n__pycache__/\n")];
    for (path, contents) in files(language).iter().chain(COMMON).chain(&ignored) {
        let path = dir.join(path);
        let written = std::fs::create_dir_all(path.with_file_name("")).and_then(|()| std::fs::write(&path, contents));
        written.with_context(|| format!("{} cannot be written", path.display()))?;
    }
    let (source, dir) = (dir.join(files(language)[0].0), dir.display());
    say(format!(
        "The policy is {}, and its cases are in cases.jsonl. Next:\n\n  pointsman policy build {dir}\n  pointsman policy test {dir}",
        source.display()
    ))
}
