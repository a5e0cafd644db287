//! Which node serves a request, and the limits that its operator sets.

use std::collections::BTreeSet;

use futures_util::future::join_all;
use serde_json::json;
use tollmesh_tests::*;

use super::served_by;

/// Who served 30 different requests with these headers.
async fn servers(mesh: &Mesh, headers: &[(&'static str, &str)]) -> BTreeSet<String> {
    let mut servers = BTreeSet::new();
    for _ in 0..30 {
        let call = mesh.fetch(&format!("/{}", rand::random::<u64>()));
        servers.insert(served_by(
            &headers.iter().fold(call, |call, (name, value)| call.header(name, value)).buy().await,
        ));
    }
    servers
}

async fn add_node(mesh: &mut Mesh, flags: &[&str], lines: &[(&str, &str)]) {
    let mut node = Node::init(&mesh.gateway, flags).await;
    lines.iter().for_each(|(table, line)| node.set(table, line));
    node.start_and_join().await;
    mesh.nodes.push(node);
}

#[tokio::test]
async fn domain_and_exclude_bind_and_region_is_a_preference() {
    let mut mesh = Mesh::start(0).await;
    for region in ["EU-West", "us-east", "us-east"] {
        add_node(&mut mesh, &["--region", region], &[]).await;
    }
    let ids = |indexes: &[usize]| {
        indexes.iter().map(|index| mesh.nodes[*index].id.clone()).collect::<BTreeSet<_>>()
    };
    let [a, b, c] = [0, 1, 2].map(|index| mesh.nodes[index].domain.as_str());
    assert_eq!(
        servers(&mesh, &[("x-node-domain", &format!("{}., gone.example, {c}", a.to_uppercase()))]).await,
        ids(&[0, 2])
    );
    assert_eq!(servers(&mesh, &[("x-node-exclude", &format!("{a},{b}"))]).await, ids(&[2]));
    assert_eq!(servers(&mesh, &[("x-node-region", "mars, eu-west")]).await, ids(&[0]));
    assert_eq!(servers(&mesh, &[("x-node-region", "eu-west"), ("x-node-exclude", a)]).await, ids(&[1, 2]));
    assert_eq!(
        served_by(&mesh.fetch("/all").header("x-node-exclude", &format!("{a},{b},{c}")).buy().await),
        "local"
    );

    let stats = mesh.gateway.stats().await["router_stats"].take();
    let counted: u64 = mesh.nodes.iter().map(|node| stats[&node.id]["requests"].as_u64().unwrap()).sum();
    assert_eq!((counted, &stats["local"]["requests"]), (120, &json!(1)));
}

#[tokio::test]
async fn a_request_bound_to_a_node_that_cannot_serve_is_refused_uncharged() {
    let mut mesh = Mesh::start(1).await;
    let (joins, payment, domain) =
        (mesh.facilitator.settle_calls(), mesh.gateway.payment().await, mesh.nodes[0].domain.clone());
    let bound = |domain: &str| mesh.fetch("/a").header("x-node-domain", domain).paying(&payment);
    for call in [
        bound("absent.tollmesh.test"),
        bound(&format!("{}.example.com", mesh.nodes[0].id)),
        bound(&domain).header("x-node-exclude", &domain),
        bound(&domain).header("x-node-trust", "trusted"),
    ] {
        call.await.assert_error(503, "node_unavailable");
    }
    let call = bound(&domain);
    mesh.nodes[0].daemon.kill();
    mesh.nodes[0].until_linked(&mesh.gateway, false).await;
    call.await.assert_error(503, "node_unavailable");
    assert_eq!((mesh.upstream.calls(), mesh.facilitator.settle_calls()), (0, joins));
}

#[tokio::test]
async fn what_looks_secret_goes_only_to_a_trusted_node() {
    let mesh = Mesh::start(2).await;
    let sensitive = async |round: u32| {
        let with_header =
            json!({"target_url": mesh.upstream.url(&format!("/{round}")), "headers": {"authorization": "x"}});
        let calls = [
            mesh.submit(&format!("/{round}")),
            mesh.fetch(&format!("/{round}?api_key=1")),
            mesh.gateway.proxy(with_header).verbose(),
            mesh.fetch(&format!("/{round}")).header("x-node-trust", "trusted"),
        ];
        join_all(calls.iter().map(Call::buy)).await.iter().map(served_by).collect::<Vec<_>>()
    };
    assert_eq!(sensitive(0).await, ["local"; 4]);
    assert_ne!(served_by(&mesh.submit("/any").header("x-node-trust", "any").buy().await), "local");

    let trusted = &mesh.nodes[1];
    assert!(mesh.admin(&["nodes", "trust", &trusted.domain]).await.status.success());
    assert_eq!(sensitive(1).await, [trusted.id.as_str(); 4]);
    assert!(mesh.admin(&["nodes", "distrust", &trusted.id]).await.status.success());
    assert_eq!(sensitive(2).await, ["local"; 4]);
}

#[tokio::test]
async fn the_operator_sets_the_default_trust_and_the_nodes_share() {
    let mesh = Mesh::with(1, |config| {
        config.set("nodes.default_trust", "trusted").set("nodes.earnings_percent", 33)
    })
    .await;
    assert_eq!(served_by(&mesh.fetch("/a").buy().await), "local");
    let call = mesh.fetch("/a").header("x-node-trust", "any");
    assert_eq!(
        (served_by(&call.buy().await), served_by(&call.await)),
        (mesh.nodes[0].id.clone(), mesh.nodes[0].id.clone())
    );
    assert_eq!(mesh.earned(&mesh.nodes[0]).await, PRICE * 33 / 100);
}

#[tokio::test]
async fn large_bodies_and_upstream_faults_cross_a_node_unchanged() {
    let mesh = Mesh::with(1, |config| config.set("limits.reply_size", "8MiB")).await;
    let bound = |call: Call| call.header("x-node-domain", &mesh.nodes[0].domain);
    let text: String = (0..600_000).map(|number| format!("{number},")).collect();
    let echoed = bound(mesh.gateway.submit(&mesh.upstream.url("/echo"), text.as_str().into())).buy().await;
    assert!(echoed.data() == text);
    assert_eq!(bound(mesh.fetch("/status/418")).buy().await.json()["status"], 418);
    assert_eq!(bound(mesh.fetch("/me")).buy().await.json()["headers"].get("set-cookie"), None);
    bound(mesh.fetch("/bytes/9000000")).buy().await.assert_error(502, "reply_too_large");
    mesh.fetch("/half").buy().await.assert_error(502, "upstream_failed");
    bound(mesh.submit("/half")).buy().await.assert_error(502, "outcome_unknown");
    assert_eq!(mesh.upstream.calls_to("/half"), 2);
}

#[tokio::test]
async fn a_node_gets_no_more_than_max_jobs() {
    let mut mesh = Mesh::start(0).await;
    add_node(&mut mesh, &[], &[("node", "max_jobs = 2")]).await;
    mesh.upstream.hold();
    let calls: Vec<Call> = (0..5).map(|number| mesh.fetch(&format!("/{number}"))).collect();
    let release = async {
        mesh.upstream.until_called(5).await;
        mesh.upstream.release();
    };
    let (replies, ()) = tokio::join!(join_all(calls.iter().map(Call::buy)), release);
    assert_eq!(replies.iter().filter(|reply| served_by(reply) == mesh.nodes[0].id).count(), 2);
}

#[tokio::test]
async fn a_node_calls_only_its_allowed_hosts_even_by_a_redirect() {
    let mut mesh = Mesh::start(0).await;
    add_node(&mut mesh, &[], &[("upstream", r#"allowed_hosts = ["localhost"]"#)]).await;
    assert_eq!(served_by(&mesh.fetch("/a").buy().await), "local");
    mesh.upstream.answer("/away", 302, &[("location", &mesh.upstream.url("/b"))], "");
    let by_name = mesh.gateway.fetch(&mesh.upstream.url("/away").replace("127.0.0.1", "localhost"));
    let reply = by_name.verbose().buy().await;
    assert_eq!((served_by(&reply), &reply.json()["status"]), (mesh.nodes[0].id.clone(), &json!(302)));
    assert_eq!(mesh.upstream.calls_to("/b"), 0);
}

#[tokio::test]
async fn a_node_past_its_bandwidth_or_its_own_guard_leaves_reads_to_others() {
    let mut mesh = Mesh::start(0).await;
    add_node(&mut mesh, &[], &[("node", r#"bandwidth = "1kB""#)]).await;
    assert_eq!(served_by(&mesh.fetch("/bytes/1000000").buy().await), mesh.nodes[0].id);
    assert_eq!(served_by(&mesh.fetch("/a").buy().await), "local");

    let node = &mut mesh.nodes[0];
    node.edit("allow_loopback = true", "allow_loopback = false");
    node.daemon.crash_and_restart().await;
    node.until_linked(&mesh.gateway, true).await;
    assert_eq!(served_by(&mesh.fetch("/b").buy().await), "local");
    assert_eq!(mesh.gateway.stats().await["router_stats"][&mesh.nodes[0].id]["failures"], 2);
    assert_eq!(mesh.upstream.calls(), 3);
}

#[tokio::test]
async fn a_nodes_lower_limits_cost_a_reader_nothing() {
    let mesh = Mesh::start(0).await;
    let limits = "[limits]\nreply_size = 1000\nupstream_timeout = \"1s\"\n[node]";
    let mut node = Node::init(&mesh.gateway, &[]).await;
    node.edit("[node]", limits);
    node.start_and_join().await;
    for target in ["/bytes/2000", "/slow/1500"] {
        assert_eq!(served_by(&mesh.fetch(target).buy().await), "local");
    }
    assert_eq!(mesh.gateway.stats().await["router_stats"][&node.id]["failures"], 2);
}
