//! However many callers send one request, it runs once, is paid once, and all get the same bytes.

use std::time::Duration;

use futures_util::future::join_all;
use serde_json::json;
use tollmesh_tests::*;

const REPLICAS: u32 = 13;

async fn payments(gateway: &Client) -> Vec<Payment> {
    let challenge = gateway.challenge().await;
    (0..REPLICAS).map(|_| Payer::random().sign(&challenge)).collect()
}

/// Sends `call` once with each payment, `gap` apart.
async fn send_all(call: &Call, payments: &[Payment], gap: Duration) -> Vec<Reply> {
    join_all(payments.iter().zip(0..).map(async |(payment, place)| {
        tokio::time::sleep(gap * place).await;
        call.paying(payment).await
    }))
    .await
}

#[track_caller]
fn assert_same_body(replies: &[Reply]) {
    for reply in replies {
        assert_eq!(reply.assert_status(200).body, replies[0].body);
    }
}

#[tokio::test]
async fn thirteen_callers_at_once_cause_one_call_and_keep_twelve_payments() {
    for program in [Program::Node, Program::Coordinator] {
        let (upstream, facilitator) = (Upstream::start().await, Facilitator::start().await);
        let gateway = Daemon::run(program, Config::with_facilitator(&facilitator)).await;
        let payments = payments(&gateway).await;
        assert_same_body(&send_all(&gateway.fetch(&upstream.url("/a")), &payments, Duration::ZERO).await);
        assert_eq!((upstream.calls(), facilitator.settle_calls()), (1, 1));

        let spender = facilitator.transfers()[0].payer.clone();
        for payment in payments.iter().filter(|payment| payment.payer() != spender) {
            let own = upstream.url(&format!("/own/{}", payment.payer()));
            gateway.fetch(&own).paying(payment).await.assert_status(200);
        }
        assert_eq!((upstream.calls(), facilitator.transfers().len()), (13, 13));
    }
}

#[tokio::test]
async fn thirteen_replicas_of_one_write_cause_one_write() {
    let payer = Payer::random();
    let world = World::start().await;
    let call = world.submit("/slow/100", json!({"transfer": 5}));
    let challenge = world.gateway.challenge().await;
    let payments: Vec<_> = (0..REPLICAS).map(|_| payer.sign(&challenge)).collect();
    assert_same_body(&send_all(&call, &payments, Duration::ZERO).await);
    world.assert_calls_and_charges(1, 1);
}

#[tokio::test]
async fn callers_50_ms_apart_get_one_answer_though_each_call_would_differ() {
    let world = World::start().await;
    let payments = payments(&world.gateway).await;
    assert_same_body(&send_all(&world.fetch("/clock"), &payments, Duration::from_millis(50)).await);
    world.assert_calls_and_charges(1, 1);
}

#[tokio::test]
async fn callers_50_ms_apart_share_one_upstream_failure() {
    let world = World::start().await;
    let (calls, charges, replies) = within(Duration::from_secs(5), async |attempt| {
        let (calls, charges) = (world.upstream.calls(), world.facilitator.transfers().len());
        let call = world.fetch(&format!("/status/500?attempt={attempt}"));
        (calls, charges, send_all(&call, &payments(&world.gateway).await, Duration::from_millis(50)).await)
    })
    .await;
    assert_same_body(&replies);
    assert_eq!(replies[0].json()["status"], 500);
    world.assert_calls_and_charges(calls + 1, charges + 1);
}

#[tokio::test]
async fn callers_with_one_payment_get_the_same_headers_too() {
    let world = World::start().await;
    let call = world.fetch("/slow/100").paying(&world.gateway.payment().await);
    let mut replies = join_all((0..REPLICAS).map(|_| call.send())).await;
    outlast(1).await;
    replies.push(call.send().await);

    assert!(replies[0].assert_status(200).receipt().is_some());
    for reply in &replies {
        assert_eq!((&reply.headers, &reply.body), (&replies[0].headers, &replies[0].body));
    }
    world.assert_calls_and_charges(1, 1);
}

#[tokio::test]
async fn waiting_on_a_run_is_free_and_its_payer_leaving_cancels_nothing() {
    let payer = Payer::random();
    let world = World::start().await;
    let call = world.submit("/a", json!(1));
    world.upstream.hold();
    let leader = call.paying(&world.gateway.payment_of(&payer).await).spawn();
    world.upstream.until_called(1).await;
    leader.abort();

    let waiter = call.signed_by(&payer).await.spawn();
    // A round trip after the hang-up, so that the gateway has had the chance to act on it.
    assert_eq!(world.gateway.stats().await["pending_requests"], 1);
    world.upstream.release();
    let reply = waiter.await.unwrap().unwrap();
    assert_eq!((reply.data()["call"].as_u64(), reply.receipt()), (Some(1), None));
    world.assert_calls_and_charges(1, 1);
}

#[tokio::test]
async fn a_stored_reply_is_free_and_does_not_touch_a_payment() {
    let world = World::start().await;
    let first = world.fetch("/a").buy().await;
    let spare = world.gateway.payment().await;
    for hit in [world.fetch("/a").await, world.fetch("/a").paying(&spare).await] {
        assert_eq!((hit.status, &hit.body, hit.receipt()), (200, &first.body, None));
    }
    world.assert_calls_and_charges(1, 1);
    world.fetch("/b").paying(&spare).await.assert_status(200);
}
