//! Reads a price through a gateway. Every replica makes the call; it runs once, and is paid once.
//!
//! This compiles, and has not been run on a replica. See docs/canisters.md.

use std::cell::{Cell, RefCell};

use ic_cdk::api::{is_controller, msg_caller, time};
use ic_cdk_management_canister::{
    HttpMethod, HttpRequest, HttpRequestResult, TransformArgs, transform_context_from_query,
};
use serde_json::Value;

thread_local! {
    /// The gateway's URL, and a `tm_` key.
    static ACCOUNT: RefCell<(String, String)> = RefCell::default();
    static CALLS: Cell<u64> = const { Cell::new(0) };
}

#[ic_cdk::init]
fn init(gateway: String, key: String) {
    ACCOUNT.set((gateway, key));
}

#[ic_cdk::post_upgrade]
fn post_upgrade(gateway: String, key: String) {
    init(gateway, key);
}

#[ic_cdk::update]
async fn price() -> Result<String, String> {
    if !is_controller(&msg_caller()) {
        return Err("each call costs money, so only a controller may make one".into());
    }
    let (gateway, key) = ACCOUNT.with_borrow(Clone::clone);
    // All messages of one round see the same time.
    let call = format!("{}-{}", time(), CALLS.replace(CALLS.get() + 1));
    let response = HttpRequest::new(format!("{gateway}/proxy"))
        .with_method(HttpMethod::POST)
        .with_header("authorization", format!("Bearer {key}"))
        // The same on every replica, and new for each call: so they all get one reply, and it is fresh.
        .with_header("x-idempotency-key", call)
        // A secret scope, so that no stranger shares or takes those keys.
        .with_header("x-api-key", key)
        .with_body(include_bytes!("request.json").to_vec())
        .with_max_response_bytes(8_000)
        .with_transform(transform_context_from_query("without_headers".into(), Vec::new()))
        .send()
        .await
        .map_err(|error| error.to_string())?;

    let reply: Value = serde_json::from_slice(&response.body).map_err(|error| error.to_string())?;
    let amount = reply.pointer("/data/data/amount").and_then(Value::as_str);
    amount.map(str::to_owned).ok_or_else(|| reply.to_string())
}

/// A gateway gives every replica the same headers, but a proxy in front of it may add a date.
#[ic_cdk::query(hidden = true)]
fn without_headers(raw: TransformArgs) -> HttpRequestResult {
    HttpRequestResult { headers: Vec::new(), ..raw.response }
}

ic_cdk::export_candid!();
