//! Targets of coordinators that share a database.

use super::*;

#[tokio::test]
async fn a_stream_is_live_on_every_coordinator_and_its_copy_is_cleared() {
    let payer = Payer::random();
    let cluster = Cluster::with(3, selling).await;
    let [owner, early, late] = [0, 1, 2].map(|place| cluster.coordinators[place].post("/t/shop/live", "{}"));
    let tap = cluster.upstream.tap("/live");
    tap.write("one ");
    let _owner = owner.signed_by(&payer).await.open().await;
    let mut early = early.signed_by(&payer).await.open().await;
    assert_eq!(early.piece().await, "one ");
    tap.write("two ");
    assert_eq!(early.piece().await, "two ");
    let late = late.signed_by(&payer).await.open().await;
    tap.write("three");
    drop(tap);
    assert_eq!(
        [early.rest().await, late.rest().await],
        [("three".into(), true), ("one two three".into(), true)]
    );
    cluster.assert_calls_and_charges(1, 1);
    let copies = "SELECT count(*) FROM tollmesh_records WHERE name LIKE 'streams%'";
    eventually("the copy is cleared", async || cluster.database.query(copies).await == "0").await;
}

#[tokio::test]
async fn when_its_owner_dies_a_stream_breaks_and_is_credited_and_an_idempotent_request_is_sent_again() {
    let (mut cluster, payer) = (Cluster::with(2, selling).await, Payer::random());
    let (tap, owner) = (cluster.upstream.tap("/live"), &cluster.coordinators[0]);
    cluster.upstream.answer("/top-up", 500, &[], "down");
    owner.post("/t/shop/top-up?usd=1", "").buy_as(&payer).await.assert_error(503, "answer_pending");
    tap.write("one ");
    let _owner = owner.post("/t/shop/live", "{}").signed_by(&payer).await.open().await;
    let follower = cluster.coordinators[1].post("/t/shop/live", "{}").signed_by(&payer).await.open().await;
    cluster.coordinators[0].kill();
    cluster.upstream.answer("/top-up", 200, &[], "done");

    assert_eq!(follower.rest().await, ("one ".into(), false));
    assert_eq!(cluster.coordinators[1].credit(&payer.address()).await, CENT);
    let top_up = cluster.coordinators[1].post("/t/shop/top-up?usd=1", "").signed_by(&payer).await;
    assert_eq!(top_up.persist().await.text(), "done");
    assert_eq!((cluster.upstream.calls_to("/live"), cluster.facilitator.transfers().len()), (1, 2));
}
