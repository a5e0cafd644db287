//! The debate server's accounts: who may do what, and what it costs them.

mod access;
mod credits;
mod database;
mod history;
mod limits;
mod secrets;
mod sessions;
mod webhooks;

use serde_json::{Value, json};
use tollmesh_tests::*;

const NO_BODY: Value = Value::Null;

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is no string"))
}

/// Creates an API key at `path`, and returns the one response that shows its secret.
async fn new_key(client: &DebateClient, path: &str) -> Value {
    client
        .call(&format!("POST {path}"), json!({"name": "Key", "scopes": ["debate:run"]}))
        .await
        .assert_status(201)
        .json()
}

async fn new_webhook(client: &DebateClient, url: &str) -> Value {
    let webhook = json!({"url": url, "name": "Hook", "events": ["synthesis.completed"]});
    client.call("POST /api/webhooks", webhook).await.assert_status(201).json()
}
