//! The real graphql-ws, mqtt and socket.io clients against their real servers, across a restart of the gateway.

use std::process::Command;

use serde_json::{Value, json};
use tollmesh_tests::*;

use super::Key;

const CLIENTS: &str = "tests/clients/sessions/libraries.js";

fn in_node() -> Command {
    node_script("tests/clients/sessions/run-libraries.js")
}

fn in_chromium() -> Command {
    let mut command = node_script("tests/clients/chromium.js");
    command.arg(repository().join(CLIENTS));
    command
}

/// The clients call `upstream` once they have all talked, and then wait to have reconnected.
async fn talk_across_a_restart(
    mut clients: Command,
    gateway: &mut Daemon,
    upstream: &Upstream,
    steering: &str,
) {
    let mut servers = Process::spawn(&mut node_script("tests/clients/sessions/library-servers.js"));
    let line = servers.first_line().await.unwrap_or_else(|| panic!("{}", servers.stderr()));
    let key = Key::new(gateway, 0.5).await;
    let input = json!({
        "url": key.url(gateway, steering),
        "servers": serde_json::from_str::<Value>(&line).unwrap(),
        "ready": upstream.url("/ready"),
    });
    let mut clients = Process::spawn(clients.arg(input.to_string()));
    eventually("they have talked", async || upstream.calls() > 0 || clients.has_ended()).await;
    gateway.stop().await;
    gateway.start().await;
    let answers = json!(["hello 1", "hello 2"]);
    assert_eq!(
        clients.finish().await.json(),
        json!({"graphql": answers, "mqtt": answers, "socketIo": answers})
    );
}

#[tokio::test]
async fn stock_libraries_reconnect_by_themselves() {
    let World { mut gateway, upstream, facilitator: _facilitator } = World::start().await;
    talk_across_a_restart(in_node(), &mut gateway, &upstream, "model=hybrid").await;
}

#[tokio::test]
async fn stock_libraries_reconnect_through_a_node() {
    let mut mesh = Mesh::start(1).await;
    let steering = format!("x-node-domain={}", mesh.nodes[0].domain);
    talk_across_a_restart(in_node(), &mut mesh.gateway, &mesh.upstream, &steering).await;
    let relays = async || mesh.nodes[0].jobs(&[]).await.iter().filter(|job| job["kind"] == "relay").count();
    eventually("the node has carried all six", async || relays().await >= 6).await;
}

#[tokio::test]
async fn stock_libraries_reconnect_on_a_page_in_chromium() {
    let World { mut gateway, upstream, facilitator: _facilitator } = World::start().await;
    talk_across_a_restart(in_chromium(), &mut gateway, &upstream, "model=hybrid").await;
}
