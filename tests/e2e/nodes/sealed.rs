//! Sealed requests through real nodes, and what stays away from a node that nobody trusts.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;
use h2::RecvStream;
use h2::server::SendResponse;
use parking_lot::Mutex;
use serde_json::json;
use tollmesh_core::guard::Guard;
use tollmesh_core::reply::{Answer, Headers};
use tollmesh_link::{Assignment, Report, path, receive, send_message};
use tollmesh_tests::*;

use super::impostor::{Conduct, Impostor};
use super::{raw_site, served_by};

const EARNING: u64 = PRICE * 8 / 10;

#[tokio::test]
async fn sealed_reads_share_a_connection_and_each_earns_and_is_logged() {
    for transport in [Transport::Tls, Transport::Http2] {
        let mesh = Mesh::sealed(1, transport, |config| config).await;
        let (node, bearer) = (&mesh.nodes[0], mesh.gateway.bearer("1").await);
        for size in [10, 3_000_000, 20] {
            let reply = mesh.fetch(&format!("/bytes/{size}")).header("authorization", &bearer).await;
            assert_eq!((served_by(&reply), reply.data().as_str().unwrap().len()), (node.id.clone(), size));
        }
        assert_eq!((mesh.upstream.open_connections(), mesh.earned(node).await), (1, 3 * EARNING));
        eventually("all three are logged", async || node.jobs(&[]).await.len() == 3).await;
        let jobs = node.jobs(&[]).await;
        assert!(jobs.iter().all(|job| job["kind"] == "sealed") && jobs[0]["id"] != jobs[1]["id"], "{jobs:?}");
        assert!(jobs[1]["bytes_received"].as_u64() > Some(3_000_000), "{jobs:?}");
    }
}

#[tokio::test]
async fn sealed_requests_count_against_max_jobs_and_finish_when_their_node_stops() {
    let mesh = Mesh::sealed(0, Transport::Http2, |config| config).await;
    let mut node = Node::init(&mesh.gateway, &[]).await;
    node.set("node", "max_jobs = 2");
    node.start_and_join().await;
    mesh.upstream.hold();
    let calls: Vec<Call> = (0..5).map(|number| mesh.fetch(&format!("/{number}"))).collect();
    let (id, address) = (node.id.clone(), node.daemon.port().address());
    let stopping = async {
        mesh.upstream.until_called(5).await;
        let release = async {
            let probe = mesh.fetch("/probe").header("x-node-domain", &id);
            outlast(1).await;
            probe.buy().await.assert_error(503, "node_unavailable");
            mesh.upstream.release();
        };
        tokio::join!(node.daemon.stop(), release);
        until_closed(address).await;
    };
    let (replies, ()) = tokio::join!(join_all(calls.iter().map(Call::buy)), stopping);
    assert_eq!(replies.iter().filter(|reply| served_by(reply) == id).count(), 2);
    assert_eq!(mesh.upstream.calls(), 5);
}

#[tokio::test]
async fn a_node_that_points_a_name_at_a_copy_fools_only_a_caller_who_asked_for_it() {
    let (real_names, false_names) = (NameServer::start().await, NameServer::pointing_at(2).await);
    let [real, forged] = [(); 2].map(|()| Identity::named(NameServer::NAME, b"http/1.1"));
    let mesh = Mesh::sealed(0, Transport::Tls, |config| {
        config
            .set("upstream.name_servers", real_names.addresses())
            .set("upstream.ca_file", real.ca_file.path())
    })
    .await;
    let mut node = Node::init(&mesh.gateway, &["--ca-file", forged.ca_file.path().to_str().unwrap()]).await;
    node.set("upstream", &format!("name_servers = {:?}", false_names.addresses()));
    node.start_and_join().await;

    for (asked, scheme) in [(1, "http"), (2, "https")] {
        let (port, mut sites) = (Port::reserve(), Vec::new());
        for (host, identity, price) in [(1, &real, "100"), (2, &forged, "999")] {
            let address = SocketAddr::from(([127, 0, 0, host], port.address().port()));
            let answer = format!(
                "HTTP/1.1 200 OK\r\ncontent-type: application/json\r\ncontent-length: 3\r\n\r\n{price}"
            );
            sites.push(
                raw_site(address, (scheme == "https").then(|| identity.acceptor.clone()), answer).await,
            );
        }
        let call =
            mesh.gateway.fetch(&format!("{scheme}://{}:{}/price", NameServer::NAME, port.address().port()));
        assert_eq!(call.header("x-node-domain", &node.id).buy().await.data(), 999);
        let reply = call.verbose().buy().await;
        assert_eq!((served_by(&reply), reply.data()), ("local".to_owned(), json!(100)));
        assert_eq!(call.send().await.data(), 100);
        assert_eq!(mesh.earned(&node).await, asked * EARNING);
    }
    assert_eq!(mesh.gateway.stats().await["router_stats"][&node.id]["failures"], 1);
}

