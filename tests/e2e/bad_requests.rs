//! Invalid and forbidden requests are refused with their cause, and are never challenged or charged.

use serde_json::json;
use tollmesh_tests::*;

/// Sends `call` unpaid and paid, and expects the same refusal, which names `cause`.
async fn assert_refused(call: Call, payment: &Payment, status: u16, code: &str, cause: &str) {
    for reply in [call.send().await, call.paying(payment).await] {
        assert_eq!(reply.status, status, "for a bad {cause}: {reply:?}");
        assert!(reply.assert_error(status, code).contains(cause), "{reply:?} does not name {cause}");
        assert_eq!(reply.header("payment-required"), None);
    }
}

#[tokio::test]
async fn a_bad_field_is_named_and_the_payment_stays_usable() {
    let world = World::start().await;
    let payment = world.gateway.payment().await;
    let urls =
        [json!(5), json!(null), json!(""), json!("no scheme"), json!("/a"), json!("http://"), json!(["a"])];
    let mut cases = urls.map(|url| (world.gateway.proxy(json!({"target_url": url})), "target_url")).to_vec();
    cases.push((world.gateway.proxy(json!({"method": "GET"})), "target_url"));
    for (fields, cause) in [
        (json!({"method": 5}), "method"),
        (json!({"mehtod": "POST"}), "mehtod"),
        (json!({"method": "GE T"}), "method"),
        (json!({"method": "POST."}), "method"),
        (json!({"method": "CONNECT"}), "method"),
        (json!({"headers": "accept: a/b"}), "headers"),
        (json!({"headers": ["accept"]}), "headers"),
        (json!({"headers": {"bad name": "x"}}), "bad name"),
        (json!({"headers": {"x-a": "one\r\nx-b: two"}}), "x-a"),
        (json!({"headers": {"x-a": {"nested": 1}}}), "x-a"),
        (json!({"headers": {"x-cache-ttl": "soon"}}), "x-cache-ttl"),
        (json!({"body": "%%%", "body_encoding": "base64"}), "body"),
        (json!({"body": {}, "body_encoding": "base64"}), "body"),
        (json!({"body": "a", "body_encoding": "rot13"}), "body_encoding"),
    ] {
        cases.push((world.request("/a", fields), cause));
    }
    for ttl in ["-1", "86401", "soon", "NaN", "1e400"] {
        cases.push((world.fetch("/a").header("x-cache-ttl", ttl), "x-cache-ttl"));
    }
    for (call, cause) in cases {
        assert_refused(call, &payment, 400, "invalid_request", cause).await;
    }
    assert_eq!((world.upstream.calls(), world.facilitator.verifications()), (0, 0));
    world.fetch("/a").paying(&payment).await.assert_status(200);
}

#[tokio::test]
async fn a_body_that_is_not_one_json_object_is_refused() {
    let world = World::start().await;
    let (payment, url) = (world.gateway.payment().await, world.upstream.url("/a"));
    let whole = json!({"target_url": url}).to_string();
    let texts = [
        "{",
        "null",
        "[]",
        "5",
        "target_url=a",
        &whole[..whole.len() - 1],
        &whole.repeat(2),
        &format!("[\"{url}\"]"),
    ];
    for body in
        texts.map(|text| text.as_bytes().to_vec()).into_iter().chain([b"{\"target_url\":\"\xff\"}".to_vec()])
    {
        assert_refused(world.gateway.post("/proxy", body), &payment, 400, "invalid_request", "").await;
    }
    world.assert_calls_and_charges(0, 0);
}

#[tokio::test]
async fn only_http_and_https_are_proxied() {
    let world = World::start().await;
    let payment = world.gateway.payment().await;
    for scheme in ["ftp", "gopher", "ws", "file"] {
        let url = match scheme {
            "file" => format!("file://{}", world.gateway.config_file().display()),
            _ => world.upstream.url("/a").replace("http", scheme),
        };
        assert_refused(world.gateway.fetch(&url), &payment, 403, "forbidden_target", "").await;
    }
    world.assert_calls_and_charges(0, 0);
}

#[tokio::test]
async fn by_default_loopback_is_forbidden_in_every_spelling() {
    let world = World::with(|config| config.unset("upstream.allow_loopback")).await;
    let payment = world.gateway.payment().await;
    for host in [
        "127.0.0.1",
        "127.1",
        "2130706433",
        "0x7f.0.0.1",
        "0177.0.0.1",
        "[::ffff:127.0.0.1]",
        "user@127.0.0.1",
    ] {
        let call = world.gateway.fetch(&world.upstream.url("/a").replace("127.0.0.1", host));
        assert_refused(call, &payment, 403, "forbidden_target", "").await;
    }
    assert_eq!(world.upstream.open_connections(), 0);
    world.assert_calls_and_charges(0, 0);
}

#[tokio::test]
async fn a_name_that_is_forbidden_or_does_not_exist_is_found_out_before_settlement() {
    let names = NameServer::start().await;
    let world = World::with(|config| {
        config.unset("upstream.allow_loopback").set("upstream.name_servers", names.addresses())
    })
    .await;
    let payment = world.gateway.payment().await;
    let fetch =
        |name| world.gateway.fetch(&world.upstream.url("/a").replace("127.0.0.1", name)).paying(&payment);
    fetch(NameServer::NAME).await.assert_error(403, "forbidden_target");
    fetch("missing.test").await.assert_error(502, "upstream_unreachable");
    assert_eq!((world.upstream.calls(), world.facilitator.settle_calls()), (0, 0));
}
