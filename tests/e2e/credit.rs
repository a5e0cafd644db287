//! Money that bought nothing is credited, and credit pays before a payment does.

use futures_util::future::join_all;
use serde_json::json;
use tollmesh_tests::*;

fn short_window(config: Config) -> Config {
    config.set("limits.payment_window", "3s")
}

async fn until_credited(world: &World, payer: &Payer, amount: u64) {
    eventually("the money is credited", async || world.gateway.credit(&payer.address()).await == amount)
        .await;
}

/// A restarted gateway that owes `payer` the price of `requests` that never reached their upstream.
async fn owing(payer: &Payer, requests: u64) -> World {
    let (mut world, nowhere) = (World::with(short_window).await, Upstream::closed());
    let challenge = world.gateway.challenge().await;
    for n in 0..requests {
        let call = world.gateway.submit(&nowhere.url("/order"), json!(n)).paying(&payer.sign(&challenge));
        call.await.assert_error(502, "upstream_unreachable");
    }
    until_credited(&world, payer, requests * PRICE).await;
    world.restart_with(|config| config).await;
    world
}

#[tokio::test]
async fn credit_pays_for_the_next_request_and_nothing_is_settled() {
    let payer = Payer::random();
    let world = owing(&payer, 2).await;
    let payment = payer.sign(&world.gateway.challenge().await);
    let receipt = world.fetch("/a").paying(&payment).await.assert_status(200).receipt().unwrap();

    assert_eq!(
        json!([receipt["success"], receipt["transaction"], receipt["amount"]]),
        json!([true, "", "0"])
    );
    assert_eq!(world.facilitator.settle_calls(), 2);
    assert_eq!(world.gateway.credit(&payer.address()).await, PRICE);
    assert_eq!(world.gateway.credit(&payer.address().to_lowercase()).await, PRICE);
    // The payment was never settled, but it is used.
    world.fetch("/b").paying(&payment).await.assert_status(402);
    world.assert_calls_and_charges(1, 2);
}

#[tokio::test]
async fn a_credit_is_spent_once_however_many_requests_race_for_it() {
    let payer = Payer::random();
    let world = owing(&payer, 1).await;
    let challenge = world.gateway.challenge().await;
    let calls = (0..10).map(|n| world.fetch(&format!("/{n}")).paying(&payer.sign(&challenge)).into_future());
    assert!(join_all(calls).await.iter().all(|reply| reply.status == 200));
    world.assert_calls_and_charges(10, 10);
    assert_eq!(world.gateway.credit(&payer.address()).await, 0);
}

#[tokio::test]
async fn only_its_owners_signature_spends_a_credit() {
    let (payer, thief) = (Payer::random(), Payer::random());
    let world = owing(&payer, 1).await;
    let challenge = world.gateway.challenge().await;
    let forged = thief.sign_changed(&challenge, json!({"from": payer.address()}));
    world.fetch("/a").paying(&forged).await.assert_status(402);
    world.facilitator.verify_anything();
    world.fetch("/a").paying(&forged).await.assert_status(402);
    world.fetch("/a").paying(&thief.sign(&challenge)).await.assert_status(200);
    world.assert_calls_and_charges(1, 2);
    assert_eq!(world.gateway.credit(&payer.address()).await, PRICE);
}

#[tokio::test]
async fn a_request_that_reached_its_upstream_counts_as_served() {
    let world = World::with(|config| short_window(config).set("limits.reply_size", 100)).await;
    let (payer, observer, nowhere) = (Payer::random(), Payer::random(), Upstream::closed());
    let challenge = world.gateway.challenge().await;
    for (call, code) in [
        (world.fetch("/half"), "upstream_failed"),
        (world.fetch("/bytes/101"), "reply_too_large"),
        (world.submit("/hangup", json!(1)), "outcome_unknown"),
    ] {
        call.paying(&payer.sign(&challenge)).await.assert_error(502, code);
    }
    // Once a later payment has been credited, the windows of those before it are over.
    let unserved = world.gateway.fetch(&nowhere.url("/a"));
    unserved.paying(&observer.sign(&challenge)).await.assert_error(502, "upstream_unreachable");
    until_credited(&world, &observer, PRICE).await;

    assert_eq!(world.gateway.credit(&payer.address()).await, 0);
    unserved.await.assert_status(402);
    world.fetch("/half").await.assert_status(402);
}

#[tokio::test]
async fn money_that_lands_after_its_window_is_credited() {
    let (world, payer) = (World::with(short_window).await, Payer::random());
    world.facilitator.on_settle(Settle::Refuse("settlement_pending"));
    let paid = world.fetch("/a").paying(&payer.sign(&world.gateway.challenge().await));
    paid.send().await.assert_error(503, "settlement_pending");
    eventually("the request is free for others", async || world.fetch("/a").await.status == 402).await;
    paid.send().await.assert_error(503, "settlement_pending");
    assert_eq!(world.gateway.credit(&payer.address()).await, 0);

    world.facilitator.on_settle(Settle::Land);
    until_credited(&world, &payer, PRICE).await;
    world.assert_calls_and_charges(0, 1);
}

#[tokio::test]
async fn a_stranger_has_no_credit_and_a_query_without_a_payer_is_refused() {
    let world = World::start().await;
    let reply = world.gateway.get(&format!("/credit?payer={}", Payer::random().address())).await;
    assert_eq!(reply.assert_status(200).json()["credit_usd"].as_f64(), Some(0.0));
    for query in ["", "?payer=", "?other=1"] {
        let refusal = world.gateway.get(&format!("/credit{query}")).await;
        assert!(refusal.assert_error(400, "invalid_request").contains("payer"), "{refusal:?}");
    }
}
