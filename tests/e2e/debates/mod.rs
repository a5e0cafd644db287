//! The debate server's engine and dialects, called directly and bought through a gateway.

mod bad_input;
mod billing;
mod bounds;
mod chat;
mod contract;
mod dialects;
mod engine;
mod models;
mod providers;
mod sold;
mod tls;

use serde_json::{Value, json};
use tollmesh_tests::*;

/// The route and body of each request that answers with a debate's stream. AI Council, which answers 202, is
/// not among them.
fn streamed() -> [(&'static str, Value); 4] {
    let synthesis = json!({"question": "Is it so?", "debaterIds": MODELS[..2], "chairId": MODELS[2]});
    [
        ("POST /debate", json!({"question": "Is it so?"})),
        ("GET /debate?question=Is+it+so", Value::Null),
        ("POST /api/synthesise", synthesis),
        ("GET /api/debate/stream?topic=Is+it+so", Value::Null),
    ]
}
