//! Fees: offers cover them, each is an entry, and no payer or payout can make the operator bear them.

use std::time::Duration;

use serde_json::json;
use tollmesh_payments::client::Family;
use tollmesh_tests::*;

use super::chain::{Chain, Shop, admin, problems};
use super::relay::Fault;
use crate::nodes::on_chains::joined_on;

const DOLLAR: u64 = 1_000_000;
const GWEI: u64 = 1_000_000_000;
const ETHER_USD: u128 = 2000;

fn priced(chain: &Chain) -> Config {
    chain
        .config()
        .set("payments.evm.fee_token_usd", ETHER_USD as u64)
        .set("payments.evm.max_fee_gwei", 10_000)
}

/// What the fee key holds, in millionths of a dollar.
async fn gas_worth(chain: &Chain) -> u64 {
    let wei = u128::from_str_radix(&chain.gas().await.as_str().unwrap()[2..], 16).unwrap();
    (wei * ETHER_USD / 1_000_000_000_000) as u64
}

async fn offered(gateway: &Daemon) -> u64 {
    gateway.challenge().await["accepts"][0]["amount"].as_str().unwrap().parse().unwrap()
}

/// Pays as a client that signs again after a refusal would.
async fn buy(call: &Call, payer: &Payer) {
    eventually("an offer covers the fee", async || call.signed_by(payer).await.persist().await.status == 200)
        .await;
}

#[tokio::test]
async fn the_operator_never_loses_while_the_fee_rises_a_thousandfold_and_falls() {
    let chain = Chain::start(Family::Evm).await;
    let (gateway, upstream) = (Daemon::run(Program::Node, priced(&chain)).await, Upstream::start().await);
    let (payer, gas_before, first_offer) =
        (chain.funded_payer(9000 * DOLLAR).await, gas_worth(&chain).await, offered(&gateway).await);
    let order = |number: usize| gateway.submit(&upstream.url("/orders"), json!(number));
    let (mut spent, mut dearest) = (0, 0);
    for (number, gwei) in [1, 40, 2000, 40, 1].into_iter().enumerate() {
        let stale = order(number).signed_by(&payer).await;
        chain.set_base_fee(gwei * GWEI).await;
        tokio::time::sleep(Duration::from_millis(300)).await;
        if number == 1 {
            assert!(stale.send().await.assert_error(402, "payment_required").contains("nothing was sent"));
        }
        buy(&order(number), &payer).await;
        (spent, dearest) = (gas_before - gas_worth(&chain).await, dearest.max(offered(&gateway).await));
        assert!(chain.received().await >= spent + PRICE * (number as u64 + 1), "at {gwei} gwei");
    }
    assert!(
        dearest > 300 * first_offer && offered(&gateway).await < 3 * first_offer,
        "{first_offer} to {dearest}"
    );
    assert_eq!(chain.mined_by_settler().await, 5);
    let report = admin(&gateway, &["ledger", "report", "--by", "route", "--format", "json"]).await.json();
    let entered = (report[0]["fees_usd"].as_f64().unwrap() * 1e6).round() as u64;
    assert!(entered.abs_diff(spent) <= 6, "{entered} was entered, and {spent} spent");
    assert!(
        admin(&gateway, &["audit", "--chain"])
            .await
            .stdout
            .contains("5 payments and payouts are on their chains")
    );
}

#[tokio::test]
async fn a_payer_that_is_given_costly_code_raises_nobodys_offer() {
    // It counts down from 12,000, which takes about 300,000 gas, and then accepts any signature.
    const COSTLY_WALLET: &str = "0x612ee05b6001900380600357631626ba7e60e01b60005260206000f3";
    let chain = Chain::start(Family::Evm).await;
    let (gateway, upstream) = (Daemon::run(Program::Node, priced(&chain)).await, Upstream::start().await);
    let (payer, order) = (chain.funded_payer(100 * DOLLAR).await, |number| {
        gateway.submit(&upstream.url("/orders"), json!(number))
    });
    buy(&order(1), &payer).await;
    let before = offered(&gateway).await;
    chain.rpc("anvil_setCode", json!([payer.address(), COSTLY_WALLET])).await;
    let refused = order(2).signed_by(&payer).await.await;
    assert!(refused.assert_error(402, "payment_required").contains("nothing was sent"));
    assert!(offered(&gateway).await < 2 * before);
}

