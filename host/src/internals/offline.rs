//! A router that connects to nothing, for `check`, `explain` and the policy commands.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::{Map, Value, json};

use crate::config::{Config, Plan, Policy, Source};
use crate::context::Context;
use crate::control::base::{Recipe, blame_stored};
use crate::control::stores::Stores;
use crate::control::versions::Makings;
use crate::error::{ConfigError, RouteError, RouteErrorKind};
use crate::policy::{Choice, Fault, Question, Target};
use crate::route::{Core, Route, Snapshot, Subject, directory};
use crate::router::SourceStatus;
use crate::server::diagnose;
use crate::source::Table;
use crate::statement::Statements;
use crate::store::{History, Ledger};

/// A configuration with its stored changes, with every source taken as ready.
pub struct Offline {
    core: Core,
    /// Its sources.
    pub sources: Vec<SourceStatus>,
    /// The key of its default source.
    pub default: Option<String>,
    /// What the live policy is called.
    pub policy_name: String,
    /// The SHA-256 of the live policy.
    pub policy_sha256: String,
    /// The settings of the live policy.
    pub policy_settings: Value,
    /// Whether the live policy is a stored change, and not the file's.
    pub is_policy_stored: bool,
    /// Keys that the file has and a stored change removed.
    pub removed: Vec<String>,
    /// Whether there is a catalog.
    pub has_catalog: bool,
    /// What the operator should know.
    pub warnings: Vec<String>,
}

/// What connecting to a source showed: a caveat, or why it cannot be used.
pub type Checked = Result<Option<String>, String>;

impl Offline {
    /// Reads a configuration file, and its stored changes.
    pub async fn from_file(file: &Path) -> Result<Self, ConfigError> {
        Self::load(Recipe { file: Some(file.to_owned()), edits: Vec::new() }, true).await
    }

    /// Runs `module` on the sources and settings of `file`. Without a file, there is `main`, and
    /// `sources` are declared beside it.
    pub async fn for_policy(
        module: Policy,
        file: Option<&Path>,
        sources: BTreeMap<String, Source>,
        state_dir: PathBuf,
    ) -> Result<Self, ConfigError> {
        let has_file = file.is_some();
        let edit = move |config: &mut Config| {
            config.policy.module = module.module.clone();
            config.policy_rules.trusted_keys.clear();
            if !has_file {
                config.default = Some("main".into());
                config.sources.clone_from(&sources);
                config.sources.insert("main".into(), Source::new("postgres://localhost/main"));
            }
            config.state_dir = Some(state_dir.clone());
        };
        Self::load(Recipe { file: file.map(Path::to_owned), edits: vec![Box::new(edit)] }, false).await
    }

    async fn load(recipe: Recipe, with_stored: bool) -> Result<Self, ConfigError> {
        let base = recipe.read(&mut Default::default()).map_err(|error| recipe.blame(error))?;
        let stores = Stores::new(&base.config);
        stores.remember(&base.package);
        let ledger = if with_stored { stores.load_local().await? } else { Ledger::default() };
        let config = base.overlay(&ledger, &BTreeMap::new()).map_err(|error| blame_stored(error, &ledger))?;
        let plan = Plan::new(&config).map_err(|error| recipe.blame(blame_stored(error, &ledger)))?;
        let mut warnings = plan.warnings.clone();
        if config.admin.listen.is_some() && config.admin.token.as_ref().is_none_or(|token| token.expose().is_empty()) {
            warnings.push("[admin] has no `token`, so a host will not start".into());
        }
        let table = Arc::new(Table::imagined(&plan)?);
        let directory = directory(&table, config.settings.sticky_window);

        let configured = base.extend(History::default());
        let mut history = base.localize(base.stored_history(&ledger).unwrap_or(&configured));
        // Only the live version explains.
        history.candidate = None;
        history.was_live.drain(..history.was_live.len().saturating_sub(1));
        let makings =
            Makings { config: &config, stores: &stores, directory: &directory, before: None, rehearsal: None };
        let lineup = makings.lineup(&history).await.map_err(|error| blame_stored(error, &ledger))?;
        let identity =
            |history: &History| history.live().map(|release| (release.sha256.clone(), release.settings.clone()));

        let origin = |key: &str| if base.is_overridden(&ledger, key) { "run-time" } else { "configuration" };
        let sources = table
            .groups
            .iter()
            .flat_map(|group| group.members().map(|member| SourceStatus::of(group, member, origin(&member.key))));
        Ok(Self {
            sources: sources.collect(),
            default: plan.default.clone(),
            policy_name: history.live().map(|release| release.name.clone()).unwrap_or_default(),
            policy_sha256: lineup.live.program.sha256.to_string(),
            policy_settings: history.live().map(|release| release.settings.clone()).unwrap_or_default(),
            is_policy_stored: identity(&history) != identity(&configured),
            removed: base.config.sources.keys().filter(|key| !config.sources.contains_key(*key)).cloned().collect(),
            has_catalog: plan.catalog.is_some(),
            warnings,
            core: Core::new(
                Snapshot {
                    statements: Arc::new(Statements::new(&config.settings.read_functions)),
                    lineup,
                    table,
                    directory,
                    settings: config.settings,
                    recorder: None,
                    is_imagined: true,
                    is_closed: false,
                },
                None,
            ),
        })
    }