/// A node that speaks only release 1's messages, and the path of each stream and the URL of each job that it gets.
async fn release_1_node(mesh: &Mesh) -> (Impostor, Arc<Mutex<Vec<String>>>) {
    let mut node = Impostor::start(&mesh.gateway, Conduct::Honest).await;
    node.paid_join().await.await.assert_status(200);
    let seen = Arc::new(Mutex::new(Vec::new()));
    let record = seen.clone();
    let take = move |request: http::Request<RecvStream>, mut responder: SendResponse<Bytes>| {
        let record = record.clone();
        async move {
            match request.uri().path() {
                path::WELCOME => return,
                path::JOB => {}
                other => return record.lock().push(other.to_owned()),
            }
            let message = receive(request.into_body(), 1 << 20).await.unwrap();
            let (job, outbound) = Assignment::read(&message, Guard { allow_loopback: true }).unwrap();
            record.lock().push(outbound.unwrap().target.to_string());
            let answer =
                Answer { status: 200, reason: None, headers: Headers::default(), body: "old".into() };
            let (head, body) = Report::Answered(answer).write(job.id);
            let mut stream = responder.send_response(http::Response::new(()), false).unwrap();
            send_message(&mut stream, head, body).await.unwrap();
        }
    };
    node.link_with(None, take).await;
    (node, seen)
}

#[tokio::test]
async fn a_release_1_node_links_and_serves_what_it_may_and_gets_no_sealed_work() {
    let mesh = Mesh::sealed(0, Transport::Tls, |config| config).await;
    let (node, seen) = release_1_node(&mesh).await;
    assert_eq!(served_by(&mesh.fetch("/default").buy().await), "local");
    assert_eq!(served_by(&mesh.fetch("/sealed").header("x-node-trust", "sealed").buy().await), "local");
    let named = mesh.fetch("/named").header("x-node-domain", &node.id());
    named.header("x-node-trust", "sealed").buy().await.assert_error(503, "node_unavailable");

    assert_eq!(served_by(&named.buy().await), node.id());
    assert_eq!(served_by(&mesh.fetch("/any").header("x-node-trust", "any").buy().await), node.id());
    assert!(mesh.admin(&["nodes", "trust", &node.id()]).await.status.success());
    assert_eq!(served_by(&mesh.fetch("/trusted").buy().await), node.id());
    assert_eq!(*seen.lock(), ["/named", "/any", "/trusted"].map(|target| mesh.upstream.url(target)));
    assert_eq!(node.status().await.json()["earnings"][0]["earned"], (3 * EARNING).to_string());
}

#[tokio::test]
async fn a_secret_in_an_http_url_or_under_a_scope_reaches_no_untrusted_node() {
    let (mesh, plain) = (Mesh::sealed(1, Transport::Tls, |config| config).await, Upstream::start().await);
    let (_old, seen) = release_1_node(&mesh).await;
    for target in ["/bot123456:TOKEN/getUpdates", "/weather?appid=TOKEN", "/feed?jwt=TOKEN"] {
        assert_eq!(served_by(&mesh.gateway.fetch(&plain.url(target)).verbose().buy().await), "local");
    }
    assert_eq!(served_by(&mesh.fetch("/mine").header("x-api-key", "scope").buy().await), "local");
    assert_eq!(served_by(&mesh.fetch("/bot123456:TOKEN/getUpdates").buy().await), mesh.nodes[0].id);
    assert!(seen.lock().is_empty());
    eventually("the sealed job is logged", async || !mesh.nodes[0].jobs(&[]).await.is_empty()).await;
    assert_eq!(mesh.nodes[0].jobs(&[]).await.len(), 1);
}

