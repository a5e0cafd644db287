//! Which node serves a session, what it earns, and what happens when it dies.

use serde_json::json;
use tokio_tungstenite::tungstenite::Message;
use tollmesh_tests::{Identity, Mesh, Node, Payer};

use super::{Socket, buy, echo};

async fn open(mesh: &Mesh, payer: &Payer, query: &str) -> Socket {
    Socket::connect(&buy(&mesh.gateway, payer, query).await).await.unwrap()
}

#[tokio::test]
async fn a_session_goes_to_the_node_that_it_names_which_earns_from_it() {
    let (mut mesh, payer) = (Mesh::start(2).await, Payer::random());
    for (header, node) in [("x-node-domain", 0), ("x-node-exclude", 1)] {
        let url = buy(&mesh.gateway, &payer, "").await;
        let mut socket = Socket::connect(&format!("{url}&{header}={}", mesh.nodes[0].domain)).await.unwrap();
        assert_eq!(socket.start["served_by"], mesh.nodes[node].id);
        assert_eq!(socket.fetch(&mesh.upstream.url("/a")).await["meta"]["served_by"], mesh.nodes[node].id);
        socket.send(Message::Close(None)).await;
        assert!(socket.next().await.is_close());
        // Its share is rounded down at each checkpoint, which a slow machine may pass a few of.
        assert!((5990..=6000).contains(&mesh.earned(&mesh.nodes[node]).await));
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
    assert_eq!((mesh.gateway.credit(&payer.address()).await, mesh.earned(&mesh.nodes[0]).await), (900, 240));
}

#[tokio::test]
async fn a_node_earns_only_for_what_was_used_when_the_end_could_be_its_own_doing() {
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
