//! Builds requests for OpenAI's chat completions API, which many other servers copy, and reads its answers.

use reqwest::RequestBuilder;
use serde_json::{Value, json};
use tollmesh_core::metering::ReportedUsage;
use tollmesh_core::money::Usd;

use super::message::{ChunkContent, FinishReason, Prompt};
use super::model::Model;
use super::settings::{ProviderKey, StructuredOutput};

pub fn request(model: &Model, prompt: &Prompt, tokens_max: u32, key: Option<&ProviderKey>) -> RequestBuilder {
    let provider = &model.provider;
    let mut body = json!({
        "model": model.provider_id,
        "messages": [{"role": "system", "content": prompt.system}, {"role": "user", "content": prompt.user}],
        "stream": true,
        "stream_options": {"include_usage": true},
    });
    body[provider.token_field.name()] = tokens_max.into();
    match (&prompt.output, provider.structure) {
        (Some(output), StructuredOutput::JsonSchema) => {
            let schema = json!({"name": output.name, "strict": true, "schema": output.schema});
            body["response_format"] = json!({"type": "json_schema", "json_schema": schema});
        }
        (Some(_), StructuredOutput::JsonObject) => body["response_format"] = json!({"type": "json_object"}),
        (None, _) | (_, StructuredOutput::Off) => {}
    }
    if provider.is_openrouter {
        // Otherwise OpenRouter may choose a host that ignores the schema, or one that costs more than was held.
        let number = |price: Usd| serde_json::from_str::<Value>(&price.to_string()).unwrap_or_default();
        let max_price =
            json!({"prompt": number(model.price.input), "completion": number(model.price.output)});
        body["provider"] = json!({"require_parameters": true, "max_price": max_price});
    }
    model.add_extra_body(&mut body);
    let request = provider.client.post("chat/completions").json(&body);
    match key {
        Some(key) => request.bearer_auth(key.reveal()),
        None => request,
    }
}

/// Reads a chunk of a stream, or the whole answer of a server that did not stream.
pub fn read(chunk: &Value) -> ChunkContent {
    let choice = &chunk["choices"][0];
    let message = choice.get("delta").filter(|delta| delta.is_object()).unwrap_or(&choice["message"]);
    // Mistral's thinking models send a list of parts, of which only some are text.
    let parts = message["content"].as_array().into_iter().flatten().map(|part| &part["text"]);
    let thinking = message["reasoning_content"].as_str().or(message["reasoning"].as_str());
    let has_refused = message["refusal"].as_str().is_some_and(|why| !why.is_empty());
    let finish = choice["finish_reason"].as_str().filter(|reason| !reason.is_empty()).map(finish_reason);
    ChunkContent {
        text: parts.chain([&message["content"]]).filter_map(Value::as_str).collect(),
        thinking_bytes: thinking.map_or(0, str::len),
        usage: ReportedUsage::of_openai(chunk),
        finish: if has_refused { Some(FinishReason::Declined) } else { finish },
    }
}

fn finish_reason(reason: &str) -> FinishReason {
    match reason {
        "length" | "model_length" => FinishReason::TokenLimit,
        "insufficient_system_resource" => FinishReason::Transient,
        "error" => FinishReason::Error,
        // Gemini adds its own cause, as in `content_filter: RECITATION`.
        _ if reason.starts_with("content_filter") => FinishReason::Declined,
        _ => FinishReason::Complete,
    }
}
