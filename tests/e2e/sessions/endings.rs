//! However a session ends and whatever paid for it, its charge agrees with the upstream's own count.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use futures_util::{SinkExt, StreamExt};
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::CloseFrame;
use tokio_tungstenite::{WebSocketStream, accept_async};
use tollmesh_tests::*;

use super::{Key, Socket, assert_audited, buy, echo};

/// In millionths of a dollar, as all amounts here are.
const SLICE_MAX: u64 = 10_000;
const TERMS: &str = "minutes=10&megabytes=4";
const TOKEN_PRICE: u64 = 10 * 6000 + 4 * 16_384;

/// A unit buys 10 ms, or 64 bytes.
fn dear(config: Config) -> Config {
    config.set("sessions.hybrid_minute_price", 0.006).set("sessions.hybrid_megabyte_price", 0.016384)
}

enum Funding {
    Wallet(Payer),
    /// A token that a balance buys.
    Balance(Key),
    Slices(Key),
}

impl Funding {
    async fn all(gateway: &Client) -> [Self; 3] {
        let (buyer, key) = (Key::new(gateway, 1.0).await, Key::new(gateway, 1.0).await);
        [Self::Wallet(Payer::random()), Self::Balance(buyer), Self::Slices(key)]
    }

    async fn url(&self, gateway: &Client, target: &str) -> String {
        let query = format!("{TERMS}&greeting=false&target={target}");
        match self {
            Self::Wallet(payer) => buy(gateway, payer, &query).await,
            Self::Balance(key) => {
                let bought = gateway.get(&format!("/ws?{query}")).header("x-tollmesh-key", &key.secret).await;
                bought.json()["connect_url"].as_str().unwrap().into()
            }
            Self::Slices(key) => key.url(gateway, &query),
        }
    }

    async fn charged(&self, gateway: &Client) -> u64 {
        match self {
            Self::Wallet(payer) => TOKEN_PRICE - gateway.credit(&payer.address()).await,
            Self::Balance(key) | Self::Slices(key) => key.spent(gateway).await,
        }
    }
}

/// Both ends of a relay, and what its upstream has counted.
struct Relay {
    funding: Funding,
    client: Socket,
    upstream: WebSocketStream<TcpStream>,
    bytes: u64,
    accepted: Instant,
    /// For this long it was surely open.
    in_use: Duration,
}

impl Relay {
    /// It has moved enough for several slices.
    async fn used(gateway: &Client, funding: Funding) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = funding.url(gateway, &format!("ws://{}", listener.local_addr().unwrap())).await;
        let accepting = async {
            let tcp = listener.accept().await.unwrap().0;
            (Instant::now(), accept_async(tcp).await.unwrap())
        };
        let (client, (accepted, mut upstream)) = tokio::join!(Socket::transparent(&url, &[]), accepting);
        let (mut client, mut bytes, mut first) = (client.unwrap(), 0, None);
        for _ in 0..8 {
            client.send(vec![1; 60_000]).await;
            let received = upstream.next().await.unwrap().unwrap();
            first.get_or_insert_with(Instant::now);
            let answer = Message::from(vec![2; 100_000]);
            bytes += (received.len() + answer.len()) as u64;
            tokio::join!(upstream.send(answer), client.next()).0.unwrap();
            tokio::time::sleep(Duration::from_millis(40)).await;
        }
        Self { funding, client, upstream, bytes, accepted, in_use: first.unwrap().elapsed() }
    }

    /// The least and the most that the upstream's count allows.
    fn bounds(&self) -> (u64, u64) {
        let cost = |time: Duration| self.bytes / 64 + time.as_millis() as u64 / 10;
        (cost(self.in_use), cost(self.accepted.elapsed()) + 2)
    }

    async fn assert_charged_for_its_use(&self, gateway: &Client, ending: &str) {
        let ((least, most), charged) = (self.bounds(), self.funding.charged(gateway).await);
        assert!((least..=most).contains(&charged), "{ending}: {charged} is not within {least} and {most}");
    }
}

async fn relays(gateway: &Client) -> Vec<Relay> {
    join_all(Funding::all(gateway).await.map(|funding| Relay::used(gateway, funding))).await
}

async fn until_all_have_ended(gateway: &Client) {
    eventually("no session is open", async || gateway.limit("sessions.open", "used").await == 0).await;
}

