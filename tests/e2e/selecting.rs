//! `select`, which cuts a reply's `data` down.

use futures_util::future::join_all;
use serde_json::{Value, json};
use tollmesh_tests::*;

const JSON: (&str, &str) = ("content-type", "application/json");

#[tokio::test]
async fn callers_with_different_lists_share_one_run_and_each_gets_its_own_parts() {
    let payer = Payer::random();
    let world = World::start().await;
    world.upstream.answer(
        "/p",
        200,
        &[JSON],
        r#"{"btc": {"usd": 1.10, "eur": 2}, "at": [7, 8], "noise": "x"}"#,
    );
    let lists = [
        (json!(["/btc/usd"]), r#"{"btc":{"usd":1.10}}"#),
        (json!(["/at/1", "/missing", "/btc/eur"]), r#"{"at":[null,8],"btc":{"eur":2}}"#),
        (json!(["/missing"]), "null"),
        (json!([""]), r#"{"btc": {"usd": 1.10, "eur": 2}, "at": [7, 8], "noise": "x"}"#),
    ];
    let challenge = world.gateway.challenge().await;
    let calls = lists.iter().map(|(list, _)| {
        let call = world.request("/p", json!({"method": "POST", "select": list}));
        call.paying(&payer.sign(&challenge)).into_future()
    });
    for (reply, (_, data)) in join_all(calls).await.iter().zip(&lists) {
        assert_eq!(reply.text(), format!(r#"{{"status":200,"statusText":"OK","data":{data}}}"#));
    }
    let verbose = world.request("/p", json!({"method": "POST", "select": ["/noise"]})).verbose();
    let verbose = verbose.buy_as(&payer).await.json();
    assert_eq!((&verbose["data"], &verbose["meta"]["cached"]), (&json!({"noise": "x"}), &json!(true)));
    world.assert_calls_and_charges(1, 1);
}

#[tokio::test]
async fn a_large_reply_is_selected_from_and_one_that_is_not_json_has_no_parts() {
    let world = World::start().await;
    let long = "x".repeat(1 << 20);
    world.upstream.answer("/large", 200, &[JSON], json!({"a": long, "b": long, "c": 3}).to_string());
    let large = |list: Value| world.request("/large", json!({"select": list}));
    assert_eq!(large(json!(["/c"])).buy().await.data(), json!({"c": 3}));
    assert_eq!(large(json!(["/b", "/c"])).await.data(), json!({"b": long, "c": 3}));

    world.upstream.answer("/bytes", 404, &[], vec![0xff, 0xfe, 0xfd]);
    let reply = world.request("/bytes", json!({"select": ["/a"]})).buy().await;
    assert_eq!(reply.json(), json!({"status": 404, "statusText": "Not Found", "data": null}));
}

#[tokio::test]
async fn a_bad_list_is_refused_before_any_challenge() {
    let world = World::start().await;
    let payment = world.gateway.payment().await;
    for fields in [
        json!({"select": ["btc.usd"]}),
        json!({"select": ["/a~2"]}),
        json!({"select": "/a"}),
        json!({"select": vec!["/a"; 257]}),
        json!({"selcet": ["/a"]}),
        json!({"select": ["/a"], "headers": {"x-stream": "true"}}),
    ] {
        let call = world.request("/p", fields);
        for call in [call.paying(&payment), call] {
            assert!(call.await.assert_error(400, "invalid_request").contains("select"));
        }
    }
    world.assert_calls_and_charges(0, 0);
}
