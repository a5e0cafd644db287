//! The free routes that describe a gateway.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use axum::extract::{RawQuery, State};
use axum::response::Response;
use http::Method;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Map, Value, json};
use tollmesh_core::money::Usd;
use tollmesh_core::payment::Account;
use tollmesh_core::time::Timestamp;
use tollmesh_payments::network::canonical_address;
use tollmesh_settlement::NetworkInfo;

use crate::discovery::{LazyOperation, Operation};
use crate::error::ApiError;
use crate::respond::{Dollars, json, secret_json};
use crate::status::Status;

pub(crate) static IDENTITY: LazyOperation = LazyOperation::new(|| {
    Operation::new::<Identity>(Method::GET, "/", "Who this gateway is, and where it is paid")
});

#[derive(Serialize, JsonSchema)]
struct Identity {
    name: &'static str,
    version: &'static str,
    status: &'static str,
    /// By the name of each network's table, such as evm, solana or icp.
    payment_networks: BTreeMap<String, Payee>,
    /// Its URL, `sandbox` or `chain`.
    facilitator: String,
    /// Whether the money is play money.
    sandbox: bool,
}

#[derive(Serialize, JsonSchema)]
struct Payee {
    chain: String,
    address: String,
    network: String,
}

pub(crate) async fn identity(State(status): State<Arc<Status>>) -> Response {
    let (payments, networks) = (&status.payments, status.payments.networks());
    let payees = networks.iter().cloned().map(|network| {
        (
            network.name,
            Payee { chain: network.chain, address: network.address, network: network.asset.network },
        )
    });
    let sandbox = payments.is_sandbox();
    json(&Identity {
        name: status.name,
        version: env!("CARGO_PKG_VERSION"),
        status: "running",
        payment_networks: payees.collect(),
        facilitator: payments
            .facilitator()
            .unwrap_or_else(|| if sandbox { "sandbox" } else { "chain" }.into()),
        sandbox,
    })
}

pub(crate) static HEALTH: LazyOperation =
    LazyOperation::new(|| Operation::new::<Health>(Method::GET, "/health", "Whether it is up, and how busy"));

#[derive(Serialize, JsonSchema)]
struct Health {
    status: &'static str,
    timestamp: String,
    proxy: Traffic,
    websocket: Sessions,
    nodes: Nodes,
    /// `ok`, or why nothing can be charged.
    journal: String,
    /// What needs the operator, gravest first.
    problems: Vec<ProblemRow>,
}

#[derive(Serialize, JsonSchema)]
struct ProblemRow {
    /// Such as `fee_key_low`.
    code: &'static str,
    message: String,
}

#[derive(Serialize, JsonSchema)]
struct Traffic {
    cache_size: u64,
    total_requests: u64,
    cache_hits: u64,
}

#[derive(Serialize, JsonSchema)]
struct Sessions {
    active_sessions: usize,
    pending_tokens: usize,
}

#[derive(Serialize, JsonSchema)]
struct Nodes {
    total_nodes: usize,
    current_join_price: Dollars,
}

impl Traffic {
    fn of(status: &Status) -> Self {
        Self {
            cache_size: status.engine.cache.entries(),
            total_requests: status.counters.requests.load(Relaxed),
            cache_hits: status.counters.hits.load(Relaxed),
        }
    }
}

pub(crate) async fn health(State(status): State<Arc<Status>>) -> Response {
    let (journal, overview) = (&status.engine.journal, status.nodes.overview());
    let load = journal.runs.load().await.unwrap_or_default();
    json(&Health {
        status: "healthy",
        timestamp: Timestamp::now().to_string(),
        proxy: Traffic::of(&status),
        websocket: Sessions {
            active_sessions: status.counters.sessions.load(Relaxed),
            pending_tokens: load.unspent_tokens,
        },
        nodes: Nodes {
            total_nodes: overview.active_nodes,
            current_join_price: Dollars(overview.join_price.unwrap_or(Usd::dollars(100))),
        },
        journal: journal.failure().map_or_else(|| "ok".to_owned(), |failure| failure.to_string()),
        problems: status
            .problems()
            .into_iter()
            .map(|problem| ProblemRow { code: problem.code.name(), message: problem.message })
            .collect(),
    })
}

