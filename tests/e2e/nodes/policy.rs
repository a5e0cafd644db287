//! What a node's owner lets leave its address, and the record of what did.

use bytes::Bytes;
use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;
use tollmesh_link::{Acceptor, Algorithm, NOTE_BYTES_MAX, PROTOCOL, SecretKey, path, receive};
use tollmesh_tests::*;

use super::served_by;

fn port_of(upstream: &Upstream) -> String {
    upstream.url("").rsplit(':').next().unwrap().to_owned()
}

async fn reload(node: &mut Node) {
    let reloads = |node: &Node| node.daemon.log().matches("the config was reloaded").count();
    let before = reloads(node);
    node.daemon.signal("HUP");
    eventually("it has reloaded", async || reloads(node) > before).await;
    assert!(!node.daemon.log().contains("need a restart"));
}

#[tokio::test]
async fn the_log_names_a_writes_destination_and_its_id_leads_to_the_payer() {
    let (mut mesh, payer, other) = (Mesh::start(1).await, Payer::random(), Upstream::start().await);
    mesh.upstream.answer("/login", 307, &[("location", &other.url("/echo"))], "");
    let login = mesh.gateway.submit(&mesh.upstream.url("/login?user=alice"), json!("hunter2"));
    login.header("x-node-trust", "any").buy_as(&payer).await.assert_status(200);
    mesh.nodes[0].daemon.stop().await;

    let (node, port) = (&mesh.nodes[0], port_of(&other));
    let found = node.jobs(&["--port", &port, "--host", "127.0.0.1", "--since", "1h"]).await;
    let [job] = &found[..] else { panic!("{found:?}") };
    assert_eq!(
        [&job["kind"], &job["bytes_sent"], &job["bytes_received"]],
        [&json!("plain"), &json!(7), &json!(7)]
    );
    assert!(unix_time().abs_diff(seconds_of(&job["time"])) <= TIMEOUT.as_secs());
    let id = job["id"].to_string();
    let story = mesh.admin(&["ledger", "show", &id]).await.stdout.to_lowercase();
    assert!(story.contains(&payer.address().to_lowercase()) && story.contains(&node.id), "{story}");

    assert_eq!(node.jobs(&["--id", &id]).await.len(), 2);
    assert_eq!(node.jobs(&["--limit", "1"]).await, found);
    for flags in [["--host", "*.example.com"], ["--until", "2020-01-01"], ["--id", "999999"]] {
        assert!(node.jobs(&flags).await.is_empty(), "{flags:?}");
    }
    let table = run(&mut node.command("log")).await.stdout;
    assert!(
        table.contains(&port) && ["login", "alice", "hunter2"].iter().all(|word| !table.contains(word)),
        "{table}"
    );
    run(node.command("log").args(["--since", "lately"])).await.assert_failed_with(&["--since", "2h"]);
}

