//! A coordinator with nodes: joining, names, routing, failures and earnings.

mod cluster;
mod commands;
mod dns;
mod impostor;
mod joining;
mod liveness;
mod nonsense;
pub mod on_chains;
mod routing;
mod shares;

use std::net::SocketAddr;
use std::process::Command;

use serde_json::Value;
use tollmesh_tests::{Daemon, Reply, run};

/// The answer of the real `dig`. `question` is its other arguments.
async fn dig(server: SocketAddr, question: &str) -> String {
    let mut dig = Command::new("dig");
    dig.args(["-r", &format!("@{}", server.ip()), "-p", &server.port().to_string(), "+time=20"]);
    run(dig.args(question.split_whitespace())).await.stdout.trim().to_owned()
}

#[track_caller]
fn served_by(reply: &Reply) -> String {
    reply.assert_status(200).json()["meta"]["served_by"].as_str().expect("a verbose reply").to_owned()
}

/// `GET /nodes`
async fn listed(coordinator: &Daemon) -> Value {
    coordinator.get("/nodes").await.assert_status(200).json()
}

async fn assert_size_and_price(coordinator: &Daemon, total: u64, price: u64) {
    let list = listed(coordinator).await;
    assert_eq!((&list["total"], &list["current_join_price"]), (&total.into(), &price.into()), "{list}");
}
