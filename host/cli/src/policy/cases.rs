//! Test cases, and `pointsman policy test`.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::Args;
use pointsman::internals::{Offline, Replay, Request};
use pointsman::{Policy, RouteError, Source};
use serde_json::{Map, Value, json};

use super::files;
use crate::output::{answer, count, printable, say};
use crate::{input, usage};

const FIELDS: [&str; 9] =
    ["source", "group", "reason", "access", "tables", "prefer", "max_lag_ms", "timeout_ms", "error"];

#[derive(Args)]
#[group(skip)]
pub(crate) struct Options {
    /// The policy's folder
    #[arg(default_value = ".")]
    pub(super) dir: PathBuf,
    /// Cases, or recorded traffic, in place of DIR/cases.jsonl
    #[arg(long, value_name = "FILE")]
    cases: Option<PathBuf>,
    /// The sources and the policy's settings, in place of DIR/pointsman.toml
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Where compiled code is cached, in place of DIR/.pointsman.
    #[arg(skip)]
    pub(super) state_dir: Option<PathBuf>,
}

pub(super) struct Case {
    pub(super) line: usize,
    pub(super) request: Request,
    /// For a statement of a case that is a transaction, what opened that.
    opening: Option<Request>,
}

impl Options {
    pub(super) fn module(&self) -> PathBuf {
        self.dir.join("policy.wasm")
    }

    pub(super) fn cases_file(&self) -> PathBuf {
        self.cases.clone().unwrap_or_else(|| self.dir.join("cases.jsonl"))
    }

    pub(super) fn config_file(&self) -> Option<PathBuf> {
        self.config.clone().or_else(|| Some(self.dir.join("pointsman.toml")).filter(|file| file.exists()))
    }

    pub(super) fn read_cases(&self) -> Result<Vec<Case>> {
        let file = self.cases_file();
        let mut cases = Vec::new();
        for (line, text) in (1..)
            .zip(input::read_file(&file)?.replace("\r\n", "\n").split(['\n', '\r']))
            .filter(|(_, text)| !text.trim().is_empty())
        {
            let read =
                read_case(line, text).map_err(|cause| usage(format!("{}, line {line}: {cause}", file.display())));
            cases.extend(read?);
        }
        if cases.is_empty() {
            return Err(usage(format!("{} has no cases", file.display())));
        }
        Ok(cases)
    }

    /// Loads `policy` with the folder's sources and settings.
    pub(super) async fn load(&self, policy: Policy, cases: &[Case]) -> Result<Offline> {
        Ok(Offline::for_policy(
            policy,
            self.config_file().as_deref(),
            implied_sources(cases),
            self.state_dir.clone().unwrap_or_else(|| self.dir.join(".pointsman")),
        )
        .await?)
    }

    pub(super) async fn load_module(&self, cases: &[Case]) -> Result<Offline> {
        let (module, dir) = (self.module(), self.dir.display());
        if !module.exists() {
            return Err(usage(format!("there is no {}: run `pointsman policy build {dir}` first", module.display())));
        }
        let built = module.metadata()?.modified()?;
        if let Some((file, _)) =
            files::written(&self.dir).into_iter().find(|(file, saved)| *saved > built && files::is_code(file))
        {
            eprintln!("warning: {} is newer than policy.wasm: run `pointsman policy build {dir}`", file.display());
        }
        self.load(Policy::file(module), cases).await
    }
}

/// One line: a request, or a `transaction` with a list of them.
fn read_case(line: usize, text: &str) -> Result<Vec<Case>, String> {
    let written = serde_json::from_str::<Map<String, Value>>(text).unwrap_or_default();
    let mut fields: Map<_, _> = written.into_iter().map(|(key, value)| (key.trim().to_lowercase(), value)).collect();
    let Some(Value::Array(statements)) = fields.remove("transaction") else {
        return Ok(vec![Case { line, request: checked(Request::parse(text))?, opening: None }]);
    };
    if statements.is_empty() || fields.insert("sql".into(), "".into()).is_some() || fields.contains_key("expect") {
        return Err("a `transaction` is a list of statements, each with its own `sql` and `expect`".into());
    }
    let opening = checked(Request::from_json(fields.into()))?;
    let read = |(index, statement): (usize, Value)| {
        let statement = if statement.is_string() { json!({ "sql": statement }) } else { statement };
        let mut request =
            checked(Request::from_json(statement)).map_err(|cause| format!("transaction[{index}]: {cause}"))?;
        if let Some(field) = request.supposition() {
            return Err(format!(
                "transaction[{index}]: `{field}` holds for the whole transaction, so put it beside the list"
            ));
        }
        let title = request.name.as_ref().unwrap_or(&request.sql);
        request.name = Some(format!("{}: {title}", opening.name.as_deref().unwrap_or("a transaction")));
        Ok(Case { line, request, opening: Some(opening.clone()) })
    };
    statements.into_iter().enumerate().map(read).collect()
}

