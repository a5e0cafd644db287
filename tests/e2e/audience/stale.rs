//! A write ends the stored reads of its URL, and supersedes the stored writes to it.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use parking_lot::Mutex;

use super::*;

/// Has `path` hold one document, which any write replaces with its body. A body of `fail` is refused.
fn hold_document(upstream: &Upstream, path: &str) -> Arc<Mutex<String>> {
    let document = Arc::new(Mutex::new("first".to_owned()));
    let held = document.clone();
    upstream.route(path, move |seen| {
        let is_refused = seen.body == "fail";
        if seen.method != Method::GET && !is_refused {
            *held.lock() = String::from_utf8_lossy(&seen.body).into_owned();
        }
        let body = json!({"holds": *held.lock()}).to_string();
        response(if is_refused { 500 } else { 200 }, &[("content-type", "application/json")], body)
    });
    document
}

#[tokio::test]
async fn a_read_after_a_write_gets_the_new_value() {
    for network in Network::node_and_cluster().await {
        let balance = network.balance().await;
        for way in WAYS {
            let path = format!("/item-{way:?}");
            hold_document(network.upstream(way), &path);
            let send =
                |method, body| network.call(way, method, &path, body).header("authorization", &balance);
            let keyed_read = || send("GET", "").header("idempotency-key", "k");
            assert_eq!(data(way, &keyed_read().await)["holds"], "first");
            let mut holds = "first";
            for method in ["PUT", "POST", "PATCH", "DELETE"] {
                for _each_gateway in 0..2 {
                    assert_eq!(data(way, &send("GET", "").await)["holds"], holds);
                }
                send(method, method).await.assert_status(200);
                holds = method;
                // Another coordinator learns of it a moment later, and an unpaid call is then challenged.
                for _each_gateway in 0..2 {
                    let read = network.call(way, "GET", &path, "");
                    if network.gateways.len() > 1 {
                        eventually("the old reply is gone", async || read.send().await.status == 402).await;
                    }
                    read.await.assert_status(402);
                }
            }
            assert_eq!(data(way, &keyed_read().await)["holds"], "first");

            // A write that fails, or one to another URL, ends nothing.
            send("GET", "").await.assert_status(200);
            assert_eq!(answer(way, &send("PUT", "fail").await).0, 500);
            network.call(way, "PUT", &format!("{path}?other"), "other").buy().await.assert_status(200);
            assert_eq!(data(way, &network.call(way, "GET", &path, "").await)["holds"], "DELETE");
        }
    }
}

