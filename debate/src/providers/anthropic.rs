//! Anthropic's messages API.

use reqwest::RequestBuilder;
use serde_json::{Value, json};

use super::chat::{Call, Piece, count};
use super::settings::{ApiKey, Structure};

/// A schema with one of these is refused. The prompt states the same bounds.
const UNSUPPORTED: [&str; 4] = ["minimum", "maximum", "minItems", "maxItems"];

pub fn request(call: &Call<'_>, key: Option<&ApiKey>) -> RequestBuilder {
    let (provider, prompt) = (&call.model.provider, call.prompt);
    let mut body = json!({
        "model": call.model.provider_id,
        "system": prompt.system,
        "messages": [{"role": "user", "content": prompt.user}],
        "max_tokens": call.tokens_max,
        "stream": true,
    });
    if let (Some(shape), Structure::JsonSchema) = (&prompt.shape, provider.structure) {
        body["output_config"] =
            json!({"format": {"type": "json_schema", "schema": unbounded(&shape.schema)}});
    }
    let request = provider.endpoint.post("messages").header("anthropic-version", "2023-06-01").json(&body);
    match key.map(ApiKey::header) {
        Some(key) => request.header("x-api-key", key),
        None => request,
    }
}

fn unbounded(schema: &Value) -> Value {
    let Some(fields) = schema.as_object() else { return schema.clone() };
    let kept = fields.iter().filter(|(name, _)| !UNSUPPORTED.contains(&name.as_str()));
    kept.map(|(name, value)| (name.as_str(), unbounded(value))).collect()
}

/// Reads an event of a stream, or a whole message.
pub fn read(event: &Value) -> Piece {
    let usage = event["message"].get("usage").unwrap_or(&event["usage"]);
    let blocks = event["content"].as_array().into_iter().flatten().chain([&event["delta"]]);
    let is_opening = event["type"] == "message_start";
    Piece {
        text: blocks.filter_map(|block| block["text"].as_str()).collect(),
        prompt_tokens: count(&usage["input_tokens"]),
        // The opening event's count is only of what has been written so far.
        completion_tokens: count(&usage["output_tokens"]).filter(|_| !is_opening),
        is_finished: event["type"] == "message_stop" || event["type"] == "message",
        is_declined: event["delta"]["stop_reason"] == "refusal" || event["stop_reason"] == "refusal",
    }
}
