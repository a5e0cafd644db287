//! A gateway's totals at one moment.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use serde::Serialize;

use crate::counters::{BUCKET_MICROS, OUTCOMES};
use crate::nodes::NodeSummary;
use crate::status::Status;

#[derive(Serialize)]
pub(super) struct Snapshot {
    pub name: &'static str,
    pub version: &'static str,
    pub sandbox: bool,
    pub journal_ok: bool,
    pub uptime_seconds: f64,
    pub hits: u64,
    pub misses: u64,
    pub outcomes: [u64; OUTCOMES.len()],
    pub bucket_micros: [u64; BUCKET_MICROS.len()],
    pub latencies: [u64; BUCKET_MICROS.len() + 1],
    pub total_micros: u64,
    pub connections: usize,
    pub in_flight: usize,
    pub cached_replies: u64,
    pub sessions: usize,
    pub pending_payments: usize,
    /// `None` for a caller who may see no money figures.
    pub revenue: Option<Vec<Revenue>>,
    /// `None` where no node can join.
    pub nodes: Option<Vec<NodeSummary>>,
}

/// In dollars, over the journal's whole life.
#[derive(Serialize)]
pub(super) struct Revenue {
    pub network: String,
    pub chain: String,
    pub received: f64,
    /// Nodes' shares included.
    pub earned: f64,
    /// For callers: in balances, credits and open runs.
    pub held: f64,
}

impl Snapshot {
    pub fn of(status: &Status) -> Self {
        let (engine, counters, payments) = (&status.engine, &status.counters, &status.payments);
        let (totals, read) = (engine.journal.takings(), |counter: &AtomicU64| counter.load(Relaxed));
        let networks = payments.networks();
        let revenue = networks.iter().map(|network| {
            let totals = totals.get(&network.asset).copied().unwrap_or_default();
            let held = totals.received.minus(totals.served.plus(totals.returned)).unwrap_or_default();
            let [received, earned, held] = [totals.received, totals.served, held].map(|amount| {
                network.rate.usd(amount).and_then(|usd| usd.to_string().parse().ok()).unwrap_or(f64::MAX)
            });
            Revenue {
                network: network.asset.network.clone(),
                chain: network.chain.clone(),
                received,
                earned,
                held,
            }
        });
        Self {
            name: status.name,
            version: env!("CARGO_PKG_VERSION"),
            sandbox: payments.is_sandbox(),
            journal_ok: engine.journal.failure().is_none(),
            uptime_seconds: status.started.elapsed().as_secs_f64(),
            hits: read(&counters.hits),
            misses: read(&counters.misses),
            outcomes: counters.outcomes.each_ref().map(read),
            bucket_micros: BUCKET_MICROS,
            latencies: counters.latencies.each_ref().map(read),
            total_micros: read(&counters.micros),
            connections: counters.connections.count(),
            in_flight: engine.in_flight(),
            cached_replies: engine.cache.entries(),
            sessions: status.counters.sessions.load(Relaxed),
            pending_payments: engine.journal.unresolved().map_or(0, |runs| runs.len()),
            revenue: Some(revenue.collect()),
            nodes: status.nodes.nodes(),
        }
    }
}