fn checked(request: Result<Request, RouteError>) -> Result<Request, String> {
    let request = request.map_err(|error| error.message().to_owned())?;
    let is_known =
        |expect: &Value| expect.as_object().is_some_and(|fields| fields.keys().all(|key| FIELDS.contains(&&**key)));
    if !request.expect.as_ref().is_none_or(is_known) {
        return Err(format!("`expect` must be an object with some of: {}", FIELDS.join(", ")));
    }
    Ok(request)
}

/// With no configuration, each key that the cases name is a source, and each tenant owns its own.
fn implied_sources(cases: &[Case]) -> BTreeMap<String, Source> {
    let source = || Source::new("postgres://localhost");
    let mut sources = BTreeMap::new();
    for Case { request, .. } in cases {
        let expected = |field| Some(request.expect.as_ref()?.get(field)?.as_str()?.to_owned());
        for key in [expected("source"), expected("group"), request.transaction.clone()].into_iter().flatten() {
            sources.entry(key).or_insert_with(source);
        }
    }
    let requests = cases.iter().flat_map(|case| case.opening.iter().chain([&case.request]));
    for tenant in requests.filter_map(|request| request.tenant.clone()) {
        sources.entry(tenant.clone()).and_modify(|owned| *owned = source().tenant(tenant));
    }
    sources
}

impl Case {
    pub(super) fn title(&self) -> String {
        let title = self.request.name.as_ref().unwrap_or(&self.request.sql);
        format!("line {}: {}", self.line, printable(&title[..title.floor_char_boundary(100)]))
    }

    /// Whether `answer` has every field that the case expects. With no `expect`, any route will do.
    pub(super) fn accepts(&self, answer: &Value) -> bool {
        let expected = self.request.expect.as_ref().and_then(Value::as_object);
        let holds = |(field, wanted): (&String, &Value)| match (&**field, wanted, &answer[field]) {
            ("error", Value::String(_), error) => error["kind"] == *wanted,
            ("error", Value::Object(parts), error) => {
                parts.iter().all(|(part, wanted)| match (wanted.as_str(), error[part].as_str()) {
                    (Some(wanted), Some(message)) if part == "message" => message.contains(wanted),
                    _ => error[part] == *wanted,
                })
            }
            ("tables" | "prefer", Value::Array(wanted), found) => {
                let found = found.as_array().map_or(&[][..], Vec::as_slice);
                wanted.len() == found.len() && wanted.iter().all(|item| found.contains(item))
            }
            (_, wanted, found) => wanted == found,
        };
        expected.is_some_and(|fields| fields.contains_key("error")) == answer.get("error").is_some()
            && expected.into_iter().flatten().all(holds)
    }

    pub(super) fn show_failure(&self, answer: &Value) -> Result<()> {
        let expected = self.request.expect.as_ref().map_or("a route".into(), Value::to_string);
        let mut actual = answer.clone();
        if let Value::Object(fields) = &mut actual {
            let is_expected =
                |field: &str| self.request.expect.as_ref().is_some_and(|expect| expect.get(field).is_some());
            fields.retain(|field, _| is_expected(field) || matches!(&**field, "source" | "reason" | "error"));
        }
        say(format!("FAIL  {}\n        expected  {expected}\n        actual    {actual}", self.title()))
    }
}

pub(super) async fn replay(replay: Replay<'_>, cases: &[Case]) -> Vec<Value> {
    let mut routes = Vec::new();
    for cases in cases.chunk_by(|case, next| case.line == next.line) {
        let requests = Vec::from_iter(cases.iter().map(|case| &case.request));
        match &cases[0].opening {
            Some(opening) => routes.extend(replay.transaction(opening, &requests).await),
            None => routes.push(replay.request(requests[0]).await),
        }
    }
    routes.into_iter().map(answer).collect()
}

pub(super) async fn test(options: Options) -> Result<()> {
    let cases = options.read_cases()?;
    let answers = replay(Replay { offline: &options.load_module(&cases).await?, native: None }, &cases).await;
    let mut failed = 0;
    for (case, answer) in cases.iter().zip(&answers) {
        if !case.accepts(answer) {
            failed += 1;
            case.show_failure(answer)?;
        } else if cases.len() <= 100 {
            say(format!("ok    {}", case.title()))?;
        }
    }
    say(format!("\n{} passed, {failed} failed", cases.len() as u64 - failed))?;
    if failed > 0 {
        bail!("{} in {} failed", count(failed, "case"), options.cases_file().display());
    }
    Ok(())
}
