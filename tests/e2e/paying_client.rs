//! The paying client for Rust programs.

use std::time::Duration;

use futures_util::future::join_all;
use serde_json::json;
use tollmesh_payments::client::{Client, Error, Family, Request, Token, Usd, Wallet};
use tollmesh_tests::{Daemon, NETWORK, PAY_TO, Program, Settle, Upstream, World, eventually};

use crate::chains::relay::{Fault, Relay};

const PRICE: Usd = Usd::micros(tollmesh_tests::PRICE);

fn client() -> Client {
    Client::new(Wallet::generate(Family::Evm))
}

fn request(gateway: &str, upstream: &Upstream, target: &str) -> Request {
    Request::proxy(&gateway.parse().unwrap(), &json!({"target_url": upstream.url(target), "method": "POST"}))
}

#[tokio::test]
async fn ten_requests_at_once_with_a_budget_for_one_pay_for_one() {
    let world = World::start().await;
    // The limit on one request is far above the budget, so only the challenge's price can be counted.
    let client = client().budget(Usd::micros(1999)).max_price(Usd::dollars(1));
    let send = async |n| client.send(&request(world.gateway.url(), &world.upstream, &format!("/{n}"))).await;
    let results = join_all((0..10).map(send)).await;
    let over_budget = results.iter().filter(|result| matches!(result, Err(Error::OverBudget { .. }))).count();
    assert_eq!((over_budget, client.spent()), (9, PRICE), "{results:?}");
    let receipt = results.into_iter().find_map(Result::ok).unwrap().receipt.unwrap();
    assert_eq!(receipt.transaction.as_ref(), Some(&world.facilitator.transfers()[0].transaction));
    world.assert_calls_and_charges(1, 1);
}

#[tokio::test]
async fn a_paid_reply_that_is_cut_off_is_asked_for_again_with_the_same_payment() {
    let world = World::start().await;
    let (relay, client) = (Relay::to(world.gateway.url()).await, client());
    for (sold, fault) in [(1, Fault::CutOneAnswer), (2, Fault::LoseOneAnswer)] {
        relay.set(fault);
        // With a TTL of 0, only the same payment gets the same reply.
        let request = request(&relay.url, &world.upstream, &format!("/{sold}"));
        let reply = client.send(&request.header("x-cache-ttl".parse().unwrap(), 0.into())).await.unwrap();
        assert!(reply.status.is_success() && reply.receipt.is_some(), "{reply:?}");
        assert_eq!(relay.sends(), 2 * sold);
        world.assert_calls_and_charges(sold, sold);
    }
    assert_eq!(client.spent(), PRICE.plus(PRICE));
}

#[tokio::test]
async fn a_503_is_answered_with_the_same_payment_until_it_settles() {
    let world = World::start().await;
    let (relay, client) = (Relay::to(world.gateway.url()).await, client());
    world.facilitator.on_settle(Settle::Fail);
    let recover = async {
        eventually("the client repeats its paid call", async || relay.sends() >= 2).await;
        world.facilitator.on_settle(Settle::Land);
    };
    let request = request(&relay.url, &world.upstream, "/a");
    let (reply, ()) = tokio::join!(client.send(&request), recover);
    assert!(reply.unwrap().status.is_success());
    assert_eq!(client.spent(), PRICE);
    world.assert_calls_and_charges(1, 1);
}

#[tokio::test]
async fn a_refusal_or_a_lasting_silence_never_leads_to_a_second_payment() {
    let world = World::start().await;
    let client = client().patience(Duration::from_secs(1));
    world.facilitator.on_settle(Settle::Refuse("insufficient_funds"));
    let refused = client.send(&request(world.gateway.url(), &world.upstream, "/a")).await;
    assert!(
        matches!(&refused, Err(Error::Refused(reason)) if reason.contains("insufficient_funds")),
        "{refused:?}"
    );
    world.facilitator.on_settle(Settle::Fail);
    let silent = client.send(&request(world.gateway.url(), &world.upstream, "/b")).await;
    assert!(matches!(silent, Err(Error::Unresolved(_))), "{silent:?}");
    assert_eq!((world.facilitator.verifications(), client.spent()), (2, PRICE.plus(PRICE)));
    world.assert_calls_and_charges(0, 0);
}

