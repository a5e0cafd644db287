//! What an upstream gets of a request, over each transport.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::Version;
use serde_json::json;
use tollmesh_tests::*;

#[tokio::test]
async fn reads_and_writes_work_over_http1_tls_and_http2() {
    let transports = [
        (Transport::Plain, Version::HTTP_11),
        (Transport::Tls, Version::HTTP_11),
        (Transport::Http2, Version::HTTP_2),
    ];
    for (transport, version) in transports {
        let world = World::over(transport, |config| config).await;
        assert_eq!(world.fetch("/a?b=c").buy().await.data()["target"], "/a?b=c");
        // More than HTTP/2's first window, in both directions.
        let large = "x".repeat(300_000);
        assert_eq!(world.submit("/echo", json!(large)).buy().await.data(), large);
        assert!(world.upstream.log().iter().all(|seen| seen.version == version), "{transport:?}");
        world.assert_calls_and_charges(2, 2);
    }
}

#[tokio::test]
async fn a_certificate_from_an_unknown_authority_or_for_another_name_gets_no_request() {
    let names = NameServer::start().await;
    let world =
        World::over(Transport::Tls, |config| config.set("upstream.name_servers", names.addresses())).await;
    let stranger = Upstream::start_over(Transport::Tls).await;
    for url in [stranger.url("/a"), world.upstream.url("/a").replace("127.0.0.1", NameServer::NAME)] {
        world.gateway.submit(&url, json!(1)).buy().await.assert_error(502, "upstream_unreachable");
    }
    assert_eq!((stranger.calls(), world.upstream.calls()), (0, 0));
}

#[tokio::test]
async fn a_name_is_resolved_sent_as_the_host_and_keyed_without_its_case() {
    let names = NameServer::start().await;
    let world = World::with(|config| config.set("upstream.name_servers", names.addresses())).await;
    let url = world.upstream.url("/").replace("127.0.0.1", NameServer::NAME);
    let first = world.gateway.fetch(&url).buy().await;
    assert_eq!(format!("http://{}/", world.upstream.last().header("host").unwrap()), url);
    assert_eq!(world.gateway.fetch(&url.to_uppercase()).await.assert_status(200).body, first.body);
}

#[tokio::test]
async fn a_body_goes_as_text_json_or_bytes_with_any_method() {
    let world = World::start().await;
    let bytes: Vec<u8> = (0..=255).collect();
    let cases = [
        (json!({"method": "POST", "body": "a=1&b=é \"q\""}), "a=1&b=é \"q\"".as_bytes()),
        (json!({"method": "PUT", "body": {"a": [true, null]}}), br#"{"a":[true,null]}"#),
        (json!({"method": "GET", "body": [1]}), b"[1]"),
        (json!({"method": "DELETE", "body": false}), b"false"),
        (
            json!({"method": "PATCH", "body": BASE64_STANDARD.encode(&bytes), "body_encoding": "base64"}),
            &bytes,
        ),
        (json!({"method": "POST"}), b""),
    ];
    for (fields, body) in cases {
        world.request("/a", fields.clone()).buy().await.assert_status(200);
        assert_eq!(world.upstream.last().body, body, "{fields}");
    }
}

#[tokio::test]
async fn a_json_body_is_labelled_as_json_unless_the_caller_labels_it() {
    let world = World::start().await;
    world.submit("/a", json!({})).buy().await.assert_status(200);
    assert_eq!(world.upstream.last().header("content-type"), Some("application/json"));

    let fields = json!({"method": "POST", "body": {}, "headers": {"Content-Type": "application/ld+json"}});
    world.request("/a", fields).buy().await.assert_status(200);
    let labels: Vec<_> = world.upstream.last().headers.get_all("content-type").iter().cloned().collect();
    assert_eq!(labels, ["application/ld+json"]);
}

#[tokio::test]
async fn control_payment_and_hop_by_hop_headers_never_reach_the_upstream() {
    let world = World::start().await;
    let withheld = json!({
        "x-verbose": "true", "x-cache-ttl": "5", "x-node-region": "eu", "x-node-exclude": "a.tollmesh.test",
        "x-idempotency-key": "k", "x-direct": "true", "access-control-expose-headers": "*",
        "payment-signature": "e30=", "x-payment": "e30=", "keep-alive": "timeout=5", "upgrade": "websocket",
        "transfer-encoding": "chunked", "proxy-authorization": "Basic eDp5",
    });
    let mut headers = withheld.clone();
    headers["X-Custom"] = json!("kept");
    let call = world.request("/a", json!({"method": "POST", "body": "abc", "headers": headers}));
    call.header("cookie", "for=the-gateway").header("x-api-key", "scope").buy().await.assert_status(200);

    let seen = world.upstream.last();
    assert_eq!((seen.header("x-custom"), &seen.body[..]), (Some("kept"), &b"abc"[..]));
    for name in withheld.as_object().unwrap().keys().map(String::as_str).chain(["cookie", "x-api-key"]) {
        assert_eq!(seen.header(name), None, "{name}");
    }
}

#[tokio::test]
async fn a_callers_content_length_cannot_cut_or_stretch_the_body() {
    let world = World::start().await;
    for length in ["1", "100"] {
        let fields = json!({"method": "POST", "body": "abcdef", "headers": {"content-length": length}});
        assert_eq!(world.request(&format!("/echo?{length}"), fields).buy().await.data(), "abcdef");
    }
}

#[tokio::test]
async fn the_request_is_read_as_json_whatever_its_label_and_however_an_editor_saved_it() {
    let world = World::start().await;
    let first = world.fetch("/a").buy().await;
    let saved = format!("\u{feff}{{\r\n  \"target_url\": \"{}\"\r\n}}\r\n", world.upstream.url("/a"));
    for label in ["application/x-www-form-urlencoded", "text/plain", "APPLICATION/JSON; charset=utf-8"] {
        let reply = world.gateway.post("/proxy", saved.clone()).header("content-type", label).await;
        assert_eq!(reply.assert_status(200).body, first.body);
    }
}
