//! A gateway's totals at one moment.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use serde::Serialize;
use tollmesh_core::ledger::Total;
use tollmesh_store::backend::Load;

use crate::counters::{BUCKET_MICROS, OUTCOMES};
use crate::nodes::NodeSummary;
use crate::status::Status;

#[derive(Serialize)]
pub(super) struct Snapshot {
    pub name: &'static str,
    pub version: &'static str,
    pub sandbox: bool,
    pub journal_ok: bool,
    /// The codes of the problems that it has.
    pub problems: Vec<&'static str>,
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
    #[serde(skip)]
    pub limits: Vec<LimitUse>,
    /// `None` for a caller who may see no money figures.
    pub revenue: Option<Vec<Revenue>>,
    /// `None` where no node can join.
    pub nodes: Option<Vec<NodeSummary>>,
}

pub(super) struct LimitUse {
    pub key: &'static str,
    pub used: u64,
    pub size: u64,
    pub is_reached: bool,
}

fn limits_of(status: &Status, load: &Load) -> Vec<LimitUse> {
    let (sizes, reached) = (status.engine.journal.limits(), status.reached_limits());
    let journals = [
        ("limits.live_runs", load.unfinished as u64, sizes.live_runs as u64),
        ("limits.pending_payments", load.settling as u64, sizes.pending_payments as u64),
        ("limits.journal_replies_size", load.reply_bytes, sizes.journal_replies_size),
    ];
    let shared = status.limits.shared().into_iter().map(|limit| (limit.key(), limit.used(), limit.size()));
    shared
        .chain(journals)
        .map(|(key, used, size)| LimitUse {
            key,
            used,
            size,
            is_reached: reached.iter().any(|reached| reached == key),
        })
        .collect()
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
    /// Money is read only `with_money`.
    pub async fn of(status: &Status, with_money: bool) -> Self {
        let (engine, counters, payments) = (&status.engine, &status.counters, &status.payments);
        let read = |counter: &AtomicU64| counter.load(Relaxed);
        let load = engine.journal.runs.load().await.unwrap_or_default();
        let totals = if with_money { engine.journal.ledger.takings().await.ok() } else { None };
        let networks = payments.networks();
        let revenue = networks.iter().map(|network| {
            let [received, served, returned] =
                [Total::Received, Total::Served, Total::Returned].map(|total| {
                    totals.as_ref().map(|totals| totals.amount(&network.asset, &total)).unwrap_or_default()
                });
            let held = received.minus(served.plus(returned)).unwrap_or_default();
            let [received, earned, held] = [received, served, held].map(|amount| {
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
            problems: status.problems().iter().map(|problem| problem.code.name()).collect(),
            uptime_seconds: status.started.elapsed().as_secs_f64(),
            hits: read(&counters.hits),
            misses: read(&counters.misses),
            outcomes: counters.outcomes.each_ref().map(read),
            bucket_micros: BUCKET_MICROS,
            latencies: counters.latencies.coarse(),
            total_micros: read(&counters.micros),
            connections: status.connections.used() as usize,
            in_flight: engine.in_flight(),
            cached_replies: engine.cache.entries(),
            sessions: status.counters.sessions.load(Relaxed),
            pending_payments: load.pending(),
            limits: limits_of(status, &load),
            revenue: with_money.then(|| revenue.collect()).filter(|_| totals.is_some()),
            nodes: status.nodes.nodes(),
        }
    }
}
