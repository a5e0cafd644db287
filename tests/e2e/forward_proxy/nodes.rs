//! Tunnels that nodes carry.

use super::*;

#[tokio::test]
async fn only_a_node_that_allows_tunnels_carries_one_and_it_earns_from_it() {
    let (mut mesh, (server, _serving)) = (Mesh::with(1, forwarding).await, echo_server().await);
    let (proxy, mut node) = (Proxy::of(&mesh.gateway).await, mesh.nodes.remove(0));
    let (start, named) = (format!("CONNECT {server}"), format!("x-node-domain: {}\r\n", node.domain));
    let (status, text) = proxy.call(&start, &named, "").await;
    assert!(status == 503 && text.contains("node_unavailable"), "{text}");

    node.set("node", "tunnels = true");
    node.daemon.signal("HUP");
    let mut carried = None;
    eventually("the node carries tunnels", async || {
        let (head, socket) = proxy.send(&start, &named, "").await;
        carried = head.starts_with("HTTP/1.1 200").then_some(socket);
        carried.is_some()
    })
    .await;
    echo(&mut carried.unwrap(), 2 * MEGABYTE).await;
    let cost = PRICE + 4 * MEGABYTE_PRICE;
    proxy.until_spent(cost).await;
    let earned = mesh.earned(&node).await;
    assert!((cost / 2..cost).contains(&earned), "{earned}");

    // An untrusted node is not given one unasked.
    echo(&mut proxy.tunnel(server).await, MEGABYTE).await;
    proxy.until_spent(cost + PRICE + 2 * MEGABYTE_PRICE).await;
    assert_eq!(mesh.earned(&node).await, earned);
    node.daemon.stop().await;
    let jobs = node.jobs(&[]).await;
    assert_eq!(
        jobs.iter().map(|job| json!([job["kind"], job["bytes_sent"]])).collect::<Value>(),
        json!([["tunnel", 2 * MEGABYTE]])
    );
}

#[tokio::test]
async fn tunnels_through_a_node_are_counted_and_run_here_once_there_is_no_room() {
    let mut mesh = Mesh::with(1, |config| forwarding(config).set("proxy.buffer_size", "2MiB")).await;
    let (proxy, mut node, (server, _serving)) =
        (Proxy::of(&mesh.gateway).await, mesh.nodes.remove(0), echo_server().await);
    assert!(mesh.admin(&["nodes", "trust", &node.domain]).await.status.success());
    node.set("node", "tunnels = true");
    node.daemon.signal("HUP");
    let (used, mut tunnels) = (async || mesh.gateway.limit("proxy.buffer_size", "used").await, Vec::new());
    eventually("two go through the node", async || {
        tunnels.push(proxy.tunnel(server).await);
        used().await == MEGABYTE
    })
    .await;
    let mut third = proxy.tunnel(server).await;
    assert_eq!(used().await, MEGABYTE);
    echo(&mut third, MEGABYTE).await;
}
