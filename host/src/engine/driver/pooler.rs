//! Finds a pooler in front of a server, and refuses a source that could not be kept safe through it.

use std::collections::BTreeMap;

use sqlx::Error;
use tokio::sync::OnceCell;

use super::{ConnectOptions, Driver};
use crate::config::{Pooler, Spec};
use crate::engine::{Greeting, Sharing};

pub(super) struct PoolerCheck {
    told: Option<Pooler>,
    /// Examined once, since that takes a second connection.
    found: OnceCell<Sharing>,
    /// Those of the URL's settings that decide which rows a statement reaches.
    settings: BTreeMap<String, String>,
    has_on_connect: bool,
    has_time_zone: bool,
    pub(super) is_replica: bool,
}

impl PoolerCheck {
    pub(super) fn new(spec: &Spec) -> Self {
        let mut settings = spec.address.settings();
        settings.retain(|name, _| matches!(&**name, "search_path" | "role") || name.contains('.'));
        let has_on_connect = !spec.source.setup_statements().is_empty();
        Self {
            told: spec.source.pooler,
            found: OnceCell::new(),
            settings,
            has_on_connect,
            has_time_zone: spec.address.time_zone.as_ref().is_some_and(|zone| zone != "UTC"),
            is_replica: spec.is_replica(),
        }
    }

    pub(super) fn found(&self) -> Option<Sharing> {
        self.found.get().copied()
    }

    /// Call this on a new connection, before anything is set on it.
    pub(super) async fn check<DB: Driver>(
        &self,
        connection: &mut DB::Connection,
        options: &ConnectOptions<DB>,
        greeting: Option<&Greeting>,
    ) -> Result<Sharing, Error> {
        let sharing = match (self.told, greeting.map(|greeting| greeting.sharing)) {
            (None, None | Some(Sharing::Direct)) => return Ok(Sharing::Direct),
            (Some(Pooler::Session), _) => Sharing::Session,
            (told, _) => {
                *self.found.get_or_try_init(|| DB::examine_pooler(connection, options, told.is_some())).await?
            }
        };
        let refuse = |cause: String| Err(Error::Configuration(cause.into()));
        if !sharing.shares_sessions() {
            return match DB::dropped_setting(connection, &self.settings).await? {
                Some(name) => refuse(format!("a pooler has dropped its URL's `{name}`: set that in `on_connect`")),
                None => Ok(sharing),
            };
        }
        let need = if self.has_on_connect {
            "its `on_connect`".to_owned()
        } else if let Some(name) = self.settings.keys().next() {
            format!("its URL's `{name}`")
        } else if self.has_time_zone {
            "its URL's time zone".to_owned()
        } else if self.is_replica && greeting.is_none_or(|greeting| greeting.is_writable) {
            "the setting that keeps a replica from writing on a writable server".to_owned()
        } else {
            return Ok(sharing);
        };
        refuse(format!(
            "it is behind a pooler in transaction mode, where {need} would reach other clients and not stay with \
             this one: connect directly or in session mode, or have the server set it for this login"
        ))
    }
}
