//! Whose transfer it is, when two sellers share an address.

use std::time::Duration;

use futures_util::future::join_all;
use tollmesh_payments::client::Family;
use tollmesh_tests::*;

use super::chain::{Chain, Shop, admin};
use super::relay::Fault;

const DOLLAR: u64 = 1_000_000;

/// Two gateways that settle with one key, to one address, and whose broadcasts are slow.
async fn two_sellers(change: impl Fn(Config) -> Config) -> (Chain, [Daemon; 2]) {
    let chain = Chain::start(Family::Evm).await;
    chain.relay.delay_sends(Duration::from_millis(300));
    let start = || Daemon::run(Program::Node, change(chain.config()));
    let (first, second) = tokio::join!(start(), start());
    (chain, [first, second])
}

#[tokio::test]
async fn one_payment_shown_to_two_sellers_buys_one_balance() {
    let (chain, gateways) = two_sellers(|config| config).await;
    let purchases = gateways
        .each_ref()
        .map(|gateway| gateway.post("/balance?usd=1000", "").header("idempotency-key", "k"));
    let payment = chain.funded_payer(1000 * DOLLAR).await.sign(&purchases[0].send().await.challenge());
    // Both verify and sign before either's transaction is out.
    chain.relay.set(Fault::DropSends);
    let calls = purchases.each_ref().map(|purchase| purchase.paying(&payment).spawn());
    for gateway in &gateways {
        eventually("it is settling", async || {
            admin(gateway, &["payments", "list", "--pending"]).await.stdout.contains("pending")
        })
        .await;
    }
    chain.relay.set(Fault::None);
    let replies: Vec<_> = join_all(calls).await.into_iter().map(|call| call.unwrap().unwrap()).collect();
    let loser = replies.iter().position(|reply| reply.status != 200).expect("only one is served");
    replies[loser].assert_error(503, "settlement_pending");
    purchases[1 - loser].paying(&payment).persist().await.assert_status(200);

    let (gateway, again) = (&gateways[loser], purchases[loser].paying(&payment));
    eventually("it waits for the operator", async || {
        admin(gateway, &["payments", "list", "--flagged"]).await.stdout.contains("another seller")
    })
    .await;
    again.send().await.assert_error(503, "settlement_pending");
    assert!(admin(gateway, &["payments", "resolve", "1", "--failed"]).await.status.success());
    again.send().await.assert_status(402);
    assert_eq!(admin(gateway, &["balances", "list"]).await.stdout.lines().count(), 1);
    assert_eq!(chain.received().await, 1000 * DOLLAR);
    for gateway in &gateways {
        assert!(admin(gateway, &["audit", "--chain"]).await.status.success());
    }
}

#[tokio::test]
async fn a_strangers_transaction_buys_a_flagged_cent_or_anything_at_an_exclusive_address() {
    for (is_exclusive, price, status, is_flagged) in
        [(false, "0.01", 200, true), (false, "0.011", 503, true), (true, "5", 200, false)]
    {
        let shop = Shop::on(Chain::start(Family::Evm).await, |config| {
            let config = config
                .set("payments.evm.exclusive_pay_to", is_exclusive)
                .set("payments.request_price", price);
            config.set("payments.settle_timeout", "1s")
        });
        let shop = shop.await;
        let payment = shop.payment().await;
        shop.chain.relay.set(Fault::DropSends);
        shop.order(1).paying(&payment).await.assert_error(503, "settlement_pending");
        shop.chain.command("redeem", payment.0.clone()).await;
        shop.chain.relay.set(Fault::None);
        eventually("the transfer is found", async || {
            shop.gateway.log().contains(if is_flagged { "is flagged" } else { "payment landed" })
        })
        .await;
        eventually("it is decided", async || {
            let flagged = admin(&shop.gateway, &["payments", "list", "--flagged"])
                .await
                .stdout
                .contains("another seller");
            flagged == is_flagged && shop.order(1).paying(&payment).await.status == status
        })
        .await;
        assert_eq!(shop.upstream.calls(), usize::from(status == 200));
    }
}

#[tokio::test]
async fn a_facilitators_already_used_buys_no_balance_without_the_operator() {
    let facilitator = Facilitator::start().await;
    let gateway = Daemon::run(Program::Node, Config::with_facilitator(&facilitator)).await;
    let purchase = gateway
        .post("/balance?usd=0.01", "")
        .header("idempotency-key", "k")
        .signed_by(&Payer::random())
        .await;
    facilitator.on_settle(Settle::LandThenFail);
    purchase.send().await.assert_error(503, "settlement_pending");
    facilitator.on_settle(Settle::Land);
    eventually("it is flagged", async || {
        admin(&gateway, &["payments", "list", "--flagged"]).await.stdout.contains("said used")
    })
    .await;
    purchase.send().await.assert_error(503, "settlement_pending");
    assert!(admin(&gateway, &["payments", "resolve", "1", "--landed"]).await.status.success());
    assert_eq!(purchase.send().await.assert_status(200).json()["balance_usd"], 0.01);
}
