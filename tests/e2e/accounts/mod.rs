//! The debate server's accounts: who may do what, and what it costs them.

mod access;
mod credits;
mod database;
mod history;
mod limits;
mod sessions;
mod webhooks;

use serde_json::{Value, json};
use tollmesh_tests::*;

const NOTHING: Value = Value::Null;

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is no string"))
}

/// A new key from `path`, as it is shown once.
async fn new_key(member: &Member, path: &str) -> Value {
    member
        .call(&format!("POST {path}"), json!({"name": "Key", "scopes": ["debate:run"]}))
        .await
        .assert_status(201)
        .json()
}

async fn new_webhook(member: &Member, url: &str) -> Value {
    let webhook = json!({"url": url, "name": "Hook", "events": ["synthesis.completed"]});
    member.call("POST /api/webhooks", webhook).await.assert_status(201).json()
}
