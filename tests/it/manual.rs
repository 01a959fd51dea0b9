//! The manual's samples are real, and its links lead somewhere. Samples in Rust are doctests, and `tutorial.rs` runs
//! all of the tutorial's.

use std::path::PathBuf;

use crate::support::*;

/// Each page's path and text.
fn pages() -> impl Iterator<Item = (PathBuf, String)> {
    let docs = root().join("docs").read_dir().unwrap().map(|entry| entry.unwrap().path());
    docs.filter(|path| path.extension().is_some_and(|extension| extension == "md"))
        .chain([root().join("README.md")])
        .map(|path| (path.clone(), std::fs::read_to_string(path).unwrap()))
}

/// The text outside code blocks.
fn prose(page: &str) -> String {
    page.split("```").step_by(2).collect()
}

/// The anchors of a page's headings, as GitHub makes them.
fn anchors(page: &str) -> Vec<String> {
    let mut anchors = Vec::new();
    for line in prose(page).lines().filter(|line| line.starts_with('#')) {
        let mut name = line.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        name.retain(|c| c.is_alphanumeric() || matches!(c, '-' | '_'));
        let mut names = std::iter::once(name.clone()).chain((1..).map(|repeat| format!("{name}-{repeat}")));
        anchors.push(names.find(|name| !anchors.contains(name)).unwrap());
    }
    anchors
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let sample = "# A `b()`, c_d\n```sh\n# a comment\n```\n## Limits\n### Limits";
    assert_eq!(anchors(sample), ["a-b-c_d", "limits", "limits-1"]);
    let mut broken = Vec::new();
    for (page, text) in pages() {
        for link in prose(&text).split("](").skip(1).map(|rest| rest.split(')').next().unwrap()) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let has_anchor = || anchors(&std::fs::read_to_string(&target).unwrap()).iter().any(|name| name == anchor);
            if !target.exists() || !(anchor.is_empty() || has_anchor()) {
                broken.push(format!("{} links to {link}", page.strip_prefix(root()).unwrap().display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn every_sample_is_accepted_or_is_part_of_a_tested_file() {
    let folder = TempDir::new().unwrap();
    let unindented = |text: &str| text.lines().map(str::trim).collect::<Vec<_>>().join("\n");
    let example =
        |file: &str| unindented(&std::fs::read_to_string(root().join("policies/examples").join(file)).unwrap());
    let mut checked = 0;
    let tutorial = std::fs::read_to_string(root().join("docs/tutorial.md")).unwrap();
    for (page, text) in pages().filter(|(page, _)| !page.ends_with("tutorial.md")) {
        for (language, sample) in text.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap()) {
            match language {
                "toml" | "yaml" => {
                    save(&folder.path().join(format!("sample.{language}")), sample);
                    assert_eq!(cli(folder.path(), &format!("check -c sample.{language}")).err, "", "{sample}");
                }
                "json" => sample.lines().for_each(|line| drop(pointsman::internals::Request::parse(line).unwrap())),
                "jsonl" => assert_has(example("cases.jsonl"), sample.trim()),
                "python" => assert_has(example("python/app.py"), &unindented(sample)),
                "rust,ignore" => assert_has(example("rust/src/lib.rs"), &unindented(sample)),
                "ts" => assert_has(example("ts/policy.ts"), &unindented(sample)),
                "diff" => sample.split("\n\n").for_each(|change| assert_has(&tutorial, change)),
                "wat" => drop(wat::parse_str(sample).unwrap()),
                "csv" => {
                    pointsman::internals::read_map(sample).unwrap();
                    save(&folder.path().join("placement.csv"), sample);
                }
                "sh" => sample
                    .lines()
                    .filter_map(|line| line.strip_prefix("pointsman ")?.split('\'').next())
                    .for_each(|command| drop(cli(folder.path(), &format!("{command} --help")).ok())),
                "rust,no_run" => {
                    let doctests = ["README.md", "from-sqlx.md", "transactions.md", "tenants.md", "configuration.md"];
                    assert!(doctests.iter().any(|name| page.ends_with(name)), "{page:?} is not a doctest")
                }
                other => assert_eq!(other, "text"),
            }
            checked += 1;
        }
    }
    assert!(checked > 15);
}
