//! How long replies are kept.

use std::time::Duration;

use serde_json::json;
use tollmesh_tests::*;

#[tokio::test]
async fn a_reply_lives_for_its_payers_ttl_and_then_any_method_runs_again() {
    let world = World::start().await;
    let (payer, in_body) = (Payer::random(), world.request("/b", json!({"headers": {"x-cache-ttl": "1"}})));
    for call in [world.fetch("/a").ttl(1), world.submit("/c", json!(1)).ttl(1), in_body] {
        call.buy_as(&payer).await.assert_status(200);
    }
    outlast(1).await;
    for call in [world.fetch("/a"), world.submit("/c", json!(1)), world.fetch("/b")] {
        call.buy_as(&payer).await.assert_status(200);
    }
    world.assert_calls_and_charges(6, 6);
}

#[tokio::test]
async fn the_http_headers_ttl_wins_over_the_bodys() {
    let world = World::start().await;
    world.request("/a", json!({"headers": {"x-cache-ttl": "0"}})).ttl(600).buy().await.assert_status(200);
    world.fetch("/a").await.assert_status(200);
}

#[tokio::test]
async fn a_ttl_of_zero_neither_keeps_a_reply_nor_accepts_a_kept_one() {
    let world = World::start().await;
    world.fetch("/a").ttl(0).buy().await.assert_status(200);
    world.fetch("/a").buy().await.assert_status(200);
    assert_eq!(world.fetch("/a").ttl(0).buy().await.data()["call"], 3);
}

#[tokio::test]
async fn a_ttl_of_zero_still_shares_a_request_in_flight() {
    let world = World::start().await;
    let call = world.fetch("/a").ttl(0);
    let (first, second) = (world.gateway.payment().await, world.gateway.payment().await);
    world.upstream.hold();
    let payer = call.paying(&first).spawn();
    world.upstream.until_called(1).await;
    let asked = world.gateway.stats().await["total_requests"].as_u64().unwrap();
    let waiter = call.paying(&second).spawn();
    world.gateway.until_asked(asked + 1).await;
    world.upstream.release();

    assert_eq!(payer.await.unwrap().unwrap().data(), waiter.await.unwrap().unwrap().data());
    world.assert_calls_and_charges(1, 1);
}

#[tokio::test]
async fn the_old_reply_serves_others_during_a_refresh_which_never_shortens_its_life() {
    let world = World::start().await;
    for (call, old) in [(world.fetch("/a"), 1), (world.submit("/a", json!(1)).header("x-api-key", "team"), 3)]
    {
        call.buy().await.assert_status(200);
        outlast(1).await;
        call.ttl(1).await.assert_status(402);

        world.upstream.hold();
        let refresh = call.ttl(1).paying(&world.gateway.payment().await).spawn();
        world.upstream.until_called(old + 1).await;
        assert_eq!(call.send().await.data()["call"], old);
        world.upstream.release();
        assert_eq!(refresh.await.unwrap().unwrap().data()["call"], old + 1);

        outlast(1).await;
        assert_eq!(call.send().await.data()["call"], old + 1);
    }
}

#[tokio::test]
async fn a_failed_refresh_leaves_the_old_reply_to_those_who_accept_it() {
    let world = World::start().await;
    let good = world.fetch("/a").buy().await;
    world.upstream.answer("/a", 500, &[], "down");
    assert_eq!(world.fetch("/a").ttl(0).buy().await.json()["status"], 500);
    assert_eq!(world.fetch("/a").await.body, good.body);
    outlast(5).await;
    assert_eq!(world.fetch("/a").await.body, good.body);
}

#[tokio::test]
async fn a_reads_error_and_any_429_are_kept_five_seconds_whatever_the_ttl() {
    let world = World::start().await;
    let (calls, repeats) = within(Duration::from_secs(5), async |attempt| {
        let calls = [
            world.fetch(&format!("/status/404?{attempt}")).ttl(0),
            world.fetch(&format!("/status/503?{attempt}")).ttl(600),
            world
                .submit(&format!("/status/429?{attempt}"), json!(1))
                .header("idempotency-key", "k")
                .header("x-api-key", "team"),
        ];
        let mut repeats = Vec::new();
        for call in &calls {
            repeats.push((call.buy().await, call.send().await));
        }
        (calls, repeats)
    })
    .await;
    for (first, repeat) in repeats {
        assert_eq!(repeat.assert_status(200).body, first.body);
    }
    outlast(5).await;
    for call in calls {
        call.await.assert_status(402);
    }
}

#[tokio::test]
async fn a_writes_error_is_kept_for_the_whole_ttl() {
    let payer = Payer::random();
    let world = World::start().await;
    let call = world.submit("/status/500", json!(1));
    let first = call.buy_as(&payer).await;
    outlast(5).await;
    assert_eq!(call.buy_as(&payer).await.assert_status(200).body, first.body);
    world.assert_calls_and_charges(1, 1);
}

#[tokio::test]
async fn the_upstreams_cache_control_does_not_shorten_a_replys_life() {
    let world = World::start().await;
    world.upstream.answer("/a", 200, &[("cache-control", "no-cache, max-age=0")], "fresh");
    world.fetch("/a").buy().await.assert_status(200);
    assert_eq!(world.fetch("/a").await.data(), "fresh");
}

#[tokio::test]
async fn a_payment_gets_its_own_runs_answer_after_the_ttl_and_after_a_newer_run() {
    let world = World::start().await;
    for call in [world.fetch("/a").ttl(0), world.submit("/a", json!(1)).ttl(0)] {
        let paid = call.paying(&world.gateway.payment().await);
        let first = paid.send().await;
        assert_eq!(paid.send().await.assert_status(200), &first);
        assert_ne!(call.buy().await.data(), first.data());
        assert_eq!(paid.send().await, first);
    }
    world.assert_calls_and_charges(4, 4);
}
