//! `${NAME:default}`, also where properties refer to each other.
#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (first, second) = text.split_once('\n').unwrap_or((text, ""));
    let file = format!("a.b={first}\nc.d={second}\njdbc.url=jdbc:sqlite:x\njdbc.password={first}");
    drop(pointsman::internals::read_config(&file, "properties"));
});
