//! A catalog's URL templates. Whatever key a client gives, it stays in the place that was left for it.
#![no_main]

use pointsman::internals::fill_template;

const TEMPLATES: [&str; 3] =
    ["postgres://db/app_{key}?sslmode=require", "mysql://db/app_{key}", "sqlserver://db;databaseName=app_{key}"];

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (key, template) = text.split_once('\n').unwrap_or((text, ""));
    drop(fill_template(template, key));
    for template in TEMPLATES {
        if let Ok((database, rest)) = fill_template(template, key) {
            assert_eq!((database, rest), (Some(format!("app_{key}")), fill_template(template, "acme").unwrap().1));
        }
    }
});