#[tokio::test]
async fn a_read_that_was_in_flight_during_a_write_serves_nobody_who_comes_after_it() {
    let network = Network::node().await;
    for way in WAYS {
        let (path, upstream) = (format!("/item-{way:?}"), network.upstream(way));
        let tap = upstream.tap(&path);
        let early =
            network.call(way, "GET", &path, "").paying(&network.payment(&Payer::random()).await).spawn();
        eventually("the upstream has begun its answer", async || tap.is_open()).await;
        hold_document(upstream, &path);
        network.call(way, "PUT", &path, "new").buy().await.assert_status(200);
        tap.write(r#"{"holds":"first"}"#);
        drop(tap);
        assert_eq!(data(way, &early.await.unwrap().unwrap())["holds"], "first");
        assert_eq!(data(way, &network.call(way, "GET", &path, "").buy().await)["holds"], "new");
    }
}

#[tokio::test]
async fn a_repeat_of_a_superseded_write_is_refused_unsent_and_uncharged() {
    for network in Network::node_and_cluster().await {
        for (way, method) in WAYS.into_iter().zip(["PUT", "PATCH", "DELETE"]) {
            let (path, payer) = (format!("/item-{way:?}"), Payer::random());
            let document = hold_document(network.upstream(way), &path);
            let send =
                async |body| network.call(way, method, &path, body).paying(&network.payment(&payer).await);
            let first = send("A").await;
            let reply = first.send().await;
            assert_eq!(answer(way, &send("fail").await.await).0, 500);
            assert_eq!(send("A").await.await.assert_status(200).body, reply.body);
            send("B").await.await.assert_status(200);
            let charges = network.charges_of(&payer);

            for _each_gateway in 0..2 {
                assert!(send("A").await.await.assert_error(409, "superseded").contains("idempotency key"));
            }
            // The payment that paid for it can only be a retry.
            assert_eq!(first.await.assert_status(200).body, reply.body);
            assert_eq!((document.lock().clone(), network.charges_of(&payer)), ("B".into(), charges));

            send("A").await.header("idempotency-key", "again").await.assert_status(200);
            assert_eq!(*document.lock(), "A");
        }
    }
}

#[tokio::test]
async fn what_a_write_outdated_stays_so_through_a_crash_and_a_minute_later_the_repeat_is_a_new_write() {
    let mut network = Network::node().await;
    let (document, balance) = (hold_document(&network.open, "/item"), network.balance().await);
    let send = |network: &Network, method, body| {
        network.call(Way::Proxy, method, "/item", body).header("authorization", &balance)
    };
    send(&network, "PUT", "A").await.assert_status(200);
    assert_eq!(send(&network, "GET", "").await.data()["holds"], "A");
    // This leaves the read in the cache on disk.
    network.gateways[0].stop().await;
    network.gateways[0].start().await;
    send(&network, "PUT", "B").ttl(0).await.assert_status(200);
    network.gateways[0].crash_and_restart().await;

    assert_eq!(send(&network, "GET", "").await.data()["holds"], "B");
    send(&network, "PUT", "A").await.assert_error(409, "superseded");
    tokio::time::sleep(Duration::from_secs(60)).await;
    for _replica in 0..2 {
        send(&network, "PUT", "A").await.assert_status(200);
    }
    assert_eq!((document.lock().clone(), network.open.calls()), ("A".into(), 5));
}

#[tokio::test]
async fn one_payers_identical_posts_stay_one_request_whatever_comes_between() {
    let network = Network::node().await;
    let balance = network.balance().await;
    let post = |body| network.call(Way::Proxy, "POST", "/orders", body).header("authorization", &balance);
    let first = post("A").await;
    post("B").await.assert_status(200);
    assert_eq!((post("A").await.data(), network.open.calls()), (first.data(), 2));
}

#[tokio::test]
async fn a_write_inside_a_session_ends_stored_reads_and_supersedes_stored_writes() {
    for network in Network::node_and_cluster().await {
        hold_document(&network.open, "/item");
        let balance = network.balance().await;
        let send =
            |method, body| network.call(Way::Proxy, method, "/item", body).header("authorization", &balance);
        send("PUT", "A").await.assert_status(200);
        assert_eq!(send("GET", "").await.data()["holds"], "A");

        let bought = network.gateway().get("/ws").buy().await.assert_status(200).json();
        let url = bought["connect_url"].as_str().unwrap();
        let tcp = tokio::net::TcpStream::connect(url.split('/').nth(2).unwrap()).await.unwrap();
        let (mut session, _) = tokio_tungstenite::client_async(url, tcp).await.unwrap();
        let write = json!({"url": network.open.url("/item"), "method": "PUT", "body": "B"});
        session.send(write.to_string().into()).await.unwrap();
        // The greeting, and then the reply.
        assert_eq!(session.take(2).count().await, 2);

        eventually("the read is new", async || send("GET", "").await.data()["holds"] == "B").await;
        send("PUT", "A").await.assert_error(409, "superseded");
    }
}

#[tokio::test]
async fn a_free_routes_write_ends_the_paid_reads_of_its_url() {
    let route = |method, price| json!({"method": method, "path": "/item", "price": price});
    let routes = [route("GET", 0.001), route("PUT", 0.0)];
    let network = Network::start(false, |config| config.set_tables("targets.shop.routes", &routes)).await;
    hold_document(&network.sold, "/item");
    let read = network.call(Way::Target, "GET", "/item", "");
    assert_eq!(read.buy().await.json()["holds"], "first");
    network.call(Way::Target, "PUT", "/item", "new").await.assert_status(200);
    assert_eq!(read.buy().await.json()["holds"], "new");
}

#[tokio::test]
async fn a_target_is_sent_a_writes_preconditions_and_no_reads() {
    let network = Network::node().await;
    network.sold.route("/item", |seen| {
        let is_current = seen.header("if-match").is_none_or(|tag| tag == r#""2""#);
        response(if is_current { 200 } else { 412 }, &[("etag", r#""2""#)], "{}")
    });
    let (put, payer) = (network.call(Way::Target, "PUT", "/item", "new"), Payer::random());
    put.header("if-match", r#""1""#).paying(&network.payment(&payer).await).await.assert_status(412);
    put.header("if-match", r#""2""#).paying(&network.payment(&payer).await).await.assert_status(200);

    for (name, value) in [("if-none-match", "*"), ("if-unmodified-since", "Wed, 21 Oct 2015 07:28:00 GMT")] {
        let by_url =
            json!({"target_url": network.sold.url("/item"), "method": "PUT", "headers": {name: value}});
        for call in [put.header(name, value), network.gateway().proxy(by_url)] {
            call.buy().await.assert_status(200);
            assert_eq!(network.sold.last().header(name), Some(value));
        }
    }
    // A 304 would be stored for callers who have no copy.
    network
        .call(Way::Target, "GET", "/item", "")
        .header("if-none-match", r#""2""#)
        .buy()
        .await
        .assert_status(200);
    assert_eq!(network.sold.last().header("if-none-match"), None);
}
