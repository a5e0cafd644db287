//! `upto`, paid by the published client.

use super::*;
use crate::chains::chain::number;

async fn only_what_was_used_is_settled(market: Market) {
    assert_eq!(
        schemes_in(&market.gateway.get("/t/api/cost/0").await.challenge()),
        ["exact", "upto", CHANNEL]
    );
    assert_eq!(schemes_in(&market.gateway.get("/t/api/items/1").await.challenge()), ["exact", CHANNEL]);
    let ether =
        market.chain.rpc("eth_getBalance", json!([market.chain.text("/payers/0/address"), "latest"])).await;
    assert_eq!(number(&ether), 0);

    for (cost, sum) in [(3700, 3700), (0, 3700), (9000, 12_700), (9000, 21_700)] {
        let receipt = market.buy("upto", &format!("/cost/{cost}")).await;
        assert_eq!((units(&receipt["amount"]), receipt["transaction"] == ""), (cost, cost == 0), "{receipt}");
        assert_eq!([market.spent().await, market.chain.received().await], [sum; 2]);
    }
    assert_eq!(
        [entered(&market.gateway, "payment").await, entered(&market.gateway, "capture").await],
        [21_700; 2]
    );
    assert_eq!(market.gateway.credit(market.chain.text("/payers/0/address")).await, 0);
    assert!(
        succeed(&market.gateway, &["audit", "--chain"])
            .await
            .contains("3 payments and payouts are on their chains")
    );
}

#[tokio::test]
async fn only_what_was_used_is_settled_with_our_own_key() {
    only_what_was_used_is_settled(Market::start(Settle::Ourselves).await).await;
}

#[tokio::test]
async fn only_what_was_used_is_settled_through_the_published_facilitator_on_postgres() {
    let database = Postgres::start().await;
    let market =
        Market::with(Settle::Facilitator, json!({}), |config| config.set("database_url", database.url()));
    only_what_was_used_is_settled(market.await).await;
}

#[tokio::test]
async fn a_permit_that_is_not_the_offers_buys_nothing() {
    let market = Market::start(Settle::Ourselves).await;
    let (call, good) = (market.gateway.get("/t/api/cost/700"), market.sign("upto", "/cost/700").await);
    let stranger = json!(Payer::random().address());
    for (field, value, words) in [
        ("/payload/permit2Authorization/from", stranger.clone(), "signature"),
        ("/payload/permit2Authorization/spender", stranger.clone(), "spender"),
        ("/payload/permit2Authorization/witness/to", stranger, "recipient"),
        ("/payload/permit2Authorization/permitted/amount", json!("9999"), "amount"),
        ("/payload/permit2Authorization/deadline", json!((unix_time() + 60).to_string()), "outlast"),
        ("/payload/permit2Authorization/deadline", json!((unix_time() + 7200).to_string()), "too far"),
        ("/extensions", json!({}), "approved Permit2"),
    ] {
        let mut payment = good.clone();
        *payment.0.pointer_mut(field).unwrap() = value;
        let reason = call.paying(&payment).await.assert_error(402, "payment_required");
        assert!(reason.contains(words), "no {words:?} in {reason:?}");
    }
    market.gateway.get("/t/api/items/1").paying(&good).await.assert_error(402, "payment_required");

    let first = call.paying(&good).await;
    assert_eq!(
        call.paying(&good).await.assert_status(200).body,
        first.body,
        "a retry is known by its payment"
    );
    market.gateway.get("/t/api/cost/3700").paying(&good).await.assert_error(402, "payment_required");
    assert_eq!((market.upstream.calls(), market.spent().await), (1, 700));
}

#[tokio::test]
async fn a_stream_ends_once_it_is_settled_and_a_crash_loses_no_settlement() {
    let mut market = Market::start(Settle::Ourselves).await;
    let feed = market.upstream.tap_with("/feed", &[("x-tollmesh-cost-usd", "0.002")]);
    feed.write("event");
    let mut stream =
        market.gateway.get("/t/api/feed").paying(&market.sign("upto", "/feed").await).open().await;
    assert_eq!((stream.piece().await, market.spent().await), ("event".into(), 0));
    let second = market.gateway.get("/t/api/cost/700").paying(&market.sign("upto", "/cost/700").await).await;
    assert!(second.assert_error(402, "payment_required").contains("another upto payment"));
    drop(feed);
    assert_eq!((stream.rest().await.1, market.spent().await), (true, 2000));

    let (payment, sends) = (market.sign("upto", "/cost/700").await, market.chain.relay.sends());
    market.chain.stop_mining().await;
    let _call = market.gateway.get("/t/api/cost/700").paying(&payment).spawn();
    market.chain.relay.until_sends(sends + 1).await;
    market.gateway.crash_and_restart().await;
    market.chain.mine(1).await;
    eventually("the settlement is found", async || entered(&market.gateway, "payment").await == 2700).await;
    assert_eq!((market.spent().await, market.chain.mined_by_settler().await), (2700, 2));
}

