//! Builds requests for OpenAI's chat completions API, which many other servers copy, and reads its answers.

use reqwest::RequestBuilder;
use serde_json::{Value, json};

use super::error::ProviderError;
use super::message::{ChunkContent, Prompt, token_count};
use super::model::Model;
use super::settings::{ProviderKey, StructuredOutput, TokenField};

pub fn request(model: &Model, prompt: &Prompt, tokens_max: u32, key: Option<&ProviderKey>) -> RequestBuilder {
    let provider = &model.provider;
    let mut body = json!({
        "model": model.provider_id,
        "messages": [{"role": "system", "content": prompt.system}, {"role": "user", "content": prompt.user}],
        "stream": true,
        "stream_options": {"include_usage": true},
    });
    body[match provider.token_field {
        TokenField::MaxTokens => "max_tokens",
        TokenField::MaxCompletionTokens => "max_completion_tokens",
    }] = tokens_max.into();
    match (&prompt.output, provider.structure) {
        (Some(output), StructuredOutput::JsonSchema) => {
            let schema = json!({"name": output.name, "strict": true, "schema": output.schema});
            body["response_format"] = json!({"type": "json_schema", "json_schema": schema});
        }
        (Some(_), StructuredOutput::JsonObject) => body["response_format"] = json!({"type": "json_object"}),
        (None, _) | (_, StructuredOutput::Off) => {}
    }
    let request = provider.client.post("chat/completions").json(&body);
    match key {
        Some(key) => request.bearer_auth(key.reveal()),
        None => request,
    }
}

/// Reads a chunk of a stream, or the whole answer of a server that did not stream.
pub fn read(chunk: &Value) -> Result<ChunkContent, ProviderError> {
    let (choice, usage) = (&chunk["choices"][0], &chunk["usage"]);
    if choice["finish_reason"] == "error" {
        return Err(ProviderError::Reported);
    }
    let content = choice["delta"]["content"].as_str().or(choice["message"]["content"].as_str());
    let prompt_tokens = token_count(&usage["prompt_tokens"]);
    // Thinking is billed as output, and some providers count it only in the total.
    let by_total =
        token_count(&usage["total_tokens"]).zip(prompt_tokens).map(|(all, read)| all.saturating_sub(read));
    Ok(ChunkContent {
        text: content.unwrap_or_default().to_owned(),
        prompt_tokens,
        completion_tokens: token_count(&usage["completion_tokens"]).max(by_total),
        is_finished: choice["finish_reason"].is_string(),
        is_declined: choice["finish_reason"] == "content_filter"
            || ["delta", "message"]
                .iter()
                .any(|part| choice[part]["refusal"].as_str().is_some_and(|why| !why.is_empty())),
    })
}
