//! A target's route that is asked to upgrade.

use futures_util::{SinkExt, StreamExt};
use http::header::SEC_WEBSOCKET_PROTOCOL;
use serde_json::{Map, Value, json};
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio_tungstenite::accept_hdr_async;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::handshake::server::{ErrorResponse, Request, Response};
use tokio_tungstenite::tungstenite::protocol::frame::Frame;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{Data, OpCode};
use tollmesh_tests::*;

use super::{Key, Socket, assert_audited};
use crate::wallet::tollmesh;

const SECRET: &str = "the-sellers-secret";

/// Starts a server that refuses `/private`. Elsewhere it tells of the handshake, in fragments, and then echoes.
async fn telling() -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let serve = async |tcp| {
        let mut told = Map::new();
        #[allow(clippy::result_large_err, reason = "it is the library's type")]
        let note = |request: &Request, mut response: Response| {
            told.insert("url".into(), request.uri().to_string().into());
            for (name, value) in request.headers() {
                told.insert(name.to_string(), value.to_str().unwrap().into());
            }
            if let Some(protocol) = request.headers().get(SEC_WEBSOCKET_PROTOCOL) {
                response.headers_mut().insert(SEC_WEBSOCKET_PROTOCOL, protocol.clone());
            }
            let refusal: ErrorResponse = http::Response::builder().status(403).body(None).unwrap();
            if request.uri().path() == "/private" { Err(refusal) } else { Ok(response) }
        };
        let mut socket = accept_hdr_async(tcp, note).await.ok()?;
        let (told, mut kind) = (Value::from(told).to_string(), Data::Text);
        for piece in told.as_bytes().chunks(5).chain([&[][..]]) {
            let frame = Frame::message(piece.to_vec(), OpCode::Data(kind), piece.is_empty());
            socket.send(Message::Frame(frame)).await.ok()?;
            kind = Data::Continue;
        }
        while let Ok(message) = socket.next().await? {
            if !message.is_close() {
                socket.send(message).await.ok()?;
            }
        }
        Some(())
    };
    tokio::spawn(async move {
        while let Ok((tcp, _)) = listener.accept().await {
            tokio::spawn(serve(tcp));
        }
    });
    url
}

async fn shop() -> World {
    let routes = json!([
        {"method": "GET", "path": "/feed", "price": 0.01},
        {"method": "GET", "path": "/private", "price": 0.01},
        {"method": "GET", "path": "/metered", "price": 0.01, "meter": "header", "reuse": "none"},
    ]);
    let url = telling().await;
    World::with(|config| {
        config
            .set("sessions.enabled", false)
            .set("sessions.data_megabyte_price", 0.001)
            .set("targets.api.base_url", url)
            .set("targets.api.credential", SECRET)
            .set("targets.api.forward_headers", ["*"])
            .set_tables("targets.api.routes", routes)
    })
    .await
}

fn url(gateway: &Client, path: &str) -> String {
    format!("{}/t/api{path}", gateway.url().replace("http", "ws"))
}

/// Moves a megabyte, and closes.
async fn use_a_megabyte(mut socket: Socket) {
    socket.use_up(1 << 20).await;
    socket.send(Message::Close(None)).await;
    assert!(socket.next().await.is_close());
}

#[tokio::test]
async fn a_key_pays_the_routes_price_and_the_sessions_rates_and_no_secret_crosses() {
    let world = shop().await;
    let (gateway, key) = (&world.gateway, Key::new(&world.gateway, 1.0).await);
    let headers = [
        ("x-tollmesh-model", "data"),
        ("origin", "https://app.example"),
        ("sec-websocket-extensions", "permessage-deflate"),
    ];
    let feed = url(gateway, &format!("/feed?a=%7e&key={}&key=theirs", key.secret));
    let mut socket = Socket::transparent(&feed, &headers).await.unwrap();
    let told = socket.json().await;
    assert_eq!([&told["url"], &told["origin"]], ["/feed?a=%7e&key=theirs", "https://app.example"]);
    assert!(told["authorization"].as_str().unwrap().ends_with(&"*".repeat(SECRET.len())), "{told}");
    assert!(told["x-tollmesh-payer"].is_string() && told["sec-websocket-extensions"].is_null(), "{told}");
    assert!(!told.to_string().contains("tm_"), "{told}");
    use_a_megabyte(socket).await;
    eventually("the rest is back", async || (11_000..11_005).contains(&key.spent(gateway).await)).await;

    let (before, bearer) = (key.spent(gateway).await, [("authorization", &*key.owner)]);
    for (path, status) in [("/private", 403), ("/metered", 400), ("/unlisted", 404)] {
        assert_eq!(Socket::transparent(&url(gateway, path), &bearer).await.unwrap_err(), status);
    }
    let unlimited = url(gateway, &format!("/feed?key={}", key.owner.replace("Bearer ", "")));
    assert_eq!(Socket::transparent(&unlimited, &[]).await.unwrap_err(), 400);
    assert_eq!(key.spent(gateway).await, before);
    assert_audited(gateway).await;
}