pub(crate) static READY: LazyOperation = LazyOperation::new(|| {
    Operation::new::<Ready>(
        Method::GET,
        "/ready",
        "Whether it can take paid work now. It answers 503 if it cannot",
    )
});

#[derive(Serialize, JsonSchema)]
struct Ready {
    status: &'static str,
}

pub(crate) async fn ready(State(status): State<Arc<Status>>) -> Result<Response, ApiError> {
    status.why_not_ready().map_or(Ok(json(&Ready { status: "ready" })), |why| Err(ApiError::NotReady(why)))
}

pub(crate) static STATS: LazyOperation = LazyOperation::new(|| {
    Operation::new::<Stats>(Method::GET, "/stats", "Counters since the process started")
});

#[derive(Serialize, JsonSchema)]
struct Stats {
    #[serde(flatten)]
    traffic: Traffic,
    cache_misses: u64,
    /// Such as `75.00%`.
    cache_hit_rate: String,
    pending_requests: usize,
    paid_keys: usize,
    /// In seconds.
    uptime: f64,
    /// Counters by node id, and for `local`.
    router_stats: Map<String, Value>,
}

pub(crate) async fn stats(State(status): State<Arc<Status>>) -> Response {
    let (engine, traffic) = (&status.engine, Traffic::of(&status));
    let (hits, misses) = (traffic.cache_hits, status.counters.misses.load(Relaxed));
    json(&Stats {
        traffic,
        cache_misses: misses,
        cache_hit_rate: format!("{:.2}%", 100.0 * hits as f64 / (hits + misses).max(1) as f64),
        pending_requests: engine.in_flight(),
        paid_keys: engine.journal.runs.load().await.unwrap_or_default().paid_requests,
        uptime: status.started.elapsed().as_secs_f64(),
        router_stats: status.nodes.router_stats(),
    })
}

pub(crate) static CONFIG: LazyOperation =
    LazyOperation::new(|| Operation::new::<Mode>(Method::GET, "/config", "Says that requests are paid for"));

#[derive(Serialize, JsonSchema)]
struct Mode {
    free_mode: bool,
}

pub(crate) async fn config() -> Response {
    json(&Mode { free_mode: false })
}

pub(crate) static CREDIT: LazyOperation = LazyOperation::new(|| {
    Operation::new::<Credit>(Method::GET, "/credit", "What a payer paid that bought nothing").query(json!({
        "type": "object",
        "properties": {"payer": {"type": "string", "description": "An EVM address, a Solana address or a principal"}},
        "required": ["payer"],
        "examples": [{"payer": "0x1111111111111111111111111111111111111111"}],
    }))
});

#[derive(Serialize, JsonSchema)]
struct Credit {
    credit_usd: Dollars,
}

pub(crate) async fn credit(
    State(status): State<Arc<Status>>,
    RawQuery(query): RawQuery,
) -> Result<Response, ApiError> {
    let payer =
        super::query::parameter(query.as_deref(), "payer")?.and_then(|payer| canonical_address(&payer));
    let payer = payer.ok_or_else(|| {
        ApiError::Invalid("payer must be an EVM address, a Solana address or a principal".into())
    })?;
    let mut credit = Usd::ZERO;
    for NetworkInfo { asset, rate, .. } in status.payments.networks() {
        let amount =
            status.engine.journal.balances.credit(&Account { address: payer.clone(), asset }).await?;
        credit = credit.plus(rate.usd(amount).unwrap_or_default());
    }
    Ok(secret_json(&Credit { credit_usd: Dollars(credit) }))
}