#[tokio::test]
async fn on_ethereum_a_payment_that_could_expire_before_the_next_blocks_is_not_sent() {
    let sepolia = json!({"chainId": 11_155_111});
    let shop = Shop::on(Chain::with(Family::Evm, sepolia).await, |config| {
        let config = config.set("payments.evm.asset", "0x036CbD53842c5426634e7929541eC2318f3dCF7e");
        let config = config.set("payments.evm.decimals", 6).set("payments.evm.usd_per_token", "1");
        config.set("payments.evm.token_name", "USDC").set("payments.evm.fee_token_usd", "0.000001")
    })
    .await;
    let (challenge, brief) = (shop.gateway.challenge().await, json!({"changes": {"maxTimeoutSeconds": 30}}));
    shop.assert_refuses(&shop.chain.sign(&challenge, brief).await, "validBefore").await;
    assert_eq!(shop.chain.mined_by_settler().await, 0);
    shop.order(1).paying(&shop.payment().await).persist().await.assert_status(200);
}

#[tokio::test]
async fn a_minimum_charge_under_the_fee_settles_nothing_and_is_a_problem() {
    let chain = Chain::start(Family::Evm).await;
    let shop = Shop::on(chain, |config| {
        config.set("payments.evm.fee_token_usd", 2000).set("payments.evm.minimum_charge", "0.001")
    })
    .await;
    shop.chain.set_base_fee(40 * GWEI).await;
    shop.assert_refuses(&shop.payment().await, "nothing was sent").await;
    assert_eq!(shop.chain.mined_by_settler().await, 0);
    eventually("it is a problem", async || problems(&shop.gateway).await == ["payments_unavailable"]).await;
}

#[tokio::test]
async fn a_small_balance_is_refused_and_a_closed_one_bears_both_of_its_fees() {
    let chain = Chain::start(Family::Evm).await;
    let config = priced(&chain).set("payments.evm.payout_key_file", chain.key_file("payer1"));
    let (gateway, payer) = (Daemon::run(Program::Node, config).await, chain.funded_payer(100 * DOLLAR).await);
    assert!(
        gateway.post("/balance?usd=1", "").await.assert_error(400, "invalid_request").contains("at least")
    );

    let (gas_before, float_before) =
        (gas_worth(&chain).await, chain.balance(chain.text("/payers/1/address")).await);
    let key = chain.buy_balance(&gateway, &payer, "100").await;
    assert_eq!(chain.received().await, 100 * DOLLAR);
    let fee = gas_before - gas_worth(&chain).await;
    gateway.call(http::Method::DELETE, "/balance").header("authorization", &key).await.assert_status(200);
    eventually("all but the fee is credit", async || {
        (gateway.credit(&payer.address()).await + fee).abs_diff(100 * DOLLAR) <= 2
    })
    .await;
    assert!(admin(&gateway, &["credits", "list"]).await.stdout.contains(&payer.address()));
    assert!(admin(&gateway, &["payouts", "run", "--all"]).await.status.success());

    let refunded = float_before - chain.balance(chain.text("/payers/1/address")).await;
    assert!(
        refunded > 99 * DOLLAR && refunded + gas_before - gas_worth(&chain).await <= 100 * DOLLAR,
        "{refunded}"
    );
    assert!(admin(&gateway, &["audit", "--chain"]).await.status.success());
}

