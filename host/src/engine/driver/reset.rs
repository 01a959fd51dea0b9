//! Tells whether a connection that has been used is as good as a new one.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use sqlx::Connection as _;

use super::{Driver, Interrupt, Leftovers};
use crate::clock::AtomicMoment;

/// How often a connection that is never reset asks for its server's role.
const ROLE_CHECK_EVERY: Duration = Duration::from_secs(1);

/// What one connection was like when it was new.
#[derive(Default)]
pub(super) struct Baseline {
    /// The statements that set it up.
    pub(super) setup: Arc<[String]>,
    /// Unset if it could not be read. Such a connection is closed whenever it needs a reset.
    pub(super) leftovers: OnceLock<Leftovers>,
    /// Whether other clients take turns on its session.
    pub(super) is_shared: AtomicBool,
    /// Whether the last reset found the server read-only. The host sees no error of a lent connection.
    pub(super) is_read_only: AtomicBool,
    /// How often it has been set for a tenant, or back.
    pub(super) switches: AtomicU64,
    role_checked: AtomicMoment,
    pub(super) interrupt: Interrupt,
}

impl Baseline {
    pub(super) fn new(setup: Arc<[String]>) -> Self {
        let baseline = Self { setup, ..Self::default() };
        baseline.role_checked.touch();
        baseline
    }

    /// Resets the connection, and returns whether it is now as it was.
    pub(super) async fn restore<DB: Driver>(&self, connection: &mut DB::Connection) -> bool {
        if self.is_shared.load(Relaxed) {
            return self.check_role::<DB>(connection).await;
        }
        let is_leaked = has_open_transaction::<DB>(connection).await;
        let Some(when_new) = self.leftovers.get().filter(|_| !is_leaked) else {
            self.check_role::<DB>(connection).await;
            return false;
        };
        let Ok(mut left) = DB::reset(connection, &self.setup, when_new).await else { return false };
        DB::discount_switches(&mut left, self.switches.load(Relaxed));
        self.is_read_only.store(left.is_read_only, Relaxed);
        when_new.state == left.state && DB::obey(connection, &self.interrupt).await.is_ok()
    }

    /// In place of [`restore`](Self::restore), for a source with `reset = false`.
    pub(super) async fn keep<DB: Driver>(&self, connection: &mut DB::Connection) -> bool {
        let is_leaked = has_open_transaction::<DB>(connection).await;
        match self.role_checked.get().is_within(ROLE_CHECK_EVERY) {
            true => !is_leaked,
            false => self.check_role::<DB>(connection).await,
        }
    }

    /// It also ends any transaction. False if the connection cannot be used again.
    async fn check_role<DB: Driver>(&self, connection: &mut DB::Connection) -> bool {
        self.role_checked.touch();
        let is_leaked = connection.is_in_transaction();
        let left = DB::reset_shared(connection).await;
        left.inspect(|left| self.is_read_only.store(left.is_read_only, Relaxed)).is_ok() && !is_leaked
    }
}

/// By sqlx's own count, which after a loan is above zero only if a transaction was leaked.
async fn has_open_transaction<DB: Driver>(connection: &mut DB::Connection) -> bool {
    // SQLite's count is kept by its thread, which may have a rollback still to run.
    connection.is_in_transaction() && (connection.ping().await.is_err() || connection.is_in_transaction())
}
