//! The programs in `examples/`.

use futures_util::future::join_all;

use super::*;

/// Paid for with a key, then free with none, and then refused.
async fn pays(example: impl Fn() -> Command) {
    let (world, payer) = (World::start().await, Payer::random());
    let fetching = |url: &str| {
        let mut command = example();
        command.args([world.gateway.url(), url]).env_remove("PRIVATE_KEY");
        command
    };
    let (url, data) = (world.upstream.url("/a"), json!({"call": 1, "target": "/a"}));
    let paid = run(fetching(&url).env("PRIVATE_KEY", payer.private_key())).await;
    assert_eq!(paid.stdout, format!("200 {data}\npaid\n"), "{}", paid.stderr);
    assert_eq!(run(&mut fetching(&url)).await.stdout, format!("200 {data}\nfree\n"));
    run(&mut fetching("no URL")).await.assert_failed_with(&["invalid_request"]);
    assert_eq!(world.facilitator.paid_by(&payer.address()), PRICE);
}

#[tokio::test]
async fn the_typescript_example_pays() {
    pays(|| {
        let mut tsx = node_script("node_modules/.bin/tsx");
        tsx.arg(repository().join("examples/fetch.ts"));
        tsx
    })
    .await;
}

#[tokio::test]
async fn the_python_example_pays() {
    pays(|| python_script("examples/fetch.py")).await;
}

#[tokio::test]
async fn the_rust_example_pays() {
    pays(|| Command::new(binary("tollmesh-example"))).await;
}

/// No replica is at hand, so this sends the canister's request as its 13 replicas would.
#[tokio::test]
async fn the_canisters_request_from_thirteen_replicas_is_one_debit_and_one_small_reply() {
    let world = World::start().await;
    let mut request: Value = include_str!("../../../examples/canister/src/request.json").parse().unwrap();
    request["target_url"] = world.upstream.url("/price").into();
    let price = r#"{"data": {"amount": "65000.10", "base": "BTC", "currency": "USD"}}"#;
    world.upstream.answer("/price", 200, &[("content-type", "application/json")], price);
    let key = world.gateway.post("/balance?usd=1", "").buy().await.json()["key"].take();
    let bearer = format!("Bearer {}", key.as_str().unwrap());

    let call = world.gateway.proxy(request).header("authorization", &bearer).header("x-idempotency-key", "1");
    let call = call.header("x-api-key", key.as_str().unwrap());
    let replies = join_all((0..13).map(|_| call.send())).await;
    assert!(replies.iter().all(|reply| *reply == replies[0]));
    assert_eq!(replies[0].data(), json!({"data": {"amount": "65000.10"}}));
    let left = world.gateway.get("/balance").header("authorization", &bearer).await.json();
    assert_eq!((world.upstream.calls(), &left["balance_usd"]), (1, &json!(0.999)));
}