#[tokio::test]
async fn a_facilitators_fee_is_added_to_the_offer_and_never_credited() {
    let (facilitator, upstream) = (Facilitator::start().await, Upstream::start().await);
    let config = Config::with_facilitator(&facilitator)
        .set("payments.facilitator_fee", "0.002")
        .set("limits.payment_window", "1s");
    let (gateway, payer, nowhere) =
        (Daemon::run(Program::Node, &config).await, Payer::random(), Port::reserve());
    assert_eq!(offered(&gateway).await, 3 * PRICE);
    gateway.fetch(&format!("http://{}/", nowhere.address())).buy_as(&payer).await.assert_status(502);
    eventually("the price is credited", async || gateway.credit(&payer.address()).await == PRICE).await;
    gateway.fetch(&upstream.url("/a")).buy_as(&payer).await.assert_status(200);
    assert_eq!((facilitator.transfers().len(), gateway.credit(&payer.address()).await), (1, 0));
    let report = admin(&gateway, &["ledger", "report", "--format", "json"]).await.json();
    assert_eq!([&report[0]["fees_usd"], &report[0]["net_usd"]], [0.002, 0.001]);

    let lowest_step =
        payer.sign_changed(&gateway.challenge().await, json!({"value": (PRICE + 10).to_string()}));
    gateway.fetch(&upstream.url("/b")).paying(&lowest_step).await.assert_status(402);
    assert_eq!(facilitator.transfers().len(), 1);

    let losing = config.set("payments.evm.minimum_charge", "0.002");
    Daemon::new(Program::Coordinator, losing)
        .refusal()
        .await
        .assert_failed_with(&["payments.evm.minimum_charge", "$0.002"]);
}

#[tokio::test]
async fn a_payment_that_another_seller_settled_does_not_spend_its_wallets_credit() {
    let (facilitator, upstream, payer) =
        (Facilitator::start().await, Upstream::start().await, Payer::random());
    let config = Config::with_facilitator(&facilitator);
    let (ours, theirs) =
        (Daemon::run(Program::Node, &config).await, Daemon::run(Program::Node, &config).await);
    let bought = ours.post("/balance?usd=1", "").buy_as(&payer).await.assert_status(200).json();
    let key = format!("Bearer {}", bought["key"].as_str().unwrap());
    ours.call(http::Method::DELETE, "/balance").header("authorization", &key).await.assert_status(200);
    let public = payer.sign(&theirs.challenge().await);
    theirs.fetch(&upstream.url("/a")).paying(&public).await.assert_status(200);
    ours.fetch(&upstream.url("/b")).paying(&public).await.assert_status(402);
    assert_eq!(ours.credit(&payer.address()).await, DOLLAR);
}

#[tokio::test]
async fn a_node_earns_from_the_price_alone_and_is_paid_before_a_refund_that_the_reserve_holds() {
    let (chain, upstream, float) =
        (Chain::start(Family::Evm).await, Upstream::start().await, Payer::random());
    chain.command("fund", json!({"address": float.address(), "amount": 5 * DOLLAR})).await;
    std::fs::write(chain.key_file("float"), float.private_key()).unwrap();
    let config = chain.config().set("payments.evm.minimum_charge", "0.005").set("payouts.reserve", "1");
    let gateway = Daemon::run(
        Program::Coordinator,
        config.set("payments.evm.payout_key_file", chain.key_file("float")).with_plain_nodes(),
    )
    .await;
    let (payer, (node, _)) = (chain.funded_payer(6 * DOLLAR).await, joined_on(&chain, &gateway).await);
    buy(&gateway.fetch(&upstream.url("/a")), &payer).await;
    let key = chain.buy_balance(&gateway, &payer, "5").await;
    gateway.call(http::Method::DELETE, "/balance").header("authorization", &key).await.assert_status(200);
    eventually("it is credit", async || gateway.credit(&payer.address()).await == 5 * DOLLAR).await;

    let batch = admin(&gateway, &["payouts", "run", "--all"]).await;
    assert!(!batch.status.success() && batch.stdout.contains("reserve"), "{}", batch.stdout);
    assert_eq!(
        (chain.balance(&node.evm_address).await, gateway.credit(&payer.address()).await),
        (800, 5 * DOLLAR)
    );
    assert_eq!(problems(&gateway).await, ["payout_key_low"]);

    let by_hand = ["payouts", "resolve", &payer.address().to_lowercase(), "--transaction", "0xabc"];
    admin(&gateway, &[&by_hand[..], &["--usd", "6"]].concat())
        .await
        .assert_failed_with(&["more than is owed"]);
    assert!(admin(&gateway, &by_hand).await.stdout.contains("paid in 0xabc"));
    admin(&gateway, &by_hand).await.assert_failed_with(&["nothing is owed"]);
    assert!(admin(&gateway, &["payouts", "run", "--all"]).await.status.success());
    assert!(admin(&gateway, &["audit"]).await.status.success());
}

