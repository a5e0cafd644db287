//! When vouchers are claimed, what that costs, and what waits for it.

use futures_util::{StreamExt as _, stream};
use tollmesh_payments::client::{Client as PayingClient, Request, Scheme, Usd, Wallet};

use super::*;
use crate::chains::chain::problems;
use crate::chains::relay::Fault;
use crate::nodes::on_chains::joined_on;

impl Market {
    async fn withdraw(&self, amount: Option<u64>) {
        let config = self.sign(CHANNEL, "/items/unsent").await.0["payload"]["channelConfig"].take();
        self.chain.command("withdraw", json!({"config": config, "amount": amount})).await;
    }

    async fn until_received(&self, amount: u64) {
        eventually("the vouchers are claimed", async || self.chain.received().await == amount).await;
    }

    fn own_client(&self) -> PayingClient {
        let wallet = Wallet::load(&self.chain.key_file("payer0")).unwrap();
        PayingClient::new(wallet).scheme(Scheme::Channel { deposit: Usd::dollars(1) })
    }
}

#[tokio::test]
async fn a_withdrawal_is_claimed_unasked_and_uncovers_no_voucher() {
    let market = Market::start(Settle::Ourselves).await;
    market.buy(CHANNEL, "/items/1").await;
    market.withdraw(Some(DOLLAR - 2 * PRICE)).await;
    market.until_received(PRICE).await;

    market.buy(CHANNEL, "/items/2").await;
    assert_eq!(market.get(CHANNEL, "/items/3").await["status"], 402);
    market.until_received(2 * PRICE).await;
    assert_eq!(market.upstream.calls(), 2);
}

#[tokio::test]
async fn a_withdrawal_that_began_while_the_gateway_was_down_is_claimed() {
    let mut market = Market::start(Settle::Ourselves).await;
    for number in 0..3 {
        market.buy(CHANNEL, &format!("/items/{number}")).await;
    }
    let config = market.sign(CHANNEL, "/items/unsent").await.0["payload"]["channelConfig"].take();
    market.gateway.kill();
    market.chain.command("withdraw", json!({"config": config, "amount": DOLLAR})).await;
    market.gateway.start().await;
    market.until_received(3 * PRICE).await;

    market.chain.rpc("evm_increaseTime", json!([86_401])).await;
    market.withdraw(None).await;
    assert_eq!((market.spent().await, entered(&market.gateway, "write_off").await), (3 * PRICE, 0));
}

#[tokio::test]
async fn vouchers_ask_no_chain_until_the_view_of_it_is_stale() {
    let mut market = Market::start(Settle::Ourselves).await;
    market.gateway.kill();
    market.gateway = market.gateway.with_shifting_clock();
    market.gateway.start().await;
    market.buy(CHANNEL, "/items/1").await;

    market.chain.relay.set(Fault::Down);
    market.buy(CHANNEL, "/items/2").await;
    market.gateway.shift_clock(200);
    let answer = market.get(CHANNEL, "/items/3").await;
    assert!(answer["body"].as_str().unwrap().contains("payments_unavailable"), "{answer}");
    eventually("it is a problem", async || {
        problems(&market.gateway).await.contains(&"vouchers_at_risk".into())
    })
    .await;
}

#[tokio::test]
async fn a_dollar_of_a_deposit_is_spent_before_finality_and_a_node_is_paid_only_from_claims() {
    let change = |config: Config| {
        config.with_plain_nodes().set("payments.request_price", "0.4").set("payments.evm.minimum_deposit", 5)
    };
    let mut market = Market::with(Settle::Ourselves, json!({"finalAfter": 200}), change).await;
    let config = change(selling(market.chain.config(), &market.upstream));
    market.gateway.configure(config.set("payments.evm.payout_key_file", market.chain.key_file("payer1")));
    market.gateway.crash_and_restart().await;
    let (node, _) = joined_on(&market.chain, &market.gateway).await;
    market.chain.mine(200).await;
    eventually("the join is final", async || {
        succeed(&market.gateway, &["payments", "export"]).await.trim_end().ends_with("yes")
    })
    .await;
    let elsewhere = Upstream::start().await;
    let fetch = async |number: u32| {
        let body = json!({"target_url": elsewhere.url(&format!("/{number}"))}).to_string();
        let call = json!({"scheme": CHANNEL, "url": format!("{}/proxy", market.gateway.url()), "method": "POST", "body": body});
        market.chain.command("payBy", call).await["status"].take()
    };
    assert_eq!([fetch(1).await, fetch(2).await, fetch(3).await], [200, 200, 503]);

    market.chain.mine(200).await;
    admin(&market.gateway, &["payouts", "run", "--all"]).await.assert_failed_with(&["have not landed"]);
    succeed(&market.gateway, &["channels", "claim"]).await;
    admin(&market.gateway, &["payouts", "run", "--all"]).await.assert_failed_with(&["have not landed"]);
    market.chain.mine(200).await;
    eventually("the claim is final", async || {
        admin(&market.gateway, &["payouts", "run", "--all"]).await.status.success()
    })
    .await;
    assert_eq!(market.chain.balance(&node.evm_address).await, 640_000);
    assert_eq!(fetch(3).await, 200);
}

#[tokio::test]
async fn opening_and_closing_a_channel_keeps_back_its_fees() {
    let change = |config: Config| config.set("payments.evm.fee_token_usd", 10);
    let market = Market::with(Settle::Ourselves, json!({}), change).await;
    market.buy(CHANNEL, "/cost/0").await;
    let deposit_fee = entered(&market.gateway, "fee").await;
    assert!(deposit_fee > 0);
    let receipt =
        market.chain.command("refund", json!({"url": format!("{}/channel", market.gateway.url())})).await;
    let kept = DOLLAR - units(&receipt["amount"]);
    assert!(
        deposit_fee < kept && kept < DOLLAR / 20,
        "{kept} was kept back, after a deposit that cost {deposit_fee}"
    );
}

#[tokio::test]
async fn gas_is_under_a_hundredth_of_what_a_channel_brings() {
    let (market, count) =
        (Market::start(Settle::Ourselves).await, size("TOLLMESH_TEST_VOUCHERS", 1200) as u64);
    let client = market.own_client();
    let buy = async |number| {
        let request =
            Request::new(http::Method::GET, market.url(&format!("/items/{number}")).parse().unwrap());
        assert_eq!(client.send(&request).await.unwrap().status, 200);
    };
    stream::iter(0..count).for_each_concurrent(16, buy).await;
    eventually("a dollar is claimed unasked", async || market.chain.received().await >= DOLLAR).await;
    client.close_channels(&market.gateway.url().parse().unwrap()).await.unwrap();
    succeed(&market.gateway, &["channels", "claim"]).await;
    assert_eq!([market.chain.received().await, market.spent().await], [count * PRICE; 2]);

    let gas = market
        .chain
        .command("gasUsedBy", json!(market.chain.text("/facilitator/address")))
        .await
        .as_u64()
        .unwrap();
    // At 0.005 gwei and $2,000 for an ether, a hundred gas cost a millionth of a dollar.
    let (cost, revenue) = (gas / 100, count * PRICE);
    println!("{gas} gas, or {:.2}% of the revenue", 100.0 * cost as f64 / revenue as f64);
    assert!(cost * 100 < revenue, "{gas} gas for {count} requests");
}
