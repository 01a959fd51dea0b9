//! A statement with its context, as one line of JSON.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Deserialize;
use serde_json::{Value, json};

use crate::context::Context;
use crate::error::{RouteError, RouteErrorKind};
use crate::statement::Parameters;

/// What `--jsonl`, `POST /v1/explain`, test cases and recordings are made of.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a JSON object with `sql`")]
pub struct Request {
    /// The statement.
    pub sql: String,
    /// Its bound values, for a request that is routed and not run.
    pub params: Option<Vec<Value>>,
    /// The tenant.
    pub tenant: Option<String>,
    /// The hint.
    #[serde(rename = "use")]
    pub hint: Option<String>,
    /// The caller.
    pub caller: Option<String>,
    /// The attributes. Numbers and booleans are taken as their text.
    pub attrs: Option<BTreeMap<String, Value>>,
    /// The name of the session.
    pub session: Option<String>,
    /// How long it may take.
    #[serde(default, deserialize_with = "duration")]
    pub timeout: Option<Duration>,
    /// In a test case or a recording, the group of the open transaction that it is in.
    pub transaction: Option<String>,
    /// In a test case, maps in place of those of the configuration.
    pub maps: Option<BTreeMap<String, BTreeMap<String, Value>>>,
    /// In a test case, the keys of replicas that are down.
    pub down: Option<Vec<String>>,
    /// In a test case, how far behind some replicas are, such as "45s".
    pub lag: Option<BTreeMap<String, String>>,
    /// In a test case, the fields that the answer must have.
    pub expect: Option<Value>,
    /// In a test case, what it shows.
    pub name: Option<String>,
}

impl Request {
    /// Reads one request. A key in another case, or with spaces around it, is the same key.
    pub fn parse(line: &str) -> Result<Self, RouteError> {
        let bad = |cause: String| RouteErrorKind::BadRequest.because(cause);
        let value: Value = serde_json::from_str(line).map_err(|error| {
            let cause = error.to_string();
            bad(format!(
                "this is not JSON: {} at column {}",
                cause.split(" at line ").next().unwrap_or_default(),
                error.column()
            ))
        })?;
        Self::from_json(value)
    }

    /// The same, from a line that has been parsed.
    pub fn from_json(value: Value) -> Result<Self, RouteError> {
        let bad = |cause: String| RouteErrorKind::BadRequest.because(cause);
        let Value::Object(written) = value else { return Err(bad("expected a JSON object with `sql`".into())) };
        let mut fields = serde_json::Map::new();
        for (key, value) in written {
            let key = key.trim().to_lowercase();
            let value = match (&*key, value) {
                ("tenant" | "use" | "session", Value::Number(number)) => number.to_string().into(),
                ("attrs", Value::Object(attributes))
                    if attributes.values().any(|value| value.is_array() || value.is_object()) =>
                {
                    return Err(bad("each of `attrs` must be a single value".into()));
                }
                ("attrs", value @ Value::Object(_)) | ("expect", value) | (_, value @ Value::Null) => value,
                ("down", key @ Value::String(_)) => json!([key]),
                ("down", value) if !value.is_array() => return Err(bad("`down` must be a list of replicas".into())),
                ("lag", value) if !value.as_object().is_some_and(|lags| lags.values().all(Value::is_string)) => {
                    return Err(bad(r#"`lag` must give replicas their times, as in {"r1": "45s"}"#.into()));
                }
                ("maps", value) if !value.as_object().is_some_and(|maps| maps.values().all(Value::is_object)) => {
                    return Err(bad(
                        r#"`maps` must give maps their entries, as in {"placement": {"acme": "s1"}}"#.into()
                    ));
                }
                ("params", value) if !value.is_array() => return Err(bad("`params` must be a list".into())),
                ("attrs", _) => return Err(bad("`attrs` must be an object".into())),
                ("sql" | "tenant" | "use" | "caller" | "session" | "name" | "transaction", value)
                    if !value.is_string() =>
                {
                    return Err(bad(format!("`{key}` must be text")));
                }
                (_, value) => value,
            };
            if fields.insert(key.clone(), value).is_some() {
                return Err(bad(format!("{} is given twice", crate::error::quoted(&key))));
            }
        }
        serde_json::from_value(fields.into())
            .map_err(|error| bad(crate::error::clip(&error.to_string(), 512).to_owned()))
    }

    /// The first of its fields that only suppose something, and so mean nothing to a running router.
    pub fn supposition(&self) -> Option<&'static str> {
        let given = [("maps", self.maps.is_some()), ("down", self.down.is_some()), ("lag", self.lag.is_some())];
        given.into_iter().find_map(|(field, is_given)| is_given.then_some(field))
    }

    pub(crate) fn parameters(&self) -> Parameters {
        Parameters::from_json(self.params.as_deref().unwrap_or_default())
    }

    /// Its context, with no session.
    pub fn context(&self) -> Context {
        let mut context = Context::new();
        context = self.tenant.iter().fold(context, Context::with_tenant);
        context = self.hint.iter().fold(context, Context::with_hint);
        context = self.caller.iter().fold(context, Context::with_caller);
        context = self.timeout.into_iter().fold(context, Context::with_timeout);
        let attributes =
            self.attrs.iter().flatten().filter_map(|(name, value)| Some((name, crate::engine::text_of(value)?)));
        attributes.fold(context, |context, (name, value)| context.with_attribute(name, value))
    }
}

fn duration<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Option<Duration>, D::Error> {
    let wrong = || serde::de::Error::custom("`timeout` must be a time with its unit, such as \"500ms\"");
    let read =
        |value: Value| value.as_str().and_then(|text| humantime::parse_duration(&text.trim().to_lowercase()).ok());
    Option::<Value>::deserialize(from)?.map(|value| read(value).ok_or_else(wrong)).transpose()
}

/// The answer to a request that failed.
pub fn error_json(kind: &str, message: &str) -> Value {
    json!({ "error": { "kind": kind, "message": message } })
}