#[tokio::test]
async fn an_unknown_token_or_another_network_is_not_paid_in() {
    let token = "0x2222222222222222222222222222222222222222";
    let config = tollmesh_tests::Config::sandbox()
        .set("payments.evm.asset", token)
        .set("payments.evm.token_name", "Other")
        .set("payments.evm.decimals", 6)
        .set("payments.evm.usd_per_token", 1);
    let (gateway, upstream) = (Daemon::run(Program::Node, config).await, Upstream::start().await);
    let request = request(gateway.url(), &upstream, "/a");
    let worth = |dollars| Token::new(NETWORK, token, 6, Usd::dollars(dollars)).unwrap();
    for client in [client(), client().token(worth(1)).network("base")] {
        assert!(matches!(client.send(&request).await, Err(Error::CannotPay(_))));
        assert_eq!(client.spent(), Usd::ZERO);
    }
    assert!(matches!(client().token(worth(1000)).send(&request).await, Err(Error::TooExpensive { .. })));
    assert!(client().token(worth(1)).send(&request).await.unwrap().receipt.is_some());
    assert_eq!(upstream.calls(), 1);
}

#[tokio::test]
async fn a_seller_that_speaks_only_version_1_is_paid() {
    let seller = Upstream::start().await;
    let offer = json!({
        "scheme": "exact", "network": "base-sepolia", "maxAmountRequired": "1000", "payTo": PAY_TO,
        "asset": "0x036CbD53842c5426634e7929541eC2318f3dCF7e", "extra": {"name": "USDC", "version": "2"},
    });
    let challenge = json!({"x402Version": 1, "accepts": [offer]}).to_string();
    seller.route("/goods", move |seen| {
        let status = if seen.header("x-payment").is_some() { 200 } else { 402 };
        tollmesh_tests::response(status, &[("content-type", "application/json")], challenge.clone())
    });
    client().send(&Request::new(http::Method::GET, seller.url("/goods").parse().unwrap())).await.unwrap();

    let world = World::start().await;
    world
        .fetch("/a")
        .header("x-payment", seller.last().header("x-payment").unwrap())
        .await
        .assert_status(200);
    world.assert_calls_and_charges(1, 1);
}

#[tokio::test]
async fn a_cheaper_offer_that_wants_another_kind_of_payment_is_passed_over() {
    let seller = Upstream::start().await;
    let offer = |amount: &str, key: &str, value: &str| {
        json!({
            "scheme": "exact", "network": NETWORK, "amount": amount, "payTo": PAY_TO,
            "asset": "0x036CbD53842c5426634e7929541eC2318f3dCF7e",
            "extra": {"name": "USDC", "version": "2", key: value},
        })
    };
    let offers = [
        offer("1", "assetTransferMethod", "permit2"),
        offer("2", "paymentFlow", "escrow"),
        offer("1000", "assetTransferMethod", "eip3009"),
    ];
    let challenge = json!({"x402Version": 2, "accepts": offers}).to_string();
    seller.route("/goods", move |seen| {
        let status = if seen.header("payment-signature").is_some() { 200 } else { 402 };
        tollmesh_tests::response(status, &[("content-type", "application/json")], challenge.clone())
    });
    let client = client();
    client.send(&Request::new(http::Method::GET, seller.url("/goods").parse().unwrap())).await.unwrap();
    assert_eq!(client.spent(), PRICE);
}

#[tokio::test]
async fn a_balance_survives_a_lost_answer_is_never_debited_twice_and_its_key_goes_to_one_gateway() {
    let world = World::start().await;
    let relay = Relay::to(world.gateway.url()).await;
    let gateway = relay.url.parse().unwrap();
    relay.set(Fault::CutOneAnswer);
    let (key, _) = client().buy_balance(&gateway, Usd::dollars(2)).await.unwrap();
    assert_eq!(relay.sends(), 2);

    let client = client().balance_key(&gateway, key.clone());
    relay.set(Fault::CutOneAnswer);
    let request = request(&relay.url, &world.upstream, "/a").header("x-cache-ttl".parse().unwrap(), 0.into());
    assert!(matches!(client.send(&request).await, Err(Error::Unresolved(_))));
    assert_eq!(client.balance(&gateway, &key).await.unwrap().to_string(), "1.999");
    world.assert_calls_and_charges(1, 1);

    client.send(&Request::new(http::Method::GET, world.upstream.url("/b").parse().unwrap())).await.unwrap();
    assert_eq!(world.upstream.last().header("authorization"), None);
}
