//! Payments whose blocks are not final: what can be spent, what is paid out, and what a reorganisation does.

use std::time::Duration;

use serde_json::{Value, json};
use tollmesh_payments::client::Family;
use tollmesh_tests::*;

use super::chain::{Chain, admin};
use super::relay::Fault;
use crate::nodes::on_chains::joined_on;

const DOLLAR: u64 = 1_000_000;
/// More blocks than any test mines by waiting.
const DEPTH: u64 = 200;

async fn slow_chain() -> Chain {
    Chain::with(Family::Evm, json!({"finalAfter": DEPTH})).await
}

/// A gateway that charges 40 cents for a request, on either store.
async fn gateway_on(chain: &Chain, database: Option<&Postgres>) -> Daemon {
    paying_out_from("payer1", chain, database).await
}

async fn paying_out_from(key: &str, chain: &Chain, database: Option<&Postgres>) -> Daemon {
    let config = chain
        .config()
        .with_plain_nodes()
        .set("payments.request_price", "0.4")
        .set("payments.evm.payout_key_file", chain.key_file(key));
    let config =
        database.into_iter().fold(config, |config, database| config.set("database_url", database.url()));
    Daemon::run(Program::Coordinator, config).await
}

async fn balance(gateway: &Daemon, key: &str) -> Value {
    gateway.get("/balance").header("authorization", key).await.assert_status(200).json()
}

async fn a_wallet_spends_one_dollar_before_finality(database: Option<Postgres>) {
    let (chain, upstream) = (slow_chain().await, Upstream::start().await);
    let (gateway, payer) =
        (gateway_on(&chain, database.as_ref()).await, chain.funded_payer(100 * DOLLAR).await);
    let keys =
        [chain.buy_balance(&gateway, &payer, "50").await, chain.buy_balance(&gateway, &payer, "20").await];
    assert_eq!(balance(&gateway, &keys[0]).await, json!({"balance_usd": 50, "clearing_usd": 49}));
    let spend =
        |key: usize, path: &str| gateway.fetch(&upstream.url(path)).header("authorization", &keys[key]);
    spend(0, "/1").await.assert_status(200);
    spend(0, "/2").await.assert_status(200);
    spend(0, "/3").await.assert_error(503, "settlement_pending");
    spend(1, "/3").await.assert_error(503, "settlement_pending");

    let close = gateway.call(http::Method::DELETE, "/balance").header("authorization", &keys[0]).await;
    assert_eq!(close.assert_status(200).json()["credited_usd"], 49.2);
    admin(&gateway, &["payouts", "run", "--all"]).await.assert_failed_with(&["have not landed"]);
    assert_eq!(chain.balance(&payer.address()).await, 30 * DOLLAR);

    chain.mine(DEPTH).await;
    spend(1, "/3").persist().await.assert_status(200);
    eventually("the closed balance is all credit", async || {
        gateway.credit(&payer.address()).await == 49_200_000
    })
    .await;
    assert!(admin(&gateway, &["payouts", "run", "--all"]).await.status.success());
    assert_eq!(chain.balance(&payer.address()).await, 79_200_000);
    let entries = gateway.get("/balance/entries").header("authorization", &keys[1]).await.json();
    assert_eq!(
        entries["entries"].as_array().unwrap().iter().map(|entry| &entry["usd"]).collect::<Vec<_>>(),
        [&json!(-0.4), &json!(20)]
    );
    assert!(
        admin(&gateway, &["audit", "--chain"])
            .await
            .stdout
            .contains("3 payments and payouts are on their chains")
    );
}

#[tokio::test]
async fn a_wallet_spends_one_dollar_before_finality_and_is_paid_out_nothing() {
    a_wallet_spends_one_dollar_before_finality(None).await;
}

#[tokio::test]
async fn on_postgres_a_wallet_spends_one_dollar_before_finality_and_is_paid_out_nothing() {
    a_wallet_spends_one_dollar_before_finality(Some(Postgres::start().await)).await;
}

#[tokio::test]
async fn a_payment_that_a_reorganisation_drops_lands_again_even_after_a_restart() {
    let chain = slow_chain().await;
    let (mut gateway, payer) = (gateway_on(&chain, None).await, chain.funded_payer(1000 * DOLLAR).await);
    let snapshot = chain.rpc("evm_snapshot", json!([])).await;
    let key = chain.buy_balance(&gateway, &payer, "1000").await;
    chain.relay.set(Fault::DropSends);
    chain.rpc("evm_revert", json!([snapshot])).await;
    assert_eq!(chain.received().await, 0);
    let audit = admin(&gateway, &["audit", "--chain"]).await;
    assert!(!audit.status.success() && audit.stdout.contains("a payment of $1000"), "{}", audit.stdout);

    gateway.crash_and_restart().await;
    chain.relay.set(Fault::None);
    eventually("it lands again", async || chain.received().await == 1000 * DOLLAR).await;
    chain.mine(DEPTH).await;
    eventually("it is final", async || balance(&gateway, &key).await == json!({"balance_usd": 1000})).await;
    assert_eq!(chain.mined_by_settler().await, 1);
    assert!(admin(&gateway, &["audit", "--chain"]).await.status.success());
}

