//! The manual's samples are real. Those in Rust are doctests.

use crate::support::*;

#[test]
fn every_sample_is_accepted_or_is_part_of_a_tested_file() {
    let folder = TempDir::new().unwrap();
    let unindented = |text: &str| text.lines().map(str::trim).collect::<Vec<_>>().join("\n");
    let example =
        |file: &str| unindented(&std::fs::read_to_string(root().join("policies/examples").join(file)).unwrap());
    let mut checked = 0;
    for page in
        root().join("docs").read_dir().unwrap().map(|entry| entry.unwrap().path()).chain([root().join("README.md")])
    {
        let text = std::fs::read_to_string(&page).unwrap_or_default();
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
        for link in
            text.split("](").skip(1).map(|rest| rest.split([')', '#']).next().unwrap()).filter(|link| !link.is_empty())
        {
            assert!(page.with_file_name(link).exists(), "{page:?} links to {link}");
        }
    }
    assert!(checked > 15);
}
