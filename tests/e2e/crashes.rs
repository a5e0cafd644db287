//! `kill -9` at chosen moments of one request, and clean shutdowns.

use serde_json::json;
use tollmesh_tests::*;

/// Pays for `call`, and crashes the gateway while the upstream holds it.
async fn crash_in_flight(world: &mut World, payer: &Payer, call: impl Fn(&World) -> Call) -> Payment {
    let payment = world.gateway.payment_of(payer).await;
    world.upstream.hold();
    let caller = call(world).paying(&payment).spawn();
    world.upstream.until_called(1).await;
    world.gateway.crash_and_restart().await;
    assert!(caller.await.unwrap().is_err());
    world.upstream.release();
    payment
}

#[tokio::test]
async fn a_write_cut_short_by_a_crash_is_outcome_unknown_and_is_not_sent_or_charged_again() {
    let payer = Payer::random();
    let mut world = World::start().await;
    let order = |world: &World| world.submit("/order", json!(1)).ttl(0);
    let payment = crash_in_flight(&mut world, &payer, order).await;
    for _life in 0..2 {
        let fresh = world.gateway.payment_of(&payer).await;
        for repeat in [order(&world).paying(&payment), order(&world).paying(&fresh)] {
            repeat.await.assert_error(502, "outcome_unknown");
        }
        world.gateway.crash_and_restart().await;
    }
    assert_eq!((world.upstream.calls(), world.facilitator.settle_calls()), (1, 1));
}

#[tokio::test]
async fn a_read_cut_short_by_a_crash_runs_again_for_free() {
    let mut world = World::start().await;
    crash_in_flight(&mut world, &Payer::random(), |world| world.fetch("/a")).await;
    assert_eq!(world.fetch("/a").await.data()["call"], 2);
    world.assert_calls_and_charges(2, 1);
}

#[tokio::test]
async fn a_crash_loses_no_writes_reply_and_makes_no_read_cost_twice() {
    let payer = Payer::random();
    let mut world = World::start().await;
    let (write, read) = (world.gateway.payment_of(&payer).await, world.gateway.payment_of(&payer).await);
    let first = world.submit("/order", json!(1)).paying(&write).await;
    world.fetch("/a").paying(&read).await.assert_status(200);
    world.gateway.crash_and_restart().await;

    assert_eq!(world.submit("/order", json!(1)).buy_as(&payer).await.assert_status(200).body, first.body);
    assert_eq!(world.submit("/order", json!(1)).paying(&write).await, first);
    assert_eq!(world.fetch("/a").paying(&read).await.data()["target"], "/a");
    assert_eq!((world.upstream.calls_to("/order"), world.facilitator.settle_calls()), (1, 2));
}

#[tokio::test]
async fn a_crash_during_settlement_is_a_503_and_then_one_charge_and_one_write() {
    let payer = Payer::random();
    let mut world = World::with(|config| config.set("payments.settle_timeout", "2s")).await;
    let payment = world.gateway.payment_of(&payer).await;
    world.facilitator.on_settle(Settle::Hold);
    world.submit("/order", json!(1)).paying(&payment).spawn();
    eventually("the payment is being settled", async || world.facilitator.settle_calls() > 0).await;
    world.gateway.crash_and_restart().await;

    world.submit("/order", json!(1)).buy_as(&payer).await.assert_error(503, "settlement_pending");
    world.facilitator.on_settle(Settle::Land);
    assert_eq!(world.submit("/order", json!(1)).paying(&payment).persist().await.data()["call"], 1);
    world.assert_calls_and_charges(1, 1);
}

#[tokio::test]
async fn stored_replies_survive_a_clean_shutdown() {
    let mut world = World::start().await;
    let first = world.fetch("/a").buy().await;
    world.fetch("/brief").ttl(1).buy().await.assert_status(200);
    world.gateway.stop().await;
    outlast(1).await;
    world.gateway.start().await;

    assert_eq!(world.fetch("/a").await.assert_status(200).body, first.body);
    world.fetch("/brief").await.assert_status(402);
    world.assert_calls_and_charges(2, 2);
}

#[tokio::test]
async fn a_clean_shutdown_lets_a_write_in_flight_finish() {
    let payer = Payer::random();
    let mut world = World::start().await;
    let caller = world.submit("/slow/1000", json!(1)).paying(&world.gateway.payment_of(&payer).await).spawn();
    world.upstream.until_called(1).await;
    world.gateway.stop().await;
    let first = caller.await.unwrap().unwrap();

    world.gateway.start().await;
    assert_eq!(world.submit("/slow/1000", json!(1)).buy_as(&payer).await.data(), first.data());
    world.assert_calls_and_charges(1, 1);
}
