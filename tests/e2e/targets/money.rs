//! A target's failure is credited once, and an idempotent route is asked until it answers.

use futures_util::future::join_all;

use super::*;

#[tokio::test]
async fn an_answer_of_400_or_above_is_passed_on_shared_and_credited_once() {
    let (world, payer) = (shop().await, Payer::random());
    let call = world.gateway.get("/t/shop/status/503").signed_by(&payer).await;
    let replies = join_all((0..13).map(|_| call.send())).await;
    assert!(replies.iter().all(|reply| reply.status == 503 && reply.json()["call"] == 1));
    assert_eq!(world.gateway.credit(&payer.address()).await, CENT);

    world.gateway.get("/t/shop/items/1").buy_as(&payer).await.assert_status(200);
    assert_eq!(world.gateway.credit(&payer.address()).await, 0);
    world.assert_calls_and_charges(2, 1);
}

#[tokio::test]
async fn a_stream_that_breaks_or_never_ends_is_aborted_and_credited() {
    let world = shop().await;
    for (call, code) in [
        (world.gateway.post("/t/shop/half", "{}"), "outcome_unknown"),
        (world.gateway.get("/t/shop/half"), "upstream_failed"),
    ] {
        let payer = Payer::random();
        let call = call.signed_by(&payer).await;
        let (bytes, is_whole) = call.open().await.rest().await;
        assert!(!bytes.is_empty() && !is_whole);
        call.send().await.assert_error(502, code);
        assert_eq!(world.gateway.credit(&payer.address()).await, CENT);
    }
    world.assert_calls_and_charges(2, 2);
}

#[tokio::test]
async fn a_crash_during_a_stream_credits_it_and_repeats_nothing() {
    let (mut world, payer) = (shop().await, Payer::random());
    let tap = world.upstream.tap("/live");
    let call = world.gateway.post("/t/shop/live", "{}").signed_by(&payer).await;
    tap.write("first\n");
    assert_eq!(call.open().await.piece().await, "first\n");
    for _ in 0..2 {
        world.gateway.crash_and_restart().await;
        call.persist().await.assert_error(502, "outcome_unknown");
        assert_eq!(world.gateway.credit(&payer.address()).await, CENT);
    }
    world.assert_calls_and_charges(1, 1);
}

