//! The published `batch-settlement` client, unmodified.

use futures_util::future::join_all;

use super::*;

async fn forty_requests_are_one_deposit_and_one_claim(mut market: Market) {
    for number in (0..40).chain(0..10) {
        let answer = market.get(CHANNEL, &format!("/items/{number}")).await;
        assert_eq!(answer["status"], 200, "{answer}");
        assert!(answer["requests"].as_u64() <= Some(2), "the client was out of step: {answer}");
    }
    assert_eq!(
        (market.upstream.calls(), market.spent().await, market.chain.mined_by_settler().await),
        (40, DOLLAR, 1)
    );

    market.gateway.crash_and_restart().await;
    assert!(succeed(&market.gateway, &["channels", "list"]).await.contains("0.96"));
    assert!(succeed(&market.gateway, &["channels", "claim"]).await.contains("claimed $0.04 from 1 channels"));
    assert_eq!(market.chain.received().await, 40 * PRICE);

    let receipt = market.chain.command("refund", json!({"url": market.url("/items/new")})).await;
    assert_eq!((units(&receipt["amount"]), market.spent().await), (DOLLAR - 40 * PRICE, 40 * PRICE));
    assert_eq!(market.upstream.calls(), 40, "a refund buys nothing");
    assert_eq!(
        [entered(&market.gateway, "claim").await, entered(&market.gateway, "capture").await],
        [40 * PRICE; 2]
    );
    succeed(&market.gateway, &["audit", "--chain"]).await;

    market.buy(CHANNEL, "/items/again").await;
    assert_eq!(market.spent().await, DOLLAR + 40 * PRICE, "the same channel is filled again");
}

#[tokio::test]
async fn forty_requests_on_our_own_key() {
    forty_requests_are_one_deposit_and_one_claim(Market::start(Settle::Ourselves).await).await;
}

#[tokio::test]
async fn forty_requests_through_the_published_facilitator_on_postgres() {
    let database = Postgres::start().await;
    let market =
        Market::with(Settle::Facilitator, json!({}), |config| config.set("database_url", database.url()));
    forty_requests_are_one_deposit_and_one_claim(market.await).await;
}

#[tokio::test]
async fn thirteen_callers_of_one_write_are_one_deposit_and_one_charge() {
    let market = Market::start(Settle::Ourselves).await;
    let order = json!({"scheme": CHANNEL, "url": market.url("/orders/1"), "method": "POST", "body": "{}"});
    let answers = join_all((0..13).map(|_| market.chain.command("payBy", order.clone()))).await;
    assert!(
        answers.iter().all(|answer| answer["status"] == 200 && answer["body"] == answers[0]["body"]),
        "{answers:?}"
    );
    assert_eq!((market.upstream.calls(), market.spent().await), (1, DOLLAR));

    market.buy(CHANNEL, "/items/1").await;
    assert_eq!((entered(&market.gateway, "capture").await, market.spent().await), (2 * PRICE, DOLLAR));
}

#[tokio::test]
async fn receipts_keep_it_in_step_through_metered_calls_failures_and_streams() {
    let market = Market::start(Settle::Ourselves).await;
    let charged = async |path: &str| {
        let answer = market.get(CHANNEL, path).await;
        assert_eq!(answer["requests"], 2, "{answer}");
        units(&answer["receipt"]["extra"]["chargedAmount"])
    };
    assert_eq!(
        [charged("/cost/700").await, charged("/status/500").await, charged("/items/1").await],
        [700, 0, PRICE]
    );

    let feed = market.upstream.tap_with("/feed", &[("x-tollmesh-cost-usd", "0.0075")]);
    let calls = market.upstream.calls();
    let ending = async {
        market.upstream.until_called(calls + 1).await;
        feed.write("event");
        eventually("its receipt has left", async || market.gateway.stats().await["cache_misses"] == 4).await;
        drop(feed);
    };
    assert_eq!(tokio::join!(charged("/feed"), ending).0, CEILING);
    assert_eq!(
        [charged("/items/2").await, charged("/items/3").await, charged("/items/4").await],
        [0, 0, 500]
    );

    succeed(&market.gateway, &["channels", "claim"]).await;
    assert_eq!(market.chain.received().await, 700 + 7500 + 4 * PRICE, "only what was used is claimed");
}

#[tokio::test]
async fn a_client_that_has_lost_its_count_is_corrected() {
    let market = Market::start(Settle::Ourselves).await;
    for number in 0..3 {
        market.buy(CHANNEL, &format!("/items/{number}")).await;
    }
    let answer = market
        .chain
        .command("payBy", json!({"scheme": CHANNEL, "name": "new", "url": market.url("/items/3")}))
        .await;
    assert_eq!((&answer["status"], &answer["requests"]), (&json!(200), &json!(3)), "{answer}");
    assert_eq!((entered(&market.gateway, "capture").await, market.spent().await), (4 * PRICE, DOLLAR));
}

#[tokio::test]
async fn a_chain_without_the_contracts_is_refused_at_start() {
    let chain = Chain::start(Family::Evm).await;
    let mut gateway =
        Daemon::new(Program::Node, chain.config().set("payments.evm.schemes", [" Batch-Settlement"]));
    gateway.refusal().await.assert_failed_with(&["payments.evm", "x402's contract"]);
    for (key, value, words) in [
        ("schemes", json!(["exact", "channel"]), "has \"channel\"; expected one or more of"),
        ("schemes", json!([]), "is empty"),
        ("withdraw_delay", json!("5m"), "15 minutes to 30 days"),
        ("minimum_deposit", json!(0), "more than 0"),
    ] {
        gateway.configure(Config::sandbox().set(&format!("payments.evm.{key}"), value));
        gateway.refusal().await.assert_failed_with(&[key, words]);
    }
}
