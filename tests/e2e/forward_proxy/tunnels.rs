//! `CONNECT`.

use http::Method;

use super::*;

async fn assert_audited(gateway: &Daemon) {
    let audit = run(&mut admin_command(gateway, &["audit"])).await;
    assert!(audit.status.success(), "{audit:?}");
}

#[tokio::test]
async fn a_tunnel_costs_a_request_and_its_bytes_on_either_store() {
    let (world, cluster) =
        (World::with(forwarding).await, Cluster::with(1, |config, _| forwarding(config)).await);
    let (server, _serving) = echo_server().await;
    for gateway in [&world.gateway, &cluster.coordinators[0]] {
        let proxy = Proxy::of(gateway).await;
        drop(proxy.tunnel(server).await);
        proxy.until_spent(PRICE).await;

        // Bytes that come with the head pass too, and so does a half-close. It takes several slices.
        let (_, mut socket) = proxy.send(&format!("CONNECT {server}"), "", "early").await;
        socket.read_exact(&mut [0; 5]).await.unwrap();
        echo(&mut socket, 16 * MEGABYTE - 9).await;
        socket.write_all(b"last").await.unwrap();
        socket.shutdown().await.unwrap();
        assert_eq!(rest_of(&mut socket).await, b"last");
        proxy.until_spent(2 * PRICE + 32 * MEGABYTE_PRICE).await;
        assert_eq!(proxy.read("/balance/entries").await["entries"][0]["route"], "CONNECT");
        assert_audited(gateway).await;
    }
}

#[tokio::test]
async fn a_tunnel_ends_when_its_key_is_spent_or_revoked() {
    let (world, (server, _serving)) = (World::with(forwarding).await, echo_server().await);
    let owner = Proxy::of(&world.gateway).await;
    let (proxy, _) = owner.limited(json!({"limit_usd": "0.00136"})).await;
    let request = "GET /bytes/8000000 HTTP/1.1\r\nHost: a.example\r\n\r\n";
    let (_, mut socket) = proxy.send(&format!("CONNECT {}", address_of(&world.upstream)), "", request).await;
    let received = rest_of(&mut socket).await.len() as u64;
    assert!((2 * MEGABYTE..=3 * MEGABYTE).contains(&received), "{received}");
    let spent = owner.spent().await;
    assert!((1340..=1360).contains(&spent), "{spent}");
    proxy.assert_refused(&format!("CONNECT {server}"), 402, "this key's limit").await;

    let (proxy, id) = owner.limited(json!({"limit_usd": 1, "routes": ["connect"]})).await;
    let mut socket = proxy.tunnel(server).await;
    echo(&mut socket, 10).await;
    let revoke = world.gateway.call(Method::DELETE, &format!("/balance/keys/{id}"));
    revoke.header("x-tollmesh-key", &owner.key).await.assert_status(200);
    assert!(rest_of(&mut socket).await.is_empty());
    owner.until_spent(spent + PRICE + 1).await;
}

#[tokio::test]
async fn what_a_tunnel_holds_comes_back_after_a_stop_or_a_crash() {
    let (mut world, (server, _serving)) = (World::with(forwarding).await, echo_server().await);
    let proxy = Proxy::of(&world.gateway).await;
    let mut socket = proxy.tunnel(server).await;
    echo(&mut socket, MEGABYTE).await;
    world.gateway.stop().await;
    world.gateway.start().await;
    let stopped = PRICE + 2 * MEGABYTE_PRICE;
    assert_eq!(proxy.spent().await, stopped);

    let mut socket = proxy.tunnel(server).await;
    echo(&mut socket, MEGABYTE).await;
    assert!(proxy.spent().await > 2 * stopped);
    world.gateway.crash_and_restart().await;
    let crashed = proxy.spent().await - stopped;
    assert!((PRICE..=stopped).contains(&crashed), "{crashed}");
    assert_audited(&world.gateway).await;
}

#[tokio::test]
async fn one_balance_cannot_take_every_tunnel_and_an_idle_one_gives_way() {
    let world = World::with(|config| forwarding(config).set("proxy.connections", 4)).await;
    let (server, _serving) = echo_server().await;
    let (hoarder, other) = (Proxy::of(&world.gateway).await, Proxy::of(&world.gateway).await);
    let (start, (second_key, _)) =
        (format!("CONNECT {server}"), hoarder.limited(json!({"limit_usd": 1})).await);
    let mut held = [hoarder.tunnel(server).await, hoarder.tunnel(server).await, hoarder.tunnel(server).await];
    second_key.assert_refused(&start, 503, "this caller's share of proxy.connections").await;

    let _first = other.tunnel(server).await;
    let opens = async || other.send(&start, "", "").await.0.starts_with("HTTP/1.1 200");
    eventually("an idle tunnel gives way", opens).await;
    let closings = held.iter_mut().map(|socket| Box::pin(rest_of(socket)));
    futures_util::future::select_all(closings).await;
    assert!(world.gateway.limit("proxy.connections", "reached").await > 0);
}

#[tokio::test]
async fn one_key_with_a_limit_cannot_take_all_of_its_balances_tunnels() {
    let world = World::with(|config| forwarding(config).set("proxy.connections", 4)).await;
    let ((server, _serving), owner) = (echo_server().await, Proxy::of(&world.gateway).await);
    let (hoarder, sibling) =
        (owner.limited(json!({"limit_usd": 1})).await.0, owner.limited(json!({"limit_usd": 1})).await.0);
    let _held = [hoarder.tunnel(server).await, hoarder.tunnel(server).await];
    hoarder
        .assert_refused(&format!("CONNECT {server}"), 503, "this caller's share of proxy.connections")
        .await;
    echo(&mut sibling.tunnel(server).await, 100).await;
}