#[tokio::test]
async fn a_failed_settlement_counts_against_the_exposure_for_an_hour() {
    let mut market = Market::with(Settle::Ourselves, json!({}), |config| {
        config.set("payments.evm.upto_exposure", "0.015")
    })
    .await;
    let (payment, other) = (market.sign("upto", "/cost/9000").await, market.gateway.get("/t/api/cost/700"));
    let signed = json!({"scheme": "upto", "payer": 1, "challenge": other.send().await.challenge()});
    let others_payment = Payment(market.chain.command("signBy", signed).await);
    market.upstream.hold();
    let call = market.gateway.get("/t/api/cost/9000").paying(&payment).spawn();
    market.upstream.until_called(1).await;
    let everything = json!({"to": Payer::random().address(), "value": FUNDS.to_string()});
    let payer = Payer::from_private_key(market.chain.text("/payers/0/secret_key"));
    market.chain.command("redeem", payer.sign_changed(&market.gateway.challenge().await, everything).0).await;
    market.upstream.release();
    assert_eq!(call.await.unwrap().unwrap().assert_status(200).receipt(), None);

    assert_eq!(schemes_in(&other.send().await.challenge()), ["exact", CHANNEL]);
    assert!(
        other
            .paying(&others_payment)
            .await
            .assert_error(402, "payment_required")
            .contains("too much is unsettled")
    );
    market.gateway.kill();
    market.gateway = market.gateway.with_shifting_clock();
    market.gateway.shift_clock(3700);
    market.gateway.start().await;
    eventually("it is written off", async || entered(&market.gateway, "write_off").await == 9000).await;
    assert_eq!(
        schemes_in(&market.gateway.get("/t/api/cost/700").await.challenge()),
        ["exact", "upto", CHANNEL]
    );
}

#[tokio::test]
async fn the_coordinator_whose_key_the_offer_named_settles() {
    let database = Postgres::start().await;
    let market =
        Market::with(Settle::Ourselves, json!({}), |config| config.set("database_url", database.url())).await;
    let other_key = market.chain.text("/payers/1/address");
    market.chain.rpc("anvil_setBalance", json!([other_key, "0xde0b6b3a7640000"])).await;
    let config = selling(market.chain.config(), &market.upstream).set("database_url", database.url());
    let other = Daemon::run(
        Program::Coordinator,
        config.set("payments.evm.key_file", market.chain.key_file("payer1")),
    )
    .await;

    let payment = market.sign("upto", "/cost/700").await;
    other.get("/t/api/cost/700").paying(&payment).await.assert_status(200);
    eventually("it is settled", async || entered(&other, "payment").await == 700).await;
    assert_eq!((market.spent().await, market.chain.mined_by_settler().await), (700, 1));
}

#[tokio::test]
async fn one_addresss_wallets_leave_a_quarter_of_the_exposure_to_others() {
    let market = Market::with(Settle::Ourselves, json!({}), |config| {
        config.set("payments.evm.upto_exposure", "0.025")
    })
    .await;
    let call_from = |host| market.gateway.at_address(host).get("/t/api/cost/700");
    let signed = json!({"scheme": "upto", "payer": 1, "challenge": call_from(1).await.challenge()});
    let (first, second) =
        (market.sign("upto", "/cost/700").await, Payment(market.chain.command("signBy", signed).await));
    market.upstream.hold();
    let running = call_from(2).paying(&first).spawn();
    market.upstream.until_called(1).await;
    let refusal = call_from(2).paying(&second).await.assert_error(402, "payment_required");
    assert!(refusal.contains("too much is unsettled"), "{refusal}");

    let served = call_from(3).paying(&second).spawn();
    market.upstream.until_called(2).await;
    market.upstream.release();
    for call in [running, served] {
        call.await.unwrap().unwrap().assert_status(200);
    }
}
