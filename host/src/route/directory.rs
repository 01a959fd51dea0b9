//! The table and the maps as a policy sees them: keys and readiness, never an address or a credential.

use std::sync::Arc;
use std::time::Duration;

use crate::context::Context;
use crate::policy::{self, Directory, Maps};
use crate::server::{Fit, Health};
use crate::source::{Member, Table};

struct TableView {
    table: Arc<Table>,
    maps: Arc<Maps>,
    sticky_window: Duration,
}

pub(crate) fn directory(table: &Arc<Table>, maps: &Arc<Maps>, sticky_window: Duration) -> Arc<dyn Directory> {
    Arc::new(TableView { table: Arc::clone(table), maps: Arc::clone(maps), sticky_window })
}

impl Directory for TableView {
    fn default_key(&self) -> &str {
        self.table.declared.default.as_deref().unwrap_or_default()
    }

    fn members(&self, key: &str, context: &Context, max_lag: Option<Duration>) -> Vec<policy::Member> {
        let Some(source) = self.table.find(key) else { return Vec::new() };
        let freshness = source.group.freshness(context);
        let need = source.group.need(&freshness, self.sticky_window, None, max_lag);
        // A policy that chooses by readiness would otherwise never wake a group that is asleep.
        if source.is_replicated() && !source.group.monitor.touch() {
            source.group.monitor.stir();
        }
        let describe = |member: &Member| {
            let known = |health: &Arc<Health>| health.last_known(member.spec.source.max_lag, need);
            let (fit, lag_ms) = member.health.as_ref().map_or((Fit::Yes, None), known);
            policy::Member {
                key: member.key.to_string(),
                dialect: member.pool.dialect().into(),
                primary: member.health.is_none(),
                ready: fit == Fit::Yes && !member.gate.is_shut(),
                lag_ms,
                in_flight: member.pool.in_flight().try_into().unwrap_or(u32::MAX),
                weight: member.spec.source.weight,
            }
        };
        match source.replica {
            Some(_) => vec![describe(source.member())],
            // A policy that named one of the parent's replicas would get it without this source's settings.
            None if source.group.parent.is_some()
                && ![context.get_tenant(), context.get_hint()].contains(&Some(key)) =>
            {
                vec![describe(source.member())]
            }
            None => source.group.members().map(describe).collect(),
        }
    }

    fn label(&self, key: &str, name: &str) -> Option<String> {
        self.table.find(key)?.member().spec.source.labels.get(name).cloned()
    }

    fn maps(&self) -> &Maps {
        &self.maps
    }
}
