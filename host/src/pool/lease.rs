//! The use of one connection. However it ends, the next caller gets a clean connection.

use std::sync::Arc;

use deadpool::managed::Object;
use tokio::time::timeout;

use super::connections::{Connector, Pool};
use super::gate::Pass;
use crate::clock::Moment;
use crate::context::Hold;
use crate::engine::{CLEAN_UP_TIMEOUT, Connection, WRITE_TIMEOUT};
use crate::sync::spawn_if_running;

/// What a connection needs before anyone else may use it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Care {
    /// It has not been used.
    Untouched,
    /// A statement that leaves no state ran to its end.
    None,
    /// Such a statement failed, or was abandoned.
    Ping,
    /// It may hold state.
    Reset,
    /// It has been lent out, and has to come back first.
    #[cfg_attr(not(feature = "_sqlx"), allow(dead_code, reason = "only sqlx lends"))]
    Reclaim,
    /// It is dead.
    Close,
}

pub(crate) struct Lease {
    /// Absent only while it is being dropped.
    held: Option<Held>,
    /// Set this before each use to what cancelling would call for, and lower it afterwards.
    pub(crate) care: Care,
}

/// The fields drop in this order: the connection is back before anything is told that it is.
struct Held {
    object: Object<Connector>,
    pool: Arc<Pool>,
    claims: Claims,
}

/// What stays in force until a connection has come back.
pub(crate) struct Claims {
    pub(super) hold: Option<Hold>,
    /// At the gates of the pool, the group and the member.
    passes: [Option<Pass>; 3],
}

impl Lease {
    pub(super) fn new(object: Object<Connector>, pool: Arc<Pool>, pass: Pass) -> Self {
        Self {
            held: Some(Held { object, pool, claims: Claims { hold: None, passes: [Some(pass), None, None] } }),
            care: Care::Untouched,
        }
    }

    /// Keeps these until the connection has come back.
    pub(crate) fn attach(&mut self, hold: Option<Hold>, [group, member]: [Option<Pass>; 2]) {
        if let Some(held) = &mut self.held {
            held.claims.hold = hold;
            (held.claims.passes[1], held.claims.passes[2]) = (group, member);
        }
    }

    pub(crate) fn connection(&mut self) -> Result<&mut dyn Connection, sqlx::Error> {
        self.held.as_mut().and_then(|held| held.object.connection.as_deref_mut()).ok_or(sqlx::Error::PoolClosed)
    }

    /// Returns the connection unused, and keeps only the claims.
    #[cfg(all(feature = "_sqlx", any(feature = "postgres", feature = "sea-orm")))]
    pub(crate) fn into_claims(mut self) -> Option<Claims> {
        self.held.take().map(|held| held.keep(Care::Untouched))
    }

    /// Ends the lease, and waits for the connection to be clean. Dropping it does not wait.
    pub(crate) async fn end(mut self) {
        if let Some(held) = self.held.take() {
            crate::sync::join(tokio::spawn(held.give_back(self.care))).await;
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let Some(mut held) = self.held.take() else { return };
        if matches!(self.care, Care::Untouched | Care::None) && held.pool.wants_back() {
            held.keep(self.care);
        } else {
            // If the task never runs, the connection must not be taken for a clean one.
            let connection = held.object.connection.take();
            let care = self.care;
            spawn_if_running(async move {
                held.object.connection = connection;
                held.give_back(care).await;
            });
        }
    }
}

impl Held {
    async fn give_back(mut self, care: Care) {
        let Some(mut connection) = self.object.connection.take() else { return };
        if care == Care::Reclaim && self.pool.spec.source.adopted.is_some() {
            drop(Object::take(self.object));
            return super::loans::watch(self.pool, self.claims).await;
        }
        let limit = if self.claims.hold.is_some() { WRITE_TIMEOUT } else { CLEAN_UP_TIMEOUT };
        let is_clean = match care {
            Care::Untouched | Care::None => true,
            Care::Ping => matches!(timeout(limit, connection.ping()).await, Ok(Ok(()))),
            Care::Reset => timeout(limit, connection.reset()).await == Ok(true),
            Care::Reclaim => connection.reclaim(&|| self.claims.passes.iter().flatten().any(Pass::is_awaited)).await,
            Care::Close => false,
        };
        self.object.connection = Some(connection);
        if is_clean && (self.pool.wants_back() || self.pool.spec.source.adopted.is_some()) {
            self.keep(care);
            return;
        }
        self.pool.last_used.touch();
        if let Some(heir) = is_clean.then(|| self.pool.heir_to(&self.object)).flatten() {
            drop(heir.send(Object::take(self.object)));
        } else {
            // Closed before its place is given up, so that the server never sees one too many.
            self.object.close().await;
            drop(Object::take(self.object));
        }
    }

    fn keep(mut self, care: Care) -> Claims {
        let now = Moment::now();
        self.pool.last_used.set(now);
        if care != Care::Untouched {
            self.object.last_answered = now;
        }
        // An adopted pool has other users, so its connections go straight back to it.
        if self.pool.spec.source.adopted.is_some() {
            drop(Object::take(self.object));
        }
        self.claims
    }
}
