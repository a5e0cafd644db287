//! A simulated ICRC-2 ledger, behind the Internet Computer's real wire formats.

use serde_json::json;
use tollmesh_core::money::Price;
use tollmesh_core::payment::Settlement;
use tollmesh_core::shares::CallerId;
use tollmesh_payments::client::Family;
use tollmesh_settlement::{Assets, Charge, Schemes};
use tollmesh_store::Records;
use tollmesh_tests::{Daemon, Program};

use super::chain::{Chain, Shop};
use super::payouts::open_service;
use super::relay::Fault;

const FEE: u64 = 10_000;

#[tokio::test]
async fn two_payments_a_millisecond_apart_are_two_debits_though_an_answer_is_lost() {
    let shop = Shop::start(Family::Icp).await;
    let (chain, payer) = (&shop.chain, shop.chain.text("/payers/0/address"));
    chain.command("approve", json!({"payer": 0, "amount": 2 * (chain.price() + FEE)})).await;
    let before = chain.balance(payer).await;
    let payments = chain.sign_all(&shop.gateway.challenge().await, json!({"count": 2})).await;
    chain.relay.set(Fault::LoseOneAnswer);
    for (order, payment) in payments.iter().enumerate() {
        shop.order(order).paying(payment).persist().await.assert_status(200);
    }
    assert_eq!(chain.relay.sends(), 3);
    assert_eq!(before - chain.balance(payer).await, 2 * (chain.price() + FEE));
    shop.assert_sold(2).await;
}

#[tokio::test]
async fn a_payment_is_not_lost_if_the_ledger_traps_after_making_it() {
    let shop = Shop::start(Family::Icp).await;
    let (order, payment) = (shop.order(0), shop.payment().await);
    shop.chain.command("trap", json!({})).await;
    order.paying(&payment).await.assert_error(503, "settlement_pending");
    order.paying(&payment).persist().await.assert_status(200);
    shop.assert_sold(1).await;
}

#[tokio::test]
async fn a_transfer_that_is_asked_for_again_is_a_duplicate_and_is_ours_only_at_an_exclusive_address() {
    let shop = Shop::start(Family::Icp).await;
    let charge = Charge {
        price: Price::Request,
        resource: "http://127.0.0.1/",
        description: "",
        extensions: None,
        assets: Assets::All,
        schemes: Schemes::Exact,
    };
    let config = shop.chain.config();
    let service = open_service(&config, &Records::in_memory()).await;
    let payload = service.decode(shop.payment().await.encoded().as_bytes()).unwrap();
    let payment = service.verify(&payload, &charge, CallerId::MANY).await.unwrap();
    let first = service.settle(&payment).await;
    assert!(matches!(first, Settlement::Landed { .. }), "{first:?}");

    // With no record of the first call this makes a new one, as it does once the first has expired.
    let second = open_service(&config, &Records::in_memory()).await;
    let again = second.resolve(&payment).await;
    assert_eq!(
        second.resolve(&payment).await,
        again,
        "the answer is kept, and the ledger is not asked again"
    );
    assert!(matches!(again, Settlement::Unattributed { transaction: Some(_), .. }), "{again:?}");
    let exclusive = config.set("payments.icp.exclusive_pay_to", true);
    assert_eq!(open_service(&exclusive, &Records::in_memory()).await.resolve(&payment).await, first);
    assert_eq!((shop.chain.relay.sends(), shop.chain.received().await), (3, shop.chain.price()));
}

#[tokio::test]
async fn an_allowance_that_leaves_out_the_fee_is_refused_with_the_amount_needed() {
    let shop = Shop::start(Family::Icp).await;
    shop.chain.command("approve", json!({"payer": 0, "amount": shop.chain.price()})).await;
    shop.assert_refuses(&shop.payment().await, "needs 110000").await;
    shop.assert_sold(0).await;
}

#[tokio::test]
async fn a_ledger_that_is_not_there_stops_the_start() {
    let chain = Chain::start(Family::Icp).await;
    let config = chain.config().set("payments.icp.network", "icp:1:ryjl3-tyaaa-aaaaa-aaaba-cai");
    let mut daemon = Daemon::new(Program::Node, config.set("payments.icp.usd_per_token", 3));
    daemon.refusal().await.assert_failed_with(&["no ICRC-1 ledger at ryjl3-tyaaa-aaaaa-aaaba-cai"]);
}
