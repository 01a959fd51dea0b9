//! The metrics that `/metrics` has.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::page::{Page, histogram};
use crate::error::RouteErrorKind;
use crate::policy::Deployment;
use crate::route::metrics::{BUCKETS, Metrics, OTHERS, TENANTS};
use crate::router::{MapStatus, Router};
use crate::statement::Access;

/// Past this many, the gauges of further sources are added up under one label.
const MAX_GAUGED: usize = 64;

pub(super) fn render(router: &Router) -> String {
    let mut page = Page::default();
    queries(&mut page, &router.0.data_plane.metrics);
    sources(&mut page, router);
    let moves = router.0.data_plane.snapshot.load().table.servers.move_count.load(Relaxed);
    page.counters("primary_moves_total", "Times that a source's writes went to another server.", [([], moves)]);
    policy(&mut page, &router.0.data_plane.snapshot.load().deployment);
    maps(&mut page, &MapStatus::all(&router.0));
    page.into_text()
}

fn queries(page: &mut Page, metrics: &Metrics) {
    let pinned = metrics.by_source.pin();
    let by_source: BTreeMap<&str, _> = pinned.iter().map(|(label, series)| (&**label, series)).collect();
    let read = |counter: &AtomicU64| counter.load(Relaxed);

    let queries = by_source.iter().flat_map(|(&source, series)| {
        [Access::Read, Access::Write, Access::Unknown]
            .map(|access| ([("source", source), ("access", access.as_str())], read(&series.queries[access as usize])))
    });
    page.counters("queries_total", "Queries and transactions that were routed.", queries);

    let reasons = metrics.by_reason.all();
    let by_reason = reasons.iter().map(|(reason, source, count)| ([("reason", &**reason), ("source", source)], *count));
    page.counters("queries_by_reason_total", "The same, by the reason that the policy gave.", by_reason);

    let errors = by_source.iter().map(|(&source, series)| ([("source", source)], read(&series.errors)));
    page.counters("database_errors_total", "Queries that a database or its driver failed.", errors);

    let durations = by_source.iter().map(|(&source, series)| {
        let (bounds, counts) = (BUCKETS.map(|micros| micros as f64 / 1e6), series.durations.each_ref().map(read));
        ([("source", source)], histogram(&bounds, &counts, read(&series.total_micros) as f64 / 1e6))
    });
    page.histograms("query_duration_seconds", "From the start of routing to the end of the answer.", durations);

    let unrouted =
        RouteErrorKind::ALL.map(|kind| ([("kind", kind.as_str())], read(&metrics.routing_errors[kind as usize])));
    page.counters("routing_errors_total", "Queries that reached no database, or that timed out.", unrouted);

    let help = "Statements that were sent again, to another member or on another connection.";
    page.counters("retries_total", help, [([], read(&metrics.retries))]);
}

fn policy(page: &mut Page, deployment: &Deployment) {
    let help = "1 if, in the last minute, a version in use failed over half of 20 decisions in a row.";
    page.gauges("policy_failing", help, [([], deployment.is_failing().into())]);
    page.gauges("policy_info", "The live policy.", [([("sha256", &*deployment.live.program.sha256)], 1.0)]);

    let counts = deployment.live.counts();
    let chosen = counts.decisions.saturating_sub(counts.refusals + counts.failures);
    let outcomes = [("chosen", chosen), ("refused", counts.refusals), ("failed", counts.failures)];
    let decisions = outcomes.map(|(outcome, count)| ([("outcome", outcome)], count));
    page.counters("policy_decisions_total", "Decisions of the live policy.", decisions);
}

fn maps(page: &mut Page, maps: &[MapStatus]) {
    let mut gauge = |name, help, value: fn(&MapStatus) -> Option<f64>| {
        page.gauges(name, help, maps.iter().filter_map(|map| Some(([("map", &*map.name)], value(map)?))));
    };
    gauge("map_entries", "The entries of a map that has loaded.", |map| Some(map.entries? as f64));
    gauge("map_age_seconds", "The time since a map last loaded.", |map| Some(map.age_ms? as f64 / 1e3));
    gauge("map_failing", "1 if a map's last load failed.", |map| Some(map.error.is_some().into()));
}

#[derive(Default)]
struct Gauges {
    sources: usize,
    ready: usize,
    connections: usize,
    idle: usize,
    waiting: usize,
    lag_ms: Option<u32>,
}

fn sources(page: &mut Page, router: &Router) {
    let list = router.sources().list();
    let mut by_label: BTreeMap<&str, Gauges> = BTreeMap::new();
    for source in &list {
        let label = match source.tenant {
            Some(_) => TENANTS,
            None if source.origin == "catalog" || by_label.len() >= MAX_GAUGED => OTHERS,
            None => &source.key,
        };
        let sum = by_label.entry(label).or_default();
        sum.sources += 1;
        sum.ready += usize::from(source.ready);
        sum.connections += source.connections;
        sum.idle += source.idle;
        sum.waiting += source.waiting;
        sum.lag_ms = sum.lag_ms.max(source.lag_ms);
    }
    let mut gauge = |name, help, value: fn(&Gauges) -> Option<f64>| {
        page.gauges(name, help, by_label.iter().filter_map(|(&source, sum)| Some(([("source", source)], value(sum)?))));
    };
    gauge("sources", "Sources under this label.", |sum| Some(sum.sources as f64));
    gauge("sources_ready", "How many of them are ready.", |sum| Some(sum.ready as f64));
    gauge("connections", "Open connections.", |sum| Some(sum.connections as f64));
    gauge("connections_idle", "Open connections that nobody is using.", |sum| Some(sum.idle as f64));
    gauge("waiting", "Callers that wait for a connection.", |sum| Some(sum.waiting as f64));
    gauge("replica_lag_seconds", "How far a replica is behind, or the furthest under this label.", |sum| {
        Some(f64::from(sum.lag_ms?) / 1e3)
    });
    // Only sources with a label of their own, so that these are bounded too.
    let named = list.iter().filter(|source| by_label.contains_key(&*source.key));
    let servers: BTreeMap<_, _> =
        named.flat_map(|source| source.servers.iter().map(|server| ((&*source.key, &*server.name), server))).collect();
    let about = servers.iter().map(|(&(source, name), server)| {
        let labels = [
            ("source", source),
            ("server", name),
            ("role", server.role),
            ("method", server.method.unwrap_or_default()),
        ];
        (labels, server.ready.into())
    });
    page.gauges("server_info", "A server that a source leads to: 1 if it is ready.", about);
    let lags = servers.iter().filter_map(|(&(source, name), server)| {
        Some(([("source", source), ("server", name)], f64::from(server.lag_ms?) / 1e3))
    });
    page.gauges("server_lag_seconds", "How far a replica's server is behind.", lags);
}
