//! A policy that is native code, for `policy dev`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Map, Value, json};

use crate::context::Context;
use crate::error::{RouteError, RouteErrorKind};
use crate::policy::{Choice, Fault, Preferences, Question, Target, hides_changes};
use crate::route::Snapshot;
use crate::statement::{Parameters, Statement};

/// A policy that gets and gives the JSON of the SDK's native glue. No serving router can be given one.
#[derive(Clone, Copy)]
pub struct NativePolicy<'a> {
    /// Its settings.
    pub settings: &'a Value,
    /// Answers one question.
    pub decide: &'a dyn Fn(&Value) -> Value,
}

impl NativePolicy<'_> {
    /// As [`Snapshot::ask_policy`].
    pub(super) fn ask(
        self,
        snapshot: &Snapshot,
        statement: &Arc<Statement>,
        parameters: &Parameters,
        context: &Context,
        transaction: Option<&Arc<str>>,
    ) -> Result<(Choice, Arc<str>), RouteError> {
        snapshot.admit(context)?;
        let ask = |statement| {
            let question = Question { statement, parameters, context, directory: &snapshot.directory, transaction };
            native_answer(&(self.decide)(&native_question(snapshot, question, self.settings)), snapshot)
        };
        let choice = ask(statement)?;
        for write in &statement.other_writes {
            ask(write)?;
        }
        Ok((choice, "native".into()))
    }
}

fn native_question(
    snapshot: &Snapshot,
    Question { statement, parameters, context, directory, transaction }: Question,
    settings: &Value,
) -> Value {
    let variant = |name: &str| name[..1].to_uppercase() + &name[1..];
    let members = |key: &str| {
        let describe = |member: crate::policy::Member| {
            let dialect = format!("{:?}", member.dialect).rsplit("::").next().map(str::to_owned);
            json!({ "key": member.key, "dialect": dialect, "primary": member.primary, "ready": member.ready,
                    "lag_ms": member.lag_ms, "in_flight": member.in_flight, "weight": member.weight })
        };
        directory.members(key, context, None).into_iter().map(describe).collect::<Value>()
    };
    let by_key = |value: &dyn Fn(&crate::source::Member) -> Value| {
        snapshot.table.members().map(|member| (member.key.to_string(), value(member))).collect::<Map<_, _>>()
    };
    let keys = statement.facts.tables.iter().flat_map(|table| {
        snapshot.settings.keys.keys().filter_map(move |column| {
            let keys = statement.keys.as_ref()?;
            let known: Vec<String> =
                keys.known_values(table, column, parameters).into_iter().map(String::from).collect();
            Some(json!({ "table": table, "column": column, "known": known,
                         "is_complete": keys.values(table, column, parameters).is_some(),
                         "sets_unknown": keys.sets_unknown_value(table, column, parameters) }))
        })
    });
    let maps = snapshot.maps.0.iter().filter_map(|(name, entries)| Some((name, entries.as_ref().ok()?)));
    let maps: BTreeMap<_, BTreeMap<_, _>> = maps.map(|(name, entries)| (name, entries.iter().collect())).collect();
    json!({
        "settings": settings.to_string(),
        "query": {
            "access": variant(statement.facts.access.as_str()),
            "verb": variant(statement.facts.verb.as_str()),
            "tenant": context.get_tenant(),
            "hint": context.get_hint(),
            "caller": context.get_caller(),
        },
        "host": {
            "sql": statement.text,
            "tables": statement.facts.tables,
            "attributes": context.attributes().collect::<BTreeMap<_, _>>(),
            "members": by_key(&|member| members(&member.key)),
            "labels": by_key(&|member| json!(member.spec.source.labels)),
            "default_key": directory.default_key(),
            "now_ms": crate::clock::unix_millis(),
            "transaction": transaction,
            "appended": statement.facts.changes.appended,
            "rewritten": statement.facts.changes.rewritten,
            "hides_changes": hides_changes(statement, transaction.is_some()),
            "keys": keys.collect::<Value>(),
            "maps": maps,
        },
    })
}

fn native_answer(answer: &Value, snapshot: &Snapshot) -> Result<Choice, RouteError> {
    // A policy that was built with an SDK from before these says nothing of them.
    let asked = &answer["asked"];
    for map in asked["maps"].as_array().into_iter().flatten().filter_map(Value::as_str) {
        snapshot.maps.lookup(map, "").map_err(Fault::Unavailable)?;
    }
    let time = |field: &str| asked[field].as_u64().map(Duration::from_millis);
    let labels = serde_json::from_value(asked["labels"].clone()).unwrap_or_default();
    let preferences = Preferences { labels, max_lag: time("max_lag_ms"), timeout: time("timeout_ms") };
    let preferences = (preferences != *Preferences::NONE).then(|| Box::new(preferences));
    let text = |pointer| answer.pointer(pointer).and_then(Value::as_str).map(str::to_owned);
    let target = text("/Ok/Ok/target/Source").map(Target::Source).or(text("/Ok/Ok/target/Group").map(Target::Group));
    match (target, text("/Ok/Err")) {
        (Some(target), _) => Ok(Choice { target, reason: text("/Ok/Ok/reason").unwrap_or_default(), preferences }),
        (None, Some(refusal)) => Err(Fault::Refused(refusal).into()),
        (None, None) => Err(RouteErrorKind::PolicyFailed
            .because(format!("the policy failed: {}", text("/Err").unwrap_or("it gave no answer".into())))),
    }
}
