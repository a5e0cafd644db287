//! The keys of a metered route, and what others are told of it.

use serde_json::{Value, json};
use tollmesh_tests::*;

use super::*;

#[tokio::test]
async fn a_wrong_meter_is_refused_with_its_key() {
    let with = |meter| metered(Config::sandbox(), "http://127.0.0.1:1/v1", meter);
    let model = |prices: Value| with("openai").set_tables("targets.api.models", json!({"m": prices}));
    for (config, words) in [
        (with("tokens"), r#""openai", "anthropic", "bytes" or "header""#),
        (with("openai").unset("targets.api.models"), "targets.api.meter needs the prices of a model"),
        (with("openai").unset("targets.api.meter"), "targets.api.models needs a route"),
        (with("anthropic").set("targets.api.path", "/chat/completions"), "ends in /messages"),
        (with("bytes").unset("targets.api.price_per_mb"), "price_per_mb must be set"),
        (with("header").set("targets.api.price_per_mb", 1), "price_per_mb is only for"),
        (with("header").set("targets.api.price", 0), "meter is only for a route that has a price"),
        (with("header").set("targets.api.idempotent", true), "is not idempotent"),
        (model(json!({"output_price": 1})), "input_price"),
        (model(json!({"input_price": -1})), "expected dollars"),
        (model(json!({"input_price": 1, "cache_price": 1})), "cache_price"),
    ] {
        Daemon::new(Program::Node, config).refusal().await.assert_failed_with(&["tollmesh.toml", words]);
    }
}

#[tokio::test]
async fn a_metered_route_is_published_with_its_ceiling_and_no_other_route_reaches_it() {
    let routes = json!([
        {"method": "POST", "path": "/chat/completions", "meter": "openai"},
        {"method": "POST", "path": "/*"},
    ]);
    let world = selling_with("openai", |config| {
        config.unset("targets.api.meter").set_tables("targets.api.routes", routes)
    })
    .await;
    let document = world.gateway.get("/openapi.json").await.json();
    assert_eq!(
        document["paths"]["/t/api/chat/completions"]["post"]["x-payment-info"]["price"],
        json!({"mode": "dynamic", "currency": "USD", "min": "0", "max": "0.01"})
    );
    world.gateway.post("/t/api/other", "{}").await.challenge();
    world.gateway.post("/t/api/CHAT/completions/", "{}").await.assert_status(404);
}
