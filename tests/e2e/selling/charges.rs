//! Who pays when a stream ends early, or when the seller fails.

use std::io;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tollmesh_tests::*;

use super::{CENT, api, buy_key, selling, spent};
use crate::wallet::tollmesh;

async fn selling_all(reuse: &str, change: impl FnOnce(Config) -> Config) -> World {
    let (upstream, facilitator) = (Upstream::start().await, Facilitator::start().await);
    let config =
        selling(Config::with_facilitator(&facilitator), &upstream.url("")).set("targets.api.reuse", reuse);
    World { gateway: Daemon::run(Program::Node, change(config)).await, upstream, facilitator }
}

#[tokio::test]
async fn a_feed_that_our_own_limit_ends_is_charged() {
    for (reuse, limit, value) in [
        ("payer", "targets.api.timeout", "1s"),
        ("none", "targets.api.timeout", "1s"),
        ("payer", "limits.reply_size", "40B"),
    ] {
        let world =
            selling_all(reuse, |config| config.set("targets.api.price", 0.25).set(limit, value)).await;
        let payer = Payer::random();
        let call = world.gateway.get("/t/api/endless").signed_by(&payer).await;
        let (bytes, is_whole) = call.open().await.rest().await;
        assert!(bytes.starts_with("more\n") && !is_whole, "{reuse} {limit}");
        call.send().await.assert_error(502, "reply_cut_short");
        assert_eq!(world.gateway.credit(&payer.address()).await, 0);
        world.assert_calls_and_charges(1, 1);
    }
}

#[tokio::test]
async fn a_caller_that_hangs_up_ends_the_upstreams_stream_and_is_charged() {
    let world = selling_all("none", |config| config).await;
    let key = buy_key(&world.gateway).await;
    let mut feed = world.gateway.get("/t/api/endless").header("x-api-key", &key).open().await;
    assert!(feed.piece().await.starts_with("more\n"));
    drop(feed);
    eventually("the upstream is hung up on", async || world.upstream.open_connections() == 0).await;
    eventually("the run ends", async || world.gateway.stats().await["pending_requests"] == 0).await;
    assert_eq!(spent(&world.gateway, &key).await, CENT);
}

#[tokio::test]
async fn a_stream_that_its_upstream_breaks_or_that_never_begins_is_credited() {
    let world = selling_all("none", |config| config.set("targets.api.timeout", "1s")).await;
    world.upstream.route("/silent", |_| {
        let nothing = stream::pending::<io::Result<Frame<Bytes>>>().boxed();
        http::Response::new(StreamBody::new(nothing).boxed_unsync())
    });
    for path in ["/t/api/half", "/t/api/silent"] {
        let payer = Payer::random();
        assert!(!world.gateway.get(path).signed_by(&payer).await.open().await.rest().await.1);
        assert_eq!(world.gateway.credit(&payer.address()).await, CENT, "{path}");
    }
}

#[tokio::test]
async fn the_upstreams_own_402_is_a_502_and_is_credited() {
    for reuse in ["none", "payer"] {
        let (world, payer) = (api(|config| config.set("targets.api.reuse", reuse)).await, Payer::random());
        world.upstream.answer("/v1/run", 402, &[], "your account is empty");
        world.gateway.post("/t/api/run", "{}").buy_as(&payer).await.assert_error(502, "upstream_failed");
        assert_eq!(world.gateway.credit(&payer.address()).await, CENT);
    }
}

#[tokio::test]
async fn fetch_exits_with_6_when_a_target_is_down_and_says_that_the_money_comes_back() {
    for reuse in ["none", "payer"] {
        let (home, upstream) = (TempDir::new().unwrap(), Upstream::closed());
        let config = selling(Config::sandbox(), &upstream.url("/v1")).set("targets.api.reuse", reuse);
        let gateway = Daemon::run(Program::Node, config).await;
        let key = buy_key(&gateway).await;
        let mut fetch = tollmesh(home.path(), &["fetch", "--gateway", gateway.url(), "/t/api/items"]);
        let ended = run(fetch.env("TOLLMESH_BALANCE_KEY", &key)).await;
        assert_eq!((ended.status.code(), &*ended.stdout), (Some(6), ""), "{}", ended.stderr);
        let address = upstream.url("").replace("http://", "");
        assert!(ended.stderr.contains("comes back") && !ended.stderr.contains(&address), "{}", ended.stderr);
        assert!(gateway.log().contains(&address));
        // A run that others could take up keeps its money until its window ends.
        assert_eq!(spent(&gateway, &key).await, if reuse == "none" { 0 } else { CENT });
    }
}

#[tokio::test]
async fn a_stream_may_outlast_the_payment_window() {
    let world = selling_all("none", |config| config.set("limits.payment_window", "1s")).await;
    let (payer, tap) = (Payer::random(), world.upstream.tap("/feed"));
    tap.write("one");
    let feed = world.gateway.get("/t/api/feed").signed_by(&payer).await.open().await;
    outlast(3).await;
    tap.write("two");
    drop(tap);
    assert_eq!(feed.rest().await, ("onetwo".into(), true));
    assert_eq!(world.gateway.credit(&payer.address()).await, 0);
}

#[tokio::test]
async fn a_caller_that_ends_its_stream_by_breaking_its_upload_is_charged() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let gateway = Daemon::run(Program::Node, selling(Config::sandbox(), &url)).await;
    let key = buy_key(&gateway).await;
    let mut caller = TcpStream::connect(gateway.port().address()).await.unwrap();
    let head =
        format!("GET /t/api/feed HTTP/1.1\r\nhost: {}\r\nx-api-key: {key}\r\n", gateway.port().address());
    caller.write_all((head + "transfer-encoding: chunked\r\n\r\n1\r\na\r\n").as_bytes()).await.unwrap();

    let (mut upstream, _) = listener.accept().await.unwrap();
    upstream.read_u8().await.unwrap();
    upstream.write_all(b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n1\r\n#\r\n").await.unwrap();
    while caller.read_u8().await.unwrap() != b'#' {}
    caller.write_all(b"no chunk\r\n").await.unwrap();
    eventually("the run ends", async || gateway.stats().await["pending_requests"] == 0).await;
    assert_eq!(spent(&gateway, &key).await, CENT);
}
