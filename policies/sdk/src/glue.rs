//! The generated bindings, and what [`export!`](crate::export) expands to. Not for direct use.

use std::any::Any;
use std::cell::RefCell;
use std::time::Duration;

use self::pointsman::policy::host;
use crate::{FakeHost, Host, Member, Policy, milliseconds};

wit_bindgen::generate!({
    world: "policy",
    pub_export_macro: true,
    export_macro_name: "export_world",
    additional_derives: [PartialEq, Eq, serde::Serialize, serde::Deserialize],
});

thread_local! {
    static POLICY: RefCell<Option<Box<dyn Any>>> = const { RefCell::new(None) };
}

pub fn install<P: Policy>(settings: &str) -> Result<(), String> {
    // Without this, all that the host sees of a panic is `unreachable`.
    std::panic::set_hook(Box::new(|panic| host::log(&panic.to_string())));
    POLICY.set(Some(Box::new(crate::configure::<P>(settings)?)));
    Ok(())
}

pub fn route<P: Policy>(query: &Query) -> Result<Choice, String> {
    POLICY.with_borrow(|policy| match policy.as_ref().and_then(|policy| policy.downcast_ref::<P>()) {
        Some(policy) => policy.route(query, &Imports),
        None => Err("the policy has not been configured".into()),
    })
}

/// Answers a question in JSON, and returns the answer's length, which may exceed `output`'s.
pub fn decide_natively<P: Policy>(input: &[u8], output: &mut [u8]) -> usize {
    #[derive(serde::Deserialize)]
    struct Question {
        settings: String,
        query: Query,
        host: FakeHost,
    }

    let decide = || {
        let question: Question = serde_json::from_slice(input).map_err(|error| error.to_string())?;
        let answer = crate::configure::<P>(&question.settings)?.route(&question.query, &question.host);
        Ok(serde_json::json!({ "Ok": answer, "asked": question.host.asked }))
    };
    let answer: Result<_, String> = std::panic::catch_unwind(decide).unwrap_or_else(|_| Err("it panicked".into()));
    let answer = answer.unwrap_or_else(|cause| serde_json::json!({ "Err": cause })).to_string().into_bytes();
    if let Some(output) = output.get_mut(..answer.len()) {
        output.copy_from_slice(&answer);
    }
    answer.len()
}

struct Imports;

impl crate::sealed::Sealed for Imports {}

impl Host for Imports {
    fn sql(&self) -> String {
        host::sql()
    }

    fn tables(&self) -> Vec<String> {
        host::tables()
    }

    fn attribute(&self, name: &str) -> Option<String> {
        host::attribute(name)
    }

    fn members(&self, key: &str) -> Vec<Member> {
        host::members(key)
    }

    fn label(&self, key: &str, name: &str) -> Option<String> {
        host::label(key, name)
    }

    fn default_key(&self) -> String {
        host::default_key()
    }

    fn now_ms(&self) -> u64 {
        host::now_ms()
    }

    fn log(&self, message: &str) {
        host::log(message);
    }

    fn transaction(&self) -> Option<String> {
        host::transaction()
    }

    fn names_table(&self, pattern: &str) -> bool {
        host::names_table(pattern)
    }

    fn may_change(&self, pattern: &str) -> bool {
        host::may_change(pattern)
    }

    fn may_rewrite(&self, pattern: &str) -> bool {
        host::may_rewrite(pattern)
    }

    fn values(&self, table: &str, column: &str) -> Option<Vec<String>> {
        host::values(table, column)
    }

    fn single_value(&self, pattern: &str, column: &str) -> Option<String> {
        host::single_value(pattern, column)
    }

    fn known_values(&self, table: &str, column: &str) -> Vec<String> {
        host::known_values(table, column)
    }

    fn sets_unknown_value(&self, table: &str, column: &str) -> bool {
        host::sets_unknown_value(table, column)
    }

    fn lookup(&self, map: &str, key: &str) -> Option<String> {
        host::lookup(map, key)
    }

    fn prefer(&self, label: &str, value: &str) {
        host::prefer(label, value);
    }

    fn allow_lag(&self, lag: Duration) {
        host::allow_lag(milliseconds(lag));
    }

    fn limit_time(&self, time: Duration) {
        host::limit_time(milliseconds(time));
    }
}
