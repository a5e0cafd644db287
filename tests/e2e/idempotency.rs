//! Idempotency keys.

use serde_json::json;
use tollmesh_tests::*;

const KEY_HEADERS: [&str; 2] = ["idempotency-key", "x-idempotency-key"];

#[tokio::test]
async fn another_body_under_a_used_key_is_refused_uncharged_and_the_first_stays_free() {
    let payer = Payer::random();
    let mut world = World::start().await;
    for (header, charges) in KEY_HEADERS.into_iter().zip(1..) {
        let order = |world: &World, n: u32| world.submit("/order", json!({"n": n})).header(header, header);
        let first = order(&world, 1).buy_as(&payer).await;
        for _life in 0..2 {
            order(&world, 2).buy_as(&payer).await.assert_error(422, "idempotency_conflict");
            assert_eq!(order(&world, 1).buy_as(&payer).await.assert_status(200).body, first.body);
            world.gateway.crash_and_restart().await;
        }
        world.assert_calls_and_charges(charges, charges);
    }
}

#[tokio::test]
async fn a_conflict_is_refused_while_the_first_request_is_still_running() {
    let payer = Payer::random();
    let world = World::start().await;
    let order = |n: u32| world.submit("/order", json!({"n": n})).header("idempotency-key", "k");
    world.upstream.hold();
    let first = order(1).paying(&world.gateway.payment_of(&payer).await).spawn();
    world.upstream.until_called(1).await;
    order(2).buy_as(&payer).await.assert_error(422, "idempotency_conflict");
    world.upstream.release();
    first.await.unwrap().unwrap().assert_status(200);
    world.assert_calls_and_charges(1, 1);
}

#[tokio::test]
async fn identical_writes_under_different_keys_both_run() {
    let world = World::start().await;
    for (header, key) in KEY_HEADERS.into_iter().cycle().zip(["one", "two", "three", "four"]) {
        world.submit("/order", json!(1)).header(header, key).buy().await.assert_status(200);
    }
    world.assert_calls_and_charges(4, 4);
}

#[tokio::test]
async fn only_x_idempotency_key_with_an_identity_lets_a_different_request_have_the_first_reply() {
    let world = World::start().await;
    let order = |header, n: u32| {
        world.submit("/order", json!({"n": n})).header(header, header).header("x-api-key", "team")
    };
    let first = order("x-idempotency-key", 1).buy().await;
    assert_eq!(order("x-idempotency-key", 2).await.assert_status(200).body, first.body);

    order("idempotency-key", 1).buy().await.assert_status(200);
    order("idempotency-key", 2).await.assert_error(422, "idempotency_conflict");
    world.assert_calls_and_charges(2, 2);
}

#[tokio::test]
async fn a_key_holds_only_within_one_method_url_identity_and_choice_of_node() {
    let world = World::start().await;
    let with_credentials =
        |who: &str| world.request("/a", json!({"method": "POST", "headers": {"authorization": who}}));
    let calls = [
        world.submit("/a", json!(1)),
        world.submit("/b", json!(1)),
        world.request("/a", json!({"method": "PUT", "body": 1})),
        world.submit("/a", json!(1)).header("x-api-key", "team"),
        world.submit("/a", json!(1)).header("x-node-region", "eu-west"),
        with_credentials("ann"),
        with_credentials("bob"),
    ];
    for call in &calls {
        call.header("x-idempotency-key", "k").buy().await.assert_status(200);
    }
    world.assert_calls_and_charges(calls.len(), calls.len());
}

#[tokio::test]
async fn a_key_works_inside_the_body_where_the_http_header_wins_over_it() {
    let payer = Payer::random();
    let world = World::start().await;
    let inside =
        |key: &str| world.request("/a", json!({"method": "POST", "headers": {"X-Idempotency-Key": key}}));
    let first = inside("k").buy_as(&payer).await;
    assert_ne!(inside("other").buy_as(&payer).await.assert_status(200).body, first.body);
    assert_eq!(inside("other").header("x-idempotency-key", "k").buy_as(&payer).await.body, first.body);
    assert_eq!(world.upstream.last().header("x-idempotency-key"), None);
}

#[tokio::test]
async fn a_keyed_write_is_kept_whatever_the_ttl_and_the_upstreams_status() {
    let payer = Payer::random();
    let world = World::start().await;
    let calls =
        ["/a", "/status/500"].map(|path| world.submit(path, json!(1)).header("idempotency-key", "k").ttl(0));
    let firsts = [calls[0].buy_as(&payer).await, calls[1].buy_as(&payer).await];
    outlast(5).await;
    for (call, first) in calls.iter().zip(firsts) {
        assert_eq!(call.buy_as(&payer).await.assert_status(200).body, first.body);
    }
    world.assert_calls_and_charges(2, 2);
}
