//! Asks a catalog what source a key stands for.

use super::{OpenCatalog, isolation};
use crate::config::{KeyedParts, Secret, Source, Spec};
use crate::engine::{Rows, text_of};
use crate::error::{RouteError, RouteErrorKind, quoted};
use crate::pool::Lease;
use crate::source::Declared;
use crate::statement::{Access, StateChange};

/// What a key stands for.
pub(super) struct Definition {
    pub(super) spec: Spec,
    /// Present if its URL is the template's.
    pub(super) keyed: Option<KeyedParts>,
}

/// Why a look-up gave no source.
pub(super) enum NoSource {
    Unknown,
    /// The catalog could not be asked, so what it last said may still hold.
    Unanswered(RouteError),
    /// It answered, and the answer cannot be used. What it last said holds no longer.
    Refused(RouteError),
}

fn unavailable(cause: impl Into<String>) -> RouteError {
    RouteErrorKind::Unavailable.because(cause)
}

fn failed(key: &str, error: RouteError) -> RouteError {
    error.at(format_args!("the catalog cannot look up {}", quoted(key)))
}

impl OpenCatalog {
    pub(super) async fn look_up(&self, key: &str, declared: &Declared) -> Result<Definition, NoSource> {
        let unanswered = |error| NoSource::Unanswered(failed(key, error));
        let (source, keyed) = if let Some(resolver) = &self.config.resolver {
            let found = resolver.0(key.to_owned()).await.map_err(|error| unanswered(unavailable(error.to_string())))?;
            (found.ok_or(NoSource::Unknown)?, None)
        } else if let Some((_, sql)) = &self.config.query {
            self.read_row(key, &self.ask(sql, Some(key), declared).await.map_err(unanswered)?)?
        } else {
            self.instantiate(key, None).map_err(NoSource::Refused)?
        };
        let spec = self.spec(key, source).map_err(NoSource::Refused)?;
        if let Some(keyed) = &keyed {
            isolation::check_address(key, &spec.address, keyed, declared).map_err(NoSource::Refused)?;
        }
        Ok(Definition { spec, keyed })
    }

    fn read_row(&self, key: &str, found: &Rows) -> Result<(Source, Option<KeyedParts>), NoSource> {
        let row = match &found.rows[..] {
            [] => return Err(NoSource::Unknown),
            [row] => row,
            _ => {
                let message = format!("the catalog has several rows for {}", quoted(key));
                return Err(NoSource::Refused(RouteErrorKind::Forbidden.because(message)));
            }
        };
        // By name where the columns have our names. The others count in order, if the URL comes first.
        let position = |name: &str| found.columns.iter().position(|column| column.eq_ignore_ascii_case(name));
        let has_names = position("url").is_some();
        let column = |name: &str, index: usize| {
            let is_free = position("url").unwrap_or(0) == 0
                && ![position("username"), position("password")].contains(&Some(index));
            row.get(position(name).or(is_free.then_some(index))?).and_then(text_of).filter(|text| !text.is_empty())
        };
        let (username, password) = (column("username", 1), column("password", 2));
        // `select 1` and `select name` only say that the tenant exists. Anything else that is no URL is a fault.
        let url = match column("url", 0) {
            Some(url) if has_names => Some(url),
            Some(text) if text.trim_end() == key => None,
            // What `count(*)` and `exists` give for a stranger.
            Some(text) if text == "0" || text == "false" => return Err(NoSource::Unknown),
            text => text.filter(|text| text != "true" && text.parse::<i64>().is_err()),
        };
        let (source, keyed) = match url {
            Some(url) => (Source { url: Secret::new(url), ..self.config.prototype.clone() }, None),
            None if self.config.has_template() => {
                self.instantiate(key, username.as_deref()).map_err(NoSource::Refused)?
            }
            None => {
                let cause = unavailable("its row has no `url`, and there is no `url_template`");
                return Err(NoSource::Refused(failed(key, cause)));
            }
        };
        let source = username.into_iter().fold(source, Source::username);
        Ok((password.into_iter().fold(source, Source::password), keyed))
    }

    pub(super) fn instantiate(
        &self,
        key: &str,
        login: Option<&str>,
    ) -> Result<(Source, Option<KeyedParts>), RouteError> {
        let (source, keyed) = self.config.instantiate(key, login).map_err(|cause| isolation::refuse(key, &cause))?;
        Ok((source, Some(keyed)))
    }

    pub(super) fn spec(&self, key: &str, source: Source) -> Result<Spec, RouteError> {
        let wrong = |cause: String| unavailable(format!("the catalog's source {}: {cause}", quoted(key)));
        if source.replica_of.is_some() {
            return Err(wrong("a catalog cannot hold replicas".into()));
        }
        let tenant = (!self.config.shared).then(|| key.to_owned());
        Spec::new(Source { tenant, ..source }, &self.folder, &mut Vec::new()).map_err(wrong)
    }

    /// Every key that the `list` query knows, or those that are open if there is no such query.
    pub(crate) async fn keys(&self, declared: &Declared) -> Result<Vec<String>, RouteError> {
        let Some(sql) = &self.config.list else {
            return Ok(self.groups().iter().map(|group| group.primary.key.to_string()).collect());
        };
        let listed =
            self.ask(sql, None, declared).await.map_err(|error| error.at("the catalog cannot list its keys"))?;
        Ok(listed.rows.iter().filter_map(|row| text_of(row.first()?)).collect())
    }

    /// Runs the catalog's queries once, to show that they can be run.
    #[cfg(feature = "internals")]
    pub(crate) async fn try_queries(&self, declared: &Declared) -> Result<(), String> {
        if let Some((_, sql)) = &self.config.query {
            self.ask(sql, Some(""), declared)
                .await
                .map_err(|error| format!("its `query` fails: {}", error.message()))?;
        }
        if let Some(sql) = &self.config.list {
            self.ask(sql, None, declared).await.map_err(|error| format!("its `list` fails: {}", error.message()))?;
        }
        Ok(())
    }

    async fn ask(&self, sql: &str, key: Option<&str>, declared: &Declared) -> Result<Rows, RouteError> {
        let source = self.config.query.as_ref().map(|(source, _)| source).or(declared.default.as_ref());
        let pool = &source
            .and_then(|source| declared.get(source))
            .ok_or_else(|| unavailable("it has no source"))?
            .member()
            .pool;
        let mut may_retry = true;
        loop {
            let mut lease = Lease::acquire(pool, pool.enter_anyway()).await?;
            let mut connection =
                lease.start(Access::Read, StateChange::None).map_err(|error| pool.unreachable(&error))?;
            match connection.run(sql, key).await {
                Ok(rows) => {
                    connection.finish();
                    return Ok(rows);
                }
                Err(error) if std::mem::take(&mut may_retry) && pool.engine().classify(&error).ends_connection() => {
                    pool.note_loss()
                }
                Err(error) => return Err(unavailable(pool.spec.address.scrub(&error.to_string()))),
            }
        }
    }
}
