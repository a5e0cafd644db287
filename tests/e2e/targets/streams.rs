//! Replies that are passed on as they come, and shared from their first byte.

use super::*;

/// `call` is paid, and its upstream's answer comes from `tap`.
async fn is_live_and_shared(call: Call, tap: Tap) {
    tap.write("one ");
    let (payer, challenge) = (Payer::random(), call.send().await.challenge());
    let replica = || call.paying(&payer.sign(&challenge));
    let mut early = replica().open().await;
    assert_eq!(early.piece().await, "one ");
    tap.write("two ");
    assert_eq!(early.piece().await, "two ");
    let late = replica().open().await;
    // A caller that hangs up takes nothing from the others.
    drop(early);
    tap.write("three");
    drop(tap);
    assert_eq!(late.rest().await, ("one two three".into(), true));
    assert_eq!(replica().await.assert_status(200).text(), "one two three");
}

#[tokio::test]
async fn a_targets_stream_is_live_and_a_late_caller_gets_all_of_it() {
    let world = shop().await;
    is_live_and_shared(world.gateway.post("/t/shop/live", "{}"), world.upstream.tap("/live")).await;
    world.assert_calls_and_charges(1, 1);
}

#[tokio::test]
async fn x_stream_asks_the_same_of_any_upstream_and_shares_its_run_with_plain_callers() {
    let world = World::start().await;
    is_live_and_shared(world.fetch("/live").header("x-stream", "true"), world.upstream.tap("/live")).await;
    assert_eq!(world.fetch("/live").await.data(), "one two three");
    world.assert_calls_and_charges(1, 1);
}

#[tokio::test]
async fn a_node_streams_too_and_earns_only_from_a_whole_one() {
    let mesh = Mesh::start(1).await;
    let streamed = |path| mesh.gateway.fetch(&mesh.upstream.url(path)).header("x-stream", "true");
    let broken = streamed("/half").signed_by(&Payer::random()).await.open().await;
    assert!(!broken.rest().await.1);
    is_live_and_shared(streamed("/live"), mesh.upstream.tap("/live")).await;
    // A read's caller does not wait for its capture to reach a database.
    eventually("the node has earned", async || mesh.earned(&mesh.nodes[0]).await > 0).await;
    assert_eq!(mesh.earned(&mesh.nodes[0]).await, PRICE * 8 / 10);
    assert_eq!(mesh.upstream.calls(), 2);
}
