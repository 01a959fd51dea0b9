//! Asks a catalog what source a key stands for.

use std::sync::Arc;
use std::time::Duration;

use super::row::{self, Row};
use super::{OpenCatalog, isolation};
use crate::config::{Address, KeyedParts, Notes, Source, Spec};
use crate::engine::{Failure, Rows, text_of};
use crate::error::{RouteError, RouteErrorKind, quoted};
use crate::pool::Lease;
use crate::source::{Declared, Group, Member};
use crate::statement::{Access, StateChange, with_unique_comment};

/// What a key stands for.
pub(super) struct Definition {
    pub(super) spec: Spec,
    pub(super) placement: Placement,
}

pub(super) enum Placement {
    Within(Arc<Group>),
    /// It has a pool of its own. `keyed` is present if its URL is the template's.
    Own {
        keyed: Option<KeyedParts>,
        replica: Option<Box<Spec>>,
    },
}

impl Definition {
    /// Whether it is what this open source was made from.
    pub(super) fn confirms(&self, group: &Group) -> bool {
        let Placement::Own { replica, .. } = &self.placement else {
            return group.primary.spec.source == self.spec.source;
        };
        let specs = || std::iter::once(&self.spec).chain(replica.as_deref());
        specs().count() == group.own_members().count()
            && group.own_members().zip(specs()).all(|(member, found)| member.spec.confirm(found))
    }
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

pub(super) fn wrong(key: &str, cause: &str) -> RouteError {
    unavailable(format!("the catalog's source {}: {cause}", quoted(key)))
}

fn failed(key: &str, error: RouteError) -> RouteError {
    error.at(format_args!("the catalog cannot look up {}", quoted(key)))
}

impl OpenCatalog {
    pub(super) async fn look_up_in_time(
        &self,
        key: &str,
        declared: &Declared,
        limit: Duration,
    ) -> Result<Definition, NoSource> {
        tokio::time::timeout(limit, self.look_up(key, declared)).await.unwrap_or_else(|_| {
            Err(NoSource::Unanswered(unavailable(format!("the catalog did not answer for {} in time", quoted(key)))))
        })
    }

    pub(super) async fn look_up(&self, key: &str, declared: &Declared) -> Result<Definition, NoSource> {
        let unanswered = |error| NoSource::Unanswered(failed(key, error));
        let defined = if let Some(resolver) = &self.config.resolver {
            let found = resolver.0(key.to_owned()).await.map_err(|error| unanswered(unavailable(error.to_string())))?;
            self.define(key, found.ok_or(NoSource::Unknown)?, None, None, declared)
        } else if let Some((_, sql)) = &self.config.query {
            let found = self.ask(sql, Some(key), declared).await.map_err(unanswered)?;
            self.define_row(key, row::read(key, &found).map_err(NoSource::Refused)?.ok_or(NoSource::Unknown)?, declared)
        } else {
            self.define_row(key, Row::default(), declared)
        };
        let definition = defined.map_err(NoSource::Refused)?;
        if let Placement::Own { keyed: Some(keyed), .. } = &definition.placement {
            isolation::check_address(key, &definition.spec.address, keyed, declared).map_err(NoSource::Refused)?;
        }
        Ok(definition)
    }

    /// A row's `url` wins, and then its `within`. With neither, the catalog's own settings apply.
    pub(super) fn define_row(&self, key: &str, row: Row, declared: &Declared) -> Result<Definition, RouteError> {
        let refuse = |cause: String| isolation::refuse(key, &cause);
        let (source, keyed) = match (row.url, row.within.as_ref().or(self.config.prototype.within.as_ref())) {
            (Some(url), _) => (self.config.own_source(url), None),
            (None, Some(parent)) => {
                let dialect = self.parent(parent, declared).map_err(|cause| wrong(key, &cause))?.primary.pool.dialect();
                let source = self.config.instantiate_within(key, parent, dialect).map_err(refuse)?;
                return self.define(key, source, None, None, declared);
            }
            (None, None) if self.config.has_template() => {
                let (source, keyed) = self.config.instantiate(key, row.username.as_deref()).map_err(refuse)?;
                (source, Some(keyed))
            }
            (None, None) => {
                return Err(failed(
                    key,
                    unavailable("its row has no `url`, and there is no `url_template` or `within`"),
                ));
            }
        };
        let source = row.username.into_iter().fold(source, Source::username);
        self.define(key, row.password.into_iter().fold(source, Source::password), keyed, row.replica_url, declared)
    }

