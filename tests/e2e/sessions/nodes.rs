//! Which node serves a session, what it earns, and what happens when it dies.

use std::io::ErrorKind;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use serde_json::json;
use tokio_tungstenite::tungstenite::Message;
use tollmesh_tests::{Identity, Mesh, Node, Payer, Transport, Upstream, eventually};

use super::{Socket, buy, echo};

async fn open(mesh: &Mesh, payer: &Payer, query: &str) -> Socket {
    Socket::connect(&buy(&mesh.gateway, payer, query).await).await.unwrap()
}

#[tokio::test]
async fn a_session_goes_to_the_node_that_it_names_which_earns_from_it() {
    let (mut mesh, payer) = (Mesh::start(2).await, Payer::random());
    for (header, node) in [("x-node-domain", 0), ("x-node-exclude", 1)] {
        let url = buy(&mesh.gateway, &payer, "model=data").await;
        let mut socket = Socket::connect(&format!("{url}&{header}={}", mesh.nodes[0].domain)).await.unwrap();
        assert_eq!(socket.start["served_by"], mesh.nodes[node].id);
        assert_eq!(
            socket.fetch(&mesh.upstream.url("/bytes/1048576")).await["meta"]["served_by"],
            mesh.nodes[node].id
        );
        socket.send(Message::Close(None)).await;
        assert!(socket.next().await.is_close());
        // Its share is rounded down at each checkpoint, which a slow machine may pass a few of.
        assert!((94..=96).contains(&mesh.earned(&mesh.nodes[node]).await));
    }

    mesh.nodes[0].daemon.kill();
    mesh.nodes[0].until_linked(&mesh.gateway, false).await;
    let url = buy(&mesh.gateway, &payer, "").await;
    let named = format!("{url}&x-node-domain={}", mesh.nodes[0].domain);
    assert_eq!(Socket::connect(&named).await.unwrap_err(), 503);
    assert_eq!(Socket::connect(&url).await.unwrap().start["served_by"], mesh.nodes[1].id);
}

#[tokio::test]
async fn when_its_node_dies_a_sessions_reads_move_to_another_and_a_write_is_not_sent_again() {
    let mut mesh = Mesh::start(2).await;
    let url = buy(&mesh.gateway, &Payer::random(), "").await;
    let mut socket = Socket::connect(&format!("{url}&x-node-trust=any")).await.unwrap();
    let doomed = mesh.nodes.iter().position(|node| socket.start["served_by"] == node.id).unwrap();
    mesh.upstream.hold();
    socket.send(json!({"id": 0, "url": mesh.upstream.url("/read")}).to_string()).await;
    socket.send(json!({"id": 1, "url": mesh.upstream.url("/write"), "method": "POST"}).to_string()).await;
    mesh.upstream.until_called(2).await;
    mesh.nodes[doomed].daemon.kill();
    mesh.upstream.release();

    let mut replies = [socket.json().await, socket.json().await];
    replies.sort_by_key(|reply| reply["id"].as_u64());
    let survivor = &mesh.nodes[1 - doomed].id;
    assert_eq!(replies[0]["meta"]["served_by"], *survivor, "{replies:?}");
    assert_eq!(replies[1]["error"], "fetch_failed");
    assert_eq!(socket.fetch(&mesh.upstream.url("/a")).await["meta"]["served_by"], *survivor);
    assert_eq!(mesh.upstream.calls_to("/write"), 1);
}

#[tokio::test]
async fn when_its_node_dies_a_relay_closes_with_1011_and_the_unused_part_is_credited() {
    let identity = Identity::new(b"http/1.1");
    let mut mesh = Mesh::with(1, |config| config.set("upstream.ca_file", identity.ca_file.path())).await;
    let (payer, target) = (Payer::random(), echo(Some(identity.acceptor.clone())).await);
    let mut socket = open(&mesh, &payer, &format!("model=data&megabytes=10&target={target}")).await;
    assert_eq!(socket.start["served_by"], mesh.nodes[0].id);
    socket.use_up(5 << 19).await;
    mesh.nodes[0].daemon.kill();
    assert_eq!(socket.close_code().await, 1011);
    assert_eq!((mesh.gateway.credit(&payer.address()).await, mesh.earned(&mesh.nodes[0]).await), (200, 240));
}