#[tokio::test]
async fn whichever_peer_ends_a_session_and_however_it_costs_what_it_used() {
    let world = World::with(dear).await;
    let close = |code: u16| Message::Close(Some(CloseFrame { code: code.into(), reason: "".into() }));
    for ending in
        ["client closes", "client drops", "client errs", "upstream closes", "upstream drops", "limit"]
    {
        let mut relays = relays(&world.gateway).await;
        for Relay { client, upstream, .. } in &mut relays {
            match ending {
                "client closes" => client.send(close(1000)).await,
                "client drops" => client.stream.get_mut().shutdown().await.unwrap(),
                "client errs" => client.stream.get_mut().write_all(b"\x83\x00").await.unwrap(),
                "upstream closes" => upstream.send(close(1012)).await.unwrap(),
                "upstream drops" => upstream.get_mut().shutdown().await.unwrap(),
                _ => upstream.get_mut().write_all(b"\x82\x7F\0\0\0\0\0\x40\0\0").await.unwrap(),
            }
            let hang_up = async |stream: &mut WebSocketStream<TcpStream>| {
                while let Some(Ok(_)) = stream.next().await {}
                let _ = stream.get_mut().shutdown().await;
            };
            tokio::join!(hang_up(&mut client.stream), hang_up(upstream));
        }
        until_all_have_ended(&world.gateway).await;
        for relay in &relays {
            relay.assert_charged_for_its_use(&world.gateway, ending).await;
        }
    }
    assert_audited(&world.gateway).await;
}

#[tokio::test]
async fn a_clean_stop_charges_what_was_used_and_a_crash_never_more() {
    let mut world = World::with(dear).await;
    let stopped = relays(&world.gateway).await;
    world.gateway.stop().await;
    world.gateway.start().await;
    for relay in &stopped {
        relay.assert_charged_for_its_use(&world.gateway, "stop").await;
    }

    let crashed = relays(&world.gateway).await;
    // The checkpoints reach the disk no later than a purchase that follows them.
    world.gateway.bearer("1").await;
    world.gateway.kill();
    let bounds: Vec<_> = crashed.iter().map(Relay::bounds).collect();
    world.gateway.start().await;
    for (relay, (_, most)) in crashed.iter().zip(bounds) {
        eventually("the rest is back", async || relay.funding.charged(&world.gateway).await <= most).await;
        assert!(relay.funding.charged(&world.gateway).await + SLICE_MAX >= relay.bytes / 64);
    }
    assert_audited(&world.gateway).await;
}

#[tokio::test]
async fn a_dead_nodes_sessions_cost_what_they_used_and_it_earns_its_share_of_that() {
    let mut mesh = Mesh::with(1, dear).await;
    let (mut relays, mut charged) = (relays(&mesh.gateway).await, 0);
    mesh.nodes[0].daemon.kill();
    for relay in &mut relays {
        assert_eq!(relay.client.close_code().await, 1011);
        relay.assert_charged_for_its_use(&mesh.gateway, "dead node").await;
        charged += relay.funding.charged(&mesh.gateway).await;
    }
    // Its share is rounded down at each checkpoint.
    let share = charged * 4 / 5;
    assert!((share - 200..=share).contains(&mesh.earned(&mesh.nodes[0]).await));
    assert_audited(&mesh.gateway).await;
}

#[tokio::test]
async fn a_day_that_is_closed_at_once_costs_one_request_from_a_wallet_and_then_from_its_credit() {
    let (world, payer, target) = (World::start().await, Payer::random(), echo(None).await);
    for (minutes, credit) in [(1440, 1_439_000), (1000, 1_438_000)] {
        let url = buy(&world.gateway, &payer, &format!("model=time&minutes={minutes}&target={target}")).await;
        let mut socket = Socket::connect(&url).await.unwrap();
        socket.send(Message::Close(None)).await;
        assert!(socket.next().await.is_close());
        eventually("it is credited", async || world.gateway.credit(&payer.address()).await == credit).await;
    }
    assert_eq!(world.facilitator.transfers().len(), 1);
    let least = world.gateway.get("/ws?model=data&megabytes=0.000001").await.challenge();
    assert_eq!(least["accepts"][0]["amount"], "1000");
}
