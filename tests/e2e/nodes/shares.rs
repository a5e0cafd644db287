//! One caller cannot keep others from the DNS server, from linking or from joining.

use futures_util::future::join_all;
use tokio::io::AsyncReadExt;
use tollmesh_link::PROTOCOL;
use tollmesh_tests::*;

use super::dig;
use super::impostor::{Conduct, Impostor};

#[tokio::test]
async fn silent_connections_to_the_dns_port_leave_files_for_paid_reads_and_room_for_queries() {
    let (port, upstream) = (Port::reserve(), Upstream::start().await);
    let config = Config::sandbox().set("dns.listen", port.address());
    let mut gateway = Daemon::new(Program::Coordinator, config).with_open_files(512);
    gateway.start().await;
    let mut silent = Vec::new();
    for number in 0..550 {
        silent.push(port.send_from(2 + u8::from(number % 2 == 0), b"").await);
    }
    assert_eq!(dig(port.address(), "+short +tcp tollmesh.test NS").await, "ns.tollmesh.test.");
    gateway.fetch(&upstream.url("/a")).buy().await.assert_status(200);
    assert!(gateway.limit("dns.connections", "used").await <= 64);
}

#[tokio::test]
async fn a_member_links_again_past_silent_handshakes_even_from_their_own_address() {
    let mut mesh = Mesh::with(1, |config| config.set("nodes.handshakes", 8)).await;
    mesh.nodes[0].daemon.kill();
    mesh.nodes[0].until_linked(&mesh.gateway, false).await;
    let upgrade =
        format!("GET /node/link HTTP/1.1\r\nhost: a\r\nconnection: upgrade\r\nupgrade: {PROTOCOL}\r\n\r\n");
    let mut silent = Vec::new();
    for host in [[1; 10], [2; 10]].concat() {
        let (mut stream, mut status) =
            (mesh.gateway.port().send_from(host, upgrade.as_bytes()).await, [0; 12]);
        stream.read_exact(&mut status).await.unwrap();
        assert_eq!(&status, b"HTTP/1.1 101");
        silent.push(stream);
    }
    mesh.nodes[0].daemon.start().await;
    mesh.nodes[0].until_linked(&mesh.gateway, true).await;
}

#[tokio::test]
async fn copies_of_a_silent_join_keep_no_real_one_waiting() {
    let mesh = Mesh::with(0, |config| config.set("nodes.joins", 4)).await;
    let silent = Impostor::start(&mesh.gateway, Conduct::Honest).await;
    let _paused = silent.pause.lock().await;

    let poor = silent.join().header("authorization", &mesh.gateway.bearer("0.01").await);
    for reply in join_all((0..64).map(|_| poor.send())).await {
        reply.assert_status(402);
    }
    assert_eq!(silent.trials(), 0);

    let rich = silent.join().header("authorization", &mesh.gateway.bearer("100").await);
    let copies: Vec<_> = (0..8).map(|_| rich.spawn()).collect();
    let first = futures_util::future::select_all(copies).await;
    first.0.unwrap().unwrap().assert_limit("nodes.joins");
    let real = Impostor::start(&mesh.gateway, Conduct::Honest).await;
    real.paid_join().await.await.assert_status(200);
}
