//! The table as a policy sees it: keys and readiness, never an address or a credential.

use std::sync::Arc;
use std::time::Duration;

use crate::context::Context;
use crate::policy::{self, Directory};
use crate::source::{Member, Table};

struct View {
    table: Arc<Table>,
    sticky_window: Duration,
}

pub(crate) fn directory(table: &Arc<Table>, sticky_window: Duration) -> Arc<dyn Directory> {
    Arc::new(View { table: Arc::clone(table), sticky_window })
}

impl Directory for View {
    fn default_key(&self) -> &str {
        self.table.default.as_deref().unwrap_or_default()
    }

    fn members(&self, key: &str, context: &Context) -> Vec<policy::Member> {
        let Some(found) = self.table.find(key) else { return Vec::new() };
        let need = found.group.need(context);
        let describe = |member: &Member| policy::Member {
            key: member.key.to_string(),
            dialect: member.pool.dialect().into(),
            primary: member.health.is_none(),
            ready: member.is_fit() && member.satisfies(&need, self.sticky_window),
            lag_ms: member.lag_ms(),
            in_flight: member.pool.in_flight().try_into().unwrap_or(u32::MAX),
            weight: member.spec.source.weight,
        };
        match found.replica {
            Some(_) => vec![describe(found.member())],
            None => found.group.members().map(describe).collect(),
        }
    }

    fn label(&self, key: &str, name: &str) -> Option<String> {
        self.table.find(key)?.member().spec.source.labels.get(name).cloned()
    }
}
