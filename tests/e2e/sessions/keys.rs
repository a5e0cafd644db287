//! Sessions that a key pays for in slices.

use async_compression::tokio::bufread::GzipEncoder;
use futures_util::future::join_all;
use http::Method;
use serde_json::json;
use tokio::io::AsyncReadExt;
use tokio_tungstenite::tungstenite::Message;
use tollmesh_tests::*;

use super::{Key, Socket, assert_audited, echo};

/// A millionth of a dollar buys 16 bytes.
fn dear(config: Config) -> Config {
    config.set("sessions.data_megabyte_price", 0.065536)
}

/// Echoes until the session ends. Returns the bytes that came back, and the reason.
async fn echo_until_closed(mut socket: Socket, size: usize) -> (u64, String) {
    let mut echoed = 0;
    loop {
        socket.send(vec![7; size]).await;
        match socket.next().await {
            Message::Close(Some(frame)) if u16::from(frame.code) == 1008 => {
                return (echoed, frame.reason.to_string());
            }
            message => assert_eq!(message.len(), size, "{message:?}"),
        }
        echoed += size as u64;
    }
}

async fn a_hundred_sessions_keep_to_their_keys_limit(gateways: &[&Daemon]) {
    let (key, query) = (Key::new(gateways[0], 0.25).await, format!("model=data&target={}", echo(None).await));
    let urls = Vec::from_iter((0..100).map(|number| key.url(gateways[number % gateways.len()], &query)));
    let sockets = join_all(urls.iter().map(|url| Socket::transparent(url, &[]))).await;
    let endings = join_all(sockets.into_iter().map(|socket| echo_until_closed(socket.unwrap(), 4000))).await;
    assert!(endings.iter().all(|(_, reason)| reason == "insufficient_funds"), "{endings:?}");

    let (used, spent) =
        (endings.iter().map(|(echoed, _)| 2 * echoed / 16).sum::<u64>(), key.spent(gateways[0]).await);
    // A session's last message may have been charged and not echoed.
    assert!(used <= spent && spent <= 250_000 && spent <= used + 100 * 250, "{used} used, {spent} spent");
    assert!(spent > 200_000, "only {spent} could be spent");
    assert_audited(gateways[0]).await;
}

#[tokio::test]
async fn a_hundred_sessions_on_one_key_never_spend_past_its_limit() {
    a_hundred_sessions_keep_to_their_keys_limit(&[&World::with(dear).await.gateway]).await;
}

#[tokio::test]
async fn nor_do_they_on_two_coordinators() {
    let cluster = Cluster::with(2, |config, _| dear(config)).await;
    a_hundred_sessions_keep_to_their_keys_limit(&Vec::from_iter(&cluster.coordinators)).await;
}

#[tokio::test]
async fn a_session_lasts_while_its_key_has_money_and_a_message_may_cost_more_than_a_slice() {
    let world = World::with(dear).await;
    let key = Key::new(&world.gateway, 0.1).await;
    let url = key.url(&world.gateway, &format!("model=data&target={}", echo(None).await));
    let mut socket = Socket::transparent(&url, &[]).await.unwrap();
    socket.use_up(1_200_000).await;
    assert_eq!(echo_until_closed(socket, 1600).await, (200_000, "insufficient_funds".into()));
    assert_eq!(key.spent(&world.gateway).await, 100_000);
    assert_eq!(Socket::transparent(&url, &[]).await.unwrap_err(), 402);
}

#[tokio::test]
async fn an_idle_session_ends_with_its_money_its_own_limits_or_its_key() {
    let settings =
        |config: Config| config.set("sessions.time_minute_price", 0.06).set("sessions.ping_interval", "2s");
    let (world, target) = (World::with(settings).await, echo(None).await);
    let gateway = &world.gateway;
    let cases = [
        (0.006, "model=time", "1", "insufficient_funds", 3000..=6000),
        (1.0, "model=time", "0.006", "insufficient_funds", 3000..=6000),
        (1.0, "model=time&minutes=0.05", "1", "time_limit_reached", 1000..=3000),
    ];
    join_all(cases.map(async |(limit, terms, max, reason, cost)| {
        let key = Key::new(gateway, limit).await;
        let url = key.url(gateway, &format!("{terms}&target={target}"));
        let mut socket = Socket::transparent(&url, &[("x-tollmesh-max-usd", max)]).await.unwrap();
        assert_eq!(socket.closed().await, (1008, reason.into()));
        let spent = key.spent(gateway).await;
        assert!(cost.contains(&spent), "{terms} on ${limit} cost {spent}");
    }))
    .await;

    let key = Key::new(gateway, 1.0).await;
    let url = key.url(gateway, &format!("model=data&target={target}"));
    let mut socket = Socket::transparent(&url, &[]).await.unwrap();
    let revoke = gateway.call(Method::DELETE, &format!("/balance/keys/{}", key.id));
    revoke.header("authorization", &key.owner).await;
    assert_eq!(socket.closed().await, (1008, "key_revoked".into()));
    assert_eq!((Socket::transparent(&url, &[]).await.unwrap_err(), key.spent(gateway).await), (401, 1000));
}

