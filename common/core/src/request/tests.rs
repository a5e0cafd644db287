use std::time::Duration;

use http::HeaderMap;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde_json::{Value, json};

use super::*;
use crate::bad_request::RequestError;
use crate::guard::Guard;
use crate::outbound::Trust;

type Http<'a> = &'a [(&'static str, &'static str)];

fn read(http: Http, body: &[u8]) -> Result<ProxyRequest, RequestError> {
    let http: HeaderMap =
        http.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
    ProxyRequest::parse(&http, body, 128, Guard::default(), &Default::default())
}

fn try_request(http: Http, mut body: Value) -> Result<ProxyRequest, RequestError> {
    body.as_object_mut().unwrap().entry("target_url").or_insert(json!("https://example.com/a?x=1&y=2"));
    read(http, body.to_string().as_bytes())
}

fn request(http: Http, body: Value) -> ProxyRequest {
    try_request(http, body).unwrap()
}

fn key(http: Http, body: Value) -> RequestKey {
    request(http, body).options.key
}

#[test]
fn what_changes_nothing_upstream_changes_no_key() {
    for same in [
        json!({"target_url": "HTTPS://EXAMPLE.com:443/a?y=2&x=1#part"}),
        json!({"Method": " get ", "headers": null, "body": null, "note": "ignored"}),
        json!({"headers": {"TraceParent": "1", "x-request-id": "2", "x-verbose": true, "x-cache-ttl": 5}}),
        json!({"headers": {"x-direct": "1", "x-payment": "p", "connection": "X-Hop", "x-hop": "1"}}),
        json!({"headers": {"authorization": "Bearer tm_0123", "access-control-expose-headers": "a"}}),
    ] {
        assert_eq!(key(&[("authorization", "ours")], same.clone()), key(&[], json!({})), "{same}");
    }
}

#[test]
fn all_that_is_forwarded_or_steers_is_keyed() {
    let mut keys = vec![key(&[("x-api-key", "k")], json!({})), key(&[("idempotency-key", "k")], json!({}))];
    for url in ["http://example.com/a?x=1&y=2", "https://u:p@example.com/a?x=1&y=2"] {
        keys.push(key(&[], json!({"target_url": url})));
    }
    for path in ["a", "a?", "A", "a/", "b/../a", "a?x=1&x=2", "a?x=2&x=1", "a?x=1&%78=2", "a?%78=2&x=1"] {
        keys.push(key(&[], json!({"target_url": format!("https://example.com/{path}")})));
    }
    for name in
        ["authorization", "cookie", "x-api-key", "accept", "x-node-region", "x-node-domain", "x-node-exclude"]
    {
        keys.extend(["k", "l"].map(|value| key(&[], json!({"headers": {name: value}}))));
    }
    for other in [
        json!({}),
        json!({"method": "HEAD"}),
        json!({"body": "1"}),
        json!({"body": 1}),
        json!({"body": 1.0}),
        json!({"headers": {"x-node-trust": "any"}}),
        json!({"headers": {"a": "bc"}}),
        json!({"headers": {"ab": "c"}}),
    ] {
        keys.push(key(&[], other));
    }
    assert_eq!(keys.iter().collect::<std::collections::BTreeSet<_>>().len(), keys.len());
}

