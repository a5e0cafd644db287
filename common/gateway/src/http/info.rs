//! The free routes that describe a gateway.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use axum::extract::{RawQuery, State};
use axum::response::Response;
use serde_json::{Map, Value, json};
use tollmesh_core::money::Usd;
use tollmesh_core::time::Timestamp;
use tollmesh_payments::canonical_address;

use super::respond::{dollars, json, secret_json};
use crate::failure::Failure;
use crate::gateway::Gateway;

pub(super) async fn identity(State(gateway): State<Arc<Gateway>>) -> Response {
    let till = &gateway.base.till;
    let networks: Map<String, Value> = (till.networks().iter())
        .map(|network| {
            let about =
                json!({"chain": network.chain, "address": network.address, "network": network.asset.network});
            (network.family.to_owned(), about)
        })
        .collect();
    let is_sandbox = till.cashier.is_sandbox();
    json(&json!({
        "name": gateway.name,
        "version": env!("CARGO_PKG_VERSION"),
        "status": "running",
        "payment_networks": networks,
        "facilitator": till.cashier.facilitator().unwrap_or_else(|| if is_sandbox { "sandbox" } else { "chain" }.into()),
        "sandbox": is_sandbox,
    }))
}

pub(super) async fn health(State(gateway): State<Arc<Gateway>>) -> Response {
    let (engine, counters) = (&gateway.engine, &gateway.counters);
    let overview = engine.executor.overview();
    json(&json!({
        "status": "healthy",
        "timestamp": Timestamp::now().to_string(),
        "proxy": {
            "cache_size": engine.cache.entries(),
            "total_requests": counters.requests.load(Relaxed),
            "cache_hits": counters.hits.load(Relaxed),
        },
        "websocket": {
            "active_sessions": gateway.sessions.active(),
            "pending_tokens": engine.journal.unspent_tokens(),
        },
        "nodes": {
            "total_nodes": overview.active_nodes,
            "current_join_price": dollars(overview.join_price.unwrap_or(Usd::dollars(100))),
        },
        "journal": engine.journal.failure().map_or_else(|| "ok".to_owned(), |failure| failure.to_string()),
    }))
}

pub(super) async fn stats(State(gateway): State<Arc<Gateway>>) -> Response {
    let (engine, counters) = (&gateway.engine, &gateway.counters);
    let (hits, misses) = (counters.hits.load(Relaxed), counters.misses.load(Relaxed));
    json(&json!({
        "cache_size": engine.cache.entries(),
        "pending_requests": engine.in_flight(),
        "paid_keys": engine.journal.paid_keys(),
        "total_requests": counters.requests.load(Relaxed),
        "cache_hits": hits,
        "cache_misses": misses,
        "cache_hit_rate": format!("{:.2}%", 100.0 * hits as f64 / (hits + misses).max(1) as f64),
        "uptime": gateway.started.elapsed().as_secs_f64(),
        "router_stats": engine.executor.router_stats(),
    }))
}

pub(super) async fn config() -> Response {
    json(&json!({"free_mode": false}))
}

pub(super) async fn credit(
    State(gateway): State<Arc<Gateway>>,
    RawQuery(query): RawQuery,
) -> Result<Response, Failure> {
    let payer = super::parameter(query.as_deref(), "payer")?.and_then(|payer| canonical_address(&payer));
    let payer = payer.ok_or_else(|| {
        Failure::Invalid("payer must be an EVM address, a Solana address or a principal".into())
    })?;
    let credits = gateway.base.journal.credits_of(&payer)?;
    let worth = credits.iter().filter_map(|(asset, amount)| gateway.base.till.usd(asset, *amount));
    Ok(secret_json(&json!({"credit_usd": dollars(worth.fold(Usd::ZERO, Usd::plus))})))
}