#[tokio::test]
async fn an_idempotent_route_is_sent_again_under_one_run_id_even_after_a_crash_with_no_caller() {
    let (mut world, payer) = (shop().await, Payer::random());
    world.upstream.answer("/top-up", 500, &[], "down");
    let call = world.gateway.post("/t/shop/top-up?usd=2", r#"{"n":1}"#).signed_by(&payer).await;
    call.send().await.assert_error(503, "answer_pending");
    world.gateway.kill();
    let before = world.upstream.calls();
    assert!(before > 1);
    world.upstream.answer("/top-up", 200, &[], "done");
    world.gateway.start().await;
    world.upstream.until_called(before + 1).await;

    assert_eq!(call.persist().await.assert_status(200).text(), "done");
    let log = world.upstream.log();
    let marks =
        |seen: &Seen| ["x-tollmesh-run", "x-tollmesh-paid-usd"].map(|name| seen.headers[name].clone());
    assert!(log.iter().all(|seen| marks(seen) == marks(&log[0])));
    assert_eq!((marks(&log[0])[1].to_str().unwrap(), &log[before].body[..]), ("2", &br#"{"n":1}"#[..]));
    assert_eq!(
        (world.facilitator.paid_by(&payer.address()), world.gateway.credit(&payer.address()).await),
        (2_000_000, 0)
    );
    world.assert_calls_and_charges(before + 1, 1);
}

#[tokio::test]
async fn an_idempotent_routes_refusal_is_credited_and_a_wrong_price_is_never_challenged() {
    let (world, payer) = (shop().await, Payer::random());
    for query in ["", "?usd=0", "?usd=5.01", "?usd=abc", "?usd=1&usd=2"] {
        world.gateway.post(&format!("/t/shop/top-up{query}"), "").await.assert_error(400, "invalid_request");
    }
    world.upstream.answer("/top-up", 409, &[], "no");
    world.gateway.post("/t/shop/top-up?usd=1", "").buy_as(&payer).await.assert_status(409);
    assert_eq!(world.gateway.credit(&payer.address()).await, 1_000_000);
    world.assert_calls_and_charges(1, 1);
}

#[tokio::test]
async fn a_new_base_url_repeats_no_write() {
    let payer = Payer::random();
    let (mut world, moved) = (shop().await, Upstream::start().await);
    let first = world.gateway.post("/t/shop/live", "{}").buy_as(&payer).await;
    world.restart_with(|config| selling(config, &moved).set("targets.shop.base_url", moved.url("/v2"))).await;
    assert_eq!(
        world.gateway.post("/t/shop/live", "{}").buy_as(&payer).await.assert_status(200).body,
        first.body
    );
    assert_eq!(moved.calls(), 0);
}

#[tokio::test]
async fn a_new_price_repeats_no_write_and_overstates_no_payment() {
    let payer = Payer::random();
    let mut world = shop().await;
    let first = world.gateway.post("/t/shop/live", "{}").buy_as(&payer).await;
    let closed = Port::reserve();
    let upstream = world.upstream.url("");
    let priced = |config: Config, price: f64, url: String| {
        let routes = json!([{"method": "POST", "path": "/live", "price": price}]);
        config.set("targets.shop.base_url", url).set_tables("targets.shop.routes", routes)
    };
    world.restart_with(|config| priced(config, 0.01, closed.url())).await;
    world.gateway.post("/t/shop/live", "[]").buy_as(&payer).await.assert_error(502, "upstream_unreachable");

    world.restart_with(|config| priced(config, 0.03, upstream)).await;
    assert_eq!(
        world.gateway.post("/t/shop/live", "{}").buy_as(&payer).await.assert_status(200).body,
        first.body
    );
    world.gateway.post("/t/shop/live", "[]").buy_as(&payer).await.assert_status(200);
    assert_eq!(world.upstream.last().header("x-tollmesh-paid-usd"), Some("0.01"));
    world.assert_calls_and_charges(2, 2);
}

#[tokio::test]
async fn an_idempotent_request_that_may_have_arrived_is_neither_credited_by_a_401_nor_replaced() {
    let (world, payer) = (shop().await, Payer::random());
    let call = |body| {
        world
            .gateway
            .post("/t/shop/top-up?usd=1", body)
            .header("x-api-key", "me")
            .header("x-idempotency-key", "k")
    };
    world.upstream.answer("/top-up", 500, &[], "down");
    call("[1]").buy_as(&payer).await.assert_error(503, "answer_pending");
    for status in [401, 409] {
        world.upstream.answer("/top-up", status, &[("retry-after", "1")], "not now");
        world.upstream.until_called(world.upstream.calls() + 2).await;
    }
    world.upstream.answer("/top-up", 200, &[], "done");

    assert_eq!(call("[2]").persist().await.assert_status(200).text(), "done");
    assert!(world.upstream.log().iter().all(|seen| seen.body == "[1]"));
    assert_eq!(world.gateway.credit(&payer.address()).await, 0);
}

#[tokio::test]
async fn an_idempotent_request_is_delivered_though_its_upstream_was_down_until_its_caller_left() {
    let (mut world, closed, later) = (shop().await, Port::reserve(), Upstream::start().await);
    world.restart_with(|config| selling(config, &later).set("targets.shop.base_url", closed.url())).await;
    world.gateway.post("/t/shop/top-up?usd=1", "[1]").buy().await.assert_error(503, "answer_pending");
    world.restart_with(|config| selling(config, &later)).await;
    later.until_called(1).await;
    assert_eq!(later.last().body, "[1]");
}

#[tokio::test]
async fn the_operator_sees_an_unanswered_request_whatever_paid_and_can_end_it_either_way() {
    let world = shop().await;
    let key = world.gateway.post("/balance?usd=5", "").buy().await.json()["key"].take();
    let bearer = format!("Bearer {}", key.as_str().unwrap());
    let payments = async |words: &[&str]| {
        let mut command = std::process::Command::new(binary("tollmesh-node"));
        run(command.arg("payments").arg("--data-dir").arg(world.gateway.data_dir()).args(words)).await
    };
    world.upstream.answer("/top-up", 500, &[], "down");
    for (body, verdict, status) in [("[1]", "--credited", 410), ("[2]", "--served", 502)] {
        let call = world.gateway.post("/t/shop/top-up?usd=1", body).header("idempotency-key", body);
        call.header("authorization", &bearer).await.assert_error(503, "answer_pending");
        let listed = payments(&["unanswered"]).await.stdout;
        let row: Vec<_> = listed.lines().nth(1).unwrap().split_whitespace().collect();
        assert_eq!(
            (Some(row[1]), row[2], row[4]),
            (world.upstream.last().header("x-tollmesh-run"), "balance", "1")
        );

        assert!(payments(&["give-up", row[0], verdict]).await.status.success());
        call.header("authorization", &bearer).persist().await.assert_status(status);
        payments(&["give-up", row[0], verdict]).await.assert_failed_with(&["not unanswered"]);
    }
    assert_eq!(world.gateway.get("/balance").header("authorization", &bearer).await.json()["balance_usd"], 4);
}