#[tokio::test]
async fn an_empty_wallet_spends_its_credit_and_can_have_it_back() {
    let chain = Chain::start(Family::Evm).await;
    let key_file = chain.key_file("payer1");
    let shop = Shop::on(chain, |config| config.set("payments.evm.payout_key_file", key_file)).await;
    let payer = shop.chain.funded_payer(90_000).await;
    let key = shop.chain.buy_balance(&shop.gateway, &payer, "0.09").await;
    shop.gateway
        .call(http::Method::DELETE, "/balance")
        .header("authorization", &key)
        .await
        .assert_status(200);
    shop.order(1).buy_as(&payer).await.assert_status(200);
    assert!(admin(&shop.gateway, &["payouts", "run", "--all"]).await.status.success());
    assert_eq!(shop.chain.balance(&payer.address()).await, 90_000 - PRICE);
}

#[tokio::test]
async fn a_wallet_that_moves_its_funds_behind_forty_payments_wastes_a_few_transactions() {
    let shop = Shop::start(Family::Evm).await;
    let (payer, challenge) = (shop.chain.funded_payer(40 * PRICE).await, shop.gateway.challenge().await);
    shop.chain.relay.set(Fault::DropSends);
    let calls: Vec<_> =
        (0..40).map(|order| shop.order(order).paying(&payer.sign(&challenge)).spawn()).collect();
    shop.chain.relay.until_sends(8).await;
    let everything = json!({"to": Payer::random().address(), "value": (40 * PRICE).to_string()});
    shop.chain.command("redeem", payer.sign_changed(&challenge, everything).0).await;
    shop.chain.relay.set(Fault::None);
    for call in calls {
        assert_ne!(call.await.unwrap().unwrap().status, 200);
    }
    eventually("none is pending", async || {
        admin(&shop.gateway, &["payments", "list", "--pending"]).await.stdout.lines().count() == 1
    })
    .await;
    assert!((1..=4).contains(&shop.chain.mined_by_settler().await));
}

#[tokio::test]
async fn a_payer_is_not_blamed_for_a_chain_that_stalls() {
    let shop =
        Shop::on(Chain::start(Family::Evm).await, |config| config.set("payments.settle_timeout", "1s")).await;
    let (payer, challenge) = (shop.chain.funded_payer(2 * PRICE).await, shop.gateway.challenge().await);
    shop.chain.stop_mining().await;
    let call = shop
        .order(1)
        .paying(&payer.sign_changed(&challenge, json!({"validBefore": (unix_time() + 300).to_string()})));
    call.send().await.assert_error(503, "settlement_pending");
    shop.chain.relay.until_sends(1).await;
    shop.chain.rpc("evm_increaseTime", json!([310])).await;
    shop.chain.rpc("evm_setAutomine", json!([true])).await;
    shop.chain.rpc("evm_mine", json!([])).await;
    call.persist().await.assert_status(402);
    assert_eq!(shop.chain.mined_by_settler().await, 1);
    let next = payer.sign_changed(&challenge, json!({"validBefore": (unix_time() + 900).to_string()}));
    shop.order(1).paying(&next).persist().await.assert_status(200);
}

#[tokio::test]
async fn a_blocked_payer_is_refused_by_payment_and_by_balance_from_the_next_reload() {
    let (mut world, payer) = (World::start().await, Payer::random());
    let purchase = world.gateway.post("/balance?usd=1", "").buy_as(&payer).await;
    let key = format!("Bearer {}", purchase.json()["key"].as_str().unwrap());
    world.gateway.configure(
        Config::with_facilitator(&world.facilitator)
            .set("payments.blocked_payers", [payer.address().to_lowercase()]),
    );
    world.gateway.signal("HUP");
    eventually("it is reloaded", async || world.gateway.log().contains("was reloaded")).await;
    world.fetch("/a").buy_as(&payer).await.assert_error(403, "payer_blocked");
    world.fetch("/a").header("authorization", &key).await.assert_error(403, "payer_blocked");
    world.assert_calls_and_charges(0, 1);
}