#[tokio::test]
async fn ports_and_denied_hosts_are_reloaded_and_declined_work_goes_elsewhere() {
    let mut mesh = Mesh::sealed(1, Transport::Tls, |config| config).await;
    let mut node = mesh.nodes.remove(0);
    node.set("upstream", &format!("ca_file = {:?}", mesh.upstream.ca_file()));
    node.daemon.crash_and_restart().await;
    node.until_linked(&mesh.gateway, true).await;
    let (id, bearer) = (node.id.clone(), mesh.gateway.bearer("1").await);
    let paid = |call: Call, trust| call.header("authorization", &bearer).header("x-node-trust", trust);
    let fresh = || format!("/{}", rand::random::<u64>());
    let readers = async || {
        [
            served_by(&paid(mesh.fetch(&fresh()), "sealed").await),
            served_by(&paid(mesh.fetch(&fresh()), "any").await),
        ]
    };
    let allowing = std::fs::read_to_string(node.daemon.config_file()).unwrap();

    for (table, line) in [("node", "ports = [443]"), ("upstream", r#"denied_hosts = ["127.0.0.1"]"#)] {
        eventually("the node serves", async || readers().await == [id.as_str(); 2]).await;
        node.set(table, line);
        reload(&mut node).await;
        assert_eq!(readers().await, ["local"; 2], "{line}");
        eventually("the coordinator knows", async || {
            paid(mesh.fetch(&fresh()), "any").header("x-node-domain", &id).await.status == 503
        })
        .await;
        assert_eq!(served_by(&paid(mesh.submit(&fresh()), "any").await), "local");
        node.daemon.configure(&allowing);
        reload(&mut node).await;
    }

    node.set("node", "ports = [0]");
    node.daemon.signal("HUP");
    eventually("it refuses the config", async || node.daemon.log().contains("node.ports: expected")).await;
    eventually("the node serves as before", async || readers().await == [id.as_str(); 2]).await;
}

/// Takes the node's link as its coordinator would, and gives the means to open streams on it.
async fn accept_link(listener: &TcpListener, key: &SecretKey) -> h2::client::SendRequest<Bytes> {
    loop {
        let (mut stream, mut head) = (BufReader::new(listener.accept().await.unwrap().0), String::new());
        while !head.ends_with("\r\n\r\n") && stream.read_line(&mut head).await.unwrap() > 0 {}
        if !head.contains(PROTOCOL) {
            stream.write_all(b"HTTP/1.1 404 Not Found\r\ncontent-length: 0\r\n\r\n").await.unwrap();
            continue;
        }
        let upgraded =
            format!("HTTP/1.1 101 Switching Protocols\r\nconnection: upgrade\r\nupgrade: {PROTOCOL}\r\n\r\n");
        stream.write_all(upgraded.as_bytes()).await.unwrap();
        let accepted = Acceptor::new(key).unwrap().accept(stream).await.unwrap();
        tokio::spawn(accepted.connection);
        return accepted.sender;
    }
}

#[tokio::test]
async fn a_node_enforces_its_policy_whatever_its_coordinator_asks() {
    let (mesh, listener) = (Mesh::start(0).await, TcpListener::bind("127.0.0.1:0").await.unwrap());
    let (mut node, key) =
        (Node::init(&mesh.gateway, &[]).await, SecretKey::from_seed(Algorithm::Ed25519, [1; 32]));
    let pinned = mesh.gateway.get("/node/link").await.json()["coordinator_key"].take();
    node.edit(pinned.as_str().unwrap(), &key.public().to_string());
    node.edit(mesh.gateway.url(), &format!("http://{}", listener.local_addr().unwrap()));
    let ((), link) = tokio::join!(node.daemon.start(), accept_link(&listener, &key));
    let open = async |path: &str| {
        let request =
            http::Request::post(format!("https://node{path}?{}", mesh.upstream.url(""))).body(()).unwrap();
        let (response, sending) = link.clone().ready().await.unwrap().send_request(request, false).unwrap();
        let (head, receiving) = response.await.unwrap().into_parts();
        (head.status.as_u16(), receiving, sending)
    };

    let (status, why, _sending) = open(path::CONNECT).await;
    let why = receive(why, NOTE_BYTES_MAX as u64).await.unwrap();
    assert!(status == 503 && String::from_utf8_lossy(&why).contains("node.tunnels"), "{status} {why:?}");
    node.set("node", "tunnels = true");
    reload(&mut node).await;
    let (status, mut tunnel, _sending) = open(path::CONNECT).await;
    assert_eq!(status, 200);

    node.set("node", "ports = [443]");
    reload(&mut node).await;
    assert!(tunnel.data().await.unwrap().is_err());
    for path in [path::CONNECT, path::TUNNEL, path::SEALED] {
        assert_eq!(open(path).await.0, 403, "{path}");
    }
    eventually("the one tunnel is logged", async || node.jobs(&[]).await.len() == 1).await;
    assert_eq!(node.jobs(&[]).await[0]["kind"], "tunnel");
}
