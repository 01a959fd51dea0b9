//! The metrics in Prometheus's text format.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::error::RouteErrorKind;
use crate::route::metrics::{BUCKETS, OTHERS, TENANTS};
use crate::router::Router;
use crate::statement::Access;

/// Past this many, the gauges of further sources are added up under one label.
const MAX_GAUGED: usize = 64;

#[derive(Default)]
struct Page(String);

impl Page {
    fn family(&mut self, name: &str, kind: &str, help: &str) {
        self.0.push_str(&format!("# HELP pointsman_{name} {help}\n# TYPE pointsman_{name} {kind}\n"));
    }

    fn sample(&mut self, name: &str, labels: &[(&str, &str)], value: impl Display) {
        let escape = |text: &str| text.replace('\\', r"\\").replace('"', r#"\""#).replace('\n', r"\n");
        let labels: Vec<String> = labels.iter().map(|(name, value)| format!("{name}=\"{}\"", escape(value))).collect();
        let labels = if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
        self.0.push_str(&format!("pointsman_{name}{labels} {value}\n"));
    }
}

pub(super) fn render(router: &Router) -> String {
    let mut page = Page::default();
    queries(&mut page, router);
    sources(&mut page, router);

    let deployment = &router.0.data_plane.snapshot.load().deployment;
    page.family(
        "policy_failing",
        "gauge",
        "1 if, in the last minute, a version in use failed over half of 20 decisions in a row.",
    );
    page.sample("policy_failing", &[], u8::from(deployment.is_failing()));
    let live = &deployment.live;
    page.family("policy_info", "gauge", "The live policy.");
    page.sample("policy_info", &[("sha256", &live.program.sha256)], 1);
    let counts = live.counts();
    page.family("policy_decisions_total", "counter", "Decisions of the live policy.");
    let chosen = counts.decisions.saturating_sub(counts.refusals + counts.failures);
    for (outcome, count) in [("chosen", chosen), ("refused", counts.refusals), ("failed", counts.failures)] {
        page.sample("policy_decisions_total", &[("outcome", outcome)], count);
    }
    page.0
}

fn queries(page: &mut Page, router: &Router) {
    let metrics = &router.0.data_plane.metrics;
    let pinned = metrics.by_source.pin();
    let by_source: BTreeMap<&str, _> = pinned.iter().map(|(label, series)| (&**label, series)).collect();
    let read = |counter: &AtomicU64| counter.load(Relaxed);

    page.family("queries_total", "counter", "Queries and transactions that were routed.");
    for (source, series) in &by_source {
        for access in [Access::Read, Access::Write, Access::Unknown] {
            page.sample(
                "queries_total",
                &[("source", source), ("access", access.as_str())],
                read(&series.queries[access as usize]),
            );
        }
    }
    page.family("database_errors_total", "counter", "Queries that a database or its driver failed.");
    for (source, series) in &by_source {
        page.sample("database_errors_total", &[("source", source)], read(&series.errors));
    }
    page.family("query_duration_seconds", "histogram", "From the start of routing to the end of the answer.");
    for (source, series) in &by_source {
        let mut count = 0;
        for (index, bucket) in series.durations.iter().enumerate() {
            count += read(bucket);
            let bound = BUCKETS.get(index).map_or("+Inf".to_owned(), |&micros| (micros as f64 / 1e6).to_string());
            page.sample("query_duration_seconds_bucket", &[("source", source), ("le", &bound)], count);
        }
        page.sample("query_duration_seconds_sum", &[("source", source)], read(&series.total_micros) as f64 / 1e6);
        page.sample("query_duration_seconds_count", &[("source", source)], count);
    }
    page.family("routing_errors_total", "counter", "Queries that reached no database.");
    for kind in RouteErrorKind::ALL {
        page.sample("routing_errors_total", &[("kind", kind.as_str())], read(&metrics.routing_errors[kind as usize]));
    }
    page.family("retries_total", "counter", "Reads that were sent again, to another member or on another connection.");
    page.sample("retries_total", &[], read(&metrics.retries));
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
        page.family(name, "gauge", help);
        for (source, value) in by_label.iter().filter_map(|(source, gauges)| Some((source, value(gauges)?))) {
            page.sample(name, &[("source", source)], value);
        }
    };
    gauge("sources", "Sources under this label.", |sum| Some(sum.sources as f64));
    gauge("sources_ready", "How many of them are ready.", |sum| Some(sum.ready as f64));
    gauge("connections", "Open connections.", |sum| Some(sum.connections as f64));
    gauge("connections_idle", "Open connections that nobody is using.", |sum| Some(sum.idle as f64));
    gauge("waiting", "Callers that wait for a connection.", |sum| Some(sum.waiting as f64));
    gauge("replica_lag_seconds", "How far a replica is behind, or the furthest under this label.", |sum| {
        Some(f64::from(sum.lag_ms?) / 1e3)
    });
}