    pub(super) fn define(
        &self,
        key: &str,
        source: Source,
        keyed: Option<KeyedParts>,
        replica_url: Option<String>,
        declared: &Declared,
    ) -> Result<Definition, RouteError> {
        if source.within.is_some() {
            let (spec, parent) = self.place_within(key, source, declared)?;
            return Ok(Definition { spec, placement: Placement::Within(Arc::clone(parent)) });
        } else if source.replica_of.is_some() {
            return Err(wrong(key, "it cannot have `replica_of`: give the catalog a `replica_url_template`"));
        }
        let source = Source { tenant: (!self.config.shared).then(|| key.to_owned()), ..source };
        let mut spec = self.spec(Source { assume_lag: None, ..source.clone() }).map_err(|cause| wrong(key, &cause))?;
        self.config.add_settings(key, &mut spec);
        let is_common = replica_url.is_none() && self.config.has_one_replica_url();
        let replica_url = match replica_url {
            Some(url) => Some(url),
            None => self.config.replica_url(key).map_err(|cause| isolation::refuse(key, cause))?,
        };
        let replica = replica_url.map(|url| self.replica(key, url, source, &spec)).transpose();
        let replica = replica.map_err(|cause| wrong(key, &format!("its replica: {cause}")))?.map(Box::new);
        // The login may be all that sets the key apart.
        if is_common && replica.as_ref().is_some_and(|replica| replica.address.username != spec.address.username) {
            return Err(wrong(key, "its replica would have every key's login: put `{key}` in `replica_url_template`"));
        }
        Ok(Definition { spec, placement: Placement::Own { keyed, replica } })
    }

    fn spec(&self, source: Source) -> Result<Spec, String> {
        Spec::sharing(source, &self.folder, &mut Notes::default(), Some(&self.password_files))
    }

    /// It has the settings of `source`, and what its URL lacks of its primary's login.
    fn replica(&self, key: &str, url: String, mut source: Source, primary: &Spec) -> Result<Spec, String> {
        let (own, theirs) = (Address::parse(&url, &self.folder, &mut Notes::default())?, &primary.address);
        if own.dialect != theirs.dialect {
            return Err(format!("it is {}, and its primary is {}", own.dialect, theirs.dialect));
        } else if own.password.is_some() {
            (source.username, source.password) = (None, None);
        }
        let source = Source {
            url: Source::new(url).url,
            on_connect: None,
            follow_primary: false,
            adopted: None,
            address: None,
            ..source
        };
        let mut spec = self.spec(source.replica_of(key))?;
        spec.inherit(primary);
        let address = &mut spec.address;
        address.username = address.username.take().or_else(|| theirs.username.clone());
        if own.password.is_none() {
            (address.password, address.login) = (theirs.password.clone(), theirs.login.clone());
        }
        Ok(spec)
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
        let source = source.and_then(|source| declared.get(source)).ok_or_else(|| unavailable("it has no source"))?;
        let Member { pool, borrower, .. } = source.member();
        let (mut may_retry, mut reworded) = (true, None);
        loop {
            let mut lease = Lease::acquire_for(pool, pool.enter_anyway(), borrower.as_ref(), &|_| true).await?;
            let mut connection =
                lease.start(Access::Read, StateChange::None).map_err(|error| pool.unreachable(&error))?;
            let asking = async {
                connection.refresh_schema().await?;
                connection.run(reworded.as_deref().unwrap_or(sql), key).await
            };
            match asking.await {
                Ok(rows) => {
                    connection.finish();
                    return Ok(rows);
                }
                // PostgreSQL's code for a prepared statement whose result has changed type. sqlx prepares it
                // again, but a pooler answers that with the one that it already has.
                Err(error) if reworded.is_none() && pool.engine().classify(&error) == Failure::NeedsPrimary => {
                    reworded = Some(with_unique_comment(sql));
                }
                Err(error) if std::mem::take(&mut may_retry) && pool.engine().classify(&error).ends_connection() => {
                    pool.note_loss()
                }
                Err(error) => return Err(unavailable(pool.spec.address.scrub(&error.to_string()))),
            }
        }
    }
}
