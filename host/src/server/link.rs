//! One source's use of one server.

use std::collections::HashSet;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::endpoint::Endpoint;
use super::registry::Found;
use super::state::Server;
use super::succession::{Permission, Succession};
use crate::clock::{AtomicMoment, Moment};
use crate::engine::{Coverage, Greeting, Sharing};

const PERMISSIONS: [Permission; 6] = [
    Permission::Anything,
    Permission::Reads,
    Permission::Superseded,
    Permission::Finish,
    Permission::Nothing,
    Permission::Replaced,
];

pub(super) struct Link {
    pub(super) server: Arc<Server>,
    pub(super) endpoint: Arc<Endpoint>,
    pub(super) database: Option<String>,
    pub(super) sharing: Sharing,
    /// For a primary.
    pub(super) succession: Option<Arc<Succession>>,
    /// The cached `Permission` in the low byte, and above it the epoch in which it was worked out.
    permission: AtomicU64,
    pub(super) connections: AtomicU32,
    /// The ids of the connections that were opened while it could be written to.
    pub(super) sessions: Mutex<HashSet<u64>>,
    /// How many connections to its host have gone elsewhere, since one came here.
    pub(super) misses: AtomicU32,
    /// When a connection last came here.
    pub(super) reached: AtomicMoment,
    pub(super) survey: Mutex<Survey>,
}

/// For a subscriber, the last look at what it has.
#[derive(Default)]
pub(super) struct Survey {
    pub(super) began: Moment,
    pub(super) is_under_way: bool,
    pub(super) found: Option<(Moment, Result<Arc<Coverage>, String>)>,
}

impl Link {
    pub(super) fn new(
        server: Arc<Server>,
        endpoint: Arc<Endpoint>,
        greeting: Option<&Greeting>,
        succession: Option<Arc<Succession>>,
    ) -> Self {
        Self {
            database: greeting.map_or(&endpoint.spec.address.database, |greeting| &greeting.database).clone(),
            sharing: greeting.map(|greeting| greeting.sharing).unwrap_or_default(),
            server,
            endpoint,
            succession,
            permission: AtomicU64::new(0),
            connections: AtomicU32::new(0),
            sessions: Mutex::default(),
            misses: AtomicU32::new(0),
            reached: AtomicMoment::default(),
            survey: Mutex::default(),
        }
    }

    /// What it has reached, for other sources that connect in the same way.
    pub(super) fn found(&self) -> Found {
        Found {
            when: Moment::now(),
            endpoint: Arc::downgrade(&self.endpoint),
            server: Arc::downgrade(&self.server),
            database: self.database.clone(),
            sharing: self.sharing,
            is_usable: self.permission() == Permission::Anything,
        }
    }

    #[inline]
    pub(super) fn permission(&self) -> Permission {
        let Some(succession) = &self.succession else { return Permission::Anything };
        let (known, epoch) = (self.permission.load(Relaxed), succession.servers.epoch());
        if known >> 8 == epoch {
            return PERMISSIONS[known as usize & 0xff];
        }
        let permission = succession.permission(&self.server);
        self.permission.store(epoch << 8 | permission as u64, Relaxed);
        permission
    }

    /// Whether it is a replica's, or its server is the last that writes went to.
    pub(super) fn takes_reads(&self) -> bool {
        matches!(self.permission(), Permission::Anything | Permission::Reads | Permission::Superseded)
    }

    /// Has the succession asked again, after an election that this link took part in.
    pub(super) fn forget_permission(&self) {
        self.permission.store(0, Relaxed);
    }
}
