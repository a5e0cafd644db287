//! Heartbeats, and what happens when a node or its coordinator dies.

use std::time::Duration;

use serde_json::json;
use tollmesh_core::time::Timestamp;
use tollmesh_tests::*;

use super::impostor::{Conduct, Impostor};
use super::{assert_size_and_price, dig, listed, served_by};

#[tokio::test]
async fn a_get_whose_node_is_killed_moves_on_and_costs_nothing_more() {
    let mut mesh = Mesh::start(2).await;
    let (joins, payment) = (mesh.facilitator.settle_calls(), mesh.gateway.payment().await);
    mesh.upstream.hold();
    let fetching = tokio::spawn(mesh.fetch("/a").paying(&payment).into_future());
    mesh.upstream.until_called(1).await;
    let victim = mesh.busy_node().await;
    mesh.nodes[victim].daemon.kill();
    mesh.upstream.until_called(2).await;
    mesh.upstream.release();

    let (dead, other) = (&mesh.nodes[victim], &mesh.nodes[1 - victim]);
    assert_eq!(served_by(&fetching.await.unwrap()), other.id);
    assert_eq!(mesh.facilitator.settle_calls(), joins + 1);
    assert_eq!((mesh.earned(dead).await, mesh.earned(other).await), (0, PRICE * 8 / 10));
    assert_eq!(mesh.gateway.stats().await["router_stats"][&dead.id]["failures"], 1);
}

#[tokio::test]
async fn a_get_whose_node_goes_silent_is_served_by_the_coordinator() {
    let mesh = Mesh::with(1, |config| config.set("limits.upstream_timeout", "5s")).await;
    let stopped = std::process::Command::new("sh")
        .args(["-c", &format!("kill -s STOP {}", mesh.nodes[0].daemon.process().id())])
        .status();
    assert!(stopped.unwrap().success());
    assert_eq!(served_by(&mesh.fetch("/a").buy().await), "local");
    mesh.nodes[0].until_linked(&mesh.gateway, false).await;
}

#[tokio::test]
async fn a_post_whose_node_is_killed_is_never_sent_again() {
    let payer = Payer::random();
    let mut mesh = Mesh::start(2).await;
    let (joins, call) =
        (mesh.facilitator.settle_calls(), mesh.submit("/orders").header("x-node-trust", "any"));
    mesh.upstream.hold();
    let sending = tokio::spawn(call.paying(&mesh.gateway.payment_of(&payer).await).into_future());
    mesh.upstream.until_called(1).await;
    let victim = mesh.busy_node().await;
    mesh.nodes[victim].daemon.kill();
    sending.await.unwrap().assert_error(502, "outcome_unknown");
    mesh.upstream.release();

    mesh.gateway.crash_and_restart().await;
    let again =
        mesh.submit("/orders").header("x-node-trust", "any").paying(&mesh.gateway.payment_of(&payer).await);
    again.await.assert_error(502, "outcome_unknown");
    assert_eq!((mesh.upstream.calls(), mesh.facilitator.settle_calls()), (1, joins + 1));
}

#[tokio::test]
async fn a_post_that_its_node_could_not_connect_for_stays_paid() {
    let payer = Payer::random();
    let (mesh, mut upstream) = (Mesh::start(1).await, Upstream::closed());
    let call =
        mesh.gateway.submit(&upstream.url("/orders"), json!(1)).header("x-node-trust", "any").verbose();
    call.buy_as(&payer).await.assert_error(502, "upstream_unreachable");
    upstream.open().await;
    assert_eq!((served_by(&call.buy_as(&payer).await), upstream.calls()), (mesh.nodes[0].id.clone(), 1));
    assert_eq!(mesh.facilitator.paid_by(&payer.address()), PRICE);
}

#[tokio::test]
async fn a_node_that_is_told_to_stop_finishes_its_post_and_takes_no_more() {
    let mut mesh = Mesh::start(1).await;
    let mut node = mesh.nodes.remove(0);
    mesh.upstream.hold();
    let call = mesh.submit("/orders").header("x-node-trust", "any").paying(&mesh.gateway.payment().await);
    let sending = tokio::spawn(call.into_future());
    mesh.upstream.until_called(1).await;
    let release = async {
        let closed = Upstream::closed();
        // Its host does not answer, so a node that still takes jobs fails it at once.
        let probe = mesh.gateway.fetch(&closed.url("/")).header("x-node-domain", &node.domain);
        let mut round = 0;
        eventually("the node takes no more", async || {
            round += 1;
            probe.header("x-api-key", &round.to_string()).buy().await.status == 503
        })
        .await;
        mesh.upstream.release();
    };
    tokio::join!(node.daemon.stop(), release);
    assert_eq!(served_by(&sending.await.unwrap()), node.id);
}

