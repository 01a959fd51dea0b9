//! Puts an offline router in the state that a test case supposes: its own maps, and replicas that are down or behind.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::offline::Offline;
use crate::engine::text_of;
use crate::error::{RouteError, RouteErrorKind, quoted, suggestion};
use crate::policy::EntriesBuilder;
use crate::request::Request;

impl Offline {
    /// It holds until the next call. What the request does not mention is as the configuration has it.
    pub fn suppose(&self, request: &Request) -> Result<(), RouteError> {
        let bad = |cause: String| RouteErrorKind::BadRequest.because(cause);
        let snapshot = self.data_plane.snapshot.load_full();
        // Nothing for one that is down.
        let mut lags = BTreeMap::new();
        for (key, lag) in request.lag.iter().flatten() {
            let wrong = |_| bad(format!("the `lag` of {} must be a time with its unit, such as \"45s\"", quoted(key)));
            lags.insert(&**key, Some(humantime::parse_duration(&lag.trim().to_lowercase()).map_err(wrong)?));
        }
        lags.extend(request.down.iter().flatten().map(|key| (&**key, None)));
        let replicas = || snapshot.table.members().filter_map(|member| Some((&*member.key, member.health.as_ref()?)));
        if let Some(key) = lags.keys().find(|key| replicas().all(|(replica, _)| replica != **key)) {
            let nearest = suggestion(key, replicas().map(|(replica, _)| replica));
            return Err(bad(format!("only a replica can be down or lag, and none is called {}{nearest}", quoted(key))));
        }
        replicas().for_each(|(key, health)| health.assume(lags.get(key).copied().unwrap_or(Some(Duration::ZERO))));

        let mut maps = self.maps.clone();
        for (name, given) in request.maps.iter().flatten() {
            let mut entries = EntriesBuilder::new("entry");
            let added = (1..)
                .zip(given)
                .try_for_each(|(number, (key, value))| entries.add(number, key, &text_of(value).unwrap_or_default()));
            let entries =
                added.and_then(|()| entries.finish()).map_err(|cause| bad(format!("map {}: {cause}", quoted(name))))?;
            maps.0.insert(name.clone(), Ok(Arc::new(entries)));
        }
        self.data_plane.snapshot.store(Arc::new(snapshot.with_maps(maps)));
        Ok(())
    }
}