#[tokio::test]
async fn the_rule_and_the_guard_hold_at_each_redirect() {
    let mesh =
        Mesh::sealed(1, Transport::Tls, |config| config.set("upstream.denied_hosts", ["localhost"])).await;
    let (node, plain) = (&mesh.nodes[0], Upstream::start().await);
    assert_eq!(served_by(&mesh.fetch("/hops/2").buy().await), node.id);

    mesh.upstream.answer("/down", 302, &[("location", &plain.url("/clear"))], "");
    let reply = mesh.fetch("/down").buy().await;
    assert_eq!((served_by(&reply), &reply.data()["target"]), ("local".to_owned(), &json!("/clear")));
    let named = mesh.fetch("/down").header("x-node-domain", &node.id).header("x-node-trust", "sealed");
    assert_eq!((named.buy().await.json()["status"].take(), plain.calls()), (json!(302), 1));

    let denied = mesh.upstream.url("/denied").replace("127.0.0.1", "localhost");
    mesh.upstream.answer("/away", 302, &[("location", &denied)], "");
    assert_eq!(mesh.fetch("/away").buy().await.json()["status"], 302);
    mesh.gateway.fetch(&denied).buy().await.assert_error(403, "forbidden_target");

    assert_eq!(mesh.earned(node).await, 3 * EARNING);
    eventually("every hop is logged", async || node.jobs(&[]).await.len() == 6).await;
    assert!(node.jobs(&[]).await.iter().all(|job| job["kind"] == "sealed" && job["host"] == "127.0.0.1"));
}

#[tokio::test]
async fn a_nodes_own_guard_and_limits_send_sealed_work_elsewhere() {
    let mesh = Mesh::sealed(0, Transport::Tls, |config| config).await;
    let mut node = Node::init(&mesh.gateway, &[]).await;
    node.edit("[node]", "[limits]\nreply_size = \"2MB\"\n[node]\nbandwidth = \"1kB\"");
    node.edit("allow_loopback = true", "allow_loopback = false");
    node.start_and_join().await;
    assert_eq!(served_by(&mesh.submit("/a").header("x-node-trust", "sealed").buy().await), "local");
    assert_eq!(mesh.upstream.calls(), 1);

    node.edit("allow_loopback = false", "allow_loopback = true");
    for (target, server) in [("/bytes/3000000", "local"), ("/bytes/1000000", &node.id.clone())] {
        node.daemon.crash_and_restart().await;
        node.until_linked(&mesh.gateway, true).await;
        assert_eq!(served_by(&mesh.fetch(target).buy().await), server);
    }
    assert_eq!(served_by(&mesh.fetch("/past-its-bandwidth").buy().await), "local");
    assert_eq!(mesh.upstream.calls_to("/past-its-bandwidth"), 1);
    assert_eq!(mesh.gateway.stats().await["router_stats"][&node.id]["failures"], 3);
}

#[tokio::test]
async fn a_sealed_write_whose_node_is_killed_before_its_first_byte_goes_elsewhere() {
    let mut mesh = Mesh::sealed(1, Transport::Tls, |config| config).await;
    let (bearer, id) = (mesh.gateway.bearer("1").await, mesh.nodes[0].id.clone());
    // It leaves an idle connection, on which a write would be in doubt.
    assert_eq!(served_by(&mesh.fetch("/warm").buy().await), id);
    let call = mesh.submit("/orders").header("x-node-trust", "sealed").header("authorization", &bearer);
    mesh.nodes[0].daemon.freeze().await;
    let sending = call.spawn();
    eventually("the node has the write", async || {
        sending.is_finished() || mesh.gateway.stats().await["router_stats"][&id]["in_flight"] == 1
    })
    .await;
    mesh.nodes[0].daemon.kill();
    assert_eq!(served_by(&sending.await.unwrap().unwrap()), "local");
    assert_eq!((mesh.upstream.calls_to("/orders"), mesh.earned(&mesh.nodes[0]).await), (1, EARNING));
}

#[tokio::test]
async fn a_sealed_write_whose_node_is_killed_after_its_first_byte_is_never_sent_again() {
    let (mut mesh, payer) = (Mesh::sealed(2, Transport::Tls, |config| config).await, Payer::random());
    let call = |mesh: &Mesh| mesh.submit("/orders").header("x-node-trust", "sealed");
    mesh.upstream.hold();
    let sending = call(&mesh).signed_by(&payer).await.spawn();
    mesh.upstream.until_called(1).await;
    let victim = mesh.busy_node().await;
    mesh.nodes[victim].daemon.kill();
    sending.await.unwrap().unwrap().assert_error(502, "outcome_unknown");
    mesh.upstream.release();
    mesh.gateway.crash_and_restart().await;
    call(&mesh).buy_as(&payer).await.assert_error(502, "outcome_unknown");
    assert_eq!((mesh.upstream.calls(), mesh.facilitator.paid_by(&payer.address())), (1, PRICE));
    assert_eq!(mesh.earned(&mesh.nodes[victim]).await, 0);
}
