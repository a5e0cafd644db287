//! Tokens, and what is credited of a session.

use futures_util::future::join_all;
use serde_json::json;
use tokio::net::TcpListener;
use tollmesh_tests::{Identity, NameServer, Payer, Settle, World, eventually};

use super::{Socket, buy, echo, echo_one};

const MEGABYTE: usize = 1 << 20;

async fn pending_tokens(world: &World) -> u64 {
    world.gateway.get("/health").await.json()["websocket"]["pending_tokens"].as_u64().unwrap()
}

#[tokio::test]
async fn a_token_goes_only_to_its_buyer_who_can_ask_again() {
    let world = World::start().await;
    let call = world.gateway.get(&format!("/ws?minutes=10&megabytes=100&target={}", echo(None).await));
    let paid = call.paying(&Payer::random().sign(&call.send().await.challenge()));
    let buyer = paid.header("idempotency-key", "mine");
    world.facilitator.on_settle(Settle::LandThenFail);
    buyer.send().await.assert_error(503, "settlement_pending");
    world.facilitator.on_settle(Settle::Land);
    world.facilitator.forgive_duplicates();

    let bought = buyer.persist().await;
    let token = bought.assert_status(200).json()["token"].as_str().unwrap().to_owned();
    assert_eq!(hex::decode(&token).unwrap().len(), 32);
    let url = format!("{}/ws-connect?token={token}", world.gateway.url().replace("http", "ws"));
    assert_eq!(bought.json(), json!({"token": token, "connect_url": url, "expires_in": 60}));
    assert_eq!(bought.header("cache-control"), Some("no-store"));
    assert_eq!(buyer.await.body, bought.body);
    paid.await.assert_error(409, "already_issued");
    assert_eq!(
        Vec::from_iter(world.facilitator.transfers().iter().map(|transfer| transfer.amount)),
        [15_000]
    );
}

#[tokio::test]
async fn a_token_survives_a_crash_and_so_does_its_spending() {
    let (mut world, payer) = (World::start().await, Payer::random());
    let url = buy(
        &world.gateway,
        &payer,
        &format!("model=data&header=a:hunter2&target={}/%3Fkey=hunter2", echo(None).await),
    )
    .await;
    let mut log = world.gateway.kill();
    world.gateway.start().await;
    assert_eq!(pending_tokens(&world).await, 1);
    let _open = Socket::connect(&url).await.unwrap();
    log += &world.gateway.kill();
    world.gateway.start().await;
    assert_eq!(Socket::connect(&url).await.unwrap_err(), 401);
    eventually("all but the least is credited", async || {
        world.gateway.credit(&payer.address()).await == 5000
    })
    .await;

    let written = log + &world.gateway.journal_text();
    assert!(written.contains("data 1440 50"));
    assert!(!written.contains("hunter2") && !written.contains(&url[url.len() - 64..]));
}

#[tokio::test]
async fn a_token_that_expires_unused_is_refused_and_credited() {
    let (world, payer) = (World::start().await, Payer::random());
    let url = buy(&world.gateway, &payer, "").await;
    eventually("it is credited", async || world.gateway.credit(&payer.address()).await == 7500).await;
    assert_eq!((Socket::connect(&url).await.unwrap_err(), pending_tokens(&world).await), (401, 0));
}

#[tokio::test]
async fn a_stop_or_a_crash_credits_the_part_that_was_not_used() {
    let mut world = World::with(|config| config.set("sessions.data_megabyte_price", 0.012)).await;
    let target = echo(None).await;
    let query = format!("model=data&megabytes=1&target={target}");
    let (stopped, crashed) = (Payer::random(), Payer::random());

    let mut socket = Socket::connect(&buy(&world.gateway, &stopped, &query).await).await.unwrap();
    socket.use_up(MEGABYTE / 4).await;
    assert_eq!(tokio::join!(socket.close_code(), world.gateway.stop()).0, 1001);
    world.gateway.start().await;
    assert_eq!(world.gateway.credit(&stopped.address()).await, 9000);

    let mut socket = Socket::connect(&buy(&world.gateway, &crashed, &query).await).await.unwrap();
    socket.use_up(MEGABYTE / 2).await;
    // The checkpoint reaches the disk no later than a purchase that follows it.
    buy(&world.gateway, &Payer::random(), "").await;
    world.gateway.crash_and_restart().await;
    eventually("half is credited", async || world.gateway.credit(&crashed.address()).await == 6000).await;
}