#[tokio::test]
async fn requests_on_a_key_get_replies_that_cost_many_slices() {
    let settings = |config| dear(config).set("limits.reply_size", "400KiB");
    let world = World::with(settings).await;
    let key = Key::new(&world.gateway, 0.3).await;
    let mut socket = Socket::connect(&key.url(&world.gateway, "model=data")).await.unwrap();
    assert_eq!(socket.start["limits"], json!({"timeSeconds": null, "dataMB": null}));
    let (mut bytes, url) = (0, world.upstream.url("/bytes/300000"));
    for method in ["GET", "POST"].repeat(5) {
        let request = json!({"url": url, "method": method}).to_string();
        bytes += request.len() as u64;
        socket.send(request).await;
    }
    for _ in 0..10 {
        let size = socket.next().await.len() as u64;
        assert!(size > 300_000, "a reply had {size} bytes");
        bytes += size;
    }
    socket.send(Message::Close(None)).await;
    assert!(socket.next().await.is_close());
    assert_eq!(key.spent(&world.gateway).await, bytes.div_ceil(16));

    let mut socket = Socket::connect(&key.url(&world.gateway, "model=data")).await.unwrap();
    while socket.fetch(&url).await["reason"] != "insufficient_funds" {}
    assert!(key.spent(&world.gateway).await <= 300_000);
}

#[tokio::test]
async fn a_url_takes_only_a_key_with_a_limit_and_no_key_reaches_a_log() {
    let mut world = World::with(|config| config.set("access_log", true)).await;
    let (key, query) = (Key::new(&world.gateway, 1.0).await, format!("target={}", echo(None).await));
    let (url, unlimited) = (key.url(&world.gateway, &query), key.owner.replace("Bearer ", ""));
    for (secret, status) in [(&*unlimited, 400), ("tm_1234", 401), ("", 401)] {
        assert_eq!(Socket::transparent(&url.replace(&key.secret, secret), &[]).await.unwrap_err(), status);
    }
    assert_eq!(key.spent(&world.gateway).await, 0);
    let bare = url.replace(&format!("key={}&", key.secret), "");
    for header in [("authorization", &*key.owner), ("x-tollmesh-key", &*key.secret)] {
        Socket::transparent(&bare, &[header]).await.unwrap().use_up(100).await;
    }
    Socket::transparent(&url, &[]).await.unwrap().use_up(100).await;
    let written = world.gateway.kill() + &world.gateway.journal_text();
    assert!(
        written.contains("/ws-connect")
            && !written.contains(&key.secret[3..])
            && !written.contains(&unlimited[3..])
    );
}

#[tokio::test]
async fn a_session_that_is_near_its_maximum_ends_with_its_key_too() {
    let world = World::with(|config| dear(config).set("sessions.ping_interval", "2s")).await;
    let (gateway, key) = (&world.gateway, Key::new(&world.gateway, 1.0).await);
    let url = key.url(gateway, &format!("model=data&target={}", echo(None).await));
    let mut socket = Socket::transparent(&url, &[("x-tollmesh-max-usd", "0.001")]).await.unwrap();
    socket.use_up(14_000).await;
    let revoke = gateway.call(Method::DELETE, &format!("/balance/keys/{}", key.id));
    revoke.header("authorization", &key.owner).await;
    assert_eq!(socket.closed().await, (1008, "key_revoked".into()));
}

#[tokio::test]
async fn a_redirects_body_and_a_reply_that_fails_are_charged_as_they_arrived() {
    let world = World::with(|config| dear(config).set("limits.reply_size", "400KiB")).await;
    world.upstream.answer("/moved", 302, &[("location", "/bytes/1")], vec![b'x'; 160_000]);
    let plain: Vec<u8> = (0..200_000).map(|_| rand::random()).chain(vec![0; 300_000]).collect();
    let mut packed = Vec::new();
    GzipEncoder::new(&plain[..]).read_to_end(&mut packed).await.unwrap();
    world.upstream.answer("/large", 200, &[("content-encoding", "gzip")], packed);
    for (path, bytes) in [("/moved", 160_000..161_000), ("/large", 330_000..411_000)] {
        let key = Key::new(&world.gateway, 1.0).await;
        let mut socket = Socket::connect(&key.url(&world.gateway, "model=data")).await.unwrap();
        socket.fetch(&world.upstream.url(path)).await;
        socket.send(Message::Close(None)).await;
        assert!(socket.next().await.is_close());
        let charged = key.spent(&world.gateway).await * 16;
        assert!(bytes.contains(&charged), "{path} was charged as {charged} bytes");
    }
}