    /// Where a statement would run.
    pub async fn explain(&self, context: &Context, sql: &str) -> Result<Route, RouteError> {
        Ok(self.core.route(Subject::Sql(sql), None, context, &[]).await?.describe())
    }

    /// One whole decision, with nothing around it, for timing.
    pub fn decide(&self, context: &Context, sql: &str) -> Result<(), RouteError> {
        let snapshot = self.core.snapshot.load();
        snapshot
            .decide(&snapshot.statement(Subject::Sql(sql), snapshot.likely_dialect(context)), context, &[])
            .map(drop)
    }

    /// The bytes that this thread's instance of the policy uses.
    pub fn policy_memory(&self) -> usize {
        self.core.snapshot.load().lineup.live.memory()
    }

    /// Connects to a source, and probes it if it is a replica.
    pub async fn connect(&self, key: &str) -> Checked {
        let found = self.core.snapshot.load().table.get(key).cloned().ok_or("there is no such source")?;
        let pool = &found.member().pool;
        pool.check().await.map_err(|cause| cause.error.message().to_owned())?;
        match found.replica {
            Some(_) => Ok(diagnose(&found.group.primary.pool, pool).await?.map(str::to_owned)),
            None => Ok(None),
        }
    }

    /// Runs the catalog's queries, if there are any.
    pub async fn try_catalog(&self) -> Result<(), String> {
        let table = Arc::clone(&self.core.snapshot.load().table);
        match &table.catalog {
            Some(catalog) => catalog.try_queries(&table).await,
            None => Ok(()),
        }
    }

    /// Where a statement would run if `decide` were the policy. It gets and gives the JSON of the
    /// SDK's native glue, and the guard applies as ever. No serving router can be given one.
    pub async fn explain_with(
        &self,
        context: &Context,
        sql: &str,
        settings: &Value,
        decide: impl Fn(&Value) -> Value,
    ) -> Result<Route, RouteError> {
        let snapshot = self.core.snapshot.load_full();
        let statement = snapshot.statement(Subject::Sql(sql), snapshot.likely_dialect(context));
        snapshot.admit(context)?;
        let ask = |statement| {
            let question = Question { statement, context, directory: &snapshot.directory };
            native_answer(&decide(&native_question(&snapshot, question, settings)))
        };
        let choice = ask(&statement)?;
        for write in &statement.other_writes {
            ask(write)?;
        }
        let policy = "native".into();
        let routed = match snapshot.table.get(choice.target.key()) {
            Some(found) => {
                let placement = snapshot.place(found, &choice.target, &statement, context, &[])?;
                crate::route::Routed::new(statement, found, placement, choice, &policy)
            }
            None => self.core.route_undeclared(&snapshot, statement, choice, &policy, context).await?,
        };
        Ok(routed.describe())
    }

    /// The settings of the policy in a configuration file.
    pub fn settings_in(file: &Path) -> Result<Value, ConfigError> {
        Ok(Config::from_file(file)?.policy.settings.unwrap_or(json!({})))
    }
}

fn native_question(
    snapshot: &Snapshot,
    Question { statement, context, directory }: Question,
    settings: &Value,
) -> Value {
    let variant = |name: &str| name[..1].to_uppercase() + &name[1..];
    let members = |key: &str| {
        let describe = |member: crate::policy::Member| {
            let dialect = format!("{:?}", member.dialect).rsplit("::").next().map(str::to_owned);
            json!({ "key": member.key, "dialect": dialect, "primary": member.primary, "ready": member.ready,
                    "lag_ms": member.lag_ms, "in_flight": member.in_flight, "weight": member.weight })
        };
        directory.members(key, context).into_iter().map(describe).collect::<Value>()
    };
    let by_key = |value: &dyn Fn(&crate::source::Member) -> Value| {
        snapshot.table.members().map(|member| (member.key.to_string(), value(member))).collect::<Map<_, _>>()
    };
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
        },
    })
}

fn native_answer(answer: &Value) -> Result<Choice, RouteError> {
    let text = |pointer| answer.pointer(pointer).and_then(Value::as_str).map(str::to_owned);
    let target = text("/Ok/Ok/target/Source").map(Target::Source).or(text("/Ok/Ok/target/Group").map(Target::Group));
    match (target, text("/Ok/Err")) {
        (Some(target), _) => Ok(Choice { target, reason: text("/Ok/Ok/reason").unwrap_or_default() }),
        (None, Some(refusal)) => Err(Fault::Refused(refusal).into()),
        (None, None) => Err(RouteErrorKind::PolicyFailed
            .because(format!("the policy failed: {}", text("/Err").unwrap_or("it gave no answer".into())))),
    }
}
