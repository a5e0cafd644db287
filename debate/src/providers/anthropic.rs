//! Builds requests for Anthropic's messages API, and reads its answers.

use reqwest::RequestBuilder;
use serde_json::{Value, json};
use tollmesh_core::metering::ReportedUsage;

use super::message::{ChunkContent, FinishReason, Prompt};
use super::model::Model;
use super::settings::{ProviderKey, StructuredOutput};

/// Anthropic refuses a schema that has these keywords, so they are removed. The prompt states the same bounds
/// in words.
const UNSUPPORTED: [&str; 4] = ["minimum", "maximum", "minItems", "maxItems"];

pub fn request(model: &Model, prompt: &Prompt, tokens_max: u32, key: Option<&ProviderKey>) -> RequestBuilder {
    let provider = &model.provider;
    let mut body = json!({
        "model": model.provider_id,
        "system": prompt.system,
        "messages": [{"role": "user", "content": prompt.user}],
        "max_tokens": tokens_max,
        "stream": true,
    });
    if let (Some(output), StructuredOutput::JsonSchema) = (&prompt.output, provider.structure) {
        body["output_config"] =
            json!({"format": {"type": "json_schema", "schema": without_bounds(&output.schema)}});
    }
    model.add_extra_body(&mut body);
    let request = provider.client.post("messages").header("anthropic-version", "2023-06-01").json(&body);
    match key.map(ProviderKey::header) {
        Some(key) => request.header("x-api-key", key),
        None => request,
    }
}

fn without_bounds(schema: &Value) -> Value {
    let Some(fields) = schema.as_object() else { return schema.clone() };
    let kept = fields.iter().filter(|(name, _)| !UNSUPPORTED.contains(&name.as_str()));
    kept.map(|(name, value)| (name.as_str(), without_bounds(value))).collect()
}

/// Reads one event of a stream, or a whole message.
pub fn read(event: &Value) -> ChunkContent {
    let blocks = || event["content"].as_array().into_iter().flatten().chain([&event["delta"]]);
    let finish = match event["delta"]["stop_reason"].as_str().or(event["stop_reason"].as_str()) {
        Some("refusal") => Some(FinishReason::Declined),
        Some("max_tokens" | "model_context_window_exceeded") => Some(FinishReason::TokenLimit),
        Some("schema_enforcement_failed") => Some(FinishReason::Transient),
        _ => {
            (event["type"] == "message_stop" || event["type"] == "message").then_some(FinishReason::Complete)
        }
    };
    ChunkContent {
        text: blocks().filter_map(|block| block["text"].as_str()).collect(),
        thinking_bytes: blocks().filter_map(|block| block["thinking"].as_str()).map(str::len).sum(),
        usage: ReportedUsage::of_anthropic(event),
        finish,
    }
}