#[test]
fn a_json_body_is_keyed_by_meaning_and_sent_as_written() {
    let one =
        read(&[], br#"{"target_url":"http://a.example","body":{"x":1.10, "id":9007199254740993}}"#).unwrap();
    let two =
        "\u{feff}{\"body\":{\"id\":9007199254740993,\r\n\"x\":1.10},\"target_url\":\"http://a.example\"}\r\n";
    assert_eq!(one.options.key, read(&[], two.as_bytes()).unwrap().options.key);
    assert_eq!(one.job.outbound.body, r#"{"x":1.10, "id":9007199254740993}"#);
    assert_eq!(one.job.outbound.headers[0].1, "application/json");
}

#[test]
fn an_idempotency_key_stands_for_the_body_within_one_identity() {
    let options = |http: Http, n: u8| request(http, json!({"method": "POST", "body": {"n": n}})).options;
    for (http, takes_first) in [
        (&[("idempotency-key", "k")][..], false),
        (&[("idempotency-key", "k"), ("x-api-key", "me")], false),
        (&[("x-idempotency-key", "k")], false),
        (&[("x-idempotency-key", "k"), ("x-api-key", "me")], true),
    ] {
        let (first, second) = (options(http, 1), options(http, 2));
        assert_eq!(first.key, second.key);
        assert_ne!(first.keyed_content(), second.keyed_content());
        assert_eq!(second.idempotency.unwrap().takes_first, takes_first);
    }
    let of = |user| key(&[("x-idempotency-key", "k")], json!({"headers": {"authorization": user}}));
    assert_ne!(of("ann"), of("bob"));
}

#[test]
fn an_http_control_header_wins_and_none_is_forwarded() {
    let body = json!({"headers": {"X-Cache-TTL": "60", "x-verbose": "1", "x-node-region": "EU, us"}});
    let read = request(&[("x-cache-ttl", "1.5")], body);
    assert_eq!((read.options.ttl, read.options.format), (Duration::from_millis(1500), ReplyFormat::Verbose));
    assert_eq!(read.job.steering.regions, ["eu", "us"]);
    assert!(read.job.outbound.headers.is_empty());
}

#[test]
fn an_error_names_its_field() {
    for (body, field) in [
        (json!({"target_url": 5}), "target_url"),
        (json!({"method": "G T"}), "method"),
        (json!({"method": "connect"}), "method"),
        (json!({"mehtod": "POST"}), "did you mean method"),
        (json!({"method": "GET", "METHOD": "POST"}), "method is given twice"),
        (json!({"headers": ["a"]}), "headers"),
        (json!({"headers": {"a b": "c"}}), "headers"),
        (json!({"headers": {"a": "b\r\nc: d"}}), "headers"),
        (json!({"headers": {"x-cache-ttl": -1}}), "x-cache-ttl"),
        (json!({"headers": {"x-cache-ttl": 86_401}}), "x-cache-ttl"),
        (json!({"headers": {"x-tollmesh-max-usd": "ten"}}), "x-tollmesh-max-usd"),
        (json!({"headers": {"x-tollmesh-max-usd": ""}}), "x-tollmesh-max-usd"),
        (json!({"headers": {"x-node-trust": "some"}}), "x-node-trust"),
        (json!({"body": "a", "body_encoding": "hex"}), "body_encoding"),
        (json!({"body": "!", "body_encoding": "base64"}), "body"),
    ] {
        let Err(RequestError::Invalid(message)) = try_request(&[], body.clone()) else { panic!("{body}") };
        assert!(message.contains(field), "{message}");
    }
}

#[test]
fn depth_is_limited_exactly() {
    let nested =
        |n| format!(r#"{{"target_url":"http://a.example","body":{}{}}}"#, "[".repeat(n), "]".repeat(n));
    assert!(read(&[], nested(127).as_bytes()).is_ok());
    assert!(read(&[], nested(128).as_bytes()).is_err());
}

#[test]
fn what_may_hold_a_secret_stays_with_trusted_nodes_unless_it_names_one() {
    let trust = |body| {
        let job = request(&[], body).job;
        job.steering.trust_for(&job.outbound, Trust::Any)
    };
    assert_eq!(trust(json!({"headers": {"accept-language": "en"}})), Trust::Any);
    assert_eq!(trust(json!({"method": "PUT", "headers": {"x-node-domain": "n.example"}})), Trust::Any);
    for body in [
        json!({"method": "PUT"}),
        json!({"headers": {"x-custom": "1"}}),
        json!({"target_url": "https://u@example.com"}),
        json!({"target_url": "https://example.com?a=1&Api%4Bey=2"}),
    ] {
        assert_eq!(trust(body.clone()), Trust::Trusted, "{body}");
    }
}

#[test]
fn a_scope_keeps_a_request_with_trusted_nodes_unless_it_says_otherwise() {
    let trust = |headers| {
        let job = request(headers, json!({})).job;
        job.steering.trust_for(&job.outbound, Trust::Sealed)
    };
    assert_eq!(trust(&[]), Trust::Sealed);
    assert_eq!(trust(&[("x-api-key", "mine")]), Trust::Trusted);
    assert_eq!(trust(&[("x-api-key", "mine"), ("x-node-trust", " Sealed")]), Trust::Sealed);
}

#[test]
fn each_trust_keeps_the_number_that_request_keys_hold() {
    assert_eq!([Trust::Trusted, Trust::Any, Trust::Sealed].map(|trust| trust as usize), [0, 1, 2]);
}

#[test]
fn a_damaged_body_is_refused_unless_it_is_still_json() {
    let whole = br#"{"target_url":"http://u:p@a.example:81/p?q=1","method":"POST","headers":{"a":["b",1]},"body":{"z":[1,{"\u00e9":"\""}],"a":null}}"#;
    let mut rng = StdRng::seed_from_u64(4);
    for _ in 0..20_000 {
        let mut body = whole.to_vec();
        for _ in 0..rng.random_range(1..4) {
            let at = rng.random_range(0..body.len());
            body[at] = if rng.random() { rng.random() } else { whole[rng.random_range(0..whole.len())] };
        }
        if read(&[], &body).is_ok() {
            assert!(crate::json::is_valid(str::from_utf8(&body).unwrap()));
        }
    }
}
