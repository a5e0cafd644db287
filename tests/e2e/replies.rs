//! What a caller gets of an upstream's answer.

use async_compression::tokio::bufread::{BrotliEncoder, GzipEncoder, ZlibEncoder, ZstdEncoder};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};
use tokio::io::{AsyncRead, AsyncReadExt};
use tollmesh_tests::*;

#[tokio::test]
async fn the_default_reply_is_status_text_and_data_under_an_outer_200() {
    let world = World::start().await;
    for (status, text) in
        [(200, "OK"), (201, "Created"), (402, "Payment Required"), (503, "Service Unavailable")]
    {
        let path = format!("/{status}");
        world.upstream.answer(&path, status, &[("content-type", "application/json")], r#"{"btc":65000}"#);
        let reply = world.fetch(&path).buy().await;
        assert_eq!(reply.json(), json!({"status": status, "statusText": text, "data": {"btc": 65000}}));
        assert!(reply.assert_status(200).header("content-type").unwrap().starts_with("application/json"));
        assert!(reply.header("cache-control").unwrap().contains("private"));
        assert_eq!(reply.header("date"), None);
    }
}

#[tokio::test]
async fn a_verbose_reply_adds_the_headers_and_true_metadata() {
    let world = World::start().await;
    world.upstream.answer("/a", 200, &[("content-type", "application/json"), ("etag", "\"v1\"")], "[1]");
    let start = unix_time();
    let miss = world.fetch("/a").verbose().buy().await.json();
    let hit = world.request("/a", json!({"headers": {"X-Verbose": "true"}})).await.json();

    for (reply, cached) in [(&miss, false), (&hit, true)] {
        assert_eq!(
            (&reply["status"], &reply["statusText"], &reply["data"]),
            (&json!(200), &json!("OK"), &json!([1]))
        );
        assert_eq!(reply["headers"]["etag"], "\"v1\"");
        let meta = &reply["meta"];
        assert_eq!((&meta["cached"], &meta["served_by"]), (&json!(cached), &json!("local")));
        assert_eq!(hex::decode(meta["dedupe_key"].as_str().unwrap()).unwrap().len(), 32);
        assert!(meta["processing_ms"].is_number());
        assert!((start..=unix_time()).contains(&seconds_of(&meta["timestamp"])), "{meta}");
    }
    assert_eq!(miss["meta"]["dedupe_key"], hit["meta"]["dedupe_key"]);

    let slow = world.fetch("/slow/200").verbose().buy().await.json();
    assert_ne!(slow["meta"]["dedupe_key"], miss["meta"]["dedupe_key"]);
    assert!(slow["meta"]["processing_ms"].as_f64() >= Some(200.0), "{slow}");
}

#[tokio::test]
async fn numbers_keep_their_digits_both_ways_on_a_miss_and_on_a_hit() {
    const EXACT: &str = r#"{"id":9007199254740993,"x":1.10}"#;
    let world = World::start().await;
    let request =
        format!(r#"{{"target_url":"{}","method":"POST","body":{EXACT}}}"#, world.upstream.url("/echo"));
    let call = world.gateway.post("/proxy", request).header("x-api-key", "team");
    for reply in [call.buy().await, call.send().await, call.verbose().await] {
        assert!(reply.text().contains(&format!(r#""data":{EXACT}"#)), "{reply:?}");
    }
    assert_eq!(world.upstream.last().body, EXACT);
}

#[tokio::test]
async fn bytes_that_are_not_text_arrive_as_base64() {
    let world = World::start().await;
    let bytes: Vec<u8> = (0..=255).collect();
    let types: [&[_]; 3] =
        [&[("content-type", "application/octet-stream")], &[("content-type", "application/json")], &[]];
    for (place, headers) in types.into_iter().enumerate() {
        world.upstream.answer(&format!("/{place}"), 200, headers, bytes.clone());
        let call = world.fetch(&format!("/{place}"));
        for reply in [call.buy().await, call.send().await] {
            assert_eq!(reply.json()["encoding"], "base64", "{headers:?}");
            assert_eq!(reply.data(), BASE64_STANDARD.encode(&bytes));
        }
    }
}

#[tokio::test]
async fn data_is_json_where_the_upstream_sent_json_and_else_text() {
    let world = World::start().await;
    let cases: [(&str, &[u8], Value); 13] = [
        ("application/json", b"42", json!(42)),
        ("Application/Problem+JSON; charset=UTF-8", b"\"quoted\"", json!("quoted")),
        ("application/json", b"\xef\xbb\xbf{\"bom\":true}\r\n", json!({"bom": true})),
        ("application/json", b"{\"broken\":", json!("{\"broken\":")),
        ("application/json", b"1},\"status\":{\"x\":1", json!("1},\"status\":{\"x\":1")),
        ("text/plain", b" [1, 2]\n", json!([1, 2])),
        ("text/html", b"{\"a\":1}", json!({"a": 1})),
        ("text/plain", b"42", json!("42")),
        ("text/plain", "\"é\" \\ \n\u{1b}[0m".as_bytes(), json!("\"é\" \\ \n\u{1b}[0m")),
        ("text/plain; charset=ISO-8859-1", b"caf\xe9", json!("café")),
        ("text/plain; charset=\"shift_jis\"", b"\x93\xfa\x96\x7b", json!("日本")),
        ("text/plain; charset=utf-16le", b"h\0i\0", json!("hi")),
        ("application/json", b"", Value::Null),
    ];
    for (place, (kind, body, data)) in cases.into_iter().enumerate() {
        world.upstream.answer(&format!("/{place}"), 200, &[("content-type", kind)], body);
        let reply = world.fetch(&format!("/{place}")).buy().await;
        assert_eq!(reply.json(), json!({"status": 200, "statusText": "OK", "data": data}), "case {place}");
    }
}

async fn read_all(mut reader: impl AsyncRead + Unpin) -> Vec<u8> {
    let mut bytes = Vec::new();
    reader.read_to_end(&mut bytes).await.unwrap();
    bytes
}

#[tokio::test]
async fn compression_is_undone() {
    let world = World::start().await;
    let plain: &[u8] = br#"{"squeezed":true}"#;
    let bodies = [
        ("gzip", read_all(GzipEncoder::new(plain)).await),
        ("GZIP", read_all(GzipEncoder::new(plain)).await),
        ("deflate", read_all(ZlibEncoder::new(plain)).await),
        ("br", read_all(BrotliEncoder::new(plain)).await),
        ("zstd", read_all(ZstdEncoder::new(plain)).await),
        ("identity", plain.to_vec()),
    ];
    for (coding, body) in bodies {
        world.upstream.answer(&format!("/{coding}"), 200, &[("content-encoding", coding)], body);
        let reply = world.fetch(&format!("/{coding}")).verbose().buy().await;
        assert_eq!(reply.data(), json!({"squeezed": true}), "{coding}");
        assert!(
            coding == "identity" || reply.json()["headers"].get("content-encoding").is_none(),
            "{reply:?}"
        );
    }
}

#[tokio::test]
async fn answers_with_no_body_are_null_whatever_their_headers_say_of_one() {
    let world = World::start().await;
    world.upstream.answer(
        "/head",
        200,
        &[("content-encoding", "gzip"), ("content-length", "99999999999")],
        "",
    );
    world.upstream.answer("/none", 204, &[("content-encoding", "gzip")], "");
    world.upstream.answer("/same", 304, &[("content-encoding", "br")], "");
    for call in
        [world.request("/head", json!({"method": "HEAD"})), world.fetch("/none"), world.fetch("/same")]
    {
        assert_eq!(call.buy().await.assert_status(200).json().get("data"), Some(&Value::Null));
    }
}

#[tokio::test]
async fn x_stream_gives_the_same_run_as_the_upstreams_own_bytes_but_not_its_challenge() {
    let world = World::start().await;
    let headers = [("content-type", "image/png"), ("payment-required", "e30="), ("etag", "\"v1\"")];
    world.upstream.answer("/a", 201, &headers, &b"\x89PNG\0\xff"[..]);
    assert_eq!(world.fetch("/a").buy().await.json()["encoding"], "base64");

    let raw = world.fetch("/a").header("x-stream", "true").await;
    assert_eq!((raw.status, &raw.body[..]), (201, &b"\x89PNG\0\xff"[..]));
    assert_eq!(headers.map(|(name, _)| raw.header(name)), [Some("image/png"), None, Some("\"v1\"")]);
    world.assert_calls_and_charges(1, 1);
}
