//! Prepaid balances.

use std::process::Command;

use futures_util::future::join_all;
use http::Method;
use serde_json::json;
use tollmesh_tests::*;

/// An `Authorization` value for a new balance of `usd` that `payer` bought.
async fn buy_balance(world: &World, payer: &Payer, usd: &str) -> String {
    let purchase = world.gateway.post(&format!("/balance?usd={usd}"), "");
    let reply = purchase.paying(&payer.sign(&purchase.send().await.challenge())).await;
    assert_eq!(reply.assert_status(200).json()["balance_usd"].as_f64(), usd.parse().ok());
    assert_eq!(reply.header("cache-control"), Some("no-store"));
    format!("Bearer {}", reply.json()["key"].as_str().unwrap())
}

/// In millionths of a dollar, like `PRICE`.
async fn left(world: &World, bearer: &str) -> u64 {
    let reply = world.gateway.get("/balance").header("authorization", bearer).await;
    (reply.assert_status(200).json()["balance_usd"].as_f64().unwrap() * 1e6).round() as u64
}

#[tokio::test]
async fn a_balance_for_50_requests_runs_exactly_50_of_200_at_once() {
    let world = World::start().await;
    let bearer = buy_balance(&world, &Payer::random(), "0.05").await;
    let call = |n| world.fetch(&format!("/{n}")).header("authorization", &bearer).into_future();
    let replies = join_all((0..200).map(call)).await;

    let count = |status| replies.iter().filter(|reply| reply.status == status).count();
    assert_eq!((count(200), count(402), left(&world, &bearer).await), (50, 150, 0));
    world.assert_calls_and_charges(50, 1);
    assert_eq!(world.facilitator.transfers()[0].amount, 50 * PRICE);
}

#[tokio::test]
async fn thirteen_callers_are_one_debit_and_the_key_is_not_forwarded_logged_or_stored() {
    let mut world = World::start().await;
    let bearer = buy_balance(&world, &Payer::random(), "1").await;
    let call = world.submit("/slow/100", json!(1)).header("authorization", &bearer);
    assert!(join_all((0..13).map(|_| call.send())).await.iter().all(|reply| reply.data()["call"] == 1));
    assert_eq!(left(&world, &bearer).await, 999 * PRICE);
    assert_eq!(world.upstream.last().header("authorization"), None);

    let secret = bearer.strip_prefix("Bearer tm_").unwrap();
    assert!(!world.gateway.stop().await.stderr.contains(secret));
    assert!(!world.gateway.journal_text().contains(secret));
}

#[tokio::test]
async fn after_a_crash_every_call_has_its_debit_and_a_debit_that_bought_nothing_comes_back() {
    let (mut world, nowhere) =
        (World::with(|c| c.set("limits.payment_window", "10s")).await, Upstream::closed());
    let payer = Payer::random();
    let bearer = buy_balance(&world, &payer, "1").await;
    let order = |url: String, n| world.gateway.submit(&url, json!(n)).header("authorization", &bearer);
    world.upstream.hold();
    for n in 0..30 {
        order(nowhere.url("/order"), n).await.assert_error(502, "upstream_unreachable");
        order(world.upstream.url("/order"), n).spawn();
    }
    world.upstream.until_called(30).await;
    world.gateway.crash_and_restart().await;

    assert!(left(&world, &bearer).await <= 970 * PRICE);
    eventually("the unused debits return", async || left(&world, &bearer).await == 970 * PRICE).await;
    assert_eq!(world.gateway.credit(&payer.address()).await, 0);
    world.assert_calls_and_charges(30, 1);
}

#[tokio::test]
async fn closing_a_balance_ends_its_key_and_credits_the_rest_once() {
    let (mut world, payer) = (World::start().await, Payer::random());
    let bearer = buy_balance(&world, &payer, "0.01").await;
    world.fetch("/a").header("authorization", &bearer).await.assert_status(200);
    let close = world.gateway.call(Method::DELETE, "/balance").header("authorization", &bearer);
    assert!(join_all((0..5).map(|_| close.send())).await.iter().any(|reply| reply.status == 200));

    world.gateway.crash_and_restart().await;
    world.fetch("/b").header("authorization", &bearer).await.assert_status(401);
    assert_eq!(world.gateway.credit(&payer.address()).await, 9 * PRICE);
}