#[tokio::test]
async fn a_node_earns_nothing_from_a_reply_that_was_not_delivered() {
    let mesh = Mesh::start(1).await;
    let mut socket = open(&mesh, &Payer::random(), "model=data&megabytes=1").await;
    assert_eq!(socket.fetch(&mesh.upstream.url("/bytes/2000000")).await["reason"], "data_limit_reached");
    assert_eq!(mesh.earned(&mesh.nodes[0]).await, 0);
}

#[tokio::test]
async fn a_message_passes_over_a_node_that_it_excludes() {
    let mesh = Mesh::start(1).await;
    let mut socket = open(&mesh, &Payer::random(), "").await;
    let headers = json!({"x-node-exclude": mesh.nodes[0].domain});
    socket.send(json!({"url": mesh.upstream.url("/a"), "headers": headers}).to_string()).await;
    assert_eq!(socket.json().await["meta"]["served_by"], "local");
}

#[tokio::test]
async fn a_message_that_its_node_declines_runs_locally_within_the_coordinators_own_hosts() {
    let mesh = Mesh::with(0, |config| config.set("upstream.allowed_hosts", ["127.0.0.1"])).await;
    let mut node = Node::init(&mesh.gateway, &[]).await;
    node.set("upstream", r#"allowed_hosts = ["localhost"]"#);
    node.start_and_join().await;
    let (mut socket, url) = (open(&mesh, &Payer::random(), "").await, mesh.upstream.url("/a"));
    assert_eq!(socket.start["served_by"], node.id);
    assert_eq!(socket.fetch(&url).await["meta"]["served_by"], "local");
    assert_eq!(socket.fetch(&url.replace("127.0.0.1", "localhost")).await["error"], "fetch_failed");
    assert_eq!(mesh.upstream.calls(), 1);
}

#[tokio::test]
async fn an_idle_session_keeps_no_work_from_its_node() {
    let mesh = Mesh::start(2).await;
    let (idle, bearer) = (open(&mesh, &Payer::random(), "").await, mesh.gateway.bearer("1").await);
    let mut round = 0;
    // The choice is random, and a busy machine skews the latencies that it goes by.
    eventually("its node gets about half of 40", async || {
        round += 1;
        let mut count = 0;
        for number in 0..40 {
            let reply = mesh.fetch(&format!("/{round}/{number}")).header("authorization", &bearer).await;
            count += usize::from(reply.json()["meta"]["served_by"] == idle.start["served_by"]);
        }
        (15..=25).contains(&count)
    })
    .await;
}

#[tokio::test]
async fn a_small_session_cannot_make_its_node_fetch_large_replies() {
    let mut mesh = Mesh::start(1).await;
    let mut socket = open(&mesh, &Payer::random(), "model=data&megabytes=0.008").await;
    for id in 0..16 {
        socket.send(json!({"id": id, "url": mesh.upstream.url("/bytes/2000000")}).to_string()).await;
    }
    assert_eq!(socket.json().await["reason"], "data_limit_reached");
    mesh.nodes[0].daemon.stop().await;
    let jobs = mesh.nodes[0].jobs(&[]).await;
    assert_eq!((jobs.len(), mesh.upstream.calls()), (1, 1));
    assert!(jobs[0]["bytes_received"].as_u64().unwrap() <= 8389, "{jobs:?}");
}

#[tokio::test]
async fn reads_at_once_share_what_a_session_has_left_and_a_large_one_still_gets_through() {
    let mut mesh = Mesh::start(1).await;
    let mut socket = open(&mesh, &Payer::random(), "model=data&megabytes=3").await;
    let slow = mesh.upstream.tap("/slow");
    socket.send(json!({"url": mesh.upstream.url("/slow")}).to_string()).await;
    let large = mesh.upstream.url("/bytes/2000000");
    assert_eq!(socket.fetch(&large).await["body"].as_str().unwrap().len(), 2_000_000);
    for _ in 0..16 {
        socket.send(json!({"url": mesh.upstream.url("/bytes/1000000")}).to_string()).await;
    }
    while socket.json().await["reason"] != "data_limit_reached" {}
    drop(slow);
    mesh.nodes[0].daemon.stop().await;
    let jobs = mesh.nodes[0].jobs(&[]).await;
    let fetched: u64 = jobs.iter().map(|job| job["bytes_received"].as_u64().unwrap()).sum();
    assert!((2_000_000..=3 << 20).contains(&fetched), "{jobs:?}");
}

#[tokio::test]
async fn a_session_shows_an_untrusted_node_only_ciphertext_and_pays_it_only_for_that() {
    let (mesh, plain) = (Mesh::sealed(1, Transport::Tls, |config| config).await, Upstream::start().await);
    let (node, payer) = (&mesh.nodes[0], Payer::random());
    for path in ["/bot123456:TOKEN/updates", "/%3Fappid=TOKEN", "/%3Fjwt=TOKEN"] {
        let relay = open(&mesh, &payer, &format!("target={}{path}", echo(None).await)).await;
        assert_eq!(relay.start["served_by"], "local");
    }
    for (url, server) in [
        (plain.url("/bytes/100000?appid=TOKEN"), "local"),
        (mesh.upstream.url("/bytes/100000?appid=TOKEN"), &node.id),
    ] {
        assert_eq!(mesh.earned(node).await, 0);
        let mut socket = open(&mesh, &payer, "model=data").await;
        assert_eq!(socket.fetch(&url).await["meta"]["served_by"], server);
        socket.send(Message::Close(None)).await;
        assert!(socket.next().await.is_close());
    }
    assert!(mesh.earned(node).await > 0);
}

#[tokio::test]
async fn a_secure_relay_is_carried_by_default_and_runs_locally_if_its_node_declines() {
    let identity = Identity::new(b"http/1.1");
    let mut mesh =
        Mesh::sealed(1, Transport::Tls, |config| config.set("upstream.ca_file", identity.ca_file.path()))
            .await;
    let query = format!("target={}", echo(Some(identity.acceptor.clone())).await);
    let mut relay = open(&mesh, &Payer::random(), &query).await;
    assert_eq!(relay.start["served_by"], mesh.nodes[0].id);
    relay.use_up(1000).await;
    eventually("it is logged while it is open", async || !mesh.nodes[0].jobs(&[]).await.is_empty()).await;
    assert_eq!(mesh.nodes[0].jobs(&[]).await[0]["kind"], "relay");

    mesh.nodes[0].edit("allow_loopback = true", "allow_loopback = false");
    mesh.nodes[0].daemon.crash_and_restart().await;
    mesh.nodes[0].until_linked(&mesh.gateway, true).await;
    let mut relay = open(&mesh, &Payer::random(), &query).await;
    assert_eq!(relay.start["served_by"], "local");
    relay.use_up(1000).await;
}

#[tokio::test]
async fn replies_that_break_off_use_up_a_sessions_data() {
    let mesh = Mesh::sealed(1, Transport::Tls, |config| config).await;
    mesh.upstream.route("/broken", |_| {
        let breaking = stream::once(async {
            tokio::time::sleep(Duration::from_millis(100)).await;
            Err(ErrorKind::BrokenPipe.into())
        });
        let frames = stream::iter([Ok(Frame::data(vec![b'x'; 100_000].into()))]).chain(breaking);
        http::Response::new(StreamBody::new(frames).boxed_unsync())
    });
    let (mut socket, mut failures) = (open(&mesh, &Payer::random(), "model=data&megabytes=0.25").await, 0);
    eventually("the session is out of data", async || {
        let reply = socket.fetch(&mesh.upstream.url("/broken")).await;
        failures += usize::from(reply["error"] == "fetch_failed");
        reply["reason"] == "data_limit_reached"
    })
    .await;
    assert!((2..10).contains(&failures), "{failures}");
}