async fn what_a_void_payment_bought_is_taken_back(database: Option<Postgres>) {
    let (chain, upstream) = (slow_chain().await, Upstream::start().await);
    let (gateway, payer) =
        (gateway_on(&chain, database.as_ref()).await, chain.funded_payer(1000 * DOLLAR).await);
    let snapshot = chain.rpc("evm_snapshot", json!([])).await;
    let (node, _) = joined_on(&chain, &gateway).await;
    let key = chain.buy_balance(&gateway, &payer, "1000").await;
    gateway.fetch(&upstream.url("/1")).header("authorization", &key).await.assert_status(200);
    eventually("the node earns", async || node.status(&gateway).await["earnings"][0]["earned"] == "320000")
        .await;
    admin(&gateway, &["payouts", "run", "--all"]).await.assert_failed_with(&["have not landed"]);

    chain.relay.set(Fault::DropSends);
    chain.rpc("evm_revert", json!([snapshot])).await;
    chain.rpc("evm_increaseTime", json!([3600])).await;
    eventually("the balance is taken back, and the node removed", async || {
        chain.mine(DEPTH / 4).await;
        tokio::time::sleep(Duration::from_millis(500)).await;
        balance(&gateway, &key).await == json!({"balance_usd": 0})
            && gateway.get("/health").await.json()["nodes"]["total_nodes"] == 0
    })
    .await;
    admin(&gateway, &["payouts", "run", "--all"]).await.assert_failed_with(&["have not landed"]);
    assert_eq!((chain.received().await, chain.balance(&node.evm_address).await), (0, 0));
    assert_eq!(admin(&gateway, &["payments", "list"]).await.stdout.matches("unpaid").count(), 2);
    assert_eq!(admin(&gateway, &["ledger", "report", "--format", "json"]).await.json()[0]["revenue_usd"], 0);
    assert!(admin(&gateway, &["audit", "--chain"]).await.status.success());
}

#[tokio::test]
async fn a_balance_and_a_join_whose_payments_can_never_land_are_taken_back() {
    what_a_void_payment_bought_is_taken_back(None).await;
}

#[tokio::test]
async fn on_postgres_a_balance_and_a_join_whose_payments_can_never_land_are_taken_back() {
    what_a_void_payment_bought_is_taken_back(Some(Postgres::start().await)).await;
}

#[tokio::test]
async fn a_node_that_lags_undoes_nothing_and_costs_no_second_transaction() {
    let chain = slow_chain().await;
    let (mut gateway, payer) = (gateway_on(&chain, None).await, chain.funded_payer(5 * DOLLAR).await);
    let old_head = chain.rpc("eth_getBlockByNumber", json!(["latest", false])).await;
    let key = chain.buy_balance(&gateway, &payer, "5").await;
    let sends = chain.relay.sends();
    chain.relay.intercept(move |_, call| {
        let result = match call["method"].as_str()? {
            "eth_getBlockByNumber" if call["params"][0] == "latest" => old_head.clone(),
            "eth_getTransactionReceipt" => Value::Null,
            _ => return None,
        };
        Some((200, json!({"jsonrpc": "2.0", "id": 1, "result": result})))
    });
    gateway.crash_and_restart().await;
    chain.relay.until_sends(sends + 1).await;
    assert_eq!(balance(&gateway, &key).await["balance_usd"], 5);
    chain.relay.intercept(|_, _| None);
    chain.mine(DEPTH).await;
    eventually("it is final", async || balance(&gateway, &key).await == json!({"balance_usd": 5})).await;
    assert_eq!(chain.mined_by_settler().await, 1);
}

/// A gateway that owes a payer five dollars, of a payment that is final.
async fn owing_five_dollars(chain: &Chain, database: Option<&Postgres>) -> (Daemon, Payer) {
    let (gateway, payer) = (gateway_on(chain, database).await, chain.funded_payer(5 * DOLLAR).await);
    let key = chain.buy_balance(&gateway, &payer, "5").await;
    chain.mine(DEPTH).await;
    eventually("it is final", async || balance(&gateway, &key).await == json!({"balance_usd": 5})).await;
    gateway.call(http::Method::DELETE, "/balance").header("authorization", &key).await.assert_status(200);
    (gateway, payer)
}

#[tokio::test]
async fn a_dropped_payout_lands_again_after_a_restart_though_a_payment_has_taken_its_nonce() {
    a_dropped_payout_lands_again(&slow_chain().await, None).await;
}

#[tokio::test]
async fn so_does_one_whose_key_the_primary_does_not_have() {
    let (chain, database) = (slow_chain().await, Postgres::start().await);
    let _primary = paying_out_from("payer0", &chain, Some(&database)).await;
    a_dropped_payout_lands_again(&chain, Some(&database)).await;
}

async fn a_dropped_payout_lands_again(chain: &Chain, database: Option<&Postgres>) {
    let ((mut gateway, payer), other) =
        (owing_five_dollars(chain, database).await, chain.funded_payer(DOLLAR).await);
    let snapshot = chain.rpc("evm_snapshot", json!([])).await;
    assert!(admin(&gateway, &["payouts", "run", "--all"]).await.status.success());
    gateway.crash_and_restart().await;
    chain.rpc("evm_revert", json!([snapshot])).await;
    chain.buy_balance(&gateway, &other, "1").await;
    eventually("it lands again", async || chain.balance(&payer.address()).await == 5 * DOLLAR).await;
    eventually("the audit finds it", async || admin(&gateway, &["audit", "--chain"]).await.status.success())
        .await;
}

#[tokio::test]
async fn a_signed_payout_is_not_recorded_as_paid_by_hand() {
    let chain = slow_chain().await;
    let (gateway, payer) = owing_five_dollars(&chain, None).await;
    let (sends, address) = (chain.relay.sends(), payer.address());
    chain.relay.set(Fault::DropSends);
    let by_hand = async {
        chain.relay.until_sends(sends + 1).await;
        admin(&gateway, &["payouts", "resolve", &address, "--transaction", "0xabc"]).await
    };
    let (_, by_hand) = tokio::join!(admin(&gateway, &["payouts", "run", "--all"]), by_hand);
    by_hand.assert_failed_with(&["may still land"]);
    chain.relay.set(Fault::None);
    eventually("it lands", async || chain.balance(&address).await == 5 * DOLLAR).await;
}
