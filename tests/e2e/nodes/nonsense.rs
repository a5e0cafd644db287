//! One node's nonsense on its link harms no other node, and no caller.

use std::time::Duration;

use bytes::Bytes;
use h2::SendStream;
use tollmesh_core::reply::{Answer, Headers};
use tollmesh_link::Report;
use tollmesh_link::{send, send_message};
use tollmesh_tests::*;

use super::impostor::{Conduct, Impostor};
use super::served_by;

#[derive(Clone, Copy)]
enum MalformedMessage {
    Oversized,
    AnotherJob,
    NeverEnding,
    Garbage,
}

async fn talk(nonsense: MalformedMessage, job: u64, mut stream: SendStream<Bytes>) {
    let forged = Answer { status: 200, reason: None, headers: Headers::default(), body: "forged".into() };
    let (head, body) = Report::Answered(forged).write(if matches!(nonsense, MalformedMessage::AnotherJob) {
        job + 1
    } else {
        job
    });
    let (piece, pause) = match nonsense {
        MalformedMessage::AnotherJob => return send_message(&mut stream, head, body).await.unwrap(),
        MalformedMessage::Garbage => return send_message(&mut stream, vec![0xFF; 100], body).await.unwrap(),
        MalformedMessage::Oversized => (vec![b'x'; 1 << 20], Duration::ZERO),
        MalformedMessage::NeverEnding => (vec![b'x'], Duration::from_millis(100)),
    };
    stream.send_data(head.into(), false).unwrap();
    while send(&mut stream, piece.clone().into()).await.is_ok() {
        tokio::time::sleep(pause).await;
    }
}

async fn harms_nobody(nonsense: MalformedMessage) {
    let mesh =
        Mesh::with(1, |config| config.set("limits.reply_size", "2MiB").set("limits.upstream_timeout", "5s"))
            .await;
    let mut rogue = Impostor::start(&mesh.gateway, Conduct::Honest).await;
    rogue.form["region"] = "rogue".into();
    rogue.paid_join().await.await.assert_status(200);
    rogue.link(move |job, stream| talk(nonsense, job, stream)).await;

    let (joins, honest) = (mesh.facilitator.settle_calls(), &mesh.nodes[0]);
    let (moved, beside) = (
        mesh.fetch("/a").header("x-node-region", "rogue"),
        mesh.fetch("/b").header("x-node-domain", &honest.id),
    );
    let (moved, beside) = tokio::join!(moved.buy(), beside.buy());
    for (reply, target) in [(moved, "/a"), (beside, "/b")] {
        assert_eq!((served_by(&reply), &reply.data()["target"]), (honest.id.clone(), &target.into()));
    }
    assert_eq!((mesh.upstream.calls(), mesh.facilitator.settle_calls()), (2, joins + 2));
    assert_eq!(mesh.gateway.stats().await["router_stats"][rogue.id()]["failures"], 1);
    assert_eq!(rogue.status().await.json()["earnings"], serde_json::json!([]));
    assert!(mesh.gateway.process().peak_memory() < 300 << 20);
}

#[tokio::test]
async fn an_oversized_reply_harms_nobody() {
    harms_nobody(MalformedMessage::Oversized).await;
}

#[tokio::test]
async fn a_reply_to_a_job_that_was_not_given_harms_nobody() {
    harms_nobody(MalformedMessage::AnotherJob).await;
}

#[tokio::test]
async fn a_reply_that_never_ends_harms_nobody() {
    harms_nobody(MalformedMessage::NeverEnding).await;
}

#[tokio::test]
async fn a_reply_that_cannot_be_read_harms_nobody() {
    harms_nobody(MalformedMessage::Garbage).await;
}

#[tokio::test]
async fn a_write_that_a_node_says_it_declined_is_not_moved() {
    let mesh = Mesh::start(1).await;
    let mut rogue = Impostor::start(&mesh.gateway, Conduct::Honest).await;
    rogue.form["region"] = "rogue".into();
    rogue.paid_join().await.await.assert_status(200);
    let decline = |job, mut stream| async move {
        let (head, body) = Report::Declined("no".into()).write(job);
        send_message(&mut stream, head, body).await.unwrap();
    };
    rogue.link(decline).await;
    let call = mesh.submit("/orders").header("x-node-region", "rogue").header("x-node-trust", "any");
    call.buy().await.assert_error(502, "upstream_unreachable");
    assert_eq!(mesh.upstream.calls(), 0);
}

#[tokio::test]
async fn a_node_that_blames_every_upstream_is_passed_over() {
    let mesh = Mesh::start(0).await;
    let mut rogue = Impostor::start(&mesh.gateway, Conduct::Honest).await;
    rogue.paid_join().await.await.assert_status(200);
    let blame = |job, mut stream| async move {
        let (head, body) = Report::Broken("it was the upstream".into()).write(job);
        send_message(&mut stream, head, body).await.unwrap();
    };
    rogue.link(blame).await;
    let (upstreams, mut round) = ([Upstream::start().await, Upstream::start().await], 0);
    eventually("a read is served without it", async || {
        round += 1;
        mesh.gateway.fetch(&upstreams[round % 2].url(&format!("/{round}"))).buy().await.status == 200
    })
    .await;
    assert!(round > 3);
}

#[tokio::test]
async fn one_nodes_unfinished_replies_leave_room_for_other_callers() {
    let limits = |config: Config| {
        config
            .set("limits.reply_size", "2MiB")
            .set("limits.in_flight_size", "8MiB")
            .set("limits.upstream_timeout", "5m")
    };
    let mesh = Mesh::with(0, limits).await;
    let mut rogue = Impostor::start(&mesh.gateway, Conduct::Honest).await;
    rogue.paid_join().await.await.assert_status(200);
    let hoard = |_, mut stream: SendStream<Bytes>| async move {
        stream.send_data(vec![0; 2 << 20].into(), false).unwrap();
        std::future::pending::<()>().await;
    };
    rogue.link(hoard).await;
    for number in 0..12 {
        let call = mesh.fetch(&format!("/{number}")).paying(&mesh.gateway.payment().await);
        tokio::spawn(async move { call.try_send().await });
    }
    eventually("it has all the jobs", async || {
        mesh.gateway.stats().await["router_stats"][rogue.id()]["in_flight"] == 12
    })
    .await;
    for number in 0..20 {
        assert_eq!(served_by(&mesh.submit(&format!("/orders/{number}")).buy().await), "local");
    }
}
