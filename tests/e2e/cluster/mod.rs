//! Several coordinators on one PostgreSQL. Their nodes, sessions and targets are tested with those subjects.

mod clocks;
mod connections;
mod failures;
mod once;
mod setup;

use serde_json::json;
use tollmesh_tests::*;

/// An `Authorization` value for a new balance.
async fn balance(gateway: &Client, usd: &str) -> String {
    let bought = gateway.post(&format!("/balance?usd={usd}"), "").buy().await.assert_status(200).json();
    format!("Bearer {}", bought["key"].as_str().unwrap())
}

async fn left(gateway: &Client, bearer: &str) -> u64 {
    let reply = gateway.get("/balance").header("authorization", bearer).persist().await;
    (reply.assert_status(200).json()["balance_usd"].as_f64().unwrap() * 1e6).round() as u64
}