/// `scripts/bench nodes` times this.
#[tokio::test]
async fn a_restarted_coordinator_has_its_nodes_back_with_their_earnings() {
    let mut mesh = Mesh::start(3).await;
    mesh.submit("/before").header("x-node-domain", &mesh.nodes[0].domain).buy().await.assert_status(200);
    mesh.gateway.crash_and_restart().await;
    assert_size_and_price(&mesh.gateway, 3, 250).await;
    assert_eq!(mesh.earned(&mesh.nodes[0]).await, PRICE * 8 / 10);
    for node in &mesh.nodes {
        node.until_linked(&mesh.gateway, true).await;
        assert_eq!(served_by(&mesh.fetch("/a").header("x-node-domain", &node.domain).buy().await), node.id);
    }
}

#[tokio::test]
async fn two_missed_heartbeats_take_a_nodes_name_away_and_the_next_brings_it_back() {
    let dns = Port::reserve();
    let mut mesh =
        Mesh::with(1, |config| config.set("nodes.heartbeat_interval", "1s").set("dns.listen", dns.address()))
            .await;
    let question = format!("+short {} AAAA", mesh.nodes[0].domain);
    mesh.nodes[0].daemon.kill();
    eventually("it is inactive", async || mesh.nodes[0].status(&mesh.gateway).await["status"] == "inactive")
        .await;
    assert_eq!(dig(dns.address(), &question).await, "");
    assert_eq!(
        mesh.gateway.get("/health").await.json()["nodes"],
        json!({"total_nodes": 0, "current_join_price": 150})
    );

    mesh.nodes[0].daemon.start().await;
    eventually("its name is back", async || dig(dns.address(), &question).await == "::1").await;
    let mut round = 0;
    eventually("a heartbeat tells of its slow jobs", async || {
        round += 1;
        mesh.fetch(&format!("/slow/200/{round}")).buy().await.assert_status(200);
        let heartbeat = mesh.nodes[0].status(&mesh.gateway).await["heartbeat"].take();
        heartbeat["rps"].as_f64() > Some(0.0) && heartbeat["p95_ms"].as_u64() >= Some(200)
    })
    .await;
}

#[tokio::test]
async fn a_heartbeat_is_signed_or_comes_from_the_nodes_own_address() {
    let mesh = Mesh::with(0, |config| config.set("trusted_proxies", ["127.0.0.1"])).await;
    let node = Impostor::start(&mesh.gateway, Conduct::Honest).await;
    node.heartbeat("").await.assert_error(404, "not_found");
    mesh.gateway.post("/node/heartbeat/nonsense", "").await.assert_error(404, "not_found");
    node.paid_join().await.await.assert_status(200);

    let body = r#"{"rps": 120, "p95_ms": 38.5, "version": "1.2.0"}"#;
    let expected = json!({"success": true, "node_id": node.id(), "message": "Heartbeat recorded", "next_heartbeat_in": 300});
    assert_eq!(node.heartbeat(body).await.json(), expected);
    let heartbeat = listed(&mesh.gateway).await["nodes"][0]["heartbeat"].take();
    assert_eq!((&heartbeat["rps"], &heartbeat["p95_ms"]), (&json!(120), &json!(38.5)));
    node.heartbeat("").await.assert_status(200);
    node.heartbeat(r#"{"rps": -1}"#).await.assert_error(400, "invalid_request");

    let elsewhere = node.heartbeat(body).header("x-forwarded-for", "203.0.113.9");
    elsewhere.send().await.assert_error(403, "not_this_node");
    let now = Timestamp::now();
    let signed = |action, at| elsewhere.header("x-node-signature", &node.sign(action, body, at));
    signed("heartbeat", now).await.assert_status(200);
    let second = Duration::from_secs(1);
    for refused in
        [signed("heartbeat", now), signed("leave", now + second), signed("heartbeat", now + second * 3600)]
    {
        refused.await.assert_error(403, "not_this_node");
    }
    mesh.gateway.post(&format!("/node/leave/{}", node.id()), "").await.assert_error(403, "not_this_node");
}