#[tokio::test]
async fn a_wallet_pays_for_the_terms_in_its_handshake_and_is_credited_the_rest() {
    let (world, payer) = (shop().await, Payer::random());
    let terms = [("x-tollmesh-model", "data"), ("x-tollmesh-megabytes", "5")];
    let open = async |path: &str, payer: &Payer| {
        let handshake = [
            ("connection", "upgrade"),
            ("upgrade", "websocket"),
            ("sec-websocket-version", "13"),
            ("sec-websocket-key", "dG9sbG1lc2ggdGVzdHMhIQ=="),
        ];
        let call = world.gateway.get(&format!("/t/api{path}"));
        let call = handshake.iter().chain(&terms).fold(call, |call, (name, value)| call.header(name, value));
        let payment = payer.sign(&call.await.challenge());
        let headers = [terms[0], terms[1], (payment.header_name(), &payment.encoded())];
        Socket::transparent(&url(&world.gateway, path), &headers).await
    };
    let mut socket = open("/feed", &payer).await.unwrap();
    assert_eq!(
        socket.json().await["x-tollmesh-payer"].as_str().unwrap().to_lowercase(),
        payer.address().to_lowercase()
    );
    use_a_megabyte(socket).await;
    eventually("the rest is back", async || {
        (3995..4000).contains(&world.gateway.credit(&payer.address()).await)
    })
    .await;

    let refused = Payer::random();
    assert_eq!(open("/private", &refused).await.unwrap_err(), 403);
    assert_eq!(world.gateway.credit(&refused.address()).await, 15_000);
}

#[tokio::test]
async fn a_route_that_ignores_the_upgrade_is_charged_and_a_key_in_a_plain_url_stays_here() {
    let upstream = Upstream::start().await;
    let config = Config::sandbox()
        .set("targets.api.base_url", upstream.url(""))
        .set("targets.api.method", "GET")
        .set("targets.api.path", "/*")
        .set("targets.api.price", 0.01)
        .set("targets.api.reuse", "none");
    let gateway = Daemon::run(Program::Node, config).await;
    let bearer = gateway.bearer("1").await;
    let refusal = Socket::transparent(&url(&gateway, "/search"), &[("authorization", &bearer)]).await;
    assert_eq!(refusal.unwrap_err(), 502);
    assert_eq!(gateway.get("/balance").header("authorization", &bearer).await.json()["balance_usd"], 0.99);

    let polling = gateway.get(&format!("/t/api/poll?a=1&key={}", bearer.trim_start_matches("Bearer ")));
    polling.header("authorization", &bearer).await.assert_status(200);
    assert_eq!(upstream.last().target, "/poll?a=1");
}

#[tokio::test]
async fn sell_sells_a_websocket_api_that_the_ws_command_can_use() {
    let (home, port, upstream) = (TempDir::new().unwrap(), Port::reserve(), telling().await);
    let words = ["sell", &upstream, "--price", "0.01", "--json", "--listen", &port.address().to_string()];
    let mut seller = Process::spawn(tollmesh(home.path(), &words).current_dir(home.path()));
    assert!(seller.first_line().await.is_some(), "{}", seller.stderr());
    let key = Key::new(&Client::new(&port.url()), 1.0).await;

    let words = ["ws", "/t/api/feed", "-H", "Authorization: Bearer mine", "--gateway", &port.url()];
    let ended = run(tollmesh(home.path(), &words).env("TOLLMESH_BALANCE_KEY", &key.secret)).await;
    assert_eq!([&ended.json()["url"], &ended.json()["authorization"]], ["/feed", "Bearer mine"]);
    run(&mut tollmesh(home.path(), &words)).await.assert_failed_with(&["needs a balance key"]);
}

#[tokio::test]
async fn a_credential_that_is_sent_as_a_subprotocol_does_not_come_back() {
    let base_url = telling().await;
    let world = World::with(|config| {
        config
            .set("targets.api.base_url", base_url)
            .set("targets.api.credential", SECRET)
            .set("targets.api.credential_header", "Sec-WebSocket-Protocol")
            .set_tables("targets.api.routes", json!([{"method": "GET", "path": "/feed", "price": 0.01}]))
    })
    .await;
    let key = Key::new(&world.gateway, 1.0).await;
    // This client refuses a 101 that names a subprotocol which it did not offer.
    let feed = url(&world.gateway, &format!("/feed?key={}", key.secret));
    let mut socket = Socket::transparent(&feed, &[]).await.unwrap();
    assert_eq!(socket.json().await["sec-websocket-protocol"], "*".repeat(SECRET.len()));
}
