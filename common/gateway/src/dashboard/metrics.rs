//! A snapshot in Prometheus's text format.

use std::collections::BTreeMap;

use prometheus::TextEncoder;
use prometheus::proto::{Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType};
use tollmesh_program::problems::Code;

use super::snapshot::{LimitUse, Revenue, Snapshot};
use crate::counters::OUTCOMES;

/// Nodes name their own regions. Those past this many are counted as `other`.
const REGIONS_MAX: usize = 100;

#[derive(Default)]
struct Families(Vec<MetricFamily>);

impl Families {
    fn add(&mut self, name: &str, help: &str, kind: MetricType, metrics: Vec<Metric>) {
        let mut family = MetricFamily::default();
        family.set_name(format!("tollmesh_{name}"));
        family.set_help(help.to_owned());
        family.set_field_type(kind);
        family.set_metric(metrics);
        // The encoder refuses a family with no samples.
        self.0.extend(Some(family).filter(|family| !family.get_metric().is_empty()));
    }

    fn gauge(&mut self, name: &str, help: &str, value: f64) {
        self.add(name, help, MetricType::GAUGE, vec![sample(MetricType::GAUGE, value)]);
    }

    /// A name that ends in `_total` is a counter's.
    fn labelled<'a>(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        samples: impl IntoIterator<Item = (&'a str, f64)>,
    ) {
        let kind = if name.ends_with("_total") { MetricType::COUNTER } else { MetricType::GAUGE };
        let metrics = samples.into_iter().map(|(text, value)| {
            let (mut metric, mut pair) = (sample(kind, value), LabelPair::default());
            pair.set_name(label.to_owned());
            pair.set_value(text.to_owned());
            metric.set_label(vec![pair]);
            metric
        });
        self.add(name, help, kind, metrics.collect());
    }
}

fn sample(kind: MetricType, value: f64) -> Metric {
    let (mut metric, mut counter, mut gauge) = (Metric::default(), Counter::default(), Gauge::default());
    if kind == MetricType::COUNTER {
        counter.set_value(value);
        metric.set_counter(counter);
    } else {
        gauge.set_value(value);
        metric.set_gauge(gauge);
    }
    metric
}

fn latency_histogram(now: &Snapshot) -> Metric {
    let (mut metric, mut histogram, mut count) = (Metric::default(), Histogram::default(), 0);
    let buckets = now.bucket_micros.iter().zip(now.latencies).map(|(micros, within)| {
        count += within;
        let mut bucket = Bucket::default();
        bucket.set_upper_bound(*micros as f64 / 1e6);
        bucket.set_cumulative_count(count);
        bucket
    });
    histogram.set_bucket(buckets.collect());
    histogram.set_sample_count(now.latencies.iter().sum());
    histogram.set_sample_sum(now.total_micros as f64 / 1e6);
    metric.set_histogram(histogram);
    metric
}

pub(super) fn render(now: &Snapshot) -> String {
    let mut page = Families::default();
    page.labelled("build_info", "The version that is running.", "version", [(now.version, 1.0)]);
    let problems =
        Code::ALL.map(|code| (code.name(), f64::from(u8::from(now.problems.contains(&code.name())))));
    page.labelled("problem", "1 while /health lists a problem with this code.", "code", problems);
    let outcomes = OUTCOMES.into_iter().zip(now.outcomes.map(|count| count as f64));
    page.labelled("requests_total", "Calls to /proxy and to targets.", "outcome", outcomes);
    let replies = [("hit", now.hits as f64), ("miss", now.misses as f64)];
    page.labelled("replies_total", "Replies that were shared, and that were fetched.", "cache", replies);

    page.add(
        "request_duration_seconds",
        "The time to the head of an answer.",
        MetricType::HISTOGRAM,
        vec![latency_histogram(now)],
    );
    for (name, help, value) in [
        ("uptime_seconds", "The time since the start.", now.uptime_seconds),
        ("journal_up", "1 while the journal takes writes.", f64::from(u8::from(now.journal_ok))),
        ("connections", "Open HTTP connections.", now.connections as f64),
        ("requests_in_flight", "Requests being paid for or executed.", now.in_flight as f64),
        ("cached_replies", "Replies in the cache.", now.cached_replies as f64),
        ("sessions", "Open WebSocket sessions.", now.sessions as f64),
        ("pending_payments", "Payments with no known outcome.", now.pending_payments as f64),
    ] {
        page.gauge(name, help, value);
    }
    let by_limit =
        |part: fn(&LimitUse) -> u64| now.limits.iter().map(move |limit| (limit.key, part(limit) as f64));
    page.labelled(
        "limit_used",
        "How much of a limit is in use, in its own unit.",
        "limit",
        by_limit(|limit| limit.used),
    );
    page.labelled("limit_size", "The size of a limit.", "limit", by_limit(|limit| limit.size));
    page.labelled(
        "limit_reached",
        "1 if a limit was reached in the last 30 seconds.",
        "limit",
        by_limit(|limit| limit.is_reached.into()),
    );
    if let Some(revenue) = &now.revenue {
        let by_network =
            |part: fn(&Revenue) -> f64| revenue.iter().map(move |row| (&row.network[..], part(row)));
        page.labelled(
            "received_dollars_total",
            "Money that has landed.",
            "network",
            by_network(|row| row.received),
        );
        // A gauge, since a target's failure can take some back.
        page.labelled(
            "earned_dollars",
            "Money for work that was served.",
            "network",
            by_network(|row| row.earned),
        );
        page.labelled(
            "held_dollars",
            "Callers' balances, credits and open runs.",
            "network",
            by_network(|row| row.held),
        );
    }

    if let Some(nodes) = &now.nodes {
        let mut regions = BTreeMap::new();
        for region in
            nodes.iter().filter(|node| node.is_serving).map(|node| node.region.as_deref().unwrap_or("none"))
        {
            let has_room = regions.len() < REGIONS_MAX || regions.contains_key(region);
            *regions.entry(if has_room { region } else { "other" }).or_default() += 1.0;
        }
        page.labelled("serving_nodes", "Nodes that are active and linked.", "region", regions);
        page.gauge("registered_nodes", "Nodes that have joined and not left.", nodes.len() as f64);
    }
    TextEncoder::new().encode_to_string(&page.0).expect("each family has a name and a sample")
}
