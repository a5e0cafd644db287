//! Which requests are the same: what is forwarded is keyed, and nothing else is but scopes and node choices.

use serde_json::{Value, json};
use tollmesh_tests::*;

/// Buys the first, after which all others must be free and get its bytes.
async fn assert_same(calls: &[Call]) {
    let first = calls[0].buy().await;
    for (place, call) in calls.iter().enumerate() {
        let reply = call.send().await;
        assert_eq!((reply.status, &reply.body), (200, &first.body), "call {place} is another request");
    }
}

/// Each must be challenged although all before it were bought, and must reach the upstream.
async fn assert_distinct(world: &World, calls: &[Call]) {
    let payer = Payer::random();
    for (place, call) in calls.iter().enumerate() {
        call.buy_as(&payer).await.assert_status(200);
        assert_eq!(world.upstream.calls(), place + 1, "call {place} is taken for an earlier one");
    }
    world.assert_calls_and_charges(calls.len(), calls.len());
}

fn with_headers(world: &World, headers: Value) -> Call {
    world.request("/a", json!({"headers": headers}))
}

fn with_raw_body(world: &World, body: &str) -> Call {
    let url = world.upstream.url("/a");
    world.gateway.post("/proxy", format!(r#"{{"target_url":"{url}","method":"POST","body":{body}}}"#))
}

#[tokio::test]
async fn spellings_of_one_url_and_method_are_one_request() {
    let world = World::start().await;
    assert_same(&[
        world.fetch("/a?y=2&x=1"),
        world.fetch("/a?x=1&y=2"),
        world.fetch("/a?x=1&y=2#fragment"),
        world.gateway.fetch(&world.upstream.url("/a?x=1&y=2").replace("http:", "HTTP:")),
        world.request("/a?x=1&y=2", json!({"method": "get", "headers": {}})),
    ])
    .await;
    assert_eq!(world.upstream.last().target, "/a?y=2&x=1", "the upstream gets the query as written");
}

#[tokio::test]
async fn the_order_of_a_repeated_parameter_and_the_paths_spelling_matter() {
    let world = World::start().await;
    let targets = ["/a?a=1&a=2", "/a?a=2&a=1", "/a?a=1%26a=2", "/a", "/A", "/a/", "//a", "/a?a", "/a?a=1"];
    assert_distinct(&world, &targets.map(|target| world.fetch(target))).await;
    let seen: Vec<_> = world.upstream.log().into_iter().map(|seen| seen.target).collect();
    assert_eq!(seen, targets);
}

#[tokio::test]
async fn each_method_is_its_own_request() {
    let world = World::start().await;
    let methods = ["GET", "HEAD", "OPTIONS", "POST", "PUT", "PATCH", "DELETE"];
    assert_distinct(&world, &methods.map(|method| world.request("/a", json!({"method": method})))).await;
    let seen: Vec<_> = world.upstream.log().iter().map(|seen| seen.method.to_string()).collect();
    assert_eq!(seen, methods);
}

#[tokio::test]
async fn header_case_tracing_and_what_is_never_forwarded_do_not_separate_requests() {
    let world = World::start().await;
    assert_same(&[
        with_headers(&world, json!({"Accept": "a/b", "x-request-id": "1"})),
        with_headers(&world, json!({"accept": "a/b"})),
        with_headers(&world, json!({"ACCEPT": "a/b", "traceparent": "00-1", "tracestate": "k=v"})),
        with_headers(&world, json!({"accept": "a/b", "x-direct": "1", "connection": "close"})),
        with_headers(&world, json!({"accept": "a/b", "x-cache-ttl": "200"})),
        with_headers(&world, json!({"accept": "a/b"})).header("user-agent", "another caller"),
    ])
    .await;
    assert_eq!(world.upstream.last().header("x-request-id"), Some("1"));
}

#[tokio::test]
async fn forwarded_headers_scopes_and_node_choices_separate_requests() {
    let world = World::start().await;
    let calls = [
        world.fetch("/a"),
        with_headers(&world, json!({"x-a": "bc"})),
        with_headers(&world, json!({"x-ab": "c"})),
        with_headers(&world, json!({"cookie": "id=1"})),
        with_headers(&world, json!({"cookie": "id=2"})),
        with_headers(&world, json!({"x-api-key": "one"})),
        world.fetch("/a").header("x-api-key", "one"),
        world.fetch("/a").header("x-api-key", "two"),
        world.fetch("/a").header("x-node-region", "eu-west"),
        world.fetch("/a").header("x-node-exclude", "a.tollmesh.test"),
    ];
    assert_distinct(&world, &calls).await;
    let log = world.upstream.log();
    let keys: Vec<_> = log.iter().filter_map(|seen| seen.header("x-api-key")).collect();
    assert_eq!(keys, ["one"], "only the key inside the body is forwarded");
}

#[tokio::test]
async fn json_bodies_are_compared_without_key_order_or_spacing() {
    let world = World::start().await;
    let bodies =
        [r#"{"a":1,"b":{"c":[1,2],"d":null}}"#, "{ \"b\": {\"d\": null, \"c\": [1, 2]},\r\n \"a\": 1 }"];
    assert_same(&bodies.map(|body| with_raw_body(&world, body).header("x-api-key", "team"))).await;
}

#[tokio::test]
async fn bodies_that_differ_in_a_digit_or_an_order_are_different_requests() {
    let world = World::start().await;
    let bodies =
        ["9007199254740993", "9007199254740992", "1.10", "1.1", "[1,2]", "[2,1]", r#""a b""#, r#""a  b""#];
    assert_distinct(&world, &bodies.map(|body| with_raw_body(&world, body))).await;
}

#[tokio::test]
async fn callers_with_different_credentials_never_see_each_others_body_or_cookie() {
    let world = World::start().await;
    let me = |who: &str| world.request("/me", json!({"headers": {"authorization": who}})).verbose();
    let bought = [me("Bearer ann").buy().await, me("Bearer bob").buy().await];
    let stored = [me("Bearer ann").await, me("Bearer bob").await];
    for replies in [bought, stored] {
        for (reply, (who, session)) in replies.iter().zip([("Bearer ann", 1), ("Bearer bob", 2)]) {
            assert_eq!(reply.data()["authorization"], who);
            let session = format!("session={session}; Expires=Wed, 21 Oct 2099 07:28:00 GMT");
            assert_eq!(reply.json()["headers"]["set-cookie"], json!([session, "theme=dark"]));
        }
    }
    world.fetch("/me").await.assert_status(402);
    world.assert_calls_and_charges(2, 2);
}

#[tokio::test]
async fn cookies_go_only_to_a_caller_with_an_identity() {
    let payer = Payer::random();
    let world = World::start().await;
    let anonymous = world.fetch("/me").verbose();
    for reply in [anonymous.buy_as(&payer).await, anonymous.buy_as(&payer).await] {
        assert_eq!(reply.json()["headers"]["content-type"], "application/json");
        assert!(!reply.text().contains("session=") && reply.header("set-cookie").is_none(), "{reply:?}");
    }
    let scoped = anonymous.header("x-api-key", "team").buy().await;
    assert_eq!(scoped.json()["headers"]["set-cookie"][1], "theme=dark");
}
