//! `GET /node/earnings/{id}`: what a node earned on each day, and its payouts. It also answers for a node that has left.

use std::sync::Arc;

use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::response::Response;
use http::Method;
use schemars::JsonSchema;
use serde::Serialize;
use tollmesh_core::time::Timestamp;
use tollmesh_gateway::discovery::{LazyOperation, Operation};
use tollmesh_gateway::error::ApiError;
use tollmesh_gateway::respond::{Dollars, json};
use tollmesh_store::journal::PaidPayout;

use crate::registry::NO_SUCH_NODE;
use crate::state::Coordinator;

pub static EARNINGS: LazyOperation = LazyOperation::new(|| {
    Operation::new::<History>(Method::GET, "/node/earnings/{id}", "A node's earnings by day, and its payouts")
        .failing(&[404])
});

#[derive(Serialize, JsonSchema)]
struct History {
    /// Oldest first. Days are in UTC.
    days: Vec<Day>,
    payouts: Vec<Payout>,
}

#[derive(Serialize, JsonSchema)]
struct Day {
    day: String,
    network: String,
    /// In the asset's smallest unit.
    earned: String,
    /// Null for an asset that is no longer taken.
    earned_usd: Option<Dollars>,
}

#[derive(Serialize, JsonSchema)]
struct Payout {
    /// Null for one that release 1 made.
    time: Option<String>,
    network: String,
    address: String,
    paid: String,
    paid_usd: Option<Dollars>,
    transaction: String,
}

pub async fn route(
    State(coordinator): State<Arc<Coordinator>>,
    id: Result<Path<String>, PathRejection>,
) -> Result<Response, ApiError> {
    let id = id
        .ok()
        .and_then(|Path(text)| text.parse().ok())
        .filter(|id| coordinator.registry.membership.read().record(*id).is_some());
    let (id, payouts, payments) =
        (id.ok_or(NO_SUCH_NODE)?, &coordinator.journal.payouts, &coordinator.checkout.payments);
    let days = payouts.earnings_by_day(id).await?.into_iter().map(|(day, asset, amount)| Day {
        day: format!("{:.10}", Timestamp::start_of_day(day).to_string()),
        earned: amount.to_string(),
        earned_usd: payments.usd(&asset, amount).map(Dollars),
        network: asset.network,
    });
    let paid = payouts.paid_to(id).await?.into_iter().map(|PaidPayout { payout, transaction, at }| Payout {
        time: at.map(|at| at.to_string()),
        paid: payout.amount.to_string(),
        paid_usd: payments.usd(&payout.to.asset, payout.amount).map(Dollars),
        network: payout.to.asset.network,
        address: payout.to.address,
        transaction,
    });
    Ok(json(&History { days: days.collect(), payouts: paid.collect() }))
}