#[tokio::test]
async fn a_target_with_no_address_costs_nothing() {
    let names = NameServer::start().await;
    let world = World::with(|config| config.set("upstream.name_servers", names.addresses())).await;
    world.gateway.get("/ws?target=wss://missing.test").buy().await.assert_error(502, "upstream_unreachable");
    assert!(world.facilitator.transfers().is_empty());
}

#[tokio::test]
async fn the_resource_and_the_connect_url_are_the_public_url_whatever_a_stranger_forwards() {
    let world = World::with(|config| config.set("public_url", "https://mesh.example/pay/")).await;
    let call =
        world.gateway.get("/ws").header("x-forwarded-host", "evil.example").header("host", "evil.example");
    assert_eq!(call.send().await.challenge()["resource"]["url"], "https://mesh.example/pay/ws");
    let bought = call.buy().await.json();
    let token = bought["token"].as_str().unwrap();
    assert_eq!(bought["connect_url"], format!("wss://mesh.example/pay/ws-connect?token={token}"));
}

#[tokio::test]
async fn a_secure_target_is_relayed_only_if_its_certificate_is_trusted() {
    let (known, unknown) = (Identity::new(b"http/1.1"), Identity::new(b"http/1.1"));
    let world = World::with(|config| config.set("upstream.ca_file", known.ca_file.path())).await;
    let sockets = join_all([&known, &unknown].map(async |identity| {
        let query = format!("target={}", echo(Some(identity.acceptor.clone())).await);
        Socket::connect(&buy(&world.gateway, &Payer::random(), &query).await).await
    }));
    let [trusted, untrusted] = <[_; 2]>::try_from(sockets.await).unwrap();
    trusted.unwrap().use_up(4 * MEGABYTE).await;
    assert_eq!(untrusted.unwrap_err(), 502);
}

#[tokio::test]
async fn a_sessions_requests_keep_to_its_rate_and_its_number_in_flight() {
    let limits = |config: tollmesh_tests::Config| {
        config.set("sessions.requests_in_flight", 2).set("sessions.requests_per_second", 2)
    };
    let world = World::with(limits).await;
    let mut socket = Socket::connect(&buy(&world.gateway, &Payer::random(), "").await).await.unwrap();
    let began = std::time::Instant::now();
    world.upstream.hold();
    for _ in 0..10 {
        socket.send(json!({"url": world.upstream.url("/a")}).to_string()).await;
    }
    world.upstream.until_called(2).await;
    tokio::time::sleep(std::time::Duration::from_millis(300)).await;
    assert_eq!(world.upstream.calls(), 2);
    world.upstream.release();
    for _ in 0..10 {
        assert_eq!(socket.json().await["status"], 200);
    }
    assert!(began.elapsed().as_secs() >= 3, "a burst of 4, and then 2 a second");
    assert_eq!(socket.fetch(&world.upstream.url("/a")).await["status"], 200);
}

#[tokio::test]
async fn a_reply_that_outgrows_its_session_as_base64_is_charged_as_it_arrived() {
    let (world, payer) =
        (World::with(|config| config.set("sessions.data_megabyte_price", 0.012)).await, Payer::random());
    world.upstream.answer("/binary", 200, &[], vec![0xff; MEGABYTE / 8 * 7]);
    let mut socket =
        Socket::connect(&buy(&world.gateway, &payer, "model=data&megabytes=1").await).await.unwrap();
    assert_eq!(socket.fetch(&world.upstream.url("/binary")).await["reason"], "data_limit_reached");
    assert!((1490..=1500).contains(&world.gateway.credit(&payer.address()).await));
}

#[tokio::test]
async fn a_token_whose_opening_cannot_be_written_is_still_good() {
    let (world, listener) = (World::start().await, TcpListener::bind("127.0.0.1:0").await.unwrap());
    let query = format!("target=ws://{}", listener.local_addr().unwrap());
    let url = buy(&world.gateway, &Payer::random(), &query).await;
    let fill_the_disk = async {
        let (tcp, _) = listener.accept().await.unwrap();
        world.gateway.limit_file_size(0);
        tokio::spawn(echo_one(tcp, None));
    };
    assert_eq!(tokio::join!(Socket::connect(&url), fill_the_disk).0.unwrap_err(), 503);
    world.gateway.limit_file_size(1 << 40);
    tokio::spawn(async move { echo_one(listener.accept().await.unwrap().0, None).await });
    eventually("the token opens a session", async || Socket::connect(&url).await.is_ok()).await;
}
