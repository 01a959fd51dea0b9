//! Asks a catalog what source a key stands for.

use super::OpenCatalog;
use crate::config::Spec;
use crate::error::quoted;
use crate::source::engine::{Rows, text_of};
use crate::source::{Care, Table};
use crate::{RouteError, RouteErrorKind, Source};

impl OpenCatalog {
    pub(super) async fn look_up(&self, key: &str, table: &Table) -> Result<Option<Spec>, RouteError> {
        let failed = |cause: String| {
            RouteErrorKind::Unavailable.because(format!("the catalog cannot look up {}: {cause}", quoted(key)))
        };
        let mut is_templated = false;
        let source = if let Some(resolver) = &self.config.resolver {
            resolver.0(key.to_owned()).await.map_err(|error| failed(error.to_string()))?
        } else if let Some((_, sql)) = &self.config.query {
            let found = self.ask(sql, Some(key), table).await.map_err(failed)?;
            let row = match &found.rows[..] {
                [] => return Ok(None),
                [row] => row,
                _ => {
                    return Err(
                        RouteErrorKind::Forbidden.because(format!("the catalog has several rows for {}", quoted(key)))
                    );
                }
            };
            // By name where the columns have our names, and otherwise in order.
            let has_names = found.columns.iter().any(|name| name.eq_ignore_ascii_case("url"));
            let column = |name: &str, index: usize| {
                let is_misplaced = found
                    .columns
                    .get(index)
                    .is_some_and(|other| other != name && ["username", "password"].contains(&&**other));
                let by_place =
                    || row.get(index).filter(|_| !is_misplaced && (!has_names || index > 0)).and_then(text_of);
                let is_named = found.columns.iter().any(|column| column.eq_ignore_ascii_case(name));
                if is_named { found.text(name) } else { by_place() }.filter(|text| !text.is_empty())
            };
            // `select 1` and `select name` only say that the tenant exists. Anything else that is no URL is a fault.
            let only_exists =
                |text: &String| !has_names && (text == key || text == "true" || text.parse::<i64>().is_ok());
            let mut source = match column("url", 0).filter(|text| !only_exists(text)) {
                Some(url) => Source { url: crate::config::Secret::new(url), ..self.config.prototype.clone() },
                None if self.config.has_template() => {
                    is_templated = true;
                    self.instantiate(key)?
                }
                None => return Err(failed("its row has no `url`, and there is no `url_template`".into())),
            };
            if let Some(username) = column("username", 1) {
                source = source.username(username);
            }
            if let Some(password) = column("password", 2) {
                source = source.password(password);
            }
            Some(source)
        } else {
            is_templated = true;
            Some(self.instantiate(key)?)
        };
        let Some(spec) = source.map(|source| self.spec(key, source)).transpose()? else { return Ok(None) };
        if is_templated && table.members().any(|member| member.spec.address.is_same_database(&spec.address)) {
            return Err(RouteErrorKind::Forbidden
                .because(format!("the key {} would reach the database of a declared source", quoted(key))));
        }
        Ok(Some(spec))
    }

    pub(super) fn instantiate(&self, key: &str) -> Result<Source, RouteError> {
        self.config
            .instantiate(key)
            .map_err(|cause| RouteErrorKind::Forbidden.because(format!("the key {} is refused: {cause}", quoted(key))))
    }

    pub(super) fn spec(&self, key: &str, source: Source) -> Result<Spec, RouteError> {
        let wrong = |cause: String| {
            RouteErrorKind::Unavailable.because(format!("the catalog's source {}: {cause}", quoted(key)))
        };
        if source.replica_of.is_some() {
            return Err(wrong("a catalog cannot hold replicas".into()));
        }
        let tenant = (!self.config.shared).then(|| key.to_owned());
        Spec::new(Source { tenant, ..source }, &self.folder, &mut Vec::new()).map_err(wrong)
    }

    /// Every key that the `list` query knows, or those that are open if there is no such query.
    pub(crate) async fn keys(&self, table: &Table) -> Result<Vec<String>, RouteError> {
        let Some(sql) = &self.config.list else {
            return Ok(self.groups().iter().map(|group| group.primary.key.to_string()).collect());
        };
        let failed = |cause| RouteErrorKind::Unavailable.because(format!("the catalog cannot list its keys: {cause}"));
        Ok(self
            .ask(sql, None, table)
            .await
            .map_err(failed)?
            .rows
            .iter()
            .filter_map(|row| text_of(row.first()?))
            .collect())
    }

    /// Runs the catalog's queries once, to show that they can be run.
    #[cfg(feature = "internals")]
    pub(crate) async fn try_queries(&self, table: &Table) -> Result<(), String> {
        if let Some((_, sql)) = &self.config.query {
            self.ask(sql, Some(""), table).await.map_err(|cause| format!("its `query` fails: {cause}"))?;
        }
        if let Some(sql) = &self.config.list {
            self.ask(sql, None, table).await.map_err(|cause| format!("its `list` fails: {cause}"))?;
        }
        Ok(())
    }

    async fn ask(&self, sql: &str, key: Option<&str>, table: &Table) -> Result<Rows, String> {
        let source = self.config.query.as_ref().map(|(source, _)| source).or(table.default.as_ref());
        let pool = &source.and_then(|source| table.get(source)).ok_or("it has no source")?.member().pool;
        let mut may_retry = true;
        loop {
            // If the source has just been replaced, its old pool can still answer this once.
            let mut lease =
                pool.lease(pool.gate.enter_anyway()).await.map_err(|cause| cause.error.message().to_owned())?;
            lease.care = Care::Ping;
            let outcome = async { lease.connection()?.run(sql, key).await }.await;
            match outcome {
                Ok(rows) => {
                    lease.care = Care::None;
                    return Ok(rows);
                }
                Err(error) if std::mem::take(&mut may_retry) && pool.engine().classify(&error).ends_connection() => {
                    pool.note_loss()
                }
                Err(error) => return Err(pool.spec.address.scrub(&error.to_string())),
            }
        }
    }
}
