//! Replays, refusals and unknown outcomes: nobody pays twice, and nothing runs unpaid.

use futures_util::future::join_all;
use serde_json::json;
use tollmesh_tests::*;

#[track_caller]
fn assert_pending(reply: &Reply) {
    reply.assert_error(503, "settlement_pending");
    assert!(reply.header("retry-after").is_some_and(|seconds| seconds.parse::<u32>().is_ok()), "{reply:?}");
    assert_eq!(reply.header("payment-required"), None);
}

#[tokio::test]
async fn one_payment_buys_one_request_even_if_the_facilitator_forgives_duplicates() {
    let mut world = World::start().await;
    world.facilitator.forgive_duplicates();
    let payment = world.gateway.payment().await;
    let replies =
        join_all((0..20).map(|n| world.fetch(&format!("/{n}")).paying(&payment).into_future())).await;
    let count = |status| replies.iter().filter(|reply| reply.status == status).count();
    assert_eq!((count(200), count(402)), (1, 19), "{replies:?}");

    world.gateway.crash_and_restart().await;
    world.fetch("/another").paying(&payment).await.assert_status(402);
    assert_eq!((world.upstream.calls(), world.facilitator.settle_calls()), (1, 1));
}

#[tokio::test]
async fn a_payment_is_known_by_its_meaning_and_not_its_encoding() {
    let (world, payer) = (World::start().await, Payer::random());
    world.facilitator.forgive_duplicates();
    let challenge = world.gateway.challenge().await;
    let nonce = format!("0x{}", "ab".repeat(32));
    let payment = payer.sign_changed(&challenge, json!({"nonce": nonce}));
    world.fetch("/a").paying(&payment).await.assert_status(200);

    let respellings = [
        payment.as_v1(),
        payer.sign_changed(&challenge, json!({"nonce": format!("0x{}", "AB".repeat(32))})),
        payer.sign_changed(&challenge, json!({"nonce": nonce, "from": payer.address().to_lowercase()})),
        payer.sign_changed(&challenge, json!({"nonce": nonce, "validAfter": "1"})),
    ];
    for respelled in respellings {
        world.fetch("/b").paying(&respelled).await.assert_status(402);
    }
    assert_eq!((world.upstream.calls(), world.facilitator.settle_calls()), (1, 1));
}

#[tokio::test]
async fn a_payment_stays_spent_after_its_window_and_its_reply_are_gone() {
    let mut world = World::with(|config| config.set("limits.payment_window", "3s")).await;
    world.facilitator.forgive_duplicates();
    let payment = world.gateway.payment().await;
    world.fetch("/a").ttl(0).paying(&payment).await.assert_status(200);
    outlast(3).await;
    for _life in 0..2 {
        world.fetch("/a").ttl(0).paying(&payment).await.assert_status(402);
        world.fetch("/b").paying(&payment).await.assert_status(402);
        world.gateway.crash_and_restart().await;
    }
    world.assert_calls_and_charges(1, 1);
}

#[tokio::test]
async fn a_refused_settlement_is_a_402_that_calls_nobody_and_keeps_nothing() {
    let world = World::start().await;
    world.facilitator.on_settle(Settle::Refuse("insufficient_funds"));
    let refusal = world.fetch("/a").buy().await;
    assert!(refusal.assert_error(402, "payment_required").contains("insufficient"), "{refusal:?}");
    world.fetch("/a").await.assert_status(402);
    world.assert_calls_and_charges(0, 0);

    world.facilitator.on_settle(Settle::Land);
    world.fetch("/a").buy().await.assert_status(200);
    world.assert_calls_and_charges(1, 1);
}

