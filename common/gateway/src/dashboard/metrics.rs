//! A snapshot in Prometheus's text format.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};

use super::snapshot::{Revenue, Snapshot};
use crate::counters::OUTCOMES;

/// Nodes name their own regions. Those past this many are counted as `other`.
const REGIONS_MAX: usize = 100;

#[derive(Default)]
struct Page(String);

impl Page {
    fn family(&mut self, name: &str, kind: &str, help: &str) {
        let _ = writeln!(self.0, "# HELP tollmesh_{name} {help}\n# TYPE tollmesh_{name} {kind}");
    }

    fn sample(&mut self, name: &str, labels: &[(&str, &str)], value: impl Display) {
        let escape = |text: &str| text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        let labels: Vec<_> =
            labels.iter().map(|(label, text)| format!("{label}=\"{}\"", escape(text))).collect();
        let labels = if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
        let _ = writeln!(self.0, "tollmesh_{name}{labels} {value}");
    }

    /// A name that ends in `_total` is a counter's.
    fn labelled<'a>(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        samples: impl IntoIterator<Item = (&'a str, f64)>,
    ) {
        self.family(name, if name.ends_with("_total") { "counter" } else { "gauge" }, help);
        samples.into_iter().for_each(|(text, value)| self.sample(name, &[(label, text)], value));
    }
}

pub(super) fn render(now: &Snapshot) -> String {
    let mut page = Page::default();
    page.labelled("build_info", "The version that is running.", "version", [(now.version, 1.0)]);
    let outcomes = OUTCOMES.into_iter().zip(now.outcomes.map(|count| count as f64));
    page.labelled("requests_total", "Calls to /proxy and to targets.", "outcome", outcomes);
    let replies = [("hit", now.hits as f64), ("miss", now.misses as f64)];
    page.labelled("replies_total", "Replies that were shared, and that were fetched.", "cache", replies);

    page.family("request_duration_seconds", "histogram", "The time to the head of an answer.");
    let bounds =
        now.bucket_micros.iter().map(|micros| (*micros as f64 / 1e6).to_string()).chain(["+Inf".into()]);
    let mut count = 0;
    for (bound, within) in bounds.zip(now.latencies) {
        count += within;
        page.sample("request_duration_seconds_bucket", &[("le", &bound)], count);
    }
    page.sample("request_duration_seconds_sum", &[], now.total_micros as f64 / 1e6);
    page.sample("request_duration_seconds_count", &[], count);

    for (name, help, value) in [
        ("uptime_seconds", "The time since the start.", now.uptime_seconds),
        ("journal_up", "1 while the journal takes writes.", f64::from(u8::from(now.journal_ok))),
        ("connections", "Open HTTP connections.", now.connections as f64),
        ("requests_in_flight", "Requests being paid for or executed.", now.in_flight as f64),
        ("cached_replies", "Replies in the cache.", now.cached_replies as f64),
        ("sessions", "Open WebSocket sessions.", now.sessions as f64),
        ("pending_payments", "Payments with no known outcome.", now.pending_payments as f64),
    ] {
        page.family(name, "gauge", help);
        page.sample(name, &[], value);
    }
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
        page.family("registered_nodes", "gauge", "Nodes that have joined and not left.");
        page.sample("registered_nodes", &[], nodes.len());
    }
    page.0
}
