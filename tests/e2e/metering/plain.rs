//! The meters that do not read a body: `"bytes"` and `"header"`.

use std::io;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::HeaderMap;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use tollmesh_tests::*;

use super::*;

const COST: &str = "x-tollmesh-cost-usd";
const MEGABYTE: usize = 1 << 20;

#[tokio::test]
async fn the_bytes_of_the_request_and_the_reply_are_charged_up_to_the_ceiling() {
    for reuse in REUSE_MODES {
        let world = selling_with("bytes", |config| {
            config.set("targets.api.reuse", reuse).set("targets.api.price_per_mb", 0.002)
        })
        .await;
        let (balance, payer) = (Balance::buy(&world.gateway).await, Payer::random());
        world.upstream.answer("/v1/half", 200, &[], vec![b'x'; MEGABYTE / 2]);
        world.upstream.answer("/v1/large", 200, &[], vec![b'x'; 6 * MEGABYTE]);
        let upload =
            world.gateway.post("/t/api/half", vec![b'y'; 2 * MEGABYTE]).header("content-type", "image/png");
        assert_eq!(balance.paying(upload).await.assert_status(200).body.len(), MEGABYTE / 2);
        assert_eq!(balance.spent().await, 5000, "{reuse}");
        assert_eq!(balance.paying(world.gateway.post("/t/api/large", "")).await.body.len(), 6 * MEGABYTE);
        assert_eq!(balance.spent().await, 5000 + CEILING, "{reuse}");
        world.gateway.post("/t/api/half", "").buy_as(&payer).await.assert_status(200);
        assert_eq!(world.gateway.credit(&payer.address()).await, CEILING - 1000, "{reuse}");
    }
}

#[tokio::test]
async fn a_download_that_its_caller_ends_is_charged_what_had_come() {
    let world = selling("bytes", "none").await;
    let (balance, tap) = (Balance::buy(&world.gateway).await, world.upstream.tap("/v1/feed"));
    tap.write("x".repeat(MEGABYTE).leak());
    let (mut feed, mut size) = (balance.paying(world.gateway.post("/t/api/feed", "")).open().await, 0);
    while size < MEGABYTE {
        size += feed.piece().await.len();
    }
    drop(feed);
    assert_eq!(balance.spent_once_idle().await, 1000);
}

#[tokio::test]
async fn the_upstreams_stated_cost_is_charged_and_is_never_shown_as_ours() {
    for reuse in REUSE_MODES {
        let world = selling("header", reuse).await;
        let (balance, mut spent) = (Balance::buy(&world.gateway).await, 0);
        for (stated, cost) in [("0.003", 3000), ("0", 0), ("7", CEILING), ("-1", CEILING), ("", CEILING)] {
            let headers = Vec::from_iter((!stated.is_empty()).then_some((COST, stated)));
            world.upstream.answer("/v1/job", 200, &headers, "done");
            let reply = balance.paying(world.gateway.post("/t/api/job", format!("[{stated:?}]"))).await;
            assert_eq!(reply.assert_status(200).header(COST), None);
            spent += cost;
            assert_eq!(balance.spent().await, spent, "{reuse} {stated}");
        }
        world.upstream.answer("/v1/job", 200, &[(COST, "0.004")], "done");
        let payer = Payer::random();
        world.gateway.post("/t/api/job", "{}").buy_as(&payer).await.assert_status(200);
        assert_eq!(world.gateway.credit(&payer.address()).await, CEILING - 4000, "{reuse}");
    }
}

#[tokio::test]
async fn a_stream_can_state_its_cost_in_a_trailer() {
    for reuse in ["none", "payer"] {
        let upstream = Upstream::start_over(Transport::Http2).await;
        upstream.route("/v1/job", |_| {
            let mut trailers = HeaderMap::new();
            trailers.insert(COST, "0.002".parse().unwrap());
            let frames = [Frame::data(Bytes::from("done")), Frame::trailers(trailers)];
            http::Response::new(StreamBody::new(stream::iter(frames).map(Ok::<_, io::Error>)).boxed_unsync())
        });
        let config = metered(Config::sandbox(), &upstream.url("/v1"), "header")
            .set("targets.api.reuse", reuse)
            .set("upstream.ca_file", upstream.ca_file());
        let gateway = Daemon::run(Program::Node, config).await;
        let balance = Balance::buy(&gateway).await;
        assert_eq!(balance.paying(gateway.post("/t/api/job", "{}")).await.text(), "done");
        assert_eq!(balance.spent().await, 2000, "{reuse}");
    }
}