#[tokio::test]
async fn a_key_is_given_again_only_under_its_first_idempotency_key() {
    let mut world = World::start().await;
    let payment = Payer::random().sign(&world.gateway.post("/balance?usd=1", "").await.challenge());
    let purchase = |world: &World| world.gateway.post("/balance?usd=1", "").paying(&payment);
    let first = purchase(&world).header("idempotency-key", "mine").await;
    for _life in 0..2 {
        purchase(&world).await.assert_error(409, "already_issued");
        purchase(&world).header("idempotency-key", "a guess").await.assert_error(409, "already_issued");
        let again = purchase(&world).header("idempotency-key", "mine").await;
        assert_eq!(again.assert_status(200).json()["key"], first.json()["key"]);
        world.gateway.crash_and_restart().await;
    }
    assert_eq!(world.facilitator.settle_calls(), 1);
}

#[tokio::test]
async fn a_bad_amount_gets_400_before_any_challenge_and_an_unknown_key_401() {
    let world = World::start().await;
    for query in ["", "?usd=", "?usd=0", "?usd=0.009", "?usd=1000.01", "?usd=-5", "?usd=NaN", "?usd=five"] {
        let refusal = world.gateway.post(&format!("/balance{query}"), "").await;
        assert!(refusal.assert_error(400, "invalid_request").contains("usd"), "{refusal:?}");
    }
    for usd in ["0.01", "1000"] {
        world.gateway.post(&format!("/balance?usd={usd}"), "").await.assert_status(402);
    }
    for call in
        [world.fetch("/a"), world.gateway.get("/balance"), world.gateway.call(Method::DELETE, "/balance")]
    {
        call.header("authorization", "Bearer tm_unknown").await.assert_status(401);
    }
    world.assert_calls_and_charges(0, 0);
}

#[tokio::test]
async fn a_balance_that_nobody_entitled_comes_for_is_credited() {
    let world = World::with(|config| config.set("limits.payment_window", "5s")).await;
    let (purchase, payer) = (world.gateway.post("/balance?usd=0.01", ""), Payer::random());
    let paid = purchase.paying(&payer.sign(&purchase.send().await.challenge()));
    world.facilitator.on_settle(Settle::Fail);
    paid.send().await.assert_error(503, "settlement_pending");
    world.facilitator.on_settle(Settle::Land);

    // The first call had no key, so this one could be from anyone who has read the chain.
    assert!(matches!(paid.persist().await.status, 409 | 402));
    eventually("the money is credited", async || world.gateway.credit(&payer.address()).await == 10 * PRICE)
        .await;
    world.assert_calls_and_charges(0, 1);
}

#[tokio::test]
async fn one_payment_on_five_purchases_at_once_gives_one_key() {
    let world = World::start().await;
    world.facilitator.forgive_duplicates();
    let purchase = world.gateway.post("/balance?usd=1", "");
    let paid = purchase.paying(&Payer::random().sign(&purchase.send().await.challenge()));
    let mut statuses: Vec<_> =
        join_all((0..5).map(|_| paid.send())).await.iter().map(|reply| reply.status).collect();
    statuses.sort();
    assert_eq!((statuses, world.facilitator.settle_calls()), (vec![200, 409, 409, 409, 409], 1));
}

#[tokio::test]
async fn the_operator_lists_balances_and_closes_one_whose_key_was_lost() {
    let (world, payer) = (World::start().await, Payer::random());
    let bearer = buy_balance(&world, &payer, "0.25").await;
    let balances = async |arguments: &[&str]| {
        let mut command = Command::new(binary("tollmesh-node"));
        run(command.arg("balances").args(arguments).arg("--data-dir").arg(world.gateway.data_dir())).await
    };
    let listing = balances(&["list"]).await.stdout;
    let row: Vec<_> = listing.lines().nth(1).expect(&listing).split_whitespace().collect();
    assert_eq!(row[1..], [NETWORK, &payer.address(), "250000", "0.25"]);

    assert!(balances(&["close", row[0]]).await.status.success());
    balances(&["close", row[0]]).await.assert_failed_with(&["no open balance"]);
    assert_eq!(balances(&["list"]).await.stdout.lines().count(), 1);
    world.fetch("/a").header("authorization", &bearer).await.assert_status(401);
    assert_eq!(world.gateway.credit(&payer.address()).await, 250 * PRICE);
}

#[tokio::test]
async fn a_balance_cannot_buy_another() {
    let world = World::start().await;
    let bearer = buy_balance(&world, &Payer::random(), "1").await;
    world.gateway.post("/balance?usd=0.01", "").header("authorization", &bearer).await.assert_status(402);
    assert_eq!(left(&world, &bearer).await, 1000 * PRICE);
}