#[tokio::test]
async fn when_a_settlement_is_refused_a_waiting_callers_payment_takes_over() {
    let world = World::start().await;
    let (broke, sound) = (world.gateway.payment().await, world.gateway.payment().await);
    world.facilitator.refuse_to_settle_for(broke.payer());
    world.facilitator.on_settle(Settle::Hold);
    let first = world.fetch("/a").paying(&broke).spawn();
    eventually("the first is being settled", async || world.facilitator.settle_calls() == 1).await;
    let asked = world.gateway.stats().await["total_requests"].as_u64().unwrap();
    let second = world.fetch("/a").paying(&sound).spawn();
    world.gateway.until_asked(asked + 1).await;
    world.facilitator.on_settle(Settle::Land);

    let receipt = second.await.unwrap().unwrap().assert_status(200).receipt().unwrap();
    assert_eq!(receipt["payer"], sound.payer());
    assert_eq!(first.await.unwrap().unwrap().status, 402);
    world.assert_calls_and_charges(1, 1);
}

#[tokio::test]
async fn money_that_lands_after_the_gateway_stopped_waiting_buys_the_reply() {
    let payer = Payer::random();
    let world = World::with(|config| config.set("payments.settle_timeout", "1s")).await;
    world.facilitator.on_settle(Settle::Hold);
    let call = world.submit("/order", json!(1));
    let paid = call.paying(&world.gateway.payment_of(&payer).await);
    assert_pending(&paid.send().await);
    // A client that starts afresh signs again, and must not be allowed to pay twice.
    assert_pending(&call.buy_as(&payer).await);
    world.assert_calls_and_charges(0, 0);

    world.facilitator.on_settle(Settle::Land);
    assert_eq!(paid.persist().await.data()["call"], 1);
    world.assert_calls_and_charges(1, 1);
}

#[tokio::test]
async fn every_unknown_outcome_is_a_503_until_it_is_known() {
    join_all([Settle::Refuse("settlement_pending"), Settle::Fail, Settle::LandThenFail].map(async |fault| {
        let world = World::start().await;
        world.facilitator.on_settle(fault);
        assert_pending(&world.fetch("/a").buy().await);
        world.facilitator.on_settle(Settle::Land);
        assert_eq!(world.fetch("/a").persist().await.data()["call"], 1, "{fault:?}");
        world.assert_calls_and_charges(1, 1);
    }))
    .await;
}

#[tokio::test]
async fn after_an_unknown_outcome_a_refusal_proves_nothing() {
    let world = World::start().await;
    world.facilitator.on_settle(Settle::Fail);
    let paid = world.fetch("/a").paying(&world.gateway.payment().await);
    assert_pending(&paid.send().await);

    world.facilitator.on_settle(Settle::Refuse("insufficient_funds"));
    let asked = world.facilitator.settle_calls();
    eventually("the gateway asks on after a refusal", async || world.facilitator.settle_calls() > asked + 1)
        .await;
    assert_pending(&paid.await);
    world.assert_calls_and_charges(0, 0);
}

#[tokio::test]
async fn a_used_nonce_does_not_count_as_payment_of_more_than_a_cent() {
    let world = World::with(|config| config.set("payments.request_price", "0.02")).await;
    world.facilitator.on_settle(Settle::LandThenFail);
    let paid = world.fetch("/a").paying(&world.gateway.payment().await);
    assert_pending(&paid.send().await);
    eventually("the gateway asks again", async || world.facilitator.settle_calls() > 1).await;
    outlast(1).await;
    assert_pending(&paid.await);
    world.assert_calls_and_charges(0, 1);
}

#[tokio::test]
async fn a_facilitator_that_is_down_at_start_means_503_until_it_recovers() {
    for outage in [Outage::Closed, Outage::Errors, Outage::Redirects] {
        let (upstream, facilitator) = (Upstream::start().await, Facilitator::start_with(Some(outage)).await);
        let gateway = Daemon::run(Program::Node, Config::with_facilitator(&facilitator)).await;
        // This gateway need not offer anything yet, so the terms come from a twin.
        let payment = Daemon::run(Program::Node, Config::sandbox()).await.payment().await;
        let paid = gateway.fetch(&upstream.url("/a")).paying(&payment);
        paid.send().await.assert_error(503, "payments_unavailable");
        assert_eq!(upstream.calls(), 0);

        facilitator.recover().await;
        assert_eq!(paid.persist().await.data()["call"], 1, "{outage:?}");
        assert_eq!(facilitator.transfers().len(), 1);
    }
}
