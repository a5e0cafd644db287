//! RPC plans as they really are: limited, pruned, lagging, and sometimes down.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use serde_json::json;
use tollmesh_payments::client::Family;
use tollmesh_tests::*;

use super::chain::{Chain, Shop, admin, number};
use super::relay::{Fault, Relay, rpc_error};

#[tokio::test]
async fn ten_payments_at_once_are_served_on_a_plan_of_25_calls_a_second() {
    let shop = Shop::start(Family::Evm).await;
    let (challenge, mut payments) = (shop.gateway.challenge().await, Vec::new());
    for _ in 0..10 {
        payments.push(shop.chain.funded_payer(PRICE).await.sign(&challenge));
    }
    let mut answered = Vec::new();
    shop.chain.relay.intercept(move |_, _| {
        answered.retain(|at: &Instant| at.elapsed() < Duration::from_secs(1));
        if answered.len() >= 25 {
            return Some((429, rpc_error(-32016, "over rate limit")));
        }
        answered.push(Instant::now());
        None
    });
    for reply in join_all(
        payments.iter().enumerate().map(|(order, payment)| shop.order(order).paying(payment).into_future()),
    )
    .await
    {
        reply.assert_status(200);
    }
    shop.assert_sold(10).await;
}

#[tokio::test]
async fn a_payment_under_load_takes_at_most_six_calls_from_its_verification_to_its_finality() {
    const PAYMENTS: usize = 240;
    let shop = Shop::start(Family::Evm).await;
    let (challenge, mut payments) = (shop.gateway.challenge().await, Vec::new());
    for _ in 0..20 {
        let payer = shop.chain.funded_payer(PAYMENTS as u64 * PRICE).await;
        payments.extend((0..PAYMENTS / 20).map(|_| payer.sign(&challenge)));
    }
    shop.chain.rpc("evm_setAutomine", json!([false])).await;
    shop.chain.rpc("evm_setIntervalMining", json!([1])).await;
    let (before, began) = (shop.chain.relay.calls(), Instant::now());
    let calls = payments
        .iter()
        .enumerate()
        .map(async |(order, payment)| shop.order(order).paying(payment).persist().await.status);
    assert!(join_all(calls).await.iter().all(|status| *status == 200));
    eventually("all are final", async || {
        !admin(&shop.gateway, &["payments", "export"]).await.stdout.contains(",no\n")
    })
    .await;
    let (calls, seconds) = ((shop.chain.relay.calls() - before) as f64, began.elapsed().as_secs_f64());
    println!("{:.2} calls for each payment, in {seconds:.1} s", calls / PAYMENTS as f64);
    // The shared calls go by the clock, so a slow machine is not under load for as long as this takes on it.
    assert!(
        calls <= 6.0 * PAYMENTS as f64 + 15.0 * (seconds - 10.0).max(0.0),
        "{calls} calls in {seconds} s"
    );
}

#[tokio::test]
async fn the_next_url_is_tried_and_none_shows_its_secret_or_may_serve_another_chain() {
    const SECRET: &str = "sk0123456789abcdef";
    let chain = Chain::start(Family::Evm).await;
    let broken = Relay::to(chain.text("/rpc_url")).await;
    broken.intercept(|_, _| Some((401, rpc_error(-32001, &format!("the key {SECRET} has been revoked")))));
    let urls = [format!("{}/v2/{SECRET}", broken.url), chain.relay.url.clone()];
    let shop = Shop::on(chain, |config| config.set("payments.evm.rpc_url", &urls)).await;
    shop.order(1).paying(&shop.payment().await).persist().await.assert_status(200);

    shop.chain.relay.intercept(|_, _| Some((401, rpc_error(-32001, "no"))));
    let refusal = shop.order(2).paying(&shop.payment().await).await.assert_error(503, "payments_unavailable");
    let health = shop.gateway.get("/health").await.text();
    assert!(
        health.contains("payments_unavailable")
            && ![refusal, health, shop.gateway.log()].concat().contains(SECRET)
    );

    shop.chain.relay.intercept(|_, _| None);
    broken.intercept(|_, call| {
        (call["method"] == "eth_chainId").then(|| (200, json!({"id": 1, "result": "0x1"})))
    });
    let config = shop.chain.config().set("payments.evm.rpc_url", [&shop.chain.relay.url, &broken.url]);
    Daemon::new(Program::Node, config).refusal().await.assert_failed_with(&["chain id 1"]);
}

#[tokio::test]
async fn a_lost_answer_is_resolved_with_100_blocks_of_logs_and_no_old_state() {
    let chain = Chain::start(Family::Evm).await;
    let facilitator = Relay::to(chain.command("startFacilitator", json!({})).await.as_str().unwrap()).await;
    let shop = Shop::on(chain, |config| {
        config
            .set("payments.evm.settle", "facilitator")
            .unset("payments.evm.key_file")
            .set("payments.facilitator_url", &facilitator.url)
    })
    .await;
    let call = shop.order(1).paying(&shop.payment().await);
    shop.chain.relay.set(Fault::Down);
    facilitator.set(Fault::LoseOneAnswer);
    call.send().await.assert_error(503, "settlement_pending");
    eventually("the reason is logged", async || shop.gateway.log().contains("still pending: the chain"))
        .await;
    shop.chain.mine(400).await;
    shop.chain.relay.limit_history(100, number(&shop.chain.rpc("eth_blockNumber", json!([])).await) - 127);
    shop.chain.relay.set(Fault::None);
    call.persist().await.assert_status(200);
    shop.assert_sold(1).await;
}

#[tokio::test]
async fn a_solana_node_that_has_not_seen_a_fresh_blockhash_is_asked_again() {
    let (shop, mut lagging) = (Shop::start(Family::Solana).await, 2);
    shop.chain.relay.intercept(move |_, call| {
        lagging -= i32::from(call["method"] == "simulateTransaction");
        let result = json!({"context": {"slot": 1}, "value": {"err": "BlockhashNotFound"}});
        (call["method"] == "simulateTransaction" && lagging >= 0)
            .then(|| (200, json!({"id": 1, "result": result})))
    });
    shop.order(1).paying(&shop.payment().await).persist().await.assert_status(200);
    shop.assert_sold(1).await;
}
