//! Work goes where it is done soonest, and no payment buys more of it than it should.

use std::time::Duration;

use tollmesh_core::reply::{Answer, Headers};
use tollmesh_link::{Report, send_message};
use tollmesh_tests::*;

use super::impostor::{Conduct, Impostor};
use super::served_by;

#[tokio::test]
async fn a_stream_that_always_breaks_off_runs_again_for_free_three_times() {
    let mut mesh = Mesh::sealed(1, Transport::Tls, |config| config).await;
    let (bearer, payment) = (mesh.gateway.bearer("1").await, mesh.gateway.payment().await);
    let stream =
        |mesh: &Mesh, target| mesh.gateway.fetch(&mesh.upstream.url(target)).header("x-stream", "true");
    for round in 0..4 {
        if round == 2 {
            mesh.gateway.stop().await;
            mesh.gateway.start().await;
        }
        assert!(!stream(&mesh, "/half/1").paying(&payment).open().await.rest().await.1);
    }
    stream(&mesh, "/half/1").paying(&payment).await.assert_status(402);
    stream(&mesh, "/half/1").await.assert_status(402);
    assert_eq!(mesh.upstream.calls_to("/half/1"), 4);

    for _ in 0..8 {
        assert!(!stream(&mesh, "/half/2").header("authorization", &bearer).open().await.rest().await.1);
    }
    let left =
        mesh.gateway.get("/balance").header("authorization", &bearer).await.json()["balance_usd"].take();
    assert_eq!((left, mesh.earned(&mesh.nodes[0]).await), (0.998.into(), 0));
    assert!(mesh.admin(&["audit"]).await.status.success());
}

#[tokio::test]
async fn a_read_that_the_cache_cannot_keep_runs_again_for_free_three_times() {
    let mesh =
        Mesh::with(1, |config| config.set("cache.memory_size", "1MiB").set("cache.disk_size", 0)).await;
    let call = mesh.fetch("/bytes/3000000").paying(&mesh.gateway.payment().await);
    eventually("its payment is used up", async || call.send().await.status == 402).await;
    assert_eq!((mesh.upstream.calls(), mesh.earned(&mesh.nodes[0]).await), (4, PRICE * 8 / 10));
}

#[tokio::test]
async fn a_frozen_node_is_passed_over_within_3_seconds_and_gets_work_again_when_it_wakes() {
    let mut mesh =
        Mesh::sealed(1, Transport::Tls, |config| config.set("limits.upstream_timeout", "5m")).await;
    let (bearer, id) = (mesh.gateway.bearer("1").await, mesh.nodes[0].id.clone());
    let paid = |call: Call| call.header("authorization", &bearer);
    // The wait for the node to wake is timed too, so this allows for it.
    within(Duration::from_secs(5), async |round| {
        let mut number = 0;
        eventually("the node serves", async || {
            number += 1;
            served_by(&paid(mesh.fetch(&format!("/awake/{round}/{number}"))).await) == id
        })
        .await;
        mesh.nodes[0].daemon.freeze().await;
        let calls = [
            mesh.fetch(&format!("/sealed/{round}")),
            mesh.fetch(&format!("/plain/{round}")).header("x-node-trust", "any"),
            mesh.submit(&format!("/early/{round}")).header("x-node-trust", "sealed"),
        ];
        for reply in futures_util::future::join_all(calls.map(|call| paid(call).into_future())).await {
            assert_eq!(served_by(&reply), "local");
        }
        let late = paid(mesh.submit(&format!("/late/{round}")).header("x-node-trust", "any"));
        assert_eq!(served_by(&late.await), "local");
        mesh.nodes[0].daemon.signal("CONT");
    })
    .await;
    let mut number = 0;
    eventually("it serves again", async || {
        number += 1;
        served_by(&paid(mesh.fetch(&format!("/again/{number}"))).await) == id
    })
    .await;
    assert_eq!(mesh.upstream.calls_to("/early/0"), 1);
}

#[tokio::test]
async fn a_slow_node_gets_less_work() {
    let mesh = Mesh::start(1).await;
    let mut slow = Impostor::start(&mesh.gateway, Conduct::Honest).await;
    slow.paid_join().await.await.assert_status(200);
    let dawdle = |job, mut stream| async move {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let answer = Answer { status: 200, reason: None, headers: Headers::default(), body: "late".into() };
        let (head, body) = Report::Answered(answer).write(job);
        send_message(&mut stream, head, body).await.unwrap();
    };
    slow.link(dawdle).await;
    let bearer = mesh.gateway.bearer("1").await;
    let fetch = |target: String| mesh.fetch(&target).header("authorization", &bearer);
    let warming =
        (0..8).map(|number| fetch(format!("/{number}")).header("x-node-domain", &slow.id()).into_future());
    futures_util::future::join_all(warming).await;
    // By chance alone, a node that got half would get this few once in 45,000 rounds.
    let mut round = 0;
    eventually("it gets at most 7 of 40", async || {
        round += 1;
        let mut count = 0;
        for number in 0..40 {
            count += usize::from(served_by(&fetch(format!("/{round}/{number}")).await) == slow.id());
        }
        count <= 7
    })
    .await;
}
