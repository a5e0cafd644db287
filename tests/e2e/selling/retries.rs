//! Under `reuse = "none"` each call is sent and charged, and only a retry is not.

use serde_json::json;
use tollmesh_tests::*;

use super::{CENT, api, buy_key, spent};

#[tokio::test]
async fn each_call_is_sent_as_it_came_and_charged() {
    let (world, payer) = (api(|config| config).await, Payer::random());
    let bodies = [r#"{"a":1,"b":2}"#, r#"{"b":2, "a":1}"#, r#"{"b":2, "a":1}"#];
    for (body, call) in bodies.into_iter().zip(1..) {
        assert_eq!(world.gateway.post("/t/api/run", body).buy_as(&payer).await.json()["call"], call);
        assert_eq!(world.upstream.last().body, body);
    }
    for call in [4, 5] {
        assert_eq!(world.gateway.get("/t/api/run").buy_as(&payer).await.json()["call"], call);
    }
    world.assert_calls_and_charges(5, 5);
}

#[tokio::test]
async fn a_retry_after_a_500_is_sent_with_or_without_an_idempotency_key() {
    let world = api(|config| config).await;
    let key = buy_key(&world.gateway).await;
    let call = world.gateway.post("/t/api/run", "{}").header("x-api-key", &key);
    for call in [call.header("idempotency-key", "one"), call] {
        world.upstream.answer("/v1/run", 500, &[], "not now");
        assert_eq!(call.send().await.assert_status(500).text(), "not now");
        world.upstream.answer("/v1/run", 200, &[], "done");
        assert_eq!(call.header("x-retry-count", "1").await.assert_status(200).text(), "done");
    }
    assert_eq!((world.upstream.calls(), spent(&world.gateway, &key).await), (4, 2 * CENT));
}

#[tokio::test]
async fn the_same_payment_gets_its_own_reply_again_even_after_a_crash() {
    let mut world = api(|config| config).await;
    let tap = world.upstream.tap("/v1/run");
    tap.write("streamed");
    drop(tap);
    let call = world.gateway.post("/t/api/run", "{}").signed_by(&Payer::random()).await;
    assert_eq!(call.send().await.text(), "streamed");
    world.gateway.crash_and_restart().await;
    assert_eq!(call.persist().await.text(), "streamed");
    call.body("{\"other\":1}").await.challenge();
    world.assert_calls_and_charges(1, 1);
}

#[tokio::test]
async fn an_idempotency_key_is_its_payers_own() {
    let (world, payer) = (api(|config| config).await, Payer::random());
    let call = world.gateway.post("/t/api/run", "{}").header("idempotency-key", "one");
    assert_eq!(call.buy_as(&payer).await.json()["call"], 1);
    assert_eq!(call.header("x-retry-count", "1").buy_as(&payer).await.json()["call"], 1);
    call.clone().body("[]").buy_as(&payer).await.assert_error(422, "idempotency_conflict");
    assert_eq!(call.buy().await.json()["call"], 2);
    world.assert_calls_and_charges(2, 2);
}

#[tokio::test]
async fn a_payment_identifier_is_declared_and_names_one_call() {
    let (world, payer) = (api(|config| config).await, Payer::random());
    let url = format!("{}/t/api/run", world.gateway.url());
    let mut client = node_script("tests/clients/selling/identifier.js");
    let replies = run(client.arg(url).env("PRIVATE_KEY", payer.private_key())).await.json();
    assert_eq!(replies, json!([[200, 1], [200, 1], [409, null], [200, 2]]));
    world.assert_calls_and_charges(2, 2);
}

#[tokio::test]
async fn one_form_with_two_boundaries_is_one_request() {
    for reuse in ["none", "payer"] {
        let (world, payer) = (api(|config| config.set("targets.api.reuse", reuse)).await, Payer::random());
        let form = |boundary: &str, value: &str| {
            let part = "Content-Disposition: form-data; name=\"a\"";
            let body = format!("--{boundary}\r\n{part}\r\n\r\n{value}\r\n--{boundary}--\r\n");
            let call = world.gateway.post("/t/api/upload", body).header("idempotency-key", "one");
            call.header("content-type", &format!("multipart/form-data; boundary={boundary}"))
        };
        for boundary in ["----formdata-1", "Other22"] {
            assert_eq!(form(boundary, "same").buy_as(&payer).await.json()["call"], 1);
        }
        form("third", "changed").buy_as(&payer).await.assert_error(422, "idempotency_conflict");
        world.assert_calls_and_charges(1, 1);
    }
}
