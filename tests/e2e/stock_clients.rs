//! The published x402 clients pay, unmodified.

use std::process::Command;

use serde_json::{Value, json};
use tollmesh_tests::*;

async fn pay(mut client: Command, gateway: &Client, upstream: &Upstream, payer: &Payer) -> Value {
    let request = json!({"target_url": upstream.url("/order"), "method": "POST", "body": {"item": 7}});
    client.arg(format!("{}/proxy", gateway.url())).arg(request.to_string());
    let outcome = run(client.env("PRIVATE_KEY", payer.private_key())).await.json();
    assert_eq!(outcome["status"], 200, "{outcome}");
    assert_eq!(outcome["body"]["data"], json!({"call": 1, "target": "/order"}));
    assert_eq!(outcome["receipt"]["success"], true, "{outcome}");
    assert_eq!(outcome["receipt"]["payer"], payer.address());
    assert_eq!(upstream.calls(), 1);
    assert_eq!(serde_json::from_slice::<Value>(&upstream.last().body).unwrap(), request["body"]);
    outcome
}

/// Once through a facilitator, and once in the sandbox with all three networks on offer.
async fn pays(client: impl Fn() -> Command) {
    let (world, payer) = (World::start().await, Payer::random());
    let outcome = pay(client(), &world.gateway, &world.upstream, &payer).await;
    let [transfer] = &world.facilitator.transfers()[..] else { panic!("not exactly one transfer") };
    assert_eq!((&transfer.payer, transfer.amount), (&payer.address(), PRICE));
    assert_eq!(outcome["receipt"]["transaction"], transfer.transaction);

    let dev = Daemon::run(Program::Dev, "").await;
    assert_eq!(dev.challenge().await["accepts"].as_array().unwrap().len(), 4);
    pay(client(), &dev, &Upstream::start().await, &payer).await;
}

#[tokio::test]
async fn npms_x402_v2_client_pays() {
    pays(|| node_script("tests/clients/x402-v2.js")).await;
}

#[tokio::test]
async fn npms_x402_v1_client_pays() {
    pays(|| node_script("tests/clients/x402-v1.js")).await;
}

#[tokio::test]
async fn pythons_x402_client_pays() {
    pays(|| python_script("tests/clients/x402_python.py")).await;
}

#[tokio::test]
async fn a_page_on_another_origin_pays_in_chromium() {
    let (world, payer) = (World::start().await, Payer::random());
    let input = json!({
        "url": format!("{}/proxy", world.gateway.url()),
        "body": {"target_url": world.upstream.url("/a")},
        "privateKey": payer.private_key(),
        "headers": {
            "content-type": "application/json",
            "x-verbose": "true",
            "x-cache-ttl": "60",
            "x-api-key": "team",
            "x-idempotency-key": "k",
            "x-node-region": "eu-west",
        },
    });
    let mut browser = node_script("tests/clients/chromium.js");
    browser.arg(repository().join("tests/clients/pay.browser.js")).arg(input.to_string());
    let page = run(&mut browser).await.json();

    assert_ne!(page["origin"], world.gateway.url());
    assert_eq!(page["body"]["data"], json!({"call": 1, "target": "/a"}), "{page}");
    assert_eq!(page["body"]["meta"]["cached"], false);
    assert_eq!(page["receipt"]["payer"], payer.address());
    assert!(page["readableHeaders"].as_array().unwrap().contains(&json!("x-payment-response")), "{page}");
    world.assert_calls_and_charges(1, 1);
}
