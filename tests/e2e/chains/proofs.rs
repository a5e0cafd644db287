//! A write's reply goes to whoever proves the wallet that paid for it, and to nobody else.

use futures_util::future::join_all;
use serde_json::json;
use tollmesh_payments::client::Family;
use tollmesh_tests::{Daemon, Payment, Program};

use super::chain::{Chain, Shop};
use super::relay::Fault;

on_each_chain!(thirteen_replicas_of_a_wallet_that_can_pay_once_make_one_write);

/// All that a funded payer of the test chains has, less the ledger's fee on ICP.
fn whole_balance(family: Family) -> &'static str {
    if family == Family::Icp { "9999.9999" } else { "10000" }
}

async fn thirteen_replicas_of_a_wallet_that_can_pay_once_make_one_write(family: Family) {
    let price = whole_balance(family);
    let shop =
        Shop::on(Chain::start(family).await, |config| config.set("payments.request_price", price)).await;
    let challenge = shop.gateway.challenge().await;
    let payments = shop.chain.sign_all(&challenge, json!({"count": 13})).await;
    let (early, late) = payments.split_at(9);
    let call = async |payment| shop.order(1).paying(payment).persist().await;
    let mut replies = join_all(early.iter().map(&call)).await;
    // By now the wallet is empty.
    replies.extend(join_all(late.iter().map(&call)).await);

    for reply in &replies {
        assert_eq!(reply.assert_status(200).body, replies[0].body);
    }
    assert_eq!(replies.iter().filter(|reply| reply.receipt().is_some()).count(), 1);
    let amount: u64 = challenge["accepts"][0]["amount"].as_str().unwrap().parse().unwrap();
    assert_eq!((shop.upstream.calls(), shop.chain.received().await), (1, amount));
}

/// The wallet paid another gateway with the same `pay_to`, so only the chain knows that the payment is used.
async fn a_payment_read_on_the_chain_proves_nothing(family: Family) {
    let shop = Shop::start(family).await;
    let public = shop.payment().await;
    let other = Daemon::run(Program::Node, shop.chain.config()).await;
    other.fetch(&shop.upstream.url("/elsewhere")).paying(&public).persist().await.assert_status(200);
    drop(other);
    let first = shop.order(1).paying(&shop.payment().await).persist().await;
    first.assert_status(200);

    shop.order(1).paying(&public).await.assert_status(402);
    let fresh = shop.payment().await;
    shop.chain.relay.set(Fault::Down);
    shop.order(1).paying(&fresh).await.assert_status(503);
    shop.chain.relay.set(Fault::None);
    assert_eq!(shop.order(1).paying(&fresh).await.body, first.body);

    let changes = json!({"changes": {"maxTimeoutSeconds": -1}});
    let expired = shop.chain.sign(&shop.gateway.challenge().await, changes).await;
    if family == Family::Solana {
        shop.chain.rpc("test_expireBlockhash", json!([])).await;
    }
    shop.order(1).paying(&expired).await.assert_status(402);
    shop.assert_sold(2).await;
}

#[tokio::test]
async fn a_payment_read_on_the_evm_chain_proves_nothing() {
    a_payment_read_on_the_chain_proves_nothing(Family::Evm).await;
}

#[tokio::test]
async fn a_payment_read_on_the_solana_chain_proves_nothing() {
    a_payment_read_on_the_chain_proves_nothing(Family::Solana).await;
}

#[tokio::test]
async fn a_contract_wallet_is_proved_by_its_own_answer_whether_or_not_it_is_deployed() {
    let chain = Chain::start(Family::Evm).await;
    let factory = chain.command("deployFactory", json!({})).await;
    let shop = Shop::on(chain, |config| config.set("payments.evm.wallet_factories", [&factory])).await;
    let (challenge, salt) = (shop.gateway.challenge().await, format!("0x{:064x}", 7));
    let order = |by_owner| json!({"challenge": challenge, "factoryAddress": factory, "wrapped": true, "byOwner": by_owner, "salt": salt});
    let mut payments = Vec::new();
    for by_owner in [true, true, false] {
        payments.push(Payment(shop.chain.command("signAsWallet", order(by_owner)).await));
    }
    let [paying, replica, forged] = &payments[..] else { unreachable!() };
    let undeployed = shop.chain.rpc("evm_snapshot", json!([])).await;
    let first = shop.order(1).paying(paying).persist().await;
    first.assert_status(200);

    let only_the_owner_is_served = async || {
        shop.order(1).paying(forged).await.assert_status(402);
        let again = shop.order(1).paying(replica).await;
        assert_eq!((&again.body, again.receipt()), (&first.body, None));
    };
    only_the_owner_is_served().await;
    shop.assert_sold(1).await;
    shop.chain.rpc("evm_revert", json!([undeployed])).await;
    assert_eq!(shop.chain.rpc("eth_getCode", json!([paying.payer(), "latest"])).await, "0x");
    only_the_owner_is_served().await;
    assert_eq!(shop.upstream.calls(), 1);
}
